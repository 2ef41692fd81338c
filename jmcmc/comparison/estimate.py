"""What a replicate estimated and spent, and the scores of many: each with its standard error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jmcmc.comparison.budget import Budget
from jmcmc.results.cost import Work

# The shares of the budget at which a running estimate is noted.
SHARES = np.geomspace(0.01, 1, 17)


class Estimate(NamedTuple):
    """One replicate's. Those of several are ``stacked`` along a first axis."""

    # Running estimates shaped (share, value), NaN before the first draw, and the transitions
    # and the density evaluations by then.
    running: np.ndarray
    spent: np.ndarray
    evaluations: np.ndarray
    # The standard error of the final estimates, and its degrees of freedom.
    error: np.ndarray
    freedom: Any
    # Over all chains: the states that were averaged, and those that ended a divergent trajectory.
    draws: Any
    divergences: Any
    burn_in: Any
    sequential_steps: Any
    seconds: Any
    findings: Sequence[Any]

    @classmethod
    @np.errstate(all="ignore")
    def of_units(
        cls, values: np.ndarray, costs: np.ndarray, evaluations: int, overhead: Work, **rest: Any
    ) -> "Estimate":
        """The mean of independent ``(value, unit)`` values, which cost so many transitions each
        and ``evaluations`` in all, after the ``overhead`` that was spent before them."""
        before = overhead.transitions
        spent = before + np.concatenate([[0], costs.cumsum()])
        # By the mean cost: a count that followed the units' own costs would bias their average.
        used = np.floor((SHARES * spent[-1] - before) / costs.mean() + 1e-9).clip(0).astype(int)
        sums = np.concatenate([np.zeros((len(values), 1)), values.cumsum(1)], 1)
        error = standard_error(values.T)
        evaluated = overhead.density_evals + evaluations * used / len(costs)
        return cls((sums[:, used] / used).T, spent[used], evaluated, error, len(costs) - 1, **rest)

    @classmethod
    def stacked(cls, estimates: Sequence["Estimate"]) -> "Estimate":
        *numbers, findings = zip(*estimates, strict=True)
        return cls._make([*map(np.array, numbers), findings])

    @property
    def final(self) -> np.ndarray:
        return self.running[..., -1, :]

    @property
    def kept_share(self) -> float:
        return float(np.sum(self.draws) / self.spent[..., -1].sum())

    def costs(self, budget: Budget) -> np.ndarray:
        """What it had spent at each share, in the budget's unit."""
        return self.evaluations if budget.counts_evaluations else self.spent

    def half_widths(self) -> np.ndarray:
        """Of the 95% intervals."""
        from scipy.special import stdtrit

        return np.asarray(self.error * stdtrit(self.freedom, 0.975)[..., None])


@np.errstate(all="ignore")
def scores(
    estimates: np.ndarray, half_widths: np.ndarray, truth: np.ndarray, truth_error: np.ndarray
) -> dict[str, float]:
    """Score ``(replicate, value)`` estimates.

    Over several values, the bias is a root mean square, and the rest come from mean squares.
    """
    count, size = estimates.shape
    errors = estimates - truth
    bias = errors.mean(0)
    squares = (errors - bias) ** 2 * np.divide(count, count - 1)
    variance, variance_se = _mean(squares)
    rmse, rmse_se = _root_mean_square(errors, truth_error)
    coverage, coverage_se = _mean(np.where(np.isfinite(errors), abs(errors) <= half_widths, np.nan))
    return {
        "bias": float(bias[0] if size == 1 else np.sqrt(np.mean(bias**2))),
        "bias_se": float(np.sqrt(variance / count + np.mean(truth_error**2))),
        "variance": variance,
        "variance_se": variance_se,
        "rmse": rmse,
        "rmse_se": rmse_se,
        "coverage": coverage,
        "coverage_se": coverage_se,
    }


@np.errstate(all="ignore")
def _root_mean_square(errors: np.ndarray, truth_error: np.ndarray) -> tuple[float, float]:
    """The RMSE of ``(replicate, value)`` errors, and its standard error by the delta method."""
    mse, mse_se = _mean(errors**2)
    shifts = mean_square_shift(errors.mean(0), truth_error)
    rmse = np.sqrt(mse)
    return float(rmse), float(np.hypot(mse_se, shifts.mean()) / (2 * rmse)) if mse else 0.0


def mean_square_shift(bias: np.ndarray, truth_error: np.ndarray) -> np.ndarray:
    """The sd of e^2 - 2 e bias, by which an error e in the truth changes a mean square."""
    return np.asarray(np.hypot(2 * bias * truth_error, 2**0.5 * truth_error**2))


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean along the first axis; NaN for one row."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return np.asarray(values.std(0, ddof=1) / np.sqrt(len(values)))


def _mean(values: np.ndarray) -> tuple[float, float]:
    each = values.mean(1)
    return float(each.mean()), float(standard_error(each))
