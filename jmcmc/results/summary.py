"""The summary table: a row for each scalar."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.diagnostics.columns import as_draws, slabs, variance
from jmcmc.diagnostics.ess import slab_ess, standard_error
from jmcmc.diagnostics.rhat import LEAST_DRAWS, slab_rhat
from jmcmc.errors import some
from jmcmc.results.export import GROUPING, ORIGINAL_NAME, posterior_arrays
from jmcmc.results.grouping import Grouping
from jmcmc.results.record import RunRecord
from jmcmc.results.selection import Names, by_variable, labels_of, select

if TYPE_CHECKING:
    import pandas as pd

USUAL_RHAT_LIMIT = 1.01
_COLUMNS = ["mean", "sd", "mcse", "ess", "rhat"]
_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
_MANY_CHAINS = 16


def summarise(run: RunRecord, names: Names = None) -> "pd.DataFrame":
    if run.draws is None:
        return _of_moments(run, names)
    arrays = posterior_arrays(run.draws, run.derived)
    is_sound = _is_sound(run.converged, run.warnings)
    return _of_arrays(arrays, run.superchains, run.anchor, is_sound, names)


def _is_sound(converged: bool | None, warnings: list[str]) -> bool:
    """Nested R-hat is blind to a drift that all chains share, so it cannot clear a doubtful run."""
    return not warnings if converged is None else converged


@np.errstate(all="ignore")
def _of_arrays(
    arrays: Mapping[str, Any],
    superchains: np.ndarray | None,
    anchor: np.ndarray | None,
    is_sound: bool,
    names: Names = None,
) -> "pd.DataFrame":
    """Of named ``(chain, draw, ...)`` arrays, whose first scalars match ``anchor``'s."""

    def latest(numbers: np.ndarray) -> np.ndarray:
        last = {name: array[:, -1:] for name, array in arrays.items()}
        return np.hstack([x.reshape(len(x), -1) for *_, x in by_variable(last, numbers)]).T

    labels, columns = labels_of(arrays), [*_COLUMNS, *_QUANTILES, "nested_rhat"]
    grouping, chosen = Grouping(superchains, anchor, latest), select(labels, names)
    table = np.full((len(labels), len(columns)), np.nan)
    for _, numbers, values in by_variable(arrays, chosen):
        for scalars, slab in slabs(as_draws(values)):
            table[numbers[scalars]] = _statistics(slab, numbers[scalars], grouping)
    chains = max((array.shape[0] for array in arrays.values()), default=0)
    frame = _frame(table, labels, columns, chosen)
    return _annotated(frame, grouping.limit(len(labels)), chains, is_sound)


def _statistics(slab: np.ndarray, numbers: np.ndarray, grouping: Grouping) -> np.ndarray:
    pooled = slab.reshape(len(slab), -1)
    finite = np.isfinite(pooled).all(axis=1)
    sd = np.sqrt(variance(pooled)) if pooled.shape[1] > 1 else np.full(len(slab), np.nan)
    ess = np.where(finite, slab_ess(slab), np.nan)
    nested = _unless_frozen(grouping.nested_rhat(numbers, slab.mean(2), variance(slab)), ess, sd)
    rhat = np.where(finite, slab_rhat(slab), np.nan) if slab.shape[2] >= LEAST_DRAWS else nested
    quantiles = np.quantile(pooled, list(_QUANTILES.values()), axis=1)
    return np.column_stack(
        [pooled.mean(axis=1), sd, standard_error(sd, ess), ess, rhat, *quantiles, nested]
    )


@np.errstate(all="ignore")
def _of_moments(run: RunRecord, names: Names) -> "pd.DataFrame":
    """The same table, without quantiles."""
    moments, labels = run.moments, run.moment_names
    assert moments is not None
    sd, ess, means = moments.sd, moments.ess, moments.chain_means.T
    grouping = Grouping(run.superchains, run.anchor, lambda numbers: means[numbers])
    nested = grouping.nested_rhat(np.arange(len(labels)), means, moments.chain_variances.T)
    nested = _unless_frozen(nested, ess, sd)
    rhat = moments.rhat if moments.count >= LEAST_DRAWS else nested
    table = np.column_stack([moments.mean, sd, standard_error(sd, ess), ess, rhat, nested])
    frame = _frame(table, labels, [*_COLUMNS, "nested_rhat"], select(labels, names))
    is_sound = _is_sound(run.converged, run.warnings)
    return _annotated(frame, grouping.limit(len(labels)), means.shape[1], is_sound)


def _unless_frozen(nested_rhat: np.ndarray, ess: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.where((ess == 0) & (sd > 0), np.inf, nested_rhat)


def _frame(
    values: np.ndarray, labels: list[str], columns: list[str], chosen: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(values[chosen], [labels[number] for number in chosen], columns)


def _annotated(table: "pd.DataFrame", limit: float, chains: int, is_sound: bool) -> "pd.DataFrame":
    """If R-hat looks alarming, ``attrs["note"]`` says what to make of it."""
    alarming = table[table.rhat > USUAL_RHAT_LIMIT]
    if alarming.empty:
        return table
    if not is_sound or chains < _MANY_CHAINS or alarming.nested_rhat.isna().all():
        worst = some(list(alarming.rhat.sort_values(ascending=False).index), 3)
        repair = " Take more draws." if is_sound else ""
        table.attrs["note"] = f"R-hat is above {USUAL_RHAT_LIMIT} for {worst}.{repair}"
        return table
    # Pandas prints this in the table's corner.
    table.columns.name = f"nested_rhat applies, limit {limit:.3f}"
    failed = table.nested_rhat[table.nested_rhat > limit].sort_values(ascending=False)
    outcome = f"is not so for {some(list(failed.index), 3)}" if len(failed) else "holds here"
    table.attrs["note"] = (
        f"With many short chains, rhat can exceed {USUAL_RHAT_LIMIT} even after they have "
        f"converged, and nested_rhat is the one that applies. It should be under {limit:.3f}, "
        f"which {outcome}."
    )
    return table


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
        facts = posterior.attrs if "jmcmc_format" in posterior.attrs else {}
        is_sound = _is_sound(*(json.loads(facts.get(k, "null")) for k in ("converged", "warnings")))
        return _of_arrays(arrays, grouping.get("superchains"), grouping.get("anchor"), is_sound)
