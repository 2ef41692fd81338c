"""The pure runners: one long chain, or many, from any ``(state, key) -> state``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jmcmc.errors import whole_number
from jmcmc.kernels.base import Kernel, Tally
from jmcmc.kernels.bound import BoundKernel
from jmcmc.kernels.noise import Noise, noise_shapes
from jmcmc.model.arrays import Array, PyTree, is_traced, signature
from jmcmc.runners.core import Span, Stepper, advance
from jmcmc.streams import EPOCH_STEPS, chain_keys, jitter_phase, seed_words
from jmcmc.tracing.cache import Recent
from jmcmc.tracing.fingerprint import has_derivative_rules
from jmcmc.tracing.settings import standard_promotion, users_promotion
from jmcmc.tracing.traced import Traced, trace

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


@standard_promotion()
@jax.disable_jit(False)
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

    The kernel is traced at every call, so it reads what it closes over afresh. Put many short calls
    inside ``jax.jit``.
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

    noise, step, states = _traced(kernel, states)
    graph = step.graph

    def run(constants: PyTree, states: PyTree, words: Array, span: Span) -> tuple[PyTree, PyTree]:
        stepper = Stepper(noise, lambda *own: (graph(constants, *own), Tally()), lambda s: s)
        keys = chain_keys(words, jnp.arange(len(jax.tree.leaves(states)[0])))
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states)
        span = span._replace(phase=jitter_phase(words))
        final, kept, _ = advance(stepper, states, keys, span, draws)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (final, kept))

    span = Span.of(0, steps, burn_in + thin, thin)
    # A derivative around this call would run rules that the key leaves out.
    shares = not (is_traced((step.constants, states)) and has_derivative_rules(graph.jaxpr))
    requests = tuple(jax.tree.leaves(noise))
    program = _programs.get((graph.key, requests, draws), lambda: jax.jit(run)) if shares else run
    return program(step.constants, states, seed_words(key), span)


def _traced(kernel: KernelFunction, states: PyTree) -> tuple[PyTree, Traced, PyTree]:
    """A step's noise, the step, and the states in the types that the kernel returns."""

    def one_of(states: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), states)

    if isinstance(kernel, BoundKernel):
        noise = kernel.noise(one_of(states))
        step = lambda state, noise: kernel.transition(state, noise)[0]
        return noise, trace(step, one_of(states), noise_shapes(noise)), states

    noise, step = Noise("key"), users_promotion()(kernel)
    traced = trace(step, one_of(states), noise_shapes(noise))
    after = traced.graph.result
    same_structure = signature(after)[0] == signature(states)[0]
    if same_structure and signature(after) != signature(one_of(states)):
        states = jax.tree.map(_promoted, states, after)
        traced = trace(step, one_of(states), noise_shapes(noise))
    if signature(traced.graph.result) != signature(one_of(states)):
        raise TypeError(
            "kernel must return a state with the structure, shapes and types that it was given: "
            f"expected {one_of(states)}, got {traced.graph.result}."
        )
    return noise, traced, states


def _promoted(leaf: Array, returned: jax.ShapeDtypeStruct) -> Array:
    if leaf.dtype == returned.dtype:
        return leaf
    return leaf.astype(jnp.result_type(leaf, returned.dtype))
