"""What is to be sampled: a model, a kernel and starts, checked against each other."""

import weakref
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jmcmc.adaptation.learner import Learner
from jmcmc.kernels.base import Kernel, Part, check_needs_no_density, layout_for
from jmcmc.kernels.settings import check_function
from jmcmc.kernels.state import Counts, Observed, State, Substeps
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.arrays import PyTree, shapes_of
from jmcmc.model.bounds import given_data
from jmcmc.model.data import Data, with_text_as_needed
from jmcmc.model.host_calls import HostCalls
from jmcmc.model.labels import Coords, Dims, Labels
from jmcmc.model.layout import Layout, Point
from jmcmc.model.model import Function, Model
from jmcmc.model.names import named_leaves
from jmcmc.model.starts import Init
from jmcmc.model.target import Target
from jmcmc.problem.column_labels import column_labels
from jmcmc.problem.default_kernel import DefaultKernel, check_discrete_sites, completed
from jmcmc.problem.traced_kernel import TracedKernel, users_steps
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.traced import Traced

# Every array that a step reads besides its state: the "tuning", and each trace's constants.
Parameters: TypeAlias = dict[str, PyTree]

# Densities that last needed the values of their data's integers; knowing it saves a trace.
_need_integers: weakref.WeakSet[Function] = weakref.WeakSet()


class Record(NamedTuple):
    """What the host is shown of a state."""

    point: Point
    logdensity: np.ndarray
    stats: dict[str, np.ndarray]
    observed: list[Observed]


# From rows of points to the records of chains that would start there.
StartAt: TypeAlias = Callable[[Point], Record]


@dataclass(frozen=True, eq=False)
class Problem:
    """Problems with one ``key`` differ only in their ``Parameters``, and share every program."""

    model: Model
    kernel: Kernel
    init: Init
    # The kernel's own steps, traced for this call, if they run any of the user's code.
    traced_kernel: TracedKernel | None = None
    # From a position to what that code returns there.
    users_steps: Traced | None = None
    # Derived values that are shown among the draws too.
    deterministic: tuple[str, ...] = ()
    # The model of sites behind the density, with its data as they were.
    sites: SiteModel | None = None
    labels: Labels = field(default_factory=Labels)

    @classmethod
    def of(
        cls,
        logdensity: Function | SiteModel | None,
        init: Any,
        kernel: Kernel | None,
        *,
        chains: int | None,
        data: PyTree = None,
        constraints: Any = None,
        derived: Function | None = None,
        log_likelihood: Function | None = None,
    ) -> "Problem":
        """Trace and check a user's arguments. ``chains`` is None if their number will vary."""
        refuse_tracers(getattr(init, "positions", init), kernel, data)
        check_kernel(kernel)
        if not isinstance(logdensity, SiteModel):
            extras = {"derived": derived, "log_likelihood": log_likelihood}
            chosen = completed(kernel, chains, partial(DefaultKernel.for_density, logdensity))
            return _traced(logdensity, Init(init, chains), chosen, extras, constraints, data)
        if data is not None or constraints is not None:
            place = (
                "from_numpyro(model, x, y=y)" if logdensity.library == "NumPyro" else "pymc.Data"
            )
            raise TypeError(
                f"A {logdensity.library} model brings its own constraints, and takes its data in "
                f"{place}. Drop data= and constraints=."
            )

        def from_sites(model: SiteModel) -> "Problem":
            chosen = completed(kernel, chains, partial(DefaultKernel.for_sites, model))
            check_discrete_sites(model, chosen)
            problem = _traced(
                model.checked_density,
                Init(model.complete_init(init), chains),
                chosen,
                {
                    "derived": model.with_deterministic(derived),
                    "log_likelihood": model.given_deterministic(log_likelihood),
                },
                model.traced_constraints(),
            )
            problem.model.closure_losses.update(model.losses())
            return replace(problem, deterministic=model.deterministic, sites=model)

        return logdensity.with_current_sites(from_sites)

    def with_kernel(self, kernel: Kernel) -> "Problem":
        traced = TracedKernel.of(kernel, self.model) if kernel.runs_user_code else None
        return replace(self, kernel=kernel, traced_kernel=traced)

    def as_written(self) -> "Problem":
        """With a density that reads every row of the data."""
        if not self.model.is_summarised:
            return self
        model = replace(self.model, density=self.model.written)
        return replace(self, model=model).with_kernel(self.kernel)

    def labelled(
        self, logdensity: Any, derived: Any, coords: Coords, dims: Dims, observed: Any
    ) -> "Problem":
        """With the labels of its sites or its text columns, and the user's over those."""
        extras = self.model.extras.graph.result if self.model.extras else {}
        trees = extras.get("log_likelihood"), extras.get("derived"), self.layout.shapes()
        shapes = {name: own.shape for tree in trees for name, own in named_leaves(tree).items()}
        found = (
            self.sites.labels() if self.sites else column_labels(self.model, logdensity, derived)
        )
        # Whoever exports the observations wants what they were modelled on beside them.
        if observed is not None and self.model.as_called and not self.sites:
            found = found.with_constants(self.model.data.read_by(self.model.as_called))
        return replace(self, labels=found.updated(shapes, coords, dims, observed))

    def for_chains(self, chains: int) -> "Problem":
        """With the steps that suit a run of this size."""
        return replace(self, model=replace(self.model, chains=chains))

    def with_jitter(self, jitter: float) -> "Problem":
        return replace(self, init=self.init.with_jitter(jitter))

    def with_settings(self, kernel: Kernel) -> "Problem":
        """For a kernel that differs only in its numeric settings, and so needs no new trace."""
        other = replace(self, kernel=kernel)
        vars(other).update(key=self.key, constants=self.constants)
        return other

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @cached_property
    def parts(self) -> list[Part]:
        return list(self.kernel.parts(self.layout))

    @cached_property
    def learners(self) -> list[Learner]:
        """One for each of ``parts``."""
        return [part.kernel.learner(part.layout) for part in self.parts]

    @property
    def needs_tuning(self) -> bool:
        return any(learner.tunes for learner in self.learners)

    @property
    def keeps_all_chains(self) -> bool:
        return any(learner.keeps_all_chains for learner in self.learners)

    @property
    def is_diffusive(self) -> bool:
        return any(part.kernel.moves_slowly(part.layout) for part in self.parts)

    @cached_property
    def constants(self) -> Parameters:
        return {name: traced.constants for name, traced in self._traces.items()}

    @cached_property
    def key(self) -> Hashable:
        graphs = tuple(traced.graph.key for traced in self._traces.values())
        if self.traced_kernel:
            return self.model.key, graphs, *jax.tree.leaves(self.kernel.noise(self.layout))
        settings, structure = jax.tree.flatten(self.kernel)
        return self.model.key, structure, *(np.asarray(setting).dtype for setting in settings)

    @property
    def workspace(self) -> int:
        """The size in bytes of the largest array that one chain's step needs."""
        return max(traced.graph.workspace for traced in self._traces.values())

    @property
    def host_calls(self) -> HostCalls | None:
        """None unless a step calls Python."""
        calls = any(traced.graph.calls_host for traced in self._traces.values())
        return self.model.host_calls if calls else None

    def with_deterministic(self, fields: dict[str, Any]) -> dict[str, Any]:
        """A ``Run``'s fields, with the deterministic sites among the draws."""
        if not self.deterministic or "draws" not in fields:
            return fields
        sites = {name: fields["derived"][name] for name in self.deterministic}
        return fields | {"draws": fields["draws"] | sites}

    # One chain, inside a compiled program.

    def start(self, point: Point, parameters: Parameters) -> tuple[State, Counts]:
        kernel, target = self._kernel_and_target(parameters)
        return kernel.start(target, point, None)

    def step(self, state: State, noise: PyTree, parameters: Parameters) -> tuple[State, Counts]:
        kernel, target = self._kernel_and_target(parameters)
        state, counts = kernel.advance(target, state._replace(tuning=parameters["tuning"]), noise)
        return state._replace(tuning=None), counts

    def substeps(self, parameters: Parameters) -> Substeps | None:
        kernel, target = self._kernel_and_target(parameters)
        return kernel.substeps(target)

    def record(self, state: State) -> PyTree:
        return Record._make(
            [state.position, state.logdensity, state.stats, self.kernel.observe(state)]
        )

    def _kernel_and_target(self, parameters: Parameters) -> tuple[Kernel, Target]:
        kernel = self.traced_kernel.given(parameters) if self.traced_kernel else self.kernel
        return kernel, self.model.target(parameters["density"])

    @cached_property
    def _traces(self) -> dict[str, Traced]:
        kernels = self.traced_kernel.traces if self.traced_kernel else {}
        return {"density": self.model.density} | kernels


def check_kernel(kernel: Any) -> None:
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be an unbound kernel, such as jmcmc.RandomWalk(); got {kernel!r}. "
            "Wrap a step(position, key) of your own in jmcmc.Transition, or a "
            "step(state, key) in jmcmc.Custom."
        )


def _traced(
    logdensity: Function | None,
    init: Init,
    kernel: Kernel | DefaultKernel,
    extras: dict[str, Function | None],
    constraints: Any,
    data: PyTree = None,
) -> Problem:
    first = kernel if isinstance(kernel, Kernel) else kernel.preferred
    if logdensity is not None or first is not kernel:
        check_function("logdensity", logdensity, "position -> log density")
    given = {name: function for name, function in extras.items() if function is not None}
    for name, function in given.items():
        check_function(name, function, "of the position")

    def build(data: Data) -> Problem:
        layout = _layout(first, init.example, given_data(constraints, data.narrowed), data).traced()
        if logdensity is None:
            check_needs_no_density(first, layout)
        gradient, may_lack = first.uses_gradient, first is not kernel
        model = Model.of(
            logdensity, given, layout, data, gradient=gradient, may_lack_gradient=may_lack
        )
        chosen = first
        if isinstance(kernel, DefaultKernel) and model.has_gradient != gradient:
            chosen = kernel.without_gradient
        problem = Problem(model, chosen, init).with_kernel(chosen)
        if problem.traced_kernel and problem.traced_kernel.traces["step"].graph.indexings:
            problem = replace(problem, users_steps=users_steps(chosen, model))
        refuse_tracers(problem.constants, model.extras and model.extras.constants)
        return problem

    return _with_integers_as_needed(partial(with_text_as_needed, build), logdensity, data)


def _with_integers_as_needed(
    build: Callable[[Data], Problem], logdensity: Function | None, given: PyTree
) -> Problem:
    """Python integers in the data are traced like the rest, unless the model needs their values."""
    with suppress(TypeError, IndexError, AttributeError):
        if logdensity in _need_integers:
            return build(Data(given, fix_integers=True))
    data = Data(given)
    try:
        return build(data)
    except (TypeError, IndexError):
        if not data.has_integers:
            raise
    problem = build(Data(given, fix_integers=True))
    if logdensity is not None:
        with suppress(TypeError):  # it cannot be hashed, or weakly referred to
            _need_integers.add(logdensity)
    return problem


def _layout(kernel: Kernel, position: PyTree, constraints: Any, data: Data) -> Layout:
    """A user's conditional, which decides whether an integer start stays one, may read the data."""
    if not (Layout.of(position, constraints).integer_size and kernel.runs_user_code):
        return layout_for(kernel, position, constraints, None)
    found: list[Layout] = []
    data.trace(
        lambda data: found.append(layout_for(kernel, shapes_of(position), constraints, data))
    )
    return found[0]
