"""Points, with their places relative to the surface."""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, spiral
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._boundary import user_points

# The steps to a point's companions, over its depth.
_AROUND = 0.25 * spiral(3)


class Located(NamedTuple):
    """Points of the frame, with their cells, their nearest faces, and the distances to those."""

    x: Array
    cell: Array
    face: Array
    depth: Array

    @classmethod
    def of(cls, surface: Surface, x: Array) -> "Located":
        """The depth of a point on the surface is 0."""
        problem, domain = surface.problem, surface.domain
        face, _, depth = domain.nearest(x)
        cell = problem.compartments[problem.cells_at(user_points(domain, x))]
        is_on = (depth <= 2 * domain.surface_tol) & (surface.is_seam | ~problem.is_seam)[face]
        return cls(x, cell, face, np.where(is_on, 0.0, np.maximum(depth, 1e-300)))

    @classmethod
    def of_nodes(cls, surface: Surface, nodes: Array) -> "Located":
        """Some nodes, each on its own face."""
        face = surface.boundary.piece[nodes]
        return cls(
            surface.boundary.local_nodes[nodes], surface.cell[face], face, np.zeros(len(face))
        )

    def only(self, index: Array) -> "Located":
        """Some of them."""
        return Located(*(array[index] for array in self))

    def companions(self) -> "Located":
        """A few points around each of those that lie off the surface."""
        own = self.only(np.repeat(np.flatnonzero(self.depth), len(_AROUND)))
        return own._replace(x=own.x + own.depth[:, None] * np.resize(_AROUND, own.x.shape))

    def followed_by(self, other: "Located") -> "Located":
        """The points of both."""
        return Located(*map(np.concatenate, zip(self, other, strict=True)))
