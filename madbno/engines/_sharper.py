"""An engine with more digits than another, on the same nodes."""

from dataclasses import replace

import numpy as np

from madbno._threads import blas_threads
from madbno.engines._base import Engine, Field
from madbno.engines._field import SumField
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._learner import Learner
from madbno.engines.elements._surface import Surface
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._2d._refit import refitted
from madbno.engines.mfs._3d._engine import Engine3D
from madbno.geometry._data import BoundaryData
from madbno.shortfalls._warning import collected_shortfalls


def sharpened(engine: Engine) -> Engine | None:
    """In 2D a fit with more charges, and on flat faces boundary elements; or else None."""
    with blas_threads():
        if isinstance(engine, Engine2D):
            return refitted(engine)
        if isinstance(engine, Engine3D) and not (
            engine.system.problem.domain.spheres or engine.system.problem.floating
        ):
            return ElementEngine(Learner(Surface(engine.conditions)), engine.volume)
    return None


def solved_again(engine: Engine, field: Field) -> Field:
    """The solutions of a blunter engine, by one that was `sharpened` from it."""
    assert isinstance(field, SumField)
    solved, particular = field.solved, field.particular
    data = BoundaryData(
        engine.conditions.balanced(solved.known), solved.batch, [], solved.subtracted
    )
    if isinstance(engine, ElementEngine):
        with collected_shortfalls():  # The data have been checked.
            return engine.with_particular(replace(data, subtracted=None), solved.given, particular)
    assert isinstance(engine, Engine2D)
    new = engine.solver.solve_all(data, None)
    error = np.minimum(solved.error, new.error) if particular is None else solved.error
    sharper = replace(solved, strengths=new.strengths, error=error, eval_tol=new.eval_tol)
    return engine.field(sharper, particular)
