"""Kernels side by side, at equal numbers of density evaluations."""

import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc import CoupledChains, IndependentChains, ManyChains, SingleChain
from jmcmc.sampler import pilots

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")]

SCALES = np.float32([1, 3, 10])
FIXED = jmcmc.HMC(0.3, 10, metric=SCALES**2)


def logdensity(x):
    return -jnp.sum((x / SCALES) ** 2) / 2


def compare(strategies, budget, **options):
    options = {"truth": 0.0, "replicates": 4, "cost": "evaluations"} | options
    return jmcmc.compare(logdensity, SCALES, strategies=strategies, budget=budget, **options)


def test_every_strategy_lands_within_a_tenth_of_the_budget():
    strategies = {
        "walk": ManyChains(32, 500, kernel=jmcmc.RandomWalk()),
        "rule": ManyChains(32),
        "half": ManyChains(32, jmcmc.burnin.DiscardHalf()),
        "nuts": SingleChain(300, kernel=jmcmc.NUTS()),
        "independent": IndependentChains(100),
        "after a pilot": IndependentChains(),
        "coupled": CoupledChains(kernel=jmcmc.MALA()),
    }
    table = compare(strategies, 60_000).table
    assert table.evaluations.between(54_000, 66_000).all()
    assert (table.gave_up == 0).all()
    assert table.transitions["nuts"] < 30_000 < table.transitions["walk"]


def test_evaluations_are_those_that_sample_counts():
    result = compare({"s": ManyChains(32, 50, kernel=jmcmc.NUTS())}, 30_000, replicates=1)
    draws = int(result.table.sequential_steps.s) - 50
    options = {"chains": 32, "burn_in": 50, "draws": draws, "seed": 0}
    run = jmcmc.sample(logdensity, SCALES, kernel=jmcmc.NUTS(), **options)
    assert result.table.evaluations.s == run.cost.density_evals == run.cost.gradient_evals
    np.testing.assert_allclose(result.estimates["s"][0], run.draws.mean((0, 1)), atol=1e-5)


def test_a_burn_in_that_the_budget_cannot_pay_for_is_cut_off_and_shown():
    strategies = {"paid": ManyChains(32, 10), "unpaid": ManyChains(32, 200)}
    result = compare(strategies, 32 * 10 * 100, kernel=FIXED)
    table = result.table
    assert table.gave_up.tolist() == [0, 1] and result.tied == ["paid"]
    assert table.sequential_steps.tolist() == [100, 100]
    assert any("where the budget ran out" in warning for warning in result.warnings)


def test_a_cut_while_only_pilots_run_leaves_every_chain_to_draw(monkeypatch):
    monkeypatch.setattr(pilots, "_LEAST_WORK", 0)
    strategies = {"s": ManyChains(128, kernel=jmcmc.HMC(steps=4))}
    result = compare(strategies, 128 * 56, f=lambda x: 1 + 0 * x[0], replicates=1)
    table = result.table
    assert table.gave_up.s == 1 and table.evaluations.s < 1.1 * 128 * 56
    assert table.transitions.s < 128 * table.sequential_steps.s
    assert (result.estimates["s"] == 1).all()


def test_what_cannot_be_counted_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'evaluations'"):
        compare({"s": SingleChain(1)}, 100, cost="evaluation")
    with pytest.raises(TypeError, match="unbound kernel"):
        SingleChain(kernel="hmc")
    bound = jmcmc.RandomWalk(1.0).bind(logdensity)
    with pytest.raises(ValueError, match="cannot count the evaluations"):
        compare({"own": SingleChain(1, kernel=jmcmc.Custom(bound.init, bound))}, 100)
