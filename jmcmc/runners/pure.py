"""The pure runners: one long chain, or many, from any ``(state, key) -> state``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import whole_number
from jmcmc.kernels.base import BoundKernel, Kernel
from jmcmc.kernels.custom import promoted
from jmcmc.kernels.noise import Noise, noise_shapes
from jmcmc.kernels.state import Counts
from jmcmc.model.arrays import Array, PyTree, is_traced, signature
from jmcmc.runners.stepper import Stepper
from jmcmc.runners.steps import Span, advance, advance_by_scan
from jmcmc.streams import EPOCH_STEPS, as_seed, chain_keys, jitter_phase
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.settings import standard_promotion, users_promotion
from jmcmc.tracing.traced import Graph, Traced, trace, trace_with

KernelFunction = Callable[[PyTree, jax.Array], PyTree]

_programs: LRUCache[Callable[..., tuple[PyTree, PyTree]]] = LRUCache()


def run_chain(
    kernel: KernelFunction,
    state: PyTree,
    key: jax.Array,
    draws: int,
    burn_in: int = 0,
    thin: int = 1,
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
    key: jax.Array,
    draws: int = 1,
    burn_in: int = 0,
    thin: int = 1,
) -> tuple[PyTree, PyTree]:
    """Run independent chains from states with a leading chain axis, as from ``vmap(init)``.

    Returns the final states and the kept ones, shaped ``(chain, draw, ...)``. A chain's draws
    depend on the key and its own number, not on how many chains run beside it. An array that no
    step changes is not copied for each draw: it is kept as a read-only NumPy view.

    ``jax.grad`` works through it, if the kernel's own loops have fixed lengths. The kernel is
    traced at every call, so it reads what it closes over afresh. Put many short calls inside
    ``jax.jit``.
    """
    if isinstance(kernel, Kernel) or not callable(kernel):
        raise TypeError(
            f"kernel must be a function (state, key) -> state; got {kernel!r}. "
            "Bind a built-in kernel first, as in RandomWalk(1.0).bind(logdensity)."
        )
    draws, thin = whole_number("draws", draws, 1), whole_number("thin", thin, 1)
    burn_in = whole_number("burn_in", burn_in, 0)
    if (steps := burn_in + draws * thin) + thin >= EPOCH_STEPS:
        raise ValueError(f"{steps:,} steps are too many for one call. Use jmcmc.sample.")
    states = jax.tree.map(jnp.asarray, states)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(states)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "Every array of states needs the same leading chain axis. "
            "Make them with jax.vmap(kernel.init)(positions)."
        )

    noise, step, states = _traced(kernel, states)
    graph, inputs = step.graph, (step.constants, states, as_seed(key))
    key_of_program = graph.key, tuple(jax.tree.leaves(noise)), draws
    looped = partial(_run, partial(advance, capacity=draws), graph, noise)
    program = _programs.get(key_of_program, lambda: jax.jit(looped))
    run = partial(program, span=Span.of(0, steps, burn_in + thin, thin))
    if is_traced(inputs):
        # The quick loops have traced lengths, so a derivative takes the same steps in a scan.
        scanned = partial(
            _run, advance_by_scan, graph, noise, span=Span(0, steps, burn_in + thin, thin)
        )
        run = scanned if graph.jaxpr.effects else _with_derivative_of(run, scanned)
    final, changed = run(*inputs)
    kept = (
        _repeated(leaf, draws) if new is None else new
        for leaf, new in zip(jax.tree.leaves(final), changed, strict=True)
    )
    return final, jax.tree.unflatten(jax.tree.structure(final), kept)


def _run(
    loop: Callable[..., Any],
    graph: Graph,
    noise: PyTree,
    constants: PyTree,
    states: PyTree,
    seed: Array,
    span: Span,
) -> tuple[PyTree, list[Array | None]]:
    """The final states, and the kept values of each leaf: None for an array that stays as it is."""
    inputs = graph.jaxpr.invars[len(graph.reads) :]
    leaves = zip(inputs, graph.jaxpr.outvars, jax.tree.leaves(states), strict=False)
    stays = [given is returned and leaf.size > len(leaf) for given, returned, leaf in leaves]

    def record(state: PyTree) -> list[Array | None]:
        return [None if same else a for a, same in zip(jax.tree.leaves(state), stays, strict=True)]

    stepper = Stepper(noise, lambda *own: (graph(constants, *own), Counts()), record)
    keys = chain_keys(seed, jnp.arange(len(jax.tree.leaves(states)[0])))
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states)
    final, kept, _ = loop(stepper, states, keys, span._replace(phase=jitter_phase(seed)[0]))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (final, kept))


def _with_derivative_of(function: Callable[..., Any], twin: Callable[..., Any]) -> Any:
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(twin, primals, tangents))
    return wrapped


def _repeated(leaf: jax.Array, draws: int) -> Array:
    shape = (len(leaf), draws, *leaf.shape[1:])
    if is_traced(leaf) or not isinstance(leaf.dtype, np.dtype):
        return jnp.broadcast_to(leaf[:, None], shape)
    return np.broadcast_to(np.asarray(leaf)[:, None], shape)


def _traced(kernel: KernelFunction, states: PyTree) -> tuple[PyTree, Traced, PyTree]:
    """A step's noise, the step, and the states in the types that the kernel returns."""

    def one_of(states: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), states)

    if isinstance(kernel, BoundKernel):
        bound, state = kernel, one_of(states)

        def tuned_step(tuning: PyTree, state: PyTree, noise: PyTree) -> PyTree:
            after, _ = bound.transition(
                state if tuning is None else state._replace(tuning=tuning), noise
            )
            return after._replace(tuning=state.tuning)

        # As given arrays the settings are arguments of the program, so new ones compile nothing.
        noise, tuning = bound.noise(state), bound.tuning(state) if state.tuning is None else None
        return noise, trace_with(tuned_step, tuning, state, noise_shapes(noise)), states

    noise, step = Noise("key"), users_promotion()(kernel)
    traced = trace(step, one_of(states), noise_shapes(noise))
    after = traced.graph.result
    same_structure = signature(after)[0] == signature(states)[0]
    if same_structure and signature(after) != signature(one_of(states)):
        states = jax.tree.map(promoted, states, after)
        traced = trace(step, one_of(states), noise_shapes(noise))
    if signature(traced.graph.result) != signature(one_of(states)):
        raise TypeError(
            "kernel must return a state with the structure, shapes and types that it was given: "
            f"expected {one_of(states)}, got {traced.graph.result}."
        )
    return noise, traced, states
