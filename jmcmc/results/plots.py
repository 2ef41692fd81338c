"""Figures of a run. Pyplot and its backend are left alone."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.columns import as_draws, per_scalar, slabs
from jmcmc.diagnostics.rhat import plain_rhat
from jmcmc.errors import some
from jmcmc.model.names import named_leaves
from jmcmc.results.circular import unwrapped
from jmcmc.results.export import posterior_arrays
from jmcmc.results.record import RunRecord, labels_in
from jmcmc.results.selection import Names, Scalars, by_variable, labels_of, select
from jmcmc.results.summary import USUAL_RHAT_LIMIT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jmcmc.results.figure import NotebookFigure

_MOST_SCALARS, _MOST_NAMED, _MOST_OVERVIEWS = 8, 16, 4
_MOST_LINES, _MOST_STRAYS = 8, 32
_MOST_STEPS = 2000
_MOST_VALUES = 1_000_000
_MOST_DRAWS_EACH = 4096
_BINS = 40
_LONGEST_TICK = 14
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def quantile_band(
    axes: "Axes",
    draws: ArrayLike,
    steps: ArrayLike | None = None,
    *,
    color: str = "C0",
    label: str | None = None,
) -> None:
    """Draw the median and the central 50% and 90% of ``(chain, draw)`` values at each draw.

    ``steps`` gives the horizontal positions, which otherwise count the draws from 1.
    """
    values = as_draws(draws)
    if values.ndim != 2 or not values.size:
        raise ValueError(f"draws must be one scalar's (chain, draw) values; got {values.shape}.")
    steps = np.arange(1, values.shape[1] + 1) if steps is None else np.asarray(steps)
    if steps.shape != values.shape[1:]:
        raise ValueError(f"steps must have shape {values.shape[1:]}; got {steps.shape}.")
    stride = -(-len(steps) // _MOST_STEPS)
    x = steps[::stride]
    levels = np.full((5, len(x)), np.nan)
    for index, column in enumerate(values.T[::stride]):
        if (finite := _finite(column)).size:
            levels[:, index] = np.quantile(finite, _LEVELS)
    if len(x) == 1:
        # A band needs some width to be seen.
        x, levels = x + np.array([-0.4, 0.4]), np.repeat(levels, 2, axis=1)
    axes.fill_between(x, levels[0], levels[4], color=color, alpha=0.2, linewidth=0)
    axes.fill_between(x, levels[1], levels[3], color=color, alpha=0.35, linewidth=0)
    axes.plot(x, levels[2], color=color, linewidth=1.2, label=label)


def trace_figure(run: RunRecord, names: Names = None) -> "NotebookFigure":
    """The trace and the histogram of some scalars, below the intervals of many if many are named.

    A few chains are drawn as lines, and many as a quantile band. Saved burn-in is shaded.
    """
    from jmcmc.results.figure import NotebookFigure

    arrays = posterior_arrays(run.draws, run.derived)
    arrays |= {name: unwrapped(arrays[name]) for name in run.circular if name in arrays}
    labels = labels_of(arrays, labels_in(run))
    shown = chosen = select(labels, names, labels_of(arrays))
    if not chosen.size:
        raise ValueError("This run holds no draws to plot.")
    overview = []
    if len(chosen) > (_MOST_SCALARS if names is None else _MOST_NAMED):
        variables = list(by_variable(arrays, chosen))
        shown = _choose(variables)
        overview = [] if names is None else _longest(variables)
    heights = [1.3] * len(overview) + [1.0] * len(shown)
    figure = NotebookFigure(figsize=(9, 0.9 + 1.45 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, width_ratios=[5, 1], height_ratios=heights)
    for row, variable in enumerate(overview):
        _intervals(figure.add_subplot(grid[row, :]), variable, labels)
    burn_in, first = named_leaves(run.burn_in_draws), None
    early = {label: number for number, label in enumerate(labels_of(burn_in, labels_in(run)))}
    for row, number in enumerate(shown, len(overview)):
        trace = figure.add_subplot(grid[row, 0], sharex=first)
        kept, first = _scalar(arrays, number), first or trace
        steps = run.burn_in + run.thin * np.arange(1, kept.shape[1] + 1)
        _trace(trace, kept, steps)
        _strays(trace, kept, steps, run, has_legend=trace is first)
        if labels[number] in early and (before := _scalar(burn_in, early[labels[number]])).size:
            _trace(trace, before, np.linspace(0, run.burn_in, before.shape[1] + 1)[1:])
            trace.axvspan(0, run.burn_in, color="0.93", zorder=0)
        _histogram(figure.add_subplot(grid[row, 1], sharey=trace), kept)
        _title(trace, labels[number])
    trace.set_xlabel("transition (burn-in shaded)" if burn_in else "transition")
    figure.suptitle(_caption(len(kept), len(shown), len(labels)), fontsize=10, color="0.35")
    return figure


def _scalar(arrays: dict[str, np.ndarray], number: int) -> np.ndarray:
    ((*_, values),) = by_variable(arrays, np.array([number]))
    return values.reshape(values.shape[:2])


def _choose(variables: list[Scalars]) -> np.ndarray:
    """Those that mix worst, and then some of each variable in turn, so that none is hidden."""
    numbers = np.concatenate([own.numbers for own in variables])
    rhat = np.concatenate([np.ravel(per_scalar(plain_rhat, own.values)) for own in variables])
    worst = np.argsort(-rhat, kind="stable")[: _MOST_SCALARS // 2]
    worst = numbers[worst[rhat[worst] > USUAL_RHAT_LIMIT]]
    turns = [own.numbers[turn : turn + 1] for turn in range(_MOST_SCALARS) for own in variables]
    return np.sort(list(dict.fromkeys(np.concatenate([worst, *turns])))[:_MOST_SCALARS])


def _longest(variables: list[Scalars]) -> list[Scalars]:
    arrays = [own for own in variables if len(own.numbers) > 1]
    return sorted(arrays, key=lambda own: -len(own.numbers))[:_MOST_OVERVIEWS]


def _intervals(axes: "Axes", variable: Scalars, labels: list[str]) -> None:
    values, places = variable.values, np.arange(len(variable.numbers))
    values = values[:, :: -(-values.shape[0] * values.shape[1] // _MOST_DRAWS_EACH)]
    levels = np.full((5, len(places)), np.nan)
    with np.errstate(all="ignore"):
        for scalars, slab in slabs(as_draws(values)):
            levels[:, scalars] = np.quantile(slab, _LEVELS, axis=(1, 2))
    width = float(np.clip(400 / len(places), 0.4, 4))
    axes.vlines(places, levels[0], levels[4], color="C0", alpha=0.35, lw=width)
    axes.vlines(places, levels[1], levels[3], color="C0", alpha=0.8, lw=width)
    axes.plot(places, levels[2], ".", color="0.15", ms=1 + width)
    _title(axes, f"{variable.variable}: median, central 50% and 90%")
    ticks = places[:: -(-len(places) // 10)]
    indices = [labels[variable.numbers[tick]].removeprefix(variable.variable) for tick in ticks]
    indices = [
        index if len(index) <= _LONGEST_TICK else f"{index[: _LONGEST_TICK - 2]}…]"
        for index in indices
    ]
    axes.set_xticks(ticks, indices, parse_math=False, usetex=False)
    if max(map(len, indices)) > _LONGEST_TICK // 2:
        axes.tick_params("x", labelsize=7)
    axes.margins(x=0.01)


def _title(axes: "Axes", title: str) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.set_title(title, loc="left", fontsize=10, parse_math=False, usetex=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _caption(chains: int, shown: int, scalars: int) -> str:
    caption = "1 chain" if chains == 1 else f"{chains:,} chains"
    if chains > _MOST_LINES:
        caption += ": median, central 50% and 90%"
    return caption + (f" (traces of {shown} of {scalars:,} scalars)" if shown < scalars else "")


def _trace(axes: "Axes", values: np.ndarray, steps: np.ndarray) -> None:
    if len(values) > _MOST_LINES:
        quantile_band(axes, values, steps)
        return
    stride = -(-len(steps) // _MOST_STEPS)
    marker = "." if len(steps) < 30 else ""
    for number, chain in enumerate(values):
        line = chain[::stride].astype(np.float64)
        axes.plot(steps[::stride], line, color=f"C{number}", lw=0.7, alpha=0.8, marker=marker)


def _strays(
    axes: "Axes", values: np.ndarray, steps: np.ndarray, run: RunRecord, *, has_legend: bool
) -> None:
    """A band would hide them."""
    own = [chain for chain in run.strays if 0 <= chain - run.first_chain < len(values)]
    stride, marker = -(-len(steps) // _MOST_STEPS), "." if len(steps) < 30 else ""
    label = f"{'chain' if len(own) == 1 else 'chains'} {some(own)}, far from the rest"
    for chain in own[:_MOST_STRAYS]:
        line = values[chain - run.first_chain, ::stride].astype(np.float64)
        axes.plot(steps[::stride], line, color="crimson", lw=1, marker=marker)
    if own and has_legend:
        axes.legend(
            axes.lines[-1:],
            [label],
            loc="lower right",
            bbox_to_anchor=(1, 0.95),
            frameon=False,
            fontsize=9,
        )


def _histogram(axes: "Axes", values: np.ndarray) -> None:
    axes.set_axis_off()
    finite = _finite(values[:, :: -(-values.size // _MOST_VALUES)])
    if not finite.size:
        return
    # A few wild draws would otherwise flatten the trace, which shares this scale.
    low, high = np.quantile(finite, [0.001, 0.999], method="nearest")
    if high - low <= _BINS and (finite == finite.round()).all():
        edges = np.arange(low - 0.5, high + 1)
    elif low == high:
        edges = np.array([low - 0.5, high + 0.5])
    else:
        edges = np.linspace(low, high, _BINS + 1)
    if len(edges) > 1:
        counts, _ = np.histogram(finite, edges)
        axes.stairs(counts, edges, orientation="horizontal", fill=True, color="C0", alpha=0.55)


def _finite(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, np.float64)
    return values[np.isfinite(values)]
