"""The tie, on made-up estimates whose errors are known."""

import numpy as np
import pytest
from scipy.stats import binom

from jmcmc.comparison.estimate import Estimate
from jmcmc.comparison.ranking import Ranking
from jmcmc.comparison.reference import Reference
from jmcmc.sampler.checks import Finding

TRIALS = 400


def outcome(errors, findings=()):
    count, blank = len(errors), dict.fromkeys(Estimate._fields)
    known = {"running": errors[:, None], "error": np.ones_like(errors), "findings": [findings]}
    return Estimate(**blank | known | {"freedom": np.full(count, 30)})


def ranking(errors, sd=None, **findings):
    size = next(iter(errors.values())).shape[1]
    reference = Reference(np.zeros(size), np.zeros(size), np.ones(size) if sd is None else sd, [])
    return Ranking.of({n: outcome(e, findings.get(n, ())) for n, e in errors.items()}, reference)


@pytest.mark.parametrize("scalars", [1, 40])
def test_equals_are_tied_and_a_double_error_is_not(scalars):
    rng, ties = np.random.default_rng(scalars), []
    for _ in range(TRIALS):
        errors = {name: rng.normal(size=(100, scalars)) for name in ("a", "b", "noisy", "biased")}
        errors["noisy"][:, -1] *= 2
        errors["biased"][:, 0] += 3**0.5
        ties.append(ranking(errors).tied)
    # Each of the two is wrongly left out with a chance of at most 0.005.
    assert sum(not {"a", "b"} <= set(tied) for tied in ties) <= binom.isf(1e-4, TRIALS, 0.01)
    for name in ("noisy", "biased"):
        assert sum(name in tied for tied in ties) <= 0.05 * TRIALS


def test_few_replicates_of_many_scalars_still_show_a_plain_loser():
    errors = np.random.default_rng(0).normal(size=(3, 16, 400))
    found = ranking({"a": errors[0], "b": errors[1], "poor": 5 * errors[2]})
    assert set(found.tied) == {"a", "b"}


def test_errors_count_in_posterior_sds_and_constants_are_left_out():
    errors = {"a": np.tile([10.0, 0.1, 1], (8, 1)), "b": np.tile([1.0, 0.3, 0], (8, 1))}
    found = ranking(errors, sd=np.array([100.0, 0.5, 0]))
    assert found.tied == ["a"]
    assert [(s.errors.worst, s.errors.score) for s in found.standings.values()] == [
        (1, pytest.approx(0.2)),
        (1, pytest.approx(0.6)),
    ]
    assert ranking(errors, sd=np.zeros(3)).best is None


def test_giving_up_or_a_missing_estimate_rules_a_strategy_out():
    small, large = np.random.default_rng(0).normal(size=(2, 50, 1)) * [[[1]], [[9]]]
    capped = [Finding("not converged", "")]
    assert ranking({"a": small, "b": large}, a=capped).tied == ["b"]
    assert ranking({"a": small, "b": large}, a=capped, b=capped).tied == ["a"]
    small[3] = np.nan
    found = ranking({"a": small, "b": large})
    assert (found.tied, list(found.standings)) == (["b"], ["b", "a"])


def test_one_replicate_separates_nothing():
    assert ranking({"a": np.array([[9.0]]), "b": np.array([[1.0]])}).tied == ["b", "a"]
