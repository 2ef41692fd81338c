"""Read a TOML config, and check its tables against what they stand for."""

import inspect
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.text import MAX_CONFIG_BYTES, MAX_NESTING, read_text, too_deep
from jmcmc.errors import suggest

# tomllib takes time quadratic in the length of a dotted key, so those are refused unparsed.
_LONG_KEY = re.compile(
    rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}""",
    re.MULTILINE,
)


class ConfigError(ValueError):
    """A fault in a config, with its place already in the message."""


class Section:
    """A table of a config that knows its own place, for messages."""

    def __init__(self, values: dict[str, Any], path: Path, place: str = "") -> None:
        self.values = values
        self.path = path
        self.place = place

    def error(self, message: str) -> ConfigError:
        """An error that says where in the config it is."""
        where = f"{self.path}, [{self.place}]" if self.place else str(self.path)
        return ConfigError(f"{where}: {message}")

    def allow(self, keys: Iterable[str]) -> None:
        """Refuse any other key."""
        keys = list(keys)
        for key in self.values:
            if key not in keys:
                advice = suggest(key.lower(), keys) if keys else "It takes no arguments."
                raise self.error(f"unknown key {key!r}. {advice}")

    def require(self, key: str) -> Any:
        """The value of a key that must be there."""
        if key not in self.values:
            given = f" It has: {', '.join(self.values)}." if self.values else ""
            raise self.error(f"{key!r} is missing; add it.{given}")
        return self.values[key]

    def inside(self, key: str, values: dict[str, Any]) -> "Section":
        """A section whose place is one level below this one."""
        return Section(values, self.path, f"{self.place}.{key}".lstrip("."))

    def table(self, key: str) -> "Section":
        """A table inside this one; empty if it is left out."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(f"{key} must be a table, such as [{key}]; got {values!r}.")
        return self.inside(key, values)

    def choose(self, key: str, value: Any, choices: Iterable[str]) -> tuple[str, "Section"]:
        """Read ``"name"`` or ``{name = "name", ...}``: the name, and the arguments beside it."""
        known = list(choices)
        arguments = self.inside(key, dict(value) if isinstance(value, dict) else {"name": value})
        if "name" not in arguments.values:
            given = f" (found only {', '.join(arguments.values)})" if arguments.values else ""
            raise arguments.error(f"'name' is missing{given}. Choose from: {', '.join(known)}.")
        name = arguments.values.pop("name")
        if name not in known:
            raise arguments.error(f"unknown name {name!r}. {suggest(str(name).lower(), known)}")
        return name, arguments

    def file(self, key: str, value: Any) -> Path:
        """A path, taken from the config's folder."""
        if not isinstance(value, str) or not value.strip():
            raise self.error(f"{key} must be a path in quotes; got {value!r}.")
        return self.path.parent / Path(value.strip().replace("\\", "/")).expanduser()

    def arrays(self, key: str, value: Any) -> Any:
        """A number or nested list as an array, or a table of those as a dict."""
        if isinstance(value, dict):
            inner = self.inside(key, value)
            return {name: inner.arrays(name, part) for name, part in value.items()}
        try:
            array = np.asarray(value)
        except ValueError:
            raise self.error(f"the rows of {key} differ in length. Make them equal.") from None
        if array.dtype.kind not in "biuf":
            raise self.error(f"{key} must be numbers, without quotes; got {value!r}.")
        return array

    def plain(self, key: str, value: Any) -> Any:
        """A value as an argument of the library: lists become arrays."""
        return self.arrays(key, value) if isinstance(value, list | dict) else value

    def build(
        self, factory: Callable[..., Any], readers: Mapping[str, Callable[[str, Any], Any]] = {}
    ) -> Any:
        """Call ``factory`` with this table as its arguments; ``readers`` convert some first."""
        parameters = inspect.signature(factory).parameters
        self.allow(parameters)
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty:
                self.require(name)
        named = {key: readers.get(key, self.plain)(key, x) for key, x in self.values.items()}
        # A config has no positional arguments, so a list stands for those of Cycle(*kernels).
        starred = [name for name, x in parameters.items() if x.kind is x.VAR_POSITIONAL]
        positional = named.pop(starred[0]) if starred else ()
        try:
            return factory(*positional, **named)
        except (TypeError, ValueError) as error:
            raise self.error(str(error)) from None


def read_config(path: Path) -> Section:
    """Parse a config file."""
    text, guessed = read_text(path, MAX_CONFIG_BYTES)
    if _LONG_KEY.search(text):
        raise too_deep(path)
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        advice = " It is not UTF-8, which may be why." * guessed + _advice(text, error)
        raise ConfigError(f"{path} is not valid TOML: {error}.{advice}") from None
    if _is_deeper(values, MAX_NESTING):
        raise too_deep(path)
    if guessed and not repr(values).isascii():
        raise ConfigError(
            f"{path} is not UTF-8, so its accented names cannot be read for sure. Save it as UTF-8."
        )
    return Section(values, path)


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in items)


def _advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Show the line that tomllib stopped at, and the usual cause."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    causes = (
        ("[\u2018\u2019\u201c\u201d]", "Use straight quotes."),
        ("[\xa0\u200b\u202f\ufeff]", "Retype its spaces: one is not a plain space."),
        (r"\\", "Write paths with / in place of a backslash."),
        (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no commas."),
        (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
        (r"=\s*[A-Za-z]", "Put text in double quotes."),
    )
    cause = next((advice for pattern, advice in causes if re.search(pattern, line)), "")
    return f" The line is {line.strip()[:80]!r}. {cause}".rstrip()
