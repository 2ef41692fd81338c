"""Put chains at their starts, and refuse starts from which they could not move."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmcmc.errors import some
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.layout import Layout, Point
from jmcmc.model.names import named_leaves
from jmcmc.model.starts import Starts, jittered
from jmcmc.runners.setup import Setup

_ATTEMPTS = 60


def launch(
    setup: Setup, starts: Starts, chains: range, words: Array, start: Callable[[Point], PyTree]
) -> PyTree:
    """Start the chains with these numbers, and return their records, with the chain axis last.

    ``start`` takes their points and returns the records that ``Setup.record`` makes of them.
    """
    layout = setup.layout
    _check_values(layout, starts.positions)
    own = slice(chains.start, chains.stop)
    with np.errstate(all="ignore"):
        given = layout.flatten(starts.positions)
    given = jax.tree.map(
        lambda a: np.broadcast_to(a, (len(starts.origins), a.shape[1]))[own], given
    )
    point = jax.tree.map(np.array, given)
    scatters = bool(starts.jitter and layout.size)
    bad = np.ones(len(chains), bool)
    for attempt in range(_ATTEMPTS if scatters else 1):
        if scatters:
            width = starts.jitter * 0.5 ** (attempt // 3) * (attempt < _ATTEMPTS - 1)
            retried = Point(given.real[bad], None)
            point.real[bad] = jittered(
                retried, starts.origins[own][bad], width, words, attempt
            ).real
        with setup.model.host_calls.raising():
            records = start(jax.tree.map(np.transpose, point))
        steep = _bad_gradients(setup, records)
        bad = ~np.isfinite(records["logdensity"]) | steep.any(0)
        if not bad.any():
            return records
    raise _refusal(layout, point, chains, records["logdensity"], steep)


def _bad_gradients(setup: Setup, records: PyTree) -> np.ndarray:
    bad = np.zeros((setup.layout.size, records["logdensity"].size), bool)
    for part, observed in zip(setup.kernel.parts(setup.layout), records["observed"], strict=True):
        if "gradient" in observed:
            bad[part.columns] |= ~np.isfinite(observed["gradient"])
    return bad


def _check_values(layout: Layout, positions: PyTree) -> None:
    linked = layout.joint.contains(positions) if layout.joint else {}
    for leaf, given in zip(layout.leaves, jax.tree.leaves(positions), strict=True):
        values = given.astype(leaf.dtype)
        bad, fault = ~_all_of_each(np.isfinite(values)), "is not finite"
        if leaf.constraint is not None and not bad.any():
            with np.errstate(all="ignore"):
                free = leaf.constraint.unconstrain(values)
            # A value on the edge maps to the log of the smallest float.
            edge = -0.9 * np.log(np.finfo(leaf.dtype).tiny)
            terms = abs(leaf.constraint.log_jacobian(free)) < edge
            bad = ~(_all_of_each(leaf.constraint.contains(values)) & _all_of_each(terms))
            bad |= ~linked.get(leaf.name, np.True_)
            fault = f"is not strictly inside its constraint, {leaf.constraint}"
        if bad.any():
            which = f" in chains {some(np.flatnonzero(bad).tolist())}" if len(values) > 1 else ""
            shown = some([_brief(value) for value in values[bad][:5]])
            raise ValueError(f"The start of {leaf.name}{which} {fault}: {shown}. Change init.")


def _all_of_each(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.all(tuple(range(1, flags.ndim))))


def _brief(value: Any) -> str:
    return np.array2string(np.asarray(value), threshold=6, edgeitems=2, precision=6, separator=", ")


def _refusal(
    layout: Layout, point: Point, chains: range, logdensity: Array, steep: np.ndarray
) -> ValueError:
    bad = ~np.isfinite(logdensity)
    if bad.any():
        fault = f"The log density is {some(sorted({str(v) for v in logdensity[bad]}))}"
        repair = (
            "Start inside the support, or declare it with constraints=; check the data for NaN."
        )
    else:
        bad = steep.any(0)
        names = [
            name for name, flag in zip(layout.free_names(), steep.any(1), strict=False) if flag
        ]
        fault = f"The gradient with respect to {some(names)} is not finite (NaN or inf)"
        repair = "Start elsewhere, guard both branches of each jnp.where, or use RandomWalk()."
    lanes = np.flatnonzero(bad)
    with np.errstate(all="ignore"):
        values = named_leaves(layout.unflatten(jax.tree.map(lambda a: a[lanes[:3]], point)))
    examples = "; ".join(
        f"chain {chains[lane]}: " + some([f"{k} = {_brief(v[row])}" for k, v in values.items()])
        for row, lane in enumerate(lanes[:3])
    )
    numbers = some([chains[lane] for lane in lanes], 10)
    return ValueError(
        f"{fault} at the start of {len(lanes):,} of {len(chains):,} chains ({numbers}). "
        f"{examples}. {repair}"
    )
