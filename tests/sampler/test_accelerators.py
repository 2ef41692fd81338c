"""What can be checked of GPUs and TPUs without one."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcmc
from jmcmc.problem.problem import Problem
from jmcmc.runners import batch, placement
from jmcmc.runners.program import stepper_of
from jmcmc.runners.steps import Span, advance
from tests.kernels.battery import KERNELS
from tests.runners.blocks import parameters_of, point_shapes, started
from tests.sampler.runs import WALK, normal, sample

pytestmark = pytest.mark.slow

CHAINS = 8


def lowered(logdensity, init, kernel, **arguments):
    """The text of a chunk, lowered for both platforms."""
    problem = Problem.of(logdensity, init, kernel, chains=CHAINS, **arguments)
    shared, shapes = parameters_of(problem), point_shapes(problem, CHAINS)
    chains = jax.eval_shape(lambda points: started(problem, points, shared)[1], shapes)

    def chunk(chains, keys, shared, span):
        return advance(stepper_of(problem, shared, {}), chains, keys, span, 4)

    keys, span = np.zeros((2, CHAINS), np.uint32), Span.of(0, 0, 0, 0)
    export = jax.export.export(jax.jit(chunk), platforms=["cuda", "tpu"])
    return export(chains, keys, shared, span).mlir_module()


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
    monkeypatch.setattr(batch, "place", lambda *a: places.append(placement.place(*a)) or places[0])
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
