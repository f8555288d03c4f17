"""The public way to load an operator."""

import os
from pathlib import Path

from madbno._threads import blas_threads
from madbno.api._domain import Domain
from madbno.api._operator import Operator
from madbno.geometry._half_space import HalfSpace
from madbno.saved import _archive
from madbno.saved._operator import operator_from


def load(path: str | os.PathLike[str]) -> Operator:
    """The operator that `Operator.save` wrote. No code from the file is run.

    Raises
    ------
    ValueError
        If the file is damaged, or from a newer madbno.
    """
    with blas_threads():
        engine, history, mirrors, mesh = _archive.read(Path(path), operator_from)
    region = engine.conditions.problem.above or engine.conditions.problem.whole
    if len(mirrors.planes):
        region = HalfSpace(mirrors.planes, region, region)
    return Operator(engine, Domain(region.hosting(mesh)), history, True, mirrors)
