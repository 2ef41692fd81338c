"""What a run tells a reader: its verdict, its worst parameters, and then the rest."""

import re
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jmcmc.results.plots import trace_figure
from jmcmc.results.record import RunRecord, learned_notes, shape_of
from jmcmc.results.report import compact_html
from jmcmc.results.summary import USUAL_RHAT_LIMIT, summarise

if TYPE_CHECKING:
    import pandas as pd

_WORST, _MOST_NAMED, _PLOTTED = 8, 8, 8
_USUAL_LEAST_ESS = 400
# A notebook shows a run unasked, so that must be quick.
_MOST_VALUES_SHOWN = 2**24


def report_contents(run: RunRecord, summary: "pd.DataFrame") -> dict[str, Any]:
    """Arguments for ``write_report``."""
    worst, (chains, draws) = worst_parameters(summary, run.warnings), shape_of(run)
    facts = {
        "seed": run.seed,
        "kernel": run.settings.get("kernel"),
        "precision": run.settings.get("precision"),
        "chains": f"{run.settings.get('chains', chains):,}",
        "draws from each chain": f"{draws:,}",
        "burn-in": f"{run.burn_in:,}",
        "converged": "not checked" if run.converged is None else run.converged,
        "complete": run.complete,
        "transitions": f"{run.cost.transitions:,}",
        "sizing": run.settings.get("sizing"),
        **learned_notes(run),
    }
    plotted = list(worst.index[:_PLOTTED]) if run.draws is not None and draws else []
    is_whole = len(worst) == len(summary)
    return {
        "title": "jmcmc: a run",
        "verdict": _verdict(run, summary),
        "warnings": run.warnings,
        "leading": {"Summary, worst parameters first" if is_whole else "Worst parameters": worst},
        "figures": {"Draws of the worst": trace_figure(run, plotted)} if plotted else {},
        "facts": {name: fact for name, fact in facts.items() if fact is not None},
        "tables": {} if is_whole else {"Summary": summary},
    }


def notebook_html(run: RunRecord, title: str) -> str:
    values = sum(leaf.size for leaf in jax.tree.leaves((run.draws, run.derived)))
    if not shape_of(run)[1] or values > _MOST_VALUES_SHOWN:
        return compact_html([title, _burn_in(run)], run.warnings)
    summary = summarise(run)
    worst = worst_parameters(summary, run.warnings)
    verdict = [title, " ".join(_verdict(run, summary))]
    if len(worst) == len(summary):
        return compact_html(verdict, run.warnings, summary)
    caption = f"The worst {len(worst)} of {len(summary):,} scalars; summary() has them all."
    return compact_html(verdict, run.warnings, worst, caption)


@np.errstate(all="ignore")
def worst_parameters(summary: "pd.DataFrame", warnings: list[str]) -> "pd.DataFrame":
    """Those furthest past the usual limits on R-hat and ESS, and any that a warning names."""
    rhat = np.fmax(summary.rhat.to_numpy(), summary.nested_rhat.to_numpy())
    badness = np.fmax(
        (rhat - 1) / (USUAL_RHAT_LIMIT - 1), _USUAL_LEAST_ESS / summary.ess.to_numpy()
    )
    # A constant has no ESS, which is no fault of a derived value. A stuck parameter is warned of.
    badness[np.isnan(badness) | (summary.sd == 0)] = 0
    badness[~np.isfinite(summary["mean"])] = np.inf
    text, order = " ".join(warnings), np.argsort(-badness, kind="stable")
    named = [row for row in order[_WORST:] if _mentions(text, summary.index[row])]
    return summary.iloc[[*order[:_WORST], *named[:_MOST_NAMED]]]


def _mentions(text: str, name: str) -> bool:
    return name in text and bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w\[])", text))


def _verdict(run: RunRecord, summary: "pd.DataFrame") -> list[str]:
    sentences, ess = [_burn_in(run)], summary.ess[summary.sd > 0].dropna()
    if len(ess):
        sentences.append(
            f"The least effective sample size is {ess.min():,.0f}, for {ess.idxmin()}."
        )
    return [*sentences, *filter(None, [summary.attrs.get("note")])]


def _burn_in(run: RunRecord) -> str:
    steps = f"{run.burn_in:,} steps"
    if run.converged is None:
        outcome = f"Burn-in was fixed at {steps}, so no rule has judged it."
    elif run.converged:
        outcome = f"The chains converged, after a burn-in of {steps}."
    else:
        outcome = f"Do not trust these draws: the chains did not converge. Burn-in took {steps}."
    return outcome if run.complete else f"The run was interrupted. {outcome}"
