"""Layer potentials on a boundary in 3D."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.equations._equation import Kernel, kernel_of
from madbno.equations._laplace import Laplace
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _harmonics, _simplex
from madbno.polynomials._gauss import gauss
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._layers import TriangleSum
from madbno.potentials._near_field import SumOptions

# The share of the boundary's tolerance that quadrature may use.
_SHARE = 1e-3

# At a distance d from a side, the solid angles are off by up to this over d.
_ROUNDING = 1e-16

# Pieces of a line shorter than this many times the tolerance carry too little charge to matter.
_SHORTEST = 1e5


class SurfaceSum:
    """∫ G σ + ∫ ∂G/∂n_y μ at fixed targets, with everything in the frame.

    `inside` tells from which side a target on the boundary is meant; by default, the domain's.
    """

    def __init__(
        self, options: SumOptions, boundary: BoundaryMesh3D, x: Array, inside: Array | None = None
    ) -> None:
        domain = boundary.domain
        self.boundary = boundary
        self.inside = domain.holds(x / domain.frame.scale) if inside is None else inside
        self._options = options
        self._x = x

    def apply(self, densities: Array) -> Array:
        """The potential (b, m), for σ and μ (b, 2, n) at the nodes."""
        boundary = self.boundary
        dtype = np.result_type(densities, complex if self._options.kernel.is_complex else float)
        total = np.zeros((len(densities), len(self._x)), dtype)
        if len(boundary.mesh) and total.size:
            modes = np.stack([boundary.modes(densities[:, i]) for i in (0, 1)], axis=2)
            total += self._triangles.apply(modes)
            close, jumps = self._jumps
            total[:, close] += (jumps @ densities[:, 1].T).T
        self._add_spheres(densities, total)
        return total

    @functools.cached_property
    def _triangles(self) -> TriangleSum:
        return TriangleSum(self._options, self.boundary.mesh.corners, self.boundary.degree, self._x)

    @functools.cached_property
    def _jumps(self) -> tuple[Array, sparse.csr_array]:
        """The close targets, and the matrix from μ to what puts each on the side that is meant."""
        close, triangle, local, lacking = self._lacking()
        there = self.boundary.interpolation(triangle, local)
        return close, sparse.csr_array(there.multiply(lacking[:, None]))

    def _lacking(self) -> tuple[Array, Array, Array, Array]:
        """The close targets, the triangle and the place on it of each, and what its angle lacks.

        The solid angles of closed surfaces add up to a known whole. What the computed ones lack of
        it, by rounding or on an edge, is lacking in the double layer too, times μ there.
        """
        boundary = self.boundary
        domain = boundary.domain
        tol = self._options.tol
        triangle, local, _, distance = boundary.bvh.nearest(self._x)
        close = np.flatnonzero(distance < max(_ROUNDING / tol, 1e-13) + 2 * domain.surface_tol)
        x = self._x[close]
        is_enclosed = self.inside[close] != domain.is_exterior
        for center, radius, _, _ in domain.spheres:
            is_enclosed ^= norms(x - center) < radius
        faces_out = domain.facets.volumes(domain.shell).sum() > 0
        whole = np.where(is_enclosed, -1.0 if faces_out else 1.0, 0.0)

        ones = np.zeros((1, len(boundary.mesh), 2, _simplex.count(2, boundary.degree)))
        ones[:, :, 1, 0] = 1
        found = self._summed(SumOptions(kernel_of(Laplace(), 3), tol), x, ones)
        return close, triangle[close], local[close], whole - found[0]

    def _summed(self, options: SumOptions, x: Array, modes: Array) -> Array:
        """Another sum over the triangles, which rounds as this one does."""
        boundary = self.boundary
        return TriangleSum(options, boundary.mesh.corners, boundary.degree, x).apply(modes)

    def _add_spheres(self, densities: Array, total: Array) -> None:
        """Add the layers on each sphere, as series of spherical harmonics."""
        boundary = self.boundary
        for i, (degree, nodes) in enumerate(zip(boundary.grids, boundary.on_spheres, strict=True)):
            modes = densities[..., nodes] @ _harmonics.analysis(degree)
            for rows, directions, factors in self._from_sphere(i, 1 + 2**21 // modes.shape[2]):
                harmonics = _harmonics.harmonics(directions, degree)
                for layer, factor in enumerate(factors):
                    terms = factor[_harmonics.degrees(degree)] * harmonics
                    total[:, rows] += modes[:, layer] @ terms

    def _from_sphere(self, index: int, step: int) -> Iterator[tuple[slice, Array, Array]]:
        """So many targets at a time, their directions from a sphere's centre, and `_radial`."""
        domain = self.boundary.domain
        center, radius, sign, _ = domain.spheres[index]
        degree = self.boundary.grids[index]
        for rows in (slice(lo, lo + step) for lo in range(0, len(self._x), step)):
            away = self._x[rows] - center
            r = norms(away)
            is_on = np.abs(r - radius) <= 2 * domain.surface_tol
            is_within = np.where(is_on, self.inside[rows] == (sign > 0), r < radius)
            factors = _radial(self._options.kernel, radius, r, is_within, degree)
            factors[1] *= sign
            yield rows, units(away), factors


def options_for(kernel: Kernel, boundary: BoundaryMesh3D, backend: str) -> SumOptions:
    """The options of a layer potential in the frame, for a kernel in the user's units."""
    tol = max(_SHARE * boundary.tol, 1e-13)
    return SumOptions(kernel.in_units_of(1 / boundary.domain.frame.scale), tol, backend=backend)


def tested(
    kernel: Kernel,
    boundary: BoundaryMesh3D,
    charges: Charges,
    densities: Array,
    tol: float,
    exact: int,
) -> Array:
    """∮ (σ u + μ ∂u/∂n) ds for the field u of each distribution, as (s, b), for σ and μ (b, 2, n).

    G is symmetric, so this is the layer potential integrated over the distribution. That is
    bounded, where the flux of a line beside an edge is far too sharp for the nodes. The first
    `exact` points are done to rounding, since their combinations cancel.
    """
    shapes = charges.densities.shape[1]
    (segment, lo, hi) = _graded(boundary, charges.segments, _SHORTEST * tol)
    t, weights = gauss(shapes // 2 + 3)
    t = lo[:, None] + (hi - lo)[:, None] * (1 + t) / 2
    weights = np.outer(hi - lo, weights / 2)
    starts = charges.segments[segment, :1]
    spans = np.diff(charges.segments[segment], axis=1)
    powers = (2 * t[:, None] - 1) ** np.arange(shapes)[:, None]
    on_lines = charges.densities[segment] @ powers * (weights * norms(spans))[:, None]
    local, weights = _simplex.rule(2, 1)
    hats = np.column_stack([1 - local.sum(axis=1), local, np.ones(len(local))]).T * weights
    on_triangles = hats * norms(areas(charges.triangles))[:, None, None]
    groups = [
        charges.points,
        starts + spans * t[..., None],
        _simplex.mapped(charges.triangles, local),
    ]
    x = np.vstack([group.reshape(-1, 3) for group in groups])
    outside = np.zeros(len(x), bool)
    options = SumOptions(kernel, tol)
    potential = SurfaceSum(options, boundary, x, outside).apply(densities).T
    at_points, *rest = np.split(potential, np.cumsum([group.size // 3 for group in groups[:2]]))
    found = np.zeros((charges.count + 1, len(densities)), potential.dtype)
    found[: len(at_points)] = at_points
    to_rounding = SurfaceSum(replace(options, tol=1e-15), boundary, x[:exact], outside[:exact])
    found[:exact] = to_rounding.apply(densities).T
    owners = charges.on_segments[segment], charges.on_triangles
    for values, rule, own in zip(rest, (on_lines, on_triangles), owners, strict=True):
        np.add.at(found, own, rule @ values.reshape(len(rule), rule.shape[2], len(densities)))
    return found[:-1]


def _graded(boundary: BoundaryMesh3D, segments: Array, least: float) -> tuple[Array, Array, Array]:
    """Pieces of the segments that are short beside the surface's vertices: whose, from and to."""
    faces = boundary.domain.faces
    found = []
    tree = KDTree(faces.vertices[np.unique(faces.ends)])
    lengths = norms(np.diff(segments, axis=1))[:, 0]
    segment = np.arange(len(segments))
    lo = np.zeros(len(segments))
    hi = np.ones(len(segments))
    while True:
        middle = (lo + hi) / 2
        x = segments[segment, 0] + middle[:, None] * (segments[segment, 1] - segments[segment, 0])
        length = (hi - lo) * lengths[segment]
        is_long = (length > 1.7 * tree.query(x)[0]) & (length > least)
        found.append((segment[~is_long], lo[~is_long], hi[~is_long]))
        if not is_long.any():
            segment, lo, hi = map(np.concatenate, zip(*found, strict=True))
            return segment, lo, hi
        segment, lo, hi = (
            np.append(a[is_long], b[is_long])
            for a, b in ((segment, segment), (lo, middle), (middle, hi))
        )


def _radial(kernel: Kernel, radius: float, r: Array, is_within: Array, degree: int) -> Array:
    """What the single and the double layer of a harmonic are at radii r, (2, degrees, m).

    G = Σ Y Y j(r<) h(r>) r<ⁿ / (2n + 1) r>ⁿ⁺¹, with Bessel functions that are scaled to 1 at 0.
    """
    shift = kernel.shift
    n = np.arange(degree + 2)[:, None]
    low, high = np.where(is_within, [r, 0 * r + radius], [0 * r + radius, r])
    rate = kernel.exponent if kernel.is_complex else kernel.exponent.real
    ratio = low / high
    regular = special.hyp0f1(n + 1.5, -shift * low**2 / 4)
    # Outside, the powers of the ratio go into the recurrence, where they keep it from overflowing.
    step = np.where(is_within, 1.0, ratio)
    outgoing = [np.exp(rate * high), np.exp(rate * high) * (1 - rate * high) * step]
    for i in range(1, degree + 1):
        outgoing.append(
            step * outgoing[i] - shift * (step * high) ** 2 / (4 * i * i - 1) * outgoing[i - 1]
        )
    h = np.array(outgoing)
    n = n[:-1]
    common = radius * np.where(is_within, ratio, 1.0) ** n / ((2 * n + 1) * high)
    within = regular[:-1] * (n * h[:-1] - (2 * n + 1) * h[1:])
    beyond = h[:-1] * (n * regular[:-1] - shift * radius**2 / (2 * n + 3) * regular[1:])
    return common * np.array([radius * regular[:-1] * h[:-1], np.where(is_within, within, beyond)])
