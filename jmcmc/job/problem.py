"""From a user's density, start and kernel to a checked model with a start for each chain."""

from typing import Any, NamedTuple

import numpy as np

from jmcmc.errors import some
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.bound import layout_for
from jmcmc.kernels.compose import Gibbs
from jmcmc.kernels.discrete import Discrete
from jmcmc.model.arrays import Array, PyTree, shapes_of
from jmcmc.model.layout import Point
from jmcmc.model.numpyro_model import NumPyroModel
from jmcmc.model.starts import Starts, choose_starts
from jmcmc.runners.setup import Function, Prepared, gradient_kernel, prepare


class Problem(NamedTuple):
    prepared: Prepared
    starts: Starts
    # Derived values that are shown among the draws too.
    deterministic: tuple[str, ...] = ()

    @property
    def point_shapes(self) -> Point:
        """The shapes of what starts one chain."""
        with np.errstate(all="ignore"):
            shapes: Point = shapes_of(self.prepared.setup.layout.flatten(self.starts.example))
        return shapes

    def shown(self, fields: dict[str, Any]) -> dict[str, Any]:
        """A store's fields as a ``Run`` holds them."""
        if not self.deterministic or "draws" not in fields:
            return fields
        sites = {name: fields["derived"][name] for name in self.deterministic}
        return fields | {"draws": fields["draws"] | sites}


def pose(
    logdensity: Function | NumPyroModel | None,
    init: Any,
    kernel: Kernel | None,
    *,
    chains: int,
    words: Array,
    jitter: float = 0.0,
    chains_per_start: int = 1,
    data: PyTree = None,
    constraints: Any = None,
    derived: Function | None = None,
    log_likelihood: Function | None = None,
) -> Problem:
    model = None
    if isinstance(logdensity, NumPyroModel):
        if data is not None or constraints is not None:
            raise TypeError(
                "A NumPyro model brings its own constraints, and takes its data in "
                "from_numpyro(model, x, y=y). Drop data= and constraints=."
            )
        model = logdensity.current()
        logdensity, init, constraints = model.logdensity, model.whole_init(init), model.constraints
        derived, log_likelihood = model.with_sites(derived), model.seeing_sites(log_likelihood)
    if init is None:
        raise TypeError(
            "init is missing. Give one position, such as 0.0 or {'mu': 0.0, 'sigma': 1.0}, "
            "a function key -> position, or jmcmc.PerChain(positions)."
        )
    starts = choose_starts(init, chains, jitter, chains_per_start, words)
    if model is not None and model.discrete:
        kernel = _discrete_kernel(model, kernel, starts.example, chains)
    given = {"derived": derived, "log_likelihood": log_likelihood}
    extras = {name: function for name, function in given.items() if function is not None}
    prepared = prepare(
        logdensity,
        starts.example,
        kernel,
        chains=chains,
        constraints=constraints,
        data=data,
        extras=extras,
    )
    return Problem(prepared, starts, () if model is None else model.deterministic)


def _discrete_kernel(
    model: NumPyroModel, kernel: Kernel | None, position: PyTree, chains: int
) -> Kernel:
    """Gibbs draws for the discrete sites, or the user's kernel if it keeps them whole."""
    repair = "Sum them out of the model, or give each a Gibbs block of Discrete or Metropolis."
    if kernel is None:
        if unlisted := [name for name, values in model.discrete.items() if values is None]:
            raise ValueError(
                f"The values of the discrete sites {some(unlisted)} cannot be listed: they are "
                f"too many, or their bounds are not plain numbers. {repair}"
            )
        blocks: dict[Any, Kernel] = {name: Discrete(v) for name, v in model.discrete.items()}
        if rest := tuple(name for name in position if name not in blocks):
            blocks[rest] = gradient_kernel(chains)
        return Gibbs(blocks)
    if isinstance(kernel, Kernel):
        leaves = layout_for(kernel, position, model.constraints, None).leaves
        if real := [leaf.name for leaf in leaves if leaf.name in model.discrete and not leaf.part]:
            raise ValueError(
                f"{type(kernel).__name__} would move the discrete sites {some(real)} as real "
                f"numbers. {repair}"
            )
    return kernel
