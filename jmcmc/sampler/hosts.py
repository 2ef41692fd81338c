"""How the chains of a run are shared among the processes of ``jax.distributed``.

Each host runs its own chains with no talk inside a round. Between rounds, all call ``exchange``
in the same order, and every decision is taken from what was exchanged.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jmcmc.checkpoint import codec
from jmcmc.model.arrays import PyTree

# Enough for most messages, which then take one collective and not two.
_FIRST_BYTES = 1024
_ERRORS: dict[str, type[BaseException]] = {
    kind.__name__: kind for kind in (KeyboardInterrupt, OSError, TypeError, ValueError)
}


class Hosts:
    """This process is number ``index`` of ``count``."""

    def __init__(self, index: int = 0, count: int = 1) -> None:
        self.index, self.count, self._in_step = index, count, True

    @classmethod
    def of_this_program(cls, chains: int) -> "Hosts":
        if chains < (count := jax.process_count()):
            raise ValueError(f"chains={chains} is too few: each of {count} hosts needs one.")
        return cls(jax.process_index(), count)

    def share(self, chains: int) -> range:
        """The numbers of the chains that this host runs."""
        return range(chains * self.index // self.count, chains * (self.index + 1) // self.count)

    def exchange(self, value: Any) -> list[Any]:
        """Every host's value, in the order of the hosts."""
        return [value] if self.count == 1 else self._post(value, None)

    def gather(self, arrays: PyTree) -> PyTree:
        """Join every host's arrays along their last axis, that of chains."""
        if self.count == 1:
            return arrays
        leaves, structure = jax.tree.flatten(arrays)
        pieces = zip(*self.exchange([np.ascontiguousarray(leaf) for leaf in leaves]), strict=True)
        return jax.tree.unflatten(structure, [np.concatenate(piece, -1) for piece in pieces])

    def from_first(self, work: Callable[[], Any]) -> Any:
        """What ``work`` returns on the first host. Unlike processors could round it differently."""
        return self.exchange(None if self.index else work())[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on any host is raised on all, so that none is left waiting."""
        self._in_step = True
        try:
            yield
        except BaseException as error:
            if self.count > 1 and self._in_step:
                kinds = [name for name, kind in _ERRORS.items() if isinstance(error, kind)]
                self._post(None, (kinds[0] if kinds else type(error).__name__, str(error)))
            raise
        self.exchange(None)

    def _post(self, value: Any, failure: tuple[str, str] | None) -> list[Any]:
        message = codec.to_bytes((value, failure))
        self._in_step = False
        received = [codec.from_bytes(data) for data in _all_gather(message)]
        for host, (_, failed) in enumerate(received):
            if failed and not failure:
                kind, text = failed
                raise _ERRORS.get(kind, RuntimeError)(f"Host {host} failed with {kind}: {text}")
        self._in_step = not failure
        return [value for value, _ in received]


def _all_gather(message: bytes) -> list[bytes]:
    """Messages are padded to a few sizes, since each size is a compiled program."""
    from jax.experimental.multihost_utils import process_allgather

    def gathered(data: bytes, size: int) -> list[bytes]:
        rows = process_allgather(np.frombuffer(data.ljust(size, b"\0"), np.uint8))
        return [row.tobytes() for row in rows]

    framed = len(message).to_bytes(8, "little") + message
    frames = gathered(framed[:_FIRST_BYTES], _FIRST_BYTES)
    ends = [8 + int.from_bytes(frame[:8], "little") for frame in frames]
    if max(ends) > _FIRST_BYTES:
        frames = gathered(framed, 1 << max(ends).bit_length())
    return [frame[8:end] for frame, end in zip(frames, ends, strict=True)]
