"""Direct sums on the GPU: their arguments, the division of their work, and their checks."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.equations._continuum import Moduli
from madbno.equations._equation import Equation, Kernel, any_kernel_of
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.summation._cuda_arrays import copy_to, not_finite, require_points, upload
from madbno.summation._cuda_compile import BLOCK, GROUP, parameter_in, value_type
from madbno.summation._cuda_coulomb import EACH, close_share, coulomb_kernel
from madbno.summation._cuda_direct import WATCHED, CudaVariant, direct_kernel, joining_kernel
from madbno.summation._cuda_driver import multiprocessors
from madbno.summation._cuda_launch import launch
from madbno.summation._cuda_memory import (
    DeviceArray,
    cleared,
    current_queue,
    empty,
    to_device,
    zeros,
)
from madbno.summation._cuda_transfer import Transfer, given
from madbno.summation._densities import batch_of_forces, common_batch

# What float32 reaches, apart from the phase of a wave; the extents for which it has the range; and
# the least strength, unless all are zero.
_SINGLE = 1e-5
_SINGLE_RANGE = (1e-5, 1e5)
_SINGLE_STRENGTH = 1e-30

# From so many targets on, a thread of a cheap kernel takes several.
_ENOUGH_TARGETS = 2048

# The densities and the targets of a thread, for a large batch whose sums take one register each.
_WIDE = 16, 2

# The sources are cut into parts until each multiprocessor has so many blocks, which evens out their
# ends. Up to so many sources, a second launch would cost more than it saves.
_BLOCKS_EACH = 128
_UNCUT = 2 * BLOCK


def warn_of_single(real: type, tol: float, phase: float) -> None:
    """Warn if float32 cannot meet the tolerance, for waves of so many radians across."""
    if real is np.float32 and tol < (reached := _SINGLE + 2e-7 * phase):
        report(Shortfall(Kind.SINGLE_PRECISION, error=reached, tol=tol))


class _Form(NamedTuple):
    """The shape and the type of an argument."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class _Sum(NamedTuple):
    """What follows from the forms of the arguments."""

    kernel: Kernel
    variant: CudaVariant
    is_coulomb: bool
    batch: tuple[int, ...]
    shape: tuple[int, ...]  # Of the targets.


def point_potential(
    equation: Equation, arrays: tuple[Any, Any, Any, Any], gradient: bool, tol: float, real: type
) -> Any:
    """The public function, for sources, targets, charges and dipoles on the host or the device."""
    with Transfer(*arrays) as transfer:
        y, x = given(arrays[0], "sources"), given(arrays[1], "targets")
        q = None if arrays[2] is None else given(arrays[2], "charges")
        p = None if arrays[3] is None else given(arrays[3], "dipoles")
        forms = [None if a is None else (a.shape, a.dtype) for a in (y, x, q, p)]
        job = _sum_of(equation, gradient, real, *forms)
        batch, dim, value = job.batch, job.variant.dim, job.variant.value
        shape = batch + job.shape + (dim,) * job.variant.forces
        outputs = [transfer.output(shape, value)]
        outputs += [transfer.output((*shape, dim), value)] if gradient else []
        n, count, m = y.shape[0], math.prod(batch), math.prod(job.shape)
        if n and count and m:
            points = _flat(y, (n, dim), "sources"), _flat(x, (m, dim), "targets")
            if job.variant.forces:
                forces = _rows(q, batch, (n, dim), "charges")
                sizes = _write_of_forces(job, tol, points, forces, outputs)
            else:
                densities = _rows(q, batch, (n,), "charges"), _rows(p, batch, (n, dim), "dipoles")
                slopes = outputs[1].reshape(count, m, dim) if gradient else _absent(3, value)
                sizes = _write(job, tol, points + densities, outputs[0].reshape(count, m), slopes)
            _check(job.kernel, sizes, tol, real)
        else:
            outputs = list(map(cleared, outputs))
        u, *others = map(transfer.result, outputs)
    return (u, others[0]) if gradient else u


@functools.lru_cache(256)
def _sum_of(equation: Equation, gradient: bool, real: type, *forms: Any) -> _Sum:
    y, x, q, p = (form and _Form(*form) for form in forms)
    if y.shape != (0,) and (len(y.shape) != 2 or y.shape[1] not in (2, 3)):
        raise ValueError(f"sources must have shape (n, 2) or (n, 3), not {y.shape}")
    dim = y.shape[1] if len(y.shape) == 2 else (3 if x.shape[-1:] == (3,) else 2)
    require_points(y, "sources", dim)
    require_points(x, "targets", dim)
    shape = x.shape[:-1] if x.shape != (0,) else (0,)
    kernel = any_kernel_of(equation, dim)
    if kernel.components > 1:
        variant = CudaVariant(dim, True, False, gradient, dim, 1, real, real, forces=True)
        return _Sum(kernel, variant, False, batch_of_forces(q, p, y.shape[0], dim), shape)
    batch = common_batch(q, p, y.shape[0], dim)
    value = value_type(real, kernel.is_complex or any(a and a.dtype.kind == "c" for a in (q, p)))
    terms, count = (q is not None, p is not None, gradient), math.prod(batch)
    is_plain = terms == (True, False, False) and value is real
    # Several targets in a thread pay only if G is as cheap as reading a source.
    is_cheap = not kernel.rate and math.prod(shape) >= _ENOUGH_TARGETS
    group, each = (1, EACH) if count == 1 else _WIDE if is_plain and count > 8 else (GROUP, 1)
    variant = CudaVariant(dim, *terms, group, each if is_cheap else 1, real, value)
    is_coulomb = is_cheap and is_plain and dim == 3 and count == 1
    return _Sum(kernel, variant, is_coulomb, batch, shape)


@functools.cache
def _absent(axes: int, dtype: type) -> DeviceArray:
    """An array without entries, for a kernel that does not use it."""
    return empty((0,) * axes, dtype)


def _flat(array: DeviceArray | Array, shape: tuple[int, ...], name: str) -> DeviceArray:
    """An array on the device with its leading axes joined. It is copied only if it must be."""
    if isinstance(array, np.ndarray):
        return to_device(array.reshape(shape))
    if array.shape == shape:
        return array
    return (
        array.reshape(*shape) if array.strides is None else upload(array, array.dtype, shape, name)
    )


def _rows(
    array: DeviceArray | Array | None, batch: tuple[int, ...], tail: tuple[int, ...], name: str
) -> DeviceArray:
    """Densities with one row, or with one for each member of the batch."""
    if array is None:
        return _absent(1 + len(tail), np.float64)
    lead, count = array.shape[: -len(tail)], math.prod(batch)
    if (rows := math.prod(lead)) in (1, count):
        return _flat(array, (rows, *tail), name)
    own = to_device(array) if isinstance(array, np.ndarray) else array
    steps = (0 if size == 1 else step for size, step in zip(own.shape, own.steps, strict=True))
    strides = (*(0,) * (len(batch) - len(lead)), *steps)
    repeated = DeviceArray(own.address, batch + tail, own.dtype, own.owner, strides)
    return _flat(repeated, (count, *tail), name)


def _write_of_forces(
    job: _Sum,
    tol: float,
    points: tuple[DeviceArray, DeviceArray],
    forces: DeviceArray,
    outputs: list[DeviceArray],
) -> list[float]:
    """`_write` for forces (b, n, d). The kernel takes each component as a density."""
    (count, n, dim), m, real = forces.shape, points[1].shape[0], job.variant.real
    rows = upload(forces.swapped(1, 2), np.float64, (count * dim, n), "charges")
    found = [empty((count * dim, m, *(dim,) * i), real) for i in range(len(outputs))]
    slopes = found[1] if job.variant.gradient else _absent(3, real)
    sizes = _write(job, tol, (*points, rows, _absent(3, np.float64)), found[0], slopes)
    for own, output in zip(found, outputs, strict=True):
        copy_to(own.reshape(count, dim, *own.shape[1:]).swapped(1, 2), output)
    return sizes


def _write(
    job: _Sum,
    tol: float,
    arrays: tuple[DeviceArray, ...],
    u: DeviceArray,
    slopes: DeviceArray,
) -> list[float]:
    """Write the sums, and return the largest entries of what is `WATCHED`."""
    (count, m), n, kernel, variant = u.shape, arrays[0].shape[0], job.kernel, job.variant
    blocks = -(-m // (variant.each * BLOCK)) * -(-count // variant.group)
    wanted = (
        1 if n <= _UNCUT else -(-_BLOCKS_EACH * multiprocessors(current_queue().device) // blocks)
    )
    span = BLOCK * -(-n // (BLOCK * wanted))
    cuts = -(-n // span)
    wide = value_type(np.float64, u.dtype.kind == "c")
    terms = 1 + variant.dim * variant.gradient
    parts = empty((cuts, count, terms, m), wide) if cuts > 1 else _absent(4, wide)
    sizes = zeros((len(WATCHED),), np.int64)
    if job.is_coulomb:
        real = variant.real
        close = real(close_share(real, max(tol, _SINGLE) if real is np.float32 else tol))
        launch(coulomb_kernel(real), blocks * cuts, close, span, *arrays[:3], u, parts, sizes)
    else:
        run = direct_kernel(kernel.prepare, kernel.radial, variant)
        parameter = parameter_in(variant.real, kernel)
        if variant.forces:
            moduli = Moduli.of(kernel.equation, kernel.dim)
            factors = complex(3 - 4 * moduli.ratio, 1) / (4 - 4 * moduli.ratio) / moduli.shear
            parameter = value_type(variant.real, True)(factors)
        launch(run, blocks * cuts, parameter, span, *arrays, u, slopes, parts, sizes)
    if cuts > 1:
        lanes = min(1 << (cuts // 16).bit_length(), BLOCK)
        blocks = -(-count * terms * m * lanes // BLOCK)
        launch(joining_kernel(wide), blocks, lanes, parts, u, slopes, sizes)
    return sizes.to_host().view(np.float64).tolist()


def _check(kernel: Kernel, sizes: list[float], tol: float, real: type) -> None:
    for name, size in zip(WATCHED[:-1], sizes, strict=False):
        if not size < math.inf:
            raise not_finite(name)
    k, extent = kernel.rate, max(sizes[:2])
    if extent > 1e150:
        raise ValueError("points must have coordinates below 1e+150")
    if kernel.wavenumber * extent > 1e14:
        raise ValueError(
            f"k × distance is {k * extent:.0e}; float64 holds no digit of such a phase"
        )
    if real is not np.float32:
        return
    low, high = _SINGLE_RANGE
    if not (low < extent < high and (k == 0 or k * extent > low)):
        raise ValueError(
            f"float32 needs coordinates of a size from {low:g} to {high:g}, and k × that above "
            f"{low:g}; here the size is {extent:.1e}. Change the units, or use dtype=float64"
        )
    if 0 < (strength := max(sizes[2:4])) < _SINGLE_STRENGTH:
        raise ValueError(
            f"densities of size {strength:.1e} lose their digits in float32. Change the units, or "
            "use dtype=float64"
        )
    if not sizes[-1] < float(np.finfo(np.float32).max):
        raise OverflowError("the sum overflows in float32; use dtype=float64")
    warn_of_single(real, tol, 2 * k * extent)
