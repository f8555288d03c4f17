"""Domains that come with their triangles."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import EPS, Array, as_points, cross, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._edge import segment
from madbno.geometry._2d._loops import bounded_by
from madbno.geometry._2d._region import Region2D
from madbno.geometry._host import HostMesh
from madbno.geometry._limits import MOST_TRIANGLES, MOST_VERTICES, require_at_most
from madbno.geometry._region import DEFAULT_PART, Region, as_indices, part_name


def triangulated(
    vertices: ArrayLike, triangles: ArrayLike, parts: Mapping[str, ArrayLike] | None = None
) -> Region:
    """The region that a mesh of triangles covers, which keeps them for its sources."""
    given = as_points(vertices, "vertices", (2,), GeometryError)
    cells = as_indices(triangles, "triangles", 3, len(given))
    require_at_most(len(cells), MOST_TRIANGLES, "triangles")
    require_at_most(len(given), 3 * MOST_TRIANGLES, "vertices")
    points, merged = np.unique(given + 0.0, axis=0, return_inverse=True)
    merged, mesh = merged.ravel(), HostMesh.of(given, cells)
    cells = merged[cells]
    rounding = 4 * EPS * np.abs(points[cells]).max(initial=0.0)
    a, b = points[cells[:, 1]] - points[cells[:, 0]], points[cells[:, 2]] - points[cells[:, 0]]
    area = cross(a, b) / 2
    cells = np.where(area[:, None] < 0, cells[:, ::-1], cells)
    is_flat = np.abs(area) <= rounding * (norms(a) + norms(b))
    if is_flat.all():
        raise GeometryError("the triangles cover no area")

    following = _boundary(points, cells[~is_flat], cells[is_flat])
    require_at_most(len(following), MOST_VERTICES, "sides on its boundary")
    names: dict[int, str] = {}
    for name, pairs in (parts or {}).items():
        for i, j in merged[as_indices(pairs, f"parts[{part_name(name)!r}]", 2, len(given))]:
            start = i if following.get(i) == j else j if following.get(j) == i else None
            if start is None or names.setdefault(start, name) != name:
                fault = "is not on the boundary" if start is None else f"is in {names[start]!r} too"
                raise GeometryError(
                    f"the side from {place(points[i])} to {place(points[j])} "
                    f"of part {name!r} {fault}"
                )

    outer = bounded_by(
        [segment(names.get(i, DEFAULT_PART), points[i], points[j]) for i, j in following.items()]
    )
    if (
        abs(outer.measure - np.abs(area).sum())
        > 1e-9 * outer.measure + 10 * rounding * outer.frame.size
    ):
        raise GeometryError("the triangles overlap: their areas exceed that of their outline")
    return Region2D(outer.rings, points[cells[~is_flat]]).hosting(mesh)


def _boundary(points: Array, cells: Array, flat: Array) -> dict[int, int]:
    """The vertex that follows each one of the boundary, with the domain on the left."""
    sides: set[tuple[int, int]] = set()
    for i, j in np.stack([cells, np.roll(cells, -1, axis=1)], axis=2).reshape(-1, 2).tolist():
        if (i, j) in sides:
            raise GeometryError(
                f"triangles overlap along the side at {place(points[[i, j]].mean(axis=0))}"
            )
        sides.add((i, j))
    # A triangle of no area may close a seam, in whichever direction fits its neighbours.
    for a, b, c in flat.tolist():
        if len({a, b, c}) == 3:
            turn = {(a, b), (b, c), (c, a)}
            sides |= {(j, i) for i, j in turn} if turn & sides else turn
    following: dict[int, int] = {}
    for i, j in sorted(sides):
        if (j, i) not in sides and following.setdefault(i, j) != j:
            raise GeometryError(f"the boundary touches itself at {place(points[i])}")
    return following
