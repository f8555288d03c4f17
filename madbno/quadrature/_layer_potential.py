"""Single and double layer potentials, accurate at any distance from the boundary."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from madbno._arrays import Array, as_targets
from madbno.equations._equation import Equation, as_equation
from madbno.geometry._boundary import Boundary
from madbno.geometry._data import Data, read_data
from madbno.kernels._backends import cuda_precision
from madbno.kernels._threads import blas_threads
from madbno.quadrature._panel_sum import Integrator, resolved


def layer_potential(
    equation: Equation,
    boundary: Boundary,
    targets: ArrayLike,
    single: Data | None = None,
    double: Data | None = None,
    *,
    backend: str = "auto",
    dtype: DTypeLike = np.float64,
) -> Array:
    """∫ G σ ds + ∫ ∂G/∂n_y μ ds, at any distance from the boundary and on either side.

    On the boundary it is the limit from inside the domain. So with σ = ∂u/∂n and μ = −u it is
    Green's formula: u inside and on the boundary, and 0 outside.

    Parameters
    ----------
    equation
        Whose fundamental solution G to integrate.
    boundary
        An operator's `boundary`.
    targets
        Points (m, d).
    single, double
        σ and μ, given as the data of `Operator.solve` are. The result is (..., m).
    backend, dtype
        As in `point_potential`. The tree serves only targets over a panel's length away.

    Examples
    --------
    >>> import madbno as mb
    >>> boundary = mb.learn(mb.Laplace(), mb.disk((0, 0), 1)).boundary
    >>> mb.layer_potential(mb.Laplace(), boundary, [[0, 0], [1, 0]], double=-1).round(12)
    array([1., 1.])
    """
    if not isinstance(boundary, Boundary):
        raise TypeError(f"boundary must be an operator's boundary, not {boundary!r}")
    green = as_equation(equation)._green(boundary._domain.dim)
    if single is None and double is None:
        raise ValueError("give single, double or both")
    if real := cuda_precision(backend, dtype, targets, single, double):
        from madbno.quadrature import _cuda_layers

        return _cuda_layers.layer_potential(equation, boundary, targets, (single, double), real)
    x, shape = as_targets(targets, "targets", green.dim)
    given = [
        None if data is None else read_data(boundary, data, name)
        for name, data in (("single", single), ("double", double))
    ]
    batch = np.broadcast_shapes(*(data.batch for data in given if data))
    sigma, mu = (None if data is None else resolved(boundary, data, batch) for data in given)
    if sigma is not None:
        sigma = boundary._with_singular_flux(sigma)
    integrator = Integrator(green, boundary, equation._rate, backend)
    with blas_threads():
        values = integrator.potential(x, sigma, mu)
    return values.reshape(batch + shape)
