"""The machinery of a kernel made of others: a sweep through them, or a random choice of one."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmcmc.kernels.base import Kernel, Part, is_users_own, refresh_density
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.settings import (
    with_settings,
)
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.blocks import Block
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

# Flags that the composite raises when any of its members does.
_ALARMS = ("diverging", "reached_max_treedepth")


class Member(NamedTuple):
    """``names`` selects a block of the position, or is None for all of it."""

    label: str
    names: Any
    kernel: Kernel


class CompositeCache(NamedTuple):
    members: list[PyTree]
    # The number of the member last chosen, where there is a choice.
    chosen: Array | None


class Composite(Kernel):
    """Members share the joint log density, so one that leaves it current spares the next.

    Each member's statistics appear under its label, as ``mu.acceptance_rate``.
    """

    kernels: Sequence[Kernel]

    @property
    def uses_gradient(self) -> bool:
        return any(kernel.uses_gradient for kernel in self.kernels)

    @property
    def runs_user_code(self) -> bool:
        return is_users_own(self) or any(kernel.runs_user_code for kernel in self.kernels)

    def members(self) -> list[Member]:
        return [Member(str(index), None, kernel) for index, kernel in enumerate(self.kernels)]

    def chances(self) -> tuple[float, ...] | None:
        """The probability of choosing each member, or None to run them all in order."""
        return None

    def _blocks(self, layout: Layout) -> Iterator[tuple[int, Member, Block]]:
        for index, member in enumerate(self.members()):
            yield index, member, Block.of(layout, member.names)

    def parts(self, layout: Layout) -> Iterator[Part]:
        chances = self.chances()
        for index, member, block in self._blocks(layout):
            for part in member.kernel.parts(block.layout):
                chance = part.chance * (chances[index] if chances else 1)
                yield Part((member.label, *part.labels), part.kernel, (block, *part.blocks), chance)

    def arranged(self, values: Iterator[PyTree]) -> PyTree:
        return [kernel.arranged(values) for kernel in self.kernels]

    def tuned(self, layout: Layout, tuning: PyTree, caches: CompositeCache) -> Kernel:
        kernels = tuple(
            member.kernel.tuned(block.layout, tuning[index], caches.members[index])
            for index, member, block in self._blocks(layout)
        )
        return with_settings(self, kernels=kernels)

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], CompositeCache]:
        stats: dict[str, Array] = {}
        caches = []
        for _, member, block in self._blocks(target.layout):
            own, cache = member.kernel.blank(target.restrict(block, point), block.take(point))
            stats |= _labelled(member, own)
            caches.append(cache)
        chosen = jnp.int32(-1) if self.chances() else None
        return stats | _overall(stats, self.members()), CompositeCache(caches, chosen)

    def observe(self, state: State) -> list[Observed]:
        """A member that was not chosen still shows its last step, so ``taken`` tells them apart."""
        everything = []
        for index, member in enumerate(self.members()):
            for own in member.kernel.observe(_member_state(state, index, member, state.position)):
                taken = own.taken
                if own.feedback is not None and self.chances():
                    taken = (state.cache.chosen == index) & (True if taken is None else taken)
                everything.append(Observed(own.feedback, taken))
        return everything

    def noise(self, layout: Layout) -> PyTree:
        choice = None if self.chances() is None else Noise("uniform", (), layout.dtype)
        return choice, [m.kernel.noise(block.layout) for _, m, block in self._blocks(layout)]

    def refresh(self, target: Target, state: State) -> tuple[State, Counts]:
        total = Counts()
        for index, member, block in self._blocks(target.layout):
            if member.kernel.uses_gradient:
                own, counts = member.kernel.refresh(
                    target.restrict(block, state.position),
                    _member_state(state, index, member, block.take(state.position)),
                )
                state, total = _merge(state, index, member, block, own), total.plus(counts)
        return (state, total) if total.density_evals else refresh_density(target, state)

    def advance_within(
        self, target: Target, state: State, noise: PyTree, *, moved: bool, stale: bool
    ) -> tuple[State, Counts, bool]:
        choice, noises = noise
        blocks = list(self._blocks(target.layout))
        moved = moved or len(blocks) > 1

        def run(index: int, state: State, stale: bool) -> tuple[State, Counts, bool]:
            _, member, block = blocks[index]
            own, counts, stale = member.kernel.advance_within(
                target.restrict(block, state.position),
                _member_state(state, index, member, block.take(state.position)),
                noises[index],
                moved=moved,
                stale=stale,
            )
            return _merge(state, index, member, block, own), counts, stale

        chances = self.chances()
        if chances is None:
            total = Counts()
            for index in range(len(blocks)):
                state, counts, stale = run(index, state, stale)
                total = total.plus(counts)
            overall = _overall(state.stats, self.members())
            return state._replace(stats=state.stats | overall), total, stale

        left_stale = []

        def branch(index: int, state: State) -> tuple[State, Counts]:
            state, counts, now_stale = run(index, state, stale)
            left_stale.append(now_stale)
            quiet = {name: jnp.asarray(False) for name in _ALARMS if name in state.stats}
            stats = state.stats | quiet | _overall(state.stats, [blocks[index][1]])
            return state._replace(stats=stats), Counts(*map(jnp.int32, counts))

        thresholds = jnp.cumsum(jnp.asarray(chances, choice.dtype))
        chosen = jnp.sum(choice * thresholds[-1] > thresholds[:-1])
        branches = [partial(branch, index) for index in range(len(blocks))]
        state, counts = jax.lax.switch(chosen, branches, state)
        state = state._replace(cache=state.cache._replace(chosen=chosen.astype(jnp.int32)))
        return state, counts, any(left_stale)


def _labelled(member: Member, stats: dict[str, Array]) -> dict[str, Array]:
    return {f"{member.label}.{name}": value for name, value in stats.items()}


def _member_state(state: State, index: int, member: Member, point: Point) -> State:
    prefix = f"{member.label}."
    stats = {k.removeprefix(prefix): v for k, v in state.stats.items() if k.startswith(prefix)}
    tuning = None if state.tuning is None else state.tuning[index]
    return State(point, state.logdensity, stats, tuning, state.cache.members[index])


def _merge(state: State, index: int, member: Member, block: Block, own: State) -> State:
    caches = list(state.cache.members)
    caches[index] = own.cache
    return state._replace(
        position=block.put(state.position, own.position),
        logdensity=own.logdensity,
        stats=state.stats | _labelled(member, own.stats),
        cache=state.cache._replace(members=caches),
    )


def _overall(stats: dict[str, Array], members: list[Member]) -> dict[str, Array]:
    rates = [stats[f"{member.label}.acceptance_rate"] for member in members]
    overall = {"acceptance_rate": sum(rates[1:], rates[0]) / len(rates)}
    for name in _ALARMS:
        flags = [stats[key] for member in members if (key := f"{member.label}.{name}") in stats]
        if flags:
            overall[name] = jnp.stack(flags).any()
    return overall
