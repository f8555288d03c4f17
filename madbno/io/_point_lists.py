"""Lists of points: an outline and any holes in a table of x and y, or an airfoil."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._shapes import polygon
from madbno.geometry._limits import MOST_VERTICES, require_at_most
from madbno.geometry._region import DEFAULT_PART, Region
from madbno.geometry._shapely import shapely
from madbno.io._airfoils import joined_sides, require_whole
from madbno.io._tables import Row, Table, rows_of, table_of
from madbno.io._text import decoded

_LOOP = re.compile(r"(?i)(?:vertex_part_)?(?:loop|ring|contour|polygon|hole)[\s_]?(?:id|no|index)?")

# A run of points looks like a loop if the side that would close it is at most so many times its
# longest. An arc's chord is longer.
_CLOSING = 1.5


def read_points(data: bytes, smooth: bool) -> Region:
    """The polygon through the points of a table, less any further loops inside it."""
    text = decoded(data)
    require_at_most(text.count("\n") // 3, MOST_VERTICES, "points or more")
    lines, delimiter = rows_of(text, 2)
    try:
        table = _without_counts(table_of(lines, delimiter, 2))
        require_at_most(len(table.rows) - 1, MOST_VERTICES, "points or more")
        points, names = _points(table)
    except GeometryError:
        _require_no_mesh(lines)
        raise
    if names is None and (outline := joined_sides(points, _breaks(table))) is not None:
        return polygon(outline, None, smooth)
    starts = _loop_starts(table, points)
    if not len(starts):
        require_whole(points)
    outer, *holes = sorted(
        (
            polygon(points[lo:hi], names and names[lo:hi], smooth)
            for lo, hi in itertools.pairwise([0, *starts, len(points)])
        ),
        key=lambda region: -region.measure,
    )
    firsts = points[[0, *starts]]
    if not (is_inside := outer.contains(firsts)).all():
        raise GeometryError(
            f"the file holds {len(firsts)} loops, and the one through "
            f"{place(firsts[~is_inside][0])} lies outside the largest; a domain must be one piece"
        )
    return outer.less(holes)


def _points(table: Table) -> tuple[Array, list[str] | None]:
    """The points in the order of the file, and any names of parts."""
    columns = list(table.axes.values() or table.numeric)
    if len(columns) > 3:
        raise GeometryError(
            f"line {table.rows[0].line} has {len(table.rows[0].cells)} columns. Name the columns x "
            "and y in a header row; with decimal commas, part them by semicolons"
        )
    points = table.numbers(columns)
    if len(columns) == 3 and np.ptp(points[:, 2]) > 0:
        raise GeometryError(
            "the file has a third column of numbers. Points in 3D bound no domain; if it is not z, "
            "name the columns x and y in a header row"
        )
    headings = [text.lower() for text in table.headings]
    part = next((headings.index(name) for name in ("part", "name") if name in headings), None)
    if len(headings) < 3 and sorted(columns) == [0, 1] and len(table.rows[0].cells) == 3:
        part = 2
    names = None if part is None else [row.cell(part) or DEFAULT_PART for row in table.rows]
    return points[:, :2], names


def _without_counts(table: Table) -> Table:
    """The table without rows that count or part its points. A count that is wrong is refused."""
    rows = table.rows
    counts = [row for row in table.titles[-1:] + table.notes if row.numeric == (0,)]
    counts = [row for row in counts if len(row.cells) == 1]
    for row, following in itertools.pairwise([*counts, None]):
        assert row is not None
        end = following.line if following else np.inf
        found = sum(row.line < other.line < end for other in rows)
        # A title of four digits or more may be an airfoil's number.
        is_title = row.line < rows[0].line and len(row.cells[0]) > 3
        if row.cells[0].rstrip(".") not in (str(found), str(found - 1)) and not is_title:
            raise GeometryError(
                f"line {row.line} has just the number {row.cells[0]}, and {found} points follow; "
                "is a coordinate missing, or the file truncated?"
            )
    if table.axes or table.numeric != (0, 1) or len(rows) < 4:
        return table
    x = table.numbers((0, 1))
    # MSES parts the elements of an airfoil by the point (999, 999).
    if (is_mark := (x == 999).all(axis=1)).any() and np.abs(x[~is_mark]).max(initial=0) < 100:
        rows = list(itertools.compress(rows, ~is_mark))
        return replace(table, rows=rows)
    # A first row far from all others is no point if it counts them, or goes on in words.
    lo, hi = x[1:].min(axis=0), x[1:].max(axis=0)
    is_far = np.maximum(lo - x[0], x[0] - hi).max() > 2 * (hi - lo).max()
    is_count = rows[0].cells[0] == str(len(rows) - 1) and rows[0].cells[1] in "0123"
    is_worded = len(rows[0].cells) > max(len(row.cells) for row in rows[1:])
    if is_far and is_count and not all(row.cells[0].lstrip("-").isdecimal() for row in rows):
        return replace(table, rows=rows[1:])
    if is_far and (is_count or is_worded):
        raise GeometryError(
            f"line {rows[0].line} may be a title or a point: {rows[0].text!r}. Begin it with # if "
            "it is a title, or else put a header row with x and y above it"
        )
    return table


def _breaks(table: Table) -> Array:
    """The rows that follow a blank line or some text, where the others do not."""
    steps = np.diff([row.line for row in table.rows])
    return 1 + np.flatnonzero(steps > steps.min(initial=2**62))


def _loop_starts(table: Table, points: Array) -> Array:
    """The points at which a further loop begins."""
    if len(closed := _after_closings(points)):
        return closed
    is_closed = (points[0] == points[-1]).all()
    for starts, cause, is_meant in _partings(table):
        if len(starts) and not is_closed and _are_loops(points, starts, cause, is_meant):
            return starts
    if table.notes and not is_closed:
        line, text, _ = table.notes[0]
        raise GeometryError(
            f"line {line} has text between the points: {text!r}. If all of them are one outline, "
            "begin it with #, and else delete those that are not"
        )
    return np.zeros(0, int)


def _after_closings(points: Array) -> Array:
    """The points that follow a loop which has come back to its first point."""
    starts = [0]
    rows = points.tolist()
    for i, row in enumerate(rows[:-3]):
        if i >= starts[-1] + 3 and row == rows[starts[-1]] != rows[i + 1]:
            starts.append(i + 1)
    return np.array(starts[1:], int)


def _partings(table: Table) -> Iterator[tuple[Array, str, bool | None]]:
    """Each way in which the rows are parted: where, by what, and whether that is meant for loops.

    The last is None for blank lines, which mostly are.
    """
    yield _breaks(table), "blank lines or titles", None
    width = max(len(row.cells) for row in table.rows)
    for column in sorted(set(range(width)) - set(table.axes.values() or table.numeric)):
        cells = np.array([row.cell(column) for row in table.rows])
        heading = table.headings[column] if column < len(table.headings) else ""
        starts = 1 + np.flatnonzero(cells[1:] != cells[:-1])
        yield starts, f"the column {heading or column + 1!r}", bool(_LOOP.fullmatch(heading))


def _are_loops(points: Array, starts: Array, cause: str, is_meant: bool | None) -> bool:
    """Whether runs of points are loops, and not stretches of one. If they may be both, refuse."""
    runs = np.split(points, starts)
    if is_meant or min(map(len, runs)) < 3:
        return bool(is_meant)
    rings = np.array([shapely.linearrings(run) for run in runs])
    if not shapely.is_simple(shapely.multilinestrings(rings)):
        return False
    if not shapely.is_simple(shapely.linearrings(points)):
        return True
    closing = np.array([norms(run[-1] - run[0]) for run in runs])
    if (closing > [_CLOSING * norms(np.diff(run, axis=0)).max() for run in runs]).all():
        return False
    areas = shapely.polygons(rings)
    is_nested = shapely.covers(areas[shapely.area(areas).argmax()], areas).sum() > 1
    if is_nested and is_meant is None:
        return True
    joining = norms(points[[0, *starts]] - points[[-1, *(starts - 1)]])
    if is_nested or is_meant is None or closing.sum() < joining.sum():
        raise GeometryError(
            f"by {cause}, the points may be {len(runs)} loops or stretches of one; the second "
            f"begins at {place(runs[1][0])}. Repeat the first point of each loop at its end"
        )
    return False


def _require_no_mesh(lines: list[Row]) -> None:
    """Refuse the files of Nemoh, Tecplot and MNE, which list vertices and then faces."""
    numbers = [row for row in lines if len(row.numeric) == len(row.cells) > 2]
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
