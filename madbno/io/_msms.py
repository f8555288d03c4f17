"""A molecular surface as MSMS writes it: vertices in a .vert file, and triangles in a .face."""

import re

from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._options import Options
from madbno.io._surfaces import of_polygons
from madbno.io._text import contents, decoded, floats, integers


def read_msms(data: bytes, options: Options) -> Region:
    """From either file; the other has the same name."""
    path = options.path
    is_vert = path.suffix.lower() == ".vert"
    suffix = ".face" if is_vert else ".vert"
    other = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
    if not other.exists():
        raise GeometryError(f"an MSMS surface is two files, and {other.name} is not beside it")
    texts = [data, contents(other)]
    vertices, faces = map(_rows, texts if is_vert else texts[::-1], (".vert", ".face"))
    triangles = [[i - 1 for i in integers(words, number)] for number, words in faces]
    return of_polygons(
        floats([word for _, words in vertices for word in words]), triangles, options
    )


def _rows(data: bytes, suffix: str) -> list[tuple[int, list[str]]]:
    """The number and the first three words of each line. A header's count is checked."""
    lines = (line.partition("#")[0].split() for line in decoded(data).split("\n"))
    rows = [(i, words) for i, words in enumerate(lines, 1) if words]
    # The header has the count; and then perhaps that of the atoms, the density and the probe.
    header = r"\d+( \d+ \d+[.,]\d+ \d+[.,]\d+)?"
    if rows and re.fullmatch(header, " ".join(rows[0][1])):
        count, rows = int(rows[0][1][0]), rows[1:]
        if count != len(rows):
            raise GeometryError(
                f"the {suffix} file is truncated: it counts {count:,} lines, and has {len(rows):,}"
            )
    for number, words in rows:
        if len(words) < 3:
            raise GeometryError(
                f"line {number} of the {suffix} file has too few numbers; is it truncated?"
            )
    return [(number, words[:3]) for number, words in rows]
