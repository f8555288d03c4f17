"""The bytes and the text of a file, however it was saved, and the limits on its size."""

import codecs
import stat
from pathlib import Path

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError

MOST_BYTES = 128 * 2**20
MOST_TRIANGLES = 500_000
MOST_VERTICES = 50_000  # Of an outline in 2D.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def contents(path: Path) -> bytes:
    """The bytes of an ordinary file that is neither empty nor too large."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise GeometryError("this is a folder or a device, and not a file")
    if status.st_size > MOST_BYTES:
        raise GeometryError(
            f"the file is too large: it has {status.st_size / 2**20:,.0f} MiB, and the limit is "
            f"{MOST_BYTES >> 20} MiB"
        )
    if not status.st_size:
        raise GeometryError("the file is empty")
    return path.read_bytes()


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse a file that holds more than a limit allows."""
    if count > limit:
        raise GeometryError(
            f"the file is too large: it has {count:,} {what}; the limit is {limit:,}"
        )


def encoding_of(data: bytes) -> str:
    """The one that a byte-order mark names, or that zero bytes give away; by default UTF-8."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    for name, zeros, letters in (
        ("utf-16-le", data[1:64:2], data[:64:2]),
        ("utf-16-be", data[:64:2], data[1:64:2]),
    ):
        if zeros.count(0) > 0.7 * len(zeros) and 0 not in letters:
            return name
    return "utf-8-sig"


def decoded(data: bytes) -> str:
    """The text, with plain line ends."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as cause:
        if encoding != "utf-8-sig":
            raise GeometryError(
                f"the file is truncated, or not {encoding}: {cause.reason}"
            ) from None
        # Numbers are the same in every code page; only names can come out wrong.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise GeometryError("the file is not text: it holds zero bytes")
    for old, new in (
        ("\r\r\n", "\n"),
        ("\r\n", "\n"),
        ("\r", "\n"),
        ("\ufeff", ""),
        ("\u200b", ""),
    ):
        text = text.replace(old, new)
    return text


def floats(words: list[str]) -> Array:
    """Numbers with decimal points or decimal commas."""
    try:
        return np.array([word.replace(",", ".") for word in words], float)
    except ValueError as cause:
        raise GeometryError(f"a coordinate is not a number: {cause}") from None
