"""One scan of a tempering ladder: swaps, the target rung's jump, and a move on every rung."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmcmc.adaptation.mixture import Components
from jmcmc.adaptation.student import freedom
from jmcmc.adaptation.tempering.ladder import Ladder
from jmcmc.adaptation.tempering.schedule import log_swap_ratios
from jmcmc.kernels.accept import decide
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target


class Samples(NamedTuple):
    """What swaps carry from rung to rung, along a first axis."""

    position: Point
    log_target: Array
    log_reference: Array
    # Whether it has been at the reference since it was last at the target.
    is_rising: Array


class LadderCache(NamedTuple):
    samples: Samples
    # Each rung's stats and cache, which stay with the rung.
    stats: dict[str, Array]
    local: PyTree
    # Which pairs swap next. They alternate strictly, which is what carries samples along.
    parity: Array
    log_stones: Array


class ScanNoise(NamedTuple):
    swaps: PyTree
    local: PyTree
    reference: PyTree
    jump: PyTree


def jump_noise(layout: Layout) -> tuple[Noise, ...]:
    normals = (
        Noise("normal", (size,), layout.dtype) for size in (layout.size, freedom(layout.size))
    )
    return *normals, Noise("uniform", (), layout.dtype), Noise("log_uniform", (), layout.dtype)


@dataclass(frozen=True)
class Scan:
    """``log_reference`` is in the free space, and ``drawn`` turns noise into a draw of it."""

    kernel: Kernel
    target: Target
    ladder: Ladder
    log_reference: Callable[[Point], Array]
    drawn: Callable[[PyTree], Point]

    def __call__(self, state: State, noise: ScanNoise) -> tuple[State, Counts]:
        cache: LadderCache = state.cache
        top = _at(cache.samples, 0)._replace(position=state.position, log_target=state.logdensity)
        samples = self._swapped(_put(cache.samples, 0, top), cache.parity, noise.swaps)
        top = _at(samples, 0)
        has_arrived, top = top.is_rising, top._replace(is_rising=jnp.asarray(False))
        counts = Counts(1)
        if self.ladder.jump is not None:
            top, counts = self._jumped(top, self.ladder.jump, noise.jump), Counts(2)
        last = self.ladder.rungs - 1
        samples = _put(_put(samples, last, self._fresh(top, noise.reference)), 0, top)

        def move(rung: Array, loop: tuple[LadderCache, Counts]) -> tuple[LadderCache, Counts]:
            cache, own = self._moved(loop[0], rung, noise.local)
            # Hot rungs go where any density may fail, and no draw is the worse for it.
            own = own._replace(invalid=jnp.where(rung == 0, own.invalid, 0))
            return cache, Counts(*map(jnp.int32, loop[1].plus(own)))

        first = (
            cache._replace(samples=samples, parity=1 - cache.parity),
            Counts(*map(jnp.int32, counts)),
        )
        cache, counts = jax.lax.fori_loop(jnp.int32(0), jnp.maximum(last, 1), move, first)
        top, trips = _at(cache.samples, 0), state.stats["round_trips"] + has_arrived
        stats = _at(cache.stats, 0) | {"round_trips": jnp.where(self.ladder.is_frozen, trips, 0)}
        cache = cache._replace(log_stones=self._log_stones(cache.samples))
        return State(top.position, top.log_target, stats, state.tuning, cache), counts

    def _swapped(self, samples: Samples, parity: Array, log_uniforms: Array) -> Samples:
        excess, pairs = samples.log_target - samples.log_reference, jnp.arange(len(log_uniforms))
        ratios = log_swap_ratios(self.ladder.betas, excess)
        swaps = (log_uniforms < ratios) & ((pairs & 1) == parity) & (pairs < self.ladder.rungs - 1)
        no = jnp.zeros(1, bool)
        takes_next, takes_last = jnp.concatenate([swaps, no]), jnp.concatenate([no, swaps])

        def swapped(array: Array) -> Array:
            shape = (-1,) + (1,) * (array.ndim - 1)
            others = jnp.where(takes_last.reshape(shape), jnp.roll(array, 1, 0), array)
            return jnp.where(takes_next.reshape(shape), jnp.roll(array, -1, 0), others)

        return Samples(*jax.tree.map(swapped, samples))

    def _jumped(self, top: Samples, jump: Components, noise: PyTree) -> Samples:
        """An independence proposal from all the modes, which gets their weights right."""
        white, for_chi_square, uniform, log_uniform = noise
        nu, weights = len(for_chi_square), jnp.cumsum(jnp.exp(jump.log_weights))
        component = jnp.sum(uniform * weights[-1] > weights[:-1])
        real = jump.coloured(component, white * jnp.sqrt(nu / jnp.sum(for_chi_square**2)))
        point = select(self.ladder.rungs > 1, Point(real), top.position)
        proposed = top._replace(position=point, log_target=self.target.logdensity(point))
        back, forth = (
            jax.nn.logsumexp(jump.log_terms(own.position.real, nu)) for own in (top, proposed)
        )
        log_ratio = (proposed.log_target - top.log_target) + (back - forth)
        accepted = decide(log_ratio, proposed.log_target, log_uniform).accepted
        return Samples(*select(accepted, proposed, top))

    def _fresh(self, top: Samples, noise: PyTree) -> Samples:
        point = select(self.ladder.rungs > 1, self.drawn(noise), top.position)
        log_target = self.target.logdensity(point)
        log_target = jnp.where(log_target < jnp.inf, log_target, -jnp.inf)
        return Samples(point, log_target, self._log_reference(point), jnp.asarray(True))

    def _moved(self, cache: LadderCache, rung: Array, noise: PyTree) -> tuple[LadderCache, Counts]:
        beta, old = _at(self.ladder.betas, rung), _at(cache.samples, rung)
        logdensity = _blended(beta, old.log_target, self._log_reference(old.position))
        stats, tuning, local = _at((cache.stats, self.ladder.local, cache.local), rung)
        # A jitter is one for all rungs, and has no axis of them.
        request = self.kernel.noise(self.target.layout)
        own = jax.tree.map(lambda a, b: b if a.kind == "jitter" else _at(b, rung), request, noise)
        state = State(old.position, logdensity, stats, tuning, local)
        state, counts, _ = self.kernel.advance_within(
            self._tempered(beta), state, own, moved=True, stale=False
        )
        log_reference = self._log_reference(state.position)
        log_target = (state.logdensity - _blended(beta, 0, log_reference)) / beta
        log_target = jnp.where(state.position.equals(old.position), old.log_target, log_target)
        new = Samples(state.position, log_target, log_reference, old.is_rising)
        samples, stats, local = _put(cache[:3], rung, (new, state.stats, state.cache))
        return cache._replace(samples=samples, stats=stats, local=local), counts

    def _tempered(self, beta: Array) -> Target:
        target = self.target
        reference = Target.differentiated(target.layout, self._log_reference, ())

        def logdensity(point: Point) -> Array:
            return _blended(beta, target.logdensity(point), reference.logdensity(point))

        def with_gradient(point: Point) -> tuple[Array, Array]:
            pairs = zip(target.with_gradient(point), reference.with_gradient(point), strict=True)
            value, gradient = (_blended(beta, *pair) for pair in pairs)
            return value, gradient

        return replace(target, logdensity=logdensity, with_gradient=with_gradient, cheap_force=None)

    def _log_reference(self, point: Point) -> Array:
        value = self.log_reference(point).astype(self.target.layout.dtype)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def _log_stones(self, samples: Samples) -> Array:
        gaps = -jnp.diff(self.ladder.betas) / 2
        excess = samples.log_target - samples.log_reference
        stones = jnp.stack([gaps * excess[1:], -gaps * excess[:-1]])
        is_used = jnp.arange(len(gaps)) < self.ladder.rungs - 1
        return jnp.where(is_used, jnp.where(jnp.isnan(stones), -jnp.inf, stones), 0)


def normal_reference(ladder: Ladder) -> tuple[Callable[[Point], Array], Callable[[Array], Point]]:
    def log_reference(point: Point) -> Array:
        squares = ((point.real - ladder.centre) / ladder.sd) ** 2
        return -jnp.sum(0.5 * (squares + math.log(2 * math.pi)) + jnp.log(ladder.sd))

    return log_reference, lambda white: Point(ladder.centre + ladder.sd * white)


def _blended(beta: Array, of_target: Array | float, of_reference: Array) -> Array:
    """The target rung owes nothing to the reference, even where that is not finite."""
    return beta * of_target + jnp.where(beta == 1, 0, (1 - beta) * of_reference)


def _at(arrays: PyTree, rung: Array | int) -> PyTree:
    return jax.tree.map(
        lambda array: jax.lax.dynamic_index_in_dim(
            array, rung, 0, False, allow_negative_indices=False
        ),
        arrays,
    )


def _put(arrays: PyTree, rung: Array | int, values: PyTree) -> PyTree:
    def put(array: Array, value: Array) -> Array:
        value = jnp.asarray(value, array.dtype)
        return jax.lax.dynamic_update_index_in_dim(
            array, value, rung, 0, allow_negative_indices=False
        )

    return jax.tree.map(put, arrays, values)
