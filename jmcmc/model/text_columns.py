"""A table's text columns, as integer codes that remember their labels."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jmcmc.errors import some


class Codes(np.ndarray):
    """Each row's place among ``labels``. ``column`` is the name of the axis that they label."""

    column: str
    labels: list[Any]

    @classmethod
    def of(cls, codes: np.ndarray, column: str, labels: Sequence[Any]) -> Self:
        coded = codes.view(cls)
        coded.column, coded.labels = column, list(labels)
        return coded


def is_coded(value: Any) -> bool:
    """A view or a result of arithmetic keeps the class, but is no longer the column."""
    return isinstance(value, Codes) and hasattr(value, "labels")


def is_text(column: Any) -> bool:
    values = np.asarray(column)
    return values.dtype.kind in "OUT" and any(isinstance(value, str) for value in values.flat)


def coded(column: Any, name: str, labels: list[Any] | None) -> Codes:
    """By these ``labels``, or else a categorical's own, or else in sorted order."""
    values = np.asarray(column).tolist()
    if odd := [row for row, value in enumerate(values) if not isinstance(value, str) or not value]:
        raise ValueError(
            f"The text column {name!r} has no label in rows {some(odd)}. Fill them in or drop them."
        )
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    if labels is None and categories is None:
        labels = sorted(set(values))
        if numbers := [label for label in labels if _is_number(label)]:
            raise ValueError(
                f"The column {name!r} is text, but holds numbers such as {numbers[0]!r}. Convert "
                'it to numbers or, if they name groups, with .astype("category").'
            )
    labels = list(categories) if labels is None else labels  # type: ignore[arg-type]
    places = {label: place for place, label in enumerate(labels)}
    if unknown := sorted(set(values) - places.keys()):
        raise ValueError(
            f"The column {name!r} has labels that the fitted data did not: {some(unknown)}. "
            f"The model has values only for {some(labels)}."
        )
    return Codes.of(np.array([places[value] for value in values]), name, labels)


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", ""))
    except ValueError:
        return False
    return True
