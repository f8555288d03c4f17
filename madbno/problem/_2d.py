"""A problem in 2D."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.equations._continuum import Moduli
from madbno.geometry._2d import _meshing
from madbno.geometry._2d._corners import Corners, find_corners, with_seams
from madbno.geometry._2d._junctions import with_junctions
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._subdivision import Subdivision
from madbno.geometry._2d._wedges import FREE, HELD, SLIPS, wedge_exponents
from madbno.geometry._boundary import BoundaryMesh
from madbno.problem._media import Island, islands_of
from madbno.problem._problem import Problem

# From this α × the domain's size on, a Robin part holds the level of u.
_HOLDS = 0.1

# By default, data may vary as exp(i _FREQUENCY s / size): ten waves across the domain.
_FREQUENCY = 60.0

# The resolution that a dipole needs, over its distance from the boundary.
_PER_DISTANCE = 1.0

# The radius of a corner at which rough data have a kink, over its shorter edge.
_AT_A_KINK = 0.3


@dataclass(frozen=True, eq=False)
class Problem2D(Problem):
    """A problem whose pieces are edges."""

    domain: Region2D
    partition: Subdivision | None = None
    saved_corners: Corners | None = None
    marks: Array | None = None  # Rows of a point from the centre, and the longest panel beside it.
    has_kinks: bool = False  # Whether the data may change by their own size along every edge.

    @functools.cached_property
    def of_each_cell(self) -> list["Problem2D"]:
        """Problems from which the cells are laid out, each on its own."""
        partition = self.partition
        assert partition is not None
        common = self.tol, self.resolution, self.tol_factor, self.clearance
        own_fields: dict[str, Any] = {"marks": self.marks, "has_kinks": self.has_kinks}
        plain = [
            Problem2D(medium.kernel, cell, self.rows[edges].own, *common, **own_fields)
            for medium, cell, edges in zip(
                self.cell_media, partition.cells, partition.edges, strict=True
            )
        ]
        if self.has_materials:
            variations = np.array([problem.variation for problem in plain])
            corners = with_junctions(
                Corners.join([problem.corners for problem in plain]),
                *(partition, self.contrasts, self.rows.has_slope, variations, self.working_tol),
            )
            each = [corners[edges] for edges in partition.edges]
        else:
            each = [
                with_seams(
                    own.corners, own.domain, self.is_seam[edges], own.rows.stiffness, self.variation
                )
                for own, edges in zip(plain, partition.edges, strict=True)
            ]
        return [replace(p, saved_corners=own) for p, own in zip(plain, each, strict=True)]

    @property
    def free_bodies(self) -> Array:
        """The domain, or none. An exterior may be free too, since its solutions need not decay."""
        is_free = not self.rows.sets_level.any()
        count = int(self.has_constant_solutions and is_free and self.domain.has_nodes.any())
        return np.tile(self.rows.has_slope if self.is_seam.all() else ~self.is_seam, (count, 1))

    @functools.cached_property
    def islands(self) -> list[Island]:
        """The groups of cells in which u is held nowhere."""
        assert self.partition is not None
        size = self.domain.frame.size
        holds = self.rows.holds(size, _HOLDS)
        is_held = np.isin(np.arange(len(self.contrasts)), self.piece_cells[holds])
        return islands_of(self.partition, self.contrasts, is_held)

    def with_seams(self, bodies: Array) -> Array:
        return bodies | self.is_seam

    def in_bodies(self, bodies: Array, points: Array) -> Array:
        return np.ones((len(bodies), len(points)), bool)

    @property
    def level_bodies(self) -> Array:
        """The offset of a logarithm depends on the units, so it is taken off in any case."""
        count = int(self.has_constant_solutions and not self.domain.is_exterior)
        return np.tile(~self.is_seam, (count, 1))

    @property
    def _is_wall(self) -> Array:
        """Marks for the pieces between the outermost material and a body or another material."""
        is_wall = (~self.is_thin & ~self.is_seam) | self.is_interface
        return is_wall & (self.compartments[self.piece_cells] == 0)

    @property
    def has_a_sink(self) -> bool:
        is_open = self.domain.is_exterior and self.kernel.has_constant_solutions
        return bool(is_open and self._is_wall.any())

    def sink(self, boundary: BoundaryMesh) -> Array | None:
        """About the deepest point of any body, or of any material."""
        domain = self.domain
        if not (domain.is_exterior and self.kernel.has_constant_solutions):
            return None
        if not self.has_a_sink:
            raise ValueError(
                "outside slits alone, the charges of the point sources must add up to zero. Or put "
                "the slits within a shield"
            )
        some = np.flatnonzero(self._is_wall[boundary.piece])
        some = some[:: 1 + len(some) // 500]
        x, normals = boundary.points.relative_to(domain.frame.center)[some], boundary.normals[some]
        depth = domain.locator.clearance(x, normals, np.full(len(x), domain.frame.size))
        deepest = depth.argmax()
        return domain.frame.center + x[deepest] + depth[deepest] * normals[deepest]

    def resolution_for(self, distance: float) -> float:
        return _PER_DISTANCE * distance

    @property
    def frequency(self) -> float:
        """The data's frequency: at least twice the equation's rate, for evanescent solutions."""
        asked = 2 * np.pi / self.resolution if self.resolution else 0.0
        return max(_FREQUENCY / self.domain.frame.size, 2 * self.own_rate, asked)

    @property
    def longest_panel(self) -> float:
        """The longest panel that resolves the data."""
        return _meshing.longest_panel(self.working_tol, self.frequency)

    @functools.cached_property
    def corners(self) -> Corners:
        """The corners under these conditions."""
        if self.saved_corners is not None:
            return self.saved_corners
        if self.partition is not None:
            return Corners.join([problem.corners for problem in self.of_each_cell])
        domain, rows, exponents = self.domain, self.rows, None
        if self.kernel.components > 1:
            kinds = np.where(
                rows.has_slope, FREE, np.where(domain.pieces_of(self.slip), SLIPS, HELD)
            )
            angles, ratio = (
                domain.outline.angles().clip(1e-6),
                Moduli.of(self.kernel.equation, 2).ratio,
            )
            exponents = wedge_exponents(angles, kinds[domain.outline.previous], kinds, ratio)
        found = find_corners(
            domain, rows.has_slope, rows.stiffness, self.variation, self.working_tol, exponents
        )
        if not self.has_kinks:
            return found
        lengths = _meshing.edge_lengths(domain)
        shorter = _AT_A_KINK * np.minimum(lengths, lengths[domain.outline.previous])
        return replace(found, radius=np.minimum(found.radius, shorter))
