"""Nested values as an ``.npz`` archive: a JSON index, and each array under the name of its path.

No class is named in it, and reading runs no code from it. A record is stored as a table of its
fields, and a tuple as a list.
"""

import dataclasses
import io
import json
import zipfile
from collections.abc import Collection
from typing import IO, Any
from urllib.parse import quote

import jax
import numpy as np

from jmcmc.checkpoint import format_1
from jmcmc.model.arrays import PyTree

FORMAT = 2
_INDEX = "index"

Members = dict[str, np.ndarray]


class Outdated(Exception):
    """The file lacks something that this release cannot do without."""


def pack(parts: dict[str, Any]) -> Members:
    """The members of an archive. They are copies, so the values may change while it is written."""
    members: Members = {}
    index = json.dumps({"format": FORMAT} | _encode(parts, "", members))
    return members | {_INDEX: np.frombuffer(index.encode(), np.uint8)}


def write(file: IO[bytes], members: Members) -> None:
    arrays: dict[str, Any] = members
    np.savez(file, **arrays)


def read(file: IO[bytes], names: Collection[str]) -> tuple[int, dict[str, Any]]:
    """The file's format and, unless that is newer than ours, the parts with these names.

    Every member's CRC-32 is checked first.
    """
    with zipfile.ZipFile(file) as archive:
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{member} fails its checksum")
    file.seek(0)
    with np.load(file, allow_pickle=False) as members:
        index = json.loads(members[_INDEX].tobytes())
        version = index["format"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format is {version!r}")
        if version == 1:
            return version, {name: format_1.migrated(name, index[name], members) for name in names}
        return version, {name: _decode(index[name], members) for name in names if version == FORMAT}


def to_bytes(value: Any) -> bytes:
    buffer = io.BytesIO()
    write(buffer, pack({"value": value}))
    return buffer.getvalue()


def from_bytes(data: bytes) -> Any:
    return read(io.BytesIO(data), ["value"])[1]["value"]


def rebuilt(template: Any, stored: Any) -> Any:
    """What was read, in the classes of the template's records. A field that it lacks is kept.

    A list that has grown takes the template's last item for the rest.
    """
    if isinstance(template, list) and isinstance(stored, list) and template:
        last = len(template) - 1
        return [rebuilt(template[min(index, last)], own) for index, own in enumerate(stored)]
    if stored is None or not (fields := _fields(template)):
        return stored
    return type(template)(
        **{
            name: rebuilt(own, stored[name]) if name in stored else own
            for name, own in fields.items()
        }
    )


def arrays_like(shapes: PyTree, stored: Any, name: str, leading: int = 0) -> PyTree:
    """The stored array for each of one chain's ``shapes``, between ``leading`` axes and chains."""

    def find(path: Any, shape: jax.ShapeDtypeStruct) -> np.ndarray:
        array = stored
        try:
            for step in path:
                key = getattr(step, "name", getattr(step, "key", getattr(step, "idx", None)))
                # Whether a run has this number depends on the release of jmcmc and of JAX.
                if key == "force_error" and array.get(key) is None:
                    return np.zeros(array["step_factor"].shape, shape.dtype)
                array = array[key]
            if (array.shape[leading:-1], array.dtype) == (shape.shape, shape.dtype):
                return np.asarray(array)
        except (LookupError, TypeError, AttributeError):
            pass
        raise Outdated(f"{name}/{jax.tree_util.keystr(path, simple=True, separator='/')} differs")

    return jax.tree.map_with_path(find, shapes)


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if isinstance(value, tuple) and hasattr(value, "_asdict") else {}


def _encode(value: Any, path: str, members: Members) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        # The order in memory is kept, since it decides how later sums are rounded.
        array, name = np.array(value, order="K"), path.removesuffix("/")
        # The .npy format has no name for bfloat16 and its like.
        members[name] = array if array.dtype.isbuiltin != 2 else array.view(f"u{array.itemsize}")
        return {"$array": name, "dtype": array.dtype.name}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(table := _fields(value) or value, dict):
        return {
            key: _encode(item, f"{path}{quote(key, ' ')}/", members) for key, item in table.items()
        }
    if isinstance(value, list | tuple):
        return [_encode(item, f"{path}{index}/", members) for index, item in enumerate(value)]
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def _decode(node: Any, members: Any) -> Any:
    match node:
        case list():
            return [_decode(item, members) for item in node]
        case {"$array": str(name), "dtype": str(dtype)}:
            return members[name].view(dtype)[()]
        case dict():
            return {key: _decode(item, members) for key, item in node.items()}
    return node
