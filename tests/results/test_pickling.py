"""Every result survives a pickle, and what cannot follow says why."""

import copy
import dataclasses
import pickle
import re
import shutil
import sys

import jax
import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal

import jmcmc
from jmcmc.checkpoint import columns
from tests.sampler.runs import TUNED, WALK, normal, sample


def round_trip(value):
    return pickle.loads(pickle.dumps(value))


def propose(x, key):
    return x + jax.random.normal(key, x.shape)


def coin():
    import numpyro

    p = numpyro.sample("p", numpyro.distributions.Beta(2, 3))
    numpyro.deterministic("odds", p / (1 - p))


def numpyro_run():
    pytest.importorskip("numpyro.distributions")
    return sample(WALK, logdensity=jmcmc.from_numpyro(coin), init=None)


def texts(figure):
    return " ".join(text.get_text() for axes in figure.axes for text in axes.texts)


RUNS = {
    "tuned": lambda: sample(TUNED),
    "summary": lambda: sample(WALK, keep="summary"),
    "key": lambda: sample(WALK, seed=jax.random.key(3)),
    "numpyro": numpyro_run,
}


@pytest.mark.slow
@pytest.mark.parametrize("make", RUNS.values(), ids=RUNS)
def test_a_run_is_whole_but_for_extend(make):
    run = make()
    back = round_trip(round_trip(run))
    assert back.summary().equals(run.summary())
    for name in "draws", "derived", "stats", "cost", "settings", "warnings", "converged":
        assert_equal(getattr(back, name), getattr(run, name))
    assert back.seed == run.seed and repr(back.kernel) == repr(run.kernel)
    with pytest.raises(ValueError, match="was pickled.*checkpoint="):
        back.extend(1)


def test_copies_still_extend():
    run = sample(WALK)
    longer = run.extend(3).draws
    for other in copy.copy(run), copy.deepcopy(run), dataclasses.replace(run, warnings=[]):
        assert_array_equal(other.extend(3).draws, longer)
    assert not np.shares_memory(copy.deepcopy(run).draws, run.draws)


def test_mapped_draws_outlive_their_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_MOST_LOADED_BYTES", 0)
    run = sample(WALK, checkpoint=tmp_path / "walk")
    assert isinstance(run.draws, np.memmap)
    pickled = pickle.dumps(run)
    shutil.rmtree(tmp_path / "walk")
    back = pickle.loads(pickled)
    assert type(back.draws) is np.ndarray
    assert_array_equal(back.draws, sample(WALK).draws)


@pytest.mark.slow
def test_joblib_keeps_a_deterministic_site_one_array(tmp_path):
    run = numpyro_run()
    joblib.dump(run, tmp_path / "run")
    assert joblib.load(tmp_path / "run").summary().equals(run.summary())


def step_of(kernel, model):
    """What a step computes, as text. Tracing shows it, and nothing need be compiled."""
    bound = kernel.bind(model["logdensity"])
    step = lambda seed: bound(bound.init(model["init"]), jax.random.key(seed))
    return re.sub("0x[0-9a-f]+", "", str(jax.make_jaxpr(step)(0)))


def test_a_kernel_keeps_the_functions_that_can_follow(monkeypatch):
    run = jmcmc.Run(draws=np.ones((1, 2)), kernel=jmcmc.Metropolis(propose))
    assert step_of(round_trip(run).kernel, WALK) == step_of(run.kernel, WALK)
    pickled = pickle.dumps(run)
    monkeypatch.delattr(sys.modules[__name__], "propose")
    elsewhere = pickle.loads(pickled)
    assert_array_equal(elsewhere.draws, run.draws)
    with pytest.raises(ValueError, match="function propose was left behind"):
        sample(WALK, kernel=elsewhere.kernel)


def test_a_kernels_lambda_says_why_it_is_gone():
    exact = jmcmc.Conditional(lambda position, key: jax.random.normal(key))
    model = WALK | {"logdensity": lambda p: normal(p["a"]) + normal(p["b"])}
    model["init"] = {"a": 0.0, "b": 0.0}
    kernel = jmcmc.Gibbs({"a": exact, "b": jmcmc.RandomWalk(1.25)})
    run = jmcmc.Run(draws=np.ones((1, 2)), kernel=kernel)
    back = round_trip(run)
    assert isinstance(back.kernel, jmcmc.Gibbs) and "1.25" in repr(back.kernel)
    with pytest.raises(ValueError, match="<lambda> was left behind"):
        sample(model, kernel=back.kernel)
    assert step_of(copy.deepcopy(run).kernel, model) == step_of(kernel, model)


def test_a_local_kernel_class_says_why_it_is_gone():
    class Mine(jmcmc.RandomWalk):
        pass

    back = round_trip(jmcmc.Run(draws=np.ones((1, 2)), kernel=Mine(1.0)))
    with pytest.raises(TypeError, match="Mine was left behind"):
        sample(WALK, kernel=back.kernel)


@pytest.mark.slow
def test_a_comparison_is_whole_but_for_its_side_run():
    result = jmcmc.compare(
        lambda x: normal(x),
        np.ones(2),
        kernel=jmcmc.RandomWalk(1.5),
        f=lambda x: {"x": x, "square": x[0] ** 2},
        truth={"x": 0, "square": 1},
        strategies={"long": jmcmc.SingleChain(burn_in=20)},
        budget=200,
        replicates=8,
    )
    back = round_trip(round_trip(result))
    assert back.table.equals(result.table) and back.details.equals(result.details)
    for name in "estimates", "intervals", "truth", "truth_error", "budget", "warnings":
        assert_equal(getattr(back, name), getattr(result, name))
    partial, whole = back.plot(), copy.deepcopy(result).plot()
    assert "before pickling" in texts(partial) and "pickl" not in texts(whole)
    assert_array_equal(*(figure.axes[0].lines[0].get_ydata() for figure in (partial, whole)))
    result.plot()
    bands = (figure.axes[2].lines[0].get_ydata() for figure in (round_trip(result).plot(), whole))
    assert_array_equal(*bands)


@pytest.mark.slow
def test_a_bound_and_an_expectation():
    kernel = jmcmc.Independence(lambda key: 2 * jax.random.normal(key), lambda x: normal(x / 2))
    bound = jmcmc.mixing_bound(normal, 3.0, kernel=kernel, pairs=64, lag=5)
    back = round_trip(bound)
    assert_array_equal(back.tv([0, 1, 4]), bound.tv([0, 1, 4]))
    assert back.cost == bound.cost and "left behind" in repr(vars(back.kernel))
    assert "left behind" not in repr(vars(copy.deepcopy(bound).kernel))
    mean = jmcmc.Run(draws=np.arange(8.0).reshape(4, 2)).expectation(lambda x: {"x": x})
    assert vars(round_trip(mean)) == vars(mean)
