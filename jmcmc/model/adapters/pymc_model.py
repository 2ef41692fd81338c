"""A PyMC model as a log density, constraints, a start and labels."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import first_line, some, suggest
from jmcmc.model.adapters.site_model import Predictive, Result, SiteModel
from jmcmc.model.arrays import Array, PyTree, default_float, is_float
from jmcmc.model.constraints import Shape
from jmcmc.model.joint_transform import Values
from jmcmc.model.labels import Labels, as_labels, default_dims


def from_pymc(model: Any = None) -> SiteModel:
    """A PyMC model, to give in place of ``logdensity``, ``init`` and ``constraints``.

    With no argument it takes the model of the enclosing ``with`` block. A position is a dict of the
    free variables, constrained, and ``run.draws`` holds the deterministics too. The model's coords,
    dims and observed data go with it. For ``arviz.loo``, pass on the result's ``.log_likelihood``
    as ``log_likelihood=``. Each run reads ``Data`` anew.
    """
    if find_spec("pymc") is None:
        raise ImportError("from_pymc needs PyMC. Install it with: pip install pymc")
    return PyMCModel(model)


class PyMCModel(SiteModel):
    library = "PyMC"

    def __init__(self, model: Any) -> None:
        # PyMC is optional, and slow to import.
        from jmcmc.model.adapters import pymc_draws, pymc_graphs, pymc_sites

        self._graphs, self._pymc, self._draws = pymc_graphs, pymc_sites, pymc_draws
        self._model = pymc_sites.current_model(model)
        # The values of its shared variables, if they are not to be read from the model.
        self._frozen: dict[Any, np.ndarray] | None = None
        self._read()

    def __repr__(self) -> str:
        return f"from_pymc(variables={list(self._sites)})"

    def logdensity(self, position: Values) -> Array:
        """Its gradient is PyMC's own, which stays finite at edges where JAX's would be NaN."""

        @jax.custom_jvp
        def total(position: Values) -> Array:
            terms = self._evaluate("terms", self._terms, position).values()
            return jnp.asarray(sum(map(jnp.sum, terms)))

        @total.defjvp
        def with_derivative(primals: tuple[Values], tangents: tuple[Values]) -> PyTree:
            try:
                return self._with_derivative(*primals, *tangents)
            except Exception:  # PyTensor lacks some derivatives, and JAX some of those that it has.
                return jax.jvp(total.fun, primals, tangents)

        return total({name: jnp.asarray(position[name]) for name in self._sites})

    def _with_derivative(self, position: Values, tangent: Values) -> tuple[Array, Array]:
        """JAX differentiates any ``scan``, since PyTensor's derivative runs far more slowly."""
        total, loops = self._total
        looped = lambda at: self._called("loops", [], list(loops), at) if loops else []
        series, changes = jax.jvp(looped, (position,), (tangent,))
        inputs = [*self._variables.inputs, *loops.values()]
        changes = [*(tangent[name] for name in self._sites), *changes]
        varied = {
            own: change for own, change in zip(inputs, changes, strict=True) if is_float(own.dtype)
        }
        value, *gradients = self._called(
            "gradient", list(loops.values()), [total], position, *series, differentiate=list(varied)
        )
        terms = (jnp.sum(a * b) for a, b in zip(gradients, varied.values(), strict=True))
        return jnp.asarray(value), jnp.asarray(sum(terms), value.dtype)

    def log_likelihood(self, position: Values) -> Values:
        if not (names := [variable.name for variable in self._model.observed_RVs]):
            raise ValueError("The PyMC model observes no variable, so it has no log likelihood.")
        terms = self._evaluate("terms", self._terms, position)
        return {name: terms[name] for name in names}

    def with_current_sites(self, use: Callable[["PyMCModel"], Result]) -> Result:
        if self._frozen is None and self._outline() != self._last_outline:
            self._read()
        return use(self._with_shared(self._shared_values()))

    def with_data(self, data: Any) -> "PyMCModel":
        if isinstance(data, PyMCModel):
            return data
        containers = {own.name: own for own in self._shared if own.name in self._model.named_vars}
        if not isinstance(data, Mapping):
            raise TypeError(
                "For a PyMC model, data is a dict of new values for its Data, "
                f"{list(containers)}; got {type(data).__name__}."
            )
        shared = self._shared_values()
        for name, given in data.items():
            if name not in containers:
                hint = suggest(name, containers) if containers else "Declare it with pymc.Data."
                raise ValueError(f"data names {name!r}, which is no Data of the model. {hint}")
            old, new = shared[containers[name]], np.asarray(given)
            if new.ndim != old.ndim or (
                old.dtype.kind != "f" and (new != new.astype(old.dtype)).any()
            ):
                raise ValueError(
                    f"data[{name!r}] must be like the model's: {old.dtype}, with {old.ndim} axes. "
                    f"Got {new.dtype} of shape {new.shape}."
                )
            shared[containers[name]] = new.astype(old.dtype)
            for dim, size in zip(
                self._model.named_vars_to_dims.get(name, ()), new.shape, strict=False
            ):
                if (length := self._model.dim_lengths.get(dim)) in shared:
                    shared[length] = np.asarray(size, shared[length].dtype)
        return self._with_shared(shared)

    def labels(self) -> Labels:
        model, labels = self._model, Labels()
        labels.coords.update(
            {str(k): as_labels(v) for k, v in model.coords.items() if v is not None}
        )
        for name, dims in model.named_vars_to_dims.items():
            pairs = zip(dims, default_dims(name, (0,) * len(dims)), strict=True)
            labels.dims[name] = [default if dim is None else str(dim) for dim, default in pairs]
        shared = self._shared_values()
        for variable in model.observed_RVs:
            labels.observed[variable.name] = self._graphs.value_of(
                model.rvs_to_values[variable], shared
            )
        data = {own.name: value for own, value in shared.items() if own.name in model.named_vars}
        return labels.with_constants(data)

    def predictive(self, data: Any) -> Predictive:
        if not self._model.observed_RVs:
            raise ValueError("The PyMC model observes no variable, so there is nothing to predict.")
        model, is_new = self if data is None else self.with_data(data), data is not None
        graphs, shared = model._variables.predictions(is_new), model._shared_values()
        parameters = self._draws.parameters_of(list(graphs.values()), model._variables.inputs)
        draws = self._draws.Draws(list(graphs.values()), parameters, shared)
        before = self._shared_values()
        changed = {
            own for own in before if not np.array_equal(before[own], shared.get(own, ()), True)
        }
        warning = ""
        if readers := self._variables.readers(changed):
            warning = (
                f"The new data change the distribution of {some(readers)}, but predictions use the "
                "draws that were fitted to the old. To draw it anew, give predict a function."
            )

        @contextmanager
        def explained() -> Iterator[None]:
            try:
                yield
            except Exception as error:
                raise ValueError(
                    f"PyMC cannot draw {some(list(graphs))}: {first_line(error)}. "
                    f"{warning or 'Check that the data have shapes that suit each other.'}"
                ) from error

        @explained()
        def draw(position: Values, _: jax.Array) -> PyTree:
            values = parameters and model._called(f"predictions {is_new}", [], parameters, position)
            return {"parameters": values}

        @explained()
        def finish(values: PyTree, count: int, seed: Sequence[int]) -> Values:
            return dict(zip(graphs, draws(values["parameters"], count, seed), strict=True))

        return Predictive(draw, finish, warning)

    def _read(self) -> None:
        self._variables = variables = self._pymc.Variables(self._model)
        self._terms, self._deterministics = variables.terms(), variables.deterministics()
        named = [*self._model.named_vars.values(), *self._model.dim_lengths.values()]
        self._shared = self._graphs.shared_inputs([*named, *self._terms.values()])
        self._last_outline, self._functions = self._outline(), dict[Any, Any]()
        self.deterministic = tuple(self._deterministics)
        self._total = self._graphs.without_loops(sum(term.sum() for term in self._terms.values()))
        self._adopt(variables.sites(self._shared_values()), self._constrain, self._unconstrain)

    def _outline(self) -> tuple[Any, ...]:
        """What the variables' shapes depend on."""
        return *self._model.named_vars, self._graphs.structure_of(self._shared_values())

    def _shared_values(self) -> dict[Any, np.ndarray]:
        if self._frozen is not None:
            return dict(self._frozen)
        return {variable: np.array(variable.get_value()) for variable in self._shared}

    def _with_shared(self, shared: dict[Any, np.ndarray]) -> "PyMCModel":
        other = copy.copy(self)
        other._frozen = shared
        other._adopt(self._variables.sites(shared), other._constrain, other._unconstrain)
        return other

    def _evaluate(self, kind: str, graphs: dict[str, Any], position: Values) -> Values:
        """If that fails, each graph is tried alone, to name the variable."""
        try:
            values = self._called(kind, [], list(graphs.values()), position)
        except Exception as error:
            if len(graphs) > 1:
                for name, graph in graphs.items():
                    self._evaluate(f"{kind} of {name}", {name: graph}, position)
                raise
            raise ValueError(
                f"JAX cannot run the PyMC variable {next(iter(graphs))!r}: {first_line(error)}. "
                "Write it with operations that PyTensor's JAX backend has, and with shapes that "
                "suit its data."
            ) from error
        return dict(zip(graphs, values, strict=True))

    def _called(
        self,
        kind: str,
        extra: list[Any],
        outputs: list[Any],
        position: Values,
        *values: Array,
        differentiate: Sequence[Any] = (),
    ) -> list[Array]:
        shared, inputs = self._shared_values(), [*self._variables.inputs, *extra]
        values = *(jnp.asarray(position[name]) for name in self._sites), *values

        def call(*, is_static: bool) -> list[Array]:
            structure = self._graphs.structure_of(shared, is_static=is_static)
            if (key := (kind, structure, is_static, default_float())) not in self._functions:
                self._functions[key] = self._graphs.JaxGraph(
                    inputs, outputs, shared, is_static=is_static, differentiate=differentiate
                )
            return self._functions[key](shared, *values)

        try:
            return call(is_static=False)
        except Exception:  # PyTensor and JAX each have several ways to ask for a constant.
            return call(is_static=True)

    def _deterministic_values(self, position: Values) -> Values:
        return self._evaluate("deterministics", self._deterministics, position)

    def _impossible_terms(self, position: Values) -> Array:
        terms = self._evaluate("terms", self._terms, position).values()
        return jnp.asarray(sum(jnp.sum(~jnp.isfinite(term)) for term in terms))

    def _transformed(self, name: str, position: Values, free: Array) -> list[Array]:
        symbol, outputs = self._variables.transformed(name)
        return self._called(f"transform of {name}", [symbol], outputs, position, free)

    def _constrain(self, names: dict[str, Shape], values: Values) -> tuple[Values, Array]:
        """In the model's order, in which a support depends only on earlier variables."""
        position, total = values | {name: self._variables.start[name] for name in names}, 0.0
        for name in names:
            position[name], term, _ = self._transformed(name, position, values[name])
            total += term  # type: ignore[assignment]
        return {name: position[name] for name in names}, jnp.asarray(total)

    def _unconstrain(self, names: dict[str, Shape], position: Values) -> tuple[Values, Values]:
        free: Values = {}
        inside: Values = {}
        for name, shape in names.items():
            free[name] = self._transformed(name, position, jnp.zeros(shape, position[name].dtype))[
                2
            ]
            again = self._transformed(name, position, free[name])[0]
            inside[name] = jnp.isfinite(free[name]).all() & jnp.allclose(
                again, position[name], 1e-4, 1e-6
            )
        return free, inside

    def _centre(self, name: str, leading: Shape) -> Array:
        start = self._variables.start
        value = start[name].astype(self._sites[name].dtype)
        if self._joint and name in self._joint.free_shapes:
            value = np.asarray(self._joint.unconstrain(dict(start))[name])
        return np.broadcast_to(value, leading + value.shape)
