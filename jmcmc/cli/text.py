"""From a file's bytes to text, however it was saved; and the limits on what is read."""

import math
import re
import unicodedata
from pathlib import Path

import charset_normalizer

from jmcmc.errors import suggest

MEGABYTE = 1_000_000
MAX_CONFIG_BYTES = 5 * MEGABYTE
MAX_DATA_BYTES = 200 * MEGABYTE
MAX_NESTING = 32

# Of the encodings that fit, the lowest here is taken. The library's own ranking is made for prose:
# it takes a UTF-8 table of amounts in euros for cp1252.
_RANKS = {"utf_32": 0, "utf_16": 0, "utf_8": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def read_text(path: Path, limit: int, encoding: str | None = None) -> tuple[str, bool]:
    """A file's text with ``\\n`` line ends, and whether its code page had to be assumed."""
    require_file(path)
    if path.stat().st_size > limit:
        raise ValueError(
            f"{path} is larger than the limit of {limit // MEGABYTE} MB. "
            "Load it in Python and call jmcmc.sample."
        )
    try:
        text, found = (path.read_bytes().decode(encoding), "") if encoding else _decode(path)
    except LookupError:
        raise ValueError(f"{path}: unknown encoding {encoding!r}. Try 'cp1252'.") from None
    except UnicodeError as error:
        raise ValueError(f"{path}: {error}. Correct the encoding, or save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS's end-of-file mark
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text file in UTF-8, UTF-16 or cp1252. If it is a workbook or an "
            "archive, export its content; and save it as UTF-8."
        )
    if re.match(r"\s*```", text):
        raise ValueError(f"{path} starts with a Markdown code fence. Delete both ``` lines.")
    return re.sub(r"\r\r\n|\r\n?", "\n", text), found == "cp1252"


def _decode(path: Path) -> tuple[str, str]:
    """A file's text and the name of its encoding. Only what is no text holds a NUL."""
    fits = charset_normalizer.from_path(
        path, cp_isolation=list(_RANKS), threshold=math.inf, preemptive_behaviour=False
    )
    texts = [(str(fit), fit.encoding) for fit in fits if "\0" not in str(fit)]
    return min(texts, key=lambda text: _RANKS[text[1]], default=("\0", ""))


def require_file(path: Path) -> None:
    """Refuse a path that is not a file, and point to its neighbours."""
    if path.is_file():
        return
    if path.exists():
        raise ValueError(f"{path} is not a regular file. Give the path of a file.")
    alike = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
    raise ValueError(f"There is no file {path}. {suggest(path.name, alike) if alike else ''}")


def clean_name(name: str) -> str:
    """A name as it looks on screen: composed accents, plain spaces, none around it."""
    if name.isascii():
        return name.strip()
    return unicodedata.normalize("NFC", name).translate(_INVISIBLE).replace("\xa0", " ").strip()


def too_deep(path: Path) -> ValueError:
    """The error for a file that is nested past the limit."""
    return ValueError(f"{path} is nested more than {MAX_NESTING} levels deep. Flatten it.")
