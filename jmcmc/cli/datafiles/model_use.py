"""Pick out of a data file what the model uses."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.cli.datafiles.cells import as_integers
from jmcmc.cli.datafiles.data_file import DataError, DataFile, DataMemoryError
from jmcmc.model.host_calls import HostCalls


@jax.tree_util.register_pytree_node_class
class _Recorder(Mapping[str, Any]):
    """Stands in for the data while the model is traced, and keeps what is asked of it."""

    def __init__(self, file: DataFile, whole_as: type | None) -> None:
        self._file, self._whole_as = file, whole_as
        self._used: dict[str, Any] = {}
        self._names = file.names
        self.listed = False
        self.is_hidden = False
        self._is_traced = True

    def read_by_black_box(self, use: Callable[[Mapping[str, Any]], Any]) -> None:
        """Run the model once, since a trace does not enter a black box to see what it reads."""
        self._used, self._is_traced = self.values_used(), False
        # A box that goes through its data is not thereby asking for the text columns.
        self._names = list(self._used)
        # A fault is for sample to explain; it meets the same one.
        with suppress(Exception), HostCalls().collecting():
            jax.block_until_ready(use(self))

    def values_used(self) -> dict[str, Any]:
        rest = self._file.readable(without=self._used) if self.listed else {}
        values = {name: self._converted(name, value) for name, value in rest.items()} | self._used
        # JAX sorts a dict's keys, and a black box should see the same order.
        return dict(sorted(values.items()))

    def _converted(self, name: str, value: Any) -> Any:
        if self._whole_as is None or name in self._file.levels or isinstance(value, int):
            return value
        is_whole = self._whole_as is int and (value == value.round()).all()
        reals = np.array(value, dtype=np.float64)
        return as_integers(reals) if is_whole else reals

    def __getitem__(self, name: str) -> Any:
        if name not in self._used:
            self._used[name] = self._converted(name, self._file.read(name))
        value = self._used[name]
        # The copy is traced, as sample will trace the data.
        return value if isinstance(value, int) or not self._is_traced else jnp.copy(value)

    def __contains__(self, name: Any) -> bool:
        return self._file.find(name) is not None and self[name] is not None

    def get(self, name: str, default: Any = None) -> Any:
        return default if self._file.find(name) is None else self[name]

    def __iter__(self) -> Iterator[str]:
        self.listed = True
        self._file.note_margin()
        return iter(self._names)

    def __len__(self) -> int:
        self.listed = True
        return len(self._names)

    def tree_flatten(self) -> tuple[tuple[()], Callable[[], "_Recorder"]]:
        """Passed through ``jax.jit`` or into a black box, it can no longer tell what is read."""
        self.listed = self.is_hidden = True
        return (), lambda: self  # JAX hashes and compares this, which would read a mapping

    @classmethod
    def tree_unflatten(cls, recorder: Callable[[], "_Recorder"], _: Any) -> "_Recorder":
        return recorder()


def used_data(file: DataFile, use: Callable[[Mapping[str, Any]], Any]) -> dict[str, Any]:
    """Trace ``use(data)`` and return what it read. Only that has to be numbers.

    Programs save 20 as 20.0 and back, so whole numbers change type if the model needs them to.
    """
    recorders = [_Recorder(file, whole_as) for whole_as in (None, int, float)]
    for recorder in recorders:
        try:
            jax.eval_shape(partial(_discard, use, recorder))
        except (DataError, DataMemoryError):
            raise
        except Exception:
            # A fault in the model is for sample to explain; it meets the same one.
            recorder.listed = True
        else:
            if recorder.is_hidden:
                recorder.read_by_black_box(use)
            return recorder.values_used()
    return recorders[0].values_used()


def _discard(use: Callable[[Mapping[str, Any]], Any], recorder: _Recorder) -> None:
    use(recorder)
