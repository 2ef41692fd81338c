"""A random walk with sd 0.5 on N(0, 1), from 10. Exact values are from its matrix on a grid.

All tests use one density and as few numbers of chains as they can, and so share their programs.
"""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc import CoupledChains, IndependentChains, ManyChains, SingleChain
from jmcmc.burnin import Coupling, DiscardHalf, NestedRhat

pytestmark = pytest.mark.slow

WALK = jmcmc.RandomWalk(scale=0.5)
DISTANCES = {30: 0.914, 50: 0.488, 60: 0.277, 80: 0.0645, 100: 0.0124}
MEANS = {30: 4.452, 60: 0.855}
PLAIN = {"mean": 0.0, "apart": 0.0}


def logdensity(x, data):
    """N(mean, 1), or two of them ``apart`` on either side."""
    return -((jnp.abs(x - data["mean"]) - data["apart"]) ** 2) / 2


def bound(init=10.0, kernel=WALK, data=PLAIN, **options):
    return jmcmc.mixing_bound(logdensity, init, kernel=kernel, data=data, **options)


def compare(strategies, init=10.0, **options):
    options = {"kernel": WALK, "data": PLAIN, "truth": 0.0, "budget": 100_000} | options
    return jmcmc.compare(logdensity, init, strategies=strategies, **options)


@pytest.fixture(scope="module")
def four():
    return compare(
        {
            "long": SingleChain(burn_in=200),
            "independent": IndependentChains(burn_in=200),
            "_$many^$": ManyChains(chains=64, burn_in="auto"),
            "coupled": CoupledChains(),
        },
        replicates=128,
    )


def test_bound_lies_just_above_the_true_distance():
    result = bound(pairs=16_384)
    assert (result.unmet, result.tuned, result.warnings) == (0, False, [])
    for t, distance in DISTANCES.items():
        assert distance - 4 * result.tv_error(t) < result.tv(t) < distance + 0.06
    assert 100 <= result.burn_in(0.01) <= 125


def test_meeting_times_include_the_lag_and_follow_the_seed():
    result = bound(lag=150)
    waits = result.meeting_times - 150
    # 53.3 is from another implementation, with 10,000 pairs.
    assert abs(waits.mean() - 53.3) < 4 * 16.9 * np.sqrt(1 / 4096 + 1 / 10_000)
    assert result.cost.transitions == (150 + 2 * waits).sum()
    assert result.cost.density_evals == result.cost.transitions + 2 * 4096
    assert (bound(lag=150).meeting_times == result.meeting_times).all()
    assert (bound(lag=150, seed=1).meeting_times != result.meeting_times).any()


def test_pairs_in_far_modes_are_reported_and_kept():
    with pytest.warns(jmcmc.SamplingWarning, match="coupled pairs never met"):
        result = bound(jmcmc.PerChain([-20.0, 20.0]), data=PLAIN | {"apart": 20.0}, max_steps=300)
    assert len(result.meeting_times) == 4096
    assert abs(result.unmet - 2048) < 4 * 32
    assert result.tv(10_000) == np.inf


def test_chains_that_never_move_have_not_mixed():
    with pytest.warns(jmcmc.SamplingWarning, match="never left their start"):
        result = bound(kernel=jmcmc.RandomWalk(scale=1e12), max_steps=300)
    assert result.tv(10) == np.inf


def test_bad_starts_are_refused():
    with pytest.raises(ValueError, match="not finite"):
        bound(jmcmc.PerChain([0.0, np.nan]))
    with pytest.raises(ValueError, match="log density is -inf"):
        bound(1e200)
    with pytest.raises(TypeError, match="init is missing"):
        bound(None)


def test_four_strategies_at_one_budget(four):
    table = four.table
    assert four.warnings == []
    assert (abs(table.bias) < 4 * table.bias_se).all()
    assert (abs(table.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 128)).all()
    assert table.transitions.between(97_000, 100_000).all()
    assert table.sequential_steps.tolist()[:3] == [100_000, 201, 1562]
    assert table.burn_in.between(60, 400).all()
    assert (table.seconds > 0).all()
    assert abs(table.variance.independent - 1 / 497) < 4 * table.variance_se.independent
    assert table.rmse.long < table.rmse.independent / 2


def test_figure_has_five_plots_and_names_stay_text(four):
    figure = four.plot()
    figure.savefig(io.BytesIO(), format="png")
    error, bias, band, distance, ranking = figure.axes
    scores = four.table.scaled_rmse
    assert [text.get_text() for text in ranking.get_yticklabels()] == [*scores.sort_values().index]
    assert [line.get_ydata()[-1] for line in error.lines] == pytest.approx(scores.tolist())
    curve = bias.lines[0]
    assert np.interp(29, curve.get_xdata(), curve.get_ydata()) == pytest.approx(MEANS[30], abs=0.12)
    assert len(band.lines) == 2
    assert distance.get_ylabel() == "total variation"


def test_coupling_removes_the_bias_that_a_short_burn_in_leaves():
    strategies = {t: IndependentChains(burn_in=t - 1) for t in MEANS}
    strategies["coupled"] = CoupledChains(burn_in=9, lag=20, draws=50)
    table = compare(strategies, budget=12_000, replicates=400).table
    for name, mean in (MEANS | {"coupled": 0.0}).items():
        assert abs(table.bias[name] - mean) < 4 * table.bias_se[name] + 0.002
    assert table.bias_se["coupled"] < 0.05


def test_coupled_intervals_cover():
    row = compare({"c": CoupledChains()}, budget=40_000, replicates=1000).table.loc["c"]
    assert abs(row.coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 1000)


def test_rules_and_their_own_chains_are_paid_from_the_budget():
    strategies = {
        "half": ManyChains(512, DiscardHalf()),
        "bound": ManyChains(512, Coupling(tolerance=0.05, pairs=2048, lag=100)),
        "pilot": IndependentChains("auto"),
    }
    table = compare(strategies, budget=1_024_000, replicates=4).table
    assert table.transitions.between(1_023_000, 1_024_000).all()
    assert table.burn_in["half"] == 1000
    # The true distance falls below 0.05 at step 84.
    assert 80 <= table.burn_in["bound"] <= 100
    assert table.sequential_steps["bound"] < 2000 - 2048 * 100 / 512
    assert table.sequential_steps["pilot"] == 2 * table.burn_in["pilot"] + 1
    with pytest.raises(ValueError, match="'bound' cannot run.*needs at least.*rule's own chains"):
        compare({"bound": strategies["bound"]}, replicates=4)


def test_a_rule_that_runs_out_of_budget_is_reported():
    with pytest.warns(jmcmc.SamplingWarning, match="did not converge in 32 of 32 replicates"):
        row = compare({"many": ManyChains(64)}, budget=64 * 50, replicates=32).table.loc["many"]
    assert (row.burn_in, row.transitions, row.coverage) == (45, 64 * 50, 0)


def test_superchains_share_starts_within_each_replicate():
    strategies = {"nested": ManyChains(64, NestedRhat(superchains=8))}
    with pytest.raises(ValueError, match="'nested' cannot run: NestedRhat needs"):
        compare(strategies)
    scattered = lambda key: jax.random.uniform(key, minval=-15.0, maxval=15.0)
    row = compare(strategies, scattered, replicates=32).table.loc["nested"]
    # Blind, it would stop at its first look, after 32 steps.
    assert row.burn_in > 90


def test_unmet_pairs_leave_no_estimate():
    starts = jmcmc.PerChain(np.r_[np.full(399, 20.0), -20.0])
    with pytest.warns(jmcmc.SamplingWarning, match="pairs never met"):
        result = compare(
            {"c": CoupledChains(5, lag=5, draws=5)},
            starts,
            data=PLAIN | {"apart": 20.0},
            budget=2000,
            replicates=256,
        )
    assert np.isnan(result.table.rmse.c) and result.table.gave_up.c > 0 and result.best is None


def test_reference_run_stands_in_for_the_truth():
    result = compare(
        {"long": SingleChain(200)},
        data=PLAIN | {"mean": 3.0},
        truth=None,
        budget=5000,
        replicates=128,
    )
    row = result.table.loc["long"]
    assert abs(result.truth - 3) < 4 * result.truth_error < 0.03
    assert (row.reference, row.reference_se) == (result.truth, result.truth_error)
    assert row.bias_se**2 == pytest.approx(row.variance / 128 + result.truth_error**2)


@pytest.mark.parametrize(
    ("strategy", "needed"),
    [
        (SingleChain(200), "201"),
        (ManyChains(64, 200), "12,864"),
        (ManyChains(64), r"[\d,]+"),
        (IndependentChains(200), "402"),
        (IndependentChains(), r"[\d,]+"),
        (CoupledChains(), r"[\d,]+"),
    ],
)
def test_a_small_budget_is_refused_with_what_is_needed(strategy, needed):
    with pytest.raises(
        ValueError, match=f"'poor' cannot run.*budget of 200.*at least {needed} for"
    ):
        compare({"fine": SingleChain(0), "poor": strategy}, budget=200)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"strategies": [SingleChain(1)]}, TypeError, "must be a dict"),
        ({"strategies": {}}, ValueError, "empty"),
        ({"strategies": {"a": SingleChain}}, TypeError, "'a' must be a SingleChain"),
        ({"replicates": 0}, ValueError, "at least 1"),
        ({"budget": 10.5}, TypeError, "budget must be an integer"),
        ({"truth": [0.0, 1.0]}, ValueError, "shaped like what f returns"),
        ({"truth": np.nan}, ValueError, "finite"),
        ({"f": "x"}, TypeError, "f must be a function"),
        ({"f": lambda x: None}, TypeError, "f must return"),
        ({"f": lambda x: 1 if x > 0 else 0}, TypeError, "jnp.where"),
        ({"kernel": jmcmc.NUTS(), "strategies": {"a": CoupledChains()}}, ValueError, "no coupling"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        compare(**{"strategies": {"a": SingleChain(1)}} | options)


def test_bad_strategies():
    for make in (SingleChain, IndependentChains, ManyChains, CoupledChains):
        with pytest.raises(ValueError, match="burn_in"):
            make(burn_in=-1)
    with pytest.raises(ValueError, match="chains"):
        ManyChains(0)
    with pytest.raises(ValueError, match="lag"):
        CoupledChains(lag=0)
