"""Lists of points: tables of x and y, and airfoils in Selig's or Lednicer's layout."""

import csv
import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError
from madbno.geometry._2d._shapes import polygon
from madbno.geometry._region import DEFAULT_PART, Region
from madbno.io._text import MOST_VERTICES, decoded, require_at_most

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
# What a spreadsheet, in any language, or a program writes for a number that it does not have.
_NO_NUMBER = re.compile(r"#[^\s#a-z]+[!?]|#\w/\w|#NV|#{4,}|(?i:[-+]?(nan|inf|infinity|n/a))")
_HEADINGS = {
    "x": re.compile(r"(x|x/c|lon|long|longitude|easting)([\s_(\[].*)?", re.I),
    "y": re.compile(r"(y|y/c|z/c|lat|latitude|northing)([\s_(\[].*)?", re.I),
    "z": re.compile(r"z([\s_(\[].*)?", re.I),
    "part": re.compile(r"part|name", re.I),
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_points(data: bytes, smooth: bool) -> Region:
    """The polygon through the points."""
    text = unicodedata.normalize("NFC", decoded(data)).replace("\u2212", "-")
    require_at_most(text.count("\n") // 3, MOST_VERTICES, "points or more")
    lines = [(i, line.strip("\n ")) for i, line in enumerate(text.split("\n"), 1)]
    lines = [(i, line) for i, line in lines if line.strip(",;|\"'\t \xa0")]
    delimiter = _delimiter([line for _, line in lines if not line.startswith("#")])
    rows = [_Row(i, _cells(line, delimiter)) for i, line in lines]
    _require_no_lost_point(rows)
    try:
        points, names = _table(rows, delimiter)
    except GeometryError:
        _require_no_mesh(rows)
        raise
    return polygon(points, names, smooth)


def _table(rows: list[_Row], delimiter: str | None) -> tuple[Array, list[str] | None]:
    """The points in their order along the outline, and any names of parts."""
    start = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise GeometryError("no line of the file holds two numbers, x and y")
    titles = rows[:start]
    rows = [row for row in rows[start:] if not row.cells[0].startswith("#")]
    require_at_most(len(rows), MOST_VERTICES, "points")
    columns = _columns(titles, rows, delimiter)
    points = _numbers(rows, [columns[axis] for axis in "xyz" if axis in columns])
    if points.shape[1] == 3 and np.ptp(points[:, 2]) > 0:
        raise GeometryError(
            "the file has a third column of numbers. Points in 3D bound no domain; if it is not z, "
            "name the columns x and y in a header row"
        )
    if "part" in columns:
        names = [
            [*row.cells, ""][min(columns["part"], len(row.cells))] or DEFAULT_PART for row in rows
        ]
        return points[:, :2], names
    return _in_order(points[:, :2]), None


def _require_no_mesh(rows: list[_Row]) -> None:
    """Nemoh, Tecplot and MNE list a surface's vertices, and then the indices of its faces."""
    numbers = [row for row in rows if len(row.cells) > 2 and all(map(_NUMBER.fullmatch, row.cells))]
    faces = list(itertools.takewhile(lambda row: "".join(row.cells).isdecimal(), numbers[::-1]))
    vertices = len(numbers) - len(faces)
    if min(vertices, len(faces)) >= 4 and all(
        int(cell) <= len(numbers) for row in faces for cell in row.cells
    ):
        raise GeometryError(
            f"this seems to be a 3D mesh: vertices, and from line {faces[-1].line} on the indices "
            "of faces. Files of this suffix are read as outlines in 2D. Convert it to .stl or "
            ".obj, or pass the vertices and the triangles to surface()"
        ) from None


def _delimiter(lines: list[str]) -> str | None:
    """The one that the last lines use; None stands for spaces."""
    sample = lines[-20:]
    for delimiter in ";|\t":
        if sum(delimiter in line.strip() for line in sample) > len(sample) / 2:
            return None if delimiter == "\t" and all(map(_are_numbers, sample[-2:])) else delimiter
    # Commas within numbers that spaces part are decimal commas.
    spaced = sum(
        _are_numbers(line) and len(line.split()) > 1 and ", " not in line and " ," not in line
        for line in sample
    )
    return "," if spaced <= len(sample) / 2 and any("," in line for line in sample) else None


def _are_numbers(line: str) -> bool:
    return all(map(_NUMBER.fullmatch, line.split()))


def _cells(line: str, delimiter: str | None) -> list[str]:
    try:
        cells = (
            line.split()
            if delimiter is None
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error as cause:
        raise GeometryError(f"a line cannot be split into columns: {cause}") from None
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _require_no_lost_point(rows: list[_Row]) -> None:
    """A point such as "#N/A, 1" would pass for a comment or a title."""
    for line, cells in rows:
        if (
            len(cells) > 1
            and _NO_NUMBER.fullmatch(cells[0])
            and (_NUMBER.fullmatch(cells[1]) or _NO_NUMBER.fullmatch(cells[1]))
        ):
            raise GeometryError(f"in line {line}, {cells[0]!r} is not a number")


def _is_data(row: _Row) -> bool:
    """A title may hold numbers too, as in "NACA 23 012", but does not start with one."""
    is_number = [bool(_NUMBER.fullmatch(cell)) for cell in row.cells if cell]
    return (
        sum(is_number) >= 2
        and not row.cells[0].startswith("#")
        and (is_number[0] or not re.match(r"naca\b", row.cells[0], re.I))
        and sum(is_number) >= len(is_number) - (2 if is_number[0] else 1)
    )


def _columns(titles: list[_Row], rows: list[_Row], delimiter: str | None) -> dict[str, int]:
    """Where x and y are, and any z and any part. A first point with a fault is no title."""
    first = rows[0].cells
    for line, words in reversed(titles):
        cells = [cell.lstrip("# ") for cell in words if cell != "#"]
        found = {
            name: i
            for i, cell in enumerate(cells)
            for name, form in _HEADINGS.items()
            if form.fullmatch(cell)
        }
        if "x" in found and "y" in found and len(cells) >= max(len(first), 2):
            return found
        has_number = any(map(_NUMBER.fullmatch, cells)) and not words[0].startswith("#")
        is_title = delimiter is None and re.match(r"[a-z]", cells[0] if cells else "", re.I)
        if has_number and len(cells) == len(first) and not is_title:
            raise GeometryError(f"line {line} is neither a title nor a point: {' '.join(cells)!r}")
    numeric = [i for i, cell in enumerate(first) if _NUMBER.fullmatch(cell)]
    widest = max(rows, key=lambda row: len(row.cells))
    if len(numeric) > 3 or sum(map(bool, map(_NUMBER.fullmatch, widest.cells))) > len(numeric):
        raise GeometryError(
            f"line {widest.line} has {len(widest.cells)} columns. Name the columns x and y in a "
            "header row; with decimal commas, part them by semicolons"
        )
    found = dict(zip("xyz", numeric, strict=False))
    return found | ({"part": 2} if numeric == [0, 1] and len(first) == 3 else {})


def _numbers(rows: list[_Row], columns: list[int]) -> Array:
    marks: dict[str, int] = {}
    values = np.empty((len(rows), len(columns)))
    for out, (line, cells) in zip(values, rows, strict=True):
        for i, column in enumerate(columns):
            cell = cells[column] if column < len(cells) else ""
            if not _NUMBER.fullmatch(cell):
                fault = f"{cell!r} is not a number" if cell else "a coordinate is missing"
                hint = "; is the file truncated?" if line == rows[-1].line else ""
                raise GeometryError(f"in line {line}, {fault}{hint}")
            marks |= {mark: line for mark in ".," if mark in cell}
            out[i] = float(cell.replace(",", ".").lower().replace("d", "e"))
    if len(marks) == 2:
        raise GeometryError(
            f"line {marks['.']} has a point in a number and line {marks[',']} a comma, so one may "
            "mark thousands. Save the numbers with one decimal mark, and no other"
        )
    return values


def _in_order(points: Array) -> Array:
    """Around the outline. Lednicer's two sides each run from the nose, after a row of counts."""
    counts = points[0]
    rest = points[1:]
    if len(rest) > 3 and (counts == counts.round()).all() and counts.min() >= 2:
        (back,) = np.nonzero(np.diff(rest[:, 0]) < -0.5 * np.ptp(rest[:, 0]))
        if len(back) == 1 and counts.sum() == len(rest):
            return np.vstack([rest[back[0] :: -1], rest[back[0] + 1 :]])
        if counts.min() > 1.5 * np.abs(rest).max() and rest[0, 0] == rest[:, 0].min():
            raise GeometryError(
                f"the airfoil's header counts {counts[0]:.0f} and {counts[1]:.0f} points, but "
                f"there are {len(rest)}, in {len(back) + 1} runs; is the file truncated?"
            )
    x = points[:, 0]
    steps = norms(np.diff(points, axis=0))
    (again,) = np.nonzero((points[1:-1] == points[0]).all(axis=1))
    if len(again) == 1 and again[0] > 1 and np.count_nonzero(np.diff(x) < 0) == 1:
        return np.vstack([points[again[0] :: -1], points[again[0] + 1 :]])
    # Selig's layout runs from the tail, at x = 1, to the nose and back.
    is_airfoil = (
        len(x) > 8 and abs(x[0] - 1) < 1e-2 and x.min() > -0.05 and np.abs(points[:, 1]).max() < 0.3
    )
    if is_airfoil and x[0] == x.max() and x[0] - x[-1] > max(0.02, 1.5 * steps.max()):
        raise GeometryError(
            f"the airfoil starts at x = {x[0]:g} and ends at x = {x[-1]:g}, so the file seems "
            "truncated. If it is whole, repeat its first point at the end"
        )
    return points
