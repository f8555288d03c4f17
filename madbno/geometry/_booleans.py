"""Unions, intersections and differences of regions of any kind."""

from dataclasses import replace
from typing import Any

from madbno._errors import GeometryError
from madbno.geometry._2d._booleans import combined as combined_2d
from madbno.geometry._3d._booleans import combined as combined_3d
from madbno.geometry._half_space import HalfSpace, box_above
from madbno.geometry._region import TRUTH, Region


def combined(operation: str, first: Region, second: Region) -> Region:
    """The result of one of the operations.

    Where a half space leaves a bounded region, its planes are faces of that, with no nodes.
    """
    if not (first.parts and second.parts):
        raise GeometryError(f"{operation}() takes no whole space; cut holes in that with a - b")
    if first.dim != second.dim:
        raise GeometryError(
            f"{operation}() cannot combine domains in {first.dim}D and {second.dim}D"
        )
    if not isinstance(first, HalfSpace) and not isinstance(second, HalfSpace):
        plain: Any = combined_2d if first.dim == 2 else combined_3d
        return plain(operation, first, second)
    if not TRUTH[operation][_far_away(first)][:, _far_away(second)].any():
        return combined(operation, within(first, second), within(second, first))
    if operation == "difference" and isinstance(second, HalfSpace):
        if len(second.planes) > 1 or second.base.parts:
            raise GeometryError(
                "from an unbounded domain, difference() takes only a bare half space"
            )
        opposite = replace(second.planes, normals=-second.planes.normals)
        return combined("intersection", first, HalfSpace.of(opposite, second.base))
    if operation == "union":
        raise GeometryError("union() takes no half space: a plane can have no pit or cavity")
    planes = [own.planes for own in (first, second) if isinstance(own, HalfSpace)]
    a, b = (own.base if isinstance(own, HalfSpace) else own for own in (first, second))
    if not (a.parts and b.parts):
        base = b.exterior() if operation == "difference" else a if a.parts else b
    else:
        base = combined(operation, a, b)
    return HalfSpace.of(planes[0].joined(planes[1]) if len(planes) > 1 else planes[0], base)


def within(region: Region, other: Region) -> Region:
    """A half space as a bounded region that reaches beyond the other's boundary; or any other."""
    if not isinstance(region, HalfSpace):
        return region
    above: Region = box_above(region.planes, [other, region.base])
    return combined("intersection", above, region.base) if region.base.parts else above


def _far_away(region: Region) -> list[int]:
    """Whether distant points are in it: 1 if some are, and 0 if some are not."""
    return [0, 1] if isinstance(region, HalfSpace) else [int(region.is_exterior)]
