"""Draws on disk: for each array, a file of raw ``(draw, ..., chain)`` values that only grows."""

import math
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.checkpoint.folder import Folder

_READ_BYTES = 2**24
# Draws smaller than this are read, not mapped, so that they outlive the folder.
_MOST_LOADED_BYTES = 2**26


@dataclass(frozen=True)
class Column:
    """``shape`` is that of one draw of every chain. ``crc`` covers the first ``count`` draws.

    The file may hold more, written after the last state; those are overwritten.
    """

    file: str
    group: str
    name: str
    dtype: str
    shape: tuple[int, ...]
    count: int = 0
    crc: int = 0

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Column":
        return replace(cls(**stored), shape=tuple(stored["shape"]))

    @property
    def bytes(self) -> int:
        return self.count * math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def path(self, folder: Folder) -> Path:
        return folder.path / Path(self.file).name

    def appended(self, folder: Folder, draws: np.ndarray) -> "Column":
        """Plain writes: through a memory map, a full disk would kill the process."""
        data = np.ascontiguousarray(draws).reshape(-1).view(np.uint8).data
        with folder.explained():
            if not self.count:
                folder.create(self.path(folder))
            with self.path(folder).open("rb+") as file:
                file.seek(self.bytes)
                file.write(data)
        return replace(self, count=self.count + len(draws), crc=zlib.crc32(data, self.crc))

    def check_length(self, folder: Folder) -> None:
        path = self.path(folder)
        if self.bytes and not (path.is_file() and path.stat().st_size >= self.bytes):
            raise folder.damaged(f"{self.file}, which holds {self.name}, is missing or cut short")

    def check(self, folder: Folder) -> None:
        self.check_length(folder)
        if not self.bytes:
            return
        crc = 0
        with self.path(folder).open("rb") as file:
            for start in range(0, self.bytes, _READ_BYTES):
                crc = zlib.crc32(file.read(min(_READ_BYTES, self.bytes - start)), crc)
        if crc != self.crc:
            raise folder.damaged(f"{self.file}, which holds {self.name}, fails its checksum")


def open_columns(folder: Folder, columns: list[Column]) -> list[np.ndarray]:
    """Arrays shaped ``(draw, ..., chain)``; large ones are read-only maps of their files."""
    small = sum(column.bytes for column in columns) <= _MOST_LOADED_BYTES

    def opened(column: Column) -> Any:
        shape = (column.count, *column.shape)
        if not column.bytes:
            return np.empty(shape, column.dtype)
        if small:
            return np.fromfile(column.path(folder), column.dtype, math.prod(shape)).reshape(shape)
        return np.memmap(column.path(folder), column.dtype, "r", shape=shape)

    return [opened(column) for column in columns]
