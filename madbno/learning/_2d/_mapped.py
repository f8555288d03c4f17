"""A model for a boundary map that was fitted as a matrix, and gives no strengths of its own."""

import numpy as np

from madbno._arrays import Array
from madbno.learning._2d._system import System2D
from madbno.learning._basis import Trace
from madbno.learning._trainers import LeastSquares
from madbno.potentials._2d._panel_sum import Integrator


class MappedSystem(System2D):
    """Green's formula on the given and the predicted data, written as a combination of samples.

    That combination is fitted to the formula's values on the boundary. From there on it is a
    solution like any other: its misfit to the data tells its error. The `fit` of the least-squares
    model serves only to tell how the problem amplifies a misfit.
    """

    def __init__(self, system: System2D, boundary_map: Array) -> None:
        vars(self).update(vars(system))
        self.boundary_map, boundary = boundary_map, system.boundary
        collocation = system.collocation
        inputs = (
            Trace.of_u(system.basis, collocation.places.points).matrix()
            * collocation.residual_weight
        )
        self._to_values = LeastSquares().fit(inputs, system.problem.working_tol)

        given = np.eye(len(boundary))
        u, flux = (
            np.where(is_given, given, boundary_map)
            for is_given in (~system.is_neumann, system.is_neumann)
        )
        kernel = system.problem.kernel
        layers = Integrator(kernel, boundary, "cpu")
        values = layers.potential(boundary._nodes, flux, -u).real
        if kernel.has_constant_solutions:  # G in units of the size, as the samples have it.
            offset = np.log(system.problem.domain._size) / (2 * np.pi)
            values += offset * (flux @ boundary._weights)[:, None]
        values = self.balanced(values)
        onto = boundary._interpolation_to(collocation.places)
        self._values = self.balanced(given) @ (onto @ values.T).T * collocation.residual_weight

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        """As `System.strengths`."""
        if np.iscomplexobj(data):
            return self.strengths(data.real, noise) + 1j * self.strengths(data.imag, noise)
        return self._to_values.strengths(data @ self._values, noise)

    def regress(self, outputs: Array) -> Array:
        """As `System.regress`."""
        if np.iscomplexobj(outputs):
            return self.regress(outputs.real) + 1j * self.regress(outputs.imag)
        return self._values @ self._to_values.regress(outputs)
