"""A traced function that reads sufficient statistics in place of its data, if that is quicker."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.jaxprs import bind, inlined, variables
from jmcmc.tracing.sufficient.plan import LEAST_SAVING, Plan, plan_for
from jmcmc.tracing.sufficient.replay import replayed
from jmcmc.tracing.sufficient.statistics import Statistics, statistics_of
from jmcmc.tracing.traced import Graph, Traced, trace_with

_summaries: LRUCache["_Summary | None"] = LRUCache()


def summarised(traced: Traced, *arguments: Any) -> Traced:
    """The same function to within rounding, or ``traced`` itself. ``arguments`` are its shapes."""
    summary = _summaries.get(traced.graph.key, lambda: _Summary.of(traced.graph))
    if summary is None or any(isinstance(one, jax.core.Tracer) for one in traced.constants):
        return traced
    shorter = summary.given(traced.constants, arguments)
    # A model may have several likelihoods, each with rows of its own.
    return traced if shorter is None else summarised(shorter, *arguments)


class _Summary:
    """All that is the same for any constants of one graph."""

    def __init__(self, graph: Graph, jaxpr: Any, plan: Plan) -> None:
        self._graph, self._jaxpr, self._plan = graph, jaxpr, plan
        given = zip(jaxpr.invars, graph.reads, strict=False)
        self._constants = [*jaxpr.constvars, *(variable for variable, is_read in given if is_read)]
        self._derived = [variable for variable in plan.data if variable not in self._constants]
        self._replay: Traced | None = None

    @classmethod
    def of(cls, graph: Graph) -> "_Summary | None":
        jaxpr = graph.jaxpr
        has_refs = any(isinstance(own.aval, jax.ref.AbstractRef) for own in jaxpr.constvars)
        if graph.operations().total < LEAST_SAVING or jaxpr.effects or graph.calls_host or has_refs:
            return None
        jaxpr = inlined(jaxpr)
        plan = plan_for(jaxpr, list(jaxpr.invars[len(graph.reads) :]))
        return None if plan is None else cls(graph, jaxpr, plan)

    def given(self, constants: list[Any], arguments: Sequence[Any]) -> Traced | None:
        known = dict(zip(self._constants, constants, strict=True))
        if self._derived:
            known |= zip(self._derived, self._derive(constants), strict=True)
        dtype = np.result_type(*(column.aval.dtype for column in self._plan.columns))
        data = [np.asarray(known[variable]) for variable in self._plan.data]
        if (statistics := statistics_of(self._plan, data, dtype)) is None:
            return None
        if self._replay is None:
            traced = trace_with(self._replayed, (constants, statistics), *arguments)
            self._replay = Traced(traced.graph, traced.own_constants)
        graph, arrays = self._replay.graph, jax.tree.leaves((constants, statistics))
        read = [array for array, is_read in zip(arrays, graph.reads, strict=True) if is_read]
        return Traced(graph, self._replay.constants + read)

    def _replayed(self, given: tuple[list[Any], Statistics], *arguments: Any) -> Any:
        own = self._jaxpr.invars[len(self._graph.reads) :]
        inputs = dict(
            zip([*self._constants, *own], jax.tree.leaves((given[0], arguments)), strict=True)
        )
        outputs = replayed(self._jaxpr, self._plan, given[1], inputs)
        return jax.tree.unflatten(jax.tree.structure(self._graph.result), outputs)

    @cached_property
    def _derive(self) -> Any:
        """The program for those of the plan's data that are computed from the constants."""
        live, equations = set(self._derived), []
        for equation in reversed(self._jaxpr.eqns):
            if not live.isdisjoint(equation.outvars):
                live.update(variables(equation.invars))
                equations.append(equation)

        def derive(constants: list[Any]) -> list[Any]:
            known: dict[Var, Any] = dict(zip(self._constants, constants, strict=True))
            for equation in reversed(equations):
                inputs = (a.val if isinstance(a, Literal) else known[a] for a in equation.invars)
                known.update(zip(equation.outvars, bind(equation, *inputs), strict=True))
            return [known[variable] for variable in self._derived]

        shapes = [jax.ShapeDtypeStruct(own.aval.shape, own.aval.dtype) for own in self._constants]
        return jax.jit(derive).lower(shapes).compile()
