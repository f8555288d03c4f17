"""A system for a boundary map that was fitted as a matrix, and gives no strengths of its own."""

import numpy as np

from madbno._arrays import Array, times_real
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._basis import Trace
from madbno.engines.mfs._trainers import LeastSquares
from madbno.linalg._maps import Matrix
from madbno.potentials._2d._panel_sum import PanelSum


class MappedSystem(System2D):
    """Green's formula on the given and the predicted data, written as a sum of the basis.

    That sum is fitted to the formula's values on the boundary. From there on it is a solution like
    any other: its misfit to the data tells its error. The least-squares `fit` serves only to tell
    how the problem amplifies a misfit.
    """

    is_mapped = True

    def __init__(self, system: System2D, boundary_map: Array) -> None:
        super().__init__(
            system.conditions, system.basis, system.collocation, system.fine, system.fit
        )
        self.boundary_map = boundary_map
        boundary = system.boundary
        collocation = system.collocation
        inputs = (
            Trace.of_u(system.basis, collocation.places.points).matrix()
            * collocation.residual_weight
        )
        self._to_values = LeastSquares().fit(inputs, system.problem.working_tol)

        given = np.eye(len(boundary))
        u, flux = system.conditions.rows.cauchy_data(given, boundary_map)
        kernel = system.problem.kernel
        values = PanelSum(kernel, boundary, boundary.nodes, "cpu").apply(flux, -u).real
        if kernel.has_constant_solutions:  # G in units of the size, as the samples have it.
            offset = np.log(system.problem.domain.frame.size) / (2 * np.pi)
            values += offset * (flux @ boundary.weights)[:, None]
        values = self.conditions.balanced(values)
        onto = boundary.interpolation_to(collocation.places)
        self._values = (
            self.conditions.balanced(given) @ (onto @ values.T).T * collocation.residual_weight
        )

    @property
    def is_hierarchical(self) -> bool:
        return False

    def unknown(self, data: Array, strengths: Array) -> Array:
        return times_real(self.conditions.balanced(data), self.boundary_map)

    def unknown_adjoint(self, rows: Array) -> Array:
        return Matrix(self.unknown_matrix()).adjoint(rows)

    def unknown_matrix(self) -> Array:
        return self.conditions.balanced(np.eye(len(self.boundary))) @ self.boundary_map

    def unknown_error(self, data: Array, strengths: Array) -> Array:
        apart = np.abs(self.unknown(data, strengths) - self.unknown_trace.of(strengths))
        return apart[:, self.conditions.rows.has_slope].max(axis=1, initial=0.0)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        if np.iscomplexobj(data):
            return self.strengths(data.real, noise) + 1j * self.strengths(data.imag, noise)
        return self._to_values.strengths(data @ self._values, noise)

    def regress(self, outputs: Array) -> Array:
        if np.iscomplexobj(outputs):
            return self.regress(outputs.real) + 1j * self.regress(outputs.imag)
        return self._values @ self._to_values.regress(outputs)
