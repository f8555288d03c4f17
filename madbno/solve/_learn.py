"""Learning an operator: sample, fit, check, and refine."""

import logging
from collections.abc import Iterable

from madbno._arrays import EPS, as_positive, as_tolerance
from madbno._errors import IllPosedError, place, warn_accuracy
from madbno._memory import available_bytes, require_memory
from madbno.equations._equation import Equation, as_equation
from madbno.geometry._domain import Domain
from madbno.geometry._meshing import edge_lengths, order_for
from madbno.kernels._threads import blas_threads
from madbno.learning._layout import Layout
from madbno.learning._model import Model
from madbno.learning._problem import Mesh, Problem
from madbno.learning._samplers import GradedSources, Sampler, draw_samples
from madbno.learning._trainers import LeastSquares, Trainer
from madbno.solve._estimate import Estimator
from madbno.solve._operator import Operator
from madbno.solve._report import resonance
from madbno.solve._solver import Solver
from madbno.solve._validation import Verdict, refined, validate

_DEFAULT_TOL = 1e-8

# The fraction of `tol` that the test data must meet: a user's may be harder.
_SAFETY = 0.5

_MOST_ATTEMPTS = 8

# Refinement may take the samples to this many, or to twice the first attempt's.
_MOST_SAMPLES = 10_000

# Amplified this much, the rounding of k or of the data leaves under five digits.
_SINGULAR = 1e-5 / EPS

_CURE = "Use a looser tol, a coarser resolution, or an outline with fewer corners."

_log = logging.getLogger("madbno")


def learn(
    equation: Equation,
    domain: Domain,
    *,
    neumann: str | Iterable[str] = (),
    tol: float | None = None,
    resolution: float | None = None,
    sampler: Sampler | GradedSources | None = None,
    trainer: Trainer | None = None,
) -> Operator:
    """Learn the map from the known boundary data to the unknown, from fundamental solutions.

    The operator checks itself on data that it was not trained on, and is refined until it meets
    `tol`. If it cannot, an `AccuracyWarning` says how far it got and why.

    Parameters
    ----------
    equation, domain
        What to solve, and where.
    neumann
        The parts on which ∂u/∂n is prescribed. On the others u is.
    tol
        The largest error in u, relative to the largest u. The default is 1e-8.
    resolution
        The shortest wavelength of your data along the boundary, or the width of their narrowest
        feature. The default allows for ten waves across the domain, and for twice the wavenumber.
    sampler, trainer
        What chooses the samples (`GradedSources`), and what fits them (`LeastSquares`).

    Raises
    ------
    IllPosedError
        If k is a resonance of the domain.
    MemoryError
        Before allocating, if the fit would not fit.

    Examples
    --------
    >>> import madbno as mb
    >>> op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1)), neumann=["top", "bottom"])
    >>> op.solve({"left": 0, "right": 1, "top": 0, "bottom": 0})([[0.25, 0.5]]).round(8)
    array([0.25])
    """
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Domain, such as rectangle() gives, not {domain!r}")
    for name, part, method in (("sampler", sampler, "sources"), ("trainer", trainer, "fit")):
        if not (part is None or hasattr(part, method) or hasattr(part, "_" + method)):
            raise TypeError(f"{name} must have a method {method}(), and {part!r} has none")
    problem = Problem(
        as_equation(equation),
        domain,
        domain._edges_of(
            neumann if isinstance(neumann, Iterable) and not isinstance(neumann, str) else [neumann]
        ),
        _DEFAULT_TOL if tol is None else as_tolerance(tol),
        None if resolution is None else as_positive(resolution, "resolution"),
    )
    # A bound from the perimeter alone, since even the panels may not fit.
    panels = edge_lengths(domain).sum() / problem.longest_panel + len(problem.is_neumann)
    _require_memory(panels * order_for(problem.goal) / 2)
    with blas_threads():
        return _refine_until_met(problem, sampler or GradedSources(), trainer or LeastSquares())


def _refine_until_met(
    problem: Problem, sampler: Sampler | GradedSources, trainer: Trainer
) -> Operator:
    mesh = Mesh.first(problem)
    layout = Layout(mesh)
    _require_memory(len(layout))
    most_samples, best, stalls = max(_MOST_SAMPLES, 2 * len(layout)), float("inf"), 0
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        model = Model(layout, draw_samples(sampler, layout), trainer)
        estimator = Estimator(layout, model)
        verdict = validate(layout, model, estimator)
        _log.info(
            "attempt %d: %d nodes, %d samples, error %.1e near %s, amplification %.1e",
            *(attempt, len(model.boundary), len(model.samples), verdict.error),
            *(place(verdict.where), estimator.amplification),
        )
        cause = resonance(problem, estimator.amplification)
        if cause and estimator.amplification > _SINGULAR:
            raise IllPosedError(f"{cause}, so the problem has no unique solution")
        stalls = stalls + 1 if verdict.error > best / 2 else 0
        best = min(best, verdict.error)
        met = verdict.error <= _SAFETY * problem.tol
        if met or stalls == 2 or layout.is_starved or attempt == _MOST_ATTEMPTS:
            break
        mesh = refined(mesh, layout, estimator, verdict)
        finer = Layout(mesh)
        if len(finer) > most_samples or _bytes(len(finer)) > available_bytes():
            break
        # Only one fit is in memory at a time.
        del model, estimator
        layout = finer
    if not verdict.error <= problem.tol:
        warn_accuracy(_shortfall(layout, verdict, cause))
    return Operator(Solver(model, estimator, verdict))


def _shortfall(layout: Layout, verdict: Verdict, cause: str | None) -> str:
    problem = layout.problem
    if cause is None and problem.tol < problem.goal:
        cause = "float64 does not reach that tolerance"
    elif cause is None:
        cause = f"The largest misfit is near {place(verdict.where)}"
        if layout.is_starved:
            cause += "; a slit, a cusp or a thin hole leaves too little room for sources"
    return (
        f"the operator reached a relative error of {verdict.error:.1e} on test data, not "
        f"tol = {problem.tol:g}. {cause}. Each solution's `error` tells how it is affected."
    )


def _bytes(samples: float) -> float:
    """The samples at twice as many stations, the triangular factor, and room to work."""
    return 8 * 3.2 * samples**2 + 2e4 * samples


def _require_memory(samples: float) -> None:
    require_memory(_bytes(samples), f"learning from at least {samples:,.0f} samples", _CURE)
