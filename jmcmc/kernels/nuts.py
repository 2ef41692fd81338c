"""The No-U-Turn sampler, with multinomial draws, built one leapfrog step at a time."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmcmc.errors import whole_number
from jmcmc.kernels.hamiltonian import (
    GradientCache,
    GradientState,
    Hamiltonian,
    moved_to,
    start_of,
    step_size_of,
    with_next_factor,
)
from jmcmc.kernels.leapfrog import DIVERGENCE, PhasePoint, error_after_cut, is_divergent, leapfrog
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.settings import (
    pytree_of,
)
from jmcmc.kernels.state import Counts, State, Substeps
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target


class Subtree(NamedTuple):
    """Consecutive points of a trajectory, and the one drawn from among them."""

    candidate: PhasePoint
    log_weight: Array
    momentum_sum: Array


class Tree(NamedTuple):
    start: PhasePoint
    edge: PhasePoint  # the end that is growing
    far_edge: PhasePoint
    built: Subtree  # the doublings that are complete
    half: Subtree  # the doubling under way, which is dropped if it turns
    # For each open subtree of the doubling: its first momentum, and the sum of those before it.
    first_momenta: Array
    earlier_sums: Array
    depth: Array
    leaf: Array
    steps: Array
    acceptance_sum: Array
    diverging: Array
    outside: Array
    invalid: Array
    stopped: Array
    climbed: Array
    forwards: Array
    merge_log_uniforms: Array
    key_data: jax.Array
    leaf_uniform: Array
    step_size: Array


@pytree_of("step_size", "metric", "reparameterise")
@dataclass(frozen=True, eq=False)
class NUTS(Hamiltonian):
    """The No-U-Turn sampler: the default for fewer than 16 chains, and good on hard geometry.

    Args:
        step_size: None tunes it to ``target_acceptance`` (0.8 by default, and more if
            trajectories diverge).
        max_depth: A trajectory doubles at most this many times.
        metric, reparameterise: As for ``HMC``.
    """

    step_size: Any = None
    max_depth: int = 10
    _: KW_ONLY
    metric: Any = "auto"
    target_acceptance: float | None = None
    reparameterise: Any = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if whole_number("max_depth", self.max_depth, 1) > 24:
            raise ValueError(f"max_depth must be at most 24; got {self.max_depth}.")

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], GradientCache]:
        stats, cache = super().blank(target, point)
        stats |= {"tree_depth": jnp.int32(0), "reached_max_treedepth": jnp.asarray(False)}
        return stats, cache

    def noise(self, layout: Layout) -> PyTree:
        return (
            Noise("normal", (layout.size,), layout.dtype),
            Noise("uniform", (2 * self.max_depth + 1,), layout.dtype),
            Noise("key"),
        )

    def substeps(self, target: Target) -> Substeps:
        return Substeps(self._begin, partial(_grow, target), self._is_done, self._finish)

    def transition(
        self, target: Target, state: GradientState, noise: PyTree
    ) -> tuple[State, Counts]:
        tree = jax.lax.while_loop(
            lambda tree: ~self._is_done(tree),
            partial(_grow, target, state),
            self._begin(state, noise),
        )
        return self._finish(state, tree)

    def _begin(self, state: GradientState, noise: PyTree) -> Tree:
        momentum, uniforms, key = noise
        start = start_of(state, momentum)
        built = Subtree(start, jnp.zeros_like(state.logdensity), momentum)
        stack = jnp.zeros((self.max_depth, momentum.size), momentum.dtype)
        count, flag = jnp.int32(0), jnp.asarray(False)
        return Tree(
            *(start, start, start, built, _emptied(built), stack, stack),
            *(count, count, count, jnp.zeros_like(state.logdensity), flag, flag, flag, flag, flag),
            forwards=uniforms[: self.max_depth] < 0.5,
            merge_log_uniforms=jnp.log(uniforms[self.max_depth : -1]),
            key_data=jax.random.key_data(key)[:2],  # other generators have longer keys
            leaf_uniform=uniforms[-1],
            # The first direction takes one bit of its uniform, and the rest is another.
            step_size=step_size_of(state) * state.tuning.shortening(2 * uniforms[0] % 1),
        )

    def _is_done(self, tree: Tree) -> Array:
        return tree.stopped | (tree.depth >= self.max_depth)

    def _finish(self, state: GradientState, tree: Tree) -> tuple[State, Counts]:
        # A step out of the support says nothing about the step size, unless it was the first.
        stats = {
            "acceptance_rate": tree.acceptance_sum / jnp.maximum(tree.steps - tree.outside, 1),
            "diverging": tree.diverging,
            "step_size": step_size_of(state),
            "n_steps": tree.steps,
            "tree_depth": 32 - jax.lax.clz(tree.steps),
            "reached_max_treedepth": ~tree.stopped,
        }
        state = moved_to(state, tree.built.candidate, stats)
        state = with_next_factor(state, tree.climbed)
        return state, Counts(tree.steps, tree.steps, tree.invalid.astype(jnp.int32))


def _emptied(subtree: Subtree) -> Subtree:
    log_weight = jnp.full_like(subtree.log_weight, -jnp.inf)
    return Subtree(subtree.candidate, log_weight, jnp.zeros_like(subtree.momentum_sum))


def _turns(one_end: Array, other_end: Array, momentum_sum: Array) -> Array:
    span = momentum_sum - 0.5 * (one_end + other_end)
    return (jnp.sum(one_end * span, -1) <= 0) | (jnp.sum(other_end * span, -1) <= 0)


def _grow(target: Target, state: GradientState, tree: Tree) -> Tree:
    """Add one leaf, and merge the doubling into the tree if that completes it."""
    levels = jnp.arange(tree.forwards.size)
    forwards = jnp.any(tree.forwards & (levels == tree.depth))
    step_size = jnp.where(forwards, 1, -1) * tree.step_size
    box = state.tuning.within_reach(tree.start.real)
    edge = leapfrog(target.value_and_gradient, state.tuning, step_size, tree.edge, box)
    was_cut = box.touches(edge.real).any()
    error, climbed = error_after_cut(tree.start, edge, was_cut)
    usable = jnp.isfinite(edge.logdensity) & (error < DIVERGENCE)
    log_weight = jnp.where(usable, -error, -jnp.inf)

    half_weight = jnp.logaddexp(tree.half.log_weight, log_weight)
    drawn = tree.leaf_uniform < jnp.exp(log_weight - half_weight)
    candidate = select(drawn, edge, tree.half.candidate)
    half = Subtree(candidate, half_weight, tree.half.momentum_sum + edge.momentum)

    # An even leaf opens subtrees; an odd one closes as many as it has trailing ones.
    top = jax.lax.population_count(tree.leaf >> 1)
    opens = ((tree.leaf & 1 == 0) & (levels == top))[:, None]
    closing = jax.lax.population_count(tree.leaf & ~(tree.leaf + 1))
    turns = _turns(tree.first_momenta, edge.momentum, half.momentum_sum - tree.earlier_sums)
    dropped = ~usable | jnp.any(turns & (levels <= top) & (levels > top - closing))

    key = jax.random.fold_in(jax.random.wrap_key_data(tree.key_data, impl="threefry2x32"), 0)
    key_data = jax.random.key_data(key)
    tree = tree._replace(
        edge=edge,
        half=half,
        first_momenta=jnp.where(opens, edge.momentum, tree.first_momenta),
        earlier_sums=jnp.where(opens, tree.half.momentum_sum, tree.earlier_sums),
        leaf=tree.leaf + 1,
        steps=tree.steps + 1,
        acceptance_sum=tree.acceptance_sum + jnp.exp(jnp.minimum(log_weight, 0)),
        diverging=is_divergent(tree.start, edge) & ~was_cut,
        outside=~jnp.isfinite(edge.logdensity) | (was_cut & ~usable),
        invalid=~(edge.logdensity < jnp.inf),
        stopped=dropped,
        climbed=tree.climbed | climbed,
        key_data=key_data,
        leaf_uniform=(key_data[0] >> 8).astype(tree.leaf_uniform.dtype) * 2.0**-24,
    )
    merged = _merged(tree, forwards)
    merged = merged._replace(stopped=merged.stopped | was_cut)
    return select(~dropped & (tree.leaf == 1 << tree.depth), merged, tree)


def _merged(tree: Tree, forwards: Array) -> Tree:
    """Favouring the new half moves the draw far from the start, and keeps the target."""
    built, half, levels = tree.built, tree.half, jnp.arange(tree.forwards.size)
    log_uniform = jnp.sum(jnp.where(levels == tree.depth, tree.merge_log_uniforms, 0))
    built = Subtree(
        select(log_uniform < half.log_weight - built.log_weight, half.candidate, built.candidate),
        jnp.logaddexp(built.log_weight, half.log_weight),
        built.momentum_sum + half.momentum_sum,
    )
    reverses = jnp.any(tree.forwards & (levels == tree.depth + 1)) != forwards
    edge, far_edge = select(reverses, (tree.far_edge, tree.edge), (tree.edge, tree.far_edge))
    return tree._replace(
        edge=edge,
        far_edge=far_edge,
        built=built,
        half=_emptied(half),
        depth=tree.depth + 1,
        leaf=jnp.int32(0),
        stopped=_turns(edge.momentum, far_edge.momentum, built.momentum_sum),
    )
