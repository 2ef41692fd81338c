"""From a file's bytes to text, however it was saved; and the limits on what is read."""

import codecs
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from jmcmc.errors import suggest

MEGABYTE = 1_000_000
MAX_CONFIG_BYTES = 5 * MEGABYTE
MAX_DATA_BYTES = 200 * MEGABYTE
MAX_NESTING = 32

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Byte by byte, so that one stray byte does not spoil the rest of a UTF-8 file.
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


class Text(NamedTuple):
    """A file's content with ``\\n`` line ends; ``guessed`` if its code page had to be assumed."""

    content: str
    guessed: bool


def read_text(path: Path, limit: int, encoding: str | None = None) -> Text:
    """Read a text file of at most ``limit`` bytes."""
    require_file(path)
    if path.stat().st_size > limit:
        raise ValueError(
            f"{path} is larger than the limit of {limit // MEGABYTE} MB. "
            "Load it in Python and call jmcmc.sample."
        )
    raw = path.read_bytes()
    known = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    known = known or _unmarked_utf16(raw)
    guessed = False
    try:
        content = raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"{path}: unknown encoding {encoding!r}. Try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(
                f"{path} is not valid {known} at byte {error.start:,}. Save it again as UTF-8."
            ) from None
        # Digits and separators are the same in every code page; only names can come out wrong.
        content, guessed = raw.decode(errors="surrogateescape").translate(_CP1252), True
    content = content.lstrip("\ufeff").rstrip("\0\x1a")  # padding, and DOS's end-of-file mark
    if "\0" in content:
        raise ValueError(
            f"{path} is not a text file. If it is a workbook or an archive, "
            "export its content as UTF-8 text."
        )
    if content.lstrip().startswith("```"):
        raise ValueError(f"{path} starts with a Markdown code fence. Delete both ``` lines.")
    for ending in ("\r\r\n", "\r\n", "\r"):
        content = content.replace(ending, "\n")
    return Text(content, guessed)


def _unmarked_utf16(raw: bytes) -> str | None:
    """Recognise UTF-16 without a mark: in mostly ASCII text, every other byte is zero."""
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 4 or min(even, odd) > len(head) / 20:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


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
    return unicodedata.normalize("NFC", name).translate(_INVISIBLE).replace("\xa0", " ").strip()


def too_deep(path: Path) -> ValueError:
    """The error for a file that is nested past the limit."""
    return ValueError(f"{path} is nested more than {MAX_NESTING} levels deep. Flatten it.")


def check_nesting(document: Any, path: Path) -> None:
    """Refuse parsed JSON or TOML that is nested past the limit."""
    level = [document]
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    if level:
        raise too_deep(path)
