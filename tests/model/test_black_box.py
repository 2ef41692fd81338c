"""NumPy and SciPy densities through ``sample``."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import stats

import jmcmc
from tests.checks import assert_mean

WAITS = np.array([0.5, 1.5, 0.25, 0.75])


@pytest.mark.slow
def test_one_point_at_a_time_with_the_default_kernel():
    def logdensity(x):
        assert x.shape == ()
        return -math.inf if x < 0 else -float(x)

    run = jmcmc.sample(jmcmc.black_box(logdensity), 1.0, chains=32, draws=300, burn_in=200, seed=0)
    assert isinstance(run.kernel, jmcmc.RandomWalk)
    assert_mean(run, 1.0, "x")
    np.testing.assert_allclose(run.stats["lp"], -run.draws, rtol=1e-6)


@pytest.mark.slow
def test_vectorized_with_data_and_constraints():
    calls = []

    def logdensity(position, data):
        calls.append(len(position["rate"]))
        rate = position["rate"]
        likelihood = stats.expon.logpdf(data["waits"], scale=1 / rate[:, None]).sum(1)
        return likelihood + (data["shape"] - 1) * np.log(rate) - rate

    box = jmcmc.black_box(logdensity, vectorized=True)
    for waits in (WAITS, 3 * WAITS):
        run = jmcmc.sample(
            box,
            {"rate": 1.0},
            data={"waits": waits, "shape": 2},
            constraints={"rate": jmcmc.positive},
            kernel=jmcmc.RandomWalk(1.0),
            draws=100,
            burn_in=100,
            seed=0,
        )
        assert_mean(run, 6 / (1 + waits.sum()), "rate")
    assert set(calls) == {128}
    assert len(calls) <= 2 * 210


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")
def test_float64_reaches_the_function_and_comes_back(x64):
    # Large data, since JAX copies that on another thread, for which a callback could wait for ever.
    data = np.full(1_000_000, 1 + 1e-12)
    sizes = set()

    def logdensity(x, data):
        sizes.add(len(x))
        return -abs(x - data[-1])

    box = jmcmc.black_box(logdensity, vectorized=True)
    kernel = jmcmc.RandomWalk(2.0)
    run = jmcmc.sample(box, 0.0, data=data, kernel=kernel, draws=3, burn_in=2, seed=0)
    np.testing.assert_array_equal(run.stats["lp"], -abs(run.draws - data[-1]))
    assert sizes == {128}


@pytest.mark.slow
def test_gibbs_blocks_and_integers():
    def logdensity(position):
        k, x = position["k"], position["x"]
        return np.log([0.2, 0.8])[k] - (x - k) ** 2 / 2

    kernel = jmcmc.Gibbs({"k": jmcmc.Discrete([0, 1]), "x": jmcmc.Componentwise(2.4)})
    box = jmcmc.black_box(logdensity, vectorized=True)
    run = jmcmc.sample(box, {"k": 0, "x": 0.0}, kernel=kernel, burn_in=50, draws=100, seed=0)
    assert_mean(run, 0.8, "k")
    assert_mean(run, 0.8, "x")


class SolverError(Exception):
    pass


def fragile(x):
    if x > 2:
        raise SolverError("no solution")
    return -(x**2) / 2


FRAGILE = jmcmc.black_box(fragile)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 3.0])
@pytest.mark.parametrize(
    "call",
    [partial(jmcmc.sample, chains=64, burn_in=100), partial(jmcmc.mixing_bound, pairs=64, lag=9)],
    ids=["sample", "mixing_bound"],
)
def test_an_exception_arrives_as_it_was_raised(call, start, capfd):
    with pytest.raises(SolverError, match="no solution") as caught:
        call(FRAGILE, start, kernel=jmcmc.RandomWalk(2.0), seed=0)
    assert caught.traceback[-1].name == "fragile"
    assert "black_box log density at" in caught.value.__notes__[0]
    assert not capfd.readouterr().err


@pytest.mark.parametrize("kernel", [jmcmc.MALA(), jmcmc.HMC(), jmcmc.NUTS()])
def test_gradient_kernels_refuse(kernel):
    with pytest.raises(TypeError, match="has no gradient.*Choose RandomWalk"):
        jmcmc.sample(FRAGILE, 0.0, kernel=kernel)


@pytest.mark.parametrize(
    ("function", "vectorized", "message"),
    [
        (lambda x: np.array([x, x]), False, r"one number; got shape \(2,\)"),
        (lambda x: None, False, "got None"),
        (lambda x: -(x**2).sum(), True, r"64 values, one for each position; got shape \(\)"),
    ],
)
def test_a_wrong_result_is_named(function, vectorized, message):
    box = jmcmc.black_box(function, vectorized=vectorized)
    with pytest.raises(ValueError, match=message):
        jmcmc.sample(box, 0.0, kernel=jmcmc.RandomWalk(2.0), chains=64)
