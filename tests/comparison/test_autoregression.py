"""An AR(1) chain, whose average has a known bias and variance for any burn-in."""

import jax
import numpy as np
import pytest

import jmcmc
from jmcmc import IndependentChains, ManyChains, SingleChain
from tests.comparison.autoregression import START, exact_moments

pytestmark = pytest.mark.slow

RHOS = np.float32([0.9, -0.5])
KERNEL = jmcmc.Transition(
    lambda x, key: RHOS * x + np.sqrt(1 - RHOS**2) * jax.random.normal(key, (2,))
)


def compare(strategies, budget, replicates=2048):
    return jmcmc.compare(
        None,
        [START] * 2,
        kernel=KERNEL,
        truth=0,
        budget=budget,
        replicates=replicates,
        strategies=strategies,
    )


@pytest.mark.parametrize(
    ("strategy", "shape"),
    [
        (SingleChain(0), (1, 0, 200)),
        (SingleChain(30), (1, 30, 170)),
        (ManyChains(20, 3), (20, 3, 7)),
        (IndependentChains(4), (40, 4, 1)),
        (IndependentChains(0), (200, 0, 1)),
    ],
)
def test_bias_and_variance_are_exact(strategy, shape):
    result = compare({"s": strategy}, 200)
    for rho, (_, row) in zip(RHOS.astype(float), result.details.iterrows(), strict=True):
        bias, variance = exact_moments(rho, *shape)
        assert abs(row.bias - bias) < 4 * row.bias_se
        assert abs(row.variance - variance) < 4 * row.variance_se
        assert abs(row.rmse - np.sqrt(bias**2 + variance)) < 4 * row.rmse_se
        # The estimates are Gaussian, so the standard errors are known too.
        assert row.bias_se == pytest.approx(np.sqrt(variance / 2048), rel=0.07)
        assert row.variance_se == pytest.approx(variance * np.sqrt(2 / 2048), rel=0.2)
    assert result.table.rmse.s == pytest.approx(np.sqrt((result.details.rmse**2).mean()))
    assert result.estimates["s"].shape == (2048, 2)


def test_one_chain_pays_its_autocorrelation_time_and_knows_it():
    result = compare({"one": SingleChain(100), "four": ManyChains(4, 100)}, 10_100)
    for name, draws in (("one", 10_000), ("four", 9700)):
        for rho, (_, row) in zip(RHOS, result.details.loc[name].iterrows(), strict=True):
            assert abs(row.variance - (1 + rho) / (1 - rho) / draws) < 4 * row.variance_se
            assert abs(row.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 2048)
    low, high = np.moveaxis(result.intervals["one"], -1, 0)
    assert np.mean((low <= 0) & (high >= 0)) == pytest.approx(result.table.coverage.one)


def test_long_chain_wins_on_transitions_and_many_chains_on_steps():
    slow = (slice(None), "x[0]")
    both = compare({"long": SingleChain(79), "independent": IndependentChains(79)}, 4000, 256)
    long, independent = both.details.rmse.loc[slow]
    assert long < independent / 1.5
    assert both.table.sequential_steps.independent == 80
    (brief,) = compare({"long": SingleChain(40)}, 80, 256).details.rmse.loc[slow]
    assert independent < brief / 2


def test_figure_says_that_there_is_no_bound():
    figure = compare({"long": SingleChain(0)}, 200, 256).plot()
    assert "no coupling" in figure.axes[3].texts[0].get_text()
