"""Non-reversible parallel tempering (Syed et al. 2022). One ladder is one chain."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation.learner import Learner
from jmcmc.adaptation.tempering import schedule
from jmcmc.adaptation.tempering.ladder import (
    Ladder,
    LadderFeedback,
    jump_among,
    no_modes,
    room_for_rungs,
)
from jmcmc.adaptation.tempering.learner import LadderLearner
from jmcmc.adaptation.tempering.rungs import PartLearner, Rungs
from jmcmc.errors import some, whole_number
from jmcmc.kernels.base import Kernel, initial_tuning, is_users_own
from jmcmc.kernels.hastings import Independence
from jmcmc.kernels.hmc import HMC
from jmcmc.kernels.noise import Noise, radius_noise
from jmcmc.kernels.scan import LadderCache, Samples, Scan, ScanNoise, jump_noise, normal_reference
from jmcmc.kernels.settings import pytree_of, with_settings
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree, namespace
from jmcmc.model.layout import Layout, Point
from jmcmc.model.names import scalar_names
from jmcmc.model.target import Target
from jmcmc.tracing.errors import explained

# Before anything is learned.
_PLAIN_RUNGS, _PLAIN_SD = 12, 10.0
_MOST_RUNGS, _FEWEST_TRIPS = 1024, 20


@pytree_of("kernel", "ladder")
@dataclass(frozen=True, eq=False)
class Tempered(Kernel):
    """For separate modes: each chain is a ladder of rungs from a broad reference to the target.

    Its draws are those of the target rung, and each step moves every rung. Burn-in tunes the rungs,
    searches the reference's region for modes, and fits a jump between them. ``run.settings`` gives
    the round trips and that region. A mode outside it will be missed.

    Args:
        kernel: What moves each rung, tuned for each. By default ``HMC()``, or ``RandomWalk()``
            where there is no gradient.
        draw, log_q: The reference, as for ``Independence``, but normalised: usually the prior.
            By default a normal around the chains, ten times as wide, in unconstrained values.
        rungs: Their number, with the reference and the target. None tunes it.
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    draw: Callable[[jax.Array], PyTree] | None = None
    log_q: Callable[[PyTree], Array] | None = None
    rungs: int | None = None
    # What a run has tuned.
    ladder: Ladder | None = field(default=None, init=False, repr=False)

    cannot_compose = "its other rungs would not follow. Put the whole kernel inside Tempered"
    keeps_target_from_any_draw = False

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(
                f"Tempered takes an unbound kernel, such as jmcmc.HMC(); got {self.kernel!r}."
            )
        if self.local.cannot_compose:
            name = type(self.local).__name__
            raise ValueError(
                f"Tempered cannot hold {name}, which does not follow a rung's density."
            )
        if (self.draw is None) != (self.log_q is None):
            raise ValueError("A reference needs both draw and log_q. Give both, or neither.")
        _ = self._reference
        if self.rungs is not None and whole_number("rungs", self.rungs, 2) > _MOST_RUNGS:
            raise ValueError(f"rungs may be at most {_MOST_RUNGS:,}; got {self.rungs:,}.")

    @property
    def local(self) -> Kernel:
        return HMC() if self.kernel is None else self.kernel

    @property
    def _reference(self) -> Independence | None:
        return (
            None if self.draw is None or self.log_q is None else Independence(self.draw, self.log_q)
        )

    @property
    def uses_gradient(self) -> bool:
        return self.local.uses_gradient

    @property
    def runs_user_code(self) -> bool:
        return is_users_own(self) or self.draw is not None or self.local.runs_user_code

    def moves_slowly(self, layout: Layout) -> bool:
        return any(part.kernel.moves_slowly(part.layout) for part in self.local.parts(layout))

    def floats(self, target: Target, point: Point) -> set[int]:
        found = set[int]()
        if self._reference:
            self._reference.checked_candidate(target, point, jax.random.key(0), "Tempered")
            found = self._reference.floats(target, point)
        for part in self.local.parts(target.layout):
            found |= {part.leaves[i] for i in part.kernel.floats(*part.seeing(target, point))}
        return found

    def moved_leaves(self, layout: Layout) -> set[int]:
        return self.local.moved_leaves(layout)

    def user_values(self, target: Target, point: Point, key: jax.Array) -> dict[str, PyTree]:
        values = self._reference.user_values(target, point, key) if self._reference else {}
        for part in self.local.parts(target.layout):
            own = part.kernel.user_values(*part.seeing(target, point), key)
            values |= {f"{part.label}{name} of a rung": value for name, value in own.items()}
        return values

    def _room(self, layout: Layout) -> int:
        if self.ladder is not None:
            return len(self.ladder.betas)
        return self.rungs or room_for_rungs(layout.size + layout.integer_size)

    def learner(self, layout: Layout) -> Learner:
        self._check(layout)
        if self.ladder is not None:
            return Learner(self.ladder)
        room, count = self._room(layout), self.rungs or _PLAIN_RUNGS
        local = initial_tuning(self.local, layout)
        repeated = lambda array: namespace(array).broadcast_to(array, (room, *np.shape(array)))
        centre, sd = np.zeros(layout.size), np.full(layout.size, _PLAIN_SD)
        jump = None if layout.integer_size else jump_among(no_modes(layout.size), centre, sd)
        betas = np.pad(schedule.geometric(count, _PLAIN_SD**-2), (0, room - count))
        betas, centre, sd, jump = jax.tree.map(
            lambda a: a.astype(layout.dtype), (betas, centre, sd, jump)
        )
        ladder = Ladder(
            betas,
            np.asarray(count, np.int32),
            jax.tree.map(repeated, local),
            centre,
            sd,
            jump,
            np.asarray(True),
        )
        parts = [
            PartLearner(part.kernel.learner(part.layout), part.columns, part.chance)
            for part in self.local.parts(layout)
        ]
        return LadderLearner(
            initial=ladder,
            local=Rungs(parts, layout.size, self.local.arranged),
            has_own_reference=self.draw is not None,
            tunes_rungs=self.rungs is None,
        )

    def _check(self, layout: Layout) -> None:
        for part in self.local.parts(layout):
            if not part.kernel.sets_density:
                raise ValueError(
                    f"Tempered cannot hold {type(part.kernel).__name__}, which does not follow a "
                    "rung's density. Use a kernel with an accept step, or Discrete."
                )
        if self.draw is None and (names := [leaf.name for leaf in layout.leaves if leaf.part]):
            raise ValueError(
                f"Tempered cannot choose a reference for the integers {some(names)}. Give it one "
                "with draw= and log_q=, such as the prior."
            )
        if self.ladder is not None and len(self.ladder.centre) != layout.size:
            raise ValueError(
                f"This ladder was tuned for {len(self.ladder.centre)} free values, but there are "
                f"{layout.size}. Use a new Tempered()."
            )

    def tuned(self, layout: Layout, tuning: Ladder, caches: PyTree) -> Kernel:
        if any(p.kernel.learner(p.layout).is_per_chain for p in self.local.parts(layout)):
            return self
        return with_settings(self, ladder=tuning) if tuning.is_frozen else self

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], PyTree]:
        stats, local = self.local.blank(replace(target, cheap_force=None), point)
        room, zero = self._room(target.layout), jnp.zeros((), target.layout.dtype)
        one = Samples(point, zero, zero, jnp.asarray(False)), stats, local
        samples, each, local = jax.tree.map(lambda a: jnp.broadcast_to(a, (room, *a.shape)), one)
        cache = LadderCache(
            samples, each, local, jnp.int32(0), jnp.zeros((2, room - 1), zero.dtype)
        )
        return stats | {"round_trips": jnp.int32(0)}, cache

    def start(self, target: Target, point: Point, tuning: PyTree) -> tuple[State, Counts]:
        """All rungs stand together."""
        own, counts = self.local.start(replace(target, cheap_force=None), point, None)
        stats, cache = self.blank(target, point)
        like = lambda rungs, one: jnp.broadcast_to(one, rungs.shape).astype(rungs.dtype)
        samples = cache.samples._replace(log_target=like(cache.samples.log_target, own.logdensity))
        cache = cache._replace(samples=samples, local=jax.tree.map(like, cache.local, own.cache))
        return State(point, own.logdensity, stats, tuning, cache), counts

    def noise(self, layout: Layout) -> PyTree:
        room = self._room(layout)
        each = lambda own: own if own.kind == "jitter" else replace(own, shape=(room, *own.shape))
        return ScanNoise(
            Noise("log_uniform", (room - 1,), layout.dtype),
            jax.tree.map(each, self.local.noise(layout)),
            (Noise("key"), radius_noise(layout))
            if self.draw
            else Noise("normal", (layout.size,), layout.dtype),
            None if layout.integer_size else jump_noise(layout),
        )

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        ladder = jax.tree.map(jnp.asarray, state.tuning)
        if (given := self._reference) is None:
            return Scan(self.local, target, ladder, *normal_reference(ladder))(state, noise)
        log_reference = partial(_log_given, given, target.layout)
        drawn = partial(_drawn, given, target, state.position)
        return Scan(self.local, target, ladder, log_reference, drawn)(state, noise)

    def observe(self, state: State) -> list[Observed]:
        cache: LadderCache = state.cache
        position, log_target, log_reference, _ = cache.samples
        rungs = State(position, log_target, cache.stats, None, cache.local)
        real = jnp.zeros((len(log_target), 0)) if position.real is None else position.real
        local = jax.vmap(self.local.observe)(rungs)
        return [Observed(LadderFeedback(real, log_target, log_reference, local, cache.log_stones))]

    def bad_gradients(self, layout: Layout, observed: list[Observed]) -> np.ndarray:
        top = jax.tree.map(lambda array: array[0], observed[0].feedback.local)
        return self.local.bad_gradients(layout, top)

    def notes(self, layout: Layout, tuning: Ladder, stats: dict[str, Array]) -> dict[str, str]:
        trips, rungs = np.asarray(stats["round_trips"]), int(tuning.rungs)
        found = f"{trips.mean():.1f} round trips for each ladder of {rungs} rungs."
        if tuning.jump is not None:
            modes = int(np.isfinite(tuning.jump.log_weights).sum()) - 1
            found += f" Its jump knows {modes} mode{'s' * (modes != 1)}."
        region = "that of the given reference" if self.draw else _region(layout, tuning)
        return {"tempering": f"{found} The region searched is {region}."}

    def warning(self, stats: dict[str, Array]) -> str:
        if (trips := int(np.sum(stats["round_trips"]))) >= _FEWEST_TRIPS:
            return ""
        return (
            f"The ladders made only {trips} round trips between the reference and the target, "
            "so a mode may have been missed. Take more draws, or give Tempered more rungs or a "
            "reference nearer the target."
        )


def _log_given(reference: Independence, layout: Layout, point: Point) -> Array:
    position = layout.unflatten(point)
    with explained("log_q"):
        return reference.log_proposal(position, position) + layout.log_jacobian(point)


def _drawn(reference: Independence, target: Target, like: Point, noise: PyTree) -> Point:
    """A draw outside the constraints is NaN, and so has no density."""
    position = reference.checked_candidate(target, like, noise[0], owner="Tempered")
    point = target.layout.with_radii(target.layout.flatten(position), noise[1])
    if point.real is None:
        return point
    return point._replace(real=jnp.where(target.layout.contains(position), point.real, jnp.nan))


def _region(layout: Layout, ladder: Ladder) -> str:
    """Two sds either way, for a few values."""
    names = [
        f"{'the unconstrained ' * (leaf.constraint is not None)}{name}"
        for leaf in layout.leaves
        for name in scalar_names(leaf.name, leaf.free_shape)
    ]
    ends = zip(names, ladder.centre - 2 * ladder.sd, ladder.centre + 2 * ladder.sd, strict=True)
    return "about " + some([f"{name} from {low:.3g} to {high:.3g}" for name, low, high in ends], 4)
