"""The curved faces of a mesh whose elements have nodes amid their sides."""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._3d._bulges import Bulges, Triangles
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._curving import distortions
from madbno.geometry._3d._region import FLATNESS, Region3D
from madbno.geometry._3d._subdividing import gentle
from madbno.geometry._3d._vectors import units
from madbno.polynomials import _panel_modes, _simplex

# It stands for a node that an element leaves out.
ABSENT = -1

_SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
_DEGREE = 4


def with_middles(region: Region3D, x: Array, triangles: Array, elements: Array) -> Region3D:
    """The region, whose flat faces come from these triangles, with their elements' curvature.

    Each has a row of `elements`: four corners, the node after each, and that in the centre.
    """
    corners, middles = elements[:, :4], elements[:, 4:8]
    is_quad = corners[:, 3] != ABSENT
    following = np.where(is_quad[:, None], corners[:, [1, 2, 3, 0]], corners[:, [1, 2, 0, 0]])
    offsets = x[middles] - (x[corners] + x[following]) / 2
    sags = norms(np.cross(offsets, units(x[following] - x[corners])))
    is_bent = (middles != ABSENT) & (sags > FLATNESS * region.frame.size + region.frame.rounding)
    if not (is_curved := is_bent.any(axis=1)).any():
        return region
    offsets, local = offsets * is_bent[..., None], _simplex.rule(2, _DEGREE)[0]
    place_in = (triangles[:, :, None] == corners[:, None]).argmax(axis=2)
    own = np.where(is_quad[:, None, None], _SQUARE[place_in], _SQUARE[[0, 1, 3, 0]][place_in])
    s, t = np.moveaxis(_simplex.mapped(own[is_curved], local), -1, 0)[..., None]
    d, c = offsets[is_curved, None], x[corners[is_curved], None]
    on_triangles = c[:, 0] * (1 - s - t) + c[:, 1] * s + c[:, 2] * t
    on_triangles += 4 * ((1 - s - t) * (s * d[:, :, 0] + t * d[:, :, 2]) + s * t * d[:, :, 1])
    on_quads = (1 - t) * (c[:, 0] * (1 - s) + c[:, 1] * s) + t * (c[:, 3] * (1 - s) + c[:, 2] * s)
    on_quads += 4 * s * (1 - s) * ((1 - t) * d[:, :, 0] + t * d[:, :, 2])
    on_quads += 4 * t * (1 - t) * (s * d[:, :, 1] + (1 - s) * d[:, :, 3])
    centers = elements[is_curved, 8]
    lift = x[centers, None] - c.mean(axis=1) - d.sum(axis=2) / 2
    on_quads += 16 * s * (1 - s) * t * (1 - t) * lift * (centers != ABSENT)[:, None, None]
    points = np.where(is_quad[is_curved, None, None], on_quads, on_triangles)
    away = points - _simplex.mapped(x[triangles[is_curved]], local)
    terms = (_panel_modes.to_modes(_DEGREE) @ _panel_modes.in_monomials(_DEGREE)).T @ away
    given = Triangles(x[triangles], Bulges.of(is_curved, terms, np.zeros(len(terms))))

    facets = region.facets.only(region.facets.side >= 0)
    skeleton = facets.shape.corners
    parent = BVH(x, triangles).nearest(skeleton.mean(axis=1)).triangle
    facets = replace(facets, curved=given.pieces(parent, skeleton).bulges, models=None)
    shares = distortions(facets.shape)[1]
    if shares.min() < -0.01:
        where = place(skeleton[shares.argmin()].mean(axis=0))
        raise GeometryError(f"the middle nodes of the element at {where} make it fold")
    facets = gentle(facets, for_shapes=False)
    is_sheet = region.facets.side.any()
    return Region3D(facets.with_backs() if is_sheet else facets, (), region.names, False)
