"""The figure of a comparison."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.comparison.estimate import SHARES, standard_error
from jmcmc.comparison.ranking import MOST_GIVING_UP, Errors
from jmcmc.comparison.transient import Transient, most_biased
from jmcmc.comparison.verdict import Verdict
from jmcmc.model.arrays import Array
from jmcmc.results.plots import quantile_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    from jmcmc.results.figure import NotebookFigure

_MARKERS = "osD^vP*X"
_LONGEST_NAME = 40
_NO_SIDE_RUN = (
    "Not drawn: this needs more chains, which a\npickled result or an interrupted report\n"
    "does not run. Call plot() before pickling."
)


def comparison_figure(verdict: Verdict, transient: Transient | None) -> "NotebookFigure":
    """Without ``transient``, only what the strategies' own replicates show."""
    from jmcmc.results.figure import NotebookFigure

    heights = [0.9 + 0.26 * len(verdict.outcomes), 7]
    figure = NotebookFigure(figsize=(10, sum(heights)), layout="constrained")
    # Apart, so that long names above do not narrow the plots below.
    grid = figure.add_gridspec(2, height_ratios=heights)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    (error, bias), (band, distance) = below.subplots(2, 2)
    with np.errstate(all="ignore"):
        _ranking(above.subplots(), verdict)
        _error_against_budget(error, verdict)
        _bias_against_burn_in(bias, verdict, transient)
        if transient is not None:
            _band(band, verdict.reference.mean[transient.scalar], transient)
    if transient is None:
        _note(band, _NO_SIDE_RUN)
        _note(distance, _NO_SIDE_RUN)
    elif transient.bound is None:
        _note(distance, "No bound on the distance:\nthis kernel has no coupling")
    else:
        transient.bound.draw(distance)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if transient is not None and (caption := _caption(verdict, transient)):
        below.supxlabel(caption, fontsize=9, color="0.35", parse_math=False)
    return figure


def _caption(verdict: Verdict, transient: Transient) -> str:
    kernels_differ = len({own.kernel for own in verdict.entrants.values()}) > 1
    if not (kernels_differ or transient.tuned):
        return ""
    kernel = "the leading strategy's kernel" if kernels_differ else "a kernel"
    tuned = " tuned by a side run" if transient.tuned else ""
    return f"The grey line and the lower plots are of {kernel}{tuned}."


def _note(axes: "Axes", text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center")
    axes.set_axis_off()


def _ranking(axes: "Axes", verdict: Verdict) -> None:
    """It is the legend of the other plots too."""
    ranking, styles = verdict.ranking, _styles(verdict)
    for row, (name, standing) in enumerate(ranking.standings.items()):
        axes.plot(standing.errors.score, row, linestyle="", ms=7, **styles[name])
        axes.hlines(row, *_interval(standing.errors), color=styles[name]["color"])
        if name in ranking.tied:
            axes.axhspan(row - 0.5, row + 0.5, color="0.94", zorder=0, linewidth=0)
        remark = "best" if name == ranking.best else "tied" if name in ranking.tied else ""
        if standing.gave_up > MOST_GIVING_UP:
            remark = "gave up"
        elif not remark:
            has_score = np.isfinite(standing.errors.score)
            remark = "biased" if standing.is_biased else "" if has_score else "no score"
        axes.text(1.01, row, remark, transform=axes.get_yaxis_transform(), va="center", fontsize=9)
    names = [_short(name) for name in ranking.standings]
    axes.set_yticks(range(len(names)), names, parse_math=False, usetex=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params("y", length=0)
    axes.grid(axis="y", color="0.88", ls=":")
    _finish(axes, "Error of the worst scalar, in posterior sds, ± 2 s.e.", "", "")
    if any(standing.errors.score > 0 for standing in ranking.standings.values()):
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis)


def _error_against_budget(axes: "Axes", verdict: Verdict) -> None:
    reference = verdict.reference
    for outcome, style in zip(verdict.outcomes.values(), _styles(verdict).values(), strict=True):
        errors = [Errors.of(outcome.running[:, share], reference) for share in range(len(SHARES))]
        spent = outcome.costs(verdict.budget).mean(0)
        axes.plot(spent, [own.score for own in errors], ms=4, lw=1.2, **style)
        low, high = np.transpose([_interval(own) for own in errors])
        axes.fill_between(spent, low, high, color=style["color"], alpha=0.12, linewidth=0)
    if (blur := np.nan_to_num(reference.error / reference.sd, posinf=0).max()) > 0:
        axes.axhline(blur, color="0.4", ls=":", label="error of the reference run")
    title = "That error against budget"
    _finish(axes, title, f"{verdict.budget.unit} spent", "RMSE in posterior sds", "upper right")
    axes.set_xscale("log")
    if any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines):
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis)


def _bias_against_burn_in(axes: "Axes", verdict: Verdict, transient: Transient | None) -> None:
    index, lowest, reference = most_biased(verdict), [], verdict.reference
    truth = reference.mean[index], reference.error[index]
    if transient is not None:
        bias, error = _size_of_bias(transient.values, *truth)
        burn_in = transient.steps - 1
        # Below its noise the line would only wander.
        shown = np.where(bias > 2 * error, bias, np.nan)
        axes.plot(burn_in, shown, color="0.35", lw=1.2, label="a chain's first draw")
        axes.fill_between(
            burn_in, 0, 2 * error, color="0.9", linewidth=0, label="too small for that line to show"
        )
        lowest.append(np.median(error))
    for outcome, style in zip(verdict.outcomes.values(), _styles(verdict).values(), strict=True):
        bias, error = _size_of_bias(outcome.final[:, index], *truth)
        where = outcome.burn_in.mean()
        axes.vlines(where, max(bias - 2 * error, 0), bias + 2 * error, color=style["color"], lw=1.2)
        axes.plot(where, bias, linestyle="", ms=5, clip_on=False, **style)
        lowest.append(error)
    title = f"Bias of {_short(verdict.scalars[index], 20)} against burn-in, ± 2 s.e."
    _finish(axes, title, "burn-in", "absolute bias")
    # Linear near 0, so that a bar can show that a bias may be nothing.
    linear = min([value for value in lowest if value > 0], default=1.0)
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(linear)), linscale=0.7)
    axes.set_ylim(bottom=0)
    burn_ins = [outcome.burn_in.mean() for outcome in verdict.outcomes.values()]
    if max(burn_ins) > 4 * max(np.median(burn_ins), 10):
        axes.set_xscale("symlog", linthresh=10, linscale=0.5)
        axes.set_xlim(0, 1.3 * max(burn_ins))
        axes.xaxis.set_major_formatter("{x:g}")


def _band(axes: "Axes", truth: float, transient: Transient) -> None:
    quantile_band(axes, transient.values, transient.steps, label="median, central 50% and 90%")
    axes.axhline(truth, color="0.2", ls="--", lw=1, label="true mean")
    title = f"{_short(transient.name, 20)} in {len(transient.values):,} chains"
    _finish(axes, title, "transitions", "")


def _interval(errors: Errors) -> tuple[float, float]:
    """Two standard errors of the log of an RMSE are one of the log of its square."""
    factor = np.exp(errors.noise[errors.worst])
    return errors.score / factor, errors.score * factor


def _size_of_bias(values: np.ndarray, truth: float, truth_error: float) -> tuple[Array, Array]:
    error = np.hypot(standard_error(values), truth_error)
    return abs(values.mean(0) - truth), error


def _styles(verdict: Verdict) -> dict[str, dict[str, Any]]:
    return {
        name: {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)]}
        for number, name in enumerate(verdict.outcomes)
    }


def _short(name: Any, most: int = _LONGEST_NAME) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _plain_ticks(axis: "Axis") -> None:
    from matplotlib.ticker import LogLocator

    low, high = axis.get_view_interval()
    if high < 1000 * low:
        axis.set_minor_locator(LogLocator(subs=(2, 5) if high > 4 * low else range(2, 10)))
        axis.set_minor_formatter("{x:g}")
    axis.set_major_formatter("{x:g}")


def _finish(axes: "Axes", title: str, xlabel: str, ylabel: str, legend: Any = "best") -> None:
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc=legend, frameon=False, fontsize=9)
