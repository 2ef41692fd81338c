"""From a user's density, start and kernel to a checked model with a start for each chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jmcmc.errors import some
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.bound import layout_for
from jmcmc.kernels.compose import Gibbs
from jmcmc.kernels.discrete import Discrete
from jmcmc.model.adapters.numpyro_model import NumPyroModel
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.layout import Point
from jmcmc.model.model import Function
from jmcmc.model.starts import Starts, choose_starts
from jmcmc.runners.setup import Prepared, prepare


class Problem(NamedTuple):
    prepared: Prepared
    starts: Starts
    # Derived values that are shown among the draws too.
    deterministic: tuple[str, ...] = ()

    @property
    def point_shapes(self) -> Point:
        """The shapes of what starts one chain."""
        return self.prepared.setup.layout.point_shapes()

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
    def posed(init: Any, density: Any, given: dict[str, Any], **model: Any) -> Problem:
        starts = choose_starts(init, chains, jitter, chains_per_start, words)
        extras = {name: function for name, function in given.items() if function is not None}
        prepared = prepare(density, starts.example, kernel, chains=chains, extras=extras, **model)
        return Problem(prepared, starts)

    def from_model(model: NumPyroModel) -> Problem:
        given = {
            "derived": model.with_sites(derived),
            "log_likelihood": model.seeing_sites(log_likelihood),
        }
        around, constraints = _around_discrete(model, kernel), model.traced_constraints()
        problem = posed(
            model.whole_init(init),
            model.checked_density,
            given,
            constraints=constraints,
            around=around,
        )
        model.note_losses(problem.prepared.setup.model)
        return problem._replace(deterministic=model.deterministic)

    if isinstance(logdensity, NumPyroModel):
        if data is not None or constraints is not None:
            raise TypeError(
                "A NumPyro model brings its own constraints, and takes its data in "
                "from_numpyro(model, x, y=y). Drop data= and constraints=."
            )
        return logdensity.as_it_is_now(from_model)
    if init is None:
        raise TypeError(
            "init is missing. Give one position, such as 0.0 or {'mu': 0.0, 'sigma': 1.0}, "
            "a function key -> position, or jmcmc.PerChain(positions)."
        )
    given = {"derived": derived, "log_likelihood": log_likelihood}
    return posed(init, logdensity, given, constraints=constraints, data=data)


def _around_discrete(model: NumPyroModel, kernel: Kernel | None) -> Callable[[Kernel], Kernel]:
    """What adds Gibbs draws for the discrete sites to a default kernel. The user's own kernel must
    keep them whole."""
    repair = "Sum them out of the model, or give each a Gibbs block of Discrete or Metropolis."
    if not model.discrete:
        return lambda default: default
    if kernel is None:
        if unlisted := [name for name, values in model.discrete.items() if values is None]:
            raise ValueError(
                f"The values of the discrete sites {some(unlisted)} cannot be listed: they are "
                f"too many, or their bounds depend on other sites. {repair}"
            )
        blocks: dict[Any, Kernel] = {name: Discrete(v) for name, v in model.discrete.items()}
        rest = tuple(sorted(name for name in model.shapes if name not in blocks))
        return lambda default: Gibbs(blocks | ({rest: default} if rest else {}))
    if isinstance(kernel, Kernel):
        leaves = layout_for(kernel, model.shapes, model.constraints, None).leaves
        if real := [leaf.name for leaf in leaves if leaf.name in model.discrete and not leaf.part]:
            raise ValueError(
                f"{type(kernel).__name__} would move the discrete sites {some(real)} as real "
                f"numbers. {repair}"
            )
    return lambda default: default
