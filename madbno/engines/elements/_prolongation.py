"""The functions of a mesh as sums of those of a finer one."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines.elements._basis import Basis
from madbno.engines.elements._data import to_shapes
from madbno.engines.elements._mesh import Mesh
from madbno.geometry._3d._vectors import in_triangles
from madbno.polynomials import _panel_modes, _simplex
from madbno.polynomials._panel_modes import count
from madbno.potentials._3d._panel_layers import flux_modes

# The panels whose modes are restricted at once, and the entries that are only rounding.
_PANELS = 512
_ROUNDING = 1e-9


class Prolongation(NamedTuple):
    """It is exact, unless a panel's degree has fallen, or is still 1 after a cut."""

    matrix: sparse.csr_array  # From the coarser coefficients to the finer ones.
    numbers: Array  # For each coarser function, its number if no panel of it was cut, or −1.

    @classmethod
    def between(cls, old: Basis, new: Basis, parent: Array) -> "Prolongation":
        """`parent` has the old panel that holds each new one."""
        modes, earlier = new.mesh.modes, old.mesh.modes
        is_whole = (new.mesh.triangles == old.mesh.triangles[parent]).all(axis=1)
        above = parent[modes.panel]
        p = old.mesh.degree[above]
        is_shared = modes.index < np.where(modes.is_flux, flux_modes(p), count(p + 1))
        own = np.flatnonzero(is_whole[modes.panel] & is_shared)
        starts = np.where(modes.is_flux, earlier.of_flux[above], earlier.of_value[above])
        places = starts[own] + modes.index[own], own
        slots = sparse.csr_array((np.ones(len(own)), places), (earlier.count, modes.count))
        slots += _on_pieces(old.mesh, new.mesh, parent, np.flatnonzero(~is_whole))
        means = sparse.diags_array(1 / np.maximum(new.sum_of(np.ones(modes.count)), 1))
        border = np.arange(old.unknowns - old.locals)
        places = old.locals + border, new.locals + border
        matrix = sparse.csr_array(
            old.slots.T @ slots @ new.slots @ means
            + sparse.csr_array((np.ones(len(border)), places), (old.size, new.size))
        )
        matrix.data[np.abs(matrix.data) < _ROUNDING] = 0
        matrix.eliminate_zeros()
        is_cut = np.bincount(parent, ~is_whole) > 0
        is_same = (old.shares @ is_cut == 0) & (np.diff(matrix.indptr) == 1)
        numbers = np.full(old.size, -1)
        first = matrix.indptr[:-1][is_same]
        numbers[is_same] = np.where(matrix.data[first] > 0, matrix.indices[first], -1)
        return cls(matrix, numbers)


def _on_pieces(old: Mesh, new: Mesh, parent: Array, pieces: Array) -> sparse.csr_array:
    """From the slots of the old panels to those of some pieces of them."""
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    degrees = np.column_stack([old.degree[parent[pieces]], new.degree[pieces]])
    for p, q in np.unique(degrees, axis=0).tolist():
        chosen = pieces[(degrees == (p, q)).all(axis=1)]
        points, weights = _simplex.conical(2, (p + q) // 2 + 2)
        tests = _panel_modes.modes(points, q + 1) * weights[:, None]
        for own in np.array_split(chosen, 1 + len(chosen) // _PANELS):
            corners = in_triangles(old.corners[parent[own]], new.corners[own])
            modes = (
                _panel_modes.modes(_simplex.mapped(corners, points), p + 1).swapaxes(1, 2) @ tests
            )
            shapes = _panel_modes.shapes()[: count(p + 1), : count(p + 1)]
            of_u = shapes @ modes @ to_shapes(q + 1)
            for blocks, rows, columns in (
                (
                    modes[:, : flux_modes(np.array(p)), : flux_modes(np.array(q))],
                    old.modes.of_flux,
                    new.modes.of_flux,
                ),
                (of_u, old.modes.of_value, new.modes.of_value),
            ):
                k, i, j = np.nonzero(np.abs(blocks) > _ROUNDING)
                entries.append((blocks[k, i, j], rows[parent[own[k]]] + i, columns[own[k]] + j))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, tuple(places)), (old.modes.count, new.modes.count))
