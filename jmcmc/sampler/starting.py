"""Put chains at their starts, and refuse starts from which they could not move."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jmcmc.errors import some
from jmcmc.model.arrays import Array, PyTree, take
from jmcmc.model.layout import Layout, Point
from jmcmc.model.names import named_leaves
from jmcmc.model.starts import Starts, jittered
from jmcmc.problem.problem import Problem, Record
from jmcmc.runners.batch import Batch
from jmcmc.sampler.agreement import Agreement
from jmcmc.streams import start_keys

_ATTEMPTS = 60


class BadStarts(ValueError):
    """It reads as the error of the first replicate that cannot start, and holds that of each."""

    def __init__(self, of_replicates: dict[int, ValueError]) -> None:
        super().__init__(*next(iter(of_replicates.values())).args)
        self.of_replicates = of_replicates

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


class _BadIndices(BadStarts, IndexError):
    pass


def start_chains(
    batch: Batch,
    problem: Problem,
    starts: Sequence[Starts],
    agreements: Sequence[Agreement] = (),
) -> Record:
    """Start each replicate's chains, and return their records. Jitter that lands where the density
    or its gradient is not finite is drawn again, ever nearer the given start.

    Replicates that have their ``agreements`` are held against the user's own functions, and have
    their own layouts, in which bounds may depend on their data.
    """
    layout, numbers = problem.layout, np.split(batch.numbers, batch.edges[1:-1])
    # Replicates often share their positions, which are then checked once.
    layouts, pairs = (
        [own.layout for own in agreements] or [layout] * len(starts),
        list(zip(starts, numbers, strict=True)),
    )
    free, rows, refusals = dict[Any, Point](), [], {}
    for replicate, (own, chains) in enumerate(pairs):
        try:
            if (key := (id(own.positions), id(layouts[replicate]))) not in free:
                free[key] = _free(layouts[replicate], own.positions)
        except ValueError as error:
            refusals[replicate] = error
            continue
        rows.append(jax.tree.map(lambda a, n=chains: a[n % len(a)], free[key]))
    if refusals:
        raise BadStarts(refusals)
    given = jax.tree.map(lambda *parts: np.concatenate(parts), *rows)
    origins = np.concatenate([own.origins[n] for own, n in pairs])
    jitters = np.array([own.jitter for own in starts])[batch.owners]
    point, bad = jax.tree.map(np.array, given), np.ones(batch.size, bool)
    scatters = bool(jitters.any() and layout.size)
    for attempt in range(_ATTEMPTS if scatters else 1):
        if scatters:
            widths = jitters[bad] * 0.5 ** (attempt // 3) * (attempt < _ATTEMPTS - 1)
            keys = start_keys(batch.seeds[:, batch.owners[bad]], origins[bad], attempt)
            point.real[bad] = jittered(given.real[bad], keys, widths)
        records = batch.start(columns := jax.tree.map(np.transpose, point))
        steep = problem.kernel.bad_gradients(layout, records.observed)
        steep = np.broadcast_to(steep, (layout.size, batch.size))
        bad = ~np.isfinite(records.logdensity) | steep.any(0)
        if not bad.any():
            break
    # First, since an index out of range can be why a density is not finite.
    for replicate, agreement in enumerate(agreements):
        places = batch.chains_of(replicate)
        try:
            agreement.check_start(take(columns, places), records.logdensity[places])
        except ValueError as error:
            refusals[replicate] = error
    for replicate in set(batch.owners[bad].tolist()) - refusals.keys():
        places = batch.chains_of(replicate)
        failed = jax.tree.map(lambda array, places=places: array[places], point)
        found = batch.numbers[places], records.logdensity[places], steep[:, places]
        refusals[replicate] = _refusal(layouts[replicate], failed, *found)
    if refusals:
        kind = _BadIndices if isinstance(refusals[min(refusals)], IndexError) else BadStarts
        raise kind(dict(sorted(refusals.items())))
    return records


def _free(layout: Layout, positions: PyTree) -> Point:
    if isinstance(positions, Point):
        return positions
    _check_values(layout, positions)
    with np.errstate(all="ignore"):
        return layout.flatten(positions)


def _check_values(layout: Layout, positions: PyTree) -> None:
    jointly = layout.jointly_inside(positions)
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
            bad |= ~jointly.get(leaf.name, np.True_)
            fault = f"is not strictly inside its constraint, {leaf.constraint}"
        if bad.any():
            which = f" in chains {some(np.flatnonzero(bad).tolist())}" if len(values) > 1 else ""
            shown = some([_brief(value) for value in values[bad][:5]])
            raise ValueError(f"The start of {leaf.name}{which} {fault}: {shown}. Change init.")


def _all_of_each(flags: Array) -> np.ndarray:
    return np.asarray(flags.all(tuple(range(1, flags.ndim))))


def _brief(value: Any) -> str:
    return np.array2string(np.asarray(value), threshold=6, edgeitems=2, precision=6, separator=", ")


def _refusal(
    layout: Layout, point: Point, chains: np.ndarray, logdensity: Array, steep: np.ndarray
) -> ValueError:
    bad = ~np.isfinite(logdensity)
    if bad.any():
        fault = f"The log density is {some(sorted({str(v) for v in logdensity[bad]}))}"
        repair = (
            "Start inside the support, or declare it with constraints=; check the data for NaN."
        )
    else:
        bad = steep.any(0)
        names = [name for name, flag in zip(layout.free_names, steep.any(1), strict=False) if flag]
        fault = f"The gradient with respect to {some(names)} is not finite (NaN or inf)"
        repair = "Start elsewhere, guard both branches of each jnp.where, or use RandomWalk()."
    rows = np.flatnonzero(bad)
    with np.errstate(all="ignore"):
        values = named_leaves(layout.unflatten(jax.tree.map(lambda a: a[rows[:3]], point)))
    examples = "; ".join(
        f"chain {chains[index]}: " + some([f"{k} = {_brief(v[row])}" for k, v in values.items()])
        for row, index in enumerate(rows[:3])
    )
    numbers = some(chains[rows].tolist(), 10)
    return ValueError(
        f"{fault} at the start of {len(rows):,} of {len(chains):,} chains ({numbers}). "
        f"{examples}. {repair}"
    )
