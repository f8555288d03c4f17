"""The public volume potentials."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from madbno._arrays import (
    EPS,
    Array,
    as_numbers,
    as_positive,
    as_targets,
    as_tolerance,
    is_on_device,
)
from madbno._threads import blas_threads
from madbno.api._domain import Domain, region_of
from madbno.engines.paper._polar_patch import polar_patch_potential
from madbno.equations._equation import Equation, as_equation, kernel_of
from madbno.geometry._2d._region import Region2D
from madbno.geometry._3d._region import Region3D
from madbno.potentials._2d._source import Source2D, Volume2D
from madbno.potentials._3d._source import Volume3D
from madbno.potentials._volume import AtTargets, Source, SourceLike, Volume
from madbno.shortfalls._shortfall import Kind, Result, Shortfall
from madbno.shortfalls._warning import report
from madbno.summation._backends import check_phase, cuda_precision

if TYPE_CHECKING:
    from madbno.potentials._cuda_calls import CudaVolume

_SCHEMES = ("adaptive", "paper")

# The share of `tol` at which refinement aims.
_AIM = 0.3

_ROUNDING = 100 * EPS


def volume_potential(
    equation: Equation,
    domain: Domain,
    f: SourceLike,
    targets: ArrayLike,
    tol: float = 1e-10,
    *,
    gradient: bool = False,
    resolution: float | None = None,
    scheme: str = "adaptive",
    backend: str = "auto",
    dtype: DTypeLike = np.float64,
) -> Array | tuple[Array, Array]:
    """∫ G(x, y) f(y) dy over the domain, for targets x inside it, on its boundary and outside.

    Parameters
    ----------
    equation, domain
        Whose fundamental solution G to integrate, and where.
    f
        A number, or a function from points (n, d) to values (..., n). It is called only for
        points in the domain. The mesh is refined until it resolves f, or a warning says why not.
    targets
        Points (m, d).
    tol
        The largest error, relative to the largest potential in the domain.
    gradient
        Return the pair u, ∇u.
    resolution
        The shortest wavelength of f, or the width of its narrowest feature. It is needed only
        for a feature that is too narrow to be found; the manual's page on accuracy has the limit.
    scheme
        ``"paper"`` is the seven-point rule with a polar patch, at h = r₀ = 0.01 of the domain's
        side. It reaches about 2e-4, and warns unless `tol` allows for that.
    backend, dtype
        As in `point_potential`. The paper's scheme runs on the CPU only.

    Examples
    --------
    >>> import madbno as mb
    >>> mb.volume_potential(mb.Laplace(), mb.disk((0, 0), 1), 1.0, [[0, 0]]).round(12)
    array([0.25])
    """
    if scheme not in _SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(_SCHEMES)}, not {scheme!r}")
    if scheme == "paper" and (gradient or cuda_precision(backend, dtype, targets)):
        raise ValueError("the paper's scheme has no gradient, and runs on the CPU only")
    if scheme == "paper" and region_of(domain).dim != 2:
        raise ValueError("the paper's scheme is for domains in 2D")
    if not callable(f) and as_numbers(f, "f").ndim:
        raise ValueError(
            "f must be a number or a function; VolumePotential takes arrays at its nodes"
        )
    if targets is None:
        raise TypeError("targets must be points, not None")
    potential = VolumePotential(
        equation, domain, targets, tol=tol, resolution=resolution, backend=backend, dtype=dtype
    )
    if scheme == "adaptive":
        return potential(f, gradient=gradient)

    # The scheme has no estimate of its own, so the default one checks it.
    exact = np.asarray(potential(f))
    x, shape = as_targets(targets, "targets", domain.dim)
    region = region_of(domain)
    assert isinstance(region, Region2D)
    function = f if callable(f) else lambda _: f
    with blas_threads():
        values = polar_patch_potential(
            kernel_of(equation, 2), region, function, x, backend
        ).reshape(exact.shape)
    axes = tuple(range(exact.ndim - len(shape), exact.ndim))
    error, size = (np.abs(a).max(axis=axes, initial=0.0) for a in (values - exact, exact))
    if (error > tol * size).any():
        worst = (error / np.maximum(size, 1e-300)).max()
        report(Shortfall(Kind.PAPERS_QUADRATURE, error=worst, tol=tol))
    return values


class VolumePotential:
    """`volume_potential` at fixed targets, by default its own nodes: build once, and call often.

    It takes sources as arrays (..., q) at `nodes` too, and a batch shares all the geometric work.
    The mesh resolves five waves across the domain, or `resolution`.

    Examples
    --------
    >>> import madbno as mb
    >>> potential = mb.VolumePotential(mb.Laplace(), mb.disk((0, 0), 1), [[0, 0]])
    >>> squares = (potential.nodes**2).sum(axis=1)
    >>> potential([squares, squares**2]).round(6)
    array([[0.0625  ],
           [0.027778]])
    """

    def __init__(
        self,
        equation: Equation,
        domain: Domain,
        targets: ArrayLike | None = None,
        *,
        tol: float = 1e-10,
        resolution: float | None = None,
        backend: str = "auto",
        dtype: DTypeLike = np.float64,
    ) -> None:
        self._real = cuda_precision(backend, dtype, targets)
        self._backend = backend
        self._equation = as_equation(equation)
        self._tol = as_tolerance(tol)
        resolution = None if resolution is None else as_positive(resolution, "resolution")
        self._volume: Volume
        region = region_of(domain)
        kernel = kernel_of(equation, region.dim)
        if not isinstance(region, Region2D | Region3D):
            raise ValueError("a source needs a bounded domain, and this one is an exterior")
        if isinstance(region, Region3D):
            self._volume = Volume3D(kernel, region, self._tol, resolution, False, backend)
        else:
            self._volume = Volume2D(kernel, region, self._tol, resolution, False, backend)
        self._targets: Any = targets
        if not (self._real and is_on_device(targets)):
            x, shape = as_targets(self.nodes if targets is None else targets, "targets", region.dim)
            check_phase(kernel, region.frame.corners, x)
            self._targets = x.reshape(*shape, region.dim).copy()
        self._shape = tuple(self._targets.shape[:-1])
        if self._real:
            self._gpu  # noqa: B018  (It copies the targets, or says that there is no GPU.)

    @property
    def nodes(self) -> Array:
        """The points, (q, d), at which sources are given as arrays."""
        with blas_threads():
            return self._volume.nodes

    @property
    def weights(self) -> Array:
        """The quadrature weights, (q,): ∫ f ≈ f(nodes) @ weights."""
        with blas_threads():
            return self._volume.weights

    def __call__(self, f: SourceLike, *, gradient: bool = False) -> Array | tuple[Array, Array]:
        """The potential of a number, a function or an array, as `volume_potential` returns it."""
        volume = self._volume
        scale = self._volume.domain.frame.scale
        with blas_threads():
            if self._real or (self._backend == "auto" and is_on_device(f)):
                return self._gpu.of(f, bool(gradient), _AIM * volume.tol, self._check)
            source = volume.read(f, "f", _AIM * volume.tol)
            potential = self._on_mesh if source.is_on_mesh else source.at(self._centered)
            u = potential.apply(source.modes)
            if isinstance(source, Source2D) and volume.kernel.has_constant_solutions:
                # The logarithm was taken in the frame.
                u += source.integral()[:, None] * (math.log(scale) / (2 * math.pi))

            self._check(source, np.abs(u).max(axis=1, initial=0.0))
            shape = source.batch + self._shape
            if not gradient:
                return u.reshape(shape)
            slopes = np.stack(
                [potential.apply(source.modes, i) * scale for i in range(1, 1 + volume.domain.dim)],
                axis=-1,
            )
            return u.reshape(shape), slopes.reshape(*shape, volume.domain.dim)

    def __repr__(self) -> str:
        sizes = f"nodes={len(self.nodes)}, targets={math.prod(self._shape)}"
        return f"VolumePotential({self._equation}, {sizes}, tol={self._tol:g})"

    def __getstate__(self) -> dict[str, object]:
        state = {name: value for name, value in self.__dict__.items() if name != "_gpu"}
        if is_on_device(self._targets):  # Another process may have other GPUs.
            state["_targets"] = self._gpu.targets_on_host()
        return state

    @functools.cached_property
    def _gpu(self) -> "CudaVolume":
        from madbno.potentials._2d._cuda_volume import Integrator2D
        from madbno.potentials._3d._cuda_volume import Integrator3D
        from madbno.potentials._cuda_calls import CudaVolume

        kind = Integrator3D if isinstance(self._volume, Volume3D) else Integrator2D
        with blas_threads():
            return CudaVolume(
                self._volume, self._targets, self._tol, self._real or np.float64, kind
            )

    @property
    def _centered(self) -> Array:
        return self._targets.reshape(-1, self._volume.domain.dim) - self._volume.domain.frame.center

    @functools.cached_property
    def _on_mesh(self) -> AtTargets:
        return self._volume.at(self._centered)

    def _check(self, source: Source, size: Array) -> None:
        """Warn if a source misses the tolerance. The targets may not show its potential's size."""
        if not (source.error <= (self._tol - _ROUNDING) * size).all():
            error = source.error / np.maximum(size, source.size() + 1e-300) + _ROUNDING
            if not (error <= self._tol).all():
                cause = source.shortfall(int(error.argmax()))
                if error.max() < 10 * _ROUNDING:
                    cause = Shortfall(Kind.BEYOND_FLOAT64)
                report(cause.of(Result.VOLUME_POTENTIAL, error.max(), self._tol))
