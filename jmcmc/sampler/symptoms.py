"""Faults of the model that look like the sampler's, found by evaluating it near the draws."""

from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import in_batches
from jmcmc.model.layout import Layout, Point
from jmcmc.problem.problem import Problem, StartAt

# Noise is measured along a short line at each of some chains, in steps of this share of the way
# to another chain.
_LINES, _STEPS, _STEP_SHARE = 16, 12, 2.0**-10
# The variance of a fourth difference of unit noise, and the median size of a unit normal.
_FOURTH_DIFFERENCE, _MEDIAN_SIZE = 70, 0.675
_TRIALS, _SUSPECTS = 512, 32
# A point so far below every draw in log density is no part of the posterior.
_NEGLIGIBLE = 10


def points_of(layout: Layout, rows: np.ndarray) -> Point:
    """From rows of free real values, and then integers."""
    parts = Point(rows[..., : layout.size], rows[..., layout.size :][..., : layout.integer_size])
    cast: Any = lambda like, part: None if like is None else np.ascontiguousarray(part, like.dtype)
    return Point(*map(cast, layout.point_shapes(), parts))


def rounding_noise(layout: Layout, rows: np.ndarray, start_at: StartAt) -> float:
    """The sd of float32's error in the log density, where that is worst among these points.

    High differences along a line remove a smooth function and leave its noise (More and Wild).
    """
    rows = rows[:: -(-len(rows) // _LINES)].astype(np.float64)
    steps = _STEP_SHARE * (np.roll(rows, 1, 0) - rows)
    least = 2 * np.spacing(abs(rows).astype(np.float32))
    steps = np.where(abs(steps) > least, steps, least)
    steps[:, layout.size :] = 0
    lines = rows[:, None] + np.arange(_STEPS)[:, None] * steps[:, None]
    values = start_at(points_of(layout, lines.reshape(-1, rows.shape[1]))).logdensity
    differences = np.diff(values.reshape(-1, _STEPS).astype(np.float64), 4)
    # The median, so that a kink or a jump in the density itself does not count.
    sizes = np.median(np.where(np.isfinite(differences), abs(differences), 0), 1)
    return float(sizes.max() / (_MEDIAN_SIZE * np.sqrt(_FOURTH_DIFFERENCE)))


def undefined_gradients(problem: Problem, draws: np.ndarray, start_at: StartAt) -> np.ndarray:
    """Flags for the free values whose gradient is not finite somewhere that the posterior has mass.

    ``draws`` are rows that end with the log density. No draw can lie in such a place, but a sum of
    two about their centre can.
    """
    layout, rng = problem.layout, np.random.default_rng(0)
    trials, others = draws[rng.integers(len(draws), size=(2, _TRIALS))].astype(np.float64)
    centre, weights = np.median(draws, 0), rng.uniform(0.7, 1, (_TRIALS, 1))
    trials[:, : layout.size] = (centre + weights * (trials + others - 2 * centre))[:, : layout.size]
    records = start_at(points_of(layout, trials))
    observed = jax.tree.map(lambda array: np.moveaxis(array, 0, -1), records.observed)
    is_suspect = ~np.isfinite(records.logdensity) | problem.kernel.bad_gradients(
        layout, observed
    ).any(0)
    if not is_suspect.any():
        return np.zeros(layout.size, bool)
    # A start may not tell a bad gradient from a bad density.
    suspects = points_of(layout, trials[is_suspect])
    values, gradients = in_batches(problem.model.written.batched, suspects, _SUSPECTS)
    has_mass = np.isfinite(values) & (values > draws[:, -1].min() - _NEGLIGIBLE)
    return np.asarray(~np.isfinite(gradients[has_mass]).all(0))
