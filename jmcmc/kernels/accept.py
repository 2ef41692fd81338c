"""The Metropolis accept step, and the kernels that are a proposal followed by it."""

from typing import NamedTuple

import jax.numpy as jnp

from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import Array, select


class Decision(NamedTuple):
    accepted: Array
    probability: Array
    invalid: Array


def decide(log_ratio: Array, proposed_logdensity: Array, log_uniform: Array) -> Decision:
    """Accept with probability min(1, ratio).

    A NaN ratio is a rejection. So is a density of +inf, which a chain could never leave.
    """
    invalid = ~(proposed_logdensity < jnp.inf)
    accepted = (log_uniform <= log_ratio) & (log_ratio > -jnp.inf) & ~invalid
    log_ratio = jnp.where(invalid | jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    probability = jnp.exp(jnp.minimum(log_ratio, 0)).astype(log_uniform.dtype)
    return Decision(accepted, probability, invalid)


def accept(
    state: State, proposed: State, log_ratio: Array, log_uniform: Array
) -> tuple[State, Counts]:
    """Move to ``proposed`` or stay, having evaluated the density once."""
    decision = decide(log_ratio, proposed.logdensity, log_uniform)
    chosen = select(decision.accepted, proposed, state)
    stats = {**chosen.stats, "acceptance_rate": decision.probability}
    return chosen._replace(stats=stats), Counts(1, 0, decision.invalid.astype(jnp.int32))
