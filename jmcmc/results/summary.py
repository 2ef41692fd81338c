"""The summary table: a row for each scalar."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.diagnostics.columns import as_draws, slabs, variance
from jmcmc.diagnostics.ess import slab_ess, standard_error
from jmcmc.diagnostics.moments import Moments
from jmcmc.diagnostics.rhat import LEAST_DRAWS, grouped_rhat, slab_rhat
from jmcmc.model.names import scalar_names
from jmcmc.results.export import GROUPING, ORIGINAL_NAME
from jmcmc.results.values import real_names, real_part

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["mean", "sd", "mcse", "ess", "rhat"]
QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}


@np.errstate(all="ignore")
def summarise(
    arrays: Mapping[str, Any],
    superchains: np.ndarray | None = None,
    anchor: np.ndarray | None = None,
) -> "pd.DataFrame":
    """Summarise named ``(chain, draw, ...)`` arrays, whose first scalars match ``anchor``'s."""
    import pandas as pd

    names: list[str] = []
    parts = real_names(arrays)
    size = sum(math.prod(arrays[source].shape[2:]) for source, _ in parts.values())
    table = np.full((size, len(COLUMNS) + len(QUANTILES)), np.nan)
    for name, (source, part) in parts.items():
        array = arrays[source]
        first = len(names)
        names += scalar_names(name, array.shape[2:])
        if not array.size:
            continue
        for scalars, slab in slabs(as_draws(real_part(array, part))):
            rows = range(first + scalars.start, first + scalars.stop)
            table[rows] = _statistics(slab, rows, superchains, anchor)
    return pd.DataFrame(table, index=names, columns=[*COLUMNS, *QUANTILES])


def _statistics(
    slab: np.ndarray, rows: range, superchains: np.ndarray | None, anchor: np.ndarray | None
) -> np.ndarray:
    pooled = slab.reshape(len(slab), -1)
    finite = np.isfinite(pooled).all(axis=1)
    sd = np.sqrt(variance(pooled)) if pooled.shape[1] > 1 else np.full(len(slab), np.nan)
    ess = np.where(finite, slab_ess(slab), np.nan)
    if slab.shape[2] >= LEAST_DRAWS:
        rhat = np.where(finite, slab_rhat(slab), np.nan)
    else:
        rhat = _short_chain_rhat(slab, rows, superchains, anchor)
        rhat[(ess == 0) & (sd > 0)] = np.inf
    quantiles = np.quantile(pooled, list(QUANTILES.values()), axis=1)
    return np.column_stack(
        [pooled.mean(axis=1), sd, standard_error(sd, ess), ess, rhat, *quantiles]
    )


@np.errstate(all="ignore")
def summarise_moments(
    moments: Moments,
    names: Sequence[str],
    superchains: np.ndarray | None = None,
    anchor: np.ndarray | None = None,
) -> "pd.DataFrame":
    """The same table, without quantiles, from running moments."""
    import pandas as pd

    sd, ess, rhat = moments.sd, moments.ess, moments.rhat
    if moments.count < LEAST_DRAWS:
        means = moments.chain_means.T[:, :, None]
        rhat = _short_chain_rhat(means, range(len(means)), superchains, anchor)
        rhat[(ess == 0) & (sd > 0)] = np.inf
    table = np.column_stack([moments.mean, sd, standard_error(sd, ess), ess, rhat])
    return pd.DataFrame(table, index=list(names), columns=COLUMNS)


def _short_chain_rhat(
    slab: np.ndarray, rows: range, superchains: np.ndarray | None, anchor: np.ndarray | None
) -> np.ndarray:
    """Nested R-hat over chains with a common past: the same start, or else a similar anchor."""
    result = np.full(len(slab), np.nan)
    members = None if superchains is None else superchain_members(np.asarray(superchains))
    if members is not None:
        return grouped_rhat(slab[:, members])
    for index, row in enumerate(rows):
        if anchor is not None and row < anchor.shape[1]:
            members = _neighbours(anchor[:, row])
            if members is not None:
                result[index] = grouped_rhat(slab[index, members][None])[0]
    return result


def superchain_members(ids: np.ndarray) -> np.ndarray | None:
    """Chain indices ``(superchain, chain)``, trimmed to one size where chains were left out."""
    labels, sizes = np.unique(ids[ids >= 0], return_counts=True)
    # A remnant would trim all the others down to its own size.
    usable = sizes >= max(2, int(sizes.max(initial=0)) // 2)
    if usable.sum() < 2:
        return None
    order = np.argsort(ids, kind="stable")
    starts = np.searchsorted(ids[order], labels[usable])
    return order[starts[:, None] + np.arange(sizes[usable].min())]


def _neighbours(anchor: np.ndarray) -> np.ndarray | None:
    """Chain indices ``(group, chain)`` in order of their anchors."""
    if len(anchor) < 4 or not anchor.min() < anchor.max():
        return None
    # Converged groups of M chains give about sqrt(1 + 1 / M): 128 keeps that under 1.01.
    groups = int(np.clip(len(anchor) // 128, 2, 16))
    order = np.argsort(anchor, kind="stable")
    return order[: len(order) // groups * groups].reshape(groups, -1)


def summarise_file(path: str | os.PathLike[str]) -> "pd.DataFrame":
    """The table of a netCDF file that ``Run.save`` or ArviZ wrote."""
    from jmcmc.results.reading import opened_groups

    path = Path(path).expanduser()
    with opened_groups(path, lasting=False) as groups:
        if "posterior" not in groups:
            raise ValueError(f"{path} has no posterior group, so there are no draws to summarise.")
        posterior = groups["posterior"]
        arrays = {}
        for name, variable in posterior.data_vars.items():
            if not {"chain", "draw"} <= set(variable.dims):
                raise ValueError(f"{name!r} in {path} lacks a chain or a draw dimension.")
            label = variable.attrs.get(ORIGINAL_NAME, str(name))
            # Variables stay lazy, and are read one at a time.
            in_order = variable.dims[:2] == ("chain", "draw")
            arrays[label] = variable if in_order else variable.transpose("chain", "draw", ...)
        grouping = groups[GROUPING].data_vars if GROUPING in groups else {}
        superchains, anchor = (
            grouping[name].values if name in grouping else None
            for name in ("superchains", "anchor")
        )
        return summarise(arrays, superchains, anchor)
