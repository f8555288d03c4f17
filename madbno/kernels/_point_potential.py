"""The public sum of fundamental solutions."""

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite, as_points, as_targets, as_tolerance
from madbno.equations._equation import Equation, as_equation
from madbno.kernels._direct import direct_sum
from madbno.kernels._points import Points

_BACKENDS = ("auto", "cpu")


def point_potential(
    equation: Equation,
    sources: ArrayLike,
    targets: ArrayLike,
    charges: ArrayLike | None = None,
    dipoles: ArrayLike | None = None,
    *,
    gradient: bool = False,
    tol: float = 1e-12,
    backend: str = "auto",
) -> Array | tuple[Array, Array]:
    """u(x) = Σ qⱼ G(x, yⱼ) + Σ pⱼ · ∇_y G(x, yⱼ), leaving out pairs at distance zero.

    Parameters
    ----------
    equation
        Whose fundamental solution G to sum.
    sources, targets
        The points y, (n, d), and x, (m, d).
    charges, dipoles
        q, (..., n), and p, (..., n, d); real or complex. Their leading axes broadcast, and
        all the densities are summed in one pass.
    gradient
        Return the pair u, ∇u.
    tol
        The relative error that is allowed. A direct sum is accurate to rounding.
    backend
        ``"cpu"`` for the direct sum, or ``"auto"`` for the fastest.

    Returns
    -------
    u, (..., m); with `gradient`, also ∇u, (..., m, d).

    Examples
    --------
    >>> import madbno as mb
    >>> mb.point_potential(mb.Laplace(), [[0, 0]], [[2, 0]], charges=[1.0]).round(6)
    array([-0.110318])
    """
    equation = as_equation(equation)
    as_tolerance(tol)
    check_backend(backend)
    y = as_points(sources, "sources", (2,))
    n, dim = y.shape
    x, shape = as_targets(targets, "targets", dim)
    batch, q, p = _densities(charges, dipoles, n, dim)
    rows = direct_sum(equation._green(dim), Points(y), Points(x), q, p, gradient=gradient)
    potential = np.ascontiguousarray(rows[:, 0]).reshape(batch + shape)
    if not gradient:
        return potential
    vectors = np.ascontiguousarray(rows[:, 1:].transpose(0, 2, 1))
    return potential, vectors.reshape((*batch, *shape, dim))


def check_backend(backend: object) -> None:
    """Refuse an unknown back end."""
    if backend not in _BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")


def _densities(
    charges: ArrayLike | None, dipoles: ArrayLike | None, n: int, dim: int
) -> tuple[tuple[int, ...], Array | None, Array | None]:
    """The common batch shape, and the densities with one batch axis."""
    given = {}
    for name, values, tail in (("charges", charges, (n,)), ("dipoles", dipoles, (n, dim))):
        if values is not None:
            array = as_finite(values, name)
            if array.shape[-len(tail) :] != tail:
                expected = ", ".join(map(str, tail))
                raise ValueError(
                    f"{name} must have shape (..., {expected}) for {n} sources, not {array.shape}"
                )
            given[name] = array, tail
    if not given:
        raise ValueError("give charges, dipoles or both")
    leads = [array.shape[: -len(tail)] for array, tail in given.values()]
    try:
        batch = np.broadcast_shapes(*leads)
    except ValueError:
        raise ValueError(
            f"the batch axes of charges {leads[0]} and dipoles {leads[1]} do not broadcast"
        ) from None
    flat = {
        name: np.broadcast_to(array, batch + tail).reshape(int(np.prod(batch)), *tail)
        for name, (array, tail) in given.items()
    }
    return batch, flat.get("charges"), flat.get("dipoles")
