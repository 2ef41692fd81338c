"""The output folder, and the rules that keep earlier results safe in it."""

import json
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jmcmc.results.files import copy_permissions, create, renamed_when_written, replacing

RESULTS = {
    "run": ("posterior.nc", "summary.csv", "report.html"),
    "compare": ("comparison.csv", "report.html"),
}
_CHECKPOINT = "checkpoint"


class OutputFolder:
    """Where one command writes. ``.jmcmc`` inside it holds a lock and a note of what is there."""

    def __init__(self, path: Path, command: str) -> None:
        self.path = path
        self.checkpoint = path / _CHECKPOINT
        self._command = command
        self._private = path / ".jmcmc"
        self._note = self._private / "note.json"
        self._replaced = self._private / "replaced"
        # Empty files with the permissions of results that were set aside. They outlast a run that
        # is interrupted, for the call that resumes it.
        self._permissions = self._private / "permissions"
        self._written = False

    @contextmanager
    def claim(self, overwrite: bool, draws: int = 0) -> Iterator[None]:
        """Hold the folder, having checked that no finished result would be lost."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out must be a folder, and {self.path} is a file.")
        self._private.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self._private / "lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"Another jmcmc is writing to {self.path}. Wait for it, or choose another --out."
            ) from None
        with held:
            self._check(overwrite, draws)
            moved = self._set_aside() if overwrite else []
            is_new = not self._note.exists()
            if is_new:
                self.note_finished(0)
            try:
                yield
            except Exception:
                # A mistake in the new config must not cost the old results.
                if moved and not self._written:
                    self._put_back(moved)
                elif is_new and not self._written and not self.has_checkpoint():
                    self._note.unlink()
                raise
            shutil.rmtree(self._replaced, ignore_errors=True)

    def write(self, name: str, writer: Callable[[Path], Any]) -> None:
        """Write a result. From here on, the results that it replaces are not put back."""
        target, like = self.path / name, self._permissions / name
        if like.exists() and not target.exists():
            partial = self.path / f".{name}.partial"
            with renamed_when_written(partial, target, like):
                writer(partial)
        else:
            writer(target)
        like.unlink(missing_ok=True)
        self._written = True

    def note_finished(self, draws: int) -> None:
        """Record how many draws a chain the finished result has."""
        with replacing(self._note) as partial:
            partial.write_text(json.dumps({"command": self._command, "finished_draws": draws}))

    def has_checkpoint(self) -> bool:
        """Whether an earlier call left something to resume."""
        return self.checkpoint.is_file() or any(self.checkpoint.glob("*"))

    def _check(self, overwrite: bool, draws: int) -> None:
        try:
            note = json.loads(self._note.read_text())
            command, finished = note["command"], note["finished_draws"]
        except (OSError, ValueError, KeyError):
            command, finished = None, 0
        if command not in (None, self._command):
            raise ValueError(f"{self.path} belongs to 'jmcmc {command}'. Choose another --out.")
        resumable = self._command == "run" and self.has_checkpoint()
        if resumable and command is None:
            raise ValueError(
                f"{self.checkpoint} was not made by this command. Move it, or choose another --out."
            )
        present = [name for name in RESULTS[self._command] if (self.path / name).exists()]
        if folders := [name for name in present if (self.path / name).is_dir()]:
            raise ValueError(f"{self.path / folders[0]} is a folder. Choose another --out.")
        # sample checks that the checkpoint is of this same run before anything is replaced.
        if overwrite or not present or (resumable and draws > finished):
            return
        extend = f"ask for more than {finished:,} draws to extend it, " if resumable else ""
        raise ValueError(
            f"{self.path} already holds a result ({', '.join(present)}). "
            f"Choose another --out, {extend}or pass --overwrite to replace it."
        )

    def _set_aside(self) -> list[Path]:
        """Move jmcmc's own files out of the way until the new result is written."""
        own = [*(self.path / name for name in RESULTS[self._command]), self._note]
        if self._command == "run":
            own.insert(0, self.checkpoint)
        moved = [path for path in own if path.exists()]
        shutil.rmtree(self._replaced, ignore_errors=True)
        self._replaced.mkdir()
        self._permissions.mkdir(exist_ok=True)
        for path in moved:
            if path == self.checkpoint and path.is_dir():
                _make_folder_like(path, self._permissions / path.name)
            elif path.name in RESULTS[self._command]:
                create(self._permissions / path.name, private=True)
                copy_permissions(path, self._permissions / path.name)
        for path in moved:
            path.replace(self._replaced / path.name)
        if (self._permissions / _CHECKPOINT).exists():
            (self._permissions / _CHECKPOINT).replace(self.checkpoint)
        return moved

    def _put_back(self, moved: list[Path]) -> None:
        self._note.unlink()
        if self._command == "run":
            shutil.rmtree(self.checkpoint, ignore_errors=True)
        for path in moved:
            (self._replaced / path.name).replace(path)
            (self._permissions / path.name).unlink(missing_ok=True)


def _make_folder_like(old: Path, new: Path) -> None:
    """Make an empty folder that is closed to whoever could not read all of the old one."""
    new.mkdir(0o700, exist_ok=True)
    copy_permissions(old, new)
    mode = stat.S_IMODE(new.stat().st_mode) | stat.S_IRWXU
    inner = [path.stat().st_mode for path in old.rglob("*") if path.exists()]
    for read, everything in ((stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
        if not all(own & read for own in inner):
            mode &= ~everything
    # Some file systems have no modes.
    with suppress(OSError):
        new.chmod(mode)
