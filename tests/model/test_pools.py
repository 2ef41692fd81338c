"""Black boxes on pools of workers, and with gradients of their own."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcmc
from jmcmc import black_box
from tests.checks import assert_mean
from tests.sampler.runs import assert_same, rounds, sample

pytestmark = pytest.mark.slow

SPAWN = multiprocessing.get_context("spawn")
RUN = {"init": np.zeros(2), "kernel": jmcmc.RandomWalk(1.5), "chains": 6, "draws": 25}
RUN |= {"burn_in": 5, "seed": 0}


class TwoPartError(Exception):
    """Pickle cannot rebuild it."""

    def __init__(self, solver, code):
        super().__init__(f"{solver} stopped with code {code}")


def fragile(x, folder):
    """It notes its process, and fails as a file in the folder tells it to."""
    Path(folder, f"pid-{os.getpid()}").touch()
    if Path(folder, "raise").exists():
        raise OverflowError("the solver gave up")
    if Path(folder, "odd").exists():
        raise TwoPartError("LSODA", 4)
    if Path(folder, "die").exists():
        os._exit(3)
    return -0.5 * np.sum(x**2)


@contextmanager
def dask_client():
    from distributed import Client

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with Client(n_workers=2, **options) as client:
        yield client


POOLS = {
    "a number": lambda: nullcontext(2),
    "executor": lambda: ProcessPoolExecutor(2, SPAWN),
    "multiprocessing": lambda: SPAWN.Pool(2),
    "Dask": dask_client,
}


@pytest.mark.parametrize("name", POOLS)
def test_a_pool_gives_the_same_draws_and_passes_on_failures(name, tmp_path):
    alone = sample(RUN, logdensity=black_box(fragile), data=str(tmp_path))
    (tmp_path / f"pid-{os.getpid()}").unlink()
    with POOLS[name]() as pool:
        arguments = RUN | {"logdensity": black_box(fragile, pool=pool), "data": str(tmp_path)}
        assert_same(run := sample(arguments), alone)
        workers = {path.name for path in tmp_path.glob("pid-*")}
        assert workers and f"pid-{os.getpid()}" not in workers

        for fault, kind, message in (
            ("raise", OverflowError, r"(?s)the solver gave up.*black_box log density at"),
            ("odd", RuntimeError, "LSODA stopped with code 4"),
            # Dask starts a dead worker again several times, which takes long.
            *[("die", RuntimeError, "a worker died")] * (name != "Dask"),
        ):
            (tmp_path / fault).touch()
            with pytest.raises(kind, match=message):
                run.extend(5)
            (tmp_path / fault).unlink()


def test_a_workers_death_loses_no_checkpoint(tmp_path):
    arguments = RUN | {"logdensity": black_box(fragile, pool=2), "data": str(tmp_path)}
    die_later = lambda sampler: sampler.batch.steps[0] > 15 and (tmp_path / "die").touch()
    with rounds(4, die_later), pytest.raises(RuntimeError, match="a worker died"):
        sample(arguments, checkpoint=tmp_path / "run")
    (tmp_path / "die").unlink()
    assert jmcmc.open_draws(tmp_path / "run").posterior.sizes["draw"] > 8
    # The pool is no part of what a checkpoint must match.
    plain = arguments | {"logdensity": black_box(fragile)}
    assert_same(sample(plain, checkpoint=tmp_path / "run"), sample(plain))


def test_our_own_processes_take_a_closure_and_vectorised_rows():
    centre = np.array([1.0, 2.0])
    rows = lambda x: -0.5 * ((x - centre) ** 2).sum(1)
    pooled, alone = (
        sample(RUN, logdensity=black_box(rows, vectorized=True, pool=p)) for p in (2, None)
    )
    assert_same(pooled, alone)


def gamma_and_normal(p):
    s, x = p["s"], p["x"]
    return 2 * np.log(s) - s - 0.5 * np.sum((x - 3) ** 2, -1), {"s": 2 / s - 1, "x": 3 - x}


GAMMA = {"init": {"s": 1.0, "x": np.zeros(2)}, "constraints": {"s": jmcmc.positive}, "seed": 0}


@pytest.mark.parametrize(("chains", "kernel"), [(32, jmcmc.HMC), (8, jmcmc.NUTS)])
def test_outside_code_can_give_its_gradient(chains, kernel):
    sizes = []
    counting = lambda p: sizes.append(len(p["s"])) or gamma_and_normal(p)
    run = sample(
        GAMMA, logdensity=black_box(counting, vectorized=True, gradient=True), chains=chains
    )
    assert isinstance(run.kernel, kernel) and run.converged and max(sizes) == chains
    assert_mean(run, 3.0, "s"), assert_mean(run, 3.0, "x[1]")


def test_a_gradient_passes_through_jax_and_through_a_pool():
    position = {"s": jnp.float32(4), "x": jnp.array([1.0, 5.0])}
    with ThreadPoolExecutor(2) as pool:
        box = black_box(gamma_and_normal, gradient=True, pool=pool)
        gradient = jax.grad(lambda p: 3 * box(p))(position)
    assert_allclose(np.r_[gradient["s"], gradient["x"]], [-1.5, 6, -6])


def test_data_that_depends_on_the_position_is_not_taken_for_constant():
    box = black_box(lambda x, centre: (-((x - centre) ** 2), 2 * (centre - x)), gradient=True)
    with pytest.raises(TypeError, match="no gradient with respect to its data"):
        jax.grad(lambda x: box(x, x / 2))(1.0)


@pytest.mark.parametrize(
    ("returned", "gradient", "message"),
    [
        (0.0, True, r"must return \(value, gradient\)"),
        ((0.0, np.zeros(3)), True, "shaped like the position"),
        ((0.0, {"x": np.zeros(2)}), True, "shaped like the position"),
        ((0.0, np.zeros(2)), False, "gradient=True"),
    ],
)
def test_a_wrong_return_is_refused(returned, gradient, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(RUN, logdensity=black_box(lambda x: returned, gradient=gradient))


@pytest.mark.parametrize(
    "options",
    [
        {"pool": 0},
        {"pool": True},
        {"pool": 10**6},
        {"pool": "4"},
        {"pool": ThreadPoolExecutor},
        {"gradient": np.sin},
    ],
)
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        black_box(np.sum, **options)
