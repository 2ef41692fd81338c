"""Angles, which are averaged and diagnosed through their cosines and sines."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np


def wrapped(angles: np.ndarray) -> np.ndarray:
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)


def mean_direction(angles: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    sums = (f(angles, dtype=np.float64).sum(axes, keepdims=True) for f in (np.sin, np.cos))
    return np.asarray(np.arctan2(*sums))


def unwrapped(draws: np.ndarray) -> np.ndarray:
    """``(chain, draw, ...)`` angles, cut opposite their mean and not at pi."""
    centre = mean_direction(draws, (0, 1))
    return centre + wrapped(draws - centre)


def circular_sd(cosine: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """From the mean of each. For a narrow distribution it is the usual sd."""
    return np.asarray(np.sqrt(np.maximum(-np.log(cosine**2 + sine**2), 0)))


def with_sines(arrays: Mapping[str, Any], circular: Collection[str]) -> list[np.ndarray]:
    """The arrays with each angle's cosine in its place, and then the sines."""
    angles = {
        name: np.asarray(array, np.float64) for name, array in arrays.items() if name in circular
    }
    first = [np.cos(angles[name]) if name in angles else array for name, array in arrays.items()]
    return [*first, *map(np.sin, angles.values())]


def angle_numbers(positional: list[str], circular: Collection[str]) -> np.ndarray:
    """Which of the scalars with these unlabelled names are angles."""
    prefixes = tuple(f"{name}[" for name in circular)
    return np.flatnonzero([name in circular or name.startswith(prefixes) for name in positional])
