"""Strategies in order of their worst error, in posterior sds, and which of them are tied."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jmcmc.comparison.estimate import Estimate, mean_square_shift, standard_error
from jmcmc.comparison.reference import Reference
from jmcmc.sampler.checks import Finding

# The chance that the truly best strategy is left out of the tie.
_FALSE_EXCLUSIONS = 0.005
# A strategy that gave up in a larger share of its replicates is recommended only if all did.
MOST_GIVING_UP = 0.1
_MOST_TESTED = 32


class Errors(NamedTuple):
    """Each scalar's RMSE in posterior sds, and the standard error of the log of its square.

    The RMSE is -inf for a scalar that cannot be scored, and NaN where an estimate is missing.
    ``pooled`` is the same pair for the mean square over all scalars.
    """

    rmse: np.ndarray
    noise: np.ndarray
    pooled: tuple[float, float]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, estimates: np.ndarray, reference: Reference) -> "Errors":
        """From ``(replicate, scalar)`` estimates."""
        errors, count = (estimates - reference.mean) / reference.sd, len(estimates)
        mse, bias, variance = (errors**2).mean(0), errors.mean(0), errors.var(0)
        # By luck a small sample has too little spread, so normal theory sets a floor.
        normal = np.sqrt((2 * variance**2 + 4 * bias**2 * variance) / count)
        spread = np.maximum(standard_error(errors**2), normal)
        shift, scored = mean_square_shift(bias, reference.error / reference.sd), scorable(reference)
        rmse = np.where(scored, np.where(np.isfinite(mse), np.sqrt(mse), np.nan), -np.inf)
        totals = (errors[:, scored] ** 2).sum(1)
        pooled_spread = np.hypot(standard_error(totals), shift[scored].sum())
        pooled = np.sqrt(totals.mean() / scored.sum()), pooled_spread / totals.mean()
        return cls(rmse, np.where(mse > 0, np.hypot(spread, shift) / mse, 0), pooled)

    @property
    def worst(self) -> int:
        return int(self.rmse.argmax())

    @property
    def score(self) -> float:
        """NaN if there is none."""
        return float(rmse) if (rmse := self.rmse[self.worst]) >= 0 else np.nan


class Standing(NamedTuple):
    """What is known of one strategy. ``bias`` is each scalar's, in posterior sds."""

    errors: Errors
    bias: np.ndarray
    bias_error: np.ndarray
    coverage: np.ndarray
    gave_up: float
    replicates: int

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, outcome: Estimate, reference: Reference) -> "Standing":
        errors = outcome.final - reference.mean
        covered = np.where(np.isfinite(errors), abs(errors) <= outcome.half_widths(), np.nan)
        # A constant misses by rounding alone.
        counted = scorable(reference) | ~scorable(reference).any()
        return cls(
            Errors.of(outcome.final, reference),
            errors.mean(0) / reference.sd,
            np.hypot(standard_error(errors), reference.error) / reference.sd,
            np.where(counted, covered.mean(0), np.inf),
            float(np.mean([_gave_up(findings) for findings in outcome.findings])),
            len(errors),
        )

    @property
    def is_biased(self) -> bool:
        """Whether most of its worst error is bias, beyond doubt."""
        worst = self.errors.worst
        return bool(
            abs(self.bias[worst]) > max(self.errors.score / 2**0.5, 3 * self.bias_error[worst])
        )


class Ranking(NamedTuple):
    """``standings`` run from the best to the worst, with those that gave up after the rest."""

    standings: dict[str, Standing]
    tied: list[str]

    @classmethod
    def of(cls, outcomes: Mapping[str, Estimate], reference: Reference) -> "Ranking":
        found = {name: Standing.of(outcome, reference) for name, outcome in outcomes.items()}
        scored = [name for name, own in found.items() if np.isfinite(own.errors.score)]
        eligible = [name for name in scored if found[name].gave_up <= MOST_GIVING_UP] or scored
        order = sorted(scored, key=lambda name: (name not in eligible, found[name].errors.score))
        tied = [
            name
            for name in order[: len(eligible)]
            if name == order[0] or not _is_worse(found[name], found[order[0]], len(eligible) - 1)
        ]
        return cls({name: found[name] for name in [*order, *found]}, tied)

    @property
    def best(self) -> str | None:
        return self.tied[0] if self.tied else None


def scorable(reference: Reference) -> np.ndarray:
    """Flags for the scalars that vary, and whose mean is known."""
    return np.asarray(np.isfinite(reference.mean + reference.sd) & (reference.sd > 0))


def _gave_up(findings: Sequence[Finding]) -> bool:
    return any(finding.kind in ("not converged", "unmet") for finding in findings)


@np.errstate(all="ignore")
def _is_worse(other: Standing, best: Standing, rivals: int) -> bool:
    """Whether some scalar of ``other`` has a larger error than every scalar of the best has.

    Each pair has a t test on the logs of the mean squares. That any scalar may be the one, against
    any rival, needs Bonferroni's correction; that all of the best's must be beaten needs none.
    The mean over scalars is tried too: it is at most the worst, and far less noisy where many are
    alike.
    """
    from scipy.special import stdtrit

    ours, theirs = other.errors, best.errors
    if min(other.replicates, best.replicates) < 2:
        return False
    scored = np.flatnonzero(ours.rmse >= 0)
    worst = scored[np.argsort(-ours.rmse[scored])[:_MOST_TESTED]]
    tests = [(ours.rmse[index], ours.noise[index], len(scored)) for index in worst]
    if len(scored) > 1:
        tests = [(rmse, noise, 2 * count) for rmse, noise, count in [*tests, (*ours.pooled, 1)]]
    freedom = other.replicates + best.replicates - 2
    for rmse, noise, count in tests:
        limit = -stdtrit(freedom, _FALSE_EXCLUSIONS / (rivals * count))
        gaps = 2 * np.log(rmse / theirs.rmse[scored])
        if (gaps > limit * np.hypot(noise, theirs.noise[scored])).all():
            return True
    return False
