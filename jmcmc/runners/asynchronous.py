"""Run transitions of varying length without making chains wait for one another.

Under ``vmap`` a loop lasts as long as its slowest chain, at every step. Here each chain keeps its
own step number and begins its next transition as soon as it has finished the last, so chains
wait only at the end of a tile. Every chain still takes the same number of steps, with the same
noise, so the draws are those of the plain loop.

This serves accelerators. A CPU core does better still by taking its chains one by one.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.runners.bulk_noise import noise_of, rows_at
from jmcmc.runners.stepper import Carry, Stepper

ASYNCHRONOUS_TILE_STEPS = 64


def run_tile_asynchronously(
    stepper: Stepper, carry: Carry, noise: list[Array], length: Array, thin: Array
) -> Carry:
    substeps = stepper.substeps
    assert substeps is not None
    chains = carry.counts["invalid"].shape[0]
    numbers = jnp.arange(chains)

    def begin(states: PyTree, step: Array) -> PyTree:
        rows = rows_at(noise, step, chains)
        return jax.vmap(substeps.begin, (0, -1))(states, noise_of(stepper.noise, rows))

    choose = jax.vmap(select)

    def substep(loop: PyTree) -> PyTree:
        step, fresh, progress, states, totals, records = loop
        progress = choose(fresh, begin(states, jnp.minimum(step, length - 1)), progress)
        progress = jax.vmap(substeps.proceed)(states, progress)
        done = jax.vmap(substeps.is_done)(progress)
        finished = done & (step < length)
        after, counts = jax.vmap(substeps.finish)(states, progress)
        states = choose(finished, after, states)
        totals = {k: total + finished * getattr(counts, k) for k, total in totals.items()}
        step = step + finished
        since_due = step - carry.due
        is_due = finished & (since_due >= 0) & (since_due % thin == 0)
        slot = jnp.where(is_due, carry.slot + since_due // thin, jnp.iinfo(jnp.int32).max)
        records = jax.tree.map(
            lambda rows, new: rows.at[slot, ..., numbers].set(
                new, mode="drop", unique_indices=True
            ),
            records,
            jax.vmap(stepper.record)(states),
        )
        return step, done, progress, states, totals, records

    # The chain axis leads here: this is for few chains, and index their own stacks.
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), carry.states)
    step = jnp.zeros(chains, jnp.int32)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(begin, states, step))
    *_, states, totals, records = lax.while_loop(
        lambda loop: (loop[0] < length).any(),
        substep,
        (step, jnp.ones(chains, bool), blank, states, carry.counts, carry.records),
    )
    recorded = jnp.maximum((length - carry.due) // thin + 1, 0)
    return carry._replace(
        states=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states),
        counts=totals,
        records=records,
        slot=carry.slot + recorded,
        due=carry.due + recorded * thin,
    )
