"""The map between a model's free values and non-centred ones, in NumPy or JAX.

Vectors lie along the last axis. Values that no layer claims are the same in both.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.adaptation.columns import Columns, Editor, editor_of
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

    def conditional(self, real: Editor, weights: list[Any]) -> _Conditional:
        shift = real.picked(self.parents) - self.parent_origin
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
        values, stretches = editor_of(free, self), []
        for part in self.linearised:
            values.put(part.columns, own := part.linear(values.picked(part.columns)))
            stretches.append(part.free(own)[1])
        weights = self._weights(free)
        laws = [layer.conditional(values, weights) for layer in self.layers]
        whites = []
        for layer, law in zip(self.layers, laws, strict=True):
            own = _times(layer.inverse, values.picked(layer.children) - layer.origin)
            whites.append((own - law.mean) / law.sd)
            values.put(layer.children, whites[-1])
        for last in self.anchored:
            values.put((last.first,), last.value_and_gradient(free)[0])
        return Mapped(self, free, values.whole(), weights, laws, whites, stretches, free)

    def at_white(self, white: Array) -> "Mapped":
        values, laws, whites = editor_of(white, self), [], []
        for last in self.anchored:
            gaps = last.value_and_gradient(white)[1][..., 1:]
            values.add((last.first,), -gaps.sum(-1, keepdims=True))
        with_scales = values.whole() if self.anchored else white
        weights = self._weights(with_scales)
        for layer in self.layers:
            laws.append(law := layer.conditional(values, weights))
            whites.append(values.picked(layer.children))
            own = _times(layer.basis, law.mean + whites[-1] * law.sd)
            values.put(layer.children, layer.origin + own)
        stretches = []
        for part in self.linearised:
            own, stretch = part.free(values.picked(part.columns))
            values.put(part.columns, own)
            stretches.append(stretch)
        return Mapped(self, values.whole(), white, weights, laws, whites, stretches, with_scales)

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
    # For each layer, its law and its children's white values.
    laws: list[_Conditional]
    children: list[Array]
    stretches: list[Stretch]
    # A vector that is ``free`` in the scales' columns, and is known before the rest of that.
    with_scales: Array

    @property
    def log_jacobian(self) -> Any:
        xp = namespace(self.free)
        of_layers = sum(-0.5 * xp.log(law.precision).sum(-1) for law in self.laws)
        return of_layers + sum(stretch.log.sum(-1) for stretch in self.stretches)

    def white_gradient(self, gradient: Array) -> Array:
        """From the gradient of the free density."""
        values = editor_of(gradient, self.free)
        for part, (log, slope) in zip(self.transform.linearised, self.stretches, strict=True):
            values.put(part.columns, values.picked(part.columns) * namespace(log).exp(log) + slope)
        for number, layer in reversed(list(enumerate(self.transform.layers))):
            slope = _times(layer.basis, values.picked(layer.children), transposed=True)
            values.put(layer.children, slope * self.laws[number].sd)
            self._pass_on(values, number, slope, sign=1)
        self._shear(values, sign=-1)
        return values.whole()

    def free_gradient(self, gradient: Array) -> Array:
        """The inverse of ``white_gradient``."""
        self._shear(values := editor_of(gradient, self.free), sign=1)
        for number, layer in enumerate(self.transform.layers):
            slope = values.picked(layer.children) / self.laws[number].sd
            values.put(layer.children, _times(layer.inverse, slope, transposed=True))
            self._pass_on(values, number, slope, sign=-1)
        for part, (log, slope) in zip(self.transform.linearised, self.stretches, strict=True):
            own = (values.picked(part.columns) - slope) * namespace(log).exp(-log)
            values.put(part.columns, own)
        return values.whole()

    def _shear(self, gradient: Editor, sign: int) -> None:
        for last in self.transform.anchored:
            gaps = last.value_and_gradient(self.with_scales)[1][..., 1:]
            gradient.add(last.columns[1:], sign * gradient.picked((last.first,)) * gaps)

    def _pass_on(self, gradient: Editor, number: int, slope: Array, sign: int) -> None:
        """Add, or take away, what a layer's slope gives its parents and scales."""
        layer, law, white = self.transform.layers[number], self.laws[number], self.children[number]
        if layer.parents:
            gradient.add(layer.parents, sign * layer.onto_parents(law, self.weights, slope))
        for index, term in enumerate(layer.terms):
            if term:
                scale, power = self.transform.scales[term - 1], self.transform.powers[term - 1]
                along = -power * self.weights[term] * layer.onto_weight(index, law, white, slope)
                extra = along * scale.value_and_gradient(self.with_scales)[1]
                gradient.add(scale.columns, sign * extra)


def _times(matrix: Array | None, vector: Array, *, transposed: bool = False) -> Array:
    return vector if matrix is None else product(matrix.T if transposed else matrix, vector)
