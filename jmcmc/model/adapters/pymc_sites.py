"""A PyMC model's variables as symbolic graphs of a constrained position."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.exceptions import NotConstantValueError
from pymc.initial_point import make_initial_point_fn
from pymc.logprob import conditional_logp
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import constant_fold
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors

from jmcmc.model.adapters.pymc_graphs import Shared, quietly
from jmcmc.model.adapters.site_model import MOST_LISTED, Latent
from jmcmc.model.arrays import default_float
from jmcmc.model.constraints import Constraint, interval, ordered, positive, simplex
from jmcmc.model.directions import circular

Graphs = dict[str, Any]

_OWN_CONSTRAINTS = (
    (transforms.log, positive),
    (transforms.logodds, interval(0, 1)),
    (transforms.simplex, simplex),
    (transforms.circular, circular),
    (transforms.ordered, ordered),
)


def current_model(model: Any) -> Any:
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"from_pymc takes a pymc.Model, or nothing inside `with pymc.Model():`; got {model!r}."
        )
    if not model.free_RVs:
        raise ValueError("The PyMC model has no free variable, so there is nothing to sample.")
    return model


class Variables:
    """Every graph has ``inputs`` as its own: the free variables' constrained values, in order."""

    def __init__(self, model: Any) -> None:
        self.model, self.free = model, {variable.name: variable for variable in model.free_RVs}
        for variable in model.basic_RVs:
            _check_supported(variable)
        with quietly():
            start = make_initial_point_fn(model=model, return_transformed=False)(0)
            self.start = {name: np.asarray(start[name]) for name in self.free}
            self.latent = {name: self._described(name) for name in self.free}
        self.inputs = [
            pt.tensor(dtype=variable.dtype, shape=self.start[name].shape)
            for name, variable in self.free.items()
        ]
        self._latent = dict(zip(self.free.values(), self.inputs, strict=True))
        self._values = self._latent | {own: model.rvs_to_values[own] for own in model.observed_RVs}

    def sites(self, shared: Shared) -> dict[str, Latent]:
        """In the precision now in force, and with the supports that these data give."""
        integer = np.dtype(jax.dtypes.canonicalize_dtype(int))
        return {
            name: site._replace(dtype=integer, values=_listed_values(self.free[name], shared))
            if site.is_discrete
            else site._replace(dtype=default_float())
            for name, site in self.latent.items()
        }

    def readers(self, data: Collection[Any]) -> list[str]:
        """The free variables whose own distributions read any of these shared variables."""
        parents = lambda own: ancestors(own.owner.inputs, blockers=self.model.basic_RVs)
        return [name for name, own in self.free.items() if any(one in data for one in parents(own))]

    def terms(self) -> Graphs:
        """The log density's terms, with no Jacobian, by the name of their variable or potential."""
        try:
            with quietly():
                logs = conditional_logp(self._values, warn_rvs=False)
        except (NotImplementedError, RuntimeError) as error:
            raise ValueError(
                f"PyMC has no log density for {self._without_density()!r}: {error}. Give it a logp."
            ) from None
        terms = {variable.name: logs[value] for variable, value in self._values.items()}
        return terms | self._given_values(self.model.potentials)

    def deterministics(self) -> Graphs:
        return self._given_values(self.model.deterministics)

    def predictions(self, with_deterministics: bool) -> Graphs:
        """Observed variables stay random."""
        outputs = [*self.model.observed_RVs, *self.model.deterministics * with_deterministics]
        replaced = clone_replace(outputs, self._latent)
        return {old.name: new for old, new in zip(outputs, replaced, strict=True)}

    def transformed(self, name: str) -> tuple[Any, list[Any]]:
        """A free value, and from it and the position: its constrained value and log Jacobian, and
        the free value of the position's own."""
        variable, value = self.free[name], self._latent[self.free[name]]
        transform, parameters = self.model.rvs_to_transforms[variable], variable.owner.inputs
        free = pt.tensor(dtype=variable.dtype, shape=self.latent[name].free_shape)
        outputs = [
            transform.backward(free, *parameters),
            pt.sum(transform.log_jac_det(free, *parameters)),
            transform.forward(value, *parameters),
        ]
        return free, replace_rvs_by_values(outputs, rvs_to_values=self._values)

    def _given_values(self, outputs: Sequence[Any]) -> Graphs:
        replaced = replace_rvs_by_values(outputs, rvs_to_values=self._values) if outputs else []
        return {old.name: new for old, new in zip(outputs, replaced, strict=True)}

    def _without_density(self) -> str:
        for variable, value in self._values.items():
            try:
                pm.logp(variable, value, warn_rvs=False)
            except (NotImplementedError, RuntimeError):
                return str(variable.name)
        return "one of its variables"

    def _described(self, name: str) -> Latent:
        variable, start = self.free[name], self.start[name]
        if start.dtype.kind != "f":
            return Latent(start.shape, np.dtype(np.int64))
        real, transform = Latent(start.shape, start.dtype), self.model.rvs_to_transforms[variable]
        if transform is None:
            return real
        if own := _own_constraint(transform, variable):
            return real._replace(constraint=own)
        value = pt.tensor(dtype=variable.dtype, shape=start.shape)
        shape = transform.forward(value, *variable.owner.inputs).shape
        return real._replace(
            free_shape=tuple(shape.eval({value: start}, on_unused_input="ignore").tolist())
        )


def _check_supported(variable: Any) -> None:
    kind = type(variable.owner.op).__name__ if variable.owner else ""
    if not isinstance(variable.type, pt.TensorType):
        fault = "is of pymc.dims. Declare it with pymc's own distribution and dims="
    elif "Minibatch" in kind:
        fault = "is scaled for minibatches, and MCMC needs all the data. Remove total_size"
    elif kind.startswith("Simulator"):
        fault = "is a Simulator, whose density is random. Use PyMC's sample_smc"
    else:
        return
    raise ValueError(f"The PyMC variable {variable.name!r} {fault}.")


def _own_constraint(transform: Any, variable: Any) -> Constraint | None:
    """jmcmc's own constraints are quicker to compile, and work inside Gibbs blocks."""
    for known, constraint in _OWN_CONSTRAINTS:
        if transform is known:
            return constraint
    if not isinstance(transform, IntervalTransform):
        return None
    bounds = zip(transform.args_fn(*variable.owner.inputs), (-np.inf, np.inf), strict=True)
    low, high = (absent if own is None else _number(own) for own, absent in bounds)
    is_plain = low is not None and high is not None and np.isfinite([low, high]).any()
    return interval(low, high) if is_plain else None


def _listed_values(variable: Any, shared: Shared) -> range | None:
    """For the distributions whose support is a short range whose ends the data fix."""
    operation = variable.owner.op
    parameters: Any = (
        operation.dist_params(variable.owner) if hasattr(operation, "dist_params") else ()
    )
    ends = {
        "bernoulli": lambda: (0, 1),
        "binomial": lambda: (0, pt.max(parameters[0])),
        "beta_binomial": lambda: (0, pt.max(parameters[0])),
        "categorical": lambda: (0, parameters[0].shape[-1] - 1),
        "discrete_uniform": lambda: (pt.min(parameters[0]), pt.max(parameters[1])),
    }.get(getattr(operation, "name", ""))
    if ends is None:
        return None
    data = {own: pt.constant(value, dtype=own.dtype) for own, value in shared.items()}
    with quietly():
        low, high = map(_number, clone_replace(list(map(pt.as_tensor, ends())), data))
    if low is None or high is None or high - low >= MOST_LISTED:
        return None
    return range(int(low), int(high) + 1)


def _number(bound: Any) -> float | None:
    """A bound that is a constant, and the same for every element."""
    try:
        values = np.unique(constant_fold([pt.as_tensor(bound)])[0])
    except NotConstantValueError:
        return None
    return float(values[0]) if len(values) == 1 else None
