"""The public way to load an operator."""

import os
from pathlib import Path

from madbno import _storage
from madbno._threads import blas_threads
from madbno.solve._2d._record import panels_from, solver_2d
from madbno.solve._2d._trapezoid import TrapezoidOperator, uniform_boundary
from madbno.solve._3d._record import solver_3d
from madbno.solve._operator import Operator


def load(path: str | os.PathLike[str]) -> Operator:
    """The operator that `Operator.save` wrote. No code from the file is run.

    Raises
    ------
    ValueError
        If the file is damaged, or from a newer madbno.
    """
    with blas_threads():
        return _storage.read(Path(path), _operator_from)


def _operator_from(record: _storage.Record) -> Operator:
    if record["dimension"] == 3:
        return Operator(solver_3d(record), record["history"])
    solver = solver_2d(record)
    if (uniform := record["uniform"]) is None:
        return Operator(solver, record["history"])
    problem = solver.system.problem
    boundary = uniform_boundary(problem, panels_from(uniform["panels"], problem.domain))
    return TrapezoidOperator(solver, record["history"], boundary, uniform["matrix"])
