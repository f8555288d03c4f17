"""Screens: the sheets on which the flux is given, so that u jumps across them.

A single layer cannot jump, so they carry a double layer, on triangles of their own that are graded
towards the rim. Its matrix is dense, and is joined to the panels' by a Schur complement.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from madbno._arrays import Array, as_complex, norms
from madbno._memory import require_memory
from madbno.engines.elements._mesh import Excess, Mesh
from madbno.geometry._3d._graded import layered, without_chords
from madbno.geometry._3d._panels import Panels
from madbno.geometry._3d._remesh import Remeshed, some_remeshed
from madbno.geometry._3d._vectors import areas, sides
from madbno.linalg._maps import LinearMap
from madbno.potentials._3d._dipoles import Dipoles
from madbno.problem._3d import Problem3D

# At first: the ratio of the widths of neighbouring layers, and the innermost one's share of a
# triangle over the tolerance.
_RATIO = 0.25
_INNERMOST = 20.0

# The least width over length of a triangle, below which its closed form cancels.
_THINNEST = 7e-4

# Each screen is at least so many triangles across.
_ACROSS = 6.0


class Grading(NamedTuple):
    """The size of triangles, the ratio of their layers, and the innermost one's share."""

    size: float
    ratio: float
    innermost: float


@dataclass(frozen=True, eq=False)
class Screens:
    """Their triangles, each with its `layer`. Those from a file have no `grading`."""

    triangles: Remeshed
    normals: Array
    layer: Array
    grading: Grading | None = None

    @classmethod
    def of(cls, problem: Problem3D, size: float) -> "Screens | None":
        """With triangles up to this size, if the problem has any."""
        if not (is_screen := problem.is_thin & problem.rows.has_slope).any():
            return None
        size = min(size, problem.shell_sizes[is_screen].max() / _ACROSS)
        return cls._graded(problem, Grading(size, _RATIO, _INNERMOST * min(problem.tol, 3e-3)))

    @classmethod
    def _graded(cls, problem: Problem3D, grading: Grading) -> "Screens":
        domain = problem.domain
        faces = domain.faces
        sizes = np.minimum(problem.shell_sizes / _ACROSS, grading.size)
        chosen = problem.rows.has_slope & (faces.side > 0)
        plain = without_chords(
            some_remeshed(faces, lambda x: sizes[domain.nearest(x)[0]], chosen)[0]
        )
        aspects = 2 * norms(areas(plain.corners)) / sides(plain.corners).max(axis=1) ** 2
        innermost = min(max(grading.innermost, _THINNEST / np.quantile(aspects, 0.05)), _RATIO)
        count = math.ceil(math.log(innermost, grading.ratio) - 0.2)
        triangles, layer = layered(plain, innermost ** (np.arange(1, count + 1) / count))
        return cls(
            triangles, faces.normals[triangles.face], layer, grading._replace(innermost=innermost)
        )

    def __len__(self) -> int:
        """About the number of unknowns."""
        return 2 * len(self.layer)

    @functools.cached_property
    def mesh(self) -> Mesh:
        """As the estimate sees them. Those of the innermost layer are singular."""
        panels = Panels(self.triangles.corners[:, [0, 1, 2, 2]], self.normals)
        is_singular = np.outer(self.layer == self.layer.max(), np.ones(4, bool))
        exponent = np.where(is_singular, 0.5, 1.0)
        degree = np.full(len(panels), 2)
        return Mesh(panels, self.triangles.face, degree, exponent, 1 - exponent, is_singular)

    def finer(self, problem: Problem3D, excess: Excess) -> "Screens":
        """Smaller triangles, more layers, or a thinner last one: as the excess calls for."""
        worst = np.maximum(excess.smooth.max(axis=1), excess.at_side.max(axis=1))
        last = self.layer.max()
        groups = self.layer <= 1, (self.layer > 1) & (self.layer < last), self.layer == last
        inside, between, innermost = (max(worst[own].max(initial=0.0), 1.0) for own in groups)
        if max(inside, between, innermost) == 1:
            return self
        assert self.grading is not None
        size, ratio, share = self.grading
        size /= min(inside ** (1 / 4), 1.4)
        ratio **= 1 / min(max(inside, between) ** (1 / 4), 1.4)
        share /= min(innermost, 8.0)
        return self._graded(problem, Grading(size, ratio, share))

    def dipoles(self, problem: Problem3D, accuracy: float) -> Dipoles:
        """Their double layer."""
        domain = problem.domain
        kernel = problem.kernel.in_units_of(1 / domain.frame.scale)
        return Dipoles(kernel, self.triangles, self.mesh.panels, accuracy, domain.surface_tol)


class DenseInverse(LinearMap):
    """x → x A⁻¹, by LAPACK's factors of Aᵀ."""

    def __init__(self, factors: Array, pivots: Array) -> None:
        self.factors, self.pivots = np.asfortranarray(factors), pivots
        self.shape = factors.shape
        self.dtype = factors.dtype

    @classmethod
    def of_screens(cls, dipoles: Dipoles, coupling: LinearMap | None) -> "DenseInverse":
        """`coupling` is what the screens do to themselves by way of the panels."""
        needed = (
            (1.3 if coupling is None else 5) * dipoles.quadratic.dtype.itemsize * len(dipoles) ** 2
        )
        cure = "Use a looser tol, a larger clearance or fewer facets."
        require_memory(needed, f"a Neumann sheet with {len(dipoles):,} unknowns", cure)
        matrix = dipoles.galerkin()
        if coupling is not None:
            matrix = matrix - coupling.matrix()
        return cls(*linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False))

    @property
    def nbytes(self) -> int:
        return self.factors.nbytes

    def apply(self, rows: Array) -> Array:
        return self._solved(rows, 0)

    def adjoint(self, rows: Array) -> Array:
        return self._solved(rows, 2)

    def _solved(self, rows: Array, transposed: int) -> Array:
        if np.iscomplexobj(rows) and self.dtype.kind != "c":
            return as_complex(self._solved(np.vstack([rows.real, rows.imag]), transposed))
        if not len(rows):
            return rows.astype(self.dtype)
        return linalg.lu_solve(
            (self.factors, self.pivots.copy()), rows.T, transposed, check_finite=False
        ).T
