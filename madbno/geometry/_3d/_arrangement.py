"""The surfaces of several regions, cut by OpenCASCADE where they meet, and what each bounds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno._errors import GeometryError, place
from madbno.geometry._3d._draping import Draped
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._models import Brep, Ellipsoid, placed
from madbno.geometry._3d._occ import OPTIONS, Projections, coarse_mesh, curved_facets
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._vectors import areas
from madbno.geometry._frame import Frame
from madbno.geometry._gmsh import gmsh_model
from madbno.geometry._limits import require_at_most

# A surface lies on another within this distance in the frame, which is OpenCASCADE's own.
_SAME = 3e-7

# The points of each surface at which it is compared with the regions.
_SAMPLES = 5

_MOST_FACES = 30_000

_BOOLEANS = {
    "Geometry.OCCScaling": 1,
    "Geometry.OCCParallel": 0,
    "Geometry.OCCFixDegenerated": 0,
    "Geometry.OCCFixSmallEdges": 0,
    "Geometry.OCCFixSmallFaces": 0,
    "Geometry.OCCSewFaces": 0,
    "Geometry.OCCMakeSolids": 0,
    "Geometry.OCCAutoFix": 1,
    "Geometry.Tolerance": 1e-8,
    "Geometry.ToleranceBoolean": 0,
}

# From marks (regions, k) for the regions that hold each place, to its label or −1 for none.
Rule = Callable[[Array], Array]


class Arrangement(NamedTuple):
    """Triangles between unlike labels, which face out of the higher one.

    Their `part` is that which they have in their `owner`, the first region that they bound.
    """

    facets: Facets
    behind: Array
    ahead: Array
    owner: Array


def arranged(regions: Sequence[Region3D], rule: Rule) -> Arrangement:
    """The surfaces that part the labels. Curved ones get a model of their own."""
    corners = np.vstack([region.frame.corners for region in regions])
    extent = np.ptp(corners, axis=0)
    frame = Frame(corners.min(axis=0) + extent / 2, extent, float(norms(extent)))
    size = frame.size * frame.scale
    require_at_most(sum(len(own.faces) for own in regions), _MOST_FACES, "faces to cut each other")
    rough = max(2 * own.thickness for own in regions) * frame.scale
    with gmsh_model(
        OPTIONS | _BOOLEANS | {"Geometry.ToleranceBoolean": rough * (rough > 1e-7)}
    ) as gmsh:
        _fragment(gmsh, regions, frame)
        mesh = coarse_mesh(gmsh, size)
        tags, patch = np.unique(mesh.patch, return_inverse=True)
        behind, ahead, part = _beside(gmsh, mesh, regions, frame, _SAME + rough)
        behind, ahead, owner = rule(behind), rule(ahead), (part >= 0).argmax(axis=0)
        is_kept = behind != ahead
        if not is_kept.any():
            none = np.zeros(0, int)
            return Arrangement(Facets(np.zeros((0, 3)), none.reshape(0, 3), none), none, none, none)
        own = is_kept[patch]
        facets = curved_facets(
            gmsh, mesh._replace(triangles=mesh.triangles[own], patch=mesh.patch[own]), size, frame
        )
        if facets.bulges:
            gmsh.model.occ.remove([(2, tag) for tag in tags[~is_kept].tolist()], recursive=True)
            gmsh.model.occ.synchronize()
            facets = replace(facets, models=(placed(Brep.of(gmsh)),))
    patch = np.searchsorted(tags, facets.part)
    facets = facets.reversed((ahead > behind)[patch]).mapped(np.eye(3) / frame.scale, frame.center)
    facets = replace(facets, part=part[owner, np.arange(len(tags))][patch])
    return Arrangement(
        facets, np.maximum(behind, ahead)[patch], np.minimum(behind, ahead)[patch], owner[patch]
    )


def _fragment(gmsh: Any, regions: Sequence[Region3D], frame: Frame) -> None:
    """Build all surfaces in the frame, and cut them where they meet."""
    occ = gmsh.model.occ
    for region in regions:
        if region.facets.models is None:
            raise GeometryError(
                f"the curved surface through {place(region.marks[0])} has no exact model, so it "
                "can neither cross nor touch another. That is so of a smoothed or second-order "
                "mesh, a loaded shape, and one that with_parts has cut; name parts last"
            )
    try:
        for region in regions:
            balls = (placed(Ellipsoid(np.full(3, b.radius)), None, b.center) for b in region.balls)
            for model in (*(region.facets.models or ()), *balls):
                model.mapped(frame.scale * np.eye(3), -frame.scale * frame.center).add_to(gmsh)
            _add_flat_shells(occ, region, frame)
        occ.remove(occ.getEntities(3))
        occ.fragment(occ.getEntities(2), [])
        occ.synchronize()
    except Exception as cause:  # gmsh raises nothing narrower.
        raise GeometryError(
            f"OpenCASCADE could not cut the surfaces around {place(frame.center)}: {cause}. Where "
            "two of them all but coincide, move one a little"
        ) from None


def _add_flat_shells(occ: Any, region: Region3D, frame: Frame) -> None:
    faces = region.faces
    shell = region.piece_shells[: len(faces)]
    is_flat = ~np.isin(shell, shell[faces.shape.bulges.is_curved])
    creases = np.flatnonzero(is_flat[faces.beside[:, 0]])
    x = frame.to_local(region.facets.vertices)
    points = {i: occ.addPoint(*x[i]) for i in np.unique(faces.ends[creases]).tolist()}
    leaving: dict[int, dict[int, list[tuple[int, int]]]] = {}
    for (a, b), (left, right) in zip(
        faces.ends[creases].tolist(), faces.beside[creases].tolist(), strict=True
    ):
        line = occ.addLine(points[a], points[b])
        leaving.setdefault(left, {}).setdefault(a, []).append((b, line))
        leaving.setdefault(right, {}).setdefault(b, []).append((a, line))
    for face, onwards in leaving.items():
        loops = []
        while starts := [a for a, sides in onwards.items() if sides]:
            path, lines = [starts[0]], []
            while len(path) == 1 or path[-1] != path[0]:
                b, line = onwards[path[-1]].pop()
                path.append(b)
                lines.append(line)
            y = x[path] - x[path[0]]
            loops.append((np.cross(y[:-1], y[1:]).sum(axis=0) @ faces.normals[face], lines))
        occ.addPlaneSurface([occ.addCurveLoop(lines) for _, lines in sorted(loops, reverse=True)])


def _beside(
    gmsh: Any, mesh: Draped, regions: Sequence[Region3D], frame: Frame, same: float
) -> tuple[Array, Array, Array]:
    """For each region and surface: whether it lies behind, and ahead; and its part there, or −1."""
    corners = mesh.vertices[mesh.triangles]
    order = np.lexsort((-norms(areas(corners)), mesh.patch))
    tags, first, counts = np.unique(mesh.patch[order], return_index=True, return_counts=True)
    chosen = order[first[:, None] + np.arange(_SAMPLES) * counts[:, None] // (2 * _SAMPLES)]
    weights = np.random.default_rng(0).dirichlet([6, 6, 6], _SAMPLES)[:, None]
    x = frame.to_world(Projections(gmsh).onto(tags, (weights @ corners[chosen])[:, :, 0]))
    every = np.arange(len(tags))
    behind, ahead, part = (np.zeros((len(regions), len(tags)), kind) for kind in (bool, bool, int))
    for i, region in enumerate(regions):
        solid = region.without_spheres
        local = solid.frame.to_local(x)
        triangle, feet, _, distance = solid.bvh.nearest(local.reshape(-1, 3))
        furthest = distance.reshape(chosen.shape).argmax(axis=1)
        own = every * _SAMPLES + furthest
        is_on = distance[own] / solid.frame.scale * frame.scale < same
        normals = solid.local.shape.at(triangle[own], feet[own]).normals
        is_alike = dots(normals, areas(corners[chosen[every, furthest]])) > 0
        is_within = solid.encloses(local[every, furthest])
        behind[i], ahead[i] = np.where(is_on, [is_alike, ~is_alike], is_within)
        part[i] = np.where(is_on, solid.facets.part[triangle[own]], -1)
    return behind, ahead, part
