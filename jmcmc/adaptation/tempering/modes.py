"""The modes that are known: from the target rung's draws, and from a search by gradient ascent.

A narrow mode has almost no mass on hot rungs, so a ladder alone may take very long to find it.
Here a component's log weight is the log of its estimated mass, up to a constant.
"""

import numpy as np

from jmcmc.adaptation.learner import Evaluate
from jmcmc.adaptation.mixture import LARGEST_DENSE, Components, clusters, fit_component

# A mode with so much less log mass than the heaviest is dropped.
_NEGLIGIBLE = 12.0
_MOST_CLIMBS, _MOST_VALUES_AT_ONCE = 50, 2**18
# Starts are scattered by these multiples of the region's sds.
_LEAST_SCATTER, _MOST_SCATTER = 0.3, 2.0


def weighty(modes: Components, most: int) -> Components:
    order = np.argsort(-modes.log_weights)[:most]
    return modes.chosen(order[modes.log_weights[order] >= modes.log_weights.max() - _NEGLIGIBLE])


def refitted(
    known: Components, rows: np.ndarray, logdensity: np.ndarray, worth: float, most: int
) -> Components:
    """Well-filled clusters of the rows replace the known modes that they hold. The others stay."""
    size = rows.shape[1]
    for members in sorted(clusters(rows, most), key=len):
        own = worth * len(members) / len(rows)
        if (fit := fit_component(rows[members], own)) is None:
            continue
        new = Components.of([0.0], [fit[0]], [fit[1]])
        mass = logdensity[members].mean() + size / 2 + new.log_determinants
        is_replaced = new.holds(known.centres)[:, 0] if len(known.centres) else np.zeros(0, bool)
        if own > 2 * size or 2 * len(members) > len(rows) or not is_replaced.any():
            known = known.chosen(~np.asarray(is_replaced)).joined(new._replace(log_weights=mass))
    return weighty(known, most) if len(known.centres) else known


def searched(
    known: Components,
    region: tuple[np.ndarray, np.ndarray],
    evaluate: Evaluate,
    evaluations: int,
    most: int,
    rng: np.random.Generator,
) -> Components:
    """Climb from starts all over the region, until about so many evaluations are spent."""
    (centre, sds), heaviest = region, known.chosen(np.array([known.log_weights.argmax()]))
    size, seen, spent, fits = len(centre), known, 0, 0
    count = max(min(evaluations // 16, _MOST_VALUES_AT_ONCE // size), 8)
    factor = np.asarray(heaviest.factors[0])
    scales = np.linalg.norm(factor, axis=1) if factor.ndim == 2 else factor
    while spent + 3 * count <= evaluations and fits < 3 * most:
        widths = _LEAST_SCATTER * (_MOST_SCATTER / _LEAST_SCATTER) ** rng.random((count, 1))
        starts = centre + widths * sds * rng.standard_normal((count, size))
        ends, used = _climbed(starts, heaviest, seen, evaluate)
        spent += used
        while len(ends) and fits < 3 * most:
            fits, spent = fits + 1, spent + 4 * size + 2
            mode = _laplace(ends[0], scales, evaluate)
            if mode is not None and not seen.holds(mode.centres[0]).any():
                known, seen = known.joined(mode), seen.joined(mode)
            ends = ends[1:][~seen.holds(ends[1:]).any(-1)]
    return weighty(known, most)


def _climbed(
    real: np.ndarray, heaviest: Components, seen: Components, evaluate: Evaluate
) -> tuple[np.ndarray, int]:
    """The ends that lie in no mode yet seen, highest first, and the evaluations that it took.

    Steps have Barzilai and Borwein's lengths, in the sds of the heaviest mode.
    """
    factor, spent, ends = np.asarray(heaviest.factors[0]), len(real), []
    times = (lambda rows, by: rows @ by) if factor.ndim == 2 else np.multiply
    dot = lambda one, other: np.einsum("ij,ij->i", one, other)
    level, gradient = evaluate(real)
    slope = times(gradient, factor)
    # The first step is short, so that it cannot leave a narrow mode's basin.
    length = 0.1 * np.sqrt((1 + heaviest.distances(real)[:, 0]) / dot(slope, slope))
    going = np.isfinite(level) & np.isfinite(length)
    for _ in range(_MOST_CLIMBS):
        real, level, slope, length = (array[going] for array in (real, level, slope, length))
        if not len(real):
            break
        step = length[:, None] * slope
        tried = real + times(step, factor.T)
        (new_level, gradient), spent = evaluate(tried), spent + len(real)
        new_slope = times(gradient, factor)
        rose = (new_level > level) & (new_level < np.inf) & np.isfinite(new_slope).all(1)
        secant = dot(step, step) / dot(step, slope - new_slope)
        length = np.where(
            rose, np.fmin(np.where(secant > 0, secant, np.inf), 30 * length), length / 4
        )
        real, slope = (
            np.where(rose[:, None], tried, real),
            np.where(rose[:, None], new_slope, slope),
        )
        level = np.where(rose, new_level, level)
        is_new = ~seen.holds(real).any(-1)
        going = is_new & (length * dot(slope, slope) > 0.01)
        ends.append(np.column_stack([level, real])[is_new & ~going])
    else:
        ends.append(np.column_stack([level, real])[going])
    found = np.concatenate([np.zeros((0, real.shape[1] + 1)), *ends])
    return found[np.argsort(-found[:, 0]), 1:], spent


def _laplace(real: np.ndarray, sds: np.ndarray, evaluate: Evaluate) -> Components | None:
    """Twice: the first pass finds the size of the steps for the second, and a better centre."""
    size, steps = len(real), 0.01 * sds
    for _ in range(2):
        level, gradient = evaluate(real + np.vstack([np.diag(steps), -np.diag(steps), 0 * steps]))
        precision = (gradient[size:-1] - gradient[:size]) / (2 * steps[:, None])
        if not (np.isfinite(level[-1]) and np.isfinite(precision).all()):
            return None
        try:
            factor = np.linalg.inv(np.linalg.cholesky((precision + precision.T) / 2)).T
        except np.linalg.LinAlgError:
            return None
        white = factor.T @ gradient[-1]
        centre, real = real, real + factor @ white
        steps = 0.5 / np.sqrt(np.diag(precision))
    if white @ white > size:
        return None
    mode = Components.of(
        [0.0], [centre], [factor if size <= LARGEST_DENSE else np.linalg.norm(factor, axis=1)]
    )
    return mode._replace(log_weights=np.array([level[-1] + np.log(np.diag(factor)).sum()]))
