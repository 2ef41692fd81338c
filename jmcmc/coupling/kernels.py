"""Coupled kernels: two chains step together so that they can meet, and each alone is unchanged.

Both chains take the kernel's own transition. Only the second one's noise differs, by a map that
keeps its distribution, and one uniform decides both acceptances.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.kernels import metric as metrics
from jmcmc.kernels.base import Kernel, State, Tally
from jmcmc.kernels.hamiltonian import launch, leapfrog
from jmcmc.kernels.hastings import Independence
from jmcmc.kernels.hmc import HMC
from jmcmc.kernels.mala import MALA
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout
from jmcmc.model.target import Target

# HMC's extra step, as a share of its step size: too short to do any of the mixing.
NUDGE = 0.01
# The width of the uniform distribution with variance 1.
_UNIT_WIDTH = 12**0.5


class Stepped(NamedTuple):
    x: State
    y: State
    x_tally: Tally
    y_tally: Tally
    # Whether Y is a copy of X. XLA may compute a copy anew, and round its last bit differently.
    met: Array = False


@dataclass(frozen=True)
class Coupler:
    """Shared noise, which is enough for the independence sampler: both propose one point."""

    kernel: Any

    def noise(self, layout: Layout) -> PyTree:
        return self.kernel.noise(layout)

    def step(self, target: Target, x: State, y: State, noise: PyTree) -> Stepped:
        """The states' tuning comes from ``frozen``. Equal states stay together."""
        stepped = self._move(target, x, y, noise)
        return _copied(stepped, equal(x, y) | equal(stepped.x, stepped.y))

    def _move(self, target: Target, x: State, y: State, noise: PyTree) -> Stepped:
        return _stepped(*(self.kernel.advance(target, state, noise) for state in (x, y)))


class _Walks(Coupler):
    def noise(self, layout: Layout) -> PyTree:
        is_normal = self.kernel.increment == "normal"
        return *super().noise(layout), Noise("log_uniform", (), layout.dtype) if is_normal else None

    def _move(self, target: Target, x: State, y: State, noise: PyTree) -> Stepped:
        white, log_uniform, log_coin = noise
        gap = _whitened_gap(x, y) / self.kernel.proposal_metric(x)[1]
        if self.kernel.increment == "normal":
            other, same = reflect_normal(white, gap, log_coin)
        else:
            other, same = reflect_uniform(white, gap / _UNIT_WIDTH)
        stepped = _stepped(
            self.kernel.advance(target, x, (white, log_uniform)),
            self.kernel.advance(target, y, (other, log_uniform)),
        )
        return _joined(x, y, stepped, same)


class _Langevins(Coupler):
    def noise(self, layout: Layout) -> PyTree:
        return _langevin_noise(layout)

    def _move(self, target: Target, x: State, y: State, noise: PyTree) -> Stepped:
        return _langevin(self.kernel, target, x, y, noise, x.tuning["step_size"])


class _Trajectories(Coupler):
    """A shared momentum draws trajectories together, but never makes them equal.

    So each trajectory is followed by a tiny Langevin step, at which close chains meet.
    """

    def noise(self, layout: Layout) -> PyTree:
        momentum, log_uniform, jitter = super().noise(layout)
        # The runners' jitter follows the step's number, but a lag needs all steps to be alike.
        return (momentum, log_uniform, replace(jitter, kind="uniform")), _langevin_noise(layout)

    def _move(self, target: Target, x: State, y: State, noise: PyTree) -> Stepped:
        far = super()._move(target, x, y, noise[0])
        near = _langevin(self.kernel, target, far.x, far.y, noise[1], NUDGE * x.tuning["step_size"])
        return near._replace(
            x_tally=far.x_tally.plus(near.x_tally), y_tally=far.y_tally.plus(near.y_tally)
        )


_COUPLERS = {RandomWalk: _Walks, Independence: Coupler, MALA: _Langevins, HMC: _Trajectories}


def has_coupling(kernel: Kernel) -> bool:
    return type(kernel) in _COUPLERS


def coupler_for(kernel: Kernel) -> Coupler:
    if not has_coupling(kernel):
        raise ValueError(
            f"{type(kernel).__name__} has no coupling, so its chains cannot be made to meet. Use "
            'RandomWalk, Independence, MALA or HMC; or judge burn-in with burn_in="auto".'
        )
    return _COUPLERS[type(kernel)](kernel)


def frozen(tuning: PyTree) -> PyTree:
    """A kernel's tuning as couplers take it: not exploring, and with a dense factor's inverse."""
    tuning = dict(tuning)
    if "exploring" in tuning:
        tuning["exploring"] = np.False_
    if (factor := tuning.get("metric", {}).get("factor")) is not None:
        tuning["inverse"] = np.linalg.inv(np.asarray(factor, np.float64)).astype(factor.dtype)
    return tuning


def equal(x: State, y: State) -> Array:
    parts = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.all(a == b), x.position, y.position))
    return parts[0] if len(parts) == 1 else parts[0] & parts[1]


def reflect_normal(white: Array, gap: Array, log_coin: Array) -> tuple[Array, Array]:
    """A second standard normal, and whether it is ``white + gap``, as often as can be.

    Otherwise it is ``white`` mirrored in the plane between the chains, which pulls them together.
    """
    along, square = jnp.sum(gap * white), jnp.sum(gap * gap)
    same = log_coin <= -along - square / 2
    mirrored = jnp.where((square > 0) & (square < jnp.inf), white - 2 * along / square * gap, white)
    return jnp.where(same, white + gap, mirrored), same


def reflect_uniform(unit: Array, gap: Array) -> tuple[Array, Array]:
    """As ``reflect_normal``, on the unit cube: each coordinate is shifted, or else mirrored."""
    shifted = unit + gap
    fits = (shifted > 0) & (shifted < 1)
    return jnp.where(fits, shifted, 1 - unit), jnp.all(fits)


def _langevin_noise(layout: Layout) -> PyTree:
    log_uniform = Noise("log_uniform", (), layout.dtype)
    return Noise("normal", (layout.size,), layout.dtype), log_uniform, log_uniform


def _langevin(
    kernel: MALA | HMC, target: Target, x: State, y: State, noise: PyTree, step_size: Array
) -> Stepped:
    white, log_uniform, log_coin = noise
    x_start, y_start = launch(x, white), launch(y, white)
    gap = _whitened_gap(x, y) / step_size + step_size / 2 * (x_start.force - y_start.force)
    other, same = reflect_normal(white, gap, log_coin)
    moves = []
    for state, start in ((x, x_start), (y, y_start._replace(momentum=other))):
        end = leapfrog(target, state.tuning["metric"], step_size, start)
        moves.append(
            kernel.conclude(state, start, end, log_uniform, step_size=step_size, n_steps=1)
        )
    return _joined(x, y, _stepped(*moves), same)


def _whitened_gap(x: State, y: State) -> Array:
    gap = x.position.real - y.position.real
    if "inverse" in x.tuning:
        return metrics.product(x.tuning["inverse"], gap)
    return metrics.whiten(x.tuning["metric"], gap)


def _stepped(*moves: tuple[State, Tally]) -> Stepped:
    (x, x_tally), (y, y_tally) = moves
    return Stepped(x, y, x_tally, y_tally)


def _joined(x: State, y: State, stepped: Stepped, same_proposal: Array) -> Stepped:
    """Chains that both took one proposal differ by rounding, so one is copied to the other."""
    met = same_proposal & ~equal(x, stepped.x) & ~equal(y, stepped.y)
    return _copied(stepped, met)


def _copied(stepped: Stepped, met: Array) -> Stepped:
    return stepped._replace(y=select(met, stepped.x, stepped.y), met=stepped.met | met)
