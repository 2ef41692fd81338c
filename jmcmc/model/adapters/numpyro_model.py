"""A NumPyro model as a log density, constraints and a start."""

import inspect
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

import jax
import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.arrays import Array, PyTree, as_arrays, default_float, is_float, namespace
from jmcmc.model.constraints import Constraint, Shape
from jmcmc.model.joint_transform import JointConstraint, JointTransform, Values
from jmcmc.model.losses import Loss
from jmcmc.model.starts import PerChain, draws_starts
from jmcmc.tracing.errors import explained
from jmcmc.tracing.traced import trace

Result = TypeVar("Result")

# How many starts are tried for the discrete sites, if the lowest values are impossible.
_MOST_TRIALS = 20_000


def from_numpyro(*args: Any, **kwargs: Any) -> "NumPyroModel":
    """A NumPyro model and its arguments, to give in place of ``logdensity``, ``init`` and
    ``constraints``.

    A position is a dict of the unobserved sites, constrained. ``run.draws`` holds the deterministic
    sites too. For ``arviz.loo``, pass on the result's ``.log_likelihood`` as ``log_likelihood=``.

    >>> import numpyro, numpyro.distributions as dist
    >>> def coin(flips):
    ...     numpyro.sample("flips", dist.Bernoulli(numpyro.sample("p", dist.Beta(1, 1))), obs=flips)
    >>> from_numpyro(coin, np.array([1, 1, 0])).constraints
    {'p': interval(0.0, 1.0)}
    """
    if find_spec("numpyro") is None:
        raise ImportError("from_numpyro needs NumPyro. Install it with: pip install numpyro")
    model, args = (args[0], args[1:]) if args else (kwargs.pop("model", None), args)
    if not callable(model):
        raise TypeError(
            "from_numpyro takes the model function and then its arguments, as in "
            f"from_numpyro(model, x, y=y); got {model!r}."
        )
    return NumPyroModel(model, args, kwargs)


# The model is taken from the arguments by hand, so that its own may include one named ``model``.
from_numpyro.__signature__ = inspect.signature(lambda model, *args, **kwargs: None)  # type: ignore[attr-defined]


class NumPyroModel:
    """What ``from_numpyro`` returns.

    Attributes:
        logdensity: the log joint density of a constrained position.
        log_likelihood: each observed site's pointwise log likelihood at a position.
        constraints: the sites' supports, for ``kernel.bind``.
    """

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        # NumPyro is optional, and slow to import.
        from jmcmc.model.adapters import numpyro_sites

        self._numpyro, self._function = numpyro_sites, model
        self._arguments = _Arguments(args, kwargs)
        self._read()

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "model")
        return f"from_numpyro({name}, sites={list(self._sites)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return NumPyroModel, (self._function, *self._arguments.copied)

    def logdensity(self, position: Values) -> Array:
        return self._numpyro.log_joint(self._users_program(), position)

    def log_likelihood(self, position: Values) -> Values:
        return self._numpyro.pointwise(self._users_program(), position)

    def checked_density(self, position: Values) -> Array:
        """``logdensity``, but it raises if the sites are no longer as they were read."""
        return self._numpyro.log_joint(self._users_program(), position, self._reading)

    def current(self) -> "NumPyroModel":
        """This model with its sites read again, if the precision or what it reads has changed."""
        self._read()
        return self

    def with_current_sites(self, use: Callable[["NumPyroModel"], Result]) -> Result:
        """Call ``use``, which traces ``checked_density``; and again if the sites have changed.

        They seldom do, so this spares the trace that reading them first would take.
        """
        self._arguments.follow_edits()
        if self.discrete or self._precision != default_float():
            self._read()
        try:
            return use(self)
        except Exception:
            before = self._reading
            self._read()
            if self._reading == before:
                raise
        return use(self)

    def traced_constraints(self) -> dict[str, Constraint]:
        """``constraints``, which no later change to what the model reads can alter."""
        if self._joint is None:
            return self.constraints
        joint = self._joint.traced()
        return self.constraints | {name: JointConstraint(joint, name) for name in joint.free_shapes}

    def losses(self) -> dict[str, Loss]:
        """An edit of the arguments that a run leaves out, if there was one."""
        message = (
            "An argument of the NumPyro model was edited between from_numpyro and its first "
            "run. These draws are for the values that from_numpyro was given. Call it again to "
            "use the new ones, or pass it a copy to keep the old."
        )
        return {"the arguments": Loss(message)} if self._arguments.missed_an_edit else {}

    def _users_program(self) -> Callable[[], Any]:
        args, kwargs = self._arguments.copied
        return partial(self._function, *args, **kwargs)

    def _read(self) -> None:
        with explained("The NumPyro model"):
            self._reading = self._numpyro.read_sites(self._users_program())
        self._precision = default_float()
        self._sites, self.deterministic = self._reading
        sites = self._sites.items()
        self.shapes = {name: jax.ShapeDtypeStruct(site.shape, site.dtype) for name, site in sites}
        # Each discrete site's values, or None if there are too many to list.
        self.discrete = {name: site.values for name, site in sites if site.is_discrete}
        self.constraints: dict[str, Constraint] = {
            name: site.constraint for name, site in sites if site.constraint is not None
        }
        free = {name: site.free_shape for name, site in sites if site.free_shape is not None}
        self._joint = None
        if free:
            self._joint = JointTransform(
                lambda values: self._numpyro.constrain(self._users_program(), free, values),
                lambda values: self._numpyro.unconstrain(self._users_program(), free, values),
                self.shapes,
                free,
            )
            self.constraints |= {name: JointConstraint(self._joint, name) for name in free}

    def _deterministic_values(self, position: Values) -> Values:
        return self._numpyro.deterministic_values(self._users_program(), position)

    @property
    def start(self) -> Values:
        """The position whose free values are all 0."""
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
        listed = {k: values for k, values in self.discrete.items() if values and k not in fixed}
        if not listed:
            return {}
        position = self._filled(given, ())
        count = trace(partial(self._numpyro.impossible_terms, self._users_program()), self.shapes)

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
                f"init for a NumPyro model is a dict of some of its sites, {list(self._sites)}; "
                f"got {init!r}."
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


class _Arguments:
    """They are copied when the model is made, so that one buffer can serve to make many models.

    Once the model has been sampled, an edit to the user's arrays is meant for its next run.
    """

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._given = args, kwargs
        self.copied = self._last_seen = _copied(self._given)
        self._has_run = False

    @property
    def missed_an_edit(self) -> bool:
        return self.copied is not self._last_seen

    def follow_edits(self) -> None:
        """Call it as each run begins."""
        if not _equal(self._given, self._last_seen):
            self._last_seen = _copied(self._given)
            if self._has_run:
                self.copied = self._last_seen
        self._has_run = True


def _copied(value: Any) -> Any:
    """``jax.tree.map`` would sort a dict's keys, and a model may rely on their order."""
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _equal(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if type(one) is dict:
        return _equal(list(one.items()), list(other.items()))
    if type(one) in (list, tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    if isinstance(one, np.ndarray):
        same_kind = (one.shape, one.dtype) == (other.shape, other.dtype)
        return same_kind and one.tobytes() == other.tobytes()
    return one is other or (isinstance(one, int | float | str) and one == other)
