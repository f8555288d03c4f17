"""Flat panels, which are convex quadrilaterals or triangles, and the ways to cut them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno.polynomials._panel_rules import PanelRule


class Quadrature(NamedTuple):
    """Points on panels, in the order of the panels."""

    x: Array
    weights: Array
    panel: Array
    starts: Array  # The first point of each panel.


class Cut(NamedTuple):
    """The pieces of some panels."""

    panels: "Panels"
    parent: Array
    side: Array  # (n, 4): the side of the parent that each side is a part of, or −1.


@dataclass(frozen=True, eq=False)
class Panels:
    """Each is the bilinear image of the unit square, with its corners counter-clockwise.

    Side i runs from corner i to the next, so the sides are v = 0, u = 1, v = 1 and u = 0. A
    triangle has its last corner twice. Panels need not meet corner to corner.
    """

    corners: Array  # (n, 4, 3)
    normals: Array

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, index: Array | slice) -> "Panels":
        return Panels(self.corners[index], self.normals[index])

    @staticmethod
    def join(groups: Sequence["Panels"]) -> "Panels":
        """One group after another."""
        corners = np.vstack([group.corners for group in groups])
        return Panels(corners, np.vstack([group.normals for group in groups]))

    @functools.cached_property
    def is_triangle(self) -> Array:
        """Which have three corners."""
        return (self.corners[:, 2] == self.corners[:, 3]).all(axis=1)

    @functools.cached_property
    def areas(self) -> Array:
        """From the two diagonals."""
        c = self.corners
        return dots(np.cross(c[:, 2] - c[:, 0], c[:, 3] - c[:, 1]), self.normals) / 2

    @functools.cached_property
    def lengths(self) -> Array:
        """Of the sides, (n, 4)."""
        return norms(np.roll(self.corners, -1, axis=1) - self.corners)

    @functools.cached_property
    def widths(self) -> Array:
        """The extent across the longest side."""
        return self.areas * (1 + self.is_triangle) / self.lengths.max(axis=1)

    @functools.cached_property
    def centers(self) -> Array:
        """The centroids."""
        c = self.corners
        first = dots(np.cross(c[:, 1] - c[:, 0], c[:, 2] - c[:, 0]), self.normals) / 2
        share = np.clip(first / self.areas, 0, 1)[:, None]
        return (c[:, 0] + c[:, 2] + share * c[:, 1] + (1 - share) * c[:, 3]) / 3

    @functools.cached_property
    def tree(self) -> KDTree:
        """Of the centres."""
        return KDTree(self.centers)

    @functools.cached_property
    def radii(self) -> Array:
        """From the centroid to the furthest corner."""
        return norms(self.corners - self.centers[:, None]).max(axis=1, initial=0.0)

    def flattened(self) -> "Panels":
        """With the corners of each in one plane, which rough coordinates leave by a hair."""
        heights = dots(self.corners - self.centers[:, None], self.normals[:, None])
        return Panels(self.corners - heights[..., None] * self.normals[:, None], self.normals)

    def on_rule(self, rule: PanelRule) -> tuple[Array, Array]:
        """The points (n, k, 3) and the weights (n, k) of one rule on all the panels."""
        u, v = rule.nodes.T
        shapes = np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])
        sides = np.roll(self.corners, -1, axis=1) - self.corners
        jacobians = dots(np.cross(np.roll(sides, 1, axis=1), sides), self.normals[:, None])
        return shapes @ self.corners, jacobians @ shapes.T * rule.weights

    def quadrature(self, kind: Array, rule_of: Callable[[bool, int], PanelRule]) -> Quadrature:
        """The rule `rule_of(is_triangle, kind)` on each panel."""
        keys, group = np.unique(2 * kind + self.is_triangle, return_inverse=True)
        rules = [rule_of(bool(key % 2), key // 2) for key in keys.tolist()]
        counts = np.array([len(rule.weights) for rule in rules], int)[group]
        starts = np.cumsum(counts) - counts
        x = np.empty((counts.sum(), 3))
        weights = np.empty(len(x))
        for i, rule in enumerate(rules):
            own = np.flatnonzero(group == i)
            rows = starts[own, None] + np.arange(len(rule.weights))
            x[rows], weights[rows] = self[own].on_rule(rule)
        return Quadrature(x, weights, np.repeat(np.arange(len(self)), counts), starts)

    def in_thirds(self) -> Cut:
        """Triangles as three quadrilaterals each, one at each corner."""
        tips = self.corners[:, :3]
        middles = (tips + np.roll(tips, -1, axis=1)) / 2
        centers = np.broadcast_to(self.centers[:, None], tips.shape)
        corners = np.stack([tips, middles, centers, np.roll(middles, 1, axis=1)], axis=2)
        parent = np.repeat(np.arange(len(self)), 3)
        side = np.tile([[0, -1, -1, 3], [1, -1, -1, 0], [3, -1, -1, 1]], (len(self), 1))
        return Cut(Panels(corners.reshape(-1, 4, 3), self.normals[parent]), parent, side)

    def cut_at(self, breaks: tuple[Array, Array]) -> Cut:
        """Quadrilaterals cut along lines of constant u and v, given as rows padded with NaN."""
        ends = np.broadcast_to([0.0, 1.0], (len(self), 2))
        us, vs = (np.sort(np.hstack([ends, own]), axis=1) for own in breaks)
        across, up = (np.isfinite(own).sum(axis=1) - 1 for own in (us, vs))
        counts = across * up
        parent = np.repeat(np.arange(len(self)), counts)
        within = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        j, i = np.divmod(within, across[parent])
        u = us[parent[:, None], i[:, None] + [0, 1, 1, 0]]
        v = vs[parent[:, None], j[:, None] + [0, 0, 1, 1]]
        shapes = np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=2)
        is_outer = np.column_stack([v[:, 0] == 0, u[:, 1] == 1, v[:, 2] == 1, u[:, 0] == 0])
        pieces = Panels(shapes @ self.corners[parent], self.normals[parent])
        return Cut(pieces, parent, np.where(is_outer, np.arange(4), -1))
