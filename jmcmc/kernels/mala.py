"""The Metropolis-adjusted Langevin algorithm."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from jmcmc.kernels.base import State, Tally, pytree_of
from jmcmc.kernels.hamiltonian import Hamiltonian, Limits, launch, leapfrog
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.pace import paced_step_size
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

    default_acceptance = 0.574
    error_order = 3
    takes_several_steps = False

    def noise(self, layout: Layout) -> PyTree:
        return Noise("normal", (layout.size,), layout.dtype), Noise("log_uniform", (), layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        # One leapfrog step is the Langevin proposal, and its energy error the Hastings ratio.
        white, log_uniform = noise
        step_size = paced_step_size(state)
        start = launch(state, white)
        limits = Limits.of(state)
        end = leapfrog(target, state.tuning["metric"], step_size, start, limits)
        was_cut = limits.have_cut(end)
        return self.conclude(
            state, start, end, log_uniform, was_cut, step_size=step_size, n_steps=1
        )
