"""The public sums of fundamental solutions."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from madbno._arrays import Array, as_finite, as_points, as_targets, as_tolerance
from madbno.equations._continuum import Continuum, Moduli
from madbno.equations._equation import Equation, any_kernel_of, as_equation, kernel_of
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.summation._backends import check_phase, cuda_precision, uses_tree
from madbno.summation._densities import Densities, batch_of_forces, common_batch
from madbno.summation._direct import direct_sum
from madbno.summation._kelvin_sums import Columns, KelvinTree
from madbno.summation._points import Points
from madbno.summation._tree import FINEST_TOL, Tree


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
    dtype: DTypeLike = np.float64,
) -> Array | tuple[Array, Array]:
    """u(x) = Σ qⱼ G(x, yⱼ) + Σ pⱼ · ∇_y G(x, yⱼ), leaving out pairs at distance zero.

    Parameters
    ----------
    equation
        Whose fundamental solution G to sum.
    sources, targets
        The points y, (n, d), and x, (m, d), with d = 2 or 3.
    charges, dipoles
        q, (..., n), and p, (..., n, d); real or complex. Their leading axes broadcast, and
        all the densities are summed in one pass. For `Stokes` and `Elasticity` the charges are
        forces, (..., n, d), G is the Stokeslet or Kelvin's solution, and u has a last axis more.
    gradient
        Return the pair u, ∇u.
    tol
        The error that is allowed, relative to the size that the result has when its terms do not
        cancel. A direct sum on the CPU is accurate to rounding.
    backend
        ``"cpu"`` for the direct sum, ``"tree"`` for the fast multipole method, or ``"auto"`` for
        whichever is expected to be faster. ``"cuda"`` is the direct sum on a GPU, which ``"auto"``
        takes if an argument is there: a torch tensor, or any ``__cuda_array_interface__``. The
        result then stays there too, as a tensor or a Numba array.
    dtype
        The precision on a GPU. float32 reaches about 1e-5, and warns of a finer `tol`.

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
    tol = as_tolerance(tol)
    gradient = bool(gradient)
    arrays = (sources, targets, charges, dipoles)
    if real := cuda_precision(backend, dtype, *arrays):
        from madbno.summation import _cuda

        return _cuda.point_potential(equation, arrays, gradient, tol, real)
    y, x, shape = _points(equation, sources, targets)
    if isinstance(equation, Continuum):
        if backend == "tree":
            _warn_if_too_fine(tol)
        return _of_forces(_tree_of(equation, y, x, tol), charges, dipoles, shape, gradient, backend)
    kernel = kernel_of(equation, y.shape[1])
    batch, densities = _densities(charges, dipoles, *y.shape)
    mutual = dipoles is None and (x is y or np.array_equal(x, y))
    if uses_tree(backend, kernel, len(y), len(x), densities.passes(kernel.is_complex), tol, mutual):
        _warn_if_too_fine(tol)
        return _shaped(Tree(kernel, y, x, tol).sum(densities, gradient), batch + shape)
    rows = direct_sum(kernel, Points(y), Points(x), densities, gradient=gradient)
    results = [rows[:, 0], rows[:, 1:].transpose(0, 2, 1)] if gradient else [rows[:, 0]]
    return _shaped(results, batch + shape)


class PointTree:
    """`point_potential` with ``backend="tree"`` for fixed points: build once, and call often.

    It keeps copies of the points, can be pickled, and may be called from several threads at once.

    Examples
    --------
    >>> import madbno as mb
    >>> points = np.random.default_rng(0).random((5000, 3))
    >>> tree = mb.PointTree(mb.Laplace(), points, points, tol=1e-6)
    >>> tree(np.ones((4, 5000))).shape
    (4, 5000)
    """

    def __init__(
        self, equation: Equation, sources: ArrayLike, targets: ArrayLike, *, tol: float = 1e-12
    ) -> None:
        self._equation = as_equation(equation)
        self._tol = as_tolerance(tol)
        y, x, self._shape = _points(equation, sources, targets)
        self._sources, self._targets = y.copy(), x.copy()
        _warn_if_too_fine(self._tol)
        self._build()

    def __call__(
        self,
        charges: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
        *,
        gradient: bool = False,
    ) -> Array | tuple[Array, Array]:
        """The sum for these densities, as `point_potential` returns it."""
        if isinstance(self._tree, KelvinTree):
            return _of_forces(self._tree, charges, dipoles, self._shape, bool(gradient), "tree")
        batch, densities = _densities(charges, dipoles, *self._sources.shape)
        return _shaped(self._tree.sum(densities, bool(gradient)), batch + self._shape)

    def __repr__(self) -> str:
        sizes = f"sources={len(self._sources)}, targets={len(self._targets)}"
        return f"PointTree({self._equation}, {sizes}, tol={self._tol:g})"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_tree"}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__ = state
        self._build()

    def _build(self) -> None:
        self._tree: Tree | KelvinTree
        y, x = self._sources, self._targets
        if isinstance(self._equation, Continuum):
            self._tree = _tree_of(self._equation, y, x, self._tol)
        else:
            self._tree = Tree(kernel_of(self._equation, y.shape[1]), y, x, self._tol)
            self._tree.core()


def _tree_of(equation: Equation, y: Array, x: Array, tol: float) -> KelvinTree:
    return KelvinTree(Columns.at(Moduli.of(equation, y.shape[1]), y), Points(x), tol)


def _of_forces(
    tree: KelvinTree,
    charges: ArrayLike | None,
    dipoles: ArrayLike | None,
    shape: tuple[int, ...],
    gradient: bool,
    backend: str,
) -> Array | tuple[Array, Array]:
    columns, forces = tree.columns, None if charges is None else as_finite(charges, "charges")
    n, dim = len(columns.points), columns.moduli.dim
    batch = batch_of_forces(forces, dipoles, n, dim)
    assert forces is not None
    rows = columns.strengths_of(forces.reshape(math.prod(batch), n, dim) / columns.moduli.shear)
    sites = math.prod(shape) * dim * (1 + dim * gradient)
    is_direct = backend == "cpu" or (backend == "auto" and not tree.pays(sites, len(rows)))
    found = tree.at_targets(rows, gradient, is_direct)
    slopes = [found[..., dim:].reshape(*found.shape[:2], dim, dim)] if gradient else []
    return _shaped([found[..., :dim], *slopes], batch + shape)


def _warn_if_too_fine(tol: float) -> None:
    if tol < FINEST_TOL:
        report(Shortfall(Kind.TREE_ROUNDING, error=FINEST_TOL, tol=tol))


def _points(
    equation: Equation, sources: ArrayLike, targets: ArrayLike
) -> tuple[Array, Array, tuple[int, ...]]:
    """The sources, the targets, and the shape of a result for each density."""
    in_3d = np.shape(sources) == (0,) and np.shape(targets)[-1:] == (3,)
    y = as_points(sources, "sources", (3,) if in_3d else (2, 3))
    x, shape = (
        (y, y.shape[:1]) if targets is sources else as_targets(targets, "targets", y.shape[1])
    )
    check_phase(any_kernel_of(equation, y.shape[1]), y, x)
    return y, x, shape


def _shaped(fields: list[Array], shape: tuple[int, ...]) -> Array | tuple[Array, Array]:
    u, *gradient = (
        np.ascontiguousarray(field).reshape(shape + field.shape[2:]) for field in fields
    )
    return (u, gradient[0]) if gradient else u


def _densities(
    charges: ArrayLike | None, dipoles: ArrayLike | None, n: int, dim: int
) -> tuple[tuple[int, ...], Densities]:
    """The common batch shape, and the densities with one batch axis."""
    q, p = (
        None if a is None else as_finite(a, name)
        for a, name in ((charges, "charges"), (dipoles, "dipoles"))
    )
    batch = common_batch(q, p, n, dim)
    flat = (
        None if a is None else np.broadcast_to(a, batch + tail).reshape(math.prod(batch), *tail)
        for a, tail in ((q, (n,)), (p, (n, dim)))
    )
    return batch, Densities(*flat)
