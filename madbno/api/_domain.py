"""The public handles of a region and of the mesh on its boundary."""

from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from madbno._arrays import Array, as_targets, frozen
from madbno._errors import GeometryError
from madbno.geometry._2d import _parts as parts_2d
from madbno.geometry._2d._region import Region2D
from madbno.geometry._3d import _parts as parts_3d
from madbno.geometry._3d._region import Region3D
from madbno.geometry._booleans import combined
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._host import HostMesh
from madbno.geometry._mesh_data import NO_MESH
from madbno.geometry._motion import as_motion
from madbno.geometry._picking import Picker, Where
from madbno.geometry._region import Region
from madbno.io import _views


class Domain:
    """A region, with a boundary made of named parts.

    Make one with `rectangle`, `polygon`, `disk`, `box`, `sphere`, `cylinder`, `surface`, `read` or
    their like, and cut holes with ``outer - hole`` or ``outer - [hole, hole, ...]``. Combine
    them with `union`, `difference` and `intersection`.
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

    @property
    def vertices(self) -> Array:
        """Those of your own mesh, (v, d), as you gave them. Those of any holes follow."""
        return frozen(host_of(self._region, "domain.vertices").vertices.view())

    @property
    def cells(self) -> Array:
        """The indices of the `vertices` of each side of a polygon, or of each triangle."""
        return frozen(host_of(self._region, "domain.cells").cells.view())

    def contains(self, points: ArrayLike) -> Array:
        """Whether each point is inside or, to within rounding, on the boundary."""
        flat, shape = as_targets(points, "points", self.dim)
        return self._region.contains(flat).reshape(shape)

    def exterior(self) -> "Domain":
        """All that lies outside, with the same parts. For more bodies, subtract them from it.

        Solutions there radiate (Helmholtz) or decay; those of Laplace in 2D stay bounded.
        """
        return Domain(self._region.exterior())

    def union(self, other: "Domain") -> "Domain":
        """All that lies in either.

        Curves and surfaces stay exact, and each stretch of the boundary keeps its part. One that
        both share has the part that it has here.

        Raises
        ------
        GeometryError
            If the result is empty or touches itself; or in 2D, if it is in several pieces.
        """
        return self._combined("union", other)

    def difference(self, other: "Domain") -> "Domain":
        """All that lies here and not in the other, which may cross the outline; see `union`.

        Examples
        --------
        >>> import madbno as mb
        >>> mb.rectangle((0, 0), (2, 1), "plate").difference(mb.disk((1, 1), 0.5, "notch"))
        Domain(dim=2, measure=1.6073, parts=('plate', 'notch'))
        """
        return self._combined("difference", other)

    def intersection(self, other: "Domain") -> "Domain":
        """All that lies in both; see `union`."""
        return self._combined("intersection", other)

    def with_parts(self, parts: Mapping[str, Where]) -> "Domain":
        """The same shape with new parts: for each name, a function from points (m, d) to booleans.

        What a function picks leaves its old part, and a later one takes from an earlier. Edges and
        faces are cut where it changes. Your own triangles, if they are curved or are small beside
        their body and the part, are picked whole by their centres.

        Examples
        --------
        >>> import madbno as mb
        >>> mb.disk((0, 0), 1).with_parts({"electrode": lambda x: x[:, 0] > 0.9}).parts
        ('boundary', 'electrode')
        """
        region, picker = self._region, Picker(parts)
        if isinstance(region, HalfSpace):
            if not region.base.parts:
                raise GeometryError("a plane has no nodes to pick; lay a slit or a sheet on it")
            return Domain(
                HalfSpace.of(region.planes, Domain(region.base).with_parts(parts)._region)
            )
        if not region.parts:
            raise GeometryError("the whole space has no boundary, and so no parts")
        if isinstance(region, Region2D):
            return Domain(parts_2d.with_parts(region, picker).hosting(region.host))
        assert isinstance(region, Region3D)
        return Domain(parts_3d.with_parts(region, picker).hosting(region.host))

    def moved(self, shift: ArrayLike = 0, rotation: ArrayLike | None = None) -> "Domain":
        """The domain turned about the origin, and then shifted.

        `rotation` is a matrix R, which takes x to R x; or in 2D an angle, anticlockwise in radians.

        Examples
        --------
        >>> import madbno as mb
        >>> mb.rectangle((0, 0), (2, 1)).moved((5, 0), np.pi / 2).contains([4.5, 1.5])
        array(True)
        """
        motion, mesh = as_motion(shift, rotation, self.dim), self._region.host
        return Domain(self._region.mapped(*motion).hosting(mesh and mesh.mapped(*motion)))

    def _combined(self, operation: str, other: "Domain") -> "Domain":
        return Domain(combined(operation, self._region, region_of(other)).hosting(None))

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


def host_of(region: Region, what: str) -> HostMesh:
    """The user's mesh, or a `ValueError` that says what needs one."""
    if region.host is None:
        raise ValueError(NO_MESH.format(what))
    return region.host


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
