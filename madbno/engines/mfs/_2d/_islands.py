"""The equations that set the level of u on islands.

On an island of harmonic cells Σ ∮ a ∂u/∂n vanishes for every basis function. With the conditions
put in, that leaves an equation for the cells around it, and for u on any Robin part of it:

    ∮_rim a ∂u/∂n of the neighbours + ∮ a α u = ∮ a × the data of all fluxes on the island.
"""

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._basis import Trace
from madbno.geometry._2d._boundary import Places
from madbno.problem._conditions import Conditions
from madbno.problem._media import Island
from madbno.problem._problem import Problem
from madbno.problem._rows import Rows


def harmonic(problem: Problem) -> list[Island]:
    """The islands that get an equation. On any other, the equation's own term sets the level."""
    if not problem.has_materials:
        return []
    is_harmonic = np.array([m.kernel.has_constant_solutions for m in problem.cell_media])
    return [own for own in problem.islands if own.around and is_harmonic[own.cells].all()]


def of_data(conditions: Conditions) -> Array | None:
    """The right-hand sides, (islands, nodes)."""
    problem = conditions.problem
    cell = problem.piece_cells[conditions.boundary.piece]
    weights = conditions.flux_weights * conditions.rows.slope
    rows = [cells[cell] * weights / around for cells, around in harmonic(problem)]
    return np.array(rows) if rows else None


def of_basis(
    problem: Problem, basis: Basis2D, places: Places, edge: Array, weights: Array
) -> Array:
    """The left-hand sides, (islands, basis functions), by a rule on all the edges."""
    assert problem.partition is not None
    cell, across = problem.partition.cell[edge], problem.partition.across[edge]
    weights = weights * problem.contrasts[cell]
    rows = []
    for cells, around in harmonic(problem):
        on_rim = (across >= 0) & cells[across] & ~cells[cell]
        factors = on_rim + cells[cell] * problem.rows.stiffness[edge]
        used = np.flatnonzero(factors)
        trace = Trace(basis, places.points[used], places.normals[used], Rows.robin(on_rim[used]))
        rows.append(trace.mixed((weights * factors)[used] / around))
    return np.array(rows)


def less_levels(problem: Problem, edge: Array, v: Array) -> Array:
    """A dual solution at points of edges, less its level on each island.

    That level weighs the net misfit of the flux there, which the equations have made 0, and which
    a rule would find only to the contrast times its rounding.
    """
    v = v.copy()
    for cells, _ in harmonic(problem):
        on = (cells[problem.piece_cells] & problem.rows.has_slope)[edge]
        v[on] -= v[on].mean()
    return v
