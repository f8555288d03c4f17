"""Tables of numbers in text, among titles, headings, comments and notes.

A line that may be a damaged row is never taken for a title or a note: it is refused.
"""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.io._headings import axes_of, headings_of

_DIGITS = r"[-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
NUMBER = re.compile(_DIGITS, re.ASCII)
# Numbers that another delimiter parts than the table's, or that Fortran has run together.
_RUN = re.compile(rf"{_DIGITS}(?:[\s,;|]+{_DIGITS})+|-?\d*\.\d+-\d*\.\d+", re.ASCII)
# What a spreadsheet, in any language, or a program writes for a number that it does not have.
_NO_NUMBER = re.compile(
    r"#[^\s#a-z]+[!?]|#\w/\w|#NV|#{4,}|(?i:[-+]?(nan|inf|infinity|n/?a|null|none))"
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[.,'\u2019\s]\d{3})+")
_COMMENT = re.compile(r"(?:#|%|!|//)+\s*")
# A spreadsheet's quoted cell with a few lines of words in it.
_BROKEN_CELL = re.compile(
    r'(?m)(?<=[,;\t])"[^"\n]*(?:\n(?![-+.\d]+[,;\t])[^"\n]*){1,9}"(?=[,;\t]|$)'
)
_TOTAL = re.compile(r"(?i)(?:grand )?(?:totals?|sum|summe|mean|average):?")

# In the order in which they win a tie. None stands for any run of spaces and tabs.
_DELIMITERS = ";", "|", "\t", ",", None
_SAMPLED_LINES = 400

_COLUMNS_HELP = "Name the columns in a header row; with decimal commas, part them by semicolons"


class Row(NamedTuple):
    """A line of a file, by its number, and its cells."""

    line: int
    text: str
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numeric(self) -> tuple[int, ...]:
        """The columns that hold numbers."""
        return tuple(i for i, cell in enumerate(self.cells) if NUMBER.fullmatch(cell))

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))


@dataclass(frozen=True)
class Table:
    """The rows of numbers in a file, and what stands before and between them."""

    rows: list[Row]
    numeric: tuple[int, ...]  # The columns in which most rows hold numbers.
    headings: list[str]  # One for each column, or none.
    axes: dict[str, int]  # The columns that are headed as x, y and z.
    titles: list[Row]  # Between any headings and the first row.
    notes: list[Row]  # Text between the rows, apart from comments.
    delimiter: str | None

    def numbers(self, columns: Sequence[int]) -> Array:
        """The values in some columns, (rows, columns)."""
        for row in self.rows:
            if not all(NUMBER.fullmatch(row.cell(i)) for i in columns):
                raise _fault(row, columns, row is self.rows[-1])
        cells = [(row.line, row.cells[i]) for row in self.rows for i in columns]
        _require_no_thousands(cells, self.delimiter)
        words = [cell.replace(",", ".").lower().replace("d", "e") for _, cell in cells]
        return np.array(words, float).reshape(len(self.rows), len(columns))


def rows_of(text: str, least: int) -> tuple[list[Row], str | None]:
    """The lines that are not blank, cut at the delimiter that gives most of them some numbers."""
    text = unicodedata.normalize("NFC", text).replace("\u2212", "-")
    text = _BROKEN_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = [(i, line.strip(" \xa0")) for i, line in enumerate(text.split("\n"), 1)]
    lines = [(i, line) for i, line in lines if line.strip(",;|\"'\t \xa0")]
    sample = [line for _, line in lines[:: 1 + len(lines) // _SAMPLED_LINES]]

    def score(delimiter: str | None) -> tuple[int, int]:
        cells = [_cells(line, delimiter) for line in sample if not _COMMENT.match(line)]
        counts = [
            sum(bool(NUMBER.fullmatch(cell)) for cell in row)
            for row in cells
            if delimiter != "," or not any(" " in cell and _RUN.fullmatch(cell) for cell in row)
        ]
        return sum(count >= least for count in counts), sum(count >= 2 for count in counts)

    delimiter = max(_DELIMITERS, key=score)
    return [Row(i, line, _cells(line, delimiter)) for i, line in lines], delimiter


def table_of(lines: list[Row], delimiter: str | None, least: int) -> Table:
    """The table among the lines of a file. Each of its rows has at `least` so many numbers."""
    for row in lines:  # A row such as "#N/A, 1" would pass for a comment or a title.
        first = row.cells[:2]
        if len(first) >= least and all(map(_is_value, first)) and _NO_NUMBER.fullmatch(first[0]):
            raise _fault(row, [0], False)
    patterns = [() if row.is_comment else row.numeric for row in lines]
    counts = Counter(pattern for pattern in patterns[::-1] if len(pattern) >= least)
    if not counts:
        raise GeometryError(f"no line of the file holds {('a number', 'two numbers')[least - 1]}")
    numeric = counts.most_common(1)[0][0]
    usual = [row for row, pattern in zip(lines, patterns, strict=True) if pattern == numeric]
    top, headings = _header(lines[: patterns.index(numeric)], usual, delimiter)
    axes = axes_of(headings)
    needed = tuple(axes.values()) or numeric

    def is_row(pattern: tuple[int, ...]) -> bool:
        if not axes:
            return pattern == numeric
        return set(needed) <= set(pattern) and pattern[-1] < len(headings)

    kept = [i for i in range(top + 1, len(lines)) if is_row(patterns[i])]
    if not kept:
        raise _fault(usual[0], needed, False)
    labels = [{cell for cell in lines[i].cells if _TOTAL.fullmatch(cell)} for i in kept[-2:]]
    end = kept.pop() + 1 if len(kept) > 1 and labels[1] and not labels[0] else kept[-1] + 1
    titles, notes, footers = (
        [lines[i] for i in indices if not lines[i].is_comment]
        for indices in (
            range(top + 1, kept[0]),
            sorted(set(range(kept[0], kept[-1])) - set(kept)),
            range(end, len(lines)),
        )
    )
    notes = [row for row in notes if top < 0 or row.cells != lines[top].cells]
    table = Table([lines[i] for i in kept], numeric, headings, axes, titles, notes, delimiter)
    _require_no_lost_row(table, needed, footers, least)
    return table


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"(?<=[\d.])(?:\s+(?:#|%|!|//)\s.*|[;,]+$)", "", line)
    if delimiter is None:
        cells = re.findall(r'"[^"]*"|\S+', line)
    elif '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as cause:
            raise GeometryError(f"a line cannot be split into columns: {cause}") from None
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells or [""]


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _NO_NUMBER.fullmatch(cell))


def _header(before: list[Row], rows: list[Row], delimiter: str | None) -> tuple[int, list[str]]:
    """The index of the line that heads the columns, or −1; and a heading for each column.

    It is the last line that names x and y, or else the last with a word for each column.
    """
    width = max(rows[0].numeric) + 1
    plain: tuple[int, list[str]] = -1, []
    for i, row in reversed(list(enumerate(before))):
        text = _COMMENT.sub("", row.text, count=1) if row.is_comment else row.text
        parted_by = next((d for d in (delimiter, "\t", ";", ",") if d and d in text), None)
        cells = _cells(text, parted_by)
        cells = cells if parted_by else headings_of(cells)
        if delimiter is None and parted_by:
            cells = list(filter(None, cells))
        if len(cells) == width - 1 and _are_row_names([row.cells[0] for row in rows]):
            cells = ["", *cells] if axes_of(cells) or row.text.startswith('"') else cells
        if any(map(NUMBER.fullmatch, cells)):
            continue
        if (axes := axes_of(cells)) and all(rows[0].cell(j) for j in axes.values()):
            # Without a delimiter, a heading of several words would shift the others.
            is_aligned = parted_by or len(cells) <= max(len(row.cells) for row in rows) + 1
            if is_aligned and (not row.is_comment or len(cells) >= width):
                return i, cells
        if plain[0] < 0 and len(cells) == len(rows[0].cells) and row is before[-1]:
            plain = i, cells
    return plain


def _are_row_names(cells: list[str]) -> bool:
    """Whether a first column holds R's or pandas' names of rows, which have no heading."""
    if all(cell.isdecimal() for cell in cells):
        return all(a < b for a, b in itertools.pairwise(map(int, cells)))
    return not any(map(NUMBER.fullmatch, cells))


def _require_no_lost_row(
    table: Table, needed: Sequence[int], footers: list[Row], least: int
) -> None:
    """Refuse a line beside the rows that may be one of them, with a fault."""
    first, last = table.rows[0], table.rows[-1]
    is_spaced = table.delimiter is None or (table.delimiter == "\t" and not table.headings)

    def is_damaged(row: Row, is_beside: bool) -> bool:
        cells = [row.cell(i) for i in needed]
        if _RUN.fullmatch(row.text) or all(map(_is_value, cells)):
            return is_beside or not has_words(row)
        has_number = any(NUMBER.fullmatch(cell) or _GROUPED.match(cell) for cell in cells)
        return has_number and (not has_words(row) or (is_beside and not is_spaced))

    def has_words(row: Row) -> bool:
        return any(cell[:1].isalpha() and not _NO_NUMBER.fullmatch(cell) for cell in row.cells)

    def is_count(row: Row) -> bool:
        return least > 1 and row.text.rstrip(".,;\t").isdecimal()

    for row in table.notes:
        if is_damaged(row, True) and not is_count(row):
            raise _fault(row, needed, False)
    if footers and is_damaged(footers[0], footers[0].line == last.line + 1):
        raise _fault(footers[0], needed, len(footers) == 1)
    for row in table.titles[-1:]:
        is_allowed = is_count(row) or (is_spaced and _is_box(row, table))
        if is_damaged(row, row.line == first.line - 1) and not is_allowed:
            if table.axes or all(map(_is_value, row.cells)):
                raise _fault(row, needed, False)
            raise GeometryError(f"line {row.line} is neither a title nor a point: {row.text!r}")


def _is_box(row: Row, table: Table) -> bool:
    """Whether a line holds the ranges of x and y around all points, as MSES's airfoils begin."""
    if len(row.numeric) not in (4, 5) or len(row.cells) > 5 or table.numeric != (0, 1):
        return False
    box = Table([row], row.numeric, [], {}, [], [], None).numbers(range(4)).reshape(2, 2)
    x = table.numbers((0, 1))
    return bool(((box[:, 0] < x) & (x < box[:, 1])).all())


def _fault(row: Row, columns: Sequence[int], is_last: bool) -> GeometryError:
    """The error for a row that does not have numbers in just these columns."""
    cell = next((row.cell(i) for i in columns if not NUMBER.fullmatch(row.cell(i))), None)
    if cell is None or (len(row.cells) <= max(columns) and len(row.numeric) == len(row.cells) > 1):
        return GeometryError(f"line {row.line} has {len(row.cells)} columns. {_COLUMNS_HELP}")
    fault = f"{cell!r} is not a number" if cell else "a number is missing"
    if _GROUPED.match(cell):
        return GeometryError(f"in line {row.line}, {fault}. Save it without thousands marks")
    return GeometryError(f"in line {row.line}, {fault}{'; is the file truncated?' * is_last}")


def _require_no_thousands(cells: list[tuple[int, str]], delimiter: str | None) -> None:
    """Refuse numbers in which a point or a comma may mark thousands, as in 1,500."""
    lines = {mark: line for line, cell in cells for mark in ".," if mark in cell}
    if len(lines) == 2:
        raise GeometryError(
            f"line {lines['.']} has a point in a number and line {lines[',']} a comma, so one may "
            "mark thousands. Save the numbers with one decimal mark, and no other"
        )
    mark = next(iter(lines), ".")
    marked = [(line, cell) for line, cell in cells if mark in cell]
    whole = [cell.lstrip("+-") for _, cell in cells if mark not in cell]
    if (
        not marked
        or (delimiter, mark) == (",", ".")
        or not all(_GROUPED.fullmatch(cell) for _, cell in marked)
        or any(len(cell) > 3 for cell in whole)
    ):
        return
    # With the usual decimal mark for its delimiter, a table needs a further sign: whole numbers
    # beside ones that keep a last zero, or beside ones a hundred times smaller.
    is_odd = any(len(cell) == 3 for cell in whole) or any(cell[-1] == "0" for _, cell in marked)
    if (delimiter == ";") != (mark == ",") or (whole and is_odd):
        line, cell = marked[0]
        raise GeometryError(
            f"in line {line}, {cell!r} may have a thousands mark or a decimal one, and no other "
            f"number tells which. Write {cell.replace(mark, '')} or {cell}0"
        )
