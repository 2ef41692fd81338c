"""One transform for the parameters whose supports only the whole position can tell."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax

from jmcmc.errors import some
from jmcmc.model.arrays import Array, PyTree, in_batches, is_traced
from jmcmc.model.constraints import MappedJointly, Shape
from jmcmc.tracing.traced import Traced, trace

Values = dict[str, Array]
Shapes = dict[str, jax.ShapeDtypeStruct]

_BATCH_VALUES = 2**18
_LARGEST_BATCH = 1024


class JointTransform:
    """Maps some values of a flat dict to and from free ones, given all the others.

    The joint names are those in ``free_shapes``. A partly free position has free values under them,
    and constrained ones under the rest. Methods allow any leading axes; ``unconstrain`` and
    ``contains`` give the joint names only.
    """

    def __init__(
        self,
        forward: Callable[[Values], tuple[Values, Array]],
        inverse: Callable[[Values], tuple[Values, Values]],
        shapes: Shapes,
        free_shapes: dict[str, Shape],
    ) -> None:
        """``forward(partly_free)`` also gives the log Jacobian, and ``inverse(position)`` whether
        each value is in its support. Both are for one position, laid out as ``shapes``."""
        self.free_shapes, self._shapes = free_shapes, shapes
        self._forward, self._inverse = forward, inverse
        free = {n: jax.ShapeDtypeStruct(s, shapes[n].dtype) for n, s in free_shapes.items()}
        self._input_shapes = shapes | free

    def traced(self) -> "JointTransform":
        """The transform as it is now, whatever the model later comes to read."""
        functions = trace(self._forward, self._input_shapes), trace(self._inverse, self._shapes)
        return JointTransform(*functions, self._shapes, self.free_shapes)

    def constrain(self, partly_free: Values) -> Values:
        return partly_free | self._apply(self._forward, self._input_shapes, partly_free)[0]

    def log_jacobian(self, partly_free: Values) -> Array:
        return self._apply(self._forward, self._input_shapes, partly_free)[1]

    def unconstrain(self, position: Values) -> Values:
        return self._apply(self._inverse, self._shapes, position)[0]

    def contains(self, position: Values) -> Values:
        return self._apply(self._inverse, self._shapes, position)[1]

    def _apply(self, one: Callable[[Values], PyTree], shapes: Shapes, values: Values) -> PyTree:
        if not isinstance(values, dict) or values.keys() != shapes.keys():
            raise ValueError(
                f"The support of {some(list(self.free_shapes))} is worked out from the whole "
                "position, so a Gibbs block cannot use a proposal or conditional of your own. Use "
                "built-in kernels in the blocks, or propose the whole position."
            )
        values = {name: value.astype(shapes[name].dtype) for name, value in values.items()}
        name = next(iter(shapes))
        leading = values[name].shape[: values[name].ndim - len(shapes[name].shape)]
        if is_traced(values):
            for _ in leading:
                one = jax.vmap(one)
            return one(values)
        # One batch size, so that there is one program and no value depends on chunking.
        size = sum(math.prod(shape.shape) for shape in shapes.values())
        batch, count = min(max(_BATCH_VALUES // size, 1), _LARGEST_BATCH), math.prod(leading)
        rows = {name: value.reshape(count, *shapes[name].shape) for name, value in values.items()}
        many = (one if isinstance(one, Traced) else trace(one, shapes)).batched
        results = in_batches(many, rows, batch)
        return jax.tree.map(lambda result: result.reshape(leading + result.shape[1:]), results)


@dataclass(frozen=True, repr=False)
class JointConstraint(MappedJointly):
    joint: JointTransform
    name: str

    def __repr__(self) -> str:
        return "the support that the model gives it"

    def free_shape(self, shape: Shape) -> Shape:
        return self.joint.free_shapes[self.name]
