"""Named, constrained positions as flat, unconstrained vectors, and back."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.arrays import Array, PyTree, default_float, is_float, namespace
from jmcmc.model.bounds import Bounds
from jmcmc.model.constraints import Constraint, DependentInterval, Shape
from jmcmc.model.directions import EXTRA_FREEDOM, Circular, radius
from jmcmc.model.joint_transform import JointConstraint, JointTransform
from jmcmc.model.labels import Labels
from jmcmc.model.names import named_leaves


class Point(NamedTuple):
    """A position as kernels see it. A part is None if the position has no such values."""

    real: Array
    integer: Array | None = None

    def equals(self, other: "Point") -> Array:
        return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, self, other))).all()


@dataclass(frozen=True)
class Leaf:
    """One array of a position."""

    name: str
    shape: Shape
    dtype: np.dtype
    constraint: Constraint | None

    @cached_property
    def part(self) -> int:
        """Which vector of a Point holds this array."""
        return 0 if is_float(self.dtype) else 1

    @cached_property
    def free_shape(self) -> Shape:
        return self.shape if self.constraint is None else self.constraint.free_shape(self.shape)

    @cached_property
    def size(self) -> int:
        return math.prod(self.free_shape)


@dataclass(frozen=True)
class Layout:
    """Where each array of a position lies in a Point. Methods allow any leading axes."""

    structure: Any
    leaves: tuple[Leaf, ...]
    dtype: np.dtype
    # Applied after the leaves' own constraints, to the whole position.
    joint: JointTransform | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls, position: PyTree, constraints: Any = None, floats: Collection[int] = ()
    ) -> "Layout":
        """Lay out a position; constrained leaves and those numbered in ``floats`` become floats."""
        named = named_leaves(position)
        if not sum(math.prod(array.shape) for array in named.values()):
            raise ValueError("The position holds no values. Give a number, array or dict of them.")
        given = [array.dtype for array in named.values() if is_float(array.dtype)]
        dtype = np.dtype(jnp.result_type(np.float32, *given)) if given else default_float()
        assigned = _assign(constraints, list(named))
        leaves = []
        for index, (name, array) in enumerate(named.items()):
            constraint = assigned.get(name)
            real = is_float(array.dtype) or constraint is not None or index in floats
            leaves.append(Leaf(name, array.shape, dtype if real else array.dtype, constraint))
            try:
                _ = leaves[-1].free_shape
            except ValueError as error:
                raise ValueError(
                    f"The constraint {constraint} does not fit {name} of shape {array.shape}: "
                    f"{error}."
                ) from None
        joint = next(
            (rule.joint for rule in assigned.values() if isinstance(rule, JointConstraint)), None
        )
        layout = cls(jax.tree.structure(position), tuple(leaves), dtype, joint)
        if intervals := {k: v for k, v in assigned.items() if isinstance(v, DependentInterval)}:
            bounds = Bounds(intervals, layout._named(layout.shapes()), layout.structure)
            return replace(layout, joint=bounds.transform())
        return layout

    def traced(self) -> "Layout":
        """With the bounds as they are now, whatever their functions later come to read."""
        has_bounds = any(isinstance(leaf.constraint, DependentInterval) for leaf in self.leaves)
        return replace(self, joint=self.joint.traced()) if self.joint and has_bounds else self

    @property
    def circular(self) -> tuple[str, ...]:
        return tuple(leaf.name for leaf in self.leaves if isinstance(leaf.constraint, Circular))

    def _named(self, position: PyTree) -> dict[str, Any]:
        return dict(
            zip((leaf.name for leaf in self.leaves), jax.tree.leaves(position), strict=True)
        )

    @cached_property
    def size(self) -> int:
        """The number of free real values."""
        return sum(leaf.size for leaf in self.leaves if leaf.part == 0)

    @cached_property
    def integer_size(self) -> int:
        return sum(leaf.size for leaf in self.leaves if leaf.part == 1)

    @cached_property
    def is_constrained(self) -> bool:
        return any(leaf.constraint is not None for leaf in self.leaves)

    def shapes(self) -> PyTree:
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.leaves
        )

    def point_shapes(self) -> Point:
        parts: list[Any] = []
        for part, size in enumerate((self.size, self.integer_size)):
            own = [leaf.dtype for leaf in self.leaves if leaf.part == part]
            parts.append(jax.ShapeDtypeStruct((size,), jnp.result_type(*own)) if own else None)
        return Point(*parts)

    @cached_property
    def free_names(self) -> list[str]:
        """A label for each free real value, then for each integer."""
        return self.labelled_free_names(Labels())

    def labelled_free_names(self, labels: Labels) -> list[str]:
        """Labels apply where free values are as many as the constrained ones."""
        return [
            name
            for leaf in sorted(self.leaves, key=lambda leaf: leaf.part)
            for name in (labels if leaf.free_shape == leaf.shape else Labels()).scalar_names(
                leaf.name, leaf.free_shape
            )
        ]

    def split(self, point: Point) -> list[Array]:
        """Cut a Point into one flat piece for each leaf."""
        pieces: dict[int, Array] = {}
        vectors: Any = point
        for part, vector in enumerate(vectors):
            members = [index for index, leaf in enumerate(self.leaves) if leaf.part == part]
            if len(members) == 1:
                pieces[members[0]] = vector
            elif members:
                cuts = np.cumsum([self.leaves[index].size for index in members])[:-1]
                cut = namespace(vector).split(vector, cuts, axis=-1)
                pieces.update(zip(members, cut, strict=True))
        return [pieces[index] for index in range(len(self.leaves))]

    def join(self, pieces: Sequence[Array]) -> Point:
        """The inverse of ``split``."""
        xp = namespace(pieces)
        vectors: list[Any] = []
        for part in range(2):
            own = [p for p, leaf in zip(pieces, self.leaves, strict=True) if leaf.part == part]
            vectors.append(
                None if not own else own[0] if len(own) == 1 else xp.concatenate(own, -1)
            )
        return Point(*vectors)

    def flatten(self, position: PyTree, like: Point | None = None) -> Point:
        """Directions take their radii from the point that they are ``like``, if one is given."""
        pieces = []
        by_joint = self.joint.unconstrain(self._named(position)) if self.joint else {}
        for leaf, value in zip(self.leaves, jax.tree.leaves(position), strict=True):
            leading = value.shape[: value.ndim - len(leaf.shape)]
            free = by_joint.get(leaf.name, value).astype(leaf.dtype)
            if leaf.constraint is not None:
                free = leaf.constraint.unconstrain(free)
            pieces.append(free.reshape(*leading, leaf.size))
        point = self.join(pieces)
        if like is None or not self.radius_shapes:
            return point
        pieces = self.split(like)
        vectors = [_shaped(pieces[index], self.leaves[index]) for index in self.radius_shapes]
        return self.with_radii(point, vectors)

    @cached_property
    def radius_shapes(self) -> dict[int, Shape]:
        """For each leaf of directions: the shape of standard normals whose lengths are radii."""
        return {
            index: (*leaf.free_shape[:-1], leaf.free_shape[-1] + EXTRA_FREEDOM)
            for index, leaf in enumerate(self.leaves)
            if leaf.constraint is not None and leaf.constraint.has_radius
        }

    def with_radii(self, point: Point, vectors: Sequence[Array]) -> Point:
        """The same position, with directions as long as these vectors."""
        pieces = self.split(point)
        for index, lengths in zip(self.radius_shapes, vectors, strict=True):
            free = _shaped(pieces[index], self.leaves[index])
            scaled = free * (radius(lengths) / radius(free)).astype(free.dtype)
            pieces[index] = scaled.reshape(pieces[index].shape)
        return self.join(pieces)

    def unflatten(self, point: Point) -> PyTree:
        position = self._before_joint(point)
        if self.joint is None:
            return position
        named = self.joint.constrain(self._named(position))
        return self.structure.unflatten(named[leaf.name] for leaf in self.leaves)

    def jointly_inside(self, position: PyTree) -> dict[str, Array]:
        """Whether each value that the joint transform maps lies in its support."""
        return self.joint.contains(self._named(position)) if self.joint else {}

    def _before_joint(self, point: Point) -> PyTree:
        values = []
        for leaf, piece in zip(self.leaves, self.split(point), strict=True):
            value = _shaped(piece, leaf)
            if leaf.constraint is not None:
                value = leaf.constraint.constrain(value)
            values.append(value if value.dtype == leaf.dtype else value.astype(leaf.dtype))
        return self.structure.unflatten(values)

    def log_jacobian(self, point: Point) -> Array:
        total: Any = 0.0
        if self.joint:
            total = self.joint.log_jacobian(self._named(self._before_joint(point)))
        if self.is_constrained:
            for leaf, piece in zip(self.leaves, self.split(point), strict=True):
                if leaf.constraint is not None:
                    leading = piece.shape[:-1]
                    terms = leaf.constraint.log_jacobian(piece.reshape(leading + leaf.free_shape))
                    total = total + terms.sum(tuple(range(len(leading), terms.ndim)))
        return total

    def contains(self, position: PyTree) -> Array:
        """Whether one position obeys its constraints."""
        inside = jnp.asarray(True)
        for leaf, value in zip(self.leaves, jax.tree.leaves(position), strict=True):
            if leaf.constraint is not None:
                inside &= jnp.all(leaf.constraint.contains(value))
        for flag in self.jointly_inside(position).values():
            inside &= flag
        return inside

    def spread(self, values: PyTree, what: str) -> Array:
        """One value for each free real: from a scalar, a flat vector or a position-shaped tree."""
        xp = namespace(values)
        if getattr(values, "shape", None) in ((), (self.size,)):
            return xp.broadcast_to(values, (self.size,)).astype(self.dtype)
        try:
            if isinstance(values, tuple) and jax.tree_util.treedef_is_leaf(self.structure):
                values = xp.stack(values)
            matched = jax.tree.leaves(jax.tree.broadcast(values, self.shapes()))
            pieces = [
                xp.broadcast_to(value, leaf.free_shape).ravel()
                for leaf, value in zip(self.leaves, matched, strict=True)
            ]
        except (ValueError, TypeError):
            expected = {leaf.name: leaf.free_shape for leaf in self.leaves}
            got = {name: np.shape(value) for name, value in named_leaves(values).items()}
            raise ValueError(
                f"{what} must be one number, or be shaped like the position's free values: "
                f"expected {expected}, got {got}."
            ) from None
        return xp.concatenate(pieces).astype(self.dtype)


def _shaped(piece: Array, leaf: Leaf) -> Array:
    return piece.reshape((*piece.shape[:-1], *leaf.free_shape))


def _assign(constraints: Any, names: list[str]) -> dict[str, Constraint]:
    """Give each array the constraint that names it, or names a dict that holds it."""
    if constraints is None:
        return {}
    if isinstance(constraints, Constraint):
        return dict.fromkeys(names, constraints)
    assigned = {}
    for key, constraint in named_leaves(constraints).items():
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"The constraint for {key} is {constraint!r}. Use jmcmc.positive, "
                "jmcmc.interval(low, high), jmcmc.ordered, jmcmc.simplex or another of jmcmc's."
            )
        covered = [key] if key in names else [name for name in names if name.startswith(f"{key}.")]
        if not covered:
            raise ValueError(f"constraints names {key!r}, which init lacks. {suggest(key, names)}")
        assigned.update(dict.fromkeys(covered, constraint))
    return assigned
