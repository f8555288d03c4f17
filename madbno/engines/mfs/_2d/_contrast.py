"""Solutions whose small gradient in a good conductor keeps its own digits.

There u is nearly a constant, and the fit's error is set by the poor conductors beside it. So each
cell's level is taken off the data, and what the good cells' rows then miss is fitted again.
"""

import numpy as np

from madbno._arrays import Array
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._basis import Trace

# A cell is good if it conducts this many times better than the poorest.
_GOOD = 30.0

_CORRECTIONS = 3


def without_levels(system: System2D, known: Array, strengths: Array) -> tuple[Array, Array] | None:
    """The data and the strengths of u less a constant in each cell; or None if that is no help."""
    problem, boundary = system.problem, system.boundary
    sizes = np.abs(problem.contrasts)
    is_harmonic = np.array([m.kernel.has_constant_solutions for m in problem.cell_media])
    is_good = (sizes > _GOOD * sizes.min()) & is_harmonic
    if not is_good.any():
        return None
    if np.iscomplexobj(known) and problem.dtype.kind != "c":
        real, imaginary = (
            without_levels(system, part(known), part(strengths)) for part in (np.real, np.imag)
        )
        assert real is not None
        assert imaginary is not None
        return real[0] + 1j * imaginary[0], real[1] + 1j * imaginary[1]

    cell = problem.piece_cells[boundary.piece]
    longest = np.lexsort((-boundary.spacing, cell))
    nodes = longest[np.searchsorted(cell[longest], np.arange(len(sizes)))]
    levels = Trace.of_u(system.basis, boundary.points[nodes]).of(strengths) * is_good
    every = np.ones(len(problem.rows), bool)
    known = known - system.conditions.known(levels[:, cell], np.zeros(known.shape), every)
    strengths = system.strengths(known)

    count = len(system.weights)
    wanted = (system.to_equations @ system.conditions.balanced(known).T).T
    left = np.zeros_like(wanted, strengths.dtype)
    counts = is_good[problem.piece_cells[system.piece]]
    for _ in range(_CORRECTIONS):
        left[:, :count] = (wanted[:, :count] - system.known.of(strengths) * system.weights) * counts
        strengths = strengths + system.fit.strengths(left)
    return known, strengths
