"""Surfaces of gmsh's model as curved triangles, from its coarse mesh and its nearest points."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from madbno._arrays import Array, norms
from madbno._errors import GeometryError
from madbno.geometry._3d._bulges import Triangles
from madbno.geometry._3d._curving import distortions
from madbno.geometry._3d._draping import Draped, draped, followed
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._vectors import sides
from madbno.geometry._frame import Frame

# The sides on a circle, and on any other curve.
OPTIONS = {
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.LcIntegrationPrecision": 1e-3,
    "Mesh.MeshOnlyEmpty": 0,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 8,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MinimumCirclePoints": 9,
    "Mesh.MinimumCurvePoints": 3,
    "Mesh.RecombineAll": 0,
    "Mesh.SubdivisionAlgorithm": 0,
}

# Over the size of the shape, the least side that gmsh is to make.
_SHORTEST = 2e-3

# The meshes that are tried, until no triangle has a lower share of `distortions`.
_MOST_MESHES = 7
_LEAST_SHARE = 0.05

# By how much a side may grow with its distance from a fold.
_GRADING = 1.5

# The surfaces of gmsh's own kernel, whose curvature it takes minutes to find.
_BLENDED = "Surface"

_STRAIGHT = "Line", "Plane"
_ANALYTIC = "Cylinder", "Cone", "Sphere", "Torus"

# Newton's method starts from a grid with so many points along each axis, and ends after so many
# steps or at this share of the entity's size.
_GRID = 48
_STEPS = 12
_SETTLED = 1e-8

# The nearest points jump if their speed along a chord varies by this factor.
_UNEVEN = 2.0


def coarse_mesh(gmsh: Any, size: float) -> Draped:
    """Triangles on all surfaces, whose patches and curves are gmsh's tags. It must have `OPTIONS`.

    Where a triangle of a plane would fold, as beside a hole, the next mesh is finer.
    """
    model, surface = gmsh.model, Projections(gmsh)
    finer, spots, sizes = set[tuple[int, int]](), np.zeros((0, 3)), np.zeros(0)
    planes = [tag for _, tag in model.getEntities(2) if model.getType(2, tag) == "Plane"]
    shortest = min((length for length in _lengths(gmsh) if length > 1e-9 * size), default=size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", min(_SHORTEST * size, shortest / 10))

    def size_at(dim: int, tag: int, x: float, y: float, z: float, own: float) -> float:
        if dim == 2 and tag in bare:
            return size
        if (dim, tag) not in finer:
            return own
        return min(own, float((sizes + _GRADING * cdist([(x, y, z)], spots)).min()))

    for done in range(_MOST_MESHES):
        model.mesh.clear()
        model.mesh.removeConstraints()
        bare = _lay_strips(gmsh, {tag for dim, tag in finer if dim == 2})
        model.mesh.setSizeCallback(size_at)
        mesh = _generated(gmsh)
        model.mesh.removeSizeCallback()
        shape = Triangles(mesh.vertices[mesh.triangles], followed(mesh, surface, size, {})[1])
        is_bad = (distortions(shape)[1] < _LEAST_SHARE) & np.isin(mesh.patch, planes)
        if not is_bad.any():
            break
        corners = shape.corners[is_bad]
        shortest_side = np.arange(len(corners)), sides(corners).argmin(axis=1)
        spots = np.vstack([spots, (corners + np.roll(corners, -1, axis=1))[shortest_side] / 2])
        sizes = np.concatenate([sizes, sides(corners)[shortest_side] * (0.6 if done else 1.0)])
        for tag in np.unique(mesh.patch[is_bad]).tolist():
            finer |= {(2, tag), *((1, own) for own in model.getAdjacencies(2, tag)[1].tolist())}
    return mesh


def _generated(gmsh: Any) -> Draped:
    model = gmsh.model
    try:
        model.mesh.generate(2)
    except Exception as cause:  # gmsh raises nothing narrower.
        raise GeometryError(f"gmsh could not mesh the surface: {cause}") from None
    tags, coordinates, _ = model.mesh.getNodes()
    vertices = np.zeros((int(tags.max()) + 1, 3))
    vertices[tags] = coordinates.reshape(-1, 3)

    def cells(dim: int) -> Array:
        rows = [np.zeros((0, dim + 2), int)]
        for _, tag in model.getEntities(dim):
            own = model.mesh.getElementsByType(dim, tag)[1].astype(int).reshape(-1, dim + 1)
            if dim == 2 and not len(own):
                raise GeometryError(f"gmsh could not mesh the surface numbered {tag}")
            rows.append(np.column_stack([own, np.full(len(own), tag)]))
        found = np.vstack(rows)
        return found[(found[:, :-1] != np.roll(found[:, :-1], 1, axis=1)).all(axis=1)]

    triangles = cells(2)
    return Draped(vertices, triangles[:, :3], triangles[:, 3], cells(1))


def curved_facets(gmsh: Any, mesh: Draped, size: float, frame: Frame | None = None) -> Facets:
    """Some of that mesh on the true surfaces, each of which is a part. They have no model yet."""
    mesh, bulges = draped(mesh, Projections(gmsh), size, frame)
    facets = Facets(mesh.vertices, mesh.triangles, mesh.patch, None, False, bulges, None)
    return facets.only(np.arange(len(facets)))


def read_surfaces(gmsh: Any, surfaces: list[int]) -> Facets:
    """Some surfaces of a user's model, whatever that says of their mesh."""
    model = gmsh.model
    for name, value in OPTIONS.items():
        gmsh.option.setNumber(name, value)
    if any(model.getType(*own) == _BLENDED for own in model.getEntities(2)):
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 1)
    model.mesh.removeSizeCallback()
    for field in model.mesh.field.list():
        model.mesh.field.remove(field)
    size = float(norms(np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0)))
    mesh = coarse_mesh(gmsh, size)
    own = np.isin(mesh.patch, surfaces)
    return curved_facets(
        gmsh, mesh._replace(triangles=mesh.triangles[own], patch=mesh.patch[own]), size
    )


class Projections:
    """The nearest points on the model's surfaces and curves."""

    def __init__(self, gmsh: Any) -> None:
        self._model = gmsh.model
        self._grids: dict[tuple[int, int], tuple[Array, KDTree]] = {}

    def onto(self, patch: Array, x: Array) -> Array:
        return self._nearest(2, patch, x)

    def across(self, patch: Array, ends: Array, shares: Array) -> Array:
        return self._path(2, patch, ends, shares)

    def along(self, curve: Array, ends: Array, shares: Array) -> Array:
        return self._path(1, curve, ends, shares)

    def _path(self, dim: int, tags: Array, ends: Array, shares: Array) -> Array:
        """The points nearest to a chord; or where those jump, a straight line of the parameters."""
        found = self._nearest(dim, tags, _between(ends, shares))
        steps = _steps(ends, found)
        speeds = steps / np.diff(shares, prepend=0, append=1)
        jumps = speeds.max(axis=1) > _UNEVEN * speeds.min(axis=1)
        for tag in np.unique(tags[jumps]).tolist():
            if self._model.getType(dim, tag) in _ANALYTIC:
                continue
            own = np.flatnonzero(jumps & (tags == tag))
            t = self._model.getParametrization(dim, tag, ends[own].ravel()).reshape(-1, 2, dim)
            x = self._model.getValue(dim, tag, _between(t, shares).ravel()).reshape(len(own), -1, 3)
            # A line that would cross a seam goes the long way round.
            is_short = _steps(ends[own], x).sum(axis=1) < _UNEVEN * steps[own].sum(axis=1)
            found[own[is_short]] = x[is_short]
        return found

    def _nearest(self, dim: int, tags: Array, x: Array) -> Array:
        found = x.copy()
        for tag in np.unique(tags).tolist():
            if (kind := self._model.getType(dim, tag)) not in _STRAIGHT:
                own = x[tags == tag].reshape(-1, 3)
                points = (
                    np.full(own.shape, np.nan)
                    if kind in _ANALYTIC
                    else self._by_newton(dim, tag, own)
                )
                if (is_left := np.isnan(points[:, 0])).any():
                    rest = self._model.getClosestPoint(dim, tag, own[is_left].ravel())[0]
                    if len(rest) != 3 * is_left.sum():
                        raise GeometryError(f"gmsh finds no nearest point on its entity {tag}")
                    points[is_left] = rest.reshape(-1, 3)
                found[tags == tag] = points.reshape(-1, *x.shape[1:])
        return found

    def _by_newton(self, dim: int, tag: int, x: Array) -> Array:
        """The nearest points, or NaN. On a spline, gmsh's own search is a hundred times slower."""
        model = self._model
        lo, hi = model.getParametrizationBounds(dim, tag)
        if (dim, tag) not in self._grids:
            shares = (np.argwhere(np.ones((_GRID,) * dim)) + 0.5) / _GRID
            grid = lo + (hi - lo) * shares
            self._grids[dim, tag] = (
                grid,
                KDTree(model.getValue(dim, tag, grid.ravel()).reshape(-1, 3)),
            )
        grid, tree = self._grids[dim, tag]
        found, left = np.full(x.shape, np.nan), np.arange(len(x))
        t, size = grid[tree.query(x)[1]], norms(tree.maxes - tree.mins)
        for _ in range(_STEPS):
            points = model.getValue(dim, tag, t.ravel()).reshape(-1, 3)
            slopes = model.getDerivative(dim, tag, t.ravel()).reshape(-1, dim, 3)
            metric = slopes @ slopes.swapaxes(1, 2)
            metric += (
                1e-14 * np.eye(dim) * np.trace(metric, axis1=1, axis2=2)[:, None, None] + 1e-300
            )
            steps = np.linalg.solve(metric, slopes @ (x[left] - points)[..., None])
            moves = (steps * slopes).sum(axis=1)
            is_done = norms(moves) < _SETTLED * size
            found[left[is_done]] = (points + moves)[is_done]
            t, left = np.clip(t + steps[..., 0], lo, hi)[~is_done], left[~is_done]
            if not len(left):
                break
        return found


def _between(ends: Array, shares: Array) -> Array:
    return ends[:, :1] + shares[:, None] * (ends[:, 1:] - ends[:, :1])


def _steps(ends: Array, points: Array) -> Array:
    return norms(np.diff(np.concatenate([ends[:, :1], points, ends[:, 1:]], axis=1), axis=1))


def _lengths(gmsh: Any) -> list[float]:
    """The diagonals of the boxes around the curves that are not straight."""
    model = gmsh.model
    curves = [tag for _, tag in model.getEntities(1) if model.getType(1, tag) != "Line"]
    boxes = np.reshape([model.getBoundingBox(1, tag) for tag in curves], (-1, 2, 3))
    return [own for own in np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1).tolist() if own > 1e-6]


def _lay_strips(gmsh: Any, plain: set[int]) -> set[int]:
    """Leave straight lines whole between planes and *strips*, but for the `plain` surfaces.

    A strip is a cylinder between lines and circles. It returns the surfaces whose curvature is to
    add no points.
    """
    model = gmsh.model
    kinds = {tag: model.getType(2, tag) for _, tag in model.getEntities(2)}
    rims = {tag: set(model.getAdjacencies(2, tag)[1].tolist()) for tag in kinds}
    curves = {tag: model.getType(1, tag) for _, tag in model.getEntities(1)}
    beside = {tag: set(model.getAdjacencies(1, tag)[0].tolist()) for tag in curves}
    lines = {tag for tag, kind in curves.items() if kind == "Line"}
    planes = {tag for tag, kind in kinds.items() if kind == "Plane"}
    strips = {
        tag
        for tag, kind in kinds.items()
        if kind == "Cylinder"
        and tag not in plain
        and all(curves[own] in ("Line", "Circle") for own in rims[tag])
        and len(rims[tag] & lines) <= 2
    }
    while lost := {
        s for s in strips if any(beside[own] - strips - planes for own in rims[s] & lines)
    }:
        strips -= lost
    for tag in lines:
        if beside[tag] <= (strips | planes) - plain:
            model.mesh.setTransfiniteCurve(tag, 2)
    polygons = {tag for tag in planes if rims[tag] <= lines}
    for tag in planes - polygons:
        model.mesh.setSizeFromBoundary(2, tag, int(tag not in plain))
    return strips | polygons
