"""Rules that decide when burn-in has been long enough, for ``sample(burn_in=rule)``."""

from jmcmc.burnin.auto import Auto
from jmcmc.burnin.classical import MSER, DiscardHalf, Geweke, MaxESS
from jmcmc.burnin.coupled import Coupling
from jmcmc.burnin.rhat import NestedRhat, Rhat

__all__ = ["MSER", "Auto", "Coupling", "DiscardHalf", "Geweke", "MaxESS", "NestedRhat", "Rhat"]
