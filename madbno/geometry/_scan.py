"""Functions on the boundary, compared with the nodes' interpolant at many points between them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.geometry._boundary import BoundaryMesh, ScanPoints
from madbno.geometry._data import BoundaryData
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report

# A function that seems to be zero is searched for features this many times narrower, by dimension.
_CLOSER = {2: 10, 3: 3}


class Missed(NamedTuple):
    """The functions less their interpolants, over the patch of each node, as arrays (b, n)."""

    peak: Array  # The largest, in absolute value.
    mean: Array


def scanned(boundary: BoundaryMesh, data: BoundaryData) -> Missed:
    """What the values at the nodes miss of the functions behind them."""
    missed = Missed(np.zeros(data.values.shape), np.zeros_like(data.values))
    for group, differences in _differences(boundary, data):
        peaks = np.maximum.reduceat(np.abs(differences), group.starts, axis=1)
        means = np.add.reduceat(differences, group.starts, axis=1)
        means /= np.diff(group.starts, append=len(group.points))
        is_larger = peaks > missed.peak[:, group.nodes]
        for whole, part in zip(missed, (peaks, means), strict=True):
            whole[:, group.nodes] = np.where(is_larger, part, whole[:, group.nodes])
    return missed


def worst_point(boundary: BoundaryMesh, data: BoundaryData, row: int, node: int) -> Array:
    """The point of a node's patch at which one row of the functions is missed most."""
    largest = 0.0
    point = boundary.nodes[node]
    for group, differences in _differences(boundary, data):
        owners = np.repeat(group.nodes, np.diff(group.starts, append=len(group.points)))
        off = np.abs(differences[row]) * (owners == node)
        if off.max() > largest:
            largest = off.max()
            point = group.points[off.argmax()]
    return point


def resolved(boundary: BoundaryMesh, data: BoundaryData, batch: tuple[int, ...]) -> Array:
    """A density as (b, n); warns if it is a function that the nodes do not resolve."""
    if data.functions:
        missed = scanned(boundary, data).peak.max(axis=1)
        if (missed > boundary.tol * np.abs(data.values).max(axis=1)).any():
            facts = {"name": data.functions[0][0]}
            report(Shortfall(Kind.UNRESOLVED_DENSITY, facts=facts, tol=boundary.tol))
    values = data.values.reshape(*data.batch, len(boundary))
    return np.broadcast_to(values, (*batch, len(boundary))).reshape(math.prod(batch), len(boundary))


def _differences(boundary: BoundaryMesh, data: BoundaryData) -> Iterator[tuple[ScanPoints, Array]]:
    """The functions less their interpolants, (b, m), at one group of points after another."""
    domain = boundary.domain
    pieces = [own for _, own, _ in data.functions]
    is_zero = np.array([not data.values[:, own[boundary.piece]].any() for own in pieces])
    for closer in (1, _CLOSER[domain.dim]):
        if not pieces or not len(data.values):
            return
        wanted = np.append(np.any(pieces, axis=0), False)
        for group in boundary.scan_points(domain.frame.narrowest / closer):
            if (on := wanted[group.piece]).any():
                fitted = group.interpolated(data.values)
                differences = fitted.copy()
                data.overwrite(differences, group.points, np.where(on, group.piece, -1))
                differences -= fitted
                for i in np.flatnonzero(is_zero):
                    is_zero[i] = not differences[:, pieces[i][group.piece]].any()
                yield group, differences
        pieces = list(np.compress(is_zero, pieces, axis=0))
        is_zero = is_zero[is_zero]
