"""A domain cut into triangles, with curved sides along its curves."""

import numpy as np

from madbno._arrays import EPS, Array
from madbno._errors import GeometryError, place
from madbno.geometry._2d._meshing import edge_lengths
from madbno.geometry._2d._panels import Panels
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._triangles import (
    Arcs,
    Triangles,
    arcs_through,
    as_complex_points,
    as_plane_points,
    lattice,
)
from madbno.geometry._gmsh import triangulate
from madbno.geometry._shapely import shapely
from madbno.polynomials._gauss import gauss

# Radians by which the tangent may turn along a side.
_TURN = 0.7

# Sides are not cut below this, in the mesh's units: a cusp would never let up.
_SHORTEST = 1e-5

# gmsh's sides are up to this much longer than it is asked for.
_SPREAD = 1.4

_MOST_MESHES = 12


def triangles_of(domain: Region2D, size: float, terms: int, tol: float) -> Triangles:
    """Triangles with sides up to about `size`, whose arcs follow the boundary to within `tol`.

    All lengths and points are in the domain's own frame; see `Region._into_frame`.
    """
    if domain.triangles is None:
        triangles = meshed(domain, size, terms, tol)
    else:
        corners = as_complex_points(domain.frame.to_local(domain.triangles))
        triangles = Triangles.of(corners, np.zeros((*corners.shape, terms)))
    while (long := triangles.length > _SPREAD * size).any():
        triangles = Triangles.join([triangles[~long], triangles[long].quartered()])
    return triangles[_by_halves(triangles.corners.mean(axis=1), np.arange(len(triangles)))]


def _by_halves(z: Array, chosen: Array) -> Array:
    """An order of points in which each half, and each half of that, lies together."""
    if len(chosen) < 3:
        return chosen
    along = max(z[chosen].real, z[chosen].imag * (1 - 1e-6), key=lambda x: float(np.ptp(x)))
    halves = np.split(chosen[np.argsort(along.round(9), kind="stable")], [len(chosen) // 2])
    return np.concatenate([_by_halves(z, half) for half in halves])


def meshed(domain: Region2D, size: float, terms: int, tol: float) -> Triangles:
    """Mesh the polygon of the arcs' chords, and cut the arcs that their triangles cannot take."""
    counts = np.ceil(edge_lengths(domain) * domain.frame.scale / size * (1 - 1e-6)).astype(int)
    outline = domain.outline
    # A loop needs three sides, and may be one edge.
    counts = np.maximum(counts, np.where(np.bincount(outline.loop)[outline.loop] < 3, 3, 1))
    t = [np.linspace(0, 1, count + 1) for count in counts]
    edge = np.repeat(np.arange(len(counts)), counts)
    panels = Panels(outline, edge, *(np.concatenate([a[s] for a in t]) for s in np.s_[:-1, 1:]))
    for attempt in range(_MOST_MESHES):
        panels, arcs = _fitted(domain, panels, size, terms, tol)
        starts = np.flatnonzero(np.diff(outline.loop[panels.edge])) + 1
        triangles, arc = _bent(triangulate(np.split(arcs.start, starts), size), arcs)
        coarse, fine = (triangles.stretch(z) for z in (0.7 * lattice(3), lattice(16)))
        folded = fine.min(axis=1) <= 0
        poor = folded | (coarse.min(axis=1) < 0.4) | (coarse.max(axis=1) > 2.2)
        cut = np.isin(np.arange(len(arcs)), arc[poor]) & _can_cut(arcs)
        if not cut.any() or attempt == _MOST_MESHES - 1:
            break
        panels, _ = panels.split(cut)
    if (folded := folded & (triangles.area > max(tol, _SHORTEST**2))).any():
        where = place(domain.frame.to_world(as_plane_points(triangles.corners[folded][0].mean())))
        raise GeometryError(f"no curved triangles fit the boundary near {where}")
    return triangles


def _fitted(
    domain: Region2D, panels: Panels, size: float, terms: int, tol: float
) -> tuple[Panels, Arcs]:
    """Halve the panels until each is an arc that keeps clear of the others."""
    outline = domain.outline
    fractions = (gauss(3 * terms + 6)[0] + 1) / 2
    wavy = np.bincount(outline.piece_edge, np.abs(outline.series[:, 2:]).sum(axis=(1, 2))) > 0
    while True:
        points, velocity = panels.at(np.append(0.0, fractions))
        z = as_complex_points(points.relative_to(domain.frame.center)) * domain.frame.scale
        z = z.reshape(len(panels), -1)
        direction = as_complex_points(velocity)[:, 1:]
        loop = outline.loop[panels.edge]
        following = np.arange(1, len(panels) + 1)
        following[np.diff(loop, append=-1) != 0] = np.flatnonzero(np.diff(loop, prepend=-1))
        arcs = Arcs(z[:, 0], z[following, 0], np.zeros((len(z), terms)))
        lengths = 2 * np.abs(arcs.half)
        turned = np.abs(np.angle(direction[:, 1:] * direction[:, :-1].conj())).sum(axis=1)
        cut = (turned > _TURN) | (lengths > 1.1 * size)

        fit = np.flatnonzero(wavy[panels.edge] & ~cut)
        found, left = arcs_through(arcs.start[fit], arcs.end[fit], z[fit, 1:], terms)
        arcs.bulge[fit] = found.bulge
        # An arc that is off by ε changes a potential by ε × its length × the source.
        allowed = np.minimum(0.01 * tol / np.sqrt(lengths), 1e-4 * lengths)[fit]
        steps = np.diff(((z[fit, 1:] - z[fit, :1]) / arcs.half[fit, None]).real, axis=1)
        cut[fit] = (left > allowed + 20 * EPS) | (steps.max(axis=1, initial=0) > 8 / len(fractions))
        cut |= _are_crowded(arcs, following)
        if not (cut := cut & (lengths > _SHORTEST)).any():
            return panels, arcs
        panels, _ = panels.split(cut)


def _can_cut(arcs: Arcs) -> Array:
    return arcs.bulge.any(axis=1) & (2 * np.abs(arcs.half) > _SHORTEST)


def _are_crowded(arcs: Arcs, following: Array) -> Array:
    """Which arcs have another's chord on, or close to, the sliver between them and their own."""
    bent = np.flatnonzero(arcs.bulge.any(axis=1))
    wider = Arcs(arcs.start[bent], arcs.end[bent], 1.5 * arcs.bulge[bent])
    slivers = shapely.convex_hull(
        shapely.linestrings(as_plane_points(wider.at(np.linspace(-1, 1, 7))))
    )
    chords = shapely.linestrings(as_plane_points(np.column_stack([arcs.start, arcs.end])))
    which, other = shapely.STRtree(chords).query(slivers, "intersects")
    arc = bent[which]
    apart = (arc != other) & (following[arc] != other) & (following[other] != arc)
    return np.isin(np.arange(len(arcs)), arc[apart])


def _bent(corners: Array, arcs: Arcs) -> tuple[Triangles, Array]:
    """The triangles with the arcs as sides, and the arc of each side, or −1."""
    clockwise = ((corners[:, 1] - corners[:, 0]).conj() * (corners[:, 2] - corners[:, 0])).imag < 0
    corners = np.where(clockwise[:, None], corners[:, ::-1], corners)
    straight = Triangles.of(corners, np.zeros((*corners.shape, arcs.bulge.shape[1])))
    sides = straight.sides
    order = np.argsort(arcs.start)
    arc = order[np.searchsorted(arcs.start[order], sides.start) % len(arcs)]
    arc[(arcs.start[arc] != sides.start) | (arcs.end[arc] != sides.end)] = -1
    if (arc >= 0).sum() != len(arcs) or not (straight.area > 0).all():
        raise GeometryError("gmsh's triangles do not fill the domain; it may be too thin somewhere")
    return Triangles(straight.corners, arcs.bulge[arc] * (arc >= 0)[..., None]), arc
