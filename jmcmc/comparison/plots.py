"""The figure of a comparison."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jmcmc.comparison.estimate import SHARES, Estimate, root_mean_square, standard_error
from jmcmc.comparison.transient import Transient, worst_scalar
from jmcmc.model.arrays import Array
from jmcmc.results.plots import quantile_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^vP*X"
_NO_SIDE_RUN = (
    "Not drawn: this needs more chains,\nand a pickled result has no model to run them.\n"
    "Call plot() once before pickling."
)


def comparison_figure(
    outcomes: Mapping[str, Estimate],
    names: Sequence[str],
    truth: np.ndarray,
    truth_error: np.ndarray,
    transient: Transient | None,
) -> "Figure":
    """Without ``transient``, only what the strategies' own replicates show."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.4), layout="constrained")
    (error, bias), (band, distance) = grid = figure.subplots(2, 2)
    with np.errstate(all="ignore"):
        _error_against_budget(error, outcomes, truth, truth_error)
        _bias_against_burn_in(bias, outcomes, names, truth, truth_error, transient)
        if transient is not None:
            _band(band, truth[transient.scalar], transient)
    if transient is None:
        _note(band, _NO_SIDE_RUN)
        _note(distance, _NO_SIDE_RUN)
    elif transient.bound is None:
        _note(distance, "No bound on the distance:\nthis kernel has no coupling")
    else:
        transient.bound.draw(distance)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    if transient is not None and transient.tuned:
        caption = "The grey line and the lower plots are of a kernel tuned by a side run."
        figure.supxlabel(caption, fontsize=9, color="0.35")
    return figure


def _note(axes: "Axes", text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center")
    axes.set_axis_off()


def _error_against_budget(
    axes: "Axes", outcomes: Mapping[str, Estimate], truth: np.ndarray, truth_error: np.ndarray
) -> None:
    from matplotlib.ticker import LogLocator

    for number, (name, outcome) in enumerate(outcomes.items()):
        errors = [outcome.running[:, share] - truth for share in range(len(SHARES))]
        rmse, error = np.transpose([root_mean_square(each, truth_error) for each in errors])
        spent, colour = outcome.spent.mean(0), f"C{number}"
        axes.plot(spent, rmse, color=colour, marker=_marker(number), ms=4, label=str(name))
        low = np.maximum(rmse - 2 * error, rmse / 2)
        axes.fill_between(spent, low, rmse + 2 * error, color=colour, alpha=0.2, linewidth=0)
    if (reference := np.sqrt(np.mean(truth_error**2))) > 0:
        axes.axhline(reference, color="0.4", ls=":", label="error of the reference run")
    _finish(axes, "Error against budget, ± 2 s.e.", "transitions spent", "RMSE", log=True)
    axes.set_xscale("log")
    if axes.get_yscale() == "log":
        axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("{x:g}")


def _bias_against_burn_in(
    axes: "Axes",
    outcomes: Mapping[str, Estimate],
    names: Sequence[str],
    truth: np.ndarray,
    truth_error: np.ndarray,
    transient: Transient | None,
) -> None:
    index, lowest = worst_scalar(outcomes, truth), []
    if transient is not None:
        bias, error = _size_of_bias(transient.values, truth[index], truth_error[index])
        burn_in = transient.steps - 1
        # Below its noise the line would only wander.
        shown = np.where(bias > 2 * error, bias, np.nan)
        axes.plot(burn_in, shown, color="0.35", lw=1.2, label="a chain's first draw")
        axes.fill_between(
            burn_in, 0, 2 * error, color="0.9", linewidth=0, label="too small for that line to show"
        )
        lowest.append(np.median(error))
    for number, (name, outcome) in enumerate(outcomes.items()):
        bias, error = _size_of_bias(outcome.final[:, index], truth[index], truth_error[index])
        where, colour = outcome.burn_in.mean(), f"C{number}"
        axes.vlines(where, max(bias - 2 * error, 0), bias + 2 * error, color=colour, lw=1.2)
        axes.plot(where, bias, _marker(number), color=colour, ms=5, label=str(name), clip_on=False)
        lowest.append(error)
    title = f"Bias of {names[index]} against burn-in, ± 2 s.e."
    _finish(axes, title, "burn-in", "absolute bias")
    # Linear near 0, so that a bar can show that a bias may be nothing.
    linear = min([value for value in lowest if value > 0], default=1.0)
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(linear)), linscale=0.7)
    axes.set_ylim(bottom=0)


def _band(axes: "Axes", truth: float, transient: Transient) -> None:
    quantile_band(axes, transient.values, transient.steps, label="median, central 50% and 90%")
    axes.axhline(truth, color="0.2", ls="--", lw=1, label="true mean")
    _finish(axes, f"{transient.name} in {len(transient.values):,} chains", "transitions", "")


def _size_of_bias(values: np.ndarray, truth: float, truth_error: float) -> tuple[Array, Array]:
    error = np.hypot(standard_error(values), truth_error)
    return abs(values.mean(0) - truth), error


def _marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def _finish(axes: "Axes", title: str, xlabel: str, ylabel: str, log: bool = False) -> None:
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    if log and any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines):
        axes.set_yscale("log")
    # Handles are listed because a legend leaves out labels that begin with an underscore.
    shown = [
        a for a in (*axes.lines, *axes.collections) if not str(a.get_label()).startswith("_child")
    ]
    legend = axes.legend(shown, [" "] * len(shown), frameon=False, fontsize=9)
    for text, artist in zip(legend.get_texts(), shown, strict=True):
        text.set(text=artist.get_label(), parse_math=False)
