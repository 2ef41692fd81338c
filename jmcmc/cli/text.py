"""From a file's bytes to text, however it was saved; and the limits on what is read."""

import codecs
import io
import re
import unicodedata
from functools import partial
from pathlib import Path
from typing import BinaryIO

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


def read_text(path: Path, limit: int, encoding: str | None = None) -> tuple[bytes, bool]:
    """A text file as UTF-8 with ``\\n`` line ends, and whether its code page had to be assumed.

    The result is bytes, since one emoji makes Python store a whole string at 4 bytes a character.
    """
    require_file(path)
    if path.stat().st_size > limit:
        raise ValueError(
            f"{path} is larger than the limit of {limit // MEGABYTE} MB. "
            "Load it in Python and call jmcmc.sample."
        )
    content, guessed = _as_utf8(path, encoding)
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    content = content.rstrip(b"\0\x1a")  # padding, and DOS's end-of-file mark
    if b"\0" in content:
        raise ValueError(
            f"{path} is not a text file. If it is a workbook or an archive, "
            "export its content as UTF-8 text."
        )
    if re.match(rb"\s*```", content):
        raise ValueError(f"{path} starts with a Markdown code fence. Delete both ``` lines.")
    for ending in (b"\r\r\n", b"\r\n", b"\r"):
        content = content.replace(ending, b"\n")
    return content, guessed


def _as_utf8(path: Path, encoding: str | None) -> tuple[bytes, bool]:
    with path.open("rb") as file:
        head = file.read(4096)
        known = next((name for mark, name in _MARKS if head.startswith(mark)), encoding)
        known = known or _unmarked_utf16(head)
        try:
            "".encode(known or "utf-8")  # refuses codecs that are not for text, too
        except LookupError:
            raise ValueError(f"{path}: unknown encoding {encoding!r}. Try 'cp1252'.") from None
        if known == "utf-16" and not head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            known = _unmarked_utf16(head) or "utf-16-le"
        try:
            return _recoded(file, known or "utf-8", "strict"), False
        except UnicodeError as error:
            if known:
                unread = len(getattr(error, "object", b"")) - getattr(error, "start", 0)
                raise ValueError(
                    f"{path} is not valid {known} at byte {file.tell() - unread:,}. "
                    "Save it again as UTF-8."
                ) from None
        # Digits and separators are the same in every code page; only names can come out wrong.
        return _recoded(file, "utf-8", "surrogateescape"), True


def _recoded(file: BinaryIO, encoding: str, errors: str) -> bytes:
    file.seek(0)
    result = io.BytesIO()
    for part in codecs.iterdecode(iter(partial(file.read, 1 << 18), b""), encoding, errors):
        result.write((part if errors == "strict" else part.translate(_CP1252)).encode())
    return result.getvalue()


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 without a mark: in mostly ASCII text, every other byte is zero."""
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
    if name.isascii():
        return name.strip()
    return unicodedata.normalize("NFC", name).translate(_INVISIBLE).replace("\xa0", " ").strip()


def too_deep(path: Path) -> ValueError:
    """The error for a file that is nested past the limit."""
    return ValueError(f"{path} is nested more than {MAX_NESTING} levels deep. Flatten it.")
