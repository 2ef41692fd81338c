"""Labels from text columns, for the axes that the model indexes by their codes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jmcmc.model.arrays import PyTree
from jmcmc.model.labels import Labels, as_labels, default_dims, is_valid
from jmcmc.model.model import Model
from jmcmc.model.names import named_leaves
from jmcmc.tracing.axes import indexed_axes
from jmcmc.tracing.errors import explained


def column_labels(model: Model, logdensity: Any, derived: Callable[..., PyTree] | None) -> Labels:
    if logdensity is None or model.host_calls.calls or not (columns := model.data.text_columns()):
        return Labels()

    def evaluate(data: PyTree, position: PyTree) -> PyTree:
        with explained("logdensity"):
            logdensity(position, data)
            return jax.tree.map(jnp.asarray, derived(position, data)) if derived else {}

    position = model.layout.shapes()
    graph = model.data.trace(evaluate, position).graph
    jaxpr, shapes = (
        graph.jaxpr,
        [*named_leaves(position).items(), *named_leaves(graph.result).items()],
    )
    arrays = [*jaxpr.invars[len(graph.reads) :], *jaxpr.outvars]
    found = indexed_axes(jaxpr, [jaxpr.invars[number] for number in columns], arrays)
    codes, labels = list(columns.values()), Labels()
    for (name, array), numbers in zip(shapes, found, strict=True):
        for axis, number in enumerate(numbers):
            if number is not None and len(codes[number].labels) == array.shape[axis]:
                dim = axis_name(codes[number].column, dict(shapes))
                labels.dims.setdefault(name, default_dims(name, array.shape))[axis] = dim
                labels.coords[dim] = as_labels(codes[number].labels)
    return labels


def axis_name(column: str, variables: Any = ()) -> str:
    """A column's name in a form that netCDF and ArviZ allow."""
    name = column.replace("/", "_").replace("\0", "_")
    return name if is_valid(name) and name not in variables else f"{name}_"
