"""The tables of a comparison."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.comparison.estimate import Estimate, scores
from jmcmc.comparison.reference import Reference
from jmcmc.comparison.verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd

_BRIEF = ["scaled_rmse", "worst", "least_coverage", "gave_up", "burn_in", "sequential_steps"]
_WORST_SCALARS = 10


def full_table(verdict: Verdict) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for name, outcome in verdict.outcomes.items():
        standing = verdict.ranking.standings[name]
        errors = standing.errors
        rows.append(
            _scores(outcome, verdict.reference, slice(None))
            | {
                "burn_in": outcome.burn_in.mean(),
                "transitions": outcome.spent[:, -1].mean(),
                "sequential_steps": outcome.sequential_steps.mean(),
                "seconds": outcome.seconds.mean(),
                "scaled_rmse": errors.score,
                "worst": None if errors.rmse[errors.worst] < 0 else verdict.scalars[errors.worst],
                "least_coverage": standing.coverage.min(),
                "evaluations": outcome.evaluations[:, -1].mean(),
                "gave_up": standing.gave_up,
                "divergences": outcome.divergences.mean(),
            }
        )
    return pd.DataFrame(rows, _index(verdict.outcomes, "strategy"))


def brief_table(verdict: Verdict, table: "pd.DataFrame") -> "pd.DataFrame":
    """The columns to decide from, with the best strategy first."""
    places = {name: place for place, name in enumerate(verdict.outcomes)}
    brief = table.iloc[[places[name] for name in verdict.ranking.standings]]
    counts = ["burn_in", "sequential_steps", "evaluations"]
    brief = brief[[*_BRIEF, "evaluations"]].round(dict.fromkeys(counts, 0))
    return brief.astype(dict.fromkeys(counts, int))


def details_table(verdict: Verdict) -> "pd.DataFrame":
    import pandas as pd

    rows = [
        _scores(outcome, verdict.reference, slice(index, index + 1)) | {"scaled_rmse": scaled}
        for name, outcome in verdict.outcomes.items()
        for index, scaled in enumerate(_scaled_errors(verdict, name))
    ]
    labels = [list(verdict.outcomes), verdict.scalars]
    return pd.DataFrame(rows, pd.MultiIndex.from_product(labels, names=["strategy", "scalar"]))


def worst_scalars(verdict: Verdict) -> "pd.DataFrame":
    """A column for each strategy. The rows are each one's worst scalar, then its second worst..."""
    import pandas as pd

    standings = verdict.ranking.standings
    errors = np.array([_scaled_errors(verdict, name) for name in standings])
    orders = [np.argsort(-np.nan_to_num(own.errors.rmse, nan=np.inf)) for own in standings.values()]
    rows = list(dict.fromkeys(np.transpose(orders).ravel()))[: max(_WORST_SCALARS, len(orders))]
    labels = _index([verdict.scalars[row] for row in rows], "scalar")
    return pd.DataFrame(errors.T[rows], labels, _index(standings, None))


def _scaled_errors(verdict: Verdict, name: str) -> np.ndarray:
    rmse = verdict.ranking.standings[name].errors.rmse
    return np.where(rmse < 0, np.nan, rmse)


def _index(labels: Iterable[Any], name: str | None) -> "pd.Index":
    import pandas as pd

    return pd.Index(list(labels), name=name, tupleize_cols=False)


def _scores(outcome: Estimate, reference: Reference, scalars: slice) -> dict[str, Any]:
    truth, error = reference.mean[scalars], reference.error[scalars]
    own = outcome._replace(running=outcome.running[..., scalars], error=outcome.error[:, scalars])
    row = scores(own.final, own.half_widths(), truth, error)
    if not reference.is_given:
        row |= {"reference": truth[0]} if len(truth) == 1 else {}
        row["reference_se"] = float(np.sqrt(np.mean(error**2)))
    return row
