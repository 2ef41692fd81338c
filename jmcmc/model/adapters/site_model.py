"""A model from a library that names its variables: their density, supports, starts and labels."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.arrays import Array, PyTree, as_arrays, is_float, namespace
from jmcmc.model.constraints import Constraint, Shape
from jmcmc.model.joint_transform import JointConstraint, JointTransform, Values
from jmcmc.model.labels import Labels
from jmcmc.model.losses import Loss
from jmcmc.model.starts import PerChain, draws_starts
from jmcmc.tracing.traced import trace

Result = TypeVar("Result")

# The most values that a discrete site may have, to be drawn from their list.
MOST_LISTED = 1000
# How many starts are tried for the discrete sites, if the first values are impossible.
_MOST_TRIALS = 20_000
# A site whose values cannot be listed is tried at so many powers of two.
_MOST_BITS = 30


class Latent(NamedTuple):
    """An unobserved site. ``free_shape`` is None unless the library's own transform must map it."""

    shape: Shape
    dtype: np.dtype
    constraint: Constraint | None = None
    free_shape: Shape | None = None
    # For a discrete site: a value in its support, and all of them if they can be listed.
    lowest: int = 0
    values: range | None = None

    @property
    def is_discrete(self) -> bool:
        return not is_float(self.dtype)


class Predictive(NamedTuple):
    """``draw(position, key)`` is in JAX. A library that has generators of its own goes on from
    what that gives, at many positions: ``finish(values, count, seed)``."""

    draw: Callable[[Values, jax.Array], Values]
    finish: Callable[[Values, int, Sequence[int]], Values] | None = None
    warning: str = ""


class SiteModel:
    """What ``from_numpyro`` and ``from_pymc`` return.

    Attributes:
        logdensity: the log joint density of a constrained position.
        log_likelihood: each observed site's pointwise log likelihood at a position.
        constraints: the sites' supports, for ``kernel.bind``.
    """

    library: ClassVar[str]
    deterministic: tuple[str, ...]

    def logdensity(self, position: Values) -> Array:
        raise NotImplementedError

    def log_likelihood(self, position: Values) -> Values:
        raise NotImplementedError

    def checked_density(self, position: Values) -> Array:
        return self.logdensity(position)

    def with_current_sites(self, use: Callable[[Self], Result]) -> Result:
        """Call ``use`` with the model as it is now, which later edits of its data leave alone."""
        raise NotImplementedError

    def with_data(self, data: Any) -> Self:
        """The same model, with these in place of some of its data."""
        raise NotImplementedError

    def labels(self) -> Labels:
        raise NotImplementedError

    def predictive(self, data: Any) -> Predictive:
        """Draws the observed sites given a position. At new ``data``, the deterministic too."""
        raise NotImplementedError

    def losses(self) -> dict[str, Loss]:
        return {}

    def with_circles_cut(self) -> Self:
        """With circular sites as intervals, which is how some checkpoints hold them."""
        return self

    def _deterministic_values(self, position: Values) -> Values:
        raise NotImplementedError

    def _impossible_terms(self, position: Values) -> Array:
        """How many of the log density's terms are not finite."""
        raise NotImplementedError

    def _adopt(
        self,
        sites: dict[str, Latent],
        constrain: Callable[[dict[str, Shape], Values], tuple[Values, Array]],
        unconstrain: Callable[[dict[str, Shape], Values], tuple[Values, Values]],
    ) -> None:
        """The two functions are the library's own transforms, for the sites that are named."""
        self._sites = sites
        self.shapes = {k: jax.ShapeDtypeStruct(site.shape, site.dtype) for k, site in sites.items()}
        # Each discrete site's values, or None if there are too many to list.
        self.discrete = {name: site.values for name, site in sites.items() if site.is_discrete}
        self.constraints = {k: site.constraint for k, site in sites.items() if site.constraint}
        free = {k: site.free_shape for k, site in sites.items() if site.free_shape is not None}
        self._joint = None
        if free:
            functions = partial(constrain, free), partial(unconstrain, free)
            self._joint = JointTransform(*functions, self.shapes, free)
            self.constraints |= {name: JointConstraint(self._joint, name) for name in free}

    def traced_constraints(self) -> dict[str, Constraint]:
        """``constraints``, which no later change to what the model reads can alter."""
        if self._joint is None:
            return self.constraints
        joint = self._joint.traced()
        return self.constraints | {name: JointConstraint(joint, name) for name in joint.free_shapes}

    @property
    def start(self) -> Values:
        """The position at which chains start if ``init`` names no site."""
        return self.complete_init(None)

    def complete_init(self, init: Any) -> Any:
        """Any form of ``init``, with the sites that it leaves out filled in."""
        if isinstance(init, PerChain):
            given = self._given(init.positions)
            chains = next((value.shape[:1] for value in given.values()), ())
            discrete = self._possible({}, given) if chains != (0,) else {}
            spread = {name: np.broadcast_to(a, chains + a.shape) for name, a in discrete.items()}
            return PerChain(self._filled(spread | given, chains))
        if draws_starts(init):
            discrete = self._possible({}, {})
            return lambda key: self._filled(discrete | self._given(init(key)), ())
        given = self._given({} if init is None else init)
        return self._filled(self._possible(given, given) | given, ())

    def _possible(self, given: Values, fixed: Values) -> Values:
        """Starts for the discrete sites not in ``fixed``, beside the values ``given``.

        From the lowest values, all of a site's elements at once and then single elements are
        changed, for as long as that leaves fewer terms of the density impossible.
        """
        listed = {
            name: values or [self._sites[name].lowest + 2**power - 1 for power in range(_MOST_BITS)]
            for name, values in self.discrete.items()
            if name not in fixed
        }
        if not listed:
            return {}
        position = self._filled(given, ())
        count = trace(self._impossible_terms, self.shapes)

        def impossible(position: Values) -> int:
            return int(count.batched(jax.tree.map(lambda a: a[None], position))[0])

        sites = ((name, ...) for name in listed)
        elements = ((name, at) for name in listed for at in np.ndindex(self.shapes[name].shape))
        places: Iterable[tuple[str, Any]] = itertools.chain(sites, elements)
        changes = ((name, at, value) for name, at in places for value in listed[name])
        fewest = impossible(position)
        for name, at, value in itertools.islice(changes, _MOST_TRIALS):
            if not fewest:
                break
            trial = position | {name: np.array(position[name])}
            trial[name][at] = value
            if (left := impossible(trial)) < fewest:
                position, fewest = trial, left
        return {name: position[name] for name in listed}

    def given_deterministic(self, function: Any) -> Any:
        """A user's function of the position, given the deterministic sites too."""
        if not self.deterministic or not callable(function):
            return function
        return lambda position: function(position | self._deterministic_values(position))

    def with_deterministic(self, derived: Any) -> Any:
        """A ``derived`` function that returns the deterministic sites too."""
        if not self.deterministic or not (derived is None or callable(derived)):
            return derived

        def both(position: Values) -> PyTree:
            sites = self._deterministic_values(position)
            own = {} if derived is None else derived(position | sites)
            if not isinstance(own, dict):
                return own
            if shared := sorted(sites.keys() & own.keys()):
                raise ValueError(
                    f"derived returns {shared}, named as the model's sites. Rename it."
                )
            return sites | own

        return both

    def _given(self, init: PyTree) -> Values:
        if not isinstance(init, dict):
            raise TypeError(
                f"init for a {self.library} model is a dict of some of its sites, "
                f"{list(self._sites)}; got {init!r}."
            )
        for name in init.keys() - {*self._sites, *self.deterministic}:
            raise ValueError(
                f"init names {name!r}, which is no unobserved site. {suggest(name, self._sites)}"
            )
        return as_arrays({name: init[name] for name in self._sites if name in init}, "init")

    def _filled(self, given: Values, leading: Shape) -> Values:
        given = {name: self._shaped(name, value, leading) for name, value in given.items()}
        if given.keys() == self._sites.keys():
            return given
        joint_names = self._joint.free_shapes if self._joint else {}
        partly_free = {name: self._centre(name, leading) for name in self._sites}
        partly_free |= {name: value for name, value in given.items() if name not in joint_names}
        if self._joint is None:
            return partly_free
        # In the model's order, since a given value can move the supports of those after it.
        for name in filter(given.__contains__, joint_names):
            position = self._joint.constrain(partly_free) | {name: given[name]}
            free = self._joint.unconstrain(position)[name]
            partly_free[name] = namespace(free).nan_to_num(free, posinf=0, neginf=0)
        return self._joint.constrain(partly_free) | given

    def _centre(self, name: str, leading: Shape) -> Array:
        site, constraint = self._sites[name], self.constraints.get(name)
        if constraint is None:
            return np.full(leading + site.shape, site.lowest, site.dtype)
        free = np.zeros(leading + constraint.free_shape(site.shape), site.dtype)
        return np.asarray(constraint.constrain(free), site.dtype)

    def _shaped(self, name: str, value: Array, leading: Shape) -> Array:
        site, xp = self._sites[name], namespace(value)
        if value.shape not in (leading, leading + site.shape):
            raise ValueError(
                f"init gives {name} the shape {value.shape}; expected {leading + site.shape}."
            )
        if name in self.discrete and is_float(value.dtype):
            raise ValueError(f"{name} is a discrete site, so init must give it integers.")
        value = value.reshape(value.shape + (1,) * (len(leading + site.shape) - value.ndim))
        return xp.broadcast_to(value, leading + site.shape).astype(site.dtype)
