"""One host's folder inside a checkpoint: its lock, and its numbered state files."""

import errno
import os
import re
import shutil
import stat
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jmcmc.checkpoint import codec
from jmcmc.results import files

AFRESH = "Give another folder as the checkpoint, or delete this one to start again."

_HOST = re.compile(r"jmcmc-host-(\d+)")
_STATE = re.compile(r"state-(\d+)\.npz")
_DRAWS = re.compile(r"(kept|burn-in)-\d+\.bin")
_LOCK, _PARTIAL = "lock", "state.partial"


class Folder:
    """Nothing outside ``path`` is touched, and inside it only files with the names above."""

    def __init__(self, root: Path, host: int) -> None:
        self.root, self.host, self.path = root, host, root / f"jmcmc-host-{host}"

    @classmethod
    def all_in(cls, root: Path) -> list["Folder"]:
        return [cls(root, host) for host in _numbers(root, _HOST)]

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other writers. If no state is written, no trace is left."""
        from filelock import FileLock, Timeout

        for path in (self.path, *self.path.parents):
            if path.exists() and not path.is_dir():
                raise ValueError(f"checkpoint must be a folder, and {path} is a file.")
        with self.explained():
            made = files.make_folder(self.path)
            try:
                held = FileLock(self.path / _LOCK).acquire(timeout=0)
            except Timeout:
                raise ValueError(
                    f"Another run is writing to the checkpoint {self.root}. "
                    "Wait for it to end, or give another folder."
                ) from None
        try:
            with held:
                yield
        finally:
            if made and not self.serials():
                with suppress(OSError):
                    (self.path / _LOCK).unlink(missing_ok=True)
                    for path in made:
                        path.rmdir()

    def serials(self) -> list[int]:
        """The numbers of the states on disk, oldest first."""
        return _numbers(self.path, _STATE)

    def has_draws(self) -> bool:
        return any(_DRAWS.fullmatch(path.name) for path in self.path.iterdir())

    def read(self, serial: int, parts: Collection[str]) -> dict[str, Any]:
        path = self._state(serial)
        with path.open("rb") as file:
            try:
                version, stored = codec.read(file, parts)
            except MemoryError:
                raise
            except Exception as error:  # zipfile, NumPy and json each have several of their own
                raise self.damaged(f"{path.name} cannot be read ({error})") from None
        if version > codec.FORMAT:
            raise ValueError(
                f"The checkpoint {self.root} has format {version}, and this jmcmc reads up to "
                f"{codec.FORMAT}. Upgrade jmcmc."
            )
        return stored

    def write(self, serial: int, members: codec.Members, counted: Sequence[Path]) -> None:
        """A state appears whole, and only after the draws that it counts have reached the disk."""
        partial, target = self.path / _PARTIAL, self._state(serial)
        with self.explained(), files.renamed_when_written(partial, target, self._latest_state()):
            with partial.open("wb") as file:
                codec.write(file, members)
            for path in counted:
                with path.open("rb+") as written:
                    os.fsync(written.fileno())

    def create(self, path: Path) -> None:
        """Begin a file of draws, no more open than the state. Maps of an old one stay whole."""
        state = self._latest_state()
        files.create(path, private=state is not None)
        files.copy_permissions(state, path)
        # A state may be read-only, but draws are appended to.
        with suppress(OSError):
            path.chmod(path.stat().st_mode | stat.S_IWUSR)

    def keep_only(self, serials: Collection[int]) -> None:
        for serial in self.serials():
            if serial not in serials:
                self._state(serial).unlink()

    def clear(self) -> None:
        """The draws go first, since draws with no state are taken for damage."""
        for path in self.path.iterdir():
            if _DRAWS.fullmatch(path.name):
                path.unlink()
        self.keep_only([])

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.path).free

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Say, of a failed write, what survives it and what to do."""
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            cause = f"the disk is full ({error.strerror})" if full else error.strerror or error
            raise OSError(
                error.errno,
                f"Could not write the checkpoint {self.root}: {cause}. What was saved before is "
                f"safe. {'Free some space' if full else 'Mend that'}, and the same call continues.",
            ) from error

    def damaged(self, fault: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.root} is damaged: in {self.path.name}, {fault}. {AFRESH}"
        )

    def outdated(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.root} holds the sampler state of another release of jmcmc "
            f"({difference}). Continue it with that release; jmcmc.open_draws reads its draws."
        )

    def _latest_state(self) -> Path | None:
        return self._state(serials[-1]) if (serials := self.serials()) else None

    def _state(self, serial: int) -> Path:
        return self.path / f"state-{serial}.npz"


def _numbers(folder: Path, pattern: re.Pattern[str]) -> list[int]:
    found = (pattern.fullmatch(path.name) for path in folder.glob("*"))
    return sorted(int(match[1]) for match in found if match)
