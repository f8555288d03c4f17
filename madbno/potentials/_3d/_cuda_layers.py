"""Layer potentials in 3D on the GPU: on triangles by quadrature, and on spheres as series.

The host says on which side of the boundary each target lies. The densities stay on the device.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import cuda

from madbno._arrays import Array, norms
from madbno.equations._equation import Kernel
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._vectors import areas
from madbno.polynomials import _harmonics, _simplex
from madbno.potentials._3d._cuda_polar import write_moments
from madbno.potentials._3d._cuda_sums import PART_BYTES, CudaSum, Near, kept_if_small
from madbno.potentials._3d._layers import near_triangles, plain_order
from madbno.potentials._3d._surface_sum import SurfaceSum, options_for
from madbno.potentials._cuda_calls import Layers
from madbno.potentials._cuda_groups import real_type
from madbno.potentials._near_field import SumOptions
from madbno.summation._backends import check_phase
from madbno.summation._cuda_arrays import (
    KernelArray,
    add_to,
    times,
)
from madbno.summation._cuda_compile import (
    value_type,
)
from madbno.summation._cuda_launch import blocks_for, launch
from madbno.summation._cuda_memory import DeviceArray, empty, to_device, zeros

# The first of some targets, their directions from a sphere's centre, and its radial factors there.
_FromSphere = tuple[int, DeviceArray, DeviceArray]


def write_layers(
    kernel: Kernel, boundary: BoundaryMesh3D, x: DeviceArray, given: Layers, out: DeviceArray
) -> None:
    """Write the potential at targets (m, 3) to `out`, (b, m), in the precision of that."""
    frame = boundary.domain.frame
    points = x.to_host()
    check_phase(kernel, frame.corners, points)
    options = options_for(kernel, boundary, "cuda")
    layers = CudaSurfaceSum(options, boundary, frame.to_local(points), real_type(out))
    add_to(out.reshape(*out.shape, 1), 0, layers.of(given, 1 / frame.scale), 1.0, anew=True)


class CudaTriangleSum(CudaSum):
    """`TriangleSum`, with its results on the device."""

    def __init__(
        self, options: SumOptions, corners: Array, degree: int, x: Array, real: type = np.float64
    ) -> None:
        order = plain_order(degree)
        local, weights = _simplex.conical(2, order)
        ratio = near_triangles(options.tol, degree, order)
        width = 2 * _simplex.count(2, degree)
        super().__init__(options, corners, _simplex.mapped(corners, local), x, ratio, width, real)
        self._degree = degree
        self._faces = to_device(corners[:, None])
        self._factors = np.column_stack([norms(areas(corners)), areas(corners)])
        self._to_nodes = to_device(_simplex.modes(local, degree).T * weights)
        self._to_monomials = to_device(_simplex.to_monomials(2, degree))

    def apply(self, densities: DeviceArray | Array) -> DeviceArray:
        """The potential (b, m), for the modes (b, triangles, 2, modes) of σ and μ."""
        modes = to_device(densities) if isinstance(densities, np.ndarray) else densities
        monomials = times(modes, self._to_monomials).reshape(*modes.shape[:2], self._width)
        return self._sum(times(modes, self._to_nodes), self._factors, monomials)

    def _weigh(self, pairs: DeviceArray, out: DeviceArray) -> None:
        write_moments(self._options, self._faces, self._x, pairs, self._degree, out)


class CudaSurfaceSum(SurfaceSum):
    """`SurfaceSum`, with its results on the device."""

    def __init__(self, options: SumOptions, boundary: BoundaryMesh3D, x: Array, real: type) -> None:
        if boundary.shape.bulges:
            raise ValueError('layers on curved faces are summed on the host; use backend="auto"')
        super().__init__(options, boundary, x)
        self._real = real

    def apply(self, densities: Array) -> Any:
        rows = np.tile(np.arange(len(densities)), (2, 1))
        return self.of(Layers(*map(to_device, (densities[:, 0], densities[:, 1], rows))), 1.0)

    def of(self, given: Layers, factor: float) -> DeviceArray:
        """The potential (b, m) of `factor` × σ and of μ."""
        boundary = self.boundary
        count = given.rows.shape[1]
        dtype = np.result_type(given.sigma.dtype, given.mu.dtype)

        def on(start: int, cells: int, each: int) -> DeviceArray:
            values = empty((count, cells, 2, each), dtype)
            launch(gather_kernel, blocks_for(values.size), *given, factor, start, values)
            return values

        if len(boundary.mesh):
            each = self._to_modes.shape[0]
            values = on(0, len(boundary.mesh), each)
            total = self._on_triangles.apply(times(values, self._to_modes))
            for jumps in self._near_jumps:
                jumps.add(values.reshape(count, len(boundary.mesh), 2 * each), total)
        else:
            is_complex = self._options.kernel.is_complex or dtype.kind == "c"
            total = zeros((count, len(self._x)), value_type(np.float64, is_complex))
        for i, nodes in enumerate(boundary.on_spheres):
            values = on(int(nodes.start), 1, int(nodes.stop - nodes.start))
            modes = times(values, self._to_harmonics[boundary.grids[i]])
            for part in self._kept[i] or self._seen_from(i):
                launch(series_kernel, blocks_for(count * part[1].shape[0]), *part, modes, total)
        return total

    @functools.cached_property
    def _to_modes(self) -> DeviceArray:
        return to_device(_simplex.to_modes(2, self.boundary.degree))

    @functools.cached_property
    def _to_harmonics(self) -> dict[int, DeviceArray]:
        return {grid: to_device(_harmonics.analysis(grid)) for grid in set(self.boundary.grids)}

    @functools.cached_property
    def _on_triangles(self) -> CudaTriangleSum:
        mesh, degree = self.boundary.mesh, self.boundary.degree
        return CudaTriangleSum(self._options, mesh.corners, degree, self._x, self._real)

    @functools.cached_property
    def _near_jumps(self) -> list[Near]:
        """What puts each close target on the side that is meant, as weights for its triangle."""
        close, triangle, local, lacking = self._lacking()
        if not len(close):
            return []
        there = self.boundary.interpolation(triangle, local).data.reshape(len(close), -1)
        weights = np.hstack([0 * there, there * lacking[:, None]])
        tables = close, np.arange(len(close) + 1), np.column_stack([triangle, close]), weights
        return [Near(*map(to_device, tables))]

    def _summed(self, options: SumOptions, x: Array, modes: Array) -> Array:
        if not len(x):
            return np.zeros((len(modes), 0))
        mesh, degree = self.boundary.mesh, self.boundary.degree
        return CudaTriangleSum(options, mesh.corners, degree, x).apply(modes).to_host()

    @functools.cached_property
    def _kept(self) -> list[list[_FromSphere]]:
        nbytes = sum(map(_bytes_each, self.boundary.grids)) * len(self._x)
        return [kept_if_small(self._seen_from(i), nbytes) for i in range(len(self.boundary.grids))]

    def _seen_from(self, sphere: int) -> Iterator[_FromSphere]:
        step = PART_BYTES // _bytes_each(self.boundary.grids[sphere])
        for rows, directions, factors in self._from_sphere(sphere, step):
            yield rows.start, to_device(directions), to_device(factors)


def _bytes_each(degree: int) -> int:
    return 32 * (degree + 2)


def gather_kernel(
    sigma: KernelArray,
    mu: KernelArray,
    rows: KernelArray,
    factor: float,
    start: int,
    out: KernelArray,
) -> None:
    """Copy `factor` × σ and μ at the nodes from `start` on to `out`, (b, cells, 2, nodes)."""
    count, cells, _, each = out.shape
    for i in range(cuda.grid(1), count * cells * each, cuda.gridsize(1)):
        b, node = i // (cells * each), i % (cells * each)
        out[b, node // each, 0, node % each] = factor * sigma[rows[0, b], start + node]
        out[b, node // each, 1, node % each] = mu[rows[1, b], start + node]


def series_kernel(
    start: int, directions: KernelArray, factors: KernelArray, modes: KernelArray, out: KernelArray
) -> None:
    """Add Σ factors[layer, n] modes[layer, n² + n + m] Yₙᵐ, with the Y of `harmonics`.

    For each order, the Legendre functions follow from their recurrence in the degree.
    """
    targets = directions.shape[0]
    for i in range(cuda.grid(1), out.shape[0] * targets, cuda.gridsize(1)):
        b, t = i // targets, i % targets
        total = out[b, start + t]
        around = 1.0 + 0.0j
        diagonal = 0.5 / math.sqrt(math.pi)
        for m in range(factors.shape[1]):
            now, before, lag = diagonal * (math.sqrt(2.0) if m else 1.0), 0.0, 0.0
            for n in range(m, factors.shape[1]):
                for layer in range(2):
                    own = modes[b, 0, layer, n * n + n + m] * around.real
                    own += modes[b, 0, layer, n * n + n - m] * around.imag
                    total += factors[layer, n, t] * (now * own)
                rise = math.sqrt((4.0 * (n + 1) ** 2 - 1.0) / ((n + 1) ** 2 - m * m))
                now, before, lag = rise * (directions[t, 2] * now - lag * before), now, 1.0 / rise
            around *= complex(directions[t, 0], directions[t, 1])
            diagonal *= math.sqrt((2.0 * m + 3.0) / (2.0 * m + 2.0))
        out[b, start + t] = total
