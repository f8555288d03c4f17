"""Polygons in 3D, cut into triangles."""

from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.geometry._3d._vectors import units
from madbno.geometry._delaunay import constrained


def triangles_of(vertices: Array, polygons: Sequence[Sequence[int]]) -> tuple[Array, Array]:
    """The triangles, and the polygon of each."""
    sizes = np.array([len(polygon) for polygon in polygons])
    triangles = [np.zeros((0, 3), int)]
    owners = [np.zeros(0, int)]
    for size in np.unique(sizes[sizes >= 3]).tolist():
        chosen = np.flatnonzero(sizes == size)
        rings = np.array([polygons[i] for i in chosen.tolist()])
        x = vertices[rings] - vertices[rings[:, :1]]
        wedges = np.cross(x[:, 1:-1], x[:, 2:])
        normals = units(wedges.sum(axis=1))
        is_fan = (
            dots(wedges, normals[:, None]) >= -1e-14 * norms(x).max(axis=1, keepdims=True) ** 2
        ).all(axis=1)
        fan = np.column_stack([np.zeros(size - 2, int), np.arange(1, size - 1), np.arange(2, size)])
        triangles.append(rings[is_fan][:, fan].reshape(-1, 3))
        owners.append(np.repeat(chosen[is_fan], size - 2))
        for i in np.flatnonzero(~is_fan):
            ids, first, local = np.unique(rings[i], return_index=True, return_inverse=True)
            far = x[i, norms(x[i]).argmax()]
            flat = x[i, first] @ np.array([far, np.cross(normals[i], far)]).T / (far @ far)
            rim = np.column_stack([local, np.roll(local, -1)])
            triangles.append(ids[constrained(flat, rim[rim[:, 0] != rim[:, 1]])])
            owners.append(np.full(len(triangles[-1]), chosen[i]))
    order = np.argsort(np.concatenate(owners), kind="stable")
    return np.vstack(triangles)[order], np.concatenate(owners)[order]
