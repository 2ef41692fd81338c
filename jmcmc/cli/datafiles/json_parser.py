"""Parse JSON a part at a time, since as Python objects it takes up to 20 times its size."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.text import MAX_NESTING, clean_name, too_deep

_WINDOW = 1 << 17
_NOT_SPACE = re.compile(rb"[^ \t\n\r]")
_KEY = re.compile(rb'("(?:[^"\\]++|\\.)*+")[ \t\n\r]*+:[ \t\n\r]*+')
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1


class Container:
    """The list or object that opens at ``start``; by default, the whole file.

    It is checked at once, and parsed again whenever it is gone through.
    """

    def __init__(self, content: bytes, path: Path, start: int = 0, depth: int = 1) -> None:
        self._content, self._path, self._depth = content, path, depth
        start = self._skip_space(start)
        if start == len(content):
            raise ValueError(f'{path} is empty. It needs named values, such as {{"y": [0.5, 1]}}.')
        if content[start] not in b"[{":
            self._parse(slice(start, start + _WINDOW), is_list=True)
            raise wrong_form(path)
        if depth > MAX_NESTING:
            raise too_deep(path)
        self.is_list = content[start] == ord("[")
        # Each is a span of whole items, or one large item in a list or dict of its own.
        self.parts: list[Any] = []
        self._size = 0
        self._end = self._skip_space(self._divide(start))
        if depth == 1 and self._end < len(content):
            raise self._invalid(self._end, "Extra data")

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Any]:
        """A list's items, or an object's pairs of a name and a value."""
        parts = map(self.load, self.parts)
        return chain.from_iterable(part if self.is_list else part.items() for part in parts)

    def load(self, part: Any) -> Any:
        """A part as a list or dict. An item that is large is a ``Container`` itself."""
        return self._parse(part, self.is_list) if isinstance(part, slice) else part

    def _parse(self, span: slice, is_list: bool) -> Any:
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
            raise given_twice(self._path, next(name for name in names if names.count(name) > 1))
        return values

    def _divide(self, end: int) -> int:
        """Find the parts that follow the opening bracket, and the place after the closing one."""
        closer = b"]" if self.is_list else b"}"
        while True:
            at = self._skip_space(end + 1)
            part, end = self._next_part(at)
            mark = self._content[end : end + 1]
            if end > at:
                self.parts.append(part)
                self._size += len(self.load(part))
            elif self.parts or mark != closer:
                raise self._invalid(at, "Expecting value")
            if mark == closer:
                return end + 1
            if mark != b",":
                raise self._invalid(end, f"Expecting ',' or '{closer.decode()}'")

    def _next_part(self, at: int) -> tuple[Any, int]:
        size = _WINDOW
        while (end := self._last_boundary(at, size)) is None:
            key = None if self.is_list else _KEY.match(self._content, at)
            start = key.end() if key else at
            if (self.is_list or key) and self._content[start : start + 1] in (b"[", b"{"):
                item = Container(self._content, self._path, start, self._depth + 1)
                name = self._parse(slice(*key.span(1)), is_list=True)[0] if key else ""
                return ({clean_name(name): item} if key else [item]), item._end
            size *= 2  # a long string
            if size > 64 * _WINDOW:
                raise self._invalid(at, "A value is over 8 MB long, or a quotation mark is missing")
        return slice(at, end), end

    def _last_boundary(self, at: int, size: int) -> int | None:
        """Where the container ends within ``size`` bytes; or else, its last comma there."""
        window = self._content[at : at + size].replace(b"\\\\", b"__").replace(b'\\"', b"__")
        codes = np.frombuffer(window, np.uint8)
        outside = ~np.logical_xor.accumulate(codes == ord('"'))
        depths = (_DEPTH_CHANGE[codes] * outside).cumsum(dtype=np.int32)
        ends = np.flatnonzero(depths < 0)
        stop = int(ends[0]) if len(ends) else len(codes)
        if self._depth + depths[:stop].max(initial=0) > MAX_NESTING:
            raise too_deep(self._path)
        if len(ends) or len(codes) < size:
            return at + stop
        commas = np.flatnonzero((codes == ord(",")) & outside & (depths == 0))
        return at + int(commas[-1]) if len(commas) else None

    def _skip_space(self, at: int) -> int:
        found = _NOT_SPACE.search(self._content, at)
        return found.start() if found else len(self._content)

    def _invalid(self, at: int, problem: str) -> ValueError:
        line = self._content.count(b"\n", 0, at) + 1
        line_start = self._content.rfind(b"\n", 0, at) + 1
        column = len(self._content[line_start:at].decode(errors="replace")) + 1
        return ValueError(
            f"{self._path}, line {line}, column {column}: not valid JSON: {problem}. "
            "JSON needs straight double quotes, and allows no comments or trailing commas."
        )


def given_twice(path: Path, name: str) -> ValueError:
    return ValueError(f"{path} gives {name!r} twice. Keep one.")


def wrong_form(path: Path) -> ValueError:
    return ValueError(
        f'{path} must hold one object of named values, such as {{"N": 2, "y": [0.5, 1]}}, '
        'or a list of records, such as [{"y": 0.5}, {"y": 1}].'
    )
