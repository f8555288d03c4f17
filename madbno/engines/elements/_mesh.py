"""The panels of one level: triangles that meet side to side, each with a degree."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from madbno._arrays import Array, norms
from madbno.engines.elements._junctions import exponents_at
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._bulges import Triangles
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._curved_bvh import tree_of
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._splitting import layered, split
from madbno.geometry._3d._vectors import areas, sides
from madbno.geometry._graph import edges_of, half_edges
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d._panel_layers import first_modes, flux_modes

# From this strength on, a singularity converges slowly enough to need layers.
STRONG = 0.15

# The strength of a junction of two parts, and of one at which u may jump. A sharp convex edge has
# a term r² ln r, for which it gets the last.
_JUNCTION = 0.1
_JUMP = 0.6
_CONVEX = 0.02

# A curved join is smooth under this angle over `tol`, within two bounds.
_SMOOTH = 3.0, 2e-6, 0.01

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
    def shape(self) -> Triangles:
        """The panels with their bulges. All measures here are those of their skeletons."""
        return self.surface.domain.faces.shape.pieces(self.face, self.corners)

    @functools.cached_property
    def areas(self) -> Array:
        """Their areas."""
        return norms(areas(self.corners))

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
        return tree_of(self.vertices, self.triangles, self.shape.bulges)

    @functools.cached_property
    def other(self) -> Array:
        """For each half edge, its twin; or on the rim of a sheet, itself.

        At a junction the boundary's two are twins, and a seam's has another one there.
        """
        if not self.is_junction.any():
            return twins(self.triangles)
        is_seam = self.surface.is_seam[self.face]
        found = twins(self.triangles + len(self.vertices) * is_seam[:, None])
        order = np.lexsort((is_seam.repeat(3), self.edge))
        first = np.searchsorted(self.edge[order], self.edge)
        own = np.flatnonzero(self.is_junction & is_seam.repeat(3))
        found[own] = order[first[own] + (order[first[own]] == own)]
        return found

    @functools.cached_property
    def edge(self) -> Array:
        """A number for each half edge, the same between the same vertices."""
        return edges_of(self.triangles)[1]

    @functools.cached_property
    def is_junction(self) -> Array:
        """Marks for the half edges where three panels or more meet."""
        if not self.surface.is_seam.any():
            return np.zeros(self.triangles.size, bool)
        return np.bincount(self.edge)[self.edge] > 2

    def leaders(self, is_cut: Array) -> Array:
        """For each half edge, the first of those with which it shares u, given marks for the cuts.

        A seam at a cut shares that of the cut's first side.
        """
        halves = np.arange(self.triangles.size)
        found = np.where(is_cut, halves, np.minimum(halves, self.other))
        if self.is_junction.any():
            own = np.flatnonzero(self.is_junction & ~(is_cut & (self.other < halves)))
            first = np.full(len(halves), len(halves))
            np.minimum.at(first, self.edge[own], own)
            found[own] = first[self.edge[own]]
        return found

    @functools.cached_property
    def is_cut(self) -> Array:
        """Marks for the half edges across which a given u may jump."""
        own = np.repeat(self.face, 3)
        part, is_held = self.surface.domain.piece_data[own], self.surface.is_held[own]
        is_rim = self.other == np.arange(len(own))
        return is_held & is_held[self.other] & (is_rim | (part != part[self.other]))

    @functools.cached_property
    def edge_strengths(self) -> Array:
        """For each half edge. It is 0 within a face."""
        part = self.surface.domain.piece_data[np.repeat(self.face, 3)]
        least = np.where(self.is_cut, _JUMP, _JUNCTION * (part != part[self.other]))
        of_bends = _CONVEX * np.minimum(np.abs(self._bends), 1)
        found = np.maximum(np.maximum(self._of_angles, of_bends), least)
        if len(own := np.flatnonzero(self.is_junction)):
            most = np.full(len(found), _CONVEX)
            np.maximum.at(
                most, self.edge[own], np.maximum(self._of_angles, _JUMP * self.is_cut)[own]
            )
            found[own] = most[self.edge[own]]
        return found

    @functools.cached_property
    def _bends(self) -> Array:
        """The angle by which the surface turns across each half edge.

        A curved join is smooth if that is too small for any result to show.
        """
        faces = self.surface.domain.faces
        face, found = np.repeat(self.face, 3), np.zeros(len(self.other))
        own = np.flatnonzero((face != face[self.other]) & ~self.is_junction)
        beside = np.column_stack([face[own], face[self.other[own]]])
        bends = faces.bends(self.vertices[half_edges(self.triangles)[own]], beside)
        smooth = np.clip(self.surface.problem.tol * _SMOOTH[0], *_SMOOTH[1:])
        is_curved = faces.shape.bulges.is_curved[beside].any(axis=1)
        found[own] = np.where(is_curved & (np.abs(bends) < smooth), 0.0, bends)
        return found

    @functools.cached_property
    def _of_angles(self) -> Array:
        """1 − λ at each half edge: λ = π / its angle, or half that where the condition changes."""
        surface, face, bend = self.surface, np.repeat(self.face, 3), self._bends
        angle = np.pi + np.where((surface.is_sheet | surface.is_seam)[face], abs(bend), -bend)
        angle[self.other == np.arange(len(face))] = 2 * np.pi
        found = np.pi / angle / (1 + (surface.is_held[face] != surface.is_held[face[self.other]]))
        if len(own := np.flatnonzero(self.is_junction)):
            ends = self.vertices[half_edges(self.triangles)[own]]
            found[own] = exponents_at(surface, ends, face[own], self.edge[own]).clip(0.2, 2.0)
        return 1 - found

    @functools.cached_property
    def vertex_strengths(self) -> Array:
        """For each vertex: that of its creases, and more where those end or turn."""
        own = np.flatnonzero(self.edge_strengths > 0)
        own = own[np.unique(self.edge[own], return_index=True)[1]]
        ends, strength = half_edges(self.triangles)[own], self.edge_strengths[own]
        found, pull = np.zeros(len(self.vertices)), np.zeros_like(self.vertices)
        np.maximum.at(found, ends, strength[:, None])
        np.add.at(pull, ends, self._leaving(own) * strength[:, None, None])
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
        """The half edges at which ∇u may be infinite."""
        return np.flatnonzero(self._of_angles > _FLAT)

    def _leaving(self, halves: Array) -> Array:
        """The direction in which each half edge leaves either of its ends."""
        ends = self.vertices[half_edges(self.triangles)[halves]]
        steps, face = (ends[:, ::-1] - ends).reshape(-1, 3), self.face[halves // 3].repeat(2)
        tangents = self.surface.domain.faces.tangents_over(face, ends.reshape(-1, 3), steps)
        return tangents.reshape(-1, 2, 3)

    def in_modes(self, function: Callable[[Array, Array], Array]) -> Array:
        """A smooth function as a row of modes, in both q and u.

        It takes points (panels, m, 3), and the normals there times the stretch.
        """
        degree = _panel_modes.HIGHEST if self.degree.max() > 2 or self.shape.bulges else 4
        x, _, _, normals = self.shape.on_each(_simplex.rule(2, degree)[0])
        values = function(x, normals)
        return (values @ _panel_modes.to_modes(degree))[self.modes.panel, self.modes.index]

    @functools.cached_property
    def stretch(self) -> Array:
        """The stretch as such a row."""
        found = 1.0 * (self.modes.index == 0)
        if self.shape.bulges:
            own = self.shape.bulges.is_curved[self.modes.panel]
            found[own] = self.in_modes(lambda _, normals: norms(normals))[own]
        return found

    def masses(self, factors: Array) -> sparse.csr_array:
        """∫ u v among the modes of u, times a factor for each panel."""
        modes, is_curved = self.modes, self.shape.bulges.is_curved
        factors = factors * self.areas
        found = sparse.diags_array((factors * ~is_curved)[modes.panel] * ~modes.is_flux).tocsr()
        for degree in np.unique(self.degree[is_curved & (factors != 0)]).tolist():
            own = np.flatnonzero(is_curved & (factors != 0) & (self.degree == degree))
            local, weights = _simplex.conical(2, degree + 5)
            values = _panel_modes.modes(local, degree + 1)
            weights = factors[own, None] * weights * norms(self.shape[own].on_each(local).normals)
            blocks = (values.T * weights[:, None]) @ values
            index = modes.of_value[own, None] + np.arange(values.shape[1])
            places = tuple(a.ravel() for a in np.broadcast_arrays(index[..., None], index[:, None]))
            found = found + sparse.csr_array((blocks.ravel(), places), found.shape)
        return found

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
