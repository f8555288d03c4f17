"""The collocation matrix in 3D, block by block, for the hierarchical fit."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, spiral
from madbno._threads import run_chunks
from madbno.geometry._3d._bvh import in_blocks
from madbno.linalg._kernel_matrix import Ball, labels_of
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._traces import Targets

# The radii of the sphere of proxies over that of a box, and the columns in a leaf for each squared
# digit (in base e). Tuned on Spot and on the spheres of benchmarks/test_learning.py.
_RATIOS = (3.0, 2.3, 1.8, 1.5, 1.3)
_PER_SQUARED_DIGIT = 2.5

# The skeletons' cutoff over the ridge. With lines or triangles, a fit amplifies noise on Spot twice
# as much as the dense one, and ten times as much at a cutoff of 2. Points alone show no such loss.
_CUTOFF = 0.5
_CUTOFF_OF_POINTS = 2.0

# The quadrature's noise must stay below the skeletons' cutoff, so it is this much tighter here.
_TIGHTER = 0.1


def scales_of(charges: Charges, targets: Targets, weights: Array) -> Array:
    """About 1 / the largest weighted trace of each distribution, from its nearest targets."""
    centers = charges.balls[0]
    order = in_blocks(centers, 128)
    nearest = KDTree(targets.x).query(centers, [1, 2, 4, min(8, len(targets))], eps=0.3)[1]
    everywhere = np.arange(0, len(targets), 1 + len(targets) // 64)
    largest = np.empty(len(centers))

    def work(lo: int, hi: int) -> None:
        own = np.sort(order[lo:hi])
        rows = np.union1d(nearest[own], everywhere)
        largest[own] = np.abs(targets[rows].matrix(charges.only(own)) * weights[rows]).max(axis=1)

    run_chunks(work, len(order), 128)
    return 1 / np.maximum(largest, 1e-200)


class Matrix3D:
    """The weighted trace of each distribution times its `scale`, in a row for each target.

    The `extra` rows, (k, s), follow those.
    """

    def __init__(
        self,
        charges: Charges,
        scale: Array,
        targets: Targets,
        weights: Array,
        extra: Array,
        ridge: float,
    ) -> None:
        self.shape = (len(targets) + len(extra), charges.count)
        self.dtype = targets.dtype
        self._charges = charges
        self._scale = scale
        self._extra = extra
        self._targets = replace(
            targets,
            tols=(max(_TIGHTER * targets.tols[0], 1e-14), max(_TIGHTER * targets.tols[1], 1e-10)),
            directions=targets.directions * weights[:, None],
            factor=targets.factor * weights,
        )
        self.cutoff = _CUTOFF_OF_POINTS if charges.count == len(charges.points) else _CUTOFF
        self._digits = math.log(1 / ridge)
        self.leaf = round(_PER_SQUARED_DIGIT * self._digits**2)
        self.row_points = targets.x
        self.column_points, self.column_radii = charges.balls

        own = self._targets
        labels = labels_of(*own.x.T, *own.directions.T, own.factor.real, own.factor.imag)
        self.row_labels = np.append(labels, np.arange(len(extra), dtype=np.uint64))
        self.column_labels = labels_of(
            *self.column_points.T, self.column_radii, scale, *extra.real, *extra.imag
        )

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries, in a new array. Rows that have no point come last."""
        count = len(self._targets)
        entries = self._traces(self._targets[rows[rows < count]], columns)
        return np.vstack([entries, self._extra[rows[rows >= count] - count][:, columns]])

    def balls(self, center: Array, radius: float) -> list[Ball]:
        """A wide ball needs few proxies, and a narrow one holds few near points."""
        radius = max(radius, 1e-9)
        return [Ball(center, radius, ratio * radius) for ratio in _RATIOS]

    def proxies(self, ball: Ball) -> int:
        """Enough for the harmonics that fall as ratio⁻ⁿ, and for those that a wave carries out."""
        kernel = self._targets.kernel
        if kernel.decay * (ball.outer - ball.inner) > self._digits + 2:
            return 0
        degree = (self._digits - 2) / math.log(ball.outer / ball.inner)
        degree += kernel.wavenumber * ball.inner
        return math.ceil(degree + 1) ** 2

    def incoming(self, rows: Array, ball: Ball) -> list[Array]:
        """The traces of charges on the sphere, of which a far field of size 1 takes a norm of 1."""
        y = self._sphere(ball)
        whole = replace(self._targets[rows], reals=self._targets.kernel.reals)
        return [whole.matrix(Charges.at(y)) * (8 * np.pi * ball.outer / math.sqrt(max(len(y), 1)))]

    def outgoing(self, columns: Array, ball: Ball) -> list[Array]:
        """The values on the sphere."""
        x = self._sphere(ball)
        reals = self._targets.kernel.reals
        factor = np.full(len(x), 4 / math.sqrt(max(len(x), 1)))
        values = replace(self._targets, reals=reals, x=x, directions=0 * x, factor=factor)
        return [self._traces(values, columns)]

    def _sphere(self, ball: Ball) -> Array:
        return ball.center + ball.outer * spiral(self.proxies(ball))

    def _traces(self, targets: Targets, columns: Array) -> Array:
        order = np.argsort(columns)
        entries = np.empty((len(columns), len(targets)), targets.dtype)
        entries[order] = targets.matrix(self._charges.only(columns[order]))
        entries *= self._scale[columns, None]
        return entries.T
