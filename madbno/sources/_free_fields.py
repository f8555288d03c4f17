"""Sources whose fields are known in free space: point sources, plane waves and uniform fields."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite, as_points, frozen, norms
from madbno.equations._equation import Kernel
from madbno.potentials._waves import cos_and_sin
from madbno.summation._densities import Densities, broadcast_rows
from madbno.summation._direct import each_field
from madbno.summation._points import Points
from madbno.summation._sums import fast_sum

# Up to so many points in each right-hand side, those of a whole batch are taken in one call.
_FEW_POINTS = 16


class FreeField(ABC):
    """A batch of solutions of the equation in all of space. Its members are numbered as rows."""

    _batch: tuple[int, ...]
    _dim: int
    _is_complex = False  # Whether its strengths are.

    @abstractmethod
    def _at(self, kernel: Kernel, rows: Array, x: Points, gradient: bool, tol: float) -> Array:
        """Some rows' u and then any ∇u, (rows, 1 or 1 + d, m), to a relative error `tol`."""

    def _require_fit(self, kernel: Kernel) -> None:
        """Refuse an equation that it does not solve."""
        self._require_dim(kernel.dim)

    def _require_dim(self, dim: int) -> None:
        if self._dim != dim:
            raise ValueError(
                f"the source {type(self).__name__} is in {self._dim}D, and the domain in {dim}D"
            )

    def _described(self, *entries: str) -> str:
        batch = [f"batch={self._batch}"] if self._batch else []
        return f"{type(self).__name__}({', '.join([*entries, f'dim={self._dim}', *batch])})"

    def __repr__(self) -> str:
        return self._described()


class PointSources(FreeField):
    """Charges q and dipoles p at points y of the domain, as a `source`.

    Their own field is Σ (q G(x, y) + p · ∇_y G(x, y)) / a, with the G and the coefficient a of the
    material at y. So charges stand for f = −Σ q δ(x − y).

    Parameters
    ----------
    points
        (s, d), or one point (d,). With leading batch axes, (..., s, d), each right-hand side has
        its own; so b positions of one source are (b, 1, d).
    charges
        One number for all, or (..., s). For `Stokes` and `Elasticity` they are forces on the
        medium: one vector (d,) for all, or (..., s, d).
    dipoles
        One vector (d,) for all, or (..., s, d).

    Examples
    --------
    >>> import madbno as mb
    >>> op = mb.learn(mb.Laplace(), mb.disk((0, 0), 1))
    >>> op.solve(0, mb.PointSources([0.3, 0], charges=2)).flux("boundary").round(8)
    np.float64(-2.0)
    """

    def __init__(
        self, points: ArrayLike, charges: ArrayLike | None = None, dipoles: ArrayLike | None = None
    ) -> None:
        if charges is None and dipoles is None:
            raise ValueError("give charges, dipoles or both")
        y = np.atleast_2d(_as_vectors(points, "points"))
        count, self._dim = y.shape[-2:]
        self._points = y
        self._given = None if charges is None else as_finite(charges, "charges").copy()
        self._dipoles = _as_strengths(dipoles, "dipoles", (count, self._dim))
        self._batch = y.shape[:-2]
        self._refusal: str | None = None  # Why they are no scalar charges, if they may be forces.
        try:
            self._as_scalars()
        except ValueError as error:
            if dipoles is not None or self._given is None or self._given.shape[-1:] != y.shape[-1:]:
                raise
            self._refusal = str(error)

    def _as_forces(self, dim: int) -> tuple[Array, Array]:
        """For a vector equation: the points, and the forces (..., s, d)."""
        self._require_dim(dim)
        if self._dipoles is not None or self._given is None or np.iscomplexobj(self._given):
            raise ValueError(
                "for Stokes and Elasticity, PointSources are real forces, with no dipoles"
            )
        forces = _as_strengths(
            self._given, "charges, which are forces here,", self._points.shape[-2:]
        )
        assert forces is not None
        return self._points, forces

    def _as_scalars(self) -> None:
        y = self._points
        self._charges = _as_strengths(self._given, "charges", y.shape[-2:-1])
        self._is_complex = Densities(self._charges, self._dipoles).is_complex
        leads = [
            () if array is None else array.shape[:-tail]
            for array, tail in ((y, 2), (self._charges, 1), (self._dipoles, 2))
        ]
        try:
            self._batch = np.broadcast_shapes(*leads)
        except ValueError:
            raise ValueError(
                "the batch axes of the points {}, the charges {} and the dipoles {} do not "
                "broadcast".format(*leads)
            ) from None

    def __repr__(self) -> str:
        return self._described(f"points={self._points.shape[-2]}")

    def _of_rows(self, rows: Array) -> tuple[Array, Densities]:
        """The points (b, s, d), and their strengths."""

        def taken(array: Any, tail: int) -> Any:
            if array is None:
                return None
            lead = array.shape[:-tail]
            flat = array.reshape(math.prod(lead), *array.shape[-tail:])
            return flat[broadcast_rows(lead, self._batch)[rows]]

        return taken(self._points, 2), Densities(taken(self._charges, 1), taken(self._dipoles, 2))

    def _times(self, factors: Array) -> "PointSources":
        """The sources times factors (..., s), less the points whose factors are all 0."""
        kept = factors.reshape(-1, factors.shape[-1]).any(axis=0)
        q, p = self._charges, self._dipoles
        return PointSources(
            self._points[..., kept, :],
            None if q is None else (q * factors)[..., kept],
            None if p is None else (p * factors[..., None])[..., kept, :],
        )

    def _at(self, kernel: Kernel, rows: Array, x: Points, gradient: bool, tol: float) -> Array:
        y, strengths = self._of_rows(rows)
        count = y.shape[1]

        def summed(sources: Array, densities: Densities) -> Array:
            return fast_sum(kernel, Points(sources), x, densities, tol=tol, gradient=gradient)

        if self._points.size == count * self._dim and len(rows):
            return summed(y[0], strengths)
        if count > _FEW_POINTS and len(rows):
            each = (strengths.each(lambda a: a[[i]]) for i in range(len(rows)))  # noqa: B023
            return np.concatenate(list(map(summed, y, each)))
        flat = strengths.each(lambda a: a.reshape(-1, *a.shape[2:]))
        found = each_field(kernel, Points(y.reshape(-1, self._dim)), x, flat, gradient)
        return found.reshape(len(rows), count, *found.shape[1:]).sum(axis=1)


class PlaneWave(FreeField):
    """The incident wave exp(ik d · x), as a `source` for `Helmholtz`.

    Parameters
    ----------
    direction
        The way that it travels, (d,), or a batch (..., d). It is scaled to the length 1.

    Examples
    --------
    >>> import madbno as mb
    >>> op = mb.learn(mb.Helmholtz(2), mb.disk((0, 0), 1).exterior())
    >>> sol = op.solve(0, mb.PlaneWave([1, 0]))
    >>> abs(sol.far_field([[1, 0], [-1, 0]])).round(4)
    array([1.6006, 0.7373])
    """

    def __init__(self, direction: ArrayLike) -> None:
        vectors = as_directions(direction, "direction")
        self._batch, self._dim = vectors.shape[:-1], vectors.shape[-1]
        self._directions = vectors.reshape(-1, self._dim)

    def _require_fit(self, kernel: Kernel) -> None:
        super()._require_fit(kernel)
        if not kernel.is_complex:
            cure = "; its counterpart is a UniformField" * kernel.has_constant_solutions
            raise ValueError(f"a PlaneWave solves only Helmholtz, and not {kernel.equation}{cure}")

    def _at(self, kernel: Kernel, rows: Array, x: Points, gradient: bool, tol: float) -> Array:
        vectors = kernel.parameter * self._directions[rows]
        u = waves(vectors, x)[:, None]
        return u * np.insert(1j * vectors, 0, 1, axis=1)[..., None] if gradient else u


class UniformField(FreeField):
    """The applied field g · x, as a `source` for `Laplace`, `Stokes` and `Elasticity`.

    Parameters
    ----------
    gradient
        g, (d,), or a batch (..., d). For `Stokes` and `Elasticity` it is a matrix, (..., d, d).

    Examples
    --------
    >>> import madbno as mb
    >>> op = mb.learn(mb.Laplace(), mb.disk((0, 0), 1).exterior(), neumann="boundary")
    >>> op.solve(0, mb.UniformField([1, 0])).gradient([0, 1])[0].round(6)
    np.float64(2.0)
    """

    def __init__(self, gradient: ArrayLike) -> None:
        vectors = _as_vectors(gradient, "gradient", may_be_complex=True)
        self._batch, self._dim = vectors.shape[:-1], vectors.shape[-1]
        self._gradients = vectors.reshape(-1, self._dim)
        self._is_complex = np.iscomplexobj(vectors)

    def _as_matrices(self, dim: int) -> Array:
        """For a vector equation: the gradients (..., d, d)."""
        self._require_dim(dim)
        if self._batch[-1:] != (dim,) or self._is_complex:
            raise ValueError(
                "for Stokes and Elasticity the gradient of a UniformField is a real matrix, "
                f"(..., {dim}, {dim}), and this one has shape {(*self._batch, dim)}"
            )
        return self._gradients.reshape(*self._batch, dim)

    def _require_fit(self, kernel: Kernel) -> None:
        super()._require_fit(kernel)
        if not kernel.has_constant_solutions:
            cure = "; its counterpart is a PlaneWave" * kernel.is_complex
            raise ValueError(f"a UniformField solves only Laplace, and not {kernel.equation}{cure}")

    def _at(self, kernel: Kernel, rows: Array, x: Points, gradient: bool, tol: float) -> Array:
        g = self._gradients[rows]
        found = np.empty((len(rows), 1 + gradient * self._dim, len(x)), g.dtype)
        found[:, 0] = g @ x.rounded().T
        found[:, 1:] = g[:, : gradient * self._dim, None]
        return found


def waves(vectors: Array, x: Points) -> Array:
    """exp(i v · x), (b, m). A far origin costs a common phase, and no digit of the rest."""
    origin = x.anchors[:1].sum(axis=0)
    phases = vectors @ x.relative_to(origin).T
    if np.iscomplexobj(phases):  # Either factor alone might overflow.
        return np.exp(1j * (phases + (vectors @ origin)[:, None]))
    cos, sin = cos_and_sin(phases)
    found = np.empty(cos.shape, complex)
    found.real, found.imag = cos, sin
    found *= np.exp(1j * (vectors @ origin))[:, None]
    return found


def as_directions(values: ArrayLike, name: str, dims: tuple[int, ...] = (2, 3)) -> Array:
    """A user's vectors (..., d), scaled to the length 1."""
    vectors = _as_vectors(values, name, dims)
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    if not largest.all():
        raise ValueError(f"{name} must not be the zero vector")
    return vectors / largest / norms(vectors / largest)[..., None]


def _as_vectors(
    values: ArrayLike, name: str, dims: tuple[int, ...] = (2, 3), may_be_complex: bool = False
) -> Array:
    array = as_finite(values, name)
    if not array.ndim or array.shape[-1] not in dims:
        shapes = " or ".join(f"(..., {d})" for d in dims)
        raise ValueError(f"{name} must have shape {shapes}, not {array.shape}")
    if not may_be_complex:
        as_points(array.reshape(-1, array.shape[-1]), name, dims)
    return frozen(array.copy())


def _as_strengths(values: ArrayLike | None, name: str, tail: tuple[int, ...]) -> Array | None:
    if values is None:
        return None
    array = as_finite(values, name).copy()
    own = (1,) * (len(tail) - array.ndim) + array.shape
    count, *vector = own[-len(tail) :]
    if count not in (1, tail[0]) or vector != list(tail[1:]):
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, tail))}) for {tail[0]} "
            f"point{'s' * (tail[0] != 1)}, not {array.shape}"
        )
    return np.broadcast_to(array, own[: -len(tail)] + tail)
