"""Random variables drawn by PyMC's own generators, which JAX's do not all match.

JAX computes their parameters, so that only the draws themselves are made in NumPy.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import inline_symbolic_random_variable
from pymc.pytensorf import collect_default_updates
from pytensor.graph import FunctionGraph, clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from jmcmc.model.adapters.pymc_graphs import Shared, quietly


def parameters_of(outputs: Sequence[Any], latent: Sequence[Any]) -> list[Any]:
    """The last variables before ``outputs`` that follow from ``latent`` and are not random."""
    random, varying = set[Any](), set(latent)
    for node in toposort(outputs):
        if _is_random(node) or not random.isdisjoint(node.inputs):
            random.update(node.outputs)
        elif not (varying.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i)):
            varying.update(node.outputs)
    return [own for own in ancestors(outputs, blockers=varying) if own in varying]


class Draws:
    """From many values of the ``parameters``, along a leading axis, to draws of the outputs."""

    def __init__(self, outputs: Sequence[Any], parameters: Sequence[Any], shared: Shared) -> None:
        self._inputs = [own.type() for own in parameters]
        given = dict(zip(parameters, self._inputs, strict=True))
        given |= {own: pt.constant(value, dtype=own.dtype) for own, value in shared.items()}
        # The model's own generators must stay as they are.
        theirs = (own for own in ancestors(outputs) if _is_generator(own) and not own.owner)
        generators = {own: pytensor.shared(np.random.default_rng()) for own in theirs}
        self._generators = list(generators.values())
        self._outputs = clone_replace(list(outputs), given | generators)

    def __call__(self, values: Sequence[Any], count: int, seed: Sequence[int]) -> list[np.ndarray]:
        streams = np.random.default_rng(seed).spawn(len(self._generators))
        for generator, stream in zip(self._generators, streams, strict=True):
            generator.set_value(stream)
        values = [np.asarray(a, own.dtype) for a, own in zip(values, self._inputs, strict=True)]
        with quietly(), np.errstate(all="ignore"):
            # Not every generator takes a batch. One at a time is PyMC's own way, and its errors.
            with suppress(Exception):
                return list(self._together(np.zeros(count, np.int8), *values))
            rows = [self._one(*(array[row] for array in values)) for row in range(count)]
        return list(map(np.stack, zip(*rows, strict=True)))

    @cached_property
    def _one(self) -> Any:
        updates = collect_default_updates(self._outputs, inputs=self._inputs)
        return _compiled(self._inputs, self._outputs, updates)

    @cached_property
    def _together(self) -> Any:
        graph, zero = FunctionGraph(outputs=self._outputs), pt.scalar(dtype="int8")
        in2out(inline_symbolic_random_variable).rewrite(graph)
        graph.add_input(zero)
        for node in filter(_is_random, graph.toposort()):
            if not isinstance(node.op, RandomVariable):
                raise NotImplementedError
            # Even one with constant parameters must be drawn anew for each row.
            first: Any = node.inputs[2]
            graph.change_node_input(node, 2, (first + zero).astype(first.dtype))
        batched = {
            own: pt.tensor(dtype=own.dtype, shape=(None, *own.type.shape))
            for own in (zero, *self._inputs)
        }
        outputs = [pt.second(zero, own) for own in graph.outputs]
        return _compiled(list(batched.values()), vectorize_graph(outputs, batched), None)


def _compiled(inputs: list[Any], outputs: Any, updates: Any) -> Any:
    return pytensor.function(inputs, outputs, updates=updates, on_unused_input="ignore")


def _is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def _is_random(node: Any) -> bool:
    return any(map(_is_generator, node.inputs))
