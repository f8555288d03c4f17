"""The choice between the two engines on a surface of flat faces.

Point charges behind the surface converge fast on a few faces, and where u is given on a smooth
shape. Boundary elements are the faster with a clearance, around re-entrant edges and under flux
conditions. Neither can tell beforehand whether it will meet the tolerance, so they are tried in
turn, the likeliest first.
"""

import functools
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

from madbno.engines._adapt import Outcome, Refinement, adapt
from madbno.engines._base import Engine
from madbno.engines.elements._mesh import TooFine
from madbno.engines.elements._refinement import ElementRefinement
from madbno.engines.elements._sizing import facet_size
from madbno.engines.mfs._3d._refinement import Refinement3D, default_layout
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._trainers import LeastSquares
from madbno.problem._3d import Problem3D
from madbno.problem._report import resonance

# Basis functions of fundamental solutions: so few that they take seconds; so many that they are
# worth trying on any shape; and on a smooth one under Dirichlet conditions.
_FEW = 3000
_MANY = 9000
_MOST = 25_000

# Below the first tolerance boundary elements are dear, since their degree is at most 2. Below the
# second they are tried only if a clearance is asked for.
_TIGHT = 1e-4
_TIGHTEST = 1e-5

# A shape is rough if creases with exponents below the first number are longer, in all, than the
# second times its size.
_ROUGH = 0.85, 8.0

# The bytes of factors that boundary elements may make to do without a clearance: some 20 s.
_AFFORDABLE = 4.5e8

_log = logging.getLogger("madbno")

Candidate: TypeAlias = Callable[[], Refinement[Any, Any]]


def on_a_mesh(problem: Problem3D, may_pick: bool, progress: bool | None) -> Engine:
    """The first engine that meets the tolerance, or else the best, with a warning.

    If `may_pick`, the last resort is a clearance of about a facet.
    """
    best: Outcome[Any, Any] | None = None
    refusals = []
    for candidate in _candidates(problem, may_pick):
        try:
            outcome = adapt(candidate(), progress)
        except MemoryError as refusal:
            _log.info("%s", refusal)
            if not isinstance(refusal, TooFine):
                refusals.append(refusal.with_traceback(None))
            continue
        if outcome.meets_tol or resonance(problem, outcome.attempt.engine.solver.amplification):
            return outcome.accepted().engine
        if best is None or outcome.error < best.error:
            best = outcome
        del outcome
    if best is None:
        raise refusals[0]
    return best.accepted().engine


def _candidates(problem: Problem3D, may_pick: bool) -> Iterator[Candidate]:
    layout = functools.cache(functools.partial(default_layout, problem, _MOST))

    def size() -> float:
        return len(layout() or ()) or math.inf

    def charges() -> Refinement3D:
        return Refinement3D(problem, GradedSources(), LeastSquares(), layout())

    elements = functools.partial(ElementRefinement, problem)
    distance = float(f"{facet_size(problem) / problem.domain.frame.scale:.1e}")
    at_a_facet = functools.partial(ElementRefinement, replace(problem, clearance=distance))

    if problem.is_thin.any() or problem.has_materials:  # No charge fits behind a sheet or a seam.
        if may_pick and not problem.rows.has_slope[problem.is_thin].any():
            yield functools.partial(elements, _AFFORDABLE)
        yield at_a_facet if may_pick else elements
        return

    if problem.tol < _TIGHT:
        if problem.clearance and size() > _MANY:
            yield elements
        yield charges
        if problem.clearance and size() <= _MANY:
            yield functools.partial(elements, _AFFORDABLE)
        if may_pick and problem.tol >= _TIGHTEST:
            yield functools.partial(at_a_facet, 3 * _AFFORDABLE)
        return

    if problem.clearance:
        yield elements
        if size() <= _FEW:
            yield charges
        return

    is_smooth = not problem.rows.has_slope.any() and not _is_rough(problem)
    is_first = size() <= _FEW or (is_smooth and size() <= _MOST and not _has_edges(problem))
    if is_first:
        yield charges
    try:
        affordable = elements(_AFFORDABLE)
    except MemoryError:
        affordable = None
    if affordable:
        yield lambda: affordable
    # Where boundary elements came close, the edges are too hard for charges in any useful time.
    is_likely = not affordable and size() <= (_MOST if is_smooth else _MANY)
    if not is_first and (is_likely or not may_pick):
        yield charges
    yield at_a_facet if may_pick else elements


def _is_rough(problem: Problem3D) -> bool:
    exponent, most = _ROUGH
    lengths = problem.domain.faces.lengths[problem.crease_exponents < exponent]
    return bool(lengths.sum() > most * problem.size)


def _has_edges(problem: Problem3D) -> bool:
    """Whether long, sharp edges are re-entrant. The lines of charge behind those are slow."""
    return bool(problem.domain.faces.lengths[problem.crease_exponents < 0.72].sum() > problem.size)
