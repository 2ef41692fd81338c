"""Names for the axes of a model's variables, labels along them, and its observed data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.arrays import is_number_list
from jmcmc.model.constraints import Shape
from jmcmc.model.names import named_leaves, scalar_names

Coords = Mapping[str, Any] | None
Dims = Mapping[str, Sequence[str]] | None

SAMPLE_DIMS = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class Labels:
    """``dims`` names each variable's axes after chain and draw, and ``coords`` labels them."""

    coords: dict[str, np.ndarray] = field(default_factory=dict)
    dims: dict[str, list[str]] = field(default_factory=dict)
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    # The data that are not observations; and flags for the observations that no mask hides.
    constant_data: dict[str, np.ndarray] = field(default_factory=dict)
    counted: dict[str, np.ndarray] = field(default_factory=dict)

    def with_constants(self, data: Mapping[str, Any]) -> "Labels":
        """With those of the values that are arrays of numbers, and are not among the observed."""
        found = {}
        for name, value in data.items():
            if np.dtype(getattr(getattr(value, "dtype", None), "char", "O")).kind in "biuf":
                array = np.asarray(value)
                if not any(np.array_equal(array, own, True) for own in self.observed.values()):
                    found[name] = array
        return replace(self, constant_data=found)

    def fitting(self, shapes: Mapping[str, Shape]) -> "Labels":
        """Those that suit these variables. Labels that nobody asked for must not be an error."""
        shapes, dims, sizes = self._with_observed(shapes), {}, dict[str, int]()
        for name, axes in self.dims.items():
            if name in shapes and len(axes) == len(shapes[name]):
                dims[name] = own = default_dims(name, shapes[name])
                for axis, (dim, size) in enumerate(zip(axes, shapes[name], strict=True)):
                    is_free = is_valid(dim) and dim not in shapes and dim not in own
                    if is_free and sizes.setdefault(dim, size) == size:
                        own[axis] = dim
        for name in shapes.keys() - dims.keys():
            sizes |= zip(default_dims(name, shapes[name]), shapes[name], strict=True)
        coords = {dim: own for dim, own in self.coords.items() if own.shape == (sizes.get(dim),)}
        return replace(self, coords=coords, dims=dims)

    def updated(
        self, shapes: Mapping[str, Shape], coords: Coords, dims: Dims, observed: Any = None
    ) -> "Labels":
        """With a user's arguments, which are checked against the variables' ``shapes``."""
        labels = replace(self, observed=self.observed | _checked_observed(observed))
        labels = labels.with_constants(self.constant_data)
        shapes, coords = (
            labels._with_observed(shapes),
            _mapping("coords", coords, '{"school": ["A", "B"]}'),
        )
        given = _checked_dims(dims, shapes)
        # Coordinates for an axis by its default name take the variable's own names away.
        kept = {
            name: axes
            for name, axes in self.dims.items()
            if name in shapes
            and name not in given
            and (set(default_dims(name, shapes[name])) - set(axes)).isdisjoint(coords)
        }
        labels = replace(labels, dims=given | kept).fitting(shapes)
        return replace(labels, coords=labels.coords | _checked_coords(coords, labels.dims, shapes))

    def scalar_names(self, name: str, shape: Shape, variable: str | None = None) -> list[str]:
        """As ``m[left]``. ``variable`` is the one whose axes these are, if that is not ``name``."""
        axes = self.dims.get(variable or name) or default_dims(variable or name, shape)
        if len(axes) != len(shape) or not any(dim in self.coords for dim in axes):
            return scalar_names(name, shape)
        texts = [_texts(self.coords.get(dim), size) for dim, size in zip(axes, shape, strict=True)]
        picked = (
            (own[at] for own, at in zip(texts, index, strict=True)) for index in np.ndindex(shape)
        )
        names = [f"{name}[{', '.join(parts)}]" for parts in picked]
        return names if len(set(names)) == len(names) else scalar_names(name, shape)

    def _with_observed(self, shapes: Mapping[str, Shape]) -> dict[str, Shape]:
        """A log likelihood may be flattened, and have its variable's name."""
        observed = {name: values.shape for name, values in self.observed.items()}
        return dict(shapes) | observed


def default_dims(name: str, shape: Shape) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(len(shape))]


def is_valid(name: str) -> bool:
    """Whether netCDF and ArviZ take it as the name of a variable or an axis."""
    return name not in ("", ".", *SAMPLE_DIMS) and "/" not in name and "\0" not in name


def as_labels(given: Any) -> np.ndarray:
    """An array of labels, in which a tuple is one label."""
    if isinstance(given, list | tuple) and any(isinstance(label, tuple) for label in given):
        return objects(given)
    return np.array(given)


def objects(items: Any) -> np.ndarray:
    return np.fromiter(items, object, len(items))


def as_text(item: Any) -> str:
    if isinstance(item, tuple):
        return f"({', '.join(map(as_text, item))})"
    text = item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item)
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def _texts(labels: np.ndarray | None, size: int) -> list[str]:
    if labels is None or len(labels) != size:
        return list(map(str, range(size)))
    if labels.dtype.kind == "M":
        return list(map(str, np.datetime_as_string(labels, "auto")))
    return list(map(as_text, labels))


def _mapping(argument: str, value: object, example: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{argument} must be a dict such as {example}; got {value!r}.")
    return value or {}


def _checked_observed(observed: Any) -> dict[str, np.ndarray]:
    """Copies, which later edits leave alone."""
    given = dict(_mapping("observed", observed, '{"y": y}'))
    try:
        arrays = jax.tree.map(np.ma.asanyarray, given, is_leaf=is_number_list)
    except (TypeError, ValueError) as error:
        raise ValueError(f"observed must map names to arrays of numbers: {error}") from None
    found = {}
    for name, array in named_leaves(arrays).items():
        if array.dtype.kind not in "biufc":
            raise TypeError(f"observed[{name!r}] must hold numbers; got the type {array.dtype}.")
        found[name] = np.array(
            array.astype(float).filled(np.nan) if np.ma.is_masked(array) else array
        )
    return found


def _checked_dims(dims: Dims, shapes: Mapping[str, Shape]) -> dict[str, list[str]]:
    axes = {}
    sizes: dict[str, tuple[int, str]] = {}
    for name, given in _mapping("dims", dims, '{"theta": ["school"]}').items():
        if name not in shapes:
            raise ValueError(f"dims names {name!r}, which is no variable. {suggest(name, shapes)}")
        own = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not all(isinstance(dim, str) for dim in own):
            raise TypeError(f"dims[{name!r}] must be a list of strings; got {given!r}.")
        if not len(own) == len(set(own)) == len(shapes[name]):
            raise ValueError(
                f"dims[{name!r}] needs a different name for each axis of its shape "
                f"{shapes[name]}, leaving out chain and draw; got {own}."
            )
        for dim, size in zip(own, shapes[name], strict=True):
            if not is_valid(dim) or dim in shapes:
                raise ValueError(
                    f"{dim!r} cannot name an axis of {name!r}. Choose a name without '/' that is "
                    "not 'chain', 'draw' or a variable's."
                )
            expected, other = sizes.setdefault(dim, (size, name))
            if size != expected:
                raise ValueError(
                    f"The axis {dim!r} has length {expected} in {other!r} but {size} in {name!r}. "
                    "Give them different names in dims."
                )
        axes[name] = own
    return axes


def _checked_coords(
    coords: Mapping[str, Any], axes: dict[str, list[str]], shapes: Mapping[str, Shape]
) -> dict[str, np.ndarray]:
    sizes = {
        (axes[name][axis] if name in axes else f"{name}_dim_{axis}"): size
        for name, shape in shapes.items()
        for axis, size in enumerate(shape)
    }
    labels = {}
    for dim, given in coords.items():
        if dim not in sizes:
            raise ValueError(
                f"coords labels {dim!r}, which is no variable's axis. Attach it with "
                f"dims={{variable: [{dim!r}]}}. {suggest(dim, sizes) if sizes else ''}".strip()
            )
        labels[dim] = as_labels(given)
        if labels[dim].shape != (sizes[dim],):
            raise ValueError(
                f"coords[{dim!r}] must be a list of {sizes[dim]} labels; "
                f"got shape {labels[dim].shape}."
            )
    return labels
