"""Bias, variance, RMSE and coverage over replicates, each with its standard error."""

import numpy as np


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
    squares = (errors - bias) ** 2 * (count / (count - 1))
    variance, variance_se = _mean(squares)
    rmse, rmse_se = root_mean_square(errors, truth_error)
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
def root_mean_square(errors: np.ndarray, truth_error: np.ndarray) -> tuple[float, float]:
    """The RMSE of ``(replicate, value)`` errors, and its standard error by the delta method."""
    mse, mse_se = _mean(errors**2)
    # An error e in the truth changes the mean square by e^2 - 2 e bias.
    shifts = np.hypot(2 * errors.mean(0) * truth_error, 2**0.5 * truth_error**2)
    rmse = np.sqrt(mse)
    return float(rmse), float(np.hypot(mse_se, shifts.mean()) / (2 * rmse)) if mse else 0.0


def _mean(values: np.ndarray) -> tuple[float, float]:
    each = values.mean(1)
    return float(each.mean()), float(each.std(ddof=1) / np.sqrt(len(each)))
