"""The public handles of a region and of the mesh on its boundary."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from madbno._arrays import Array, as_targets, frozen
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._region import Region
from madbno.io import _views


class Domain:
    """A region, with a boundary made of named parts.

    Make one with `rectangle`, `polygon`, `disk`, `polar`, `curve`, `box`, `sphere`, `surface` or
    `read`, and cut holes with ``outer - hole`` or ``outer - [hole, hole, ...]``.
    """

    def __init__(self, region: Region) -> None:
        self._region = region

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self._region.dim

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the boundary's parts."""
        return self._region.parts

    @property
    def measure(self) -> float:
        """The area or the volume."""
        return self._region.measure

    def contains(self, points: ArrayLike) -> Array:
        """Whether each point is inside or, to within rounding, on the boundary."""
        flat, shape = as_targets(points, "points", self.dim)
        return self._region.contains(flat).reshape(shape)

    def exterior(self) -> "Domain":
        """All that lies outside, with the same parts. For more bodies, subtract them from it.

        Solutions there radiate (Helmholtz) or decay; those of Laplace in 2D stay bounded.
        """
        return Domain(self._region.exterior())

    def plot(self, ax: Any = None) -> Any:
        """Draw the boundary, in a colour for each part, on these matplotlib axes or on new ones.

        Returns the axes. In 3D they need ``projection="3d"``.
        """
        return _views.plot_parts(ax, self._region)

    def __sub__(self, holes: "Domain | Iterable[Domain]") -> "Domain":
        """The domain without a hole, or without a list of them, which is faster for many.

        Holes must lie strictly inside, and apart from each other.
        """
        if isinstance(holes, Domain):
            holes = [holes]
        elif isinstance(holes, str) or not isinstance(holes, Iterable):
            return NotImplemented
        regions = []
        for i, hole in enumerate(holes):
            if not isinstance(hole, Domain):
                raise TypeError(f"every hole must be a Domain, and number {i} is {hole!r}")
            regions.append(hole._region)
        return Domain(self._region.less(regions))

    def __repr__(self) -> str:
        holes = f", holes={self._region.holes}" if self._region.holes else ""
        return f"Domain(dim={self.dim}, measure={self.measure:.6g}, parts={self.parts}{holes})"


class Boundary:
    """The nodes on the boundary of a domain; an operator's `boundary`.

    Values at the nodes stand for the polynomial through them on each panel or triangle, and for
    a sum of harmonics on a sphere. No node lies on a corner or an edge, so each belongs to one
    part and has one normal.
    """

    def __init__(self, mesh: BoundaryMesh) -> None:
        self._mesh = mesh

    @property
    def nodes(self) -> Array:
        """The points, (n, d), at which data are given."""
        return frozen(self._mesh.nodes.view())

    @property
    def normals(self) -> Array:
        """The unit normals, (n, d), pointing out of the domain."""
        return frozen(self._mesh.normals.view())

    @property
    def weights(self) -> Array:
        """The quadrature weights, (n,): ∫ f ds ≈ f(nodes) @ weights.

        In 2D they also integrate a corner's singular flux, so a few beside it may be negative.
        """
        return frozen(self._mesh.weights.view())

    def mask(self, part: str) -> Array:
        """Which nodes belong to a part."""
        return self._mesh.mask(part)

    def __len__(self) -> int:
        return len(self._mesh)

    def __repr__(self) -> str:
        return f"Boundary(nodes={len(self)}, parts={self._mesh.domain.parts})"


def region_of(domain: object) -> Region:
    """The region behind a user's domain, or a `TypeError` if that is no domain."""
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Domain, such as rectangle() gives, not {domain!r}")
    return domain._region


def mesh_of(boundary: object) -> BoundaryMesh:
    """The mesh behind a user's boundary, or a `TypeError` if that is no boundary."""
    if not isinstance(boundary, Boundary):
        raise TypeError(f"boundary must be an operator's boundary, not {boundary!r}")
    return boundary._mesh
