"""The sufficient statistics of a plan's data, worked out on the host in float64."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jmcmc.tracing.sufficient.plan import Plan

# Rows are taken in blocks of so many values, so that the data are never copied whole.
_BLOCK_VALUES = 2**20


class Statistics(NamedTuple):
    """The last axis is groups. Those that the data do not fill have no rows."""

    # Shaped (column, row of R, group).
    factor: Any
    counts: Any
    # A group's own row of each of the plan's indices, and the one value of each of its masks.
    indices: list[Any]
    masks: list[Any]


def statistics_of(plan: Plan, data: Sequence[np.ndarray], dtype: np.dtype) -> Statistics | None:
    """From the values of ``plan.data``; None if they do not suit the plan."""
    values = dict(zip(plan.data, data, strict=True))
    masks = [values[mask].ravel() for mask in plan.masks]
    indices = [values[index] for index in plan.indices]
    groups, examples = _groups(indices, plan.rows)
    if len(examples) > plan.groups or any(mask.any() != mask.all() for mask in masks):
        return None
    columns = [
        np.broadcast_to(1.0, (plan.rows, 1)),
        *(_by_row(values[one], plan.rows) for one in plan.columns),
    ]
    with np.errstate(all="ignore"):
        factor = _factors(columns, groups, plan.groups).T.astype(dtype, order="C")
    if not np.isfinite(factor).all():
        return None
    examples = np.pad(examples, (0, plan.groups - len(examples)), "edge")
    return Statistics(
        factor,
        np.bincount(groups, minlength=plan.groups).astype(dtype),
        [index[examples] for index in indices],
        [np.asarray(mask[0]) for mask in masks],
    )


def _by_row(array: np.ndarray, rows: int) -> np.ndarray:
    return np.moveaxis(array, array.shape.index(rows), 0).reshape(rows, -1)


def _groups(indices: Sequence[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and each group's first row."""
    groups, examples, seen = np.zeros(rows, np.int64), np.zeros(1, np.int64), list[np.ndarray]()
    for column in (column for index in indices for column in index.T):
        if not any(np.array_equal(column, earlier) for earlier in seen):
            seen.append(column)
            codes = groups * rows + np.unique(column, return_inverse=True)[1]
            _, examples, groups = np.unique(codes, return_index=True, return_inverse=True)
    # In the order of the rows, so that an index that was sorted stays so.
    return np.argsort(np.argsort(examples))[groups], np.sort(examples)


def _factors(columns: Sequence[np.ndarray], groups: np.ndarray, count: int) -> np.ndarray:
    """Each group's R, shaped ``(group, row, column)``. New rows are stacked on the R so far."""
    width = sum(column.shape[1] for column in columns)
    factors, order = np.zeros((count, width, width)), np.argsort(groups, kind="stable")
    length = max(_BLOCK_VALUES // width, 4 * width)
    for block in np.split(order, range(length, len(order), length)):
        rows = np.hstack([column[block] for column in columns])
        own, firsts, sizes = np.unique(groups[block], return_index=True, return_counts=True)
        # Groups of like size are padded with zeros to one, and factored together.
        classes = np.log2(sizes).astype(int)
        for alike in (classes == each for each in np.unique(classes)):
            places = np.arange(sizes[alike].max())
            padded = rows.take(firsts[alike, None] + places, 0, mode="clip")
            padded[places >= sizes[alike, None]] = 0
            factors[own[alike]] = np.linalg.qr(np.hstack([factors[own[alike]], padded]), "r")
    return factors
