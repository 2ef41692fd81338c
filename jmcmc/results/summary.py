"""The summary table: a row for each scalar."""

import math
import os
from collections.abc import Mapping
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

_COLUMNS = ["mean", "sd", "mcse", "ess", "rhat"]
_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}


@np.errstate(all="ignore")
def summarise(
    arrays: Mapping[str, Any], superchains: np.ndarray | None, anchor: np.ndarray | None
) -> "pd.DataFrame":
    """Summarise named ``(chain, draw, ...)`` arrays, whose first scalars match ``anchor``'s."""
    import pandas as pd

    columns = [*_COLUMNS, *_QUANTILES]
    names: list[str] = []
    tables = [np.empty((0, len(columns)))]
    for name, (source, part) in real_names(arrays).items():
        array = arrays[source]
        table = np.full((math.prod(array.shape[2:]), len(columns)), np.nan)
        for scalars, slab in slabs(as_draws(real_part(array, part))):
            anchors = None if anchor is None else anchor[:, len(names) :][:, scalars]
            table[scalars] = _statistics(slab, superchains, anchors)
        names += scalar_names(name, array.shape[2:])
        tables.append(table)
    return pd.DataFrame(np.concatenate(tables), index=names, columns=columns)


def _statistics(
    slab: np.ndarray, superchains: np.ndarray | None, anchor: np.ndarray | None
) -> np.ndarray:
    pooled = slab.reshape(len(slab), -1)
    finite = np.isfinite(pooled).all(axis=1)
    sd = np.sqrt(variance(pooled)) if pooled.shape[1] > 1 else np.full(len(slab), np.nan)
    ess = np.where(finite, slab_ess(slab), np.nan)
    if slab.shape[2] >= LEAST_DRAWS:
        rhat = np.where(finite, slab_rhat(slab), np.nan)
    else:
        rhat = np.where((ess == 0) & (sd > 0), np.inf, _nested_rhat(slab, superchains, anchor))
    quantiles = np.quantile(pooled, list(_QUANTILES.values()), axis=1)
    return np.column_stack(
        [pooled.mean(axis=1), sd, standard_error(sd, ess), ess, rhat, *quantiles]
    )


@np.errstate(all="ignore")
def summarise_moments(
    moments: Moments, names: list[str], superchains: np.ndarray | None, anchor: np.ndarray | None
) -> "pd.DataFrame":
    """The same table, without quantiles, from running moments."""
    import pandas as pd

    sd, ess, rhat = moments.sd, moments.ess, moments.rhat
    if moments.count < LEAST_DRAWS:
        means = moments.chain_means.T[:, :, None]
        rhat = np.where((ess == 0) & (sd > 0), np.inf, _nested_rhat(means, superchains, anchor))
    table = np.column_stack([moments.mean, sd, standard_error(sd, ess), ess, rhat])
    return pd.DataFrame(table, index=names, columns=_COLUMNS)


def _nested_rhat(
    slab: np.ndarray, superchains: np.ndarray | None, anchor: np.ndarray | None
) -> np.ndarray:
    """Over chains with a common past: the same start, or else a similar anchor."""
    members = None if superchains is None else superchain_members(np.asarray(superchains))
    if members is not None:
        return grouped_rhat(slab[:, members])
    result = np.full(len(slab), np.nan)
    for scalar, column in enumerate(() if anchor is None else anchor.T[: len(slab)]):
        if (members := _neighbours(column)) is not None:
            result[scalar] = grouped_rhat(slab[scalar, members][None])[0]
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
        grouping = {name: array.values for name, array in groups.get(GROUPING, {}).items()}
        return summarise(arrays, grouping.get("superchains"), grouping.get("anchor"))
