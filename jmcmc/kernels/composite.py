"""The machinery of a kernel made of others: a sweep through them, or a random choice of one."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmcmc.kernels.base import Kernel, Part, State, Tally, refresh_density
from jmcmc.kernels.noise import Noise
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


class Composite(Kernel):
    """Members share the joint log density, so one that leaves it current spares the next.

    Each member's statistics appear under its label, as ``mu.acceptance_rate``.
    """

    def members(self) -> list[Member]:
        raise NotImplementedError

    def with_kernels(self, kernels: list[Kernel]) -> Kernel:
        raise NotImplementedError

    def chances(self) -> tuple[float, ...] | None:
        """The probability of choosing each member, or None to run them all in order."""
        return None

    def _blocks(self, layout: Layout) -> Iterator[tuple[int, Member, Block]]:
        for index, member in enumerate(self.members()):
            yield index, member, Block.of(layout, member.names)

    def floats(self, target: Target, point: Point) -> set[int]:
        return {
            block.members[leaf]
            for _, member, block in self._blocks(target.layout)
            for leaf in member.kernel.floats(target.restrict(block, point), block.take(point))
        }

    def updated(self, layout: Layout) -> set[int]:
        chances = self.chances()
        return {
            block.members[leaf]
            for index, member, block in self._blocks(layout)
            for leaf in member.kernel.updated(block.layout)
            if chances is None or chances[index] > 0
        }

    def parts(self, layout: Layout) -> Iterator[Part]:
        chances = self.chances()
        for index, member, block in self._blocks(layout):
            for part in member.kernel.parts(block.layout):
                yield part._replace(
                    label=f"{member.label}.{part.label}",
                    columns=block.columns()[part.columns],
                    chance=part.chance * (chances[index] if chances else 1),
                )

    def initial_tuning(self, layout: Layout) -> PyTree:
        return [m.kernel.initial_tuning(block.layout) for _, m, block in self._blocks(layout)]

    def gather(self, tunings: Iterator[PyTree]) -> PyTree:
        return [member.kernel.gather(tunings) for member in self.members()]

    def tuned(self, layout: Layout, tuning: PyTree, caches: PyTree) -> Kernel:
        return self.with_kernels(
            [m.kernel.tuned(b.layout, tuning[i], caches[i]) for i, m, b in self._blocks(layout)]
        )

    def blank(self, layout: Layout) -> tuple[dict[str, Array], PyTree]:
        stats: dict[str, Array] = {}
        caches = []
        for _, member, block in self._blocks(layout):
            own, cache = member.kernel.blank(block.layout)
            stats |= _labelled(member, own)
            caches.append(cache)
        # After the members' caches comes the number of the one last chosen, if there is a choice.
        chosen = [jnp.int32(-1)] if self.chances() else []
        return stats | _overall(stats, self.members()), caches + chosen

    def observe(self, state: State) -> list[dict[str, Array]]:
        """A member that was not chosen still shows its last step, so ``taken`` tells them apart."""
        everything = []
        for index, member in enumerate(self.members()):
            for observed in member.kernel.observe(_member_state(state, index, member, None)):
                taken = {}
                if observed and self.chances():
                    taken["taken"] = observed.get("taken", True) & (state.cache[-1] == index)
                everything.append(observed | taken)
        return everything

    def noise(self, layout: Layout) -> PyTree:
        choice = None if self.chances() is None else Noise("uniform", (), layout.dtype)
        return choice, [m.kernel.noise(block.layout) for _, m, block in self._blocks(layout)]

    def refresh(self, target: Target, state: State) -> tuple[State, Tally]:
        total = Tally()
        for index, member, block in self._blocks(target.layout):
            if any(part.kernel.uses_gradient for part in member.kernel.parts(block.layout)):
                own, tally = member.kernel.refresh(
                    target.restrict(block, state.position),
                    _member_state(state, index, member, block.take(state.position)),
                )
                state, total = _merge(state, index, member, block, own), total.plus(tally)
        return (state, total) if total.density_evals else refresh_density(target, state)

    def advance_within(
        self, target: Target, state: State, noise: PyTree, *, moved: bool, stale: bool
    ) -> tuple[State, Tally, bool]:
        choice, noises = noise
        blocks = list(self._blocks(target.layout))
        moved = moved or len(blocks) > 1

        def run(index: int, state: State, stale: bool) -> tuple[State, Tally, bool]:
            _, member, block = blocks[index]
            own, tally, stale = member.kernel.advance_within(
                target.restrict(block, state.position),
                _member_state(state, index, member, block.take(state.position)),
                noises[index],
                moved=moved,
                stale=stale,
            )
            return _merge(state, index, member, block, own), tally, stale

        chances = self.chances()
        if chances is None:
            total = Tally()
            for index in range(len(blocks)):
                state, tally, stale = run(index, state, stale)
                total = total.plus(tally)
            overall = _overall(state.stats, self.members())
            return state._replace(stats=state.stats | overall), total, stale

        left_stale = []

        def branch(index: int, state: State) -> tuple[State, Tally]:
            state, tally, now_stale = run(index, state, stale)
            left_stale.append(now_stale)
            quiet = {name: jnp.asarray(False) for name in _ALARMS if name in state.stats}
            stats = state.stats | quiet | _overall(state.stats, [blocks[index][1]])
            return state._replace(stats=stats), Tally(*map(jnp.int32, tally))

        thresholds = jnp.cumsum(jnp.asarray(chances, choice.dtype))
        chosen = jnp.sum(choice * thresholds[-1] > thresholds[:-1])
        branches = [partial(branch, index) for index in range(len(blocks))]
        state, tally = jax.lax.switch(chosen, branches, state)
        state = state._replace(cache=[*state.cache[:-1], chosen.astype(jnp.int32)])
        return state, tally, any(left_stale)


def _labelled(member: Member, stats: dict[str, Array]) -> dict[str, Array]:
    return {f"{member.label}.{name}": value for name, value in stats.items()}


def _member_state(state: State, index: int, member: Member, point: Point | None) -> State:
    prefix = f"{member.label}."
    stats = {k.removeprefix(prefix): v for k, v in state.stats.items() if k.startswith(prefix)}
    tuning = None if state.tuning is None else state.tuning[index]
    return State(point, state.logdensity, stats, tuning, state.cache[index])


def _merge(state: State, index: int, member: Member, block: Block, own: State) -> State:
    return state._replace(
        position=block.put(state.position, own.position),
        logdensity=own.logdensity,
        stats=state.stats | _labelled(member, own.stats),
        cache=[own.cache if other == index else cache for other, cache in enumerate(state.cache)],
    )


def _overall(stats: dict[str, Array], members: list[Member]) -> dict[str, Array]:
    rates = [stats[f"{member.label}.acceptance_rate"] for member in members]
    overall = {"acceptance_rate": sum(rates) / len(rates)}
    for name in _ALARMS:
        flags = [stats[key] for member in members if (key := f"{member.label}.{name}") in stats]
        if flags:
            overall[name] = jnp.stack(flags).any()
    return overall
