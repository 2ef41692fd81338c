"""The loop over steps and the vmap over chains, which every runner shares.

States and records have the chain axis last, so that a CPU vectorises over chains. The noise
of many steps, a *tile*, is made at once.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmcmc.kernels.state import Counts
from jmcmc.model.arrays import Array, PyTree
from jmcmc.runners.asynchronous import ASYNCHRONOUS_TILE_STEPS, run_tile_asynchronously
from jmcmc.runners.bulk_noise import (
    VECTOR_CHAINS,
    chain_axes,
    make_tile,
    noise_of,
    row_at,
    rows_at,
    tile_steps,
)
from jmcmc.runners.chain_first import over_first_axis
from jmcmc.runners.chain_last import over_chains
from jmcmc.runners.stepper import Carry, Stepper

# What a CPU vectorises over: a block's chains, or a step's own arrays (such as its data), or those
# arrays with the chains taken one after another. The noise, and so the draws, are the same.
Vectorisation = Literal["chains", "data", "one_by_one"]


class Span(NamedTuple):
    """Take ``steps`` steps from number ``first``; record after ``due`` and then every ``thin``.

    ``phase`` is where the sequence of jitters begins, which all chains share.
    """

    first: Any
    steps: Any
    due: Any
    thin: Any
    phase: Any = np.uint32(0)

    @classmethod
    def of(cls, first: int, steps: int, due: int, thin: int) -> "Span":
        return cls(np.uint32(first), np.int32(steps), np.int32(due), np.int32(thin))

    def after(self, steps: int, phase: np.uint32) -> "Span":
        return self._replace(first=self.first + np.uint32(steps), phase=phase)


def _write(records: PyTree, record: PyTree, slot: Array) -> PyTree:
    return jax.tree.map(
        lambda rows, row: lax.dynamic_update_index_in_dim(
            rows, row, slot, 0, allow_negative_indices=False
        ),
        records,
        record,
    )


def _next_record(carry: Carry, steps: Array, thin: Array) -> tuple[Array, Array]:
    """Its slot, and when it is due, once so many ``steps`` of the tile are taken."""
    reached = (steps == carry.due).astype(jnp.int32)
    return carry.slot + reached, carry.due + reached * thin


def advance(
    stepper: Stepper,
    states: PyTree,
    keys: Array,
    span: Span,
    capacity: int,
    *,
    over: Vectorisation = "chains",
    in_branches: bool = False,
) -> tuple[PyTree, PyTree, Counts]:
    """Run a block of chains over a span that holds at most ``capacity`` records.

    Returns the final states, records shaped ``(capacity, ..., chain)``, and each chain's counts.
    The span's numbers may be traced, so one compiled program serves every span.
    ``in_branches`` changes only the form of the loop; ``wants_branches`` says where it is quicker.
    """
    chains = keys.shape[-1]
    if over == "one_by_one" and chains > 1:
        return _advance_one_by_one(stepper, states, keys, span, capacity)
    is_ragged = stepper.substeps is not None and chains > 1
    tile = ASYNCHRONOUS_TILE_STEPS if is_ragged else tile_steps(stepper.noise, chains)
    # So small a record costs less to write at every step than a second loop would.
    block = _LockStep(stepper, chains, over, records_every_step=chains < VECTOR_CHAINS)
    run_tile = block.run_tile_in_branches if in_branches else block.run_tile

    def next_tile(loop: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        done, carry = loop
        taken = done.astype(jnp.uint32)
        # The shift gives 0. It stops XLA from hoisting, and compiling apart, ten words of the key
        # schedule.
        noise = make_tile(stepper.noise, keys ^ (taken >> 31), span.first + taken, tile, span.phase)
        length = jnp.minimum(tile, span.steps - done)
        if is_ragged:
            carry = run_tile_asynchronously(stepper, carry, noise, length, span.thin)
        else:
            noise_at = lambda index: noise_of(stepper.noise, rows_at(noise, index, chains))
            carry = run_tile(carry, noise_at, length, span.thin)
        return done + length, carry._replace(due=carry.due - length)

    first = jnp.int32(0), block.begin(states, span, capacity)
    _, carry = lax.while_loop(lambda loop: loop[0] < span.steps, next_tile, first)
    return block.finish(carry, span)


def advance_with_noise(
    stepper: Stepper,
    states: PyTree,
    noise: PyTree,
    span: Span,
    capacity: int,
    *,
    over: Vectorisation = "chains",
) -> tuple[PyTree, PyTree, Counts]:
    """As ``advance``, in one loop that is quick to compile, for a span whose noise is given.

    Each array of ``noise`` has a leading axis of steps. Over ``"data"``, the chain axis of states,
    records and a step's noise comes first, which spares transposing.
    """
    is_first = over == "data"
    chains = jax.tree.leaves(states)[0].shape[0 if is_first else -1]
    block = _LockStep(stepper, chains, over, records_every_step=True, chains_first=is_first)
    noise_at = lambda index: jax.tree.map(lambda rows: row_at(rows, index), noise)
    carry = block.run_tile(block.begin(states, span, capacity), noise_at, span.steps, span.thin)
    return block.finish(carry, span)


class _LockStep:
    """The chains of a block, taking each step together."""

    def __init__(
        self,
        stepper: Stepper,
        chains: int,
        over: Vectorisation,
        *,
        records_every_step: bool,
        chains_first: bool = False,
    ) -> None:
        self._chains, self._records_every_step = chains, records_every_step
        # Counts that are the same at every step, as tracing the step shows.
        self._constant = constant = dict[str, int]()

        def one_chain(state: PyTree, noise: PyTree) -> tuple[PyTree, dict[str, Array]]:
            state, counts = stepper.transition(state, noise)
            constant.update({k: v for k, v in counts._asdict().items() if isinstance(v, int)})
            return state, {k: v for k, v in counts._asdict().items() if k not in constant}

        axes = chain_axes(stepper.noise, 0 if chains_first else -1)
        self._step: Callable[..., PyTree]
        if chains_first:
            self._step = over_first_axis(one_chain, (0, axes))
            self._record = jax.vmap(stepper.record)
        else:
            self._step = over_chains(one_chain, (-1, axes), keep_last=over == "chains")
            self._record = over_chains(stepper.record, (-1,))

    def begin(self, states: PyTree, span: Span, capacity: int) -> Carry:
        shapes = jax.eval_shape(self._record, states)
        return Carry(
            states,
            {name: jnp.zeros(self._chains, jnp.int32) for name in Counts._fields},
            jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), shapes),
            jnp.int32(0),
            jnp.int32(span.due),
        )

    def run_tile(
        self, carry: Carry, noise_at: Callable[[Array], PyTree], length: Array, thin: Array
    ) -> Carry:
        """Take ``length`` steps, and write each record that falls due."""

        def take_step(index: Array, inner: PyTree) -> PyTree:
            return self._counted_step(inner[0], inner[1], noise_at(index))

        def run_to_record(loop: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
            index, carry = loop
            if self._records_every_step:
                stop = index + 1
                states, counts = take_step(index, (carry.states, carry.counts))
            else:
                stop = jnp.minimum(length, carry.due)
                states, counts = lax.fori_loop(index, stop, take_step, (carry.states, carry.counts))
            # A record written before it is due is overwritten when it is.
            records = _write(carry.records, self._record(states), carry.slot)
            return stop, Carry(states, counts, records, *_next_record(carry, stop, thin))

        first = (jnp.int32(0), carry)
        return lax.while_loop(lambda loop: loop[0] < length, run_to_record, first)[1]

    def run_tile_in_branches(
        self, carry: Carry, noise_at: Callable[[Array], PyTree], length: Array, thin: Array
    ) -> Carry:
        """As ``run_tile``, with the step and the write each in a branch that is always taken."""

        def take_step(loop: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
            index, carry = loop
            noise, always = noise_at(index), index < length

            def move(small: PyTree) -> PyTree:
                index, carry, _ = small
                moved = self._counted_step(carry.states, carry.counts, noise)
                after = Carry(*moved, None, *_next_record(carry, index + 1, thin))
                return index + 1, after, (self._record(after.states), carry.slot)

            small = index, carry._replace(records=None), (self._record(carry.states), carry.slot)
            index, after, row = lax.cond(always, move, lambda same: same, small)
            write = lambda records: _write(records, *row)
            records = lax.cond(always, write, lambda same: same, carry.records)
            return index, after._replace(records=records)

        return lax.while_loop(lambda loop: loop[0] < length, take_step, (jnp.int32(0), carry))[1]

    def _counted_step(self, states: PyTree, totals: PyTree, noise: PyTree) -> tuple[PyTree, PyTree]:
        states, counts = self._step(states, noise)
        return states, {name: total + counts.get(name, 0) for name, total in totals.items()}

    def finish(self, carry: Carry, span: Span) -> tuple[PyTree, PyTree, Counts]:
        totals = {k: n + self._constant.get(k, 0) * span.steps for k, n in carry.counts.items()}
        return carry.states, carry.records, Counts(**totals)


def _advance_one_by_one(
    stepper: Stepper, states: PyTree, keys: Array, span: Span, capacity: int
) -> tuple[PyTree, PyTree, Counts]:
    alone = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[..., None], (states, keys))
    results = lax.map(lambda own: advance(stepper, own[0], own[1], span, capacity), alone)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), results)


def advance_by_scan(
    stepper: Stepper, states: PyTree, keys: Array, span: Span
) -> tuple[PyTree, PyTree, None]:
    """The steps of ``advance`` in plain ``scan`` and ``vmap``, which JAX can differentiate.

    The span's lengths must be Python integers.
    """
    step = jax.vmap(lambda *own: stepper.transition(*own)[0], (-1, chain_axes(stepper.noise)), -1)

    def take_step(states: PyTree, number: Array) -> tuple[PyTree, None]:
        tile = make_tile(stepper.noise, keys, number, 1, span.phase)
        return step(
            states, noise_of(stepper.noise, rows_at(tile, jnp.int32(0), keys.shape[-1]))
        ), None

    def take_draw(states: PyTree, first: Array) -> tuple[PyTree, PyTree]:
        states, _ = lax.scan(take_step, states, first + jnp.arange(span.thin, dtype=jnp.uint32))
        return states, stepper.record(states)

    burn_in = span.due - span.thin
    if burn_in:
        states, _ = lax.scan(take_step, states, jnp.arange(burn_in, dtype=jnp.uint32))
    firsts = jnp.arange(burn_in, span.steps, span.thin, dtype=jnp.uint32)
    return *lax.scan(take_draw, states, firsts), None
