"""What ``compare`` and ``mixing_bound`` work on: a checked model, its starts and a quantity."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jmcmc.adaptation.tuner import Tuner
from jmcmc.comparison.origin import Origin, listed_starts
from jmcmc.coupling.sums import Quantity, trace_quantity
from jmcmc.job.problem import pose
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.numpyro_model import NumPyroModel
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.model import Function
from jmcmc.model.names import BARE_NAME, named_leaves, scalar_names
from jmcmc.model.starts import PerChain
from jmcmc.runners.placement import choose_devices
from jmcmc.runners.setup import Prepared
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.settings import Settings
from jmcmc.tracing.traced import Traced

# The default kernel is the one that ``sample`` gives this many chains.
_CHAINS = 128


@dataclass(frozen=True)
class Problem:
    prepared: Prepared
    origin: Origin
    # From a Point to every scalar that the user's f returns; their arrangement, and their labels.
    f: Traced
    shapes: PyTree
    names: list[str]
    devices: tuple[Any, ...]
    # JAX's switches as they were when the model was traced, for work that comes later.
    settings: Settings = field(default_factory=Settings.current)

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
        refuse_tracers(getattr(init, "positions", init), kernel, words, data)
        example = init
        if isinstance(init, PerChain):
            example = listed_starts(init).example
        model = {"data": data, "constraints": constraints}
        prepared = pose(logdensity, example, kernel, chains=_CHAINS, words=words, **model).prepared
        if isinstance(logdensity, NumPyroModel):
            init, f = logdensity.whole_init(init), logdensity.seeing_sites(f)
        quantity, shapes = trace_quantity(f or (lambda position: position), prepared.setup.layout)
        bare = f is not None and hasattr(shapes, "shape")
        names = [
            label
            for name, leaf in named_leaves(shapes).items()
            for label in scalar_names("f" if bare and name == BARE_NAME else name, leaf.shape)
        ]
        return cls(prepared, Origin(prepared, init), quantity, shapes, names, choose_devices(None))

    @property
    def losses(self) -> list[str]:
        """What the data lost on its way into JAX."""
        return [loss.message for loss in self.prepared.setup.model.losses]

    def with_kernel(self, kernel: Kernel) -> "Problem":
        return replace(self, prepared=self.prepared.with_kernel(kernel))

    @cached_property
    def needs_tuning(self) -> bool:
        return Tuner(self.prepared.kernel, self.prepared.setup.layout, _CHAINS).is_needed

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
