"""A user's function as a burn-in rule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from jmcmc.burnin import Until
from tests.sampler.runs import TUNED, WALK, assert_same, crash, sample


def test_the_test_sees_the_draws_that_a_run_would_show():
    windows = []
    rule = Until(lambda window: windows.append(window) or len(windows) == 3)
    run = sample(TUNED, burn_in=rule, save_burn_in=True)
    assert run.converged
    assert [window.logdensity.shape for window in windows] == [(34, 16), (34, 32), (34, 64)]
    assert windows[-1].draws.keys() == run.draws.keys()
    for name, values in windows[-1].draws.items():
        assert_array_equal(values, run.burn_in_draws[name][:, -64:], strict=True)
    assert_array_equal(windows[-1].logdensity, run.burn_in_stats["lp"][:, -64:])


@pytest.mark.slow
def test_it_sees_a_numpyro_models_deterministic_sites():
    import numpyro

    def model():
        numpyro.deterministic("twice", 2 * numpyro.sample("x", numpyro.distributions.Normal()))

    def test(window):
        assert_allclose(window.draws["twice"], 2 * window.draws["x"])
        return True

    run = sample(WALK, logdensity=jmcmc.from_numpyro(model), init=None, burn_in=Until(test))
    assert run.burn_in == 16


def never(window):
    return np.False_


def test_at_its_cap_the_run_has_not_converged():
    with pytest.warns(jmcmc.SamplingWarning, match="in 100 steps: the test never never passed"):
        run = jmcmc.sample(**WALK | {"burn_in": Until(never, max_steps=100)})
    assert (run.converged, run.burn_in) == (False, 100)
    assert run.settings["burn_in"] == "Until(never, max_steps=100)"


def has_arrived(window):
    return window.draws[:, 0, 0].mean() < 1


def test_it_resumes_from_a_checkpoint(tmp_path):
    arguments = WALK | {"burn_in": Until(has_arrived), "init": np.float32([60, 0])}
    crash(arguments, tmp_path, lambda sampler: sampler.batch.steps[0] > 30)
    assert_same(sample(arguments, checkpoint=tmp_path), sample(arguments))


@pytest.mark.parametrize("returned", [None, 0.5, 1, np.array([True, True]), "yes"])
def test_an_answer_that_is_no_yes_or_no_is_refused(returned):
    with pytest.raises(TypeError, match="must return True or False; <lambda> returned"):
        sample(WALK, burn_in=Until(lambda window: returned))


def test_bad_arguments_and_the_tests_own_error():
    with pytest.raises(TypeError, match="test must be a function"):
        Until(True)
    with pytest.raises(ValueError, match="max_steps"):
        Until(never, max_steps=0)
    with pytest.raises(ZeroDivisionError):
        sample(WALK, burn_in=Until(lambda window: 1 / 0))
