"""The Metropolis-adjusted Langevin algorithm."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jmcmc.kernels.coupling import CoupledStep, Coupling, reflect_normal
from jmcmc.kernels.hamiltonian import (
    GradientState,
    Hamiltonian,
    accept_end,
    start_of,
    step_size_of,
)
from jmcmc.kernels.leapfrog import leapfrog
from jmcmc.kernels.noise import Noise, white_and_coin
from jmcmc.kernels.settings import pytree_of
from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import PyTree
from jmcmc.model.layout import Layout
from jmcmc.model.target import Target


@pytree_of("step_size", "metric")
@dataclass(frozen=True, eq=False)
class MALA(Hamiltonian):
    """Propose from N(x + (step_size^2 / 2) M gradient, step_size^2 M), M being the metric.

    Args:
        step_size: None tunes it to ``target_acceptance`` (0.574 by default).
        metric: As for ``HMC``.
    """

    step_size: Any = None
    _: KW_ONLY
    metric: Any = "auto"
    target_acceptance: float | None = None

    is_diffusive = True
    default_acceptance = 0.574
    error_order = 3

    def noise(self, layout: Layout) -> PyTree:
        return white_and_coin(layout)

    def transition(
        self, target: Target, state: GradientState, noise: PyTree
    ) -> tuple[State, Counts]:
        # One leapfrog step is the Langevin proposal, and its energy error the Hastings ratio.
        white, log_uniform = noise
        step_size, start = step_size_of(state), start_of(state, white)
        box = state.tuning.within_reach(start.real)
        end = leapfrog(target.value_and_gradient, state.tuning, step_size, start, box)
        was_cut = box.touches(end.real).any()
        return accept_end(state, start, end, log_uniform, was_cut, step_size=step_size, n_steps=1)

    def coupling(self, layout: Layout) -> Coupling:
        return langevin_coupling(layout, 1.0)


def langevin_coupling(layout: Layout, share: float) -> Coupling:
    """Langevin steps of this share of the step size, with one proposal as often as can be."""

    def move(target: Target, x: GradientState, y: GradientState, noise: PyTree) -> CoupledStep:
        white, log_uniform, log_coin = noise
        step_size, x_start, y_start = (
            share * x.tuning.step_size,
            start_of(x, white),
            start_of(y, white),
        )
        gap = x.tuning.metric.whiten(x_start.real - y_start.real) / step_size
        gap += step_size / 2 * (x_start.force - y_start.force)
        other, same = reflect_normal(white, gap, log_coin)

        def step(state: GradientState, start: Any) -> tuple[State, Counts]:
            end = leapfrog(target.value_and_gradient, state.tuning, step_size, start)
            uncut = np.asarray(False)
            return accept_end(state, start, end, log_uniform, uncut, step_size=step_size, n_steps=1)

        moved = CoupledStep(*step(x, x_start), *step(y, y_start._replace(momentum=other)))
        return moved.joined_on_accepting(x, y, same)

    noise = *white_and_coin(layout), Noise("log_uniform", (), layout.dtype)
    return Coupling(noise, move, lambda tuning: tuning.for_coupling())
