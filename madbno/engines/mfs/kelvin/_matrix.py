"""The collocation matrix of Kelvin's columns, block by block, for the hierarchical fit."""

import math

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs.kelvin._basis import KelvinBasis, proxies
from madbno.linalg._kernel_matrix import Ball, labels_of
from madbno.summation._jets import Sites
from madbno.summation._kelvin import COLUMNS, kelvin_matrix

# By dimension: the radii of the proxies over that of a box; and the columns in a leaf.
_RATIOS = {2: (1.6,), 3: (3.0, 2.3, 1.8, 1.5)}
_LEAF = {2: 220, 3: 600}

# The smallest box, over its distance from the origin. Plain coordinates place nothing more finely.
_SMALLEST = 1e-12


class KelvinMatrix:
    """What the weighted `sites` read of each column, in a row for each. The `extra` rows follow."""

    dtype = np.dtype(float)

    def __init__(
        self, basis: KelvinBasis, sites: Sites, extra: Array, origin: Array, ridge: float
    ) -> None:
        self._columns = columns = basis.columns
        self._dim = dim = len(origin)
        self.shape = (len(sites) + len(extra), len(columns))
        self.leaf, self.cutoff = _LEAF[dim], 0.3 if dim == 2 else 2.0
        self._digits = math.log(1 / ridge)
        self._extra = extra
        self._origin = origin * basis.scale
        self._sites = sites = sites.scaled(basis.scale)
        self.row_points = sites.relative_to(self._origin)
        self.column_points = columns.points.relative_to(self._origin).repeat(COLUMNS, axis=0)
        self.column_radii = np.zeros(len(columns))
        self._x, self._y = sites.rows(True), columns.points.rows(True)
        self._weights = np.ascontiguousarray(sites.weights.T)
        self._has_slopes = np.asarray(self._weights[dim:].any(axis=0))
        kind = np.arange(len(columns)) % COLUMNS
        # What every column has besides, as a product of few rows and few columns.
        self._of_rows, self._of_columns = np.zeros((0, len(sites))), np.zeros((0, len(columns)))
        if basis.has_sink:
            self._of_rows = np.vstack([-columns[:1].matrix(sites)[:2], self._weights[:2]])
            is_force = kind == np.arange(2)[:, None]
            self._of_columns = 1.0 * np.vstack([is_force, is_force & (np.arange(len(kind)) < 2)])
        self._forces = (kind == np.arange(dim)[:, None]) * columns.scales[0].repeat(COLUMNS)

        own = labels_of(*self._x, *self._weights, *self._of_rows)
        self.row_labels = np.append(own, np.arange(len(extra), dtype=np.uint64))
        mixed = np.sqrt(2 + np.arange(len(extra))) @ extra
        each = np.vstack([self._y, columns.scales]).repeat(COLUMNS, axis=1)
        self.column_labels = labels_of(*each, kind, mixed, *self._of_columns)

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries, in a new array. Rows that have no point come last."""
        count = len(self._sites)
        if len(rows) and rows[-1] >= count:
            extra = self._extra.take(columns, axis=1)[rows[rows >= count] - count]
            return np.vstack([self.block(rows[rows < count], columns), extra])
        found = self._read(columns, *self._of(rows)).T
        if len(self._of_rows):
            found += self._of_rows[:, rows].T @ self._of_columns[:, columns]
        return np.ascontiguousarray(found)

    def balls(self, center: Array, radius: float) -> list[Ball]:
        """A wide ball needs few proxies, and a narrow one holds few near points."""
        radius = max(radius, _SMALLEST * math.hypot(*center), 1e-120)
        return [Ball(center, radius, ratio * radius) for ratio in _RATIOS[self._dim]]

    def proxies(self, ball: Ball) -> int:
        """The rows of `outgoing`: enough for the harmonics that fall as ratio⁻ⁿ."""
        degree = math.ceil((self._digits - 2) / math.log(ball.outer / ball.inner))
        return self._dim * (2 * degree + 2 if self._dim == 2 else (degree + 2) ** 2)

    def incoming(self, rows: Array, ball: Ball) -> list[Array]:
        """What the rows read of columns around the box, and of the constants."""
        y, scales = self._around(ball, self._x[: self._dim, rows[:1]], 2 if self._dim == 2 else 1.3)
        found = kelvin_matrix(self._columns.moduli.ratio, y, scales, *self._of(rows))
        found *= 1.0 if self._dim == 2 else 12 / math.sqrt(y.shape[1])
        return [found, self._weights[: self._dim, rows], self._of_rows[:, rows]]

    def outgoing(self, columns: Array, ball: Ball) -> list[Array]:
        """u around the box, and the net force."""
        dim = self._dim
        x, _ = self._around(ball, self._y[:dim, columns[:1] // COLUMNS], 1)
        weights = np.tile(np.eye(dim), x.shape[1]) * (
            1.0 if dim == 2 else 4 / math.sqrt(x.shape[1])
        )
        found = self._read(columns, x.repeat(dim, axis=1), weights).T
        return [found, self._forces[:, columns] * (dim == 2), self._of_columns[:, columns]]

    def _around(self, ball: Ball, anchors: Array, sparser: float) -> tuple[Array, Array]:
        """Proxies and their scales, anchored in the box so that a tiny one keeps its digits."""
        anchor = anchors[:, 0] if anchors.size else self._origin
        center = ball.center - (anchor - self._origin)
        count = math.ceil(self.proxies(ball) / self._dim / (1 if self._dim == 2 else sparser))
        own = proxies(self._columns, anchor, center, ball.outer, count)
        return own.points.rows(True), own.scales

    def _of(self, rows: Array) -> tuple[Array, Array]:
        weights = self._weights if self._has_slopes[rows].any() else self._weights[: self._dim]
        return self._x.take(rows, axis=1), weights.take(rows, axis=1)

    def _read(self, columns: Array, x: Array, weights: Array) -> Array:
        points, index = np.unique(columns // COLUMNS, return_inverse=True)
        own = self._y.take(points, axis=1), self._columns.scales.take(points, axis=1)
        found = kelvin_matrix(self._columns.moduli.ratio, *own, x, weights)
        return found.take(COLUMNS * index + columns % COLUMNS, axis=0)
