"""What ``compare`` and ``mixing_bound`` work on: a checked model, its starts and a quantity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jmcmc.adaptation.tuner import Tuner
from jmcmc.comparison.origin import Origin, listed_starts
from jmcmc.coupling.sums import Quantity, evaluate
from jmcmc.job.problem import pose
from jmcmc.kernels.base import Kernel
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.names import BARE_NAME, named_leaves, scalar_names
from jmcmc.model.numpyro_model import NumPyroModel
from jmcmc.model.starts import PerChain
from jmcmc.runners.placement import choose_devices
from jmcmc.runners.setup import Function, Prepared

# The default kernel is the one that ``sample`` gives this many chains.
_CHAINS = 128


def position_itself(position: PyTree) -> PyTree:
    return position


@dataclass(frozen=True)
class Problem:
    prepared: Prepared
    origin: Origin
    f: Quantity
    devices: tuple[Any, ...]
    prepare_with: Callable[[Kernel], Prepared]

    @classmethod
    def of(
        cls,
        logdensity: Function | NumPyroModel | None,
        init: Any,
        kernel: Kernel | None,
        *,
        data: PyTree,
        constraints: Any,
        words: Array,
        f: Quantity | None = None,
    ) -> "Problem":
        if f is not None and not callable(f):
            raise TypeError(
                f"f must be a function of one position, such as lambda x: x; got {f!r}."
            )
        if isinstance(logdensity, NumPyroModel):
            sites = logdensity.current()
            init, f = sites.whole_init(init), sites.seeing_sites(f)
        example = listed_starts(init).example if isinstance(init, PerChain) else init

        def posed(kernel: Kernel | None) -> Any:
            model = {"data": data, "constraints": constraints}
            return pose(logdensity, example, kernel, chains=_CHAINS, words=words, **model)

        first = posed(kernel)
        origin = Origin(first.prepared, init)
        f, devices = f or position_itself, choose_devices(None)
        return cls(first.prepared, origin, f, devices, lambda kernel: posed(kernel).prepared)

    def with_kernel(self, kernel: Kernel) -> "Problem":
        return replace(self, prepared=self.prepare_with(kernel))

    @cached_property
    def needs_tuning(self) -> bool:
        return Tuner(self.prepared.kernel, self.prepared.setup.layout, _CHAINS).is_needed

    @cached_property
    def shapes(self) -> PyTree:
        """The shapes of what ``f`` returns."""
        layout = self.prepared.setup.layout
        shapes = jax.eval_shape(lambda position: evaluate(self.f, position), layout.shapes())
        leaves = jax.tree.leaves(shapes)
        if not sum(leaf.size for leaf in leaves) or any(leaf.dtype.kind == "c" for leaf in leaves):
            raise TypeError(
                f"f must return a real number, or an array or dict of them; got {shapes}."
            )
        return shapes

    @cached_property
    def names(self) -> list[str]:
        """A label for each scalar that ``f`` returns."""
        bare = self.f is not position_itself and hasattr(self.shapes, "shape")
        return [
            label
            for name, leaf in named_leaves(self.shapes).items()
            for label in scalar_names("f" if bare and name == BARE_NAME else name, leaf.shape)
        ]

    def flatten_truth(self, truth: Any) -> np.ndarray:
        """One float for each of ``names``."""
        try:
            if isinstance(truth, list) or hasattr(self.shapes, "shape"):
                truth = np.asarray(truth, np.float64)
            if isinstance(truth, dict) and isinstance(self.shapes, dict):
                truth = {k: np.asarray(v) if isinstance(v, list) else v for k, v in truth.items()}
            values = jax.tree.leaves(jax.tree.broadcast(truth, self.shapes))
            flat = np.concatenate(
                [
                    np.broadcast_to(np.asarray(value, np.float64), leaf.shape).ravel()
                    for value, leaf in zip(values, jax.tree.leaves(self.shapes), strict=True)
                ]
            )
        except (TypeError, ValueError):
            expected = {name: leaf.shape for name, leaf in named_leaves(self.shapes).items()}
            raise ValueError(
                f"truth must be numbers shaped like what f returns, {expected}; got {truth!r}."
            ) from None
        if not np.isfinite(flat).all():
            raise ValueError(f"truth must be finite; got {truth!r}. Leave it out to estimate it.")
        return flat

    def unflatten(self, flat: np.ndarray) -> PyTree:
        """Values in the order of ``names``, arranged as ``f`` returns them."""
        leaves, structure = jax.tree.flatten(self.shapes)
        pieces = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(
            structure,
            [
                piece.reshape(leaf.shape) if leaf.shape else float(piece[0])
                for piece, leaf in zip(pieces, leaves, strict=True)
            ],
        )
