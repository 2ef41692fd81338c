"""What lets results be pickled although they hold compiled programs and users' functions."""

import copy
import io
import pickle
from typing import Any, ClassVar, NoReturn, Self

from jmcmc.kernels.base import Kernel


class CopyWithoutPickling:
    """``copy`` would otherwise use ``__getstate__``, and lose what a pickle has to leave out."""

    # Attributes that even a deep copy shares. They must never change.
    _SHARED: ClassVar[tuple[str, ...]] = ()

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = copy.copy(self)
        for name, value in vars(self).items():
            if name not in self._SHARED:
                vars(other)[name] = copy.deepcopy(value, memo)
        return other


class LeftBehind:
    """Stands for something that a pickle could not carry, and says why when it is used."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(self._reason)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name if name.startswith("_") else self._reason)

    def __repr__(self) -> str:
        return f"<{self._reason}>"


class PackedKernel:
    """Unpickles as the kernel, with a ``LeftBehind`` for each function that cannot follow.

    Functions are pickled apart, since one can also fail to load: another program lacks its module.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def __reduce__(self) -> tuple[Any, ...]:
        buffer = io.BytesIO()
        pickler = _KernelPickler(buffer)
        name = f"kernel {type(self._kernel).__qualname__}"
        try:
            pickler.dump(self._kernel)
        except Exception as error:  # A user's class can raise anything.
            return LeftBehind, (_reason(name, error),)
        return _unpacked, (name, buffer.getvalue(), pickler.functions)


class _KernelPickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.functions: list[tuple[str, bytes]] = []
        # The object is kept so that its id is not used again.
        self._seen: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, value: Any) -> int | None:
        if not callable(value) or isinstance(value, type | Kernel):
            return None
        if id(value) not in self._seen:
            name = f"function {getattr(value, '__qualname__', type(value).__qualname__)}"
            try:
                pickled = pickle.dumps(value)
            except Exception as error:
                pickled = pickle.dumps(LeftBehind(_reason(name, error)))
            self._seen[id(value)] = len(self.functions), value
            self.functions.append((name, pickled))
        return self._seen[id(value)][0]


class _KernelUnpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, functions: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._functions = functions

    def persistent_load(self, number: int) -> Any:
        return self._functions[number]


def _unpacked(name: str, pickled: bytes, functions: list[tuple[str, bytes]]) -> Any:
    return _loaded(name, pickled, [_loaded(*function, []) for function in functions])


def _loaded(name: str, pickled: bytes, functions: list[Any]) -> Any:
    try:
        return _KernelUnpickler(pickled, functions).load()
    except Exception as error:
        return LeftBehind(_reason(name, error))


def _reason(name: str, error: Exception) -> str:
    return (
        f"The {name} was left behind when this result was pickled ({error}). Build the kernel "
        "again, or define it at the top level of a module that both programs can import."
    )
