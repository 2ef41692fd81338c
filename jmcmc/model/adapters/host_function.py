"""A black box's own function at rows of positions, in this process or in a worker."""

import pickle
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree, is_float, is_number_list
from jmcmc.model.data import Data


@dataclass(frozen=True)
class Slot:
    """The place in the data of an array that JAX computes."""

    number: int


class Task(NamedTuple):
    """Positions along a leading axis, and the arrays for the data's slots."""

    rows: PyTree
    arrays: list[Array]
    # Dask answers a task that equals an earlier one from memory, even if the function has changed.
    token: bytes = b""

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def part(self, index: Any) -> "Task":
        return self._replace(rows=jax.tree.map(lambda leaf: leaf[index], self.rows))


@dataclass(eq=False, repr=False)
class HostFunction:
    function: Callable[..., Any]
    vectorized: bool
    has_gradient: bool
    data: tuple[PyTree, ...]
    has_answered: bool = False

    def blank(self, task: Task) -> list[np.ndarray]:
        """NaN for the values, and then for the gradient of each array of floats, if it has one."""
        floats = [leaf for leaf in jax.tree.leaves(task.rows) if is_float(leaf.dtype)]
        shapes = [(task.size,), *(leaf.shape for leaf in floats if self.has_gradient)]
        return [np.full(shape, np.nan) for shape in shapes]

    def answer(self, task: Task, should_stop: Callable[[], bool] = bool) -> list[np.ndarray]:
        leaves, structure = jax.tree.flatten(task.rows)
        results, position = self.blank(task), task.rows
        try:
            if self.vectorized:
                return self._checked(self._returned(position, task.arrays), position, task.size)
            for index in range(task.size):
                if should_stop():
                    break
                position = jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])
                own = self._checked(self._returned(position, task.arrays), position, None)
                for result, array in zip(results, own, strict=True):
                    result[index] = array
        except (Exception, KeyboardInterrupt) as error:
            with np.printoptions(threshold=12, edgeitems=2, legacy="1.25"):
                error.add_note(f"Raised by the black_box log density at {position!r}.")
            raise
        return results

    def __call__(self, task: Task) -> tuple[list[np.ndarray], float]:
        """In a worker: the answer, and the seconds that it took."""
        began = time.perf_counter()
        try:
            return self.answer(task), time.perf_counter() - began
        except (Exception, SystemExit) as error:
            if isinstance(error, Exception) and _survives_pickling(error):
                raise
            # It would break the pool on its way back, and its message would be lost.
            failure = RuntimeError("".join(traceback.format_exception_only(error)).strip())
            failure.add_note("Raised by the black_box log density, in a worker.")
            raise failure from None

    def _returned(self, position: PyTree, arrays: list[Array]) -> Any:
        def called(data: tuple[PyTree, ...]) -> Any:
            fill = lambda leaf: arrays[leaf.number] if isinstance(leaf, Slot) else leaf
            return self.function(position, *(jax.tree.map(fill, data) if arrays else data))

        try:
            returned = called(self.data)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            if self.has_answered or not any(map(_has_other_form, leaves_of(self.data))):
                raise
            # A function that is written for arrays may be given a list, a number or a table.
            try:
                in_arrays = Data(self.data).in_arrays()
                returned, self.data = called(in_arrays), in_arrays
            except Exception:
                raise error from None
        self.has_answered = True
        return returned

    def _checked(self, returned: Any, position: PyTree, count: int | None) -> list[np.ndarray]:
        if not self.has_gradient:
            return [_values(returned, count)]
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(
                "With gradient=True, the black_box density must return (value, gradient); got "
                f"{type(returned).__name__}."
            )
        return [_values(returned[0], count), *_gradients(returned[1], position)]


def leaves_of(value: PyTree) -> list[Any]:
    try:
        return jax.tree.leaves(value, is_leaf=is_number_list)
    except (TypeError, ValueError):  # a dict whose keys cannot be sorted
        return []


def _has_other_form(leaf: Any) -> bool:
    is_array_like = hasattr(leaf, "__array__") and not isinstance(leaf, np.ndarray)
    return is_array_like or isinstance(leaf, list | int | float)


def _values(returned: Any, count: int | None) -> np.ndarray:
    if isinstance(returned, tuple) and len(returned) == 2 and count != 2:
        raise ValueError(
            "The black_box density returned a pair. If that is (value, gradient), give "
            "black_box gradient=True; if they are terms, sum them."
        )
    if returned is None or np.size(returned) != (count or 1):
        expected = "one number" if count is None else f"{count} values, one for each position"
        got = "None" if returned is None else f"shape {np.shape(returned)}"
        raise ValueError(f"The black_box density must return {expected}; got {got}. Sum its terms.")
    # A sum of terms that are all masked has no value.
    if isinstance(returned, np.ndarray) and hasattr(returned, "filled"):
        returned = np.ma.filled(returned.astype(np.float64), np.nan)
    return np.asarray(returned, np.float64).reshape(count or ())


def _gradients(gradient: PyTree, position: PyTree) -> list[np.ndarray]:
    """What it gives for arrays of integers is ignored."""
    leaves: list[Any] = jax.tree.leaves(position)
    structure: Any = jax.tree.structure(position)
    try:
        pairs = zip(structure.flatten_up_to(gradient), leaves, strict=True)
        found = [(np.asarray(own, np.float64), leaf) for own, leaf in pairs if is_float(leaf.dtype)]
        if all(own.shape == leaf.shape for own, leaf in found):
            return [own for own, _ in found]
    except (TypeError, ValueError):
        pass
    expected, got = (
        jax.tree.map(np.shape, tree, is_leaf=is_number_list) for tree in (position, gradient)
    )
    raise ValueError(
        f"The black_box gradient must be shaped like the position: expected {expected}, got {got}."
    )


def _survives_pickling(error: BaseException) -> bool:
    try:
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    except Exception:
        return False
