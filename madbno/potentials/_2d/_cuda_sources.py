"""`VolumePotential` on the GPU, for sources and targets on the host or the device."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from madbno._arrays import Array, is_on_device
from madbno.potentials._2d._cuda_volume import CudaPotential
from madbno.potentials._2d._source import Source2D, Volume2D
from madbno.summation._cuda import value_type, warn_of_single
from madbno.summation._cuda_arrays import (
    DeviceArray,
    Transfer,
    given,
    largest,
    points_on_device,
    upload,
)
from madbno.summation._cuda_compile import IS_SIMULATED


class CudaVolume:
    """The targets and the mesh, on each GPU that has been used.

    Targets on a GPU tie it to that one. Those on the host are copied to wherever a source is.
    """

    def __init__(self, volume: Volume2D, targets: Any, tol: float, real: type) -> None:
        self._volume = volume
        self._given = targets
        self._tol = tol
        self._real = real
        self._copies: dict[int, tuple[DeviceArray, CudaPotential]] = {}
        with Transfer(targets).running():
            self._shape = given(targets, "targets").shape[:-1]
            if is_on_device(targets):  # Their owner may overwrite them.
                self._on_this_device()

    def of(
        self,
        f: Any,
        gradient: bool,
        aim: float,
        check: Callable[[Source2D, Array], None],
    ) -> Any:
        """The potential. `aim` and `check` are the host's for a source."""
        volume = self._volume
        transfer = Transfer(self._given, f)
        domain = volume.domain
        warn_of_single(
            self._real, self._tol, volume.kernel.rate * domain.frame.size * domain.frame.scale
        )
        with transfer.running():
            targets, potential = self._on_this_device()
            source = None
            nodes = volume.elements.nodes
            if is_on_device(f):
                array = given(f, "f")
                if array.shape[-1:] != (nodes.size,):
                    raise ValueError(
                        f"f has shape {array.shape}, but must have shape (..., {nodes.size})"
                    )
                batch = array.shape[:-1]
                wide = value_type(np.float64, array.dtype.kind == "c")
                values = upload(array, wide, (math.prod(batch), *nodes.shape), "f")
                modes, error = potential.fit(values)
            else:
                source = volume.read(f, "f", aim)
                batch = source.batch
                modes = source.modes
                error = source.error
                if not source.is_on_mesh:
                    potential = CudaPotential(volume, source.reduction, targets, self._real)

            value = value_type(
                self._real, volume.options.kernel.is_complex or modes.dtype.kind == "c"
            )
            results = [
                cuda.device_array(batch + self._shape + tail, value)
                for tail in ([(), (2,)] if gradient else [()])
            ]
            count = math.prod(batch)
            m = targets.shape[0]
            if count * m:
                potential.apply(modes, 0, results[0].reshape(count, m, 1))
                for component in (1, 2) if gradient else ():
                    potential.apply(modes, component, results[1].reshape(count, m, 2))
            size = largest(results[0].reshape(count, m)) if count * m else np.full(count, np.inf)
            if self._real is np.float32 and count * m and np.isinf(size).any():
                raise OverflowError("the potential overflows in float32; use dtype=float64")
            # Only a source that may miss the tolerance is brought to the host, to be looked at.
            if not (error + 1e-13 * size <= self._tol * size).all():
                if source is None:
                    source = volume.read(values.copy_to_host().reshape(count, nodes.size), "f", aim)
                check(source, size)
        u, *slopes = map(transfer.result, results)
        return (u, slopes[0]) if gradient else u

    def _on_this_device(self) -> tuple[DeviceArray, CudaPotential]:
        """The targets, and their potential for sources on the mesh."""
        device = int(cuda.current_context().device.id) if not IS_SIMULATED else 0
        if device not in self._copies:
            targets = points_on_device(given(self._given, "targets"), "targets", 2)
            potential = CudaPotential(self._volume, self._volume.reduction, targets, self._real)
            self._copies[device] = targets, potential
        return self._copies[device]
