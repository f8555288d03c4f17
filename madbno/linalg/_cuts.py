"""The cuts of a collocation matrix's box tree, which pass where the fewest columns reach across."""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._jit import compiled_sum
from madbno.linalg._boxes import BoxTree, Halves

# A cut is sought at this many places, and leaves at least this share of the columns on each side.
_PLACES = 12
_LEAST_SHARE = 0.3

# A column stays in a box if its depth is this share of the box's longest side. In a smaller box it
# would widen the ball that holds the box, and with that the number of near points.
_DEEP = 0.4


# A box is crowded if its farthest point is this many times as far from its shallowest column as
# most columns are. It is then cut by a sphere around that column.
_CROWDED = 6.0


class Cut(NamedTuple):
    """Points go to the first child if their `coordinate` is below `level`.

    Columns that are deeper than `depth` go to neither.
    """

    center: Array
    axis: int | None  # None for the distance from the centre.
    level: float
    depth: float

    def coordinate(self, points: Array) -> Array:
        """Along the axis, or the distance from the centre."""
        return norms(points - self.center) if self.axis is None else points[:, self.axis]


def tree_of(x: Array, y: Array, depth: Array, leaf: int, like: BoxTree | None) -> BoxTree:
    """The tree for rows at points x and columns at points y, with about `leaf` columns in a leaf.

    `depth` is each column's distance from the rows. The cuts of the tree `like` are kept, so that
    the boxes stay the same wherever the points do.
    """

    def divide(rows: Array, columns: Array, cut: Cut | None) -> Halves | None:
        if cut is None and len(columns) > leaf and len(rows):
            cut = _best_cut(x[rows], y[columns], depth[columns])
        if cut is None:
            return None
        of_rows, of_columns = (cut.coordinate(own) < cut.level for own in (x[rows], y[columns]))
        return Halves(of_rows, of_columns, depth[columns] > cut.depth, cut)

    return BoxTree(len(x), len(y), divide, like)


def _best_cut(x: Array, y: Array, depth: Array) -> Cut | None:
    """The cut near the middle that the fewest columns reach across, or None if none divides them.

    Those columns set the rank between the halves. So a thin strip is cut across, and no cut passes
    through the crowd at a corner.
    """
    center, axis, level, deep = _cheapest_cut(x, y, depth)
    return Cut(center, None if axis < 0 else axis, level, deep) if np.isfinite(level) else None


@compiled_sum
def _cheapest_cut(x: Array, y: Array, depth: Array) -> tuple[Array, int, float, float]:
    """The fields of a `Cut`, with an axis of −1 for a sphere, and an infinite level for no cut."""
    dim = x.shape[1]
    deep = 0.0
    for axis in range(dim):
        deep = max(deep, _DEEP * (x[:, axis].max() - x[:, axis].min()))
    center = y[depth.argmin()].copy()
    shallow = np.flatnonzero(depth <= deep)
    if 4 * len(shallow) < len(depth):
        return center, 0, np.inf, deep
    y = y[shallow]
    depth = depth[shallow]

    distances = np.sqrt(((y - center) ** 2).sum(axis=1))
    farthest = max(distances.max(), np.sqrt(((x - center) ** 2).sum(axis=1).max()))
    _, lo, hi = _middle(distances)
    if farthest > _CROWDED * hi > 0:
        levels = np.exp(np.linspace(np.log(max(lo, 1e-8 * hi)), np.log(farthest / 2), _PLACES))
        return center, -1, _cheapest(distances, depth, levels, True)[1], deep

    best = (np.inf, np.inf)
    best_axis = 0
    for axis in range(dim):
        along = y[:, axis].copy()
        lowest, lo, hi = _middle(along)
        levels = np.linspace(lo, hi, _PLACES)
        found = _cheapest(along, depth, levels[levels > lowest], False)
        if found[0] < best[0]:
            best = found
            best_axis = axis
    return center, best_axis, best[1], deep


@compiled_sum
def _middle(values: Array) -> tuple[float, float, float]:
    """About the least value, and the range that leaves `_LEAST_SHARE` of them on each side."""
    ranked = np.sort(values[:: 1 + len(values) // 512])
    skipped = int(_LEAST_SHARE * len(ranked))
    return ranked[0], ranked[skipped], ranked[len(ranked) - 1 - skipped]


@compiled_sum
def _cheapest(along: Array, depth: Array, levels: Array, is_sphere: bool) -> tuple[float, float]:
    """The least Σ d² / (d² + distance²) at any of the levels, and that level.

    d is the depth. A column is smooth on a sphere far smaller than that, so the radius caps it.
    """
    best = (np.inf, np.inf)
    for level in levels:
        cost = 1.0
        below = 0.0
        cap = level if is_sphere else np.inf
        for j in range(len(along)):
            reach = min(depth[j], cap) ** 2 + 1e-200
            cost += reach / (reach + (along[j] - level) ** 2)
            below += 1.0 if along[j] < level else 0.0
        # Among cuts that are about as good, the most even one is the best.
        cost *= 1.0 + 8.0 * (below / len(along) - 0.5) ** 2
        if cost < best[0]:
            best = (cost, level)
    return best
