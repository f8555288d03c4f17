"""The cells into which materials cut a region in 3D, where no two surfaces meet."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._contact import contact
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._facets import NO_FACETS, Facets
from madbno.geometry._3d._partition import Joined3D, Partition3D
from madbno.geometry._3d._region import Region3D, Sphere, frame_of
from madbno.geometry._partition import SEAM
from madbno.geometry._region import Region


class _Shell(NamedTuple):
    """One closed surface, as a body, and the regions that it bounds: 0 is the domain."""

    body: Region3D
    owners: list[int]


def nested(domain: Region, shapes: Sequence[Region]) -> Partition3D | None:
    """The cells, unless two surfaces meet. Beside any triangles, spheres become curved ones."""
    regions = [domain, *shapes]
    solids = {i: own for i, own in enumerate(regions) if isinstance(own, Region3D)}
    if any(len(solid.facets) for solid in solids.values()):
        solids = {i: solid.without_spheres for i, solid in solids.items()}
    shells = _shells(solids)
    if _meet(shells):
        return None
    around = np.array([_holds(shell.body, _marks(shells)) for shell in shells])
    np.fill_diagonal(around, True)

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
    return Partition3D(
        joined, np.where(is_within, *sides), np.where(is_within, *sides[::-1]), np.array(materials)
    )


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


def _meet(shells: list[_Shell]) -> bool:
    boxes = np.array([shell.body.frame.corners for shell in shells])
    margin = 1e-3 * np.ptp(boxes, axis=(0, 1)).max()
    for (i, first), (j, second) in itertools.combinations(enumerate(shells), 2):
        is_far = (boxes[i, 0] > boxes[j, 1] + margin) | (boxes[j, 0] > boxes[i, 1] + margin)
        if is_far.any() or set(first.owners) & set(second.owners):
            continue
        balls = Region3D(
            NO_FACETS, first.body.balls + second.body.balls, [SEAM], False, first.body.frame
        )
        if (
            contact([first.body.facets, second.body.facets]) is not None
            or balls.contact_of_spheres() is not None
        ):
            return True
    return False


def _joined(whole: Region3D | None, seams: list[Region3D], is_exterior: bool) -> Joined3D:
    """The pieces of the whole come first, among the faces and among the spheres."""
    facets, balls, names = (
        (NO_FACETS, (), ()) if whole is None else (whole.facets, whole.balls, whole.names)
    )
    fronts = Facets.join([NO_FACETS, *(seam.facets for seam in seams)])
    sheets = replace(fronts, part=np.full(len(fronts), len(names))).with_backs()
    every = [
        *balls,
        *(Sphere(*b[:2], s, len(names)) for o in seams for b in o.balls for s in (1, -1)),
    ]
    shape = Facets.join([facets, sheets]), every, [*names, SEAM], is_exterior
    frame = frame_of(*shape[:2]) if is_exterior or whole is None else whole.frame
    first, second = (Region3D(own, (), shape[2], True, frame).faces for own in (facets, sheets))
    return Joined3D(*shape, frame, _in_turn(first, second, shape[0].in_frame(frame)))


def _in_turn(first: Faces, second: Faces, facets: Facets) -> Faces:
    return Faces(
        facets,
        np.append(first.of_triangle, second.of_triangle + len(first)),
        np.vstack([first.ends, second.ends + len(first.vertices)]),
        np.vstack([first.beside, second.beside + len(first)]),
        max(first.bent, second.bent),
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
