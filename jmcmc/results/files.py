"""Write a file so that it appears whole or not at all, and no more open than the one before."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path beside ``path`` to write to, and rename it once the block has succeeded."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device. Give the name of a file to write.")
    make_folder(target.parent)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    with renamed_when_written(partial, target, like=target):
        yield partial


@contextmanager
def renamed_when_written(partial: Path, target: Path, like: Path | None) -> Iterator[None]:
    """Create ``partial`` for the block to fill, and then make it ``target``, durably.

    It ends with the permissions of ``like``, if there is such a file, and is private until then.
    """
    try:
        create(partial, private=like is not None and like.exists())
        yield
        with partial.open("rb+") as written:
            copy_permissions(like, partial)
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(target.parent)


def create(path: Path, *, private: bool) -> None:
    """Make a new, empty file. One that was left there is removed, since others may have it open."""
    path.unlink(missing_ok=True)
    path.touch(0o600 if private else 0o666, exist_ok=False)


def copy_permissions(source: Path | None, path: Path) -> None:
    """Copy the mode, and the owner, group and access list as far as the system allows."""
    if source is None:
        return
    try:
        status = source.stat()
    except FileNotFoundError:
        return
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    mode = stat.S_IMODE(status.st_mode)
    if path.stat().st_gid != status.st_gid:
        # Another group must not gain what was granted to the old one.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    elif hasattr(os, "setxattr"):
        # The folder may have given the new file a list that the old one lacks.
        with suppress(OSError):
            os.removexattr(path, _ACCESS_LIST)
        with suppress(OSError):
            os.setxattr(path, _ACCESS_LIST, os.getxattr(source, _ACCESS_LIST))
    # Some file systems have no modes.
    with suppress(OSError):
        path.chmod(mode)


def make_folder(folder: Path) -> list[Path]:
    """Make a folder and its parents durably, and list those that are new, innermost first."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in made:
        sync_folder(path.parent)
    return made


def sync_folder(folder: Path) -> None:
    """Make the folder's entries survive a power cut, on systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
