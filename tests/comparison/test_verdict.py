"""What a comparison concludes, against the exact errors of an AR(1) chain."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import jmcmc
from jmcmc import IndependentChains, ManyChains, SingleChain
from jmcmc.comparison.sample_call import source_of
from tests.comparison.autoregression import KERNEL, START, compare, exact_error, kernel

slow = pytest.mark.slow

SHAPES = {"best": (1, 30), "wasteful": (1, 1520), "biased": (25, 10)}
STRATEGIES = {name: ManyChains(*shape) for name, shape in SHAPES.items()}


@pytest.fixture(scope="module")
def three():
    return compare(STRATEGIES, replicates=256)


@slow
def test_the_best_and_its_equal_are_tied_and_twice_the_error_is_not():
    assert all(exact_error(*SHAPES[name]) > 2 * exact_error(1, 30) for name in list(SHAPES)[1:])
    strategies = STRATEGIES | {"equal": SingleChain(30, kernel=kernel(1))}
    ties = [set(compare(strategies, seed=seed).tied) for seed in range(12)]
    # Four chances in each seed, each of at most 0.01.
    assert sum(tied != {"best", "equal"} for tied in ties) <= binom.isf(1e-3, 12, 0.04)


@slow
def test_scaled_errors_are_exact_and_each_loser_has_its_cause(three):
    table = three.table
    for name, shape in SHAPES.items():
        # The pilot's sd adds about 1%.
        tolerance = 4 * np.hypot(table.rmse_se[name], 0.01 * table.rmse[name])
        assert abs(table.scaled_rmse[name] - exact_error(*shape)) < tolerance
    assert (three.best, three.tied, list(table.worst)) == ("best", ["best"], ["x"] * 3)
    assert three.verdict.startswith("Use 'best'") and repr(three).startswith(three.verdict)
    assert re.search(r"'biased' \([^)]*\) loses by bias from the start", three.verdict)
    assert re.search(r"'wasteful' \([^)]*76% of steps[^)]*\) loses by variance", three.verdict)


@slow
def test_the_call_in_the_verdict_repeats_the_first_replicate(three):
    call = three.verdict.splitlines()[-1]
    assert call == "jmcmc.sample(None, init, kernel=kernel, chains=1, draws=1970, burn_in=30)"
    run = eval(f"{call[:-1]}, seed=0)", {"jmcmc": jmcmc, "init": START, "kernel": KERNEL})
    assert run.draws.mean(dtype=float) == pytest.approx(three.estimates["best"][0], abs=1e-6)


@slow
def test_units_change_no_ranking_and_one_biased_scalar_cannot_hide():
    """Only the first scalar starts far off, and many chains pay for that alone."""
    init, strategies = np.r_[3 * START, np.zeros(9)], {"many": ManyChains(20, 10)}
    strategies["long"] = SingleChain(1000)
    plain, rescaled = (
        compare(strategies, init, f=lambda x, units=units: x * units)
        for units in (np.ones(10), np.r_[1e-4, np.full(9, 1e3)])
    )
    assert rescaled.table.rmse.idxmin() == "many"
    assert plain.tied == rescaled.tied == ["long"]
    np.testing.assert_allclose(plain.table.scaled_rmse, rescaled.table.scaled_rmse, 1e-4)
    row = rescaled.table.loc["many"]
    assert row.worst == "f[0]" and row.coverage > 0.8 and row.least_coverage < 0.1


@slow
def test_a_rule_at_its_cap_is_shown_and_not_recommended():
    capped = ManyChains(8, jmcmc.burnin.Auto(max_steps=40))
    result = compare({"capped": capped, "poor": IndependentChains(99)})
    assert result.table.gave_up.tolist() == [1, 0]
    assert result.table.scaled_rmse.idxmin() == "capped" and result.tied == ["poor"]
    assert "'capped' gave up in 100% of its replicates" in result.verdict
    assert compare({"capped": capped}).verdict.startswith("Every strategy gave up")


@slow
@pytest.mark.filterwarnings("ignore:long")
def test_a_poor_reference_is_named():
    # It is as long as the two replicates together, so its error is 0.7 of theirs.
    result = compare({"long": ManyChains(256, 100)}, truth=None, budget=2**20, replicates=2)
    assert "reference's own error" in result.verdict
    apart = lambda x: -((jnp.abs(x) - 20) ** 2) / 2
    with pytest.warns(jmcmc.SamplingWarning, match="reference run is doubtful"):
        result = jmcmc.compare(
            apart,
            jmcmc.PerChain([-20.0, 20.0]),
            kernel=jmcmc.RandomWalk(2.0),
            strategies={"long": SingleChain(10)},
            budget=200,
            replicates=8,
        )
    assert result.verdict.startswith("The reference run did not converge")


@slow
def test_a_constant_has_no_best_strategy():
    result = compare({"long": SingleChain(0)}, f=lambda x: 0 * x + 0.1, truth=0.1)
    assert (result.best, result.tied) == (None, [])
    assert result.verdict.startswith("No strategy is best")
    assert result.plot().axes


@slow
def test_the_report_and_the_notebook_form_lead_with_the_verdict_and_keep_names_as_text(tmp_path):
    name = r"<b>_$\x$"
    result = compare({name: SingleChain(30)}, [START] * 2, f=lambda x: {name: x})
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("Use &#x27;&lt;b&gt;") < page.index("Worst parameters") < page.index("<img")
    for text in (page, result._repr_html_()):
        assert "<b>" not in text and "jmcmc.sample(" in text


@pytest.mark.parametrize(
    ("value", "source"),
    [
        (jmcmc.HMC(0.5, metric="dense"), 'jmcmc.HMC(step_size=0.5, metric="dense")'),
        (jmcmc.RandomWalk(adaptation=jmcmc.RAM()), "jmcmc.RandomWalk(adaptation=jmcmc.RAM())"),
        (jmcmc.burnin.Auto(max_steps=9), "jmcmc.burnin.Auto(max_steps=9)"),
        (jmcmc.RandomWalk(np.ones(2)), None),
        (jmcmc.Cycle(jmcmc.HMC()), None),
        (jmcmc.burnin.Until(bool), None),
    ],
)
def test_only_plain_settings_are_spelled_out(value, source):
    assert source_of(value) == source
