"""The panels of one level: triangles that meet side to side, each with a degree."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots, norms
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._splitting import layered, split
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._graph import half_edges
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d._panel_layers import first_modes, flux_modes

# From this strength on, a singularity converges slowly enough to need layers.
STRONG = 0.15

# The strength of a junction of two parts, and of one at which u may jump. A sharp convex edge has
# a term r² ln r, for which it gets the last.
_JUNCTION = 0.1
_JUMP = 0.6
_CONVEX = 0.02

# A weaker singularity than this changes ∇u by under a percent at any node.
_FLAT = 1e-3

# What a corner adds to the strength of its creases, over the sum of strength × their directions.
# That fits the exponents of a cube's corner, 0.454, and of a square sheet's, 0.297.
_OF_A_CORNER = 0.33


@dataclass(frozen=True, eq=False)
class Mesh:
    """Each panel lies in a `root`, which is a triangle of the nodes.

    The *strength* of a crease or a vertex is 1 − λ, if u may go as r^λ there with λ below 1.
    """

    surface: Surface
    vertices: Array
    triangles: Array
    root: Array
    degree: Array

    def __len__(self) -> int:
        return len(self.root)

    def cut(self, shares: Array) -> tuple["Mesh", Array]:
        """The mesh after a `split` of its edges, and the parent of each panel."""
        return self._after(*split(self.vertices, self.triangles, shares))

    def with_layer(self, is_chosen: Array, share: float) -> tuple["Mesh", Array]:
        """The same for a `layered` mesh."""
        is_crease = self.is_crease.reshape(-1, 3)
        return self._after(*layered(self.vertices, self.triangles, is_chosen, is_crease, share))

    def _after(self, vertices: Array, triangles: Array, parent: Array) -> tuple["Mesh", Array]:
        return Mesh(
            self.surface, vertices, triangles, self.root[parent], self.degree[parent]
        ), parent

    @functools.cached_property
    def coarse_degree(self) -> Array:
        """The degree of each panel in the coarse mesh.

        It is lower by two on a panel whose corners are all strongly singular. Its solution may be
        even, and then an odd degree gains nothing.
        """
        return (
            self.degree
            - 1
            - ((self.vertex_strengths[self.triangles] >= STRONG).all(axis=1) & (self.degree > 2))
        )

    @property
    def unknowns(self) -> int:
        """About their number."""
        surface, face = self.surface, self.face
        of_u = (self.degree + 1) ** 2 / 2 * ~surface.is_held[face]
        return int(of_u.sum() + flux_modes(self.degree) @ surface.solves_flux[face])

    @functools.cached_property
    def face(self) -> Array:
        """The face of each panel."""
        return self.surface.boundary.mesh.face[self.root]

    @functools.cached_property
    def corners(self) -> Array:
        """Their corners, (panels, 3, 3)."""
        return self.vertices[self.triangles]

    @functools.cached_property
    def areas(self) -> Array:
        """Their areas."""
        return norms(areas(self.corners))

    @functools.cached_property
    def normals(self) -> Array:
        """Their unit normals."""
        return units(areas(self.corners))

    @functools.cached_property
    def lengths(self) -> Array:
        """Their longest sides."""
        return sides(self.corners).max(axis=1)

    @functools.cached_property
    def widths(self) -> Array:
        """Their least heights."""
        return 2 * self.areas / self.lengths

    @functools.cached_property
    def own_potentials(self) -> Array:
        """About the mean of the single layer of 1 on each panel, over that panel."""
        return 0.155 * self.widths * (1 + np.log(self.lengths / self.widths))

    @functools.cached_property
    def bvh(self) -> BVH:
        """The tree of the panels."""
        return BVH(self.vertices, self.triangles)

    @functools.cached_property
    def other(self) -> Array:
        """For each half edge, its twin; or on the rim of a sheet, itself."""
        return twins(self.triangles)

    @functools.cached_property
    def is_cut(self) -> Array:
        """Marks for the half edges across which a given u may jump."""
        own = np.repeat(self.face, 3)
        part, is_held = self.surface.domain.faces.part[own], self.surface.is_held[own]
        is_rim = self.other == np.arange(len(own))
        return is_held & is_held[self.other] & (is_rim | (part != part[self.other]))

    @functools.cached_property
    def edge_strengths(self) -> Array:
        """For each half edge. It is 0 within a face."""
        part = self.surface.domain.faces.part[np.repeat(self.face, 3)]
        least = np.where(self.is_cut, _JUMP, _JUNCTION * (part != part[self.other]))
        of_bends = _CONVEX * np.minimum(np.abs(self._bends), 1)
        return np.maximum(np.maximum(self._of_angles, of_bends), least)

    @functools.cached_property
    def _bends(self) -> Array:
        """The angle by which the surface turns across each half edge."""
        face, found = np.repeat(self.face, 3), np.zeros(len(self.other))
        own = np.flatnonzero(face != face[self.other])
        first, second = self.surface.domain.faces.normals[[face[own], face[self.other[own]]]]
        sines = dots(np.cross(first, second), self._tangents(own))
        found[own] = np.arctan2(sines, dots(first, second))
        return found

    @functools.cached_property
    def _of_angles(self) -> Array:
        """1 − λ at each half edge: λ = π / its angle, or half that where the condition changes."""
        surface, face, bend = self.surface, np.repeat(self.face, 3), self._bends
        angle = np.pi + np.where((surface.is_sheet | surface.is_seam)[face], abs(bend), -bend)
        angle[self.other == np.arange(len(face))] = 2 * np.pi
        return 1 - np.pi / angle / (
            1 + (surface.is_held[face] != surface.is_held[face[self.other]])
        )

    @functools.cached_property
    def vertex_strengths(self) -> Array:
        """For each vertex: that of its creases, and more where those end or turn."""
        own = np.flatnonzero((self.edge_strengths > 0) & (self.other >= np.arange(len(self.other))))
        ends, strength = half_edges(self.triangles)[own], self.edge_strengths[own]
        found, pull = np.zeros(len(self.vertices)), np.zeros_like(self.vertices)
        np.maximum.at(found, ends, strength[:, None])
        np.add.at(pull, ends, (self._tangents(own) * strength[:, None])[:, None] * [[1], [-1]])
        return np.minimum(found + _OF_A_CORNER * norms(pull), 0.8)

    @functools.cached_property
    def is_crease(self) -> Array:
        """Marks for the half edges that are about as strong as both their ends."""
        return (
            self.edge_strengths
            > self.vertex_strengths[half_edges(self.triangles)].max(axis=1) / 2.2
        )

    @functools.cached_property
    def strengths(self) -> Array:
        """For each panel, the largest of its corners'."""
        return self.vertex_strengths[self.triangles].max(axis=1)

    @functools.cached_property
    def singular_edges(self) -> Array:
        """The ends of the half edges at which ∇u may be infinite."""
        return half_edges(self.triangles)[self._of_angles > _FLAT]

    def _tangents(self, halves: Array) -> Array:
        start, end = self.vertices[half_edges(self.triangles)[halves].T]
        return units(end - start)

    def in_modes(self, function: Callable[[Array], Array]) -> Array:
        """A smooth function of points (panels, m, 3) as a row of modes, in both q and u."""
        degree = _panel_modes.HIGHEST if self.degree.max() > 2 else 4
        values = function(_simplex.mapped(self.corners, _simplex.rule(2, degree)[0]))
        return (values @ _panel_modes.to_modes(degree))[self.modes.panel, self.modes.index]

    @functools.cached_property
    def modes(self) -> "Modes":
        """The layout of its rows of modes."""
        return Modes(self.degree)


class Modes:
    """Where each panel's q and u start in a row of modes; and what each entry of that is."""

    def __init__(self, degree: Array) -> None:
        self._degree = degree
        first = first_modes(degree)
        self.count = int(first[-1])
        self.of_flux = first[:-1]
        self.of_value = self.of_flux + flux_modes(degree)
        self.panel = np.repeat(np.arange(len(degree), dtype=np.int32), np.diff(first))
        index = np.arange(self.count) - self.of_value[self.panel]
        self.is_flux = index < 0
        self.index = (index + self.is_flux * flux_modes(degree)[self.panel]).astype(np.int8)
        self.degree = _panel_modes.MODE_DEGREES.astype(np.int8)[self.index]

    def blocks(
        self,
        table: Callable[[int], Array],
        degrees: Array,
        rows: Array,
        columns: Array,
        factors: Array | float = 1.0,
    ) -> sparse.csr_array:
        """A square matrix with `table(degree)` × a factor at each panel's row and column."""
        factors = np.broadcast_to(factors, self._degree.shape)
        entries: list[tuple[Array, ...]] = [
            (np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))
        ]
        for degree in np.unique(degrees[factors != 0]).tolist():
            own = np.flatnonzero((degrees == degree) & (factors != 0))
            block = table(degree)
            i, j = np.nonzero(np.abs(block) > 1e-13)
            places = (
                (a[own, None] + b).astype(np.int32).ravel() for a, b in ((rows, i), (columns, j))
            )
            entries.append((np.outer(factors[own], block[i, j]).ravel(), *places))
        values, *index = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(index)), (self.count, self.count))

    def at(self, panel: Array, local: Array, is_flux: bool) -> sparse.csc_array:
        """From the modes to q or u at points of panels."""
        own = self._degree[panel]
        counts = flux_modes(own) if is_flux else _panel_modes.count(own + 1)
        first, starts = self.of_flux if is_flux else self.of_value, np.append(0, np.cumsum(counts))
        values, rows = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
        for count in np.unique(counts).tolist():
            own, degree = np.flatnonzero(counts == count), int(_panel_modes.MODE_DEGREES[count - 1])
            modes = _panel_modes.in_monomials(degree) @ _panel_modes.monomials(local[own], degree)
            each = np.arange(count)[:, None]
            values[starts[own] + each] = modes[:count]
            rows[starts[own] + each] = first[panel[own]] + each
        return sparse.csc_array((values, rows, starts), (self.count, len(panel)))

    def flux_to_value(self, factors: Array) -> sparse.csr_array:
        """The matrix that takes each mode of q to the same mode of u, times a panel's factor."""
        return self.blocks(
            lambda p: np.eye(int(flux_modes(np.array(p)))),
            self._degree,
            self.of_flux,
            self.of_value,
            factors,
        )
