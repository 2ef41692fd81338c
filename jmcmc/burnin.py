"""Rules that decide when burn-in has been long enough, for ``sample(burn_in=rule)``."""

from jmcmc.coupling.rule import Coupling
from jmcmc.rules.auto import Auto
from jmcmc.rules.classical import MSER, DiscardHalf, Geweke, MaxESS
from jmcmc.rules.rhat import NestedRhat, Rhat
from jmcmc.rules.until import Until

__all__ = [
    "MSER",
    "Auto",
    "Coupling",
    "DiscardHalf",
    "Geweke",
    "MaxESS",
    "NestedRhat",
    "Rhat",
    "Until",
]
