"""A NumPyro model as a log density, constraints and a start."""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.adapters.site_model import Predictive, Result, SiteModel
from jmcmc.model.arrays import Array, default_float, is_float, is_traced
from jmcmc.model.constraints import interval
from jmcmc.model.directions import circular
from jmcmc.model.joint_transform import Values
from jmcmc.model.labels import Labels
from jmcmc.model.losses import Loss, rounding
from jmcmc.tracing.errors import explained
from jmcmc.tracing.precision import current_precision, held_type
from jmcmc.tracing.settings import outside_the_trace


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


class NumPyroModel(SiteModel):
    library = "NumPyro"
    _seen_labels: Any = None

    def __init__(
        self,
        model: Callable[..., Any],
        args: Any,
        kwargs: dict[str, Any],
        cuts_circles: bool = False,
    ) -> None:
        # NumPyro is optional, and slow to import.
        from jmcmc.model.adapters import numpyro_observed, numpyro_sites

        self._numpyro, self._predicting, self._function = numpyro_sites, numpyro_observed, model
        self._arguments, self._cuts_circles = _Arguments(args, kwargs), cuts_circles
        self._read()

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "model")
        return f"from_numpyro({name}, sites={list(self._sites)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return NumPyroModel, (self._function, *self._arguments.copied)

    def logdensity(self, position: Values) -> Array:
        return self._numpyro.log_joint(self._users_program(), position)[0]

    def log_likelihood(self, position: Values) -> Values:
        return self._numpyro.pointwise(self._users_program(), position)

    def checked_density(self, position: Values) -> Array:
        """``logdensity``, but it raises if the sites are no longer as they were read."""
        total, trace = self._numpyro.log_joint(self._users_program(), position, self._reading)
        # That spares a run another trace, for its labels.
        self._seen_labels = self._predicting.labels_in(trace)
        return total

    def with_current_sites(self, use: Callable[["NumPyroModel"], Result]) -> Result:
        """Call ``use``, which traces ``checked_density``; and again if the sites have changed.

        They seldom do, so this spares the trace that reading them first would take.
        """
        self._arguments.follow_edits()
        # The user's own model stays in their precision, for ``bind`` and its other attributes.
        model = self if self._precision == default_float() else self._frozen()
        return model._with_sites_read(use)

    def _with_sites_read(self, use: Callable[["NumPyroModel"], Result]) -> Result:
        if self.discrete:
            self._read()
        elif self._precision != default_float():
            sites = self._reading.latent.items()
            latent = {name: site._replace(dtype=default_float()) for name, site in sites}
            self._take(self._reading._replace(latent=latent))
        try:
            return use(self._frozen())
        except Exception:
            before = self._reading
            self._read()
            if self._reading == before:
                raise
        return use(self._frozen())

    def _frozen(self) -> "NumPyroModel":
        other = object.__new__(NumPyroModel)
        vars(other).update(vars(self), _arguments=copy.copy(self._arguments), _seen_labels=None)
        return other

    def with_data(self, data: Any) -> "NumPyroModel":
        if isinstance(data, NumPyroModel):
            return data
        return NumPyroModel(self._function, *self._replaced(data))

    def with_circles_cut(self) -> "NumPyroModel":
        args, kwargs = self._arguments.copied
        return NumPyroModel(self._function, args, kwargs, cuts_circles=True)

    def labels(self) -> Labels:
        if self._seen_labels and self._seen_labels.is_complete:
            labels = self._seen_labels.labels
        else:
            labels = self._predicting.traced_labels(self._users_program(), self.shapes)
        return labels.with_constants(self._named_arguments())

    def _named_arguments(self) -> dict[str, Any]:
        args, kwargs = self._arguments.copied
        return dict(zip(self._signature().parameters, args, strict=False)) | kwargs

    def predictive(self, data: Any) -> Predictive:
        if isinstance(data, NumPyroModel):
            program = data._users_program()
        else:
            args, kwargs = self._arguments.copied if data is None else self._replaced(data)
            program = self._program(args, kwargs)
        roles = self._predicting.roles_of(self._users_program(), self.shapes)
        draw = partial(
            self._predicting.drawn, program, list(self._sites), roles, is_new=data is not None
        )
        return Predictive(draw)

    def _replaced(self, data: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if isinstance(data, tuple):
            return data, {}
        if not isinstance(data, Mapping):
            raise TypeError(
                'For a NumPyro model, data is a dict of the arguments that change, such as {"x": '
                f"x}}, or a tuple of them all; got {type(data).__name__}."
            )
        signature, (args, kwargs) = self._signature(), self._arguments.copied
        parameters = signature.parameters.values()
        ordered = [own.name for own in parameters if own.kind <= own.POSITIONAL_OR_KEYWORD]
        if not any(own.kind is own.VAR_KEYWORD for own in parameters):
            for name in data.keys() - signature.parameters.keys():
                hint = suggest(name, signature.parameters)
                raise ValueError(f"data names {name!r}, which is no argument of the model. {hint}")
        given = dict(zip(ordered, args, strict=False))
        first = tuple(data.get(name, value) for name, value in given.items())
        rest = {name: value for name, value in data.items() if name not in given}
        return (*first, *args[len(first) :]), kwargs | rest

    def _signature(self) -> inspect.Signature:
        """Of the function itself, under any handlers."""
        function = self._function
        while isinstance(function, self._numpyro.Messenger):
            function = function.fn
        return inspect.signature(function)

    def losses(self) -> dict[str, Loss]:
        """An edit of the arguments that a run leaves out, and digits that they had lost."""
        message = (
            "An argument of the NumPyro model was edited between from_numpyro and its first "
            "run. These draws are for the values that from_numpyro was given. Call it again to "
            "use the new ones, or pass it a copy to keep the old."
        )
        found = {"the arguments": Loss(message)} if self._arguments.missed_an_edit else {}
        for name, value in self._named_arguments().items():
            is_narrow = getattr(value, "dtype", None) == np.float32
            if is_narrow and (loss := rounding(name, value, np.asarray(value))):
                found[name] = loss
        return found

    def _users_program(self) -> Callable[[], Any]:
        return self._program(*self._arguments.copied)

    def _program(self, args: Any, kwargs: Any) -> Callable[[], Any]:
        args, kwargs = _mapped(_widened, (args, kwargs))
        return partial(self._function, *args, **kwargs)

    def _read(self) -> None:
        with explained("The NumPyro model"):
            self._take(self._numpyro.read_sites(self._users_program()))

    def _take(self, reading: Any) -> None:
        self._reading, self._precision = reading, default_float()
        sites, self.deterministic = reading
        if self._cuts_circles:
            cut = interval(-np.pi, np.pi)
            sites = {
                k: own._replace(constraint=cut) if own.constraint is circular else own
                for k, own in sites.items()
            }
        self._adopt(
            sites,
            lambda free, values: self._numpyro.constrain(self._users_program(), free, values),
            lambda free, values: self._numpyro.unconstrain(self._users_program(), free, values),
        )

    def _deterministic_values(self, position: Values) -> Values:
        return self._numpyro.deterministic_values(self._users_program(), position)

    def _impossible_terms(self, position: Values) -> Array:
        return self._numpyro.impossible_terms(self._users_program(), position)


class _Arguments:
    """They are copied when the model is made, so that one buffer can serve to make many models.

    Once the model has been sampled, an edit to the user's arrays is meant for its next run.
    """

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._given = args, kwargs
        self.copied = self._last_seen = _mapped(_copied, self._given)
        self._has_run = False

    @property
    def missed_an_edit(self) -> bool:
        return self.copied is not self._last_seen

    def follow_edits(self) -> None:
        """Call it as each run begins."""
        if not _equal(self._given, self._last_seen):
            self._last_seen = _mapped(_copied, self._given)
            if self._has_run:
                self.copied = self._last_seen
        self._has_run = True


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """``jax.tree.map`` would sort a dict's keys, and a model may rely on their order."""
    if type(value) is dict:
        return {key: _mapped(change, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_mapped(change, item) for item in value)
    return change(value)


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value


def _widened(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray | jax.Array) and not is_traced(value)
    if not (is_array and current_precision().widens and is_float(value.dtype)):
        return value
    wide = np.asanyarray(value).astype(held_type(value.dtype), copy=False)
    if isinstance(value, np.ndarray):
        return wide
    with outside_the_trace():
        return jax.device_put(wide)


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
