"""What pairs of vertices connect."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from madbno._arrays import Array


def components(count: int, first: Array, second: Array) -> Array:
    """Labels of `count` things, equal for those that pairs link."""
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(links, directed=False)[1].astype(int)


def runs(ends: Array, stops: Array) -> Iterator[tuple[Array, Array]]:
    """The vertices and the edges along each path that edges (e, 2) form between `stops`.

    A path also stops at a vertex with other than two edges. Those that never stop are loops.
    """
    at: dict[int, list[int]] = {}
    pairs = ends.tolist()
    used = np.zeros(len(ends), bool)
    for edge, pair in enumerate(pairs):
        for vertex in pair:
            at.setdefault(vertex, []).append(edge)
    is_stop = {vertex: len(edges) != 2 or bool(stops[vertex]) for vertex, edges in at.items()}
    for start in sorted(at, key=lambda vertex: not is_stop[vertex]):
        for edge in at[start]:
            path = [start]
            edges = []
            while not used[edge]:
                used[edge] = True
                edges.append(edge)
                path.append(sum(pairs[edge]) - path[-1])
                if not is_stop[path[-1]]:
                    edge = sum(at[path[-1]]) - edge
            if edges:
                yield np.array(path), np.array(edges)


def half_edges(triangles: Array) -> Array:
    """Row 3t + i runs from corner i of triangle t to the next."""
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)


def edges_of(triangles: Array) -> tuple[Array, Array, Array]:
    """The pairs of vertices, the pair of each half edge, and how many triangles each has."""
    ends = np.sort(half_edges(triangles), axis=1)
    top = triangles.max(initial=0) + 1
    keys, index, uses = np.unique(ends @ [top, 1], return_inverse=True, return_counts=True)
    return np.column_stack(np.divmod(keys, top)), index, uses


def joined_by_sides(labels: Array) -> Array:
    """The component of each triangle, where those join whose sides (3t,) have a label in common."""
    count = len(labels) // 3
    return components(count + labels.max() + 1, np.arange(3 * count) // 3, count + labels)[:count]
