"""Run transitions of varying length without making chains wait for one another.

Under ``vmap`` a loop lasts as long as its slowest chain, at every step. Here each chain keeps its
own step number and begins its next transition as soon as it has finished the last, so chains
wait only at the end of a tile. Every chain still takes the same number of steps, with the same
noise, so the draws are those of the plain loop.

This serves accelerators. A CPU core does better still by taking its chains in turn.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.runners.bulk_noise import noise_of, rows_at

if TYPE_CHECKING:
    from jmcmc.runners.core import Carry, Stepper

TICK_TILE_STEPS = 64


def run_tile_in_ticks(
    stepper: "Stepper", carry: "Carry", noise: list[Array], length: Array, thin: Array
) -> "Carry":
    ticks = stepper.ticks
    assert ticks is not None
    chains = carry.tally["invalid"].shape[0]
    lanes = jnp.arange(chains)

    def begin(states: PyTree, step: Array) -> PyTree:
        rows = rows_at(noise, step, chains)
        return jax.vmap(ticks.begin, (0, -1))(states, noise_of(stepper.noise, rows))

    choose = jax.vmap(select)

    def tick(loop: PyTree) -> PyTree:
        step, fresh, progress, states, totals, records = loop
        progress = choose(fresh, begin(states, jnp.minimum(step, length - 1)), progress)
        progress = jax.vmap(ticks.tick)(states, progress)
        done = jax.vmap(ticks.is_done)(progress)
        finished = done & (step < length)
        after, tally = jax.vmap(ticks.finish)(states, progress)
        states = choose(finished, after, states)
        totals = {k: total + finished * getattr(tally, k) for k, total in totals.items()}
        step = step + finished
        since_due = step - carry.due
        is_due = finished & (since_due >= 0) & (since_due % thin == 0)
        slot = jnp.where(is_due, carry.slot + since_due // thin, jnp.iinfo(jnp.int32).max)
        records = jax.tree.map(
            lambda rows, new: rows.at[slot, ..., lanes].set(new, mode="drop", unique_indices=True),
            records,
            jax.vmap(stepper.record)(states),
        )
        return step, done, progress, states, totals, records

    # The chain axis leads here: ticks are for few chains, and index their own stacks.
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), carry.states)
    step = jnp.zeros(chains, jnp.int32)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(begin, states, step))
    *_, states, totals, records = lax.while_loop(
        lambda loop: (loop[0] < length).any(),
        tick,
        (step, jnp.ones(chains, bool), blank, states, carry.tally, carry.records),
    )
    recorded = jnp.maximum((length - carry.due) // thin + 1, 0)
    return carry._replace(
        states=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states),
        tally=totals,
        records=records,
        slot=carry.slot + recorded,
        due=carry.due + recorded * thin,
    )
