"""Which scalars a user's ``names`` stand for."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.labels import Labels
from jmcmc.results.values import real_names, real_part

Names = str | Iterable[str] | None


class Scalars(NamedTuple):
    """Some scalars of one variable: their numbers among all, and ``(chain, draw, ...)`` values."""

    variable: str
    numbers: np.ndarray
    values: np.ndarray


def labels_of(
    arrays: Mapping[str, Any], labels: Labels | None = None, leading: int = 2
) -> list[str]:
    """A name for each real scalar of named ``(chain, draw, ...)`` arrays."""
    return [
        label
        for name, (source, _) in real_names(arrays).items()
        for label in (labels or Labels()).scalar_names(name, arrays[source].shape[leading:], source)
    ]


def select(labels: Sequence[str], names: Names, places: Sequence[str] = ()) -> np.ndarray:
    """The numbers of the scalars that are named, in the order asked for and each once.

    A name that is no label may be one of ``places``, which has numbers for labels.

    >>> select(["a", "b.c[0, 0]", "b.c[0, 1]", "b.c[1, 0]"], ["b.c[1]", "a", "b"]).tolist()
    [3, 0, 1, 2]
    """
    if names is None:
        return np.arange(len(labels))
    asked = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in asked):
        raise TypeError(f'names must be a name or a list, such as ["mu", "b[0]"]; got {names!r}.')
    if not asked:
        raise ValueError("names is empty. Give at least one, or None for all.")
    exact = {label: number for number, label in enumerate(labels)}
    found = []
    for name in asked:
        if not (own := _matches(name, labels, exact)):
            own = _matches(name, places, {place: number for number, place in enumerate(places)})
        found += own or _refuse(name, labels)
    return np.array(list(dict.fromkeys(found)))


def _matches(name: str, labels: Sequence[str], exact: Mapping[str, int]) -> list[int]:
    spaced = re.sub(r"\s*,\s*", ", ", name)
    for label in (name, spaced):
        if label in exact:
            return [exact[label]]
    # A whole array, a row of one, or all that is nested under a name.
    for prefix in (f"{name}[", f"{spaced.removesuffix(']')}, ", f"{name}."):
        if found := [number for number, label in enumerate(labels) if label.startswith(prefix)]:
            return found
    return []


def _refuse(name: str, labels: Sequence[str]) -> NoReturn:
    variables = dict.fromkeys(label.partition("[")[0] for label in labels)
    variable = name.partition("[")[0]
    own = [label for label in labels if label.startswith(f"{variable}[")]
    hint = f"It runs from {own[0]} to {own[-1]}." if own else suggest(name, variables)
    raise ValueError(f"This run has no {name!r}. {hint}")


def by_variable(arrays: Mapping[str, Any], numbers: np.ndarray) -> Iterator[Scalars]:
    """The scalars with these numbers. An array is read only if it has one, and a whole one is not
    copied."""
    first, numbers = 0, np.sort(numbers)
    for name, (source, part) in real_names(arrays).items():
        shape = arrays[source].shape[2:]
        size = int(np.prod(shape))
        own = numbers[slice(*np.searchsorted(numbers, [first, first + size]))]
        if own.size:
            values = real_part(arrays[source], part)
            index: Any = ... if own.size == size else (..., *np.unravel_index(own - first, shape))
            yield Scalars(name, own, values[index])
        first += size
