"""Nested values as an ``.npz`` archive of plain arrays and JSON, with every type kept.

Reading runs no code from the file: it can build only the classes listed here.
"""

import dataclasses
import io
import json
import math
import zipfile
from collections.abc import Collection
from typing import IO, Any

import numpy as np

from jmcmc.adaptation.points import Points
from jmcmc.adaptation.step_size import StepSize
from jmcmc.adaptation.trajectory import Trajectory
from jmcmc.adaptation.tuner import TunerState
from jmcmc.burnin.schedule import ScheduleState
from jmcmc.diagnostics.moments import Moments
from jmcmc.model.layout import Point
from jmcmc.results.cost import Work
from jmcmc.runners.window import Window

_RECORDS = (Moments, Point, Points, ScheduleState, StepSize, Trajectory, TunerState, Window, Work)
_CLASSES: dict[str, Any] = {record.__name__: record for record in _RECORDS}
_INDEX = "index"

Members = dict[str, np.ndarray]


class Outdated(Exception):
    """A record has a class, or lacks a field, that this release cannot do without."""


def pack(parts: dict[str, Any]) -> Members:
    """The members of an archive. They are copies, so the values may change while it is written."""
    members: Members = {}
    index = json.dumps({name: _encode(part, members) for name, part in parts.items()})
    return members | {_INDEX: np.frombuffer(index.encode(), np.uint8)}


def write(file: IO[bytes], members: Members) -> None:
    arrays: dict[str, Any] = members
    np.savez(file, **arrays)


def read(file: IO[bytes], names: Collection[str] | None = None) -> dict[str, Any]:
    """The parts with these names, or all of them. Every member's CRC-32 is checked first."""
    with zipfile.ZipFile(file) as archive:
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{member} fails its checksum")
    file.seek(0)
    with np.load(file, allow_pickle=False) as members:
        index = json.loads(members[_INDEX].tobytes())
        return {name: _decode(index[name], members) for name in names or index}


def to_bytes(value: Any) -> bytes:
    buffer = io.BytesIO()
    write(buffer, pack({"value": value}))
    return buffer.getvalue()


def from_bytes(data: bytes) -> Any:
    return read(io.BytesIO(data))["value"]


def _encode(value: Any, members: Members) -> Any:
    """JSON's own types stand for themselves; any other is an object whose first key is its tag."""
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"float": repr(value)}
    if kind is list:
        return [_encode(item, members) for item in value]
    if kind is tuple:
        return {"tuple": _encode(list(value), members)}
    if kind is dict:
        return {"dict": [_encode(list(pair), members) for pair in value.items()]}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        name = str(len(members))
        # The order in memory is kept, since it decides how later sums are rounded.
        array = np.array(value, order="K")
        # The .npy format has no name for bfloat16 and its like.
        members[name] = array if array.dtype.isbuiltin != 2 else array.view(f"u{array.itemsize}")
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return {tag: name} | ({"dtype": array.dtype.name} if array.dtype.isbuiltin == 2 else {})
    if kind in _RECORDS:
        fields = {name: _encode(getattr(value, name), members) for name in _fields(kind)}
        return {"record": kind.__name__, "fields": fields}
    raise TypeError(f"A checkpoint cannot hold a {kind.__name__}.")


def _decode(node: Any, members: Any) -> Any:
    match node:
        case list():
            return [_decode(item, members) for item in node]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(_decode(items, members))
        case {"dict": pairs}:
            return dict(_decode(pairs, members))
        case {"array": name} | {"scalar": name}:
            array = members[name].view(node["dtype"]) if "dtype" in node else members[name]
            return array if "array" in node else array[()]
        case {"record": name, "fields": fields}:
            return _record(name, {key: _decode(item, members) for key, item in fields.items()})
    return node


def _record(name: str, fields: dict[str, Any]) -> Any:
    """Fields that are no longer used are dropped, and new ones take their defaults."""
    try:
        kind = _CLASSES[name]
        return kind(**{key: fields[key] for key in _fields(kind) if key in fields})
    except (KeyError, TypeError) as error:
        raise Outdated(f"{name}: {error}") from None


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)
