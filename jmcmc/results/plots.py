"""Figures of a run. They are plain ``Figure`` objects: pyplot and its backend are left alone."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.columns import as_draws
from jmcmc.model.names import named_leaves
from jmcmc.results.export import posterior_arrays
from jmcmc.results.record import RunRecord
from jmcmc.results.values import real_arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SCALARS = 8
_MOST_LINES = 8
_MOST_STEPS = 2000
_MOST_VALUES = 1_000_000
_BINS = 40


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
            levels[:, index] = np.quantile(finite, [0.05, 0.25, 0.5, 0.75, 0.95])
    if len(x) == 1:
        # A band needs some width to be seen.
        x, levels = x + np.array([-0.4, 0.4]), np.repeat(levels, 2, axis=1)
    axes.fill_between(x, levels[0], levels[4], color=color, alpha=0.2, linewidth=0)
    axes.fill_between(x, levels[1], levels[3], color=color, alpha=0.35, linewidth=0)
    axes.plot(x, levels[2], color=color, linewidth=1.2, label=label)


def trace_figure(run: RunRecord) -> "Figure":
    """The trace and the histogram of a few scalars, shared out among the variables.

    A few chains are drawn as lines, and many as a quantile band. Saved burn-in is shaded.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    arrays = real_arrays(posterior_arrays(run.draws, run.derived))
    shown = _choose(arrays)
    if not shown:
        raise ValueError("This run holds no draws to plot.")
    burn_in = real_arrays(named_leaves(run.burn_in_draws))
    figure = Figure(figsize=(9, 0.9 + 1.45 * len(shown)), layout="constrained")
    grid = figure.subplots(
        len(shown), 2, squeeze=False, sharey="row", gridspec_kw={"width_ratios": [5, 1]}
    )
    for (trace, side), (name, index) in zip(grid, shown, strict=True):
        element: Any = (..., *index)
        kept = arrays[name][element]
        _trace(trace, kept, run.burn_in + run.thin * np.arange(1, kept.shape[1] + 1))
        if name in burn_in and (length := burn_in[name].shape[1]):
            steps = np.linspace(0, run.burn_in, length + 1)[1:]
            _trace(trace, burn_in[name][element], steps)
            trace.axvspan(0, run.burn_in, color="0.93", zorder=0)
        _histogram(side, kept)
        label = f"{name}{list(index)}" if index else name
        trace.set_title(label, loc="left", fontsize=10, parse_math=False, usetex=False)
        trace.spines[["top", "right"]].set_visible(False)
        trace.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if trace is not grid[0, 0]:
            trace.sharex(grid[0, 0])
    grid[-1, 0].set_xlabel("transition (burn-in shaded)" if burn_in else "transition")
    figure.suptitle(_caption(arrays, len(shown)), fontsize=10, color="0.35")
    return figure


def _choose(arrays: dict[str, np.ndarray]) -> list[tuple[str, tuple[int, ...]]]:
    """Take elements from each variable in turn, so that a long vector hides no other."""
    sizes = {name: array[0, 0].size for name, array in arrays.items() if array.size}
    turns = [(name, turn) for turn in range(_MOST_SCALARS) for name in sizes if turn < sizes[name]]
    order = {name: place for place, name in enumerate(sizes)}
    return [
        (name, tuple(map(int, np.unravel_index(turn, arrays[name].shape[2:]))))
        for name, turn in sorted(turns[:_MOST_SCALARS], key=lambda item: order[item[0]])
    ]


def _caption(arrays: dict[str, np.ndarray], shown: int) -> str:
    chains = len(next(iter(arrays.values())))
    scalars = sum(array[0, 0].size for array in arrays.values())
    caption = "1 chain" if chains == 1 else f"{chains:,} chains"
    if chains > _MOST_LINES:
        caption += ": median, central 50% and 90%"
    return caption + (f" ({shown} of {scalars:,} scalars)" if shown < scalars else "")


def _trace(axes: "Axes", values: np.ndarray, steps: np.ndarray) -> None:
    if len(values) > _MOST_LINES:
        quantile_band(axes, values, steps)
        return
    stride = -(-len(steps) // _MOST_STEPS)
    marker = "." if len(steps) < 30 else ""
    for number, chain in enumerate(values):
        line = chain[::stride].astype(np.float64)
        axes.plot(steps[::stride], line, color=f"C{number}", lw=0.7, alpha=0.8, marker=marker)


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
