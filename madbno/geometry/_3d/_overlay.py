"""The cells into which materials cut a region in 3D, where surfaces cross or touch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._3d._arrangement import Arrangement, arranged
from madbno.geometry._3d._contact import require_no_pinch
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._nesting import nested
from madbno.geometry._3d._partition import Joined3D, Partition3D
from madbno.geometry._3d._region import Region3D, frame_of
from madbno.geometry._graph import edges_of, joined_by_sides
from madbno.geometry._partition import SEAM
from madbno.geometry._region import Region


def overlay(domain: Region, shapes: Sequence[Region]) -> tuple[Partition3D, Array]:
    """The cells, and for each piece of their whole a piece of the domain with the same parts.

    Later shapes lie on top.
    """
    if domain.is_thin.any():
        raise GeometryError("a domain with a sheet takes no materials; give the sheet a thickness")
    partition = nested(domain, shapes)
    if partition is None:
        outermost = max(i for i, own in enumerate([domain, *shapes]) if own.is_exterior or not i)
        laid = laid_over(domain, shapes)
        require_no_pinch(laid.facets, "the domain with its materials")
        partition = cells_of(laid, domain, outermost)
    first = np.zeros(len(domain.labels), int)
    first[domain.piece_parts] = np.arange(len(domain.piece_parts))
    return partition, first[partition.whole.piece_parts]


def laid_over(domain: Region, shapes: Sequence[Region]) -> Arrangement:
    """Their surfaces, between the numbers of the materials. The domain's own is 0."""
    solids = [own for own in (domain, *shapes) if isinstance(own, Region3D)]

    def material(inside: Array) -> Array:
        inside = np.vstack(
            [np.ones((len(shapes) + 1 - len(solids), inside.shape[1]), bool), inside]
        )
        return np.where(inside[0], (inside * np.arange(len(inside))[:, None]).max(axis=0), -1)

    return arranged(solids, material)


def cells_of(laid: Arrangement, domain: Region, outermost: int) -> Partition3D:
    """The cells between such surfaces. `outermost` is the material far away, in an exterior."""
    is_seam, every = laid.ahead >= 0, laid.facets
    own, seams = np.flatnonzero(~is_seam), np.flatnonzero(is_seam)
    chosen = np.concatenate([own, seams, seams])
    side = np.repeat([0, 1, -1], [len(own), len(seams), len(seams)])
    label = np.where(side < 0, laid.ahead[chosen], laid.behind[chosen])
    # The vertices of the boundary come first.
    order = np.argsort(
        ~np.isin(np.arange(len(every.vertices)), every.triangles[own]), kind="stable"
    )
    part = np.where(side, len(domain.labels), every.part[chosen])
    triangles = np.argsort(order)[every.triangles[chosen]]
    facets = Facets(every.vertices[order], triangles, part, side, False, every.bulges[chosen], None)
    facets = facets.reversed(side < 0)

    frame = frame_of(facets, ())
    cell, material = _cells(
        facets.in_frame(frame), label, outermost if domain.is_exterior else None
    )
    joined = Joined3D(facets, (), [*domain.labels, SEAM], domain.is_exterior, frame)
    faces = joined.faces
    of_faces = cell[np.unique(faces.of_triangle, return_index=True)[1]]
    return Partition3D(joined, of_faces, of_faces[faces.twin], material)


def _cells(facets: Facets, label: Array, outermost: int | None) -> tuple[Array, Array]:
    """The cell behind each triangle, and the label of each cell.

    Triangles of one label join into closed surfaces. One that faces outwards bounds a cell, and any
    other is a hole in the smallest such cell around it, or in the unbounded one.
    """
    keys = edges_of(facets.triangles)[1] * (label.max() + 1) + label.repeat(3)
    surface = joined_by_sides(np.unique(keys, return_inverse=True)[1])
    _, first, surface = np.unique(surface, return_index=True, return_inverse=True)
    solid = replace(facets, sheet=None)
    volumes, labels, marks = solid.volumes(surface), label[first], facets.shape[first].centers
    material = [] if outermost is None else [outermost]
    cell = np.zeros(len(first), int)
    for i in np.argsort(-volumes)[: np.count_nonzero(volumes > 0)]:
        cell[i] = len(material)
        if len(holes := np.flatnonzero((volumes < 0) & (labels == labels[i]))):
            cell[holes[solid.only(surface == i).encloses(marks[holes])]] = len(material)
        material.append(labels[i])
    return cell[surface], np.array(material)
