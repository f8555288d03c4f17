"""The goals at points: u, and its gradient."""

import functools

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines._derivatives import OF_A_DERIVATIVE
from madbno.engines.elements._compression import compressed_fields
from madbno.engines.elements._goals import Envelope, Goal, Reading, Sizes
from madbno.engines.elements._level import Level
from madbno.engines.elements._located import Located
from madbno.engines.elements._mesh import Mesh
from madbno.engines.elements._refinement import in_units_of_u
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._bvh import Nearest
from madbno.geometry._3d._curved_bvh import tree_of
from madbno.geometry._3d._vectors import units
from madbno.linalg._backend import HOST, Backend
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.potentials._3d._panel_fields import PanelFields

# A point on the surface is taken this far off it, where Green's formula must serve.
_OFF = 1e-12

# On a panel of the degree p and the width w, the error is up to the first number × the root mean
# square of the top modes. At the distance d that falls as exp(−the second × (p + 1) d / w).
_ON_A_PANEL = 1.4
_FADING = 2.0

# High modes peak at a panel's corners, where the error grows by this share for each degree.
_AT_A_CORNER = 0.12

# Beside a thin panel the integrals leave this × its length over its width × their accuracy, up to
# the second number.
_BESIDE_A_SLIVER = 3.0, 50.0

# On the surface the error of a gradient is up to this many times its estimate.
_ON_THE_SURFACE = 2.0

# Outside a body, the scale of u falls from this share of its size away.
_NEAR = 0.25

# Above so many entries, the fields of a plan are compressed.
_DENSE_ENTRIES = 6e6


class _AtPoints(Goal):
    """A goal `for_batches` keeps its fields in a stored form."""

    width = 1

    def __init__(self, surface: Surface, points: Located, shown: int, for_batches: bool) -> None:
        super().__init__(surface)
        self.points = points
        self.shown = self.width * shown
        self.for_batches = for_batches

    def _fields(self, level: Level, x: Array, index: Array) -> list[Block]:
        """Green's formula at some of the points, in the frame's units."""
        blocks = []
        for number, (cell, factors) in enumerate(level.system.each_cell()):
            if len(own := index[self.points.cell[index] == number]):
                fields: LinearMap = (exact := PanelFields(cell.functions, x[own], self.width > 1))
                if self.for_batches and fields.shape[0] * fields.shape[1] > _DENSE_ENTRIES:
                    fields = compressed_fields(level.system, level.items, exact)
                elif self.for_batches:
                    exact.matrix()
                factors = factors * (self.surface.scale if self.width > 1 else 1)
                if (factors != 1).any():
                    fields = Chain(SparseMatrix.diagonal(factors), fields)
                blocks.append(
                    Block(ALL, (self.width * own[:, None] + np.arange(self.width)).ravel(), fields)
                )
        return blocks

    def _beside(self, mesh: Mesh, on: Array, nearest: Nearest, inset: float) -> Array:
        """The points, with those `on` the surface moved into their cells and off the sides."""
        points, surface = self.points, self.surface
        shares = np.maximum(np.column_stack([1 - nearest.local.sum(axis=1), nearest.local]), inset)
        face = mesh.face[nearest.triangle]
        is_behind = np.where(
            surface.is_sheet[face],
            surface.domain.faces.side[points.face[on]] > 0,
            surface.cell[face] == points.cell[on],
        )
        x = points.x.copy()
        jets = mesh.shape.at(nearest.triangle, shares[:, 1:] / shares.sum(axis=1)[:, None])
        x[on] = jets.x + np.where(is_behind, -_OFF, _OFF)[:, None] * units(jets.normals)
        return x


class Values(_AtPoints):
    """At points off the surface, u less any incident field. On a closed surface, u itself."""

    is_of_values = True

    @functools.cached_property
    def is_total(self) -> Array:
        """Marks for the points at which the result is the panels' own u."""
        return (self.points.depth == 0) & ~self.surface.is_sheet[self.points.face]

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        is_outer = self.is_total & ~self.surface.is_seam[self.points.face]
        size = sizes.outer if is_outer[: self.shown].all() else sizes.whole
        size = on.maximum(size, on.largest(values[:, : self.shown]))[:, None]
        # A distant u is small, and is often read as a moment. So its scale falls as a dipole's u.
        near = _NEAR * self.surface.problem.size
        if not self.surface.domain.is_exterior or self.points.depth.max(initial=0.0) <= near:
            return size
        return on.maximum(
            size * on.array(near / np.maximum(self.points.depth, near)) ** 2, abs(values)
        )

    def _read(self, level: Level) -> Reading:
        mesh, points = level.mesh, self.points
        close = np.flatnonzero(points.depth < mesh.widths.max())
        nearest = (
            mesh.bvh.nearest(points.x[close])
            if len(close)
            else Nearest(close, *np.zeros((3, 0, 2)))
        )
        is_total, is_off = self.is_total[close], points.depth[close] > 0
        x = points.x
        if (on_sheets := ~is_total & ~is_off).any():
            x = self._beside(
                mesh, close[on_sheets], Nearest(*(a[on_sheets] for a in nearest)), 1e-9
            )
        blocks = self._fields(level, x, np.flatnonzero(~self.is_total))
        if is_total.any():
            traces = mesh.modes.at(nearest.triangle[is_total], nearest.local[is_total], False)
            blocks.append(
                Block(
                    ALL,
                    close[is_total],
                    Chain(SparseMatrix(level.system.in_modes), SparseMatrix(traces)),
                )
            )
        # On a floating part u is one unknown, which the modes beside it do not spoil.
        own = ~(is_total & self.surface.floating[:, points.face[close]].any(axis=0))
        close, nearest = close[own], Nearest(*(a[own] for a in nearest))
        envelope = _envelope(level, close, nearest, points.depth[close])
        return Reading(level, BlockSum((level.basis.size, len(x)), blocks), envelope)


class Gradients(_AtPoints):
    """∇u less that of any incident field. It is not checked on a singular crease."""

    name = "the gradient"
    is_derivative = True
    width = 3

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        squares = (abs(values) ** 2).reshape(len(values), len(self._is_singular), 3).sum(2)
        largest = on.largest(squares[:, np.flatnonzero(~self._is_singular)]) ** 0.5
        scale = OF_A_DERIVATIVE * on.maximum(largest, sizes.whole / self.surface.domain.frame.size)
        shares = np.where(self.points.depth == 0, 1 / _ON_THE_SURFACE, 1.0).repeat(3) / 3**0.5
        return scale[:, None] * on.array(shares) + on.array(
            np.where(self._is_singular, np.inf, 0.0).repeat(3)
        )

    def _read(self, level: Level) -> Reading:
        mesh, points = level.mesh, self.points
        x = points.x
        self._is_singular = np.zeros(len(x), bool)
        if len(on := np.flatnonzero(points.depth == 0)):
            nearest = _nearest_beside(mesh, points.only(on))
            x = self._beside(mesh, on, nearest, min(self.surface.problem.tol, 1e-3))
            shares = np.column_stack([1 - nearest.local.sum(axis=1), nearest.local])
            is_at = (
                shares * mesh.widths[nearest.triangle, None]
                > 1e-9 + 4 * self.surface.domain.surface_tol
            )
            strengths = np.where(
                is_at, mesh.vertex_strengths[mesh.triangles[nearest.triangle]], 1.0
            )
            self._is_singular[on] = ~is_at.all(axis=1) & (strengths.min(axis=1) > 0)
        blocks = self._fields(level, x, np.arange(len(x)))
        return Reading(level, BlockSum((level.basis.size, 3 * len(x)), blocks))


class SlopesOnSheets(Gradients):
    """∇u on both faces of sheets, for ∂u/∂n. Like that on closed surfaces, it is only improved."""

    is_promised = False


def _nearest_beside(mesh: Mesh, points: Located) -> Nearest:
    """The nearest panels that bound the points' own cells, which at a junction not all do."""
    found, surface = mesh.bvh.nearest(points.x), mesh.surface
    face = mesh.face[found.triangle]
    astray = np.flatnonzero(
        (surface.cell[face] != points.cell) & (surface.beyond[face] != points.cell)
    )
    for cell in np.unique(points.cell[astray]).tolist():
        own, panels = (
            astray[points.cell[astray] == cell],
            np.flatnonzero(surface.sides(cell, mesh.face)),
        )
        tree = tree_of(mesh.vertices, mesh.triangles[panels], mesh.shape.bulges[panels])
        triangle, found.local[own], _, _ = tree.nearest(points.x[own])
        found.triangle[own] = panels[triangle]
    return found


def _noise(level: Level) -> Array:
    """The error in u beside each panel, where the double layer's defects are not taken off."""
    mesh, system = level.mesh, level.system
    is_raw = sum((cell.sides != 0) & ~cell.has_defects(mesh) for cell in system.cells) > 0
    is_raw &= (system.surface.solves_flux & ~system.surface.is_sheet)[mesh.face]
    aspects = np.zeros(len(mesh.vertices))
    np.maximum.at(aspects, mesh.triangles, (is_raw * mesh.lengths / mesh.widths)[:, None])
    factor, most = _BESIDE_A_SLIVER
    return system.accuracy * np.minimum(factor * aspects[mesh.triangles].max(axis=1), most)


def _envelope(level: Level, results: Array, at: Nearest, depth: Array) -> Envelope | None:
    mesh, modes, panel = level.mesh, level.mesh.modes, at.triangle
    shares = _ON_A_PANEL * np.exp(-_FADING * (mesh.degree[panel] + 1) * depth / mesh.widths[panel])
    if not (is_seen := shares > 0.02).any():
        return None
    panels, nearest = np.unique(panel[is_seen], return_inverse=True)
    top = np.flatnonzero(
        np.isin(modes.panel, panels) & (modes.degree >= mesh.degree[modes.panel] + ~modes.is_flux)
    )
    chosen = sparse.csc_array(
        (in_units_of_u(mesh)[top], top, np.arange(len(top) + 1)), (modes.count, len(top))
    )
    p, corner = mesh.degree[panel], np.maximum(at.local.max(axis=1), 1 - at.local.sum(axis=1))
    peaks = 1 + _AT_A_CORNER * (p - 1) * corner ** (2 * p + 2)
    places = np.arange(len(top)), np.searchsorted(panels, modes.panel[top])
    return Envelope(
        SparseMatrix(level.system.in_modes @ chosen),
        SparseMatrix(sparse.coo_array((np.ones(len(top)), places), (len(top), len(panels)))),
        panels,
        results[is_seen],
        nearest,
        (shares * peaks)[is_seen],
        (shares * _noise(level)[panel])[is_seen],
    )
