"""A NumPyro model as a log density, constraints and a start."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.arrays import Array, PyTree, as_arrays, default_float, is_float, namespace
from jmcmc.model.constraints import Constraint
from jmcmc.model.identity import Recent, identify
from jmcmc.model.link import Link, Linked, Values
from jmcmc.model.starts import PerChain
from jmcmc.model.tracing import explained

_models: Recent["NumPyroModel"] = Recent()
# The same wrapper for the same functions, so that a repeated call compiles nothing.
_wrappers: Recent[Callable[..., Any]] = Recent(64)


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> "NumPyroModel":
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
    if not callable(model):
        raise TypeError(
            "from_numpyro takes the model function and then its arguments, as in "
            f"from_numpyro(model, x, y=y); got {model!r}."
        )
    # Copies, so that later edits to the user's arrays change no run.
    copied = _copied(args), _copied(kwargs)
    leaves = jax.tree.leaves((args, kwargs))
    if not all(map(_is_plain, leaves)):
        return NumPyroModel(model, *copied)
    key = (identify(model, *leaves), _outline((args, kwargs)), default_float())
    return _models.get(key, lambda: NumPyroModel(model, *copied))


def _copied(value: Any) -> Any:
    """``jax.tree.map`` would sort a dict's keys, and a model may rely on their order."""
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _outline(value: Any) -> Any:
    """Types and structure, with each dict's keys in their own order."""
    if isinstance(value, dict):
        return tuple((key, _outline(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return type(value), tuple(map(_outline, value))
    return type(value), jax.tree.structure(value)


def _is_plain(leaf: Any) -> bool:
    """Whether ``identify`` sees all of this value."""
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biuf"
    return isinstance(leaf, int | float | str | np.integer | np.floating | jax.Array)


class NumPyroModel:
    """What ``from_numpyro`` returns.

    Attributes:
        logdensity: the log joint density of a constrained position.
        log_likelihood: each observed site's pointwise log likelihood at a position.
        constraints: the sites' supports, for ``kernel.bind``.
    """

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        from jmcmc.model import numpyro_sites

        self._program = program = partial(model, *args, **kwargs)
        with explained("The NumPyro model"):
            self._sites, self.deterministic = numpyro_sites.read_sites(program)
        sites = self._sites.items()
        # Each discrete site's values, or None if there are too many to list.
        self.discrete = {name: site.values for name, site in sites if not is_float(site.dtype)}
        self.constraints: dict[str, Constraint] = {
            name: site.constraint for name, site in sites if site.constraint is not None
        }
        free = {name: site.free_shape for name, site in sites if site.free_shape is not None}
        self._link = None
        if free:
            self._link = Link(
                partial(numpyro_sites.constrain, program, tuple(free)),
                partial(numpyro_sites.unconstrain, program, tuple(free)),
                {name: jax.ShapeDtypeStruct(site.shape, site.dtype) for name, site in sites},
                free,
            )
            self.constraints |= {name: Linked(self._link, name) for name in free}
        self.logdensity = partial(numpyro_sites.log_joint, program, tuple(self.discrete))
        self.log_likelihood = partial(numpyro_sites.pointwise, program)
        self._deterministic_values = partial(numpyro_sites.deterministic_values, program)

    def __repr__(self) -> str:
        name = getattr(self._program.func, "__name__", "model")
        return f"from_numpyro({name}, sites={list(self._sites)})"

    def current(self) -> "NumPyroModel":
        """This model afresh, if the precision or a variable that it reads has changed."""
        return from_numpyro(self._program.func, *self._program.args, **self._program.keywords)

    @property
    def start(self) -> Values:
        """The position whose free values are all 0."""
        return self._filled({}, ())

    def whole_init(self, init: Any) -> Any:
        """Any form of ``init``, with the sites that it leaves out filled in."""
        if isinstance(init, PerChain):
            given = self._given(init.positions)
            chains = next((value.shape[:1] for value in given.values()), ())
            return PerChain(self._filled(given, chains))
        if callable(init):
            return self._wrapper("init", init, lambda key: self._filled(self._given(init(key)), ()))
        return self._filled(self._given({} if init is None else init), ())

    def seeing_sites(self, function: Any) -> Any:
        """A user's function of the position, given the deterministic sites too."""
        if not self.deterministic or not callable(function):
            return function
        return self._wrapper(
            "seeing", function, lambda at: function(at | self._deterministic_values(at))
        )

    def with_sites(self, derived: Any) -> Any:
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

        return self._wrapper("derived", derived, both)

    def _wrapper(self, role: str, function: Any, wrapper: Callable[..., Any]) -> Any:
        return _wrappers.get((self, role, identify(function)), lambda: wrapper)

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

    def _filled(self, given: Values, leading: tuple[int, ...]) -> Values:
        given = {name: self._shaped(name, value, leading) for name, value in given.items()}
        if given.keys() == self._sites.keys():
            return given
        linked = self._link.free_shapes if self._link else {}
        loose = {name: self._centre(name, leading) for name in self._sites}
        loose |= {name: value for name, value in given.items() if name not in linked}
        if self._link is None:
            return loose
        # In the model's order, since a given value can move the supports of those after it.
        for name in filter(given.__contains__, linked):
            position = self._link.constrain(loose) | {name: given[name]}
            free = self._link.unconstrain(position)[name]
            loose[name] = namespace(free).nan_to_num(free, posinf=0, neginf=0)
        return self._link.constrain(loose) | given

    def _centre(self, name: str, leading: tuple[int, ...]) -> Array:
        site, constraint = self._sites[name], self.constraints.get(name)
        if constraint is None:
            return np.full(leading + site.shape, site.lowest, site.dtype)
        free = np.zeros(leading + constraint.free_shape(site.shape), site.dtype)
        return np.asarray(constraint.constrain(free), site.dtype)

    def _shaped(self, name: str, value: Array, leading: tuple[int, ...]) -> Array:
        site, xp = self._sites[name], namespace(value)
        if value.shape not in (leading, leading + site.shape):
            raise ValueError(
                f"init gives {name} the shape {value.shape}; expected {leading + site.shape}."
            )
        if name in self.discrete and is_float(value.dtype):
            raise ValueError(f"{name} is a discrete site, so init must give it integers.")
        value = value.reshape(value.shape + (1,) * (len(leading + site.shape) - value.ndim))
        return xp.broadcast_to(value, leading + site.shape).astype(site.dtype)
