"""Deflation: the exact solution among a few smooth functions, as one half of a preconditioner.

Boxes that are solved alone cannot see a wave that crosses the domain, or a smooth u. With the rows
of Φ as those functions, and the mass matrix M, a residual r gets

    r Φᵀ (Φ A Φᵀ)⁻¹ Φ + S (r − r Φᵀ (Φ M Φᵀ)⁻¹ Φ M),

where S solves in the boxes. So S sees only what the smooth functions leave, at no product's cost.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from madbno._arrays import Array
from madbno._threads import blas_threads
from madbno.engines.elements._system import System
from madbno.linalg._dense_lu import DenseLU
from madbno.potentials._3d._panel_layers import on_real_rows

# The highest degree of a smooth function, and their largest share of the unknowns.
_HIGHEST = 3
_SHARE = 0.3

# The share of the diagonal that is added, since a constant may have no energy.
_RIDGE = 1e-7


class Deflation:
    """It acts on rows for the local unknowns, of which there were `made_for` at first."""

    def __init__(
        self, rows: sparse.csr_array, mass: sparse.csr_array, inverse: DenseLU, made_for: int
    ) -> None:
        self.made_for = made_for
        self._rows = rows
        self._with_mass = rows @ mass
        self._inverse = inverse

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_masses"}

    @classmethod
    def of(cls, system: System, most: float) -> "Deflation | None":
        """With about so many functions at the most, if the system allows it."""
        rows = smooth_functions(system, most)
        matrix = system.projected(rows) if rows.shape[0] else None
        if matrix is None:
            return None
        basis, count = system.basis, rows.shape[1]
        energies = rows**2 @ basis.diagonal[:count]
        matrix.flat[:: len(matrix) + 1] -= _RIDGE * energies * (rows @ ~basis.is_flux[:count] > 0)
        with blas_threads():
            return cls(rows, _mass(system), DenseLU(matrix, energies**-0.5), count)

    def prolonged(self, system: System, prolongation: sparse.csr_array) -> "Deflation":
        """The same functions in a finer system, where they have the same matrix."""
        count = system.basis.locals
        rows = self._rows @ prolongation[: self._rows.shape[1], :count]
        rows = sparse.csr_array(rows @ sparse.diags_array(1.0 - system.basis.is_top[:count]))
        return Deflation(rows, _mass(system), self._inverse, self.made_for)

    @property
    def nbytes(self) -> int:
        """The memory of its factors."""
        return self._inverse.nbytes

    def apply(self, residuals: Array, in_boxes: Callable[[Array], Array]) -> Array:
        """About the solutions."""
        tested = residuals @ self._rows.T
        smooth = on_real_rows(lambda own: self._masses.solve(own.T).T, tested) @ self._with_mass
        return self._inverse.apply(tested) @ self._rows + in_boxes(residuals - smooth)

    @functools.cached_property
    def _masses(self) -> SuperLU:
        return splu(sparse.csc_array(self._with_mass @ self._rows.T), diag_pivot_thresh=0.0)


def smooth_functions(system: System, most: float) -> sparse.csr_array:
    """Rows of local coefficients, with those of t first. None has a top function.

    They are the functions of the lowest degrees, and of those the largest. If even the constants
    and the hats are too many, they are sums of those.
    """
    basis, count = system.basis, system.basis.locals
    own = np.flatnonzero(~basis.is_top[:count] & (basis.degree[:count] <= _HIGHEST))
    own = own[np.lexsort((-(basis.shares @ system.mesh.lengths)[own], basis.degree[own]))]
    lowest = np.count_nonzero(basis.degree[own] == 0)
    chosen = np.sort(own[: max(lowest, int(min(most, _SHARE * count)))])
    chosen = chosen[np.argsort(~basis.is_flux[chosen], kind="stable")]
    rows = sparse.eye_array(count, format="csr")[chosen]
    return _blobs(system, chosen, lowest / most) @ rows if lowest > most else rows


def _blobs(system: System, chosen: Array, size: float) -> sparse.csr_array:
    """Sums of about so many neighbours each, which add up to 1. Those of u are smoothed."""
    basis, mesh = system.basis, system.mesh
    masses = abs(_mass(system)[chosen][:, chosen])
    halves = np.arange(len(mesh.other))
    beside = sparse.csr_array((np.ones(len(halves)), (halves // 3, mesh.other // 3)))
    fluxes = sparse.diags_array(1.0 * basis.is_flux[chosen]) @ basis.shares[chosen]
    graph = masses + fluxes @ beside @ fluxes.T
    # Neighbours have like numbers, so even steps give seeds that are spread evenly.
    seeds = np.union1d(
        np.arange(0, len(chosen), size).astype(int),
        np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1],
    )
    nearest = csgraph.dijkstra(graph, False, seeds, True, unweighted=True, min_only=True)[2]
    places = np.searchsorted(seeds, nearest), np.arange(len(chosen))
    blobs = sparse.csr_array((np.ones(len(chosen)), places))
    return blobs @ masses @ sparse.diags_array(1 / masses.sum(axis=0))


def _mass(system: System) -> sparse.csr_array:
    """∫ φᵢ φⱼ among the local functions."""
    mesh, modes = system.mesh, system.basis.in_modes[: system.basis.locals]
    return modes @ sparse.diags_array(mesh.areas[mesh.modes.panel]) @ modes.T
