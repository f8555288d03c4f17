"""The fields of charges at points, along segments and on triangles, at any distance."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array, norms
from madbno.equations._equation import Kernel
from madbno.polynomials._gauss import gauss_table
from madbno.potentials._3d._charge_kernels import field_kernels, scratch_for, triangle_rules


@dataclass(frozen=True, eq=False)
class Charges:
    """`count` distributions of charge. The first are single points.

    Distribution `on_segments[s, j]` has the density Σ `densities[s, j, k]` tᵏ on segment s, for
    −1 ≤ t ≤ 1. Distribution `on_triangles[t, j]` has the linear density that is 1 at corner j, or
    for j = 3 the density 1. An index of −1 is none.
    """

    count: int
    points: Array
    segments: Array
    densities: Array
    on_segments: Array
    triangles: Array
    on_triangles: Array

    @classmethod
    def at(cls, points: Array) -> "Charges":
        """Point charges alone."""
        lines = np.zeros((0, 2, 3)), np.zeros((0, 1, 1)), np.zeros((0, 1), int)
        return cls(len(points), points, *lines, np.zeros((0, 3, 3)), np.zeros((0, 4), int))

    def after(self, points: Array) -> "Charges":
        """With more point charges in front."""
        more = len(points)
        return replace(
            self,
            count=self.count + more,
            points=np.vstack([points, self.points]),
            on_segments=np.where(self.on_segments < 0, -1, self.on_segments + more),
            on_triangles=np.where(self.on_triangles < 0, -1, self.on_triangles + more),
        )

    def only(self, chosen: Array) -> "Charges":
        """Some of the distributions, given in rising order, numbered anew."""
        points = self.points[chosen[: np.searchsorted(chosen, len(self.points))]]
        if len(points) == len(chosen):
            return Charges.at(points)
        number = np.full(self.count + 1, -1)
        number[chosen] = np.arange(len(chosen))
        segments, triangles = (np.unique(atoms[chosen].indices) for atoms in self._atoms)
        return Charges(
            count=len(chosen),
            points=points,
            segments=self.segments[segments],
            densities=self.densities[segments],
            on_segments=number[self.on_segments[segments]],
            triangles=self.triangles[triangles],
            on_triangles=number[self.on_triangles[triangles]],
        )

    @functools.cached_property
    def balls(self) -> tuple[Array, Array]:
        """The centre and the radius of a ball that holds each distribution."""
        lo = np.full((self.count + 1, 3), np.inf)
        hi = np.full((self.count + 1, 3), -np.inf)
        lo[: len(self.points)] = hi[: len(self.points)] = self.points
        for atoms, owners in (
            (self.segments, self.on_segments),
            (self.triangles, self.on_triangles),
        ):
            np.minimum.at(lo, owners, atoms.min(axis=1)[:, None])
            np.maximum.at(hi, owners, atoms.max(axis=1)[:, None])
        return (lo[:-1] + hi[:-1]) / 2, norms(hi[:-1] - lo[:-1]) / 2

    @functools.cached_property
    def _atoms(self) -> list[sparse.csr_array]:
        """For each distribution, which segments carry it, and which triangles."""
        found = []
        for owners in (self.on_segments, self.on_triangles):
            atom, shape = np.nonzero(owners >= 0)
            entries = np.ones(len(atom), np.int8), (owners[atom, shape], atom)
            found.append(sparse.csr_array(entries, (self.count, len(owners))))
        return found


def fields(
    kernel: Kernel, charges: Charges, reals: int, tols: tuple[float, float], surface_tol: float
) -> Callable[[Array], Array]:
    """A function from a block of targets to the traces (parts, distributions, targets).

    A target is a row of x, a direction and a factor, and reads factor × u + direction · ∇u.
    `tols` are for segments and for triangles. The triangles face out of the domain.
    """
    of_points, of_segments, of_triangles = field_kernels(kernel.prepare, kernel.radial, reals)
    points, *segments = _contiguous(
        charges.points, charges.segments, charges.densities, charges.on_segments
    )
    triangles = _contiguous(charges.triangles, charges.on_triangles)
    for_segments = (kernel.parameter, kernel.rate, -math.log(tols[0]))
    for_triangles = (kernel.parameter, kernel.exponent, surface_tol, tols[1])

    def apply(targets: Array) -> Array:
        out = np.zeros((reals, charges.count, len(targets)))
        scratch = scratch_for(targets)
        has_flux = bool(targets[:, 3:6].any())
        of_points(kernel.parameter, points, has_flux, scratch, out)
        if len(charges.segments):
            of_segments(for_segments, *segments, gauss_table(), has_flux, scratch, out)
        if len(charges.triangles):
            of_triangles(for_triangles, *triangles, triangle_rules(), has_flux, scratch, out)
        return out

    return apply


def _contiguous(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(array) for array in arrays]
