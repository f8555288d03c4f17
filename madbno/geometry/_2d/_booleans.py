"""Unions, intersections and differences: outlines are cut where they meet, and stretches kept."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._crossings import Chords, Cuts, crossings
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._loops import WELD, merged
from madbno.geometry._2d._outline import Outline, outward
from madbno.geometry._2d._region import Region2D, enclosed_by
from madbno.geometry._2d._stretches import Stretch, edges_of, stretches
from madbno.geometry._frame import Frame
from madbno.geometry._graph import components
from madbno.geometry._region import TRUTH, Region
from madbno.geometry._shapely import shapely

# The shares of a stretch at which it is compared with the other region.
_SHARES = np.array([0.07, 0.29, 0.47, 0.68, 0.91])


def combined(operation: str, first: Region2D, second: Region2D) -> Region:
    """The result of one of the operations. A stretch that both share keeps the first's name."""
    if operation == "difference" and second.is_thin.all() and not second.is_exterior:
        return first.less([second])
    if first.is_thin.any() or second.is_thin.any():
        raise GeometryError(f"{operation}() takes no shape with a slit; subtract the slits last")
    truth = TRUTH[operation]
    frame, weld = weld_for([first, second])
    edges: list[Edge] = []
    for side, cut in enumerate(cut_where_they_meet([first.outline, second.outline], frame, weld)):
        own, other = (second, first) if side else (first, second)
        table = truth.T if side else truth
        is_shared, left, right = beside(own.outline, cut, other, weld)
        inner, outer = table[1, left.astype(int)], table[0, right.astype(int)]
        for is_turned in (False, True):
            is_kept = (inner != outer) & (outer == is_turned) & ~(is_shared & bool(side))
            found = edges_of(own.outline, [cut[i] for i in np.flatnonzero(is_kept)])
            edges += [edge.reversed() if is_turned else edge for _, edge in found]
    is_exterior = bool(truth[int(first.is_exterior), int(second.is_exterior)])
    try:
        return assembled(edges, is_exterior, frame.rounding)
    except GeometryError as fault:
        raise GeometryError(f"the {operation} {fault}") from None


def weld_for(regions: Sequence[Region2D]) -> tuple[Frame, float]:
    """A frame around them all, and the distance within which their points count as one."""
    corners = np.vstack([region.frame.corners for region in regions])
    extent = np.ptp(corners, axis=0)
    frame = Frame(corners.min(axis=0) + extent / 2, extent, float(norms(extent)))
    return frame, WELD * min(region.frame.size for region in regions) + 4 * frame.rounding


def cut_where_they_meet(
    outlines: Sequence[Outline], frame: Frame, weld: float
) -> list[list[Stretch]]:
    """Each, cut where it crosses another or has a corner of one on it. Close points become one."""
    chords = [Chords(outline, frame) for outline in outlines]
    reach = weld * frame.scale
    places = [[Cuts(np.zeros(0, int), np.zeros(0), np.zeros((0, 2)))] for _ in outlines]
    vertices = [outline.starts for outline in outlines]
    boxes = np.array([own.box(reach) for own in chords])
    for i, j in shapely.STRtree(boxes).query(boxes).T.tolist():
        if i < j:
            crossed = crossings(chords[i], chords[j], reach)
            vertices.append(crossed[0].points)
            for own, other, cuts in zip((i, j), (j, i), crossed, strict=True):
                places[own] += [cuts, chords[own].through(outlines[other].starts, reach)]
    points = np.vstack(vertices)
    tree = KDTree(frame.to_local(points))
    label = components(len(points), *tree.query_pairs(2 * reach, output_type="ndarray").T)
    welded = points[np.unique(label, return_index=True)[1]]

    def vertex(x: Array) -> Array:
        return label[tree.query(frame.to_local(x))[1]]

    found = []
    for outline, groups in zip(outlines, places, strict=True):
        cuts = Cuts(*map(np.concatenate, zip(*groups, strict=True)))
        at, ends = vertex(cuts.points), np.array([vertex(outline.starts), vertex(outline.ends)])
        kept = np.unique(cuts.edge * len(welded) + at, return_index=True)[1]
        kept = kept[(ends[:, cuts.edge[kept]] != at[kept]).all(axis=0)]
        pieces = stretches(outline, cuts.edge[kept], cuts.t[kept], welded[at[kept]])
        a, b = (welded[vertex(np.array([s[i] for s in pieces]))] for i in (3, 4))
        is_loop = outline.previous == np.arange(len(outline.edges))
        found.append(
            [
                stretch._replace(start=start, end=end)
                for stretch, start, end in zip(pieces, a, b, strict=True)
                if (start != end).any() or is_loop[stretch.edge]
            ]
        )
    return found


def beside(
    outline: Outline, cut: list[Stretch], other: Region2D, weld: float
) -> tuple[Array, Array, Array]:
    """Which stretches lie on the other's boundary, and which have it on their left and right."""
    edge, lo, hi = (np.array([stretch[i] for stretch in cut]) for i in range(3))
    t = (lo[:, None] + (hi - lo)[:, None] * _SHARES).ravel()
    edge = np.repeat(edge, len(_SHARES))
    x = outline.points(edge, t).relative_to(other.frame.center)
    away = x - other.locator.nearest(x)
    distance = norms(away).reshape(len(cut), -1)
    is_shared = distance.max(axis=1) <= 2 * weld
    inside = other.locator.contains(x, 0.0).reshape(distance.shape)
    is_clear = distance > 2 * weld
    if (is_mixed := (is_clear & inside).any(axis=1) & (is_clear & ~inside).any(axis=1)).any():
        where = place(x[is_mixed.argmax() * len(_SHARES)] + other.frame.center)
        raise GeometryError(
            f"the outline through {where} crosses the other at too flat an angle to tell where; "
            "move one of them a little"
        )
    chosen = np.arange(len(cut)) * len(_SHARES) + np.where(is_shared, 2, distance.argmax(axis=1))
    normals = outward(outline.velocity(edge[chosen], t[chosen]))
    on_it = x[chosen] - is_shared[:, None] * dots(away[chosen], normals)[:, None] * normals
    step = is_shared[:, None] * weld * normals
    left, right = (other.locator.contains(on_it + sign * step, 0.0) for sign in (-1, 1))
    return is_shared, left, right


def loops_of(edges: list[Edge]) -> list[list[Edge]]:
    """The loops that directed edges make. A fault is worded to follow "the union"."""
    leaving: dict[tuple[float, ...], Edge] = {}
    for edge in edges:
        if leaving.setdefault(tuple(edge.start), edge) is not edge:
            raise GeometryError(
                f"is in pieces that meet only at {place(edge.start)}, or touches itself there"
            )
    loops = []
    while leaving:
        loop = [leaving.pop(next(iter(leaving)))]
        while (loop[-1].end != loop[0].start).any():
            if (key := tuple(loop[-1].end)) not in leaving:
                raise GeometryError(
                    f"cannot be traced at {place(key)}, where the outlines all but touch; move one "
                    "of them a little"
                )
            loop.append(leaving.pop(key))
        loops.append(loop)
    return loops


def assembled(edges: list[Edge], is_exterior: bool, rounding: float) -> Region:
    """The region on the left of directed edges. A fault is worded as in `loops_of`."""
    if not edges:
        raise GeometryError("is the whole plane" if is_exterior else "is empty")
    outer, holes = list[list[Edge]](), list[list[Edge]]()
    for loop in (merged(loop, rounding) for loop in loops_of(edges)):
        (outer if Region2D([loop]).measure > 0 else holes).append(loop)
    if len(outer) > (not is_exterior):
        raise GeometryError(
            f"is in {len(outer) + is_exterior} pieces, and a domain must be one; one passes "
            f"through {place(outer[-1][0].start)}"
        )
    try:
        regions = [enclosed_by(loop) for loop in outer + holes]
        whole = regions[0].exterior() if is_exterior else regions[0]
        return whole.less(regions[1:])
    except GeometryError as cause:
        where = str(cause).partition(". To")[0].rpartition(" at ")[2]
        raise GeometryError(f"touches itself, or is in pieces that touch, at {where}") from None
