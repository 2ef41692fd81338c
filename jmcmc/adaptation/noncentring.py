"""The map between a model's free values and non-centred ones, in NumPy or JAX.

Vectors lie along the last axis. Values that no layer claims are the same in both.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.adaptation.columns import Columns, added, picked, replaced
from jmcmc.adaptation.linearising import Linearising, Stretch
from jmcmc.adaptation.metric import product
from jmcmc.model.arrays import Array, namespace

# No chain goes so far, and float32 can still multiply such a precision.
_LARGEST_LOG = 60.0
_STATIC = {"static": True}


class Scale(NamedTuple):
    """A log scale: the free value in ``column``, or that entry of an ordered vector.

    Such a vector begins at ``first``. If it ``is_positive``, the log scale is the entry's log.
    """

    column: int
    first: int
    is_positive: bool = False

    @property
    def columns(self) -> Columns:
        return tuple(range(self.first, self.column + 1))

    def value_and_gradient(self, real: Array) -> tuple[Array, Array]:
        """Both keep a last axis, and the gradient is with respect to ``columns``."""
        xp, own = namespace(real), real[..., self.first : self.column + 1]
        if self.first == self.column:
            return own, xp.ones_like(own)
        if self.is_positive:
            total = xp.exp(own).sum(-1, keepdims=True)
            return xp.log(total), xp.exp(own) / total
        gaps = xp.exp(own[..., 1:])
        value = own[..., :1] + gaps.sum(-1, keepdims=True)
        return value, xp.concatenate([xp.ones_like(value), gaps], -1)


class _Conditional(NamedTuple):
    """The normal law of a layer's children, in its basis, and each term's pull on their mean."""

    precision: Array
    sd: Array
    mean: Array
    pulls: list[Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Layer:
    """Values that are independent normals, in some basis, given their parents and the scales.

    Each term has a weight: 1 if its number in ``terms`` is 0, or else that scale's rho. The
    precision is the weighted sum of ``precisions``. The mean is that of ``pulls`` and of
    ``responses`` times the parents' shift, over the precision.
    """

    children: Columns = field(metadata=_STATIC)
    parents: Columns = field(metadata=_STATIC)
    terms: Columns = field(metadata=_STATIC)
    origin: Array
    parent_origin: Array
    precisions: Array
    pulls: Array
    responses: list[Array | None]
    # None where the children are independent as they stand.
    basis: Array | None
    inverse: Array | None

    def __post_init__(self) -> None:
        vars(self).update({k: tuple(vars(self)[k]) for k in ("children", "parents", "terms")})

    def conditional(self, real: Array, weights: list[Any]) -> _Conditional:
        shift = picked(real, self.parents) - self.parent_origin
        pulls = [
            self.pulls[index] + (0 if response is None else product(response, shift))
            for index, response in enumerate(self.responses)
        ]
        precision: Any = sum(
            weights[t] * self.precisions[index] for index, t in enumerate(self.terms)
        )
        pull = sum(weights[t] * own for t, own in zip(self.terms, pulls, strict=True))
        return _Conditional(
            precision, 1 / namespace(precision).sqrt(precision), pull / precision, pulls
        )

    def onto_parents(self, law: _Conditional, weights: list[Any], slope: Array) -> Any:
        """What a ``slope`` along the children's mean adds to the gradient of their parents."""
        pairs = zip(self.terms, self.responses, strict=True)
        scaled = slope / law.precision
        return sum(product(own.T, weights[t] * scaled) for t, own in pairs if own is not None)

    def onto_weight(self, index: int, law: _Conditional, white: Array, slope: Array) -> Array:
        """The derivative in one term's weight of the log density and the log Jacobian."""
        own = self.precisions[index]
        moved = law.pulls[index] - own * (law.mean + 0.5 * white * law.sd)
        return ((slope * moved - 0.5 * own) / law.precision).sum(-1, keepdims=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class NonCentring:
    """Layers, each after those that hold its parents. Without any, it is the identity.

    Scale j has rho = exp(-powers[j] (its log scale - levels[j])). ``summary`` says it in words.

    An ordered vector of log scales is ``anchored`` at its last entry, and not its first: that one
    has the neck, and all gaps would have to follow it down. Bounded values that are ``linearised``
    enter the layers in that form.
    """

    scales: tuple[Scale, ...] = field(default=(), metadata=_STATIC)
    size: int = field(default=0, metadata=_STATIC)
    summary: str = field(default="", metadata=_STATIC)
    powers: Any = None
    levels: Any = None
    layers: tuple[Layer, ...] = ()
    anchored: tuple[Scale, ...] = field(default=(), metadata=_STATIC)
    linearised: tuple[Linearising, ...] = ()

    def __post_init__(self) -> None:
        # A checkpoint gives lists and tables.
        kinds = {"scales": Scale, "layers": Layer, "anchored": Scale, "linearised": Linearising}
        for name, kind in kinds.items():
            own = vars(self)[name]
            vars(self)[name] = tuple(kind(**one) if isinstance(one, dict) else one for one in own)

    def __bool__(self) -> bool:
        return bool(self.layers or self.linearised)

    def __repr__(self) -> str:
        return f"<coordinates: {self.summary or 'unchanged'}>"

    @property
    def log_determinant(self) -> float:
        """The constant part of the log Jacobian."""
        bases = (layer.basis for layer in self.layers if layer.basis is not None)
        return float(sum(np.linalg.slogdet(np.asarray(own, np.float64))[1] for own in bases))

    def at_free(self, free: Array) -> "Mapped":
        linear, stretches = free, []
        for part in self.linearised:
            linear = replaced(linear, part.columns, own := part.linear(picked(free, part.columns)))
            stretches.append(part.free(own)[1])
        weights, white, laws = self._weights(free), linear, []
        for layer in self.layers:
            laws.append(law := layer.conditional(linear, weights))
            own = _times(layer.inverse, picked(linear, layer.children) - layer.origin)
            white = replaced(white, layer.children, (own - law.mean) / law.sd)
        for last in self.anchored:
            white = replaced(white, (last.first,), last.value_and_gradient(free)[0])
        return Mapped(self, free, white, weights, laws, stretches)

    def at_white(self, white: Array) -> "Mapped":
        free, laws = white, []
        for last in self.anchored:
            gaps = last.value_and_gradient(white)[1][..., 1:]
            free = added(free, (last.first,), -gaps.sum(-1, keepdims=True))
        weights = self._weights(free)
        for layer in self.layers:
            laws.append(law := layer.conditional(free, weights))
            own = law.mean + picked(white, layer.children) * law.sd
            free = replaced(free, layer.children, layer.origin + _times(layer.basis, own))
        stretches = []
        for part in self.linearised:
            own, stretch = part.free(picked(free, part.columns))
            free = replaced(free, part.columns, own)
            stretches.append(stretch)
        return Mapped(self, free, white, weights, laws, stretches)

    def _weights(self, real: Array) -> list[Any]:
        xp, weights = namespace(real), list[Any]([1])
        for index, scale in enumerate(self.scales):
            log = self.powers[index] * (self.levels[index] - scale.value_and_gradient(real)[0])
            weights.append(xp.exp(xp.clip(log, -_LARGEST_LOG, _LARGEST_LOG)))
        return weights


class Mapped(NamedTuple):
    """One point in both coordinates. The white density is the free one plus ``log_jacobian``.

    That leaves out the transform's ``log_determinant``.
    """

    transform: NonCentring
    free: Array
    white: Array
    weights: list[Any]
    laws: list[_Conditional]
    stretches: list[Stretch]

    @property
    def log_jacobian(self) -> Any:
        xp = namespace(self.free)
        of_layers = sum(-0.5 * xp.log(law.precision).sum(-1) for law in self.laws)
        return of_layers + sum(stretch.log.sum(-1) for stretch in self.stretches)

    def white_gradient(self, gradient: Array) -> Array:
        """From the gradient of the free density."""
        for part, (log, slope) in zip(self.transform.linearised, self.stretches, strict=True):
            own = picked(gradient, part.columns) * namespace(log).exp(log) + slope
            gradient = replaced(gradient, part.columns, own)
        for layer, law in reversed(list(zip(self.transform.layers, self.laws, strict=True))):
            slope = _times(layer.basis, picked(gradient, layer.children), transposed=True)
            gradient = replaced(gradient, layer.children, slope * law.sd)
            gradient = self._passed_on(gradient, layer, law, slope, sign=1)
        return self._sheared(gradient, sign=-1)

    def free_gradient(self, gradient: Array) -> Array:
        """The inverse of ``white_gradient``."""
        gradient = self._sheared(gradient, sign=1)
        for layer, law in zip(self.transform.layers, self.laws, strict=True):
            slope = picked(gradient, layer.children) / law.sd
            own = _times(layer.inverse, slope, transposed=True)
            gradient = replaced(gradient, layer.children, own)
            gradient = self._passed_on(gradient, layer, law, slope, sign=-1)
        for part, (log, slope) in zip(self.transform.linearised, self.stretches, strict=True):
            own = (picked(gradient, part.columns) - slope) * namespace(log).exp(-log)
            gradient = replaced(gradient, part.columns, own)
        return gradient

    def _sheared(self, gradient: Array, sign: int) -> Array:
        for last in self.transform.anchored:
            gaps = last.value_and_gradient(self.free)[1][..., 1:]
            along = sign * picked(gradient, (last.first,))
            gradient = added(gradient, last.columns[1:], along * gaps)
        return gradient

    def _passed_on(
        self, gradient: Array, layer: Layer, law: _Conditional, slope: Array, sign: int
    ) -> Array:
        """Add, or take away, what the children's slope gives their parents and scales."""
        if layer.parents:
            extra = layer.onto_parents(law, self.weights, slope)
            gradient = added(gradient, layer.parents, sign * extra)
        white = picked(self.white, layer.children)
        for index, term in enumerate(layer.terms):
            if term:
                scale, power = self.transform.scales[term - 1], self.transform.powers[term - 1]
                along = -power * self.weights[term] * layer.onto_weight(index, law, white, slope)
                extra = along * scale.value_and_gradient(self.free)[1]
                gradient = added(gradient, scale.columns, sign * extra)
        return gradient


def _times(matrix: Array | None, vector: Array, *, transposed: bool = False) -> Array:
    return vector if matrix is None else product(matrix.T if transposed else matrix, vector)
