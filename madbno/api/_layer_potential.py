"""Single and double layer potentials, accurate at any distance from the boundary."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from madbno._arrays import Array, as_targets
from madbno._threads import blas_threads
from madbno.api._domain import Boundary, mesh_of
from madbno.equations._equation import Equation, Kernel, kernel_of
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._data import Data, read_data
from madbno.geometry._image_nodes import OwnNodes
from madbno.geometry._scan import resolved
from madbno.potentials._2d._panel_sum import PanelSum
from madbno.potentials._3d._curved_sum import surface_sum
from madbno.potentials._3d._surface_sum import options_for
from madbno.summation._backends import cuda_precision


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
    mesh = mesh_of(boundary)
    kernel = kernel_of(equation, mesh.domain.dim)
    if single is None and double is None:
        raise ValueError("give single, double or both")
    if real := cuda_precision(backend, dtype, targets, single, double):
        if isinstance(mesh, OwnNodes):
            raise ValueError(
                "on a GPU, layer_potential takes no boundary with a half space's plane"
            )
        return _on_gpu(kernel, mesh, targets, (single, double), real)
    x, shape = as_targets(targets, "targets", kernel.dim)
    given = [
        None if data is None else read_data(mesh, data, name)
        for name, data in (("single", single), ("double", double))
    ]
    batch = np.broadcast_shapes(*(data.batch for data in given if data))
    with blas_threads():
        sigma, mu = (None if data is None else resolved(mesh, data, batch) for data in given)
        if isinstance(mesh, OwnNodes):
            sigma, mu = (None if own is None else mesh.spread(own) for own in (sigma, mu))
            mesh = mesh.whole
        if isinstance(mesh, BoundaryMesh3D):
            values = _in_3d(kernel, mesh, x, (sigma, mu), backend)
        else:
            assert isinstance(mesh, BoundaryMesh2D)
            sigma = None if sigma is None else mesh.with_singular_flux(sigma)
            values = PanelSum(kernel, mesh, x, backend).apply(sigma, mu)
    return values.reshape(batch + shape)


def _in_3d(
    kernel: Kernel,
    boundary: BoundaryMesh3D,
    x: Array,
    given: tuple[Array | None, ...],
    backend: str,
) -> Array:
    domain = boundary.domain
    zero = np.zeros_like(next(a for a in given if a is not None))
    sigma, mu = (zero if array is None else array for array in given)
    densities = np.stack([sigma / domain.frame.scale, mu], axis=1)
    options = options_for(kernel, boundary, backend)
    return surface_sum(options, boundary, domain.frame.to_local(x)).apply(densities)


def _on_gpu(
    kernel: Kernel, boundary: BoundaryMesh, targets: object, given: tuple[Any, Any], real: type
) -> Array:
    from madbno.potentials import _cuda_calls
    from madbno.potentials._2d._cuda_layers import write_layers as in_2d
    from madbno.potentials._3d._cuda_layers import write_layers as in_3d

    write: Any = in_3d if isinstance(boundary, BoundaryMesh3D) else in_2d
    with blas_threads():
        return _cuda_calls.layer_potential(kernel, boundary, targets, given, real, write)
