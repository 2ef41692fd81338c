"""The loop over steps and the vmap over chains, which every runner shares.

States and records have the chain axis last, so that a CPU's vector lanes hold different chains.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmcmc.kernels.base import Tally, Ticks
from jmcmc.kernels.noise import pool_sizes
from jmcmc.model.arrays import Array, PyTree
from jmcmc.runners.bulk_noise import FULL_LANES, chain_axes, make_tile, noise_of, rows_at
from jmcmc.runners.lanes import over_chains
from jmcmc.runners.unsynchronised import TICK_TILE_STEPS, run_tile_in_ticks

# Noise is made this many values at a time: enough to amortise the call, and still in cache.
_TILE_VALUES = 2**15

# How a block shares the vector lanes: they hold its chains, or the step's own arrays (such as its
# data), or the chains run one after another. The noise, and so the draws, are the same.
Lanes = Literal["chains", "data", "in_turn"]


@dataclass(frozen=True)
class Stepper:
    """One chain's step: its noise, its transition, and what is recorded of a state."""

    noise: PyTree
    transition: Callable[[PyTree, PyTree], tuple[PyTree, Tally]]
    record: Callable[[PyTree], PyTree]
    ticks: Ticks | None = None
    uses_gradient: bool = False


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
    def of(cls, first: int, steps: int, due: int, thin: int, phase: int = 0) -> "Span":
        return cls(
            np.uint32(first), np.int32(steps), np.int32(due), np.int32(thin), np.uint32(phase)
        )


class Carry(NamedTuple):
    states: PyTree
    tally: dict[str, Array]
    records: PyTree
    slot: Array
    due: Array


def tile_steps(noise: PyTree, chains: int) -> int:
    return max(2, min(2048, _TILE_VALUES // max(chains * sum(pool_sizes(noise).values()), 1)))


def _write(records: PyTree, record: PyTree, slot: Array) -> PyTree:
    return jax.tree.map(
        lambda rows, row: lax.dynamic_update_index_in_dim(
            rows, row, slot, 0, allow_negative_indices=False
        ),
        records,
        record,
    )


def advance(
    stepper: Stepper,
    states: PyTree,
    keys: Array,
    span: Span,
    capacity: int,
    *,
    lanes: Lanes = "chains",
) -> tuple[PyTree, PyTree, Tally]:
    """Run a block of chains over a span that holds at most ``capacity`` records.

    Returns the final states, records shaped ``(capacity, ..., chain)``, and each chain's tally.
    The span's numbers may be traced, so one compiled program serves every span.
    """
    chains = keys.shape[-1]
    if lanes == "in_turn" and chains > 1:
        return _advance_in_turn(stepper, states, keys, span, capacity)
    in_ticks = stepper.ticks is not None and chains > 1
    tile = TICK_TILE_STEPS if in_ticks else tile_steps(stepper.noise, chains)
    constant: dict[str, int] = {}

    def one_chain(state: PyTree, noise: PyTree) -> tuple[PyTree, dict[str, Array]]:
        state, tally = stepper.transition(state, noise)
        constant.update({k: v for k, v in tally._asdict().items() if isinstance(v, int)})
        return state, {k: v for k, v in tally._asdict().items() if k not in constant}

    step = over_chains(one_chain, (-1, chain_axes(stepper.noise)), keep_last=lanes == "chains")
    record = over_chains(stepper.record, (-1,))

    def run_tile(carry: Carry, noise: list[Array], length: Array) -> Carry:
        def take_step(index: Array, inner: PyTree) -> PyTree:
            states, tally = step(inner[0], noise_of(stepper.noise, rows_at(noise, index, chains)))
            return states, {name: total + tally.get(name, 0) for name, total in inner[1].items()}

        def run_to_record(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
            index, carry = loop
            if chains < FULL_LANES:
                # So small a record costs less to write at every step than a second loop would.
                stop = index + 1
                states, tally = take_step(index, (carry.states, carry.tally))
            else:
                stop = jnp.minimum(length, carry.due)
                states, tally = lax.fori_loop(index, stop, take_step, (carry.states, carry.tally))
            # A record written before it is due is overwritten when it is.
            records = _write(carry.records, record(states), carry.slot)
            reached = (stop == carry.due).astype(jnp.int32)
            due = carry.due + reached * span.thin
            return stop, Carry(states, tally, records, carry.slot + reached, due)

        first = (jnp.int32(0), carry)
        return lax.while_loop(lambda loop: loop[0] < length, run_to_record, first)[1]

    def next_tile(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
        done, carry = loop
        taken = done.astype(jnp.uint32)
        # The shift gives 0. It stops XLA from hoisting, and compiling apart, ten words of the key
        # schedule.
        noise = make_tile(stepper.noise, keys ^ (taken >> 31), span.first + taken, tile, span.phase)
        length = jnp.minimum(tile, span.steps - done)
        if in_ticks:
            carry = run_tile_in_ticks(stepper, carry, noise, length, span.thin)
        else:
            carry = run_tile(carry, noise, length)
        return done + length, carry._replace(due=carry.due - length)

    carry = Carry(
        states,
        {name: jnp.zeros(chains, jnp.int32) for name in Tally._fields},
        jax.tree.map(
            lambda a: jnp.zeros((capacity, *a.shape), a.dtype), jax.eval_shape(record, states)
        ),
        jnp.int32(0),
        jnp.int32(span.due),
    )
    _, carry = lax.while_loop(lambda loop: loop[0] < span.steps, next_tile, (jnp.int32(0), carry))
    totals = {k: total + constant.get(k, 0) * span.steps for k, total in carry.tally.items()}
    return carry.states, carry.records, Tally(**totals)


def _advance_in_turn(
    stepper: Stepper, states: PyTree, keys: Array, span: Span, capacity: int
) -> tuple[PyTree, PyTree, Tally]:
    alone = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[..., None], (states, keys))
    results = lax.map(lambda own: advance(stepper, own[0], own[1], span, capacity), alone)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), results)
