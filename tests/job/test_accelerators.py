"""What can be checked of GPUs and TPUs without one."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcmc
from jmcmc.job.problem import pose
from jmcmc.runners import ensemble, placement
from jmcmc.runners.core import Span
from jmcmc.runners.program import chunk_function
from tests.job.runs import WALK, normal, sample
from tests.kernels.battery import KERNELS

CHAINS = 8


def lowered(logdensity, init, kernel, **arguments):
    """The text of a chunk, lowered for both platforms."""
    words = np.zeros(2, np.uint32)
    problem = pose(logdensity, init, kernel, chains=CHAINS, words=words, **arguments)
    setup, shared = (
        problem.prepared.setup,
        (problem.prepared.initial_tuning(), problem.prepared.setup.constants),
    )
    state, _ = jax.eval_shape(setup.start, problem.point_shapes, shared)
    states = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, CHAINS), a.dtype), state)
    keys, span = np.zeros((2, CHAINS), np.uint32), Span.of(0, 0, 0, 0)
    export = jax.export.export(jax.jit(chunk_function(setup, 4)), platforms=["cuda", "tpu"])
    return export(states, keys, shared, span).mlir_module()


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_lowers_with_no_call_to_the_host(name):
    model, kernel = KERNELS[name]
    text = lowered(
        model.logdensity, model.far_start, kernel, constraints=model.constraints, data=-np.inf
    )
    assert "stablehlo.while" in text
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)|lapack|f64", text)


def test_a_call_to_the_host_would_be_seen():
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        lowered(jmcmc.black_box(lambda x: -(x**2)), 0.0, jmcmc.RandomWalk())


@pytest.mark.parametrize(
    "kernel",
    [
        jmcmc.RandomWalk(),
        jmcmc.RandomWalk(adaptation=jmcmc.RAM()),
        jmcmc.RandomWalk(adaptation=jmcmc.AM()),
        jmcmc.HMC(metric="low_rank"),
        jmcmc.NUTS(metric="dense"),
    ],
    ids=["walk", "RAM", "AM", "HMC", "NUTS"],
)
def test_products_ask_for_full_precision(kernel):
    text = lowered(normal, np.zeros(12, np.float32), kernel)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_an_accelerator_gets_one_wide_batch_and_no_cpu_options(monkeypatch):
    arguments, places = WALK | {"chains": 5001}, []
    blocked = sample(arguments)
    monkeypatch.setattr(placement, "is_cpu", lambda devices: False)
    monkeypatch.setattr(
        ensemble, "place", lambda *a: places.append(placement.place(*a)) or places[0]
    )
    options, compile_ = [], jax.stages.Lowered.compile
    noting = lambda lowered, given=None: options.append(given) or compile_(lowered, given)
    monkeypatch.setattr(jax.stages.Lowered, "compile", noting)
    wide = sample(arguments)
    assert (places[0].width, places[0].threaded) == (5001, False)
    assert options
    assert not any(options)
    # Rounding may turn the odd acceptance, after which that chain goes its own way.
    agrees = np.isclose(wide.draws, blocked.draws, atol=1e-4).all((1, 2))
    assert agrees.mean() > 0.995
    assert_allclose(wide.cost.density_evals, blocked.cost.density_evals)
