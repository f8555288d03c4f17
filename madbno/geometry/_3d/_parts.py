"""New parts on a surface. Flat faces are cut, and a sphere that is cut becomes a mesh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from madbno._arrays import Array, dots, norms, spiral
from madbno.geometry._3d._face_cuts import picked
from madbno.geometry._3d._region import Region3D, Sphere
from madbno.geometry._3d._remesh import spaced
from madbno.geometry._3d._repair import Facets, require_apart, twins
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._graph import half_edges
from madbno.geometry._picking import Picker, changes

# The directions in which a sphere is searched, and those of its mesh away from any cut. The mesh
# then has the sphere's volume, and an area that is larger by 3e-4.
_SAMPLES = 60_000
_VERTICES = 1900
_FEWEST = 200
_SIDE = 3.8 / _VERTICES**0.5

# The sides along a cut are halved until it strays from them by this share, or they are this short.
_SAG = 0.025
_SHORTEST = 1e-3

# The growth of the sides with the distance from a cut.
_GROWTH = 0.45

Label = Callable[[Array], Array]


def with_parts(domain: Region3D, picker: Picker) -> Region3D:
    """The same region, with what is picked in new parts."""
    names = list(dict.fromkeys([*domain.names, *picker.names]))
    index = np.array([*map(names.index, picker.names), -1])
    old, labels = picked(domain, picker)
    found = [labels]
    meshes = [replace(old, part=np.where(labels < 0, old.part, index[labels]))]
    balls = []
    for ball in domain.balls:
        labels, mesh = _on_a_sphere(ball, picker)
        found.append(labels)
        part = np.where(labels < 0, ball.part, index[labels])
        if mesh is None:
            balls.append(ball._replace(part=int(part[0])))
        else:
            facets = Facets(*mesh, part, is_given=False)
            meshes.append(facets if ball.sign > 0 else facets.reversed())
    picker.require_all(np.concatenate(found))
    facets = Facets.join(meshes)
    if len(meshes) > 1:
        require_apart(facets, "the facets that stand for a sphere touch another surface")
    used = np.unique(np.append(facets.part, [ball.part for ball in balls])).astype(int)
    return Region3D(
        replace(facets, part=np.searchsorted(used, facets.part)),
        [ball._replace(part=int(np.searchsorted(used, ball.part))) for ball in balls],
        [names[i] for i in used],
        domain.is_exterior,
        has_faceted_sphere=domain.has_faceted_sphere or len(meshes) > 1,
    )


def faceted(domain: Region3D, tol: float, size: float) -> Region3D:
    """With a mesh for each sphere, which strays from it by about `tol`, or 1e-3, of half a size."""
    if not domain.balls:
        return domain
    meshes = [domain.facets]
    for center, radius, sign, part in domain.balls:
        x = spiral(max(round(_VERTICES * min(1e-3 / tol, 1) * 2 * radius / size), _FEWEST))
        triangles = _outwards(x)
        x = _lifted(x, triangles)
        mesh = Facets(center + radius * x, triangles, np.full(len(triangles), part))
        meshes.append(mesh if sign > 0 else mesh.reversed())
    return Region3D(Facets.join(meshes), (), domain.names, domain.is_exterior, None, None, True)


def _on_a_sphere(ball: Sphere, picker: Picker) -> tuple[Array, tuple[Array, Array] | None]:
    """The labels of its triangles, and its mesh; or its one label, if it stays whole."""

    def label(x: Array) -> Array:
        return picker(ball.center + ball.radius * units(x))

    samples = spiral(_SAMPLES)
    labels = label(samples)
    if not np.ptp(labels):
        return labels[:1], None
    near = KDTree(samples).query(samples, 5)[1]
    first, which = np.nonzero(labels[near] > labels[:, None])
    cut = units(changes(label, samples[first], samples[near[first, which]]))
    # A small loop starts with shorter sides.
    reach = np.array(
        [
            norms(cut[own] - x).max()
            for x, own in zip(cut, KDTree(cut).query_ball_point(cut, 2 * _SIDE), strict=True)
        ]
    )
    cut = cut[spaced(cut, np.minimum(0.7 * _SIDE, reach / 3))]
    while True:
        x, triangles = _meshed(cut)
        labels = label(x[triangles].mean(axis=1))
        ends, middles = _cuts(label, x, triangles, labels)
        chords = x[ends[:, 1]] - x[ends[:, 0]]
        sags = middles - units(x[ends].mean(axis=1))
        is_off = (norms(sags) > _SAG * norms(chords)) & (norms(chords) > _SHORTEST)
        new = middles[is_off]
        new = new[KDTree(cut).query(new)[0] > _SHORTEST / 4]
        if not len(new):
            break
        cut = np.vstack([cut, new[spaced(new, np.full(len(new), _SHORTEST / 4))]])
    # An arc bounds as much as a side that is moved by two thirds of its sag.
    x = units(x + _at_vertices(len(x), ends, 2 / 3 * sags * ~is_off[:, None], norms(chords)))
    return labels, (ball.center + ball.radius * _lifted(x, triangles), triangles)


def _lifted(x: Array, triangles: Array) -> Array:
    """A triangle of sides a, b and c lies (a² + b² + c²) / 24 below the sphere, on average."""
    depths = (sides(x[triangles]) ** 2).sum(axis=1, keepdims=True) / 24
    return x * (1 + _at_vertices(len(x), triangles, depths, norms(areas(x[triangles]))))


def _meshed(cut: Array) -> tuple[Array, Array]:
    """Delaunay's triangles on the unit sphere, which grow away from the points of the cuts."""
    tree = KDTree(cut)
    gaps = np.minimum(tree.query(cut, [2, 3])[0].mean(axis=1), 1.2 * _SIDE)
    turns = units(np.cross(cut[:, None], spiral(12)) + 1e-9)
    rings = [
        (cut[:, None] + s * gaps[:, None, None] * turns)[s * gaps < 1.5 * _SIDE]
        for s in 1.5 ** np.arange(13)
    ]
    x = np.vstack([units(np.vstack(rings)).reshape(-1, 3), spiral(_VERTICES)])
    apart, nearest = tree.query(x, list(range(1, min(len(cut), 8) + 1)))
    size = np.minimum((gaps[nearest] + _GROWTH * apart).min(axis=1), _SIDE)
    is_ring = np.arange(len(x)) < len(x) - _VERTICES
    is_kept = (apart > 0.85 * gaps[nearest]).all(axis=1) & ~(is_ring & (size > 0.9 * _SIDE))
    order = np.flatnonzero(is_kept)[np.argsort(size[is_kept], kind="stable")]
    x = np.vstack([cut, x[order[spaced(x[order], 0.7 * size[order])]]])
    return x, _outwards(x)


def _outwards(x: Array) -> Array:
    """The triangles of the convex hull."""
    triangles = ConvexHull(x).simplices.astype(int)
    faces_in = dots(areas(x[triangles]), x[triangles[:, 0]]) < 0
    return np.where(faces_in[:, None], triangles[:, ::-1], triangles)


def _cuts(label: Label, x: Array, triangles: Array, labels: Array) -> tuple[Array, Array]:
    """The sides between unlike triangles, and the point of the true cut across from each middle."""
    other = twins(triangles) // 3
    own = np.flatnonzero(np.repeat(labels, 3) > labels[other])
    ends = half_edges(triangles)[own]
    middles = x[ends].mean(axis=1)
    across = 0.3 * np.cross(middles, x[ends[:, 1]] - x[ends[:, 0]])
    is_between = (label(middles + across) != label(middles - across))[:, None]
    centers = x[triangles].mean(axis=1)
    lo = np.where(is_between, middles + across, centers[own // 3])
    hi = np.where(is_between, middles - across, centers[other[own]])
    return ends, units(changes(label, lo, hi))


def _at_vertices(count: int, cells: Array, values: Array, weights: Array) -> Array:
    """The weighted mean of the values (cells, k) around each vertex, or 0."""
    sums = np.zeros((count, values.shape[1] + 1))
    np.add.at(sums, cells, np.column_stack([values * weights[:, None], weights])[:, None])
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)
