"""The files of points and of values that flags name: .npy arrays, and tables."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import place
from madbno._files import read_array
from madbno.api._operator import Operator, shape_of
from madbno.io._tables import Row, Table, rows_of, table_of
from madbno.io._text import contents, decoded

_TABLES = ".csv", ".tsv", ".txt"

# A table's coordinates may be rounded to this share of the largest.
_ROUNDING = 1e-4


class Columns(NamedTuple):
    """A table of values, whose layout is known once the nodes are."""

    path: Path
    values: Array
    has_headings: bool
    points: Array | None  # From any columns x, y and z.

    def at(self, *choices: Array) -> Array:
        """The values as (n,) or (b, n), for one of some sets of nodes (n, d)."""
        rows, columns = self.values.shape
        for nodes in choices:
            if rows == columns == len(nodes) > 1 and not self.has_headings:
                raise ValueError(
                    f"{self.path} is square, so its rows or its columns may be the nodes. Put a "
                    "header row above a column for each right-hand side"
                )
            if rows == len(nodes):
                self._require_on(nodes)
                return self.values[:, 0] if columns == 1 else self.values.T
            if columns == len(nodes) and self.points is None:
                return self.values[0] if rows == 1 else self.values
        counts = " or ".join(map(str, dict.fromkeys(map(len, choices))))
        raise ValueError(
            f"{self.path} has {rows} rows of {columns} values, and needs a row for each of the "
            f"{counts} nodes; learn --nodes writes them"
        )

    def vectors_at(self, *choices: Array) -> Array:
        """`at`, as (n, d) or (b, n, d): d neighbouring columns are the components of a vector."""
        values, dim = np.atleast_2d(self.at(*choices)), choices[0].shape[1]
        if len(values) % dim:
            raise ValueError(
                f"{self.path} has {len(values)} values at each node, and needs the {dim} "
                "components of a vector for each right-hand side"
            )
        vectors = values.reshape(-1, dim, values.shape[1]).swapaxes(1, 2)
        return vectors[0] if len(vectors) == 1 else vectors

    def _require_on(self, nodes: Array) -> None:
        if self.points is None:
            return
        given = self.points[:, : nodes.shape[1]]
        apart = norms(given - nodes[:, : given.shape[1]])
        if apart[i := apart.argmax()] > _ROUNDING * np.abs(nodes).max():
            raise ValueError(
                f"row {i + 1} of {self.path} is at {place(given[i])}, and its node at "
                f"{place(nodes[i])}. Keep the order of the nodes that learn --nodes writes"
            )


def is_file(text: str) -> bool:
    """Whether the value of a flag names a file, and is no expression."""
    return text.lower().endswith((".npy", *_TABLES))


def points(path: Path, dim: int) -> Array:
    """The points in an array, or in the rows of a table."""
    if path.suffix.lower() not in _TABLES:
        return _array(path)
    with _table(path, 2) as table:
        x = table.numbers(list(table.axes.values() or table.numeric))
        if x.shape[1] != dim and (x.shape[1] != 3 or not table.axes or x[:, 2].any()):
            names = ", ".join("xyz"[:dim])
            raise ValueError(
                f"it has {x.shape[1]} columns of coordinates, for a domain in {dim}D. Name the "
                f"columns {names} in a header row"
            )
    return x[:, :dim]


def values(path: Path, is_vector: bool) -> Array | Columns:
    """The values in an array or a table. Columns such as u_real and u_imag make a complex one."""
    if path.suffix.lower() not in _TABLES:
        return _array(path)
    with _table(path, 1) as table:
        headings, axes = dict(enumerate(table.headings)), list(table.axes.values())
        if is_vector and len(table.numeric) == len(axes):  # Components, such as u_x and u_y.
            axes = []
        skipped = set(axes)
        skipped |= {i for i, text in headings.items() if re.fullmatch("(?i)|id|index|node", text)}
        if not (kept := sorted({i for row in table.rows for i in row.numeric} - skipped)):
            raise ValueError("it has no column of values")
        if table.delimiter == "," and (row := next(filter(_has_padding, table.rows), None)):
            raise ValueError(f"line {row.line} seems to have decimal commas; use decimal points")
        columns = dict(zip(kept, table.numbers(kept).T, strict=True))
        for i in kept:
            real, imaginary = headings.get(i, ""), headings.get(i + 1, "")
            if "real" in real and real.replace("real", "imag") == imaginary and i + 1 in columns:
                columns[i] = columns[i] + 1j * columns.pop(i + 1)
        x = table.numbers(axes) if axes else None
    return Columns(path, np.column_stack(list(columns.values())), bool(headings), x)


def at_nodes(data: Any, op: Operator) -> Any:
    """Boundary data, with each table as an array at all the nodes or at its part's."""
    nodes = op.boundary.nodes
    read = Columns.vectors_at if len(shape_of(op)) > 1 else Columns.at
    if not isinstance(data, dict):
        return read(data, nodes) if isinstance(data, Columns) else data
    return {
        part: read(own, nodes, nodes[op.boundary.mask(part)]) if isinstance(own, Columns) else own
        for part, own in data.items()
    }


def at_source_nodes(source: Any, op: Operator) -> Any:
    """A source or a list of them, with a table as an array at the nodes for sources."""
    if isinstance(source, list):
        return [at_source_nodes(each, op) for each in source]
    return source.at(op.source_nodes) if isinstance(source, Columns) else source


def _has_padding(row: Row) -> bool:
    """Whether a cell is like the 05 of 1,05."""
    return any(re.fullmatch(r"0\d+", cell) for cell in row.cells[1:])


def _array(path: Path) -> Array:
    with path.open("rb") as file:
        try:
            return read_array(file, path.stat().st_size)
        except (EOFError, SyntaxError, ValueError) as cause:
            raise ValueError(f"{path} is damaged, or is no .npy file of numbers: {cause}") from None


@contextlib.contextmanager
def _table(path: Path, least: int) -> Iterator[Table]:
    """The table in a file, whose name is put before any error about it."""
    try:
        table = table_of(*rows_of(decoded(contents(path)), least), least)
        for line, text, _ in table.notes:
            raise ValueError(f"line {line} has text between the rows: {text!r}")
        yield table
    except ValueError as cause:
        raise ValueError(f"{path}: {cause}") from None
