"""Parse JSON a part at a time, since as Python objects it takes up to 20 times its size."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.text import MAX_NESTING, clean_name, too_deep

_WINDOW = 1 << 17
_SPACE = re.compile(rb"[ \t\n\r]*+")
_KEY = re.compile(rb'("(?:[^"\\]++|\\.)*+")[ \t\n\r]*+:[ \t\n\r]*+')
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1


@dataclass
class Container:
    """A list or object. A part is a span of whole items, or one large item, ready made."""

    document: "Document"
    is_list: bool
    parts: list[Any]

    def part(self, index: int) -> Any:
        """A list or dict of some items. An item that is large is a ``Container`` itself."""
        part = self.parts[index]
        return self.document.parse(part, self.is_list) if isinstance(part, slice) else part

    def batches(self) -> Iterator[Any]:
        return map(self.part, range(len(self.parts)))


class Document:
    """A JSON file. The syntax inside a part is checked when the part is parsed."""

    def __init__(self, content: bytes, path: Path) -> None:
        self._content, self.path = content, path
        start = self._skip_space(0)
        if start == len(content):
            raise ValueError(f'{path} is empty. It needs named values, such as {{"y": [0.5, 1]}}.')
        if content[start] not in b"[{":
            self.parse(slice(start, start + _WINDOW), is_list=True)
            raise wrong_form(path)
        self.root, end = self._divide(start, 1)
        if (end := self._skip_space(end)) < len(content):
            raise self._invalid(end, "Extra data")

    def parse(self, span: slice, is_list: bool) -> Any:
        """The items in a span, as a list or a dict."""
        inner = self._content[span].decode(errors="replace")
        text = f"[{inner}]" if is_list else f"{{{inner}}}"
        try:
            return json.loads(text, object_pairs_hook=self._unique)
        except json.JSONDecodeError as error:
            at = span.start + len(text[1 : error.pos].encode())
            raise self._invalid(at, error.msg) from None

    def _unique(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = {clean_name(name): value for name, value in pairs}
        if len(values) < len(pairs):
            names = [clean_name(name) for name, _ in pairs]
            raise given_twice(self.path, next(name for name in names if names.count(name) > 1))
        return values

    def _divide(self, start: int, depth: int) -> tuple[Container, int]:
        """The container that opens at ``start``, and the position after its end."""
        if depth > MAX_NESTING:
            raise too_deep(self.path)
        found = Container(self, self._content[start] == ord("["), [])
        closer = b"]" if found.is_list else b"}"
        end = start
        while True:
            at = self._skip_space(end + 1)
            part, end = self._next_part(at, depth, found.is_list)
            mark = self._content[end : end + 1]
            if end > at:
                found.parts.append(part)
            elif found.parts or mark != closer:
                raise self._invalid(at, "Expecting value")
            if mark == closer:
                return found, end + 1
            if mark != b",":
                if isinstance(part, slice):  # a fault further up may be the cause
                    self.parse(part, found.is_list)
                raise self._invalid(end, f"Expecting ',' or '{closer.decode()}'")

    def _next_part(self, at: int, depth: int, is_list: bool) -> tuple[Any, int]:
        size = _WINDOW
        while (end := self._last_boundary(at, size, depth)) is None:
            key = None if is_list else _KEY.match(self._content, at)
            start = key.end() if key else at
            if (is_list or key) and self._content[start : start + 1] in (b"[", b"{"):
                item, end = self._divide(start, depth + 1)
                name = self.parse(slice(*key.span(1)), True)[0] if key else ""
                return ({clean_name(name): item} if key else [item]), self._skip_space(end)
            size *= 2  # a long string
            if size > 64 * _WINDOW:
                raise self._invalid(at, "A value is over 8 MB long, or a quotation mark is missing")
        return slice(at, end), end

    def _last_boundary(self, at: int, size: int, depth: int) -> int | None:
        """Where the container ends within ``size`` bytes; or else, its last comma there."""
        window = self._content[at : at + size].replace(b"\\\\", b"__").replace(b'\\"', b"__")
        codes = np.frombuffer(window, np.uint8)
        outside = ~np.logical_xor.accumulate(codes == ord('"'))
        depths = (_DEPTH_CHANGE[codes] * outside).cumsum(dtype=np.int32)
        ends = np.flatnonzero(depths < 0)
        stop = int(ends[0]) if len(ends) else len(codes)
        if depth + depths[:stop].max(initial=0) > MAX_NESTING:
            raise too_deep(self.path)
        if len(ends) or len(codes) < size:
            return at + stop
        commas = np.flatnonzero((codes == ord(",")) & outside & (depths == 0))
        return at + int(commas[-1]) if len(commas) else None

    def _skip_space(self, at: int) -> int:
        found = _SPACE.match(self._content, at)
        return found.end() if found else at

    def _invalid(self, at: int, problem: str) -> ValueError:
        line = self._content.count(b"\n", 0, at) + 1
        line_start = self._content.rfind(b"\n", 0, at) + 1
        column = len(self._content[line_start:at].decode(errors="replace")) + 1
        return ValueError(
            f"{self.path}, line {line}, column {column}: not valid JSON: {problem}. "
            "JSON needs straight double quotes, and allows no comments or trailing commas."
        )


def batches(value: Any) -> Iterator[Any]:
    """A list's items, some at a time, whether it is parsed or a ``Container``."""
    return value.batches() if isinstance(value, Container) else iter([value] if value else [])


def is_list(value: Any) -> bool:
    return value.is_list if isinstance(value, Container) else isinstance(value, list)


def given_twice(path: Path, name: str) -> ValueError:
    return ValueError(f"{path} gives {name!r} twice. Keep one.")


def wrong_form(path: Path) -> ValueError:
    return ValueError(
        f'{path} must hold one object of named values, such as {{"N": 2, "y": [0.5, 1]}}, '
        'or a list of records, such as [{"y": 0.5}, {"y": 1}].'
    )
