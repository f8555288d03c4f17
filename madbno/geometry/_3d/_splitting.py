"""Two ways to cut triangles so that they still meet side to side."""

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._graph import edges_of

# The pieces of a triangle 0 1 2 whose sides from those corners are cut at 3, 4 and 5: the first
# side; the first two, with either diagonal; and all three.
_PIECES = (
    [(0, 3, 2), (3, 1, 2)],
    [(3, 1, 4), (0, 3, 4), (0, 4, 2)],
    [(3, 1, 4), (0, 3, 2), (3, 4, 2)],
    [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
)


def split(vertices: Array, triangles: Array, shares: Array) -> tuple[Array, Array, Array]:
    """The vertices and the triangles after the cuts, and the old triangle of each, in their order.

    Each edge of `edges_of` is cut at a share of the way from its first end, unless that is NaN.
    Old vertices keep their numbers, and a triangle that is not cut keeps the order of its corners.
    """
    ends, edge, _ = edges_of(triangles)
    is_cut = np.isfinite(shares)
    first, second = vertices[ends[is_cut].T]
    cuts = np.where(is_cut, len(vertices) + np.cumsum(is_cut) - 1, -1)[edge].reshape(-1, 3)
    vertices = np.vstack([vertices, first + shares[is_cut, None] * (second - first)])

    count = (cuts >= 0).sum(axis=1)
    start = np.where(count == 2, (cuts < 0).argmax(axis=1) + 1, (cuts >= 0).argmax(axis=1))
    turned = np.arange(len(triangles))[:, None], (start[:, None] + np.arange(3)) % 3
    points = np.hstack([triangles[turned], cuts[turned]])
    diagonals = norms(vertices[points[:, [0, 3]]] - vertices[points[:, [4, 2]]])
    pattern = count + (count == 3) + (count == 2) * (diagonals[:, 1] < diagonals[:, 0])
    found, parent = [triangles[count == 0]], [np.flatnonzero(count == 0)]
    for number, pieces in enumerate(_PIECES, 1):
        own = np.flatnonzero(pattern == number)
        found.append(points[own][:, pieces].reshape(-1, 3))
        parent.append(np.repeat(own, len(pieces)))
    order = np.argsort(np.concatenate(parent), kind="stable")
    return vertices, np.vstack(found)[order], np.concatenate(parent)[order]


def layered(
    vertices: Array, triangles: Array, is_chosen: Array, is_crease: Array, share: float
) -> tuple[Array, Array, Array]:
    """As `split`, for a layer around the chosen vertices and along the creases from them.

    `is_crease` marks sides, (triangles, 3), which stay whole. Any other is cut at that share of the
    way from each chosen end. A chosen corner between two creases moves inwards along both.
    """
    before = np.roll(triangles, 1, axis=1)
    after = np.roll(triangles, -1, axis=1)
    moves, is_in, is_out = is_chosen[triangles], np.roll(is_crease, 1, axis=1), is_crease
    corner = np.broadcast_to(triangles, (2, *triangles.shape))
    is_cut = moves & ~np.array([is_in, is_out])
    keys, number = np.unique(
        corner[is_cut] * len(vertices) + np.array([before, after])[is_cut], return_inverse=True
    )
    start, end = vertices[np.array(np.divmod(keys, len(vertices)))]
    is_inner = moves & is_in & is_out
    x = vertices[triangles[is_inner]]
    inner = x + share * (vertices[before[is_inner]] + vertices[after[is_inner]] - 2 * x)

    # What each corner becomes, on the side that arrives there and on the one that leaves.
    points = corner.copy()
    points[is_cut] = len(vertices) + number
    points = np.where(is_cut[::-1] & ~is_cut, points[::-1], points)
    points[:, is_inner] = len(vertices) + len(keys) + np.arange(len(inner))
    arriving, leaving = points
    following = np.roll(arriving, -1, axis=1)
    pieces = np.stack(
        [
            np.stack([triangles, leaving, arriving], axis=2),
            np.where(is_out[..., None], np.stack([triangles, after, following], axis=2), 0),
            np.where(is_out[..., None], np.stack([triangles, following, leaving], axis=2), 0),
            np.stack([leaving, following, np.roll(leaving, -1, axis=1)], axis=2),
        ],
        axis=1,
    ).reshape(len(triangles), -1, 3)
    pieces = np.concatenate([pieces, leaving[:, None]], axis=1)
    has_area = (pieces != np.roll(pieces, 1, axis=2)).all(axis=2)
    return (
        np.vstack([vertices, start + share * (end - start), inner]),
        pieces[has_area],
        np.nonzero(has_area)[0],
    )
