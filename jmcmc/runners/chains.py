"""The pure runners: one long chain, or many, from any ``(state, key) -> state``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import whole_number
from jmcmc.kernels.base import Kernel, Tally
from jmcmc.kernels.bound import BoundKernel
from jmcmc.kernels.noise import Noise
from jmcmc.model.arrays import Array, PyTree, signature
from jmcmc.model.identity import Recent, identify
from jmcmc.runners.core import Span, Stepper, advance
from jmcmc.streams import EPOCH_STEPS, chain_keys, seed_words

KernelFunction = Callable[[PyTree, Array], PyTree]

_programs: Recent[Callable[..., tuple[PyTree, PyTree]]] = Recent()


def run_chain(
    kernel: KernelFunction, state: PyTree, key: Array, draws: int, burn_in: int = 0, thin: int = 1
) -> tuple[PyTree, PyTree]:
    """Run one chain; return its final state and the kept states, stacked along a draw axis.

    Draw number s, from 1, is the state after ``burn_in + s * thin`` transitions. It is the first
    chain of ``run_chains`` with the same key.

    >>> final, kept = run_chain(lambda n, key: n + 1, 0, jax.random.key(0), draws=3, burn_in=10)
    >>> kept.tolist()
    [11, 12, 13]
    """
    states = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], state)
    return jax.tree.map(lambda leaf: leaf[0], run_chains(kernel, states, key, draws, burn_in, thin))


def run_chains(
    kernel: KernelFunction,
    states: PyTree,
    key: Array,
    draws: int = 1,
    burn_in: int = 0,
    thin: int = 1,
) -> tuple[PyTree, PyTree]:
    """Run independent chains from states with a leading chain axis, as from ``vmap(init)``.

    Returns the final states and the kept ones, shaped ``(chain, draw, ...)``. A chain's draws
    depend on the key and its own number, not on how many chains run beside it.
    """
    if isinstance(kernel, Kernel) or not callable(kernel):
        raise TypeError(
            f"kernel must be a function (state, key) -> state; got {kernel!r}. "
            "Bind a built-in kernel first, as in RandomWalk(1.0).bind(logdensity)."
        )
    draws, thin = whole_number("draws", draws, 1), whole_number("thin", thin, 1)
    steps = whole_number("burn_in", burn_in, 0) + draws * thin
    if steps + thin >= EPOCH_STEPS:
        raise ValueError(f"{steps:,} steps are too many for one call. Use jmcmc.sample.")
    states = jax.tree.map(jnp.asarray, states)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(states)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "Every array of states needs the same leading chain axis. "
            "Make them with jax.vmap(kernel.init)(positions)."
        )

    def run(states: PyTree, words: Array, span: Span) -> tuple[PyTree, PyTree]:
        stepper, states = _stepper(kernel, states)
        keys = chain_keys(words, jnp.arange(len(jax.tree.leaves(states)[0])))
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states)
        final, kept, _ = advance(stepper, states, keys, span, draws)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (final, kept))

    span = Span(np.uint32(0), np.int32(steps), np.int32(burn_in + thin), np.int32(thin))
    program = _programs.get((identify(kernel), draws), lambda: jax.jit(run))
    return program(states, seed_words(key), span)


def _stepper(kernel: KernelFunction, states: PyTree) -> tuple[Stepper, PyTree]:
    """Also returns the states, with Python numbers given the types that the kernel returns."""
    state = jax.tree.map(lambda leaf: leaf[0], states)
    if isinstance(kernel, BoundKernel):
        return Stepper(kernel.noise(state), kernel.transition, lambda state: state), states
    after = jax.eval_shape(kernel, state, jax.random.key(0))
    if signature(after)[0] == signature(state)[0]:
        states = jax.tree.map(_promoted, states, after)
        state = jax.tree.map(lambda leaf: leaf[0], states)
        after = jax.eval_shape(kernel, state, jax.random.key(0))
    if signature(after) != signature(state):
        raise TypeError(
            "kernel must return a state with the structure, shapes and types that it was given: "
            f"expected {jax.eval_shape(lambda: state)}, got {after}."
        )
    return Stepper(Noise("key"), lambda s, key: (kernel(s, key), Tally()), lambda s: s), states


def _promoted(leaf: Array, returned: jax.ShapeDtypeStruct) -> Array:
    if leaf.dtype == returned.dtype:
        return leaf
    return leaf.astype(jnp.result_type(leaf, returned.dtype))
