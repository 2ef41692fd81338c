"""The plain arguments of ``sample``, checked."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from jmcmc.errors import suggest, whole_number
from jmcmc.rules.rule import Rule
from jmcmc.streams import as_seed

_KEEPS = ("draws", "summary")


@dataclass(frozen=True, kw_only=True)
class Request:
    chains: int
    draws: int
    burn_in: int | Rule
    thin: int
    seed: Any
    jitter: float
    keep: str
    save_burn_in: bool
    min_ess: float | None
    progress: bool | None

    def __post_init__(self) -> None:
        for name in ("chains", "draws", "thin"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if self.keep not in _KEEPS:
            raise ValueError(f"Unknown keep={self.keep!r}. {suggest(self.keep, _KEEPS)}")
        if self.save_burn_in not in (True, False):
            raise TypeError(f"save_burn_in must be True or False; got {self.save_burn_in!r}.")
        if self.progress not in (True, False, None):
            raise TypeError(f"progress must be True, False or None; got {self.progress!r}.")
        if self.save_burn_in and self.keep == "summary":
            raise ValueError('keep="summary" keeps no draws, so it cannot save those of burn-in.')
        if self.min_ess is not None and not (
            isinstance(self.min_ess, Real) and 0 < float(self.min_ess) < math.inf
        ):
            raise ValueError(f"min_ess must be a positive number or None; got {self.min_ess!r}.")

    @property
    def plain_seed(self) -> Any:
        """The seed as an integer or, if it is a JAX key, as the array of its words."""
        return int(self.seed) if isinstance(self.seed, Integral) else as_seed(self.seed)

    @property
    def under_rule(self) -> bool:
        return isinstance(self.burn_in, Rule)

    def settings(self) -> dict[str, Any]:
        """As values that JSON can hold."""
        names = ("chains", "draws", "thin", "jitter", "keep", "save_burn_in", "min_ess")
        burn_in = repr(self.burn_in) if self.under_rule else self.burn_in
        return {name: getattr(self, name) for name in names} | {"burn_in": burn_in}
