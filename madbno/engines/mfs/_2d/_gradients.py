"""Gradients very close to corners, where the noise in the strengths would swamp them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno.engines.mfs._2d._patch import Patch
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._basis import Basis
from madbno.summation._points import Points

# Within this fraction of the domain's size from a corner, rounding shows in the gradient.
_CLOSE = 1e-4

# A patch has at most about this many of the system's charges, and serves this share of its radius.
_MOST_CHARGES = 400
_SERVED = 0.25

# The most cells that meet in one corner.
_MOST_CELLS = 16

# Patches that are kept for the next call.
_KEPT_PATCHES = 256


class LocalFit(NamedTuple):
    """Some solutions as a sum that serves some of the `points`. Its misfit counts within a ball."""

    points: Array
    basis: Basis
    strengths: Array
    center: Array
    reach: float


class CloseGradients(ABC):
    """Gradients that ignore the rounding of the data, which is a tiny jump at each corner."""

    def __init__(self, system: System2D) -> None:
        self._system = system
        self._frame = system.problem.domain.frame
        self._corners = system.problem.corners

    def are_close(self, centered: Array) -> Array:
        """Which points may need them."""
        reach = _CLOSE * self._frame.size
        return self._corners.nearest(centered, within=reach)[0][:, 0] < reach

    @abstractmethod
    def fits(
        self, points: Points, known: Array, strengths: Array, size: Array
    ) -> Iterator[LocalFit]:
        """Fits without the noise, for solutions with these data, plain strengths and sizes."""

    @abstractmethod
    def matrix(self, points: Points) -> Array:
        """A linear stand-in for their gradients, (n, 2m), without the closest charges."""

    def _levels(self, charge_points: Points) -> Array:
        """What each charge must add to a solution of size 1, to be kept."""
        problem = self._system.problem
        # Tuned on smooth solutions: the closer a charge, the more it must matter.
        share = np.sqrt(1e-6 / np.clip(self._distances(charge_points), 1e-6, 0.1))
        return np.maximum(problem.working_tol * share, self._frame.rounding / problem.variation)

    def _closest(self, charge_points: Points, count: int) -> Array:
        """A noise level, (count, s), that drops the closest charges and keeps all others."""
        is_close = self._distances(charge_points) < 0.1 * np.sqrt(self._system.problem.working_tol)
        return np.broadcast_to(np.where(is_close, np.inf, 0.0), (count, len(is_close)))

    def _distances(self, charge_points: Points) -> Array:
        """From each charge to a corner, over the domain's size."""
        centered = charge_points.relative_to(self._frame.center)
        return self._corners.nearest(centered)[0][:, 0] / self._frame.size


def close_gradients(system: System2D) -> CloseGradients:
    """The kind that suits a system's fit."""
    is_ordered = not system.is_hierarchical and system.problem.partition is None
    return _ByThreshold(system) if is_ordered else _ByPatches(system)


class _ByThreshold(CloseGradients):
    """The fit itself drops what a charge adds below the noise."""

    def fits(
        self, points: Points, known: Array, strengths: Array, size: Array
    ) -> Iterator[LocalFit]:
        basis = self._system.basis
        found = self._system.strengths(known, size[:, None] * self._levels(basis.charge_points))
        yield LocalFit(np.arange(len(points)), basis, found, np.zeros(2), np.inf)

    def matrix(self, points: Points) -> Array:
        n, basis = len(self._system.boundary), self._system.basis
        strengths = self._system.strengths(np.eye(n), self._closest(basis.charge_points, n))
        return _summed(basis, strengths, points).reshape(n, -1)


class _ByPatches(CloseGradients):
    """Each corner that has close points gets a `Patch`."""

    def __init__(self, system: System2D) -> None:
        super().__init__(system)
        self._kept: dict[int, Patch] = {}

    def __reduce__(self) -> tuple[type, tuple[System2D]]:
        return _ByPatches, (self._system,)

    def are_close(self, centered: Array) -> Array:
        close = super().are_close(centered)
        distance, corner = self._corners.nearest(centered[close])
        close[close] = distance[:, 0] < _SERVED * self._radii(corner[:, 0])
        return close

    def fits(
        self, points: Points, known: Array, strengths: Array, size: Array
    ) -> Iterator[LocalFit]:
        system = self._system
        columns = np.ascontiguousarray(system.conditions.balanced(known).T)
        for group in self._groups(points):
            arcs = Points.join([patch.arc for patch, _ in group])
            on_arcs = system.field(strengths, arcs, False, 1e-3 * system.problem.working_tol)[:, 0]
            ends = np.cumsum([len(patch.arc) for patch, _ in group])
            for (patch, own), u in zip(group, np.hsplit(on_arcs, ends[:-1]), strict=True):
                noise = size[:, None] * self._levels(patch.basis.charge_points)
                found = patch.strengths((patch.to_rows @ columns).T, u, noise)
                yield LocalFit(own, patch.basis, found, patch.center, 3 * _SERVED * patch.radius)

    def matrix(self, points: Points) -> Array:
        system = self._system
        n = system.conditions.width
        needed = 2 * system.problem.dtype.itemsize * (2 * n + len(system.basis)) * len(points)
        require_memory(needed, f"gradients at {len(points):,} points by corners", "Use fewer.")
        direct = np.zeros((n, len(points), 2), system.problem.dtype)
        of_basis = np.zeros((len(system.basis), len(points), 2), system.problem.dtype)
        for group in self._groups(points):
            for patch, own in group:
                rows = patch.to_rows.shape[0]
                eye = np.eye(rows + len(patch.arc))
                noise = self._closest(patch.basis.charge_points, len(eye))
                unit = patch.strengths(eye[:, :rows], eye[:, rows:], noise)
                unit = _summed(patch.basis, unit, points[own]).reshape(len(eye), -1)
                direct[:, own] = (patch.to_rows.T @ unit[:rows]).reshape(n, -1, 2)
                on_arc = system.basis.components(patch.arc, None)
                of_basis[:, own] = (on_arc @ unit[rows:]).reshape(len(on_arc), -1, 2)
        matrix = direct.reshape(n, -1)
        matrix -= system.conditions.imbalances.T @ (system.conditions.null_vectors @ matrix)
        return matrix + system.regress(of_basis.reshape(len(of_basis), -1))

    def _groups(self, points: Points) -> Iterator[list[tuple[Patch, Array]]]:
        """The patches that the points need, some at a time, each with its own points."""
        corner = self._corners.nearest(points.relative_to(self._frame.center))[1][:, 0]
        order = np.argsort(corner, kind="stable")
        runs = np.split(order, 1 + np.flatnonzero(np.diff(corner[order]))) if len(order) else []
        for lo in range(0, len(runs), _KEPT_PATCHES):
            yield [(self._patch(int(corner[run[0]])), run) for run in runs[lo : lo + _KEPT_PATCHES]]

    def _patch(self, corner: int) -> Patch:
        if (patch := self._kept.get(corner)) is None:
            center = self._corners.points[corner]
            radius = float(self._radii(np.array([corner]))[0])
            rows, near = (
                np.array(tree.query_ball_point(center, reach, return_sorted=True), int)
                for tree, reach in zip(self._searches, (radius, 2 * radius), strict=True)
            )
            patch = Patch(self._system, corner, radius, rows, near)
            if len(self._kept) < _KEPT_PATCHES:
                self._kept[corner] = patch
        return patch

    def _radii(self, corner: Array) -> Array:
        """As large as is cheap, and small enough for the ball to have no resonance."""
        problem = self._system.problem
        centers = self._corners.points[corner]
        crowded = self._searches[1].query(centers, [_MOST_CHARGES])[0][:, 0] / 2
        apart = self._corners.nearest(centers, _MOST_CELLS + 1)[0]
        apart = np.where(apart > 0, apart, np.inf).min(axis=1)
        most = min(problem.variation, 1 / max(problem.own_rate, 1e-300))
        return np.minimum(np.clip(crowded, 0.02 * np.minimum(apart, most), most), 0.45 * apart)

    @functools.cached_property
    def _searches(self) -> tuple[KDTree, KDTree]:
        """For the collocation points, and for the charges."""
        both = self._system.collocation.places.points, self._system.basis.charge_points
        rows, charges = (KDTree(points.relative_to(self._frame.center)) for points in both)
        return rows, charges


def _summed(basis: Basis, strengths: Array, points: Points) -> Array:
    return basis.sum(strengths, points, gradient=True)[:, 1:].transpose(0, 2, 1)
