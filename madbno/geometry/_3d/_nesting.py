"""The cells into which materials cut a region in 3D. No two surfaces meet, so they are nested."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._partition import Joined3D, Partition3D
from madbno.geometry._3d._parts import faceted
from madbno.geometry._3d._region import Region3D, Sphere, frame_of
from madbno.geometry._3d._repair import NO_FACETS, Facets, require_apart
from madbno.geometry._partition import SEAM
from madbno.geometry._region import Region


class _Shell(NamedTuple):
    """One closed surface, as a body, and the regions that it bounds: 0 is the domain."""

    body: Region3D
    owners: list[int]


def nested(domain: Region, shapes: Sequence[Region], tol: float) -> tuple[Partition3D, Array]:
    """The cells, and for each piece of their whole a piece of the domain with the same parts.

    Later shapes lie on top. If any surface is a mesh, spheres become meshes that are good to `tol`.
    """
    regions = [domain, *shapes]
    solids = {i: own for i, own in enumerate(regions) if isinstance(own, Region3D)}
    if 0 in solids and solids[0].facets.side.any():
        raise GeometryError("a domain with a sheet takes no materials; give the sheet a thickness")
    if any(len(solid.facets) for solid in solids.values()):
        size = max(solid.frame.size for solid in solids.values())
        solids = {i: faceted(solid, tol, size) for i, solid in solids.items()}
    shells = _shells(solids)
    around = np.array([_holds(shell.body, _marks(shells)) for shell in shells])
    np.fill_diagonal(around, True)
    _require_apart(shells)

    # Each shell has the space just within it, and the last number is for that outside all.
    sizes = np.array([shell.body.measure for shell in shells])
    others = np.where(around & ~np.eye(len(shells), dtype=bool), sizes[:, None], np.inf)
    parent = np.where(np.isinf(others.min(axis=0)), len(shells), others.argmin(axis=0))
    owns = np.array([[i in shell.owners for shell in shells] for i in range(len(regions))])
    is_in = np.pad(owns.astype(int) @ around % 2 == 1, ((0, 0), (0, 1)))
    is_in ^= np.array([region.is_exterior for region in regions])[:, None]
    material = (is_in * np.arange(len(regions))[:, None]).max(axis=0)
    is_seam = ~owns[0] & is_in[0, :-1] & (material[:-1] != material[parent])
    cell = np.full(len(shells) + 1, -1)
    materials: list[int] = []
    for i in (len(shells), *np.argsort(-sizes)):
        if is_in[0, i] and (i == len(shells) or is_seam[i] or owns[0, i]):
            cell[i] = len(materials)
            materials.append(material[i])
        elif is_in[0, i]:
            cell[i] = cell[parent[i]]

    seams = np.flatnonzero(is_seam)
    joined = _joined(solids.get(0), [shells[i].body for i in seams], domain.is_exterior)
    of_pieces = _numbers(joined, shells)
    is_within = np.append(_face_signs(joined), [sphere.sign for sphere in joined.spheres]) > 0
    sides = cell[of_pieces], cell[parent[of_pieces]]
    partition = Partition3D(
        joined, np.where(is_within, *sides), np.where(is_within, *sides[::-1]), np.array(materials)
    )
    first = np.zeros(len(domain.labels), int)
    first[domain.piece_parts] = np.arange(len(domain.piece_parts))
    return partition, first[partition.whole.piece_parts]


def _shells(solids: dict[int, Region3D]) -> list[_Shell]:
    """A surface that several regions share exactly comes once."""
    found: dict[bytes, _Shell] = {}
    for owner, solid in solids.items():
        for body in solid.shells_as_bodies():
            corners = np.sort(body.facets.vertices[body.facets.triangles].reshape(-1, 3), axis=0)
            key = np.append(corners, [[*ball.center, ball.radius] for ball in body.balls]) + 0.0
            found.setdefault(key.tobytes(), _Shell(body, [])).owners.append(owner)
    return list(found.values())


def _marks(shells: list[_Shell]) -> Array:
    return np.vstack([shell.body.marks for shell in shells])


def _holds(body: Region3D, points: Array) -> Array:
    return body.encloses(body.frame.to_local(points))


def _require_apart(shells: list[_Shell]) -> None:
    boxes = np.array([shell.body.frame.corners for shell in shells])
    margin = 1e-9 * np.ptp(boxes)
    for (i, first), (j, second) in itertools.combinations(enumerate(shells), 2):
        is_far = (boxes[i, 0] > boxes[j, 1] + margin) | (boxes[j, 0] > boxes[i, 1] + margin)
        if is_far.any() or set(first.owners) & set(second.owners):
            continue
        a, b = (
            f"materials[{s.owners[0] - 1}]" if s.owners[0] else "the boundary"
            for s in (first, second)
        )
        fault = (
            f"in 3D the surface of a material must meet no other, but {b} crosses or touches {a}"
        )
        if len(first.body.facets):
            require_apart(Facets.join([first.body.facets, second.body.facets]), fault)
        else:
            balls = first.body.balls + second.body.balls
            Region3D(NO_FACETS, balls, ["boundary"], False).require_spheres_apart(fault)


def _joined(whole: Region3D | None, seams: list[Region3D], is_exterior: bool) -> Joined3D:
    """The pieces of the whole come first, among the faces and among the spheres."""
    facets, balls, names = (
        (NO_FACETS, (), ()) if whole is None else (whole.facets, whole.balls, whole.names)
    )
    fronts = Facets.join([NO_FACETS, *(seam.facets for seam in seams)])
    both = np.vstack([fronts.triangles, fronts.triangles[:, ::-1]])
    side = np.repeat([1, -1], len(fronts))
    sheets = Facets(fronts.vertices, both, np.full(len(both), len(names)), side)
    every = [
        *balls,
        *(Sphere(*b[:2], s, len(names)) for o in seams for b in o.balls for s in (1, -1)),
    ]
    shape = Facets.join([facets, sheets]), every, [*names, SEAM], is_exterior
    frame = frame_of(*shape[:2]) if is_exterior or whole is None else whole.frame
    first, second = (Region3D(own, (), shape[2], True, frame).faces for own in (facets, sheets))
    return Joined3D(*shape, frame, _in_turn(first, second, shape[0]))


def _in_turn(first: Faces, second: Faces, facets: Facets) -> Faces:
    return Faces(
        np.vstack([first.vertices, second.vertices]),
        facets.triangles,
        facets.part,
        np.append(first.of_triangle, second.of_triangle + len(first)),
        np.vstack([first.ends, second.ends + len(first.vertices)]),
        np.vstack([first.beside, second.beside + len(first)]),
        max(first.bent, second.bent),
        facets.side,
    )


def _numbers(joined: Joined3D, shells: list[_Shell]) -> Array:
    """The shell of each piece, which is the one that has its mark."""
    found = np.zeros(len(joined.marks), int)
    least = np.full(len(found), np.inf)
    for i, shell in enumerate(shells):
        body = shell.body
        if len(body.facets):
            apart = BVH(body.facets.vertices, body.facets.triangles).nearest(joined.marks).distance
        else:
            apart = np.abs(norms(joined.marks - body.balls[0].center) - body.balls[0].radius)
        found[apart < least] = i
        least = np.minimum(least, apart)
    return found[joined.piece_shells]


def _face_signs(joined: Joined3D) -> Array:
    """1 for the faces whose cell lies within their shell, and −1 for the others."""
    faces = joined.faces
    volumes = joined.facets.volumes(joined.shell)[joined.piece_shells[: len(faces)]]
    return np.where(faces.side, faces.side, np.sign(volumes))
