"""A region in 3D, cut off by planes and joined to its images in them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError, place
from madbno.geometry._3d._booleans import assembled, combined
from madbno.geometry._3d._bulges import lattice
from madbno.geometry._3d._contact import contact, require_no_pinch
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._region import FLATNESS, Region3D, Sphere
from madbno.geometry._3d._repair import as_sheet
from madbno.geometry._3d._splitting import split
from madbno.geometry._3d._vectors import areas
from madbno.geometry._graph import edges_of
from madbno.geometry._planes import Planes

# The rows of the lattice on which a curved triangle's heights are read.
_ROWS = 6


def lowest(region: Region3D, planes: Planes) -> Array:
    """About the point of the surface that lies lowest beneath any plane."""
    x = np.vstack([region.facets.samples, *(c - r * planes.normals for c, r, _, _ in region.balls)])
    return x[planes.heights(x).min(axis=1).argmin()]


def reach_of(region: Region3D) -> float:
    """What is this close to a plane lies on it."""
    return FLATNESS * region.frame.size + 4 * region.frame.rounding


def trimmed(region: Region3D, planes: Planes, box: Region3D) -> Region3D:
    """A region that is the same above the planes, and in which no curved triangle crosses one.

    The `box` holds all that is above, and has a face on each.
    """
    facets, reach = region.facets, reach_of(region)
    is_solid = facets.side == 0
    heights = planes.heights(facets.shape[facets.bulges.is_curved].points(lattice(_ROWS)[0]))
    crosses = ((heights.min(axis=1) < -reach) & (heights.max(axis=1) > reach)).any(axis=1)
    if len(thin := np.flatnonzero(facets.bulges.is_curved)[crosses]) and not is_solid[thin].all():
        where = place(facets.shape[thin[~is_solid[thin]]].centers[0])
        raise GeometryError(f"has a curved sheet that crosses the plane, at {where}")
    is_cut = bool(crosses.any())
    is_cut |= any((abs(planes.heights(c)) < r - reach).any() for c, r, _, _ in region.balls)
    if facets.bulges and not is_cut:  # A bulge may dip in between the points of the lattice.
        stands = np.abs(planes.heights(facets.vertices[facets.triangles])).min(axis=(1, 2)) <= reach
        is_free = is_solid & ~np.isin(region.shell, region.shell[stands])
        is_free &= np.isin(region.shell, region.shell[facets.bulges.is_curved])
        is_cut = contact([facets.only(is_free), box.facets]) is not None
    if not is_cut:
        return region
    solid = replace(facets.only(is_solid), models=facets.models)
    whole = Region3D(solid, region.balls, region.names, region.is_exterior)
    if region.is_exterior:
        cut = combined("union", whole, box.exterior())  # type: ignore[arg-type]
    else:
        cut = combined("intersection", whole, box)
    if is_solid.all():
        return cut
    sheets = facets.only(~is_solid)
    sheets = replace(sheets, part=sheets.part + len(cut.names))
    names = [*cut.names, *region.names]
    return Region3D(Facets.join([cut.facets, sheets]), cut.balls, names, region.is_exterior)


def unfolded(region: Region3D, planes: Planes, label: Callable[[str, int], str]) -> Region3D | None:
    """A `trimmed` region with its images; or None if its whole surface lies beneath the planes.

    `label` gives that of an image, from the original's. A fault is worded to follow "the domain".
    """
    reach, count = reach_of(region), len(region.names)
    labels = [label(name, image) for image in planes.images for name in region.names]
    solid, fronts = (
        _above(region.facets, region.facets.side == side, planes, reach) for side in (0, 1)
    )
    solid = _with_images(solid, planes, reach, count)[0]
    fronts, backs = _with_images(fronts, planes, reach, count)
    sheets = as_sheet(fronts) if len(fronts) else fronts
    sheets.part[len(fronts) :] = backs
    balls = []
    for center, radius, sign, part in region.balls:
        heights = planes.heights(center) - radius
        if abs(height := heights.min()) <= reach:
            where = place(center - radius * planes.normals[heights.argmin()])
            raise GeometryError(f"has a sphere that only just touches the plane, at {where}")
        balls += [
            Sphere(planes.reflected(center, image), radius, sign, part + count * image)
            for image in planes.images
            if height > 0
        ]
    if not len(solid) + len(sheets) + len(balls):
        return None
    if solid.bulges:
        require_no_pinch(solid, "")
    return assembled("", Facets.join([solid, sheets]), balls, labels, region.is_exterior)


def relabelled(region: Region3D, label: Callable[[str], str]) -> Region3D:
    """The same region, with another label for each."""
    names = list(map(label, region.names))
    return Region3D(
        region.facets, region.balls, names, region.is_exterior, region.frame, region.faces
    )


def _above(facets: Facets, chosen: Array, planes: Planes, reach: float) -> Facets:
    """What some triangles have above the planes. Of those that lie in one, only sheets stay."""
    models = facets.models if facets.bulges.is_curved[chosen].any() else ()
    facets = facets.only(chosen)
    for j in range(len(planes)):
        vertices, is_on = planes.snapped(facets.vertices, reach)
        first, second = (planes.heights(vertices) * ~is_on)[edges_of(facets.triangles)[0].T, j]
        shares = np.full(len(first), np.nan)
        np.divide(first, first - second, out=shares, where=first * second < 0)
        vertices, triangles, parent = split(vertices, facets.triangles, shares)
        own = facets.part[parent], facets.side[parent], facets.is_given, facets.bulges[parent]
        facets = Facets(vertices, triangles, *own, None)
    is_kept = planes.heights(facets.shape.points(lattice(3)[0])).min(axis=(1, 2)) >= -reach
    is_kept &= ~_lie_in(facets, planes, reach).any(axis=1) | (facets.side != 0)
    return replace(facets.only(is_kept), models=models)


def _lie_in(facets: Facets, planes: Planes, reach: float) -> Array:
    """Marks (triangles, planes) for the triangles that lie within a plane."""
    return np.abs(planes.heights(facets.shape.points(lattice(3)[0]))).max(axis=1) <= reach


def _with_images(facets: Facets, planes: Planes, reach: float, count: int) -> tuple[Facets, Array]:
    """The triangles joined to their images, and the parts of their backs.

    Image k of part i is part i + k × `count`. A triangle within a plane is its own back's image.
    """
    backs = facets.part
    for j, normal in enumerate(planes.normals):
        bit, x = 1 << j, facets.vertices
        is_on = np.abs(planes.heights(x)[:, j]) <= reach
        is_within = _lie_in(facets, planes, reach)[:, j]
        looks_up = is_within & (areas(x[facets.triangles]) @ normal > 0)
        turn, shift = planes.turn(bit), planes.reflected(np.zeros(3), bit)
        image = facets.mapped(turn, shift).reversed()
        image = replace(image, vertices=planes.reflected(x, bit), part=facets.part + count * bit)
        both = Facets.join([replace(facets, part=facets.part + count * bit * looks_up), image])
        backs = np.append(backs + count * bit * (is_within & ~looks_up), backs + count * bit)
        same = np.append(np.arange(len(x)), np.arange(len(x)) + len(x) * ~is_on)
        is_kept = np.append(np.ones(len(facets), bool), ~is_within)
        facets, backs = replace(both, triangles=same[both.triangles]).only(is_kept), backs[is_kept]
    return facets, backs
