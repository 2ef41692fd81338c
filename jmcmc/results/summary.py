"""The summary table: a row for each scalar."""

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.diagnostics.columns import as_draws, slabs, variance
from jmcmc.diagnostics.ess import slab_ess, standard_error
from jmcmc.diagnostics.rhat import LEAST_DRAWS, slab_rhat
from jmcmc.errors import some
from jmcmc.model.labels import Labels
from jmcmc.results.circular import angle_numbers, circular_sd, mean_direction, wrapped
from jmcmc.results.export import CIRCULAR, GROUPING, ORIGINAL_NAME, posterior_arrays
from jmcmc.results.grouping import Grouping
from jmcmc.results.record import RunRecord, labels_in
from jmcmc.results.selection import Names, by_variable, labels_of, select

if TYPE_CHECKING:
    import pandas as pd

USUAL_RHAT_LIMIT = 1.01
_COLUMNS = ["mean", "sd", "mcse", "ess", "rhat"]
_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
_MANY_CHAINS = 16
# By the burn-in rule's verdict. A run that failed it has its own warning.
_REPAIRS = {
    True: " Take more draws.",
    False: "",
    None: ' Take more draws, or let burn_in="auto" judge the chains.',
}


def summarise(run: RunRecord, names: Names = None) -> "pd.DataFrame":
    if run.draws is None:
        return _of_moments(run, names)
    arrays = posterior_arrays(run.draws, run.derived)
    grouping = run.superchains, run.anchor
    return _of_arrays(arrays, grouping, run.converged, labels_in(run), run.circular, names)


@np.errstate(all="ignore")
def _of_arrays(
    arrays: Mapping[str, Any],
    superchains_and_anchor: tuple[Any, Any],
    converged: bool | None,
    along: Labels,
    circular: Collection[str],
    names: Names = None,
) -> "pd.DataFrame":
    """Of named ``(chain, draw, ...)`` arrays, whose first scalars match the anchor's."""

    def latest(numbers: np.ndarray) -> np.ndarray:
        last = {name: array[:, -1:] for name, array in arrays.items()}
        return np.hstack([x.reshape(len(x), -1) for *_, x in by_variable(last, numbers)]).T

    labels, columns = labels_of(arrays, along), [*_COLUMNS, *_QUANTILES, "nested_rhat"]
    grouping = Grouping(*superchains_and_anchor, latest)
    chosen = select(labels, names, () if names is None else labels_of(arrays))
    table = np.full((len(labels), len(columns)), np.nan)
    for name, numbers, values in by_variable(arrays, chosen):
        statistics = _circular_statistics if name in circular else _statistics
        for scalars, slab in slabs(as_draws(values)):
            table[numbers[scalars]] = statistics(slab, numbers[scalars], grouping)
    chains = max((array.shape[0] for array in arrays.values()), default=0)
    frame = _frame(table, labels, columns, chosen)
    return _annotated(frame, grouping.limit(len(labels)), chains, converged)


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


def _circular_statistics(slab: np.ndarray, numbers: np.ndarray, grouping: Grouping) -> np.ndarray:
    """About the mean direction, so that quantiles rise even if they pass pi."""
    centre = mean_direction(slab, (1, 2))
    turns = wrapped(slab - centre)
    cosine, sine = (_statistics(f(turns), numbers, grouping) for f in (np.cos, np.sin))
    table = _on_circle(cosine, sine)
    table[:, 0], table[:, 2] = centre.ravel(), sine[:, 2] / cosine[:, 0]
    table[:, len(_COLUMNS) : -1] = (
        np.quantile(turns, list(_QUANTILES.values()), (1, 2)) + table[:, 0]
    ).T
    return table


def _on_circle(cosine: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """Rows for angles from those of their cosines and sines, with the worse of each diagnostic."""
    table, length = np.fmax(cosine, sine), np.hypot(cosine[:, 0], sine[:, 0])
    table[:, 0], table[:, 1] = (
        np.arctan2(sine[:, 0], cosine[:, 0]),
        circular_sd(cosine[:, 0], sine[:, 0]),
    )
    table[:, 2] = np.hypot(cosine[:, 2], sine[:, 2]) / length
    # Rounding can leave the cosine of a narrow angle constant.
    table[:, 3] = np.where(cosine[:, 1] > 0, np.fmin(cosine[:, 3], sine[:, 3]), sine[:, 3])
    return table


@np.errstate(all="ignore")
def _of_moments(run: RunRecord, names: Names) -> "pd.DataFrame":
    """The same table, without quantiles."""
    moments, labels, places = run.moments, run.moment_names, run.moment_places
    assert moments is not None
    sd, ess, means = moments.sd, moments.ess, moments.chain_means.T
    grouping = Grouping(run.superchains, run.anchor, lambda numbers: means[numbers])
    nested = grouping.nested_rhat(np.arange(len(means)), means, moments.chain_variances.T)
    nested = _unless_frozen(nested, ess, sd)
    rhat = moments.rhat if moments.count >= LEAST_DRAWS else nested
    table = np.column_stack([moments.mean, sd, standard_error(sd, ess), ess, rhat, nested])
    if (angles := angle_numbers(places, run.circular)).size:
        table[angles] = _on_circle(table[angles], table[len(labels) :])
    frame = _frame(table, labels, [*_COLUMNS, "nested_rhat"], select(labels, names, places))
    return _annotated(frame, grouping.limit(len(labels)), means.shape[1], run.converged)


def _unless_frozen(nested_rhat: np.ndarray, ess: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.where((ess == 0) & (sd > 0), np.inf, nested_rhat)


def _frame(
    values: np.ndarray, labels: list[str], columns: list[str], chosen: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(values[chosen], [labels[number] for number in chosen], columns)


def _annotated(
    table: "pd.DataFrame", limit: float, chains: int, converged: bool | None
) -> "pd.DataFrame":
    """If R-hat looks alarming, ``attrs["note"]`` says what to make of it.

    Nested R-hat is blind to a drift that all chains share, and nearly so to one stray chain. So it
    clears only a run that a rule has passed.
    """
    alarming = table[table.rhat > USUAL_RHAT_LIMIT]
    if alarming.empty:
        return table
    if not converged or chains < _MANY_CHAINS or alarming.nested_rhat.isna().all():
        worst = some(list(alarming.rhat.sort_values(ascending=False).index), 3)
        repair = _REPAIRS[converged]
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
        arrays, along, circular = {}, Labels(), []
        for name, variable in posterior.data_vars.items():
            if not {"chain", "draw"} <= set(variable.dims):
                raise ValueError(f"{name!r} in {path} lacks a chain or a draw dimension.")
            label = variable.attrs.get(ORIGINAL_NAME, str(name))
            # Variables stay lazy, and are read one at a time.
            in_order = variable.dims[:2] == ("chain", "draw")
            arrays[label] = variable if in_order else variable.transpose("chain", "draw", ...)
            along.dims[label] = list(map(str, arrays[label].dims[2:]))
            circular += [label] * (CIRCULAR in variable.attrs)
        along.coords.update({str(dim): own.values for dim, own in posterior.coords.items()})
        grouping = {name: array.values for name, array in groups.get(GROUPING, {}).items()}
        facts = posterior.attrs if "jmcmc_format" in posterior.attrs else {}
        converged = json.loads(facts.get("converged", "null"))
        own = grouping.get("superchains"), grouping.get("anchor")
        return _of_arrays(arrays, own, converged, along, circular)
