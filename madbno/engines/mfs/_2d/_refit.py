"""A fit in 2D with more digits, on the nodes of another."""

from dataclasses import replace

import numpy as np

from madbno._memory import available_bytes
from madbno._threads import blas_threads
from madbno.engines.mfs._2d._cell_layout import layout_on
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._2d._refinement import bytes_for
from madbno.engines.mfs._2d._sampling import choose_basis
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._2d._validation import validated
from madbno.engines.mfs._fitter import Fitter
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._trainers import LeastSquares

# Each fit is made for this share of the last one's working tolerance, down to this share of `tol`.
_STEP = 1e-3
_LEAST = 1e-9


def refitted(engine: Engine2D) -> Engine2D | None:
    """The next fit, which shares the mesh for sources; or None beyond float64 or the memory."""
    system = engine.system
    problem = replace(
        system.problem, tol_factor=_STEP * system.problem.tol_factor, saved_corners=None
    )
    if problem.working_tol > system.problem.working_tol / 3 or problem.tol_factor < _LEAST / 2:
        return None
    layout, fitter = layout_on(problem, system.boundary), Fitter(LeastSquares())
    if (
        layout.is_starved
        or bytes_for(problem, len(layout), len(layout.boundary), fitter) > available_bytes()
    ):
        return None
    with blas_threads(1):
        basis = choose_basis(GradedSources(), layout, layout)
        found = validated(layout, System2D.fitted(layout, basis, fitter), engine.volume).engine
    return found if np.isfinite(found.solver.validation.error) else None
