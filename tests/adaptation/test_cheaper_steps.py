"""What burn-in decides about the float32 force and the two-stage integrator."""

import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc.adaptation import gradients
from jmcmc.diagnostics.ess import ess, mcse
from tests.sampler.dear import assert_exact, regression
from tests.sampler.runs import rounds, sample

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def with_final_tuning(arguments, **changes):
    tunings = []
    with rounds(500, lambda sampler: tunings.append(sampler.schedules[0].tuner.tuning())):
        return sample(arguments, **changes), tunings[-1]


@pytest.mark.parametrize(("offset", "is_safe"), [(0.0, True), (1e5, False)])
def test_float32_is_used_only_where_it_is_fine_enough(offset, is_safe):
    run, tuning = with_final_tuning(regression(offset), draws=100)
    assert (tuning.trusts_rounding, tuning.probes_rounding) == (is_safe, False)
    assert_exact(run, offset)
    assert run.stats["acceptance_rate"].mean() > 0.7
    assert run.cost.sampling.gradient_evals == run.stats["n_steps"].sum()


def test_a_force_that_is_wrongly_trusted_still_gives_the_posterior(monkeypatch):
    monkeypatch.setattr(gradients, "_MOST_FORCE_ERROR", np.inf)
    run, tuning = with_final_tuning(regression(1e5), draws=100)
    assert tuning.trusts_rounding
    assert_exact(run, 1e5)


def test_in_many_dimensions_two_stages_are_chosen_and_need_fewer_gradients():
    scales = np.logspace(-1, 1, 400)
    normal = {"logdensity": lambda x: -0.5 * jnp.sum((x / scales) ** 2), "init": np.zeros(400)}
    runs = [
        sample(normal, kernel=jmcmc.HMC(integrator=name), chains=16, draws=300, seed=0)
        for name in ("auto", "leapfrog")
    ]
    assert [run.kernel.integrator for run in runs] == ["two_stage", "leapfrog"]
    assert not (runs[0].stats["n_steps"] % 2).any()
    squares = [(run.draws / scales) ** 2 for run in runs]
    assert abs(squares[0].mean() - 1) < 4.5 * mcse(squares[0].mean(2))
    prices = [
        r.cost.sampling.gradient_evals / ess(s).mean() for r, s in zip(runs, squares, strict=True)
    ]
    assert prices[0] < prices[1]


def test_divergences_bring_back_the_leapfrog():
    funnel = lambda x: (
        -(x[0] ** 2) / 2 - 0.5 * jnp.sum(x[2:] ** 2) - (x[1] * jnp.exp(-4 * x[0])) ** 2 - 4 * x[0]
    )
    run, tuning = with_final_tuning(
        {"logdensity": funnel, "init": np.zeros(100)}, chains=16, burn_in=200, seed=0
    )
    assert not tuning.two_stage and run.kernel.integrator == "auto"
