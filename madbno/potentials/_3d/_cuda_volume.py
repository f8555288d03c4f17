"""Volume potentials in 3D on the GPU.

The host fits a source, since it chooses between one polynomial and one on each tetrahedron by its
estimate of their errors. Everything that involves a target is then done on the device.
"""

import functools

import numpy as np
from numba import cuda

from madbno._arrays import Array
from madbno.geometry._3d._tetrahedra import FACES, volumes
from madbno.geometry._3d._vectors import dot, minus, vector
from madbno.polynomials import _simplex
from madbno.potentials._3d._cells import LEAST_CHI, near_cells, reduced, to_local, top_degree
from madbno.potentials._3d._cuda_layers import CudaSurfaceSum, CudaTriangleSum
from madbno.potentials._3d._cuda_polar import write_moments
from madbno.potentials._3d._cuda_sums import CudaSum
from madbno.potentials._3d._elements import Cells
from madbno.potentials._3d._potential import Potential3D, Sums
from madbno.potentials._3d._smooth import MOST_TERMS, Polynomials, degree_in_use, degree_of
from madbno.potentials._3d._source import Source3D, Volume3D
from madbno.potentials._cuda_calls import Fitted
from madbno.potentials._near_field import SumOptions
from madbno.summation._backends import check_phase
from madbno.summation._cuda_arrays import (
    KernelArray,
    add_to,
    times,
)
from madbno.summation._cuda_compile import (
    on_device,
    value_type,
)
from madbno.summation._cuda_launch import blocks_for, launch
from madbno.summation._cuda_memory import DeviceArray, empty, to_device, zeros

_POWERS = degree_of(MOST_TERMS) + 1

# A polynomial P cancels against its layers. If it is this many times the potential, float32 would
# lose too much by that, and float64 is used.
_CANCELLING = 100

# Polynomials on tetrahedra that the host reduces at once.
_AT_ONCE = 4096


class Integrator3D:
    """Sources on the volume's mesh or a finer one."""

    def __init__(self, volume: Volume3D, targets: DeviceArray, real: type) -> None:
        frame = volume.domain.frame
        self._volume = volume
        self._x = frame.to_local(targets.to_host())
        check_phase(volume.kernel, frame.to_local(frame.corners), self._x)
        self._real = real
        self._on_mesh: dict[type, Potential3D] = {}

    def of_source(self, source: Source3D) -> Fitted:
        """For sources that the host has fitted."""
        p = np.abs(source.modes[:, :MOST_TERMS]).sum(axis=1)
        real = self._real if (p <= _CANCELLING * source.size()).all() else np.float64
        potential = self._on(source.cells, real)
        if source.is_on_mesh:
            potential = self._on_mesh.setdefault(real, potential)

        def write(component: int, out: DeviceArray) -> None:
            total = zeros((*out.shape[:2], 1), value_type(np.float64, out.dtype.kind == "c"))
            for values, factors in potential.terms(source.modes, component):
                add_to(total, 0, values, factors)
            unit = self._volume.domain.frame.scale if component else 1.0
            add_to(out, max(component - 1, 0), total.reshape(*out.shape[:2]), unit, anew=True)

        return Fitted(write, source.modes.dtype.kind == "c", source.error, source)

    def of_values(self, values: DeviceArray, aim: float) -> Fitted:
        """For values (b, q) at the nodes."""
        return self.of_source(self._volume.read(values.to_host(), "f", aim))

    def _on(self, cells: Cells, real: type) -> Potential3D:
        # The skin's gradient is a difference, so its triangles stay in float64.
        surface = functools.partial(CudaSurfaceSum, real=real)
        on_cells = functools.partial(CudaCellSum, real=real)
        by = Sums(surface, CudaTriangleSum, on_cells, on_cells, where_inside)
        return Potential3D(self._volume, cells, self._x, by)


class CudaCellSum(CudaSum):
    """`CellSum`, with its results on the device. Its weights serve the gradient too."""

    def __init__(
        self, options: SumOptions, corners: Array, degree: int, x: Array, real: type
    ) -> None:
        local, weights = _simplex.rule(3, degree)
        self._top = top_degree(degree, options.kernel.shift)
        width = 8 * _simplex.count(2, self._top) + _simplex.count(3, self._top)
        ratio = near_cells(options.tol, degree)
        super().__init__(options, corners, _simplex.mapped(corners, local), x, ratio, width, real)
        self._corners = corners
        self._degree = degree
        self._faces = to_device(corners[:, FACES])
        axes = to_local(corners).transpose(0, 2, 1)
        self._frames = to_device(np.concatenate([axes, corners[:, :1]], axis=1))
        self._to_nodes = to_device(_simplex.modes(local, degree).T * weights)

    def apply(self, modes: Array, component: int) -> DeviceArray:
        """One component, (b, m), for modes (b, tetrahedra, modes)."""
        shift = self._options.kernel.shift
        coefficients = np.zeros((*modes.shape[:2], self._width), np.result_type(modes, shift))
        step = 1 + _AT_ONCE // len(modes)
        for cells in (self._used[lo : lo + step] for lo in range(0, len(self._used), step)):
            own = self._corners[cells], modes[:, cells]
            coefficients[:, cells] = reduced(*own, self._degree, shift, component)
        # ∂G/∂xᵢ is the field of a dipole along −eᵢ.
        factors = np.zeros((len(self._corners), 4))
        factors[:, component] = volumes(self._corners) * (-1 if component else 1)
        at_nodes = times(to_device(modes[:, :, None]), self._to_nodes)
        return self._sum(at_nodes, factors, to_device(coefficients))

    def _weigh(self, pairs: DeviceArray, out: DeviceArray) -> None:
        sights = write_moments(self._options, self._faces, self._x, pairs, self._top, out)
        powers = to_device(_simplex.exponents(3, self._top))
        blocks = blocks_for(pairs.shape[0] * powers.shape[0])
        launch(inside_kernel, blocks, self._frames, self._x, pairs, sights, powers, out)


@on_device
def inside_kernel(
    frames: KernelArray,
    x: KernelArray,
    pairs: KernelArray,
    sights: KernelArray,
    powers: KernelArray,
    out: KernelArray,
) -> None:
    """End each pair's weights with −χ × the monomials of P at its target.

    χ comes from the same solid angles as the double layers, so the two jump together. A cell's
    frame has the gradients of its local coordinates, and then its first corner.
    """
    terms = powers.shape[0]
    for item in range(cuda.grid(1), pairs.shape[0] * terms, cuda.gridsize(1)):
        pair, term = item // terms, item % terms
        weight = 0.0
        for face in range(4):
            weight += sights[pair, face, 1]
        if abs(weight) > LEAST_CHI:
            frame = frames[pairs[pair, 0]]
            d = minus(vector(x[pairs[pair, 1]]), vector(frame[3]))
            for axis in range(3):
                weight *= (dot(d, vector(frame[axis])) - 0.25) ** powers[term, axis]
        else:
            weight = 0.0
        out[pair, out.shape[1] - terms + term] = weight


def where_inside(polynomials: Polynomials, rows: Array, x: Array, inside: Array) -> DeviceArray:
    """The values (b, m) of polynomials at the points that are inside, and zero at the others."""
    degree = degree_in_use(rows)
    powers = _simplex.exponents(3, degree)
    tables = rows[:, : len(powers)], powers, x / polynomials.half, inside
    out = empty((len(rows), len(x)), rows.dtype)
    launch(chebyshev_kernel, blocks_for(out.size), degree, *map(to_device, tables), out)
    return out


def chebyshev_kernel(
    degree: int,
    rows: KernelArray,
    powers: KernelArray,
    x: KernelArray,
    inside: KernelArray,
    out: KernelArray,
) -> None:
    """The kernel of `where_inside`, for points of the cube [−1, 1]³."""
    table = cuda.local.array((3, _POWERS), np.float64)
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        b, t = item // out.shape[1], item % out.shape[1]
        total = 0.0 * rows[b, 0]
        if inside[t]:
            for axis in range(3):
                table[axis, 0], table[axis, 1] = 1.0, x[t, axis]
                for n in range(1, degree):
                    table[axis, n + 1] = 2.0 * x[t, axis] * table[axis, n] - table[axis, n - 1]
            for term in range(powers.shape[0]):
                i, j, k = powers[term, 0], powers[term, 1], powers[term, 2]
                total += rows[b, term] * (table[0, i] * table[1, j] * table[2, k])
        out[b, t] = total
