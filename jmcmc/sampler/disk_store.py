"""The store of a run with a checkpoint, whose draws are in files and not in memory."""

from typing import Any

import numpy as np

from jmcmc.checkpoint.columns import Column, open_columns
from jmcmc.checkpoint.folder import Folder
from jmcmc.model.arrays import bytes_of
from jmcmc.model.names import named_leaves
from jmcmc.runners.placement import cores, for_each
from jmcmc.sampler.store import DrawStore

_ROUND_BYTES = 2**24
_THREADED_BYTES = 2**20


class DiskStore(DrawStore):
    """Its arrays hold only the round under way. Files are named ``label``, and then a number."""

    def __init__(self, like: DrawStore, folder: Folder, label: str) -> None:
        super().__init__(like.output, like.hosts, like.chains, like.all_chains)
        self._folder = folder
        named = [
            (group, name, leaf)
            for group in sorted(self.shapes)
            for name, leaf in named_leaves(self.shapes[group]).items()
        ]
        self.columns = [
            Column(
                f"{label}-{number}.bin", group, name, leaf.dtype.name, (*leaf.shape, self.chains)
            )
            for number, (group, name, leaf) in enumerate(named)
        ]
        self._opened: list[np.ndarray] | None = None
        # By the most chains of any host, so that rounds are the same on all.
        self._draw_bytes = bytes_of(self.shapes) * -(-self.all_chains // self.hosts.count)

    @property
    def room(self) -> int:
        return self.capacity

    def memory_for(self, draws: int) -> int:
        return 0 if self.capacity else self._draw_bytes

    def disk_for(self, draws: int) -> int:
        return self._draw_bytes * max(draws - self.count, 0)

    def reserve(self, draws: int) -> None:
        if not self.capacity:
            self.capacity = max(_ROUND_BYTES // self._draw_bytes, 1)
            self.arrays = self._allocate(self.capacity)

    def fork(self) -> DrawStore:
        """A store in memory that begins with these draws, even if their files have been deleted."""
        other = DrawStore(self.output, self.hosts, self.chains, self.all_chains)
        other.arrays, other.count, other.capacity = list(self._draws()), self.count, self.count
        return other

    def commit(self, draws: int) -> None:
        if not draws:
            return
        columns = list(self.columns)

        def append(index: int) -> None:
            columns[index] = columns[index].appended(self._folder, self.arrays[index][:draws])

        threads = min(cores(), len(columns), 1 + draws * self._draw_bytes // _THREADED_BYTES)
        for_each(append, range(len(columns)), threads)
        self.columns, self.count, self._opened = columns, self.count + draws, None

    def restore(self, state: list[dict[str, Any]]) -> None:
        """Take up the draws that a state counts, having checked every byte of them."""
        stored = [Column.of(column) for column in state]

        def kinds(columns: list[Column]) -> list[str]:
            return [f"{c.group} {c.name} {c.dtype}{list(c.shape[:-1])}" for c in columns]

        if kinds(stored) != kinds(self.columns):
            changed = sorted(set(kinds(stored)) ^ set(kinds(self.columns)))
            raise self._folder.outdated(f"it differs in {', '.join(changed) or 'order'}")
        for_each(lambda column: column.check(self._folder), stored, cores())
        self.columns, self.count = stored, stored[0].count

    def _draws(self) -> list[np.ndarray]:
        if self._opened is None:
            self._opened = open_columns(self._folder, self.columns)
        return self._opened
