"""The bytes and the text of a file, and the limit on its size."""

import re
import stat
from pathlib import Path

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError

MOST_BYTES = 128 * 2**20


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


def encoding_of(data: bytes) -> str | None:
    """The encoding that chardet finds, or None for bytes that are not text."""
    import chardet

    # Its guesses of DOS, Mac and mainframe code pages are mostly wrong for a few short names.
    eras = chardet.EncodingEra.MODERN_WEB | chardet.EncodingEra.LEGACY_ISO
    return chardet.detect(data, encoding_era=eras, max_bytes=len(data) + 1)["encoding"]


def decoded(data: bytes) -> str:
    """The text of a file, with plain line ends and no invisible marks."""
    data = data.removesuffix(b"\x1a")  # DOS ended a file with this.
    encoding = encoding_of(data)
    if not encoding or "\0" in (text := data.decode(encoding, errors="replace")):
        raise GeometryError("the file is not text")
    return re.sub(r"\r\r?\n|\r", "\n", text).replace("\ufeff", "").replace("\u200b", "")


def floats(words: list[str]) -> Array:
    """Numbers with decimal points or decimal commas."""
    try:
        return np.array([word.replace(",", ".") for word in words], float)
    except ValueError as cause:
        raise GeometryError(f"a coordinate is not a number: {cause}") from None


def integers(words: list[str], line: int) -> list[int]:
    """The whole numbers on a line of a file."""
    try:
        return list(map(int, words))
    except ValueError:
        raise GeometryError(f"line {line} should hold whole numbers: {' '.join(words)!r}") from None


def refuse(pattern: str, text: str, fault: str) -> None:
    """Refuse a mesh in which a pattern's first group shows something that is not supported."""
    if found := re.search(pattern, text):
        raise unsupported(fault, found[1].strip(), text.count("\n", 0, found.start(1)) + 1)


def unsupported(fault: str, words: str, line: int) -> GeometryError:
    """The error for a mesh that is sound, but uses something that is not read."""
    return GeometryError(
        f"the file {fault} ({words} on line {line}), which is not supported. Export it as one "
        "plain mesh"
    )
