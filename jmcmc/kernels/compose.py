"""Gibbs, Cycle and Mixture: kernels made of other kernels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmcmc.errors import suggest
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.composite import Composite, Member
from jmcmc.kernels.settings import (
    pytree_of,
)


def _checked(owner: str, kernels: Any) -> tuple[Kernel, ...]:
    if not isinstance(kernels, Sequence) or not kernels:
        raise ValueError(f"{owner} needs a list of at least one kernel; got {kernels!r}.")
    for kernel in kernels:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"{owner} takes unbound kernels, such as jmcmc.RandomWalk(); got {kernel!r}. "
                "Wrap a function of your own in jmcmc.Conditional or jmcmc.Transition."
            )
        if kernel.cannot_compose:
            raise ValueError(
                f"{owner} cannot hold {type(kernel).__name__}: {kernel.cannot_compose}."
            )
    return tuple(kernels)


@pytree_of("kernels")
@dataclass(frozen=True, eq=False, init=False)
class Gibbs(Composite):
    """Update named blocks of the position, each by a kernel of its own.

    Args:
        blocks: Maps a name, or a tuple of names, to any kernel. Nested names join with ``.``.
            A block's proposal sees its one value, or a dict of its values.
        scan: ``"systematic"``: a transition updates every block, in the order given.
            ``"random"``: a transition updates one block, chosen uniformly.

    >>> from jmcmc import Discrete, RandomWalk
    >>> kernel = Gibbs({("mu", "sigma"): RandomWalk(), "k": Discrete(range(10))})
    """

    names: tuple[Any, ...]
    kernels: tuple[Kernel, ...]
    scan: str

    def __init__(self, blocks: Mapping[Any, Kernel], scan: str = "systematic") -> None:
        if not isinstance(blocks, Mapping):
            raise TypeError(f"Gibbs takes a dict from names to kernels; got {blocks!r}.")
        if scan not in ("systematic", "random"):
            raise ValueError(f"Unknown scan {scan!r}. {suggest(scan, ('systematic', 'random'))}")
        if () in blocks or None in blocks:
            raise ValueError("Every Gibbs block needs at least one name.")
        kernels = _checked("Gibbs", list(blocks.values()))
        vars(self).update(names=tuple(blocks), kernels=kernels, scan=scan)

    @property
    def blocks(self) -> dict[Any, Kernel]:
        return dict(zip(self.names, self.kernels, strict=True))

    def members(self) -> list[Member]:
        return [
            Member("+".join(map(str, names)) if isinstance(names, tuple) else str(names), names, k)
            for names, k in self.blocks.items()
        ]

    def chances(self) -> tuple[float, ...] | None:
        return (1 / len(self.names),) * len(self.names) if self.scan == "random" else None


@pytree_of("kernels")
@dataclass(frozen=True, eq=False, init=False)
class Cycle(Composite):
    """Apply each kernel in turn, as one transition."""

    kernels: tuple[Kernel, ...]

    def __init__(self, *kernels: Kernel) -> None:
        vars(self).update(kernels=_checked("Cycle", kernels))


@pytree_of("kernels")
@dataclass(frozen=True, eq=False)
class Mixture(Composite):
    """Apply one of the kernels, chosen afresh at each step in proportion to ``weights``."""

    kernels: Sequence[Kernel]
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        kernels = _checked("Mixture", self.kernels)
        weights = np.ones(len(kernels)) if self.weights is None else np.asarray(self.weights, float)
        if (
            weights.shape != (len(kernels),)
            or (weights < 0).any()
            or not 0 < weights.sum() < np.inf
        ):
            raise ValueError(
                f"Mixture needs {len(kernels)} weights, none negative and not all zero; "
                f"got {self.weights!r}."
            )
        vars(self).update(kernels=kernels, weights=tuple((weights / weights.sum()).tolist()))

    def chances(self) -> tuple[float, ...] | None:
        return tuple(self.weights or ())
