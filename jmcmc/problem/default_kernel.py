"""The kernel that a user gets who names none."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jmcmc.errors import some
from jmcmc.kernels.base import Kernel, layout_for
from jmcmc.kernels.compose import Gibbs
from jmcmc.kernels.discrete import Discrete
from jmcmc.kernels.hmc import HMC
from jmcmc.kernels.integer_walk import IntegerWalk
from jmcmc.kernels.nuts import NUTS
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.kernels.settings import with_settings
from jmcmc.kernels.tempered import Tempered
from jmcmc.model.adapters.black_box import BlackBox
from jmcmc.model.adapters.site_model import SiteModel

FEWEST_FOR_HMC = 16
_REPAIR = "Sum them out of the model, or give each a Gibbs block of Discrete or Metropolis."


class DefaultKernel(NamedTuple):
    preferred: Kernel
    # For a density that turns out to have no gradient.
    without_gradient: Kernel

    @classmethod
    def for_density(cls, logdensity: Any, chains: int | None) -> "DefaultKernel":
        if isinstance(logdensity, BlackBox) and not logdensity.has_gradient:
            return cls(RandomWalk(), RandomWalk())
        return cls(NUTS() if chains and chains < FEWEST_FOR_HMC else HMC(), RandomWalk())

    @classmethod
    def for_sites(cls, model: SiteModel, chains: int | None) -> "DefaultKernel":
        """With exact Gibbs draws for the discrete sites whose values can be listed."""
        defaults = cls.for_density(model, chains)
        if not model.discrete:
            return defaults
        blocks: dict[Any, Kernel] = {
            name: IntegerWalk() if values is None else Discrete(values)
            for name, values in model.discrete.items()
        }
        rest = tuple(sorted(name for name in model.shapes if name not in blocks))
        return cls(*(Gibbs(blocks | ({rest: kernel} if rest else {})) for kernel in defaults))


def completed(
    kernel: Kernel | None, chains: int | None, default: Callable[[int | None], DefaultKernel]
) -> Kernel | DefaultKernel:
    """The user's kernel, with the ``default`` for so many chains where it names none."""
    if isinstance(kernel, Tempered) and kernel.kernel is None and kernel.ladder is None:
        return DefaultKernel(*(with_settings(kernel, kernel=own) for own in default(None)))
    return kernel or default(chains)


def check_discrete_sites(model: SiteModel, kernel: Kernel | DefaultKernel) -> None:
    """The user's own kernel must keep them integers."""
    if isinstance(kernel, DefaultKernel) or not model.discrete:
        return
    leaves = layout_for(kernel, model.shapes, model.constraints, None).leaves
    if real := [leaf.name for leaf in leaves if leaf.name in model.discrete and not leaf.part]:
        raise ValueError(
            f"{type(kernel).__name__} would move the discrete sites {some(real)} as real "
            f"numbers. {_REPAIR}"
        )
