"""Floating parts, which move as rigid bodies under given forces and torques.

They are fitted as held parts. With F the resultants of the traction on them while they stand still,
and R the resistance matrix, the motions V that the loads T cause solve V R = T − F. Where nothing
else holds the domain, further equations set its level.
"""

import functools

import numpy as np
from scipy import sparse

from madbno._arrays import Array, norms
from madbno.engines.mfs.kelvin._system import KelvinSystem
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, SparseMatrix
from madbno.summation._jets import rigid_motions


class Bodies:
    """The 3 or 6 motions of each, in the units of u: a rate of turning is times its `radius`."""

    def __init__(self, system: KelvinSystem) -> None:
        users, boundary = system.users, system.boundary
        dim, size = users.moduli.dim, users.problem.domain.frame.size
        self.parts = users.problem.floating
        self.centroids = np.array([users.centroid_of(part) for part in self.parts])
        self.units = np.ones((len(self.parts), 3 * dim - 3))
        self.is_floating = users.rows.has_slope & system.conditions.is_held
        blocks, functionals = [], []
        for part, centroid, units in zip(self.parts, self.centroids, self.units, strict=True):
            motions = users.motions_of(part)
            units[dim:] = norms(motions[dim:]).max()
            own = sparse.csr_array(motions.reshape(len(units), -1) / units[:, None])
            rows = np.flatnonzero(boundary.mask(part).repeat(dim))
            blocks.append(
                sparse.csr_array(
                    (own.data, rows[own.indices], own.indptr), (len(units), users.width)
                )
            )
            wrench = system.wrench(part)
            wrench[:, dim:] -= wrench[:, :dim] @ rigid_motions(centroid[None])[dim:, 0].T
            functionals.append(wrench * (size / units / boundary.weights.sum()))
        self.modes = sparse.csr_array(sparse.vstack(blocks))  # From V to the rows.
        count = self.modes.shape[0]
        of_basis = np.hstack([*functionals, system.levels(users)])
        of_data = system.regress(of_basis)
        if (
            users.has_free_pressure
            and (np.abs(self.modes @ system.conditions.outflow) > 1e-9).any()
        ):
            raise ValueError(
                "a floating part that is a piston in a closed, incompressible medium cannot move. "
                "Give the traction on some other part"
            )
        top = self.modes @ of_data
        bordered = np.vstack([top, np.pad(top[:, count:].T, [(0, 0), (0, len(users.free))])])
        inverse = np.linalg.inv(bordered)[:, :count]
        self.of_basis = of_basis @ inverse  # The error in V is this result of that in u.
        self._of_held = -of_data @ inverse
        self._resultants = sparse.csr_array((self.modes * users.shares).T)
        self._of_loads = inverse[:count]

    def motions(self, loads: Array, held: Array) -> Array:
        """V, for the loads and the u that the rows give, (b, n d), with the bodies at rest."""
        return (loads @ self._resultants) @ self._of_loads + held @ self._of_held

    @functools.cached_property
    def as_held(self) -> LinearMap:
        """From the user's rows to those in which the bodies have their motions."""
        is_held = 1.0 * ~self.is_floating
        to_motions = is_held[:, None] * self._of_held + self._resultants @ self._of_loads
        moving = Chain(Matrix(to_motions), SparseMatrix(self.modes))
        blocks = [Block(ALL, ALL, SparseMatrix.diagonal(is_held)), Block(ALL, ALL, moving)]
        return BlockSum(moving.shape, blocks)
