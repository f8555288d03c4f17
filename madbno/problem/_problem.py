"""What is to be learned."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from madbno._arrays import Array, real_if_possible
from madbno.equations._equation import Kernel
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._graph import components
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._partition import Partition
from madbno.geometry._region import Region
from madbno.problem._media import Island, Medium, compartments_of
from madbno.problem._periodic import Pair
from madbno.problem._rows import Rows
from madbno.summation._points import Points
from madbno.summation._wall import Wall

P = TypeVar("P", bound="Problem")

# The lowest error that float64 leaves room for; a lower `tol` refines no further.
_BEST = 1e-13


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """An equation on a domain, with a row of conditions for each piece of its boundary.

    With a `partition`, the domain is its joined cells, and the `kernel` that of the first. Then the
    datum on one face of a seam is the jump of u. On the other, whose coefficient a is no smaller,
    it is the sum of the two outward fluxes over a. Any α is the user's over the a there.
    """

    kernel: Kernel
    domain: Region
    rows: Rows
    tol: float
    resolution: float | None
    tol_factor: float = 1.0  # Below 1 where the problem amplifies errors.
    clearance: float = 0.0  # Points from this distance to the boundary on are prepared for.
    floating: tuple[str, ...] = ()  # Dirichlet parts whose constant u follows from their flux.
    given_media: tuple[Medium, ...] = ()  # The domain's own and then the materials', unless plain.
    partition: Partition | None = None
    slip: tuple[str, ...] = ()  # Of a vector equation: the held parts on which only u·n is given.
    above: HalfSpace | None = None  # Of a flow: what the domain has above a wall.
    periodic: tuple[Pair, ...] = ()  # Engines take these parts under their `rows`.

    @property
    def space(self) -> Region:
        """Where solutions have values."""
        return self.above or self.domain

    @property
    def wall(self) -> Wall | None:
        """The plane on which a flow is at rest."""
        if self.above is None:
            return None
        return Wall(self.above.planes.points[0], self.above.planes.normals[0])

    @property
    def media(self) -> tuple[Medium, ...]:
        """The domain's own medium, and then those of any materials."""
        return self.given_media or (Medium(self.kernel),)

    @property
    def has_media(self) -> bool:
        """Whether there is a coefficient, or any material."""
        return bool(self.given_media)

    @property
    def has_materials(self) -> bool:
        """Whether anything may differ from one cell to another."""
        return self.partition is not None and len(self.given_media) > 1

    @functools.cached_property
    def cell_media(self) -> list[Medium]:
        """The medium of each cell. Without a partition the domain is one."""
        return [self.media[i] for i in ([0] if self.partition is None else self.partition.material)]

    @functools.cached_property
    def kernels(self) -> list[Kernel]:
        """The distinct kernels of the cells, that whose solutions vary fastest first."""
        found = dict.fromkeys(medium.kernel for medium in self.cell_media)
        return sorted(found, key=lambda kernel: -kernel.rate)

    @functools.cached_property
    def contrasts(self) -> Array:
        """The coefficient of each cell, over the domain's own."""
        found = np.array([m.coefficient for m in self.cell_media]) / self.media[0].coefficient
        return real_if_possible(found)

    @property
    def piece_cells(self) -> Array:
        """The cell of each piece."""
        return np.zeros(len(self.rows), int) if self.partition is None else self.partition.cell

    @property
    def piece_contrasts(self) -> Array:
        """`contrasts`, for each piece."""
        return self.contrasts[self.piece_cells]

    @property
    def whole(self) -> Region:
        """The domain without any seams."""
        return self.domain if self.partition is None else self.partition.whole

    @property
    def origin(self) -> Array:
        """The piece of the user's domain that each piece comes from, or −1 on a seam."""
        return np.arange(len(self.rows)) if self.partition is None else self.partition.origin

    @functools.cached_property
    def compartments(self) -> Array:
        """A number for each cell, the same for neighbours of equal media. The first cell's is 0."""
        if self.partition is None:
            return np.zeros(1, int)
        return compartments_of(self.partition, self.cell_media)

    @functools.cached_property
    def is_interface(self) -> Array:
        """Which pieces are faces of a seam between unlike media."""
        if self.partition is None:
            return self.is_seam
        own, other = self.compartments[[self.partition.cell, self.partition.across]]
        return self.is_seam & (own != other)

    @property
    def interface_fronts(self) -> Array:
        """Marks for one of the two faces of each interface."""
        return self.is_interface & self.rows.has_slope

    @property
    @abstractmethod
    def islands(self) -> list[Island]:
        """Groups of cells whose fluxes need a balance of their own."""

    def conductance(self, part: str) -> float:
        """The contrast that limits the flux through a part: its own, or that around an island."""
        on = self.domain.pieces_of([part])
        for cells, around in self.islands if self.has_materials else ():
            within = cells[self.piece_cells]
            if around and within[on].all() and on[within & self.rows.sets_level].all():
                return around
        return float(np.abs(self.piece_contrasts[on]).max())

    def in_cells(self: P, partition: Partition, parents: Array | None = None) -> P:
        """The same problem on cells. `parents` are the pieces here of those of their whole."""
        origin = partition.origin
        piece = origin if parents is None else np.append(parents, -1)[origin]
        cells = [self.media[i] for i in partition.material]
        a = np.array([medium.coefficient for medium in cells])
        own, other = np.abs(a)[[partition.cell, partition.across]]
        takes_flux = np.where(own == other, partition.takes_flux, own > other)
        index = np.where(origin < 0, len(self.rows) + np.arange(len(origin)), piece)
        rows = Rows.join([self.rows, Rows.robin(takes_flux)])[index]
        rows = rows.for_coefficient(a[partition.cell])
        joined = replace(self, kernel=cells[0].kernel, domain=partition.joined, rows=rows)
        return joined.with_partition(partition)

    def with_partition(self: P, partition: Partition | None) -> P:
        """The problem whose domain is those joined cells, with rows that read across the seams."""
        if partition is None:
            return self
        cut = replace(self, partition=partition)
        ratios = cut.piece_contrasts[partition.opposite] / cut.piece_contrasts
        return replace(cut, rows=self.rows.across_seams(cut.is_seam, ratios))

    def in_one_cell(self: P) -> P:
        """The problem as an engine takes it, if it needs no partition."""
        return replace(self, rows=self.rows.for_coefficient(self.media[0].coefficient))

    def as_posed(self) -> "Problem":
        """The user's problem, of which this one is `in_cells` or `in_one_cell`."""
        pieces = np.argsort(self.origin)[self.is_seam.sum() :]
        a = self.piece_contrasts[pieces] * self.media[0].coefficient
        return type(self)(
            self.media[0].kernel,
            self.whole,
            self.rows[pieces].for_coefficient(1 / a),
            self.tol,
            self.resolution,
            self.tol_factor,
            self.clearance,
            self.floating,
            self.given_media,
            periodic=self.periodic,
        )

    def walls_from(self, points: Array) -> Array:
        """The distances from points to the boundary and the interfaces."""
        if self.partition is None:
            return self.domain.distances(points)
        return self.partition.distances(points, self.is_interface)

    def cells_at(self, points: Points) -> Array:
        """The cell of each point."""
        if self.partition is None:
            return np.zeros(len(points), int)
        if points.cell is not None:
            return points.cell
        return self.partition.locate(points.relative_to(self.domain.frame.center))

    @property
    def has_constant_solutions(self) -> bool:
        """Whether a constant solves the equation in every cell."""
        return self.kernels[0].has_constant_solutions

    @property
    def working_tol(self) -> float:
        """The error that the discretisation is built for."""
        return float(max(min(self.tol, 1e-2) * self.tol_factor, _BEST))

    @property
    def is_seam(self) -> Array:
        """Which pieces lie between two cells. Their data are the jumps of u or of its flux."""
        return self.origin < 0

    @property
    def is_thin(self) -> Array:
        """Which pieces are faces of a slit or a sheet."""
        return np.append(self.whole.is_thin, False)[self.origin]

    @property
    def has_null_space(self) -> bool:
        """Whether a constant may be added to a solution, on some body of the domain."""
        return len(self.free_bodies) > 0

    @property
    @abstractmethod
    def free_bodies(self) -> Array:
        """A row for each body on which no condition sets the level of u, marking its pieces."""

    @abstractmethod
    def in_bodies(self, bodies: Array, points: Array) -> Array:
        """Marks for the points that lie in some bodies, given marks for their pieces."""

    @abstractmethod
    def with_seams(self, bodies: Array) -> Array:
        """Rows that mark the pieces of some bodies, with the seams within them marked too."""

    def null_vectors(self, points: Array, marks: Array | None = None) -> Array:
        """The equation's null vectors on each free body, and 0 off it, at points (m, d).

        `marks`, (bodies, m), say which points belong to each, if they need not be located.
        """
        kernel = self.kernels[-1]
        marks = self.in_bodies(self.free_bodies, points) if marks is None else marks
        if not len(marks):
            return np.zeros(marks.shape)
        vectors = kernel.null_vectors(points - self.domain.frame.center)
        return (marks[:, None] * vectors).reshape(len(marks) * len(vectors), marks.shape[1])

    @functools.cached_property
    def floating_bodies(self) -> Array:
        """Marks for the pieces of each body that only floating parts hold. A part may join two."""
        if not self.floating:
            return self.free_bodies[:0]
        on = np.array([self.domain.pieces_of([part]) for part in self.floating])
        free = replace(self, rows=self.rows.freed(self.domain.pieces_of(self.floating))).free_bodies
        group, piece = np.nonzero(np.vstack([free, on]))
        label = components(on.shape[1] + len(free) + len(on), piece, on.shape[1] + group)
        label = label[: on.shape[1]]
        return np.setdiff1d(label[on.any(axis=0)], label[~free.any(axis=0)])[:, None] == label

    @property
    def level_bodies(self) -> Array:
        """Marks for the bodies on whose boundary an incident field is given the mean zero."""
        bodies = np.vstack([self.free_bodies, self.floating_bodies])
        return bodies[:0] if self.domain.is_exterior else bodies

    @property
    def has_a_sink(self) -> bool:
        """Whether `sink` finds a place."""
        return False

    def sink(self, boundary: BoundaryMesh) -> Array | None:
        """In the open plane, the place of a charge that sets the logarithm of u far away."""
        return None

    @abstractmethod
    def resolution_for(self, distance: float) -> float:
        """The `resolution` that a point source needs at this distance from the boundary."""

    @property
    def radiates(self) -> bool:
        """Whether solutions are outgoing waves."""
        return self.domain.is_exterior and self.kernel.is_complex

    @property
    def needs_whole_kernel(self) -> bool:
        """Whether Re G will not do: it neither radiates, nor solves a lossy equation."""
        return self.radiates or any(kernel.is_lossy for kernel in self.kernels)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solutions for real data."""
        media = self.media if self.partition is None else self.cell_media
        is_complex = any(m.kernel.is_lossy or isinstance(m.coefficient, complex) for m in media)
        return np.dtype(complex) if is_complex or self.radiates else self.rows.dtype

    def unit(self, length: Array | float, piece: Array) -> Array:
        """The size of the data on some pieces, for a u of size 1 that changes over this length."""
        return self.rows[piece].unit(length)

    @functools.cached_property
    def usual_data(self) -> Array:
        """`unit` for each piece and the domain's size. What conducts least limits the fluxes."""
        least = np.abs(self.contrasts).min() / np.abs(self.piece_contrasts)
        unit = self.unit(self.domain.frame.size, np.arange(len(least)))
        return unit * np.where(self.rows.has_slope, least, 1.0)

    @property
    def reals(self) -> int:
        """The real numbers in an entry of a matrix of whole fundamental solutions."""
        is_complex = np.iscomplexobj(self.contrasts) or any(k.is_complex for k in self.kernels)
        return 2 if is_complex else 1

    @property
    def own_rate(self) -> float:
        """How fast solutions vary by themselves. A negative α guides waves of wavenumber −α."""
        alpha = self.rows.stiffness
        guided = np.abs(alpha[alpha.real < 0]).max(initial=0.0)
        return self.kernels[0].rate + float(guided)

    @property
    @abstractmethod
    def frequency(self) -> float:
        """The fastest variation of data along the boundary, in radians per unit length."""

    @property
    def variation(self) -> float:
        """The length over which typical data change by their own size."""
        return 3 / self.frequency
