"""The collocation matrix in 2D, block by block, for the hierarchical fit."""

import math

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled
from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._basis import Trace
from madbno.linalg._kernel_matrix import Ball, labels_of
from madbno.summation._direct import field_matrix

# The radius of the circle of proxies over that of a box, and the columns in a leaf for each digit
# in base e, and at least. Tuned on the outlines and the plates of benchmarks/test_learning.py.
_RATIO = 1.6
_PER_DIGIT = 5
_LEAST_LEAF = 110

# The smallest box, over its distance from the origin. Plain coordinates place nothing more finely.
_SMALLEST = 1e-12


def origin_for(basis: Basis2D, center: Array) -> Array:
    """The corner with the most charges that no other origin would tell apart, if they are many."""
    points = basis.charge_points
    crowded = points.anchors[points.from_anchors() < _SMALLEST * basis.size]
    corners, counts = np.unique(crowded, axis=0, return_counts=True)
    return corners[counts.argmax()] if counts.max(initial=0) > 4 * _LEAST_LEAF else center


class Matrix2D:
    """The weighted trace of each basis function, in a row for each collocation point.

    The `extra` rows, (k, s), follow those. Points are in the basis's units, from an `origin`.
    """

    cutoff = 0.3  # As a multiple of the ridge. The misfit is then the dense fit's.

    def __init__(
        self, known: Trace, weights: Array, extra: Array, origin: Array, ridge: float
    ) -> None:
        basis = known.basis
        assert isinstance(basis, Basis2D)
        self.shape = (len(weights) + len(extra), len(basis))
        self.dtype = known.dtype
        self._kernel = basis.scaled_kernel
        self._reals = 2 if basis.is_whole else 1
        self._extra = extra
        self._digits = math.log(1 / ridge)
        self.leaf = max(_LEAST_LEAF, round(_PER_DIGIT * self._digits))

        self._origin = origin * basis.scale
        self.row_points = known.points.relative_to(origin) * basis.scale
        self.column_points = basis.charge_points.relative_to(origin) * basis.scale
        self.column_radii = np.zeros(len(basis))
        self._x = known.points.scaled(basis.scale).rows(True)
        self._y = basis.charge_points.scaled(basis.scale).rows(True)
        # By symmetry, a row is the field of a charge and a dipole at its point.
        self._charges = weights * known.rows.value
        self._dipoles = np.array(
            known.normals.T * (basis.scale * weights * known.rows.slope), order="C"
        )
        self._is_flux = known.rows.has_slope
        self._has_flux = bool(known.rows.has_slope.any())
        self._at_infinity = basis.at_infinity
        self._of_sink = None
        if basis.sink:
            sink = basis.sink.scaled(basis.scale).rows(True)
            self._of_sink = self._fields(np.arange(len(weights)), sink, 1)

        own = labels_of(*self._x, self._charges.real, self._charges.imag, *self._dipoles)
        self.row_labels = np.append(own, np.arange(len(extra), dtype=np.uint64))
        mixed = (extra * np.sqrt(2 + np.arange(len(extra)))[:, None]).sum(axis=0)
        self.column_labels = labels_of(*self._y, mixed.real, mixed.imag, self._at_infinity)
        if basis.sink:
            self.column_labels += labels_of(*sink)

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries, in a new array. Rows that have no point come last."""
        count = len(self._charges)
        if len(rows) and rows[-1] >= count:
            extra = self._extra.take(columns, axis=1)[rows[rows >= count] - count]
            return np.vstack([self.block(rows[rows < count], columns), extra])
        entries = self._fields(rows, self._y.take(columns, axis=1), self._reals)
        if self._of_sink is not None:
            entries += self._charges[rows, None] * self._at_infinity[columns] - self._of_sink[rows]
        return entries.astype(self.dtype, copy=False)

    def balls(self, center: Array, radius: float) -> list[Ball]:
        """The one ball for a box of this radius."""
        radius = max(radius, _SMALLEST * math.hypot(*center), 1e-120)
        return [Ball(center, radius, _RATIO * radius)]

    def proxies(self, ball: Ball) -> int:
        """Enough for the harmonics that fall as ratio⁻ⁿ, and for those that a wave carries out."""
        if self._kernel.decay * (ball.outer - ball.inner) > self._digits + 2:
            return 0
        phase = self._kernel.wavenumber * ball.inner
        falling = (self._digits - 2) / math.log(_RATIO)
        return 2 * math.ceil(
            max(falling + 0.5 * phase, phase + 0.8 * self._digits * phase ** (1 / 3))
        )

    def incoming(self, rows: Array, ball: Ball) -> list[Array]:
        """The traces of charges on the circle, and of whatever else is far from every box."""
        blocks = [
            self._fields(rows, self._circle(ball, self._x[:2, rows[:1]]), self._kernel.reals).T
        ]
        # A circle of unit capacity lacks the constants.
        if not self._kernel.rate:
            blocks.append(self._charges[None, rows])
        if self._of_sink is not None:
            blocks.append(self._of_sink[rows].T)
        return blocks

    def outgoing(self, columns: Array, ball: Ball) -> list[Array]:
        """The values on the circle, and the total charge and any constant for Laplace."""
        y = self._y.take(columns, axis=1)
        circle = self._circle(ball, y[:2])
        ones = np.ones(circle.shape[1])
        blocks = list(field_matrix(self._kernel, circle, y, ones, None, self._kernel.reals))
        if not self._kernel.rate:
            blocks += [np.ones((1, len(columns))), self._at_infinity[None, columns]]
        return blocks

    def _circle(self, ball: Ball, anchors: Array) -> Array:
        """The proxies, anchored at one of the box's points so that a tiny box keeps its digits."""
        anchor = anchors[:, 0] if anchors.size else self._origin
        center = ball.center - (anchor - self._origin)
        return _on_circle(anchor.copy(), center, ball.outer, self.proxies(ball))

    def _fields(self, rows: Array, y: Array, reals: int) -> Array:
        """The rows for charges at the points y: of Re G, or of G if there are two `reals`."""
        x = self._x.take(rows, axis=1)
        charges = self._charges[rows]
        has_flux = self._has_flux and self._is_flux[rows].any()
        dipoles = self._dipoles.take(rows, axis=1) if has_flux else None
        real = np.ascontiguousarray(charges.real)
        found = _joined(field_matrix(self._kernel, x, y, real, dipoles, reals))
        if np.iscomplexobj(charges) and charges.imag.any():
            of_alpha = field_matrix(self._kernel, x, y, charges.imag.copy(), None, reals)
            return found + 1j * _joined(of_alpha)
        return found


@compiled
def _on_circle(anchor: Array, center: Array, radius: float, count: int) -> Array:
    """Evenly spaced points, as the rows of their anchor and of their offsets from it."""
    circle = np.empty((4, count))
    for i in range(count):
        angle = 2 * np.pi * i / count
        circle[0, i] = anchor[0]
        circle[1, i] = anchor[1]
        circle[2, i] = center[0] + radius * np.cos(angle)
        circle[3, i] = center[1] + radius * np.sin(angle)
    return circle


def _joined(reals: Array) -> Array:
    if len(reals) == 1:
        return reals[0]
    joined = np.empty(reals.shape[1:], complex)
    joined.real = reals[0]
    joined.imag = reals[1]
    return joined
