"""Layer and volume potentials on the GPU, as far as 2D and 3D have them in common.

Arguments are checked here and brought to their GPU, and the results are checked and handed back.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from madbno._arrays import Array, is_on_device
from madbno.equations._equation import Kernel
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._data import read_data
from madbno.geometry._scan import resolved
from madbno.potentials._cuda_groups import real_type
from madbno.potentials._volume import Source, Volume
from madbno.summation._cuda import warn_of_single
from madbno.summation._cuda_arrays import (
    largest,
    points_on_device,
    upload,
)
from madbno.summation._cuda_compile import (
    value_type,
)
from madbno.summation._cuda_memory import DeviceArray, current_queue, to_device
from madbno.summation._cuda_transfer import Transfer, given
from madbno.summation._densities import broadcast_rows


class Layers(NamedTuple):
    """Two densities (·, n) in float64, and the row of each, (2, b), for each result."""

    sigma: DeviceArray
    mu: DeviceArray
    rows: DeviceArray


def layer_potential(
    kernel: Kernel,
    boundary: BoundaryMesh,
    targets: Any,
    densities: tuple[Any, Any],
    real: type,
    write: Callable[[Kernel, Any, DeviceArray, Layers, DeviceArray], None],
) -> Any:
    """The public function, for arguments on the host or the device. `write` fills the result."""
    warn_of_single(real, boundary.tol, kernel.rate * boundary.domain.frame.size)
    names = "single", "double"
    with Transfer(targets, *densities) as transfer:
        x = given(targets, "targets")
        shape = x.shape[:-1] if x.shape != (0,) else (0,)
        x = points_on_device(x, "targets", kernel.dim)
        arrays = [_density(boundary, *each) for each in zip(densities, names, strict=True)]
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        value = value_type(real, kernel.is_complex or any(a.dtype.kind == "c" for a in arrays))
        out = transfer.output(batch + shape, value)
        if out.size:
            sigma, mu = map(_as_rows, arrays, names)
            rows = np.array([broadcast_rows(array.shape[:-1], batch) for array in arrays])
            flat = out.reshape(math.prod(batch), x.shape[0])
            write(kernel, boundary, x, Layers(sigma, mu, to_device(rows)), flat)
            if real is np.float32:
                _sizes(flat)
        return transfer.result(out)


class Fitted(NamedTuple):
    """A batch of sources, ready to be integrated."""

    write: Callable[[int, DeviceArray], None]  # One component, to its column of (b, m, 1 or d).
    is_complex: bool
    error: Array
    source: Source | None  # Unless it was fitted on the device.


class Integrator(Protocol):
    """The volume potential at fixed targets on one GPU."""

    def __init__(self, volume: Any, targets: DeviceArray, real: type) -> None:
        """For targets (m, d) in the user's units."""

    def of_source(self, source: Any) -> Fitted:
        """For sources that the host has fitted."""

    def of_values(self, values: DeviceArray, aim: float) -> Fitted:
        """For values (b, q) at the nodes."""


class CudaVolume:
    """The targets and the mesh, on each GPU that has been used.

    Targets on a GPU tie it to that one. Those on the host are copied to wherever a source is.
    """

    def __init__(
        self, volume: Volume, targets: Any, tol: float, real: type, kind: type[Integrator]
    ) -> None:
        self._volume = volume
        self._given = targets
        self._tol = tol
        self._real = real
        self._kind = kind
        self._copies: dict[int, tuple[DeviceArray, Integrator]] = {}
        with Transfer(targets):
            self._shape = given(targets, "targets").shape[:-1]
            if is_on_device(targets):  # Their owner may overwrite them.
                self._on_this_device()

    def targets_on_host(self) -> Array:
        """The targets, as they were when they were given."""
        with Transfer(self._given):
            x = self._on_this_device()[0].to_host()
        return x.reshape(*self._shape, x.shape[1])

    def of(self, f: Any, gradient: bool, aim: float, check: Callable[[Source, Array], None]) -> Any:
        """The potential. `aim` and `check` are the host's for a source."""
        volume = self._volume
        frame = volume.domain.frame
        warn_of_single(self._real, self._tol, volume.kernel.rate * frame.size * frame.scale)
        with Transfer(self._given, f) as transfer:
            targets, integrator = self._on_this_device()
            m, dim = targets.shape
            if is_on_device(f):
                f = _at_nodes(f, "f", len(volume.nodes))
            if isinstance(f, DeviceArray):
                batch, values = f.shape[:-1], _as_rows(f, "f")
                fitted = integrator.of_values(values, aim)
            else:
                source = volume.read(f, "f", aim)
                batch, fitted = source.batch, integrator.of_source(source)

            value = value_type(self._real, volume.kernel.is_complex or fitted.is_complex)
            tails = [(), (dim,)] if gradient else [()]
            results = [transfer.output(batch + self._shape + tail, value) for tail in tails]
            count = math.prod(batch)
            size = np.full(count, np.inf)
            if count * m:
                fitted.write(0, results[0].reshape(count, m, 1))
                size = _sizes(results[0].reshape(count, m))
            if count * m and gradient:
                for axis in range(dim):
                    fitted.write(1 + axis, results[1].reshape(count, m, dim))
                _sizes(results[1].reshape(count, m * dim))
            # A source that may miss the tolerance is looked at on the host.
            if not (fitted.error + 1e-13 * size <= self._tol * size).all():
                check(fitted.source or volume.read(values.to_host(), "f", aim), size)
            u, *slopes = map(transfer.result, results)
        return (u, slopes[0]) if gradient else u

    def _on_this_device(self) -> tuple[DeviceArray, Integrator]:
        device = current_queue().device
        if device not in self._copies:
            x = points_on_device(given(self._given, "targets"), "targets", self._volume.domain.dim)
            self._copies[device] = x, self._kind(self._volume, x, self._real)
        return self._copies[device]


def _density(boundary: BoundaryMesh, data: Any, name: str) -> DeviceArray | Array:
    """Values (..., n), wherever they are."""
    if is_on_device(data):
        return _at_nodes(data, name, len(boundary))
    found = read_data(boundary, 0.0 if data is None else data, name)
    return resolved(boundary, found, found.batch).reshape(*found.batch, len(boundary))


def _at_nodes(values: Any, name: str, count: int) -> DeviceArray | Array:
    """A device array (..., count), or for an empty batch the same on the host."""
    array = given(values, name)
    if array.shape[-1:] != (count,):
        raise ValueError(f"{name} has shape {array.shape}, but must have shape (..., {count})")
    return array if array.size else np.empty(array.shape, array.dtype)


def _as_rows(array: DeviceArray | Array, name: str) -> DeviceArray:
    wide = value_type(np.float64, array.dtype.kind == "c")
    *batch, count = array.shape
    return upload(array, wide, (math.prod(batch), count), name)


def _sizes(results: DeviceArray) -> Array:
    """The largest modulus in each row, or an error if float32 cannot hold it."""
    size = largest(results)
    if real_type(results) is np.float32 and np.isinf(size).any():
        raise OverflowError("the potential overflows in float32; use dtype=float64")
    return size
