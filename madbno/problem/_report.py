"""What users are told when a problem is ill-posed or a solution misses its tolerance."""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import EPS, Array
from madbno._errors import IllPosedError, place, warn_accuracy
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import Missed
from madbno.problem._conditions import Conditions
from madbno.problem._forcing import ParticularTraces
from madbno.problem._problem import Problem

# Away from resonances, a solution is seldom this many times as large as its data.
_RESONANT = 1e3

# Where u is given on a good share of the boundary, the amplification stays below this.
_WEAKLY_HELD = 30.0


def looser_tolerances(tol: float) -> list[float]:
    """Round ones that a refusal may name instead, from the tightest up to 1e-2."""
    ladder = [factor * 10.0**power for power in range(-15, -2) for factor in (1, 3)]
    return [each for each in ladder if each > 1.5 * tol] + [1e-2] * (tol < 1e-2)


@dataclass(frozen=True, eq=False)
class Validation:
    """The worst relative error of a fit on test data, and how it is spread."""

    error: float
    where: Array  # The point of the largest misfit.
    is_global: bool  # The misfit is spread over the boundary, or the problem amplifies it.
    strength: float  # The largest norm of the strengths, for a solution of size 1.


def resonance(problem: Problem, amplification: float) -> str | None:
    """A clause that names a resonance, if the amplification shows one."""
    waves = [kernel.parameter for kernel in problem.kernels if kernel.is_complex]
    k = waves[0] if waves and not problem.radiates else 0.0
    if amplification > _RESONANT and not k and (problem.contrasts.real < 0).any():
        return "coefficients of opposite signs are at or near a resonance (a surface plasmon)"
    if amplification < _RESONANT or not (k or (problem.alpha.real < 0).any()):
        return None
    cause = (
        f"k = {k!r} is at or near a resonance (an eigenfrequency)"
        if k
        else "a negative α is at or near a resonance (a Steklov eigenvalue)"
    )
    size = f"solutions are {amplification:.0e} or more times as large as their data"
    return f"{cause} of this domain: {size}"


def weak_hold(problem: Problem, amplification: float, error: float) -> str | None:
    """A sentence that names the amplification, if that explains a near miss of the tolerance."""
    if amplification < _WEAKLY_HELD or error > 10 * problem.tol:
        return None
    return (
        f"The problem amplifies errors {amplification:.0f} times, as it does where little of the "
        f"boundary is held, or α, k or κ is small. {_tighter(problem.tol, error)}"
    )


def _tighter(tol: float, error: float) -> str:
    return f"With tol={tol * tol / error / 4:.0e} the error will be about {tol:g} or less"


def shortfall(
    problem: Problem, validation: Validation, amplification: float, limit: str | None
) -> str:
    """Why an operator misses its tolerance, given any limit that refinement met."""
    cause = f"The largest misfit is near {place(validation.where)}"
    if near_resonance := resonance(problem, amplification):
        cause = near_resonance
    elif problem.tol < max(problem.working_tol, 100 * EPS * amplification):
        cause = "float64 does not reach that tolerance on this problem"
    elif limit:
        cause += f"; {limit}"
    elif validation.is_global and problem.kernel.wavenumber and not problem.domain.is_exterior:
        cause = "The misfit is spread over the boundary, as it is when k is near a resonance"
    if problem.domain.has_thin_body and not near_resonance:
        cause += f". Give a thin body as a {('slit', 'sheet')[problem.domain.dim - 2]}()"
    return (
        f"the operator reached a relative error of {validation.error:.1e} on test data, not "
        f"tol = {problem.tol:g}. {cause}. Each solution's `error` tells how it is affected."
    )


def require_balance(
    conditions: Conditions,
    data: BoundaryData,
    rows: Array,
    particular: ParticularTraces | None,
    missed: Missed | None,
) -> None:
    """Refuse Neumann data (b, n) with a net flux; `rows` numbers them for the message."""
    values = data.values
    weights = conditions.net_fluxes.T
    spans = np.abs(weights) if np.iscomplexobj(weights) or conditions.is_seam.any() else weights
    net = values @ weights
    sizes = (
        np.abs(values)
        if particular is None
        else np.abs(particular.given) + np.abs(particular.given - values)
    )
    unit = conditions.problem.domain.frame.size ** (conditions.problem.domain.dim - 2)
    largest = np.abs(conditions.problem.contrasts).max()
    unit *= largest
    if (taken := data.subtracted) is not None:
        sizes = sizes + np.abs(taken.values)
    allowed = max(conditions.problem.tol, 1e-12) * (sizes @ spans)
    if taken is not None:
        allowed += 10 * taken.error[:, None] * unit
    # Data that the nodes do not resolve have an uncertain integral, and get a warning later.
    if len(doubtful := np.flatnonzero((np.abs(net) > allowed).any(axis=1))):
        allowed[doubtful] += largest * conditions.boundary.doubt(values[doubtful])[:, None]
    if missed is not None:
        allowed += missed.peak @ np.abs(weights)
    if particular is not None:
        allowed += 10 * particular.error[:, None] * unit
    if (bad := np.argwhere(np.abs(net) > allowed)).size:
        row, body = bad[0]
        which = f" in right-hand side {rows[row]}" if rows[-1] else ""
        if not conditions.null_vectors[body].all():
            node = conditions.boundary.nodes[conditions.null_vectors[body].argmax()]
            which += f" on the body at {place(node)}"
        due = "zero" if particular is None and taken is None else "that of the source"
        imbalance = net[row, body] * conditions.problem.media[0].coefficient
        raise IllPosedError(
            f"with ∂u/∂n given on the whole boundary its integral must be {due}, but the imbalance "
            f"is {imbalance:.10g}{which}. Balance the flux, or give u on some part"
        )


def warn_of_errors(errors: Array, total: int, tol: float, cause: str, unknown: int = 0) -> None:
    """Warn of the errors above the tolerance, among `total` right-hand sides.

    So many `unknown` others look less wrong, and were not solved.
    """
    missed = int((~(errors <= tol)).sum())
    count = f"between {missed} and {missed + unknown}" if unknown else missed
    subject = "the solution has" if total == 1 else f"{count} of {total} solutions have"
    up_to = "up to " if missed + unknown > 1 else ""
    warn_accuracy(
        f"{subject} an estimated relative error of {up_to}{errors.max():.1e}, "
        f"above tol = {tol:g}. {cause}."
    )


def warn_of_flux(part: str, error: float, tol: float) -> None:
    """Warn of a flux that misses the tolerance, although its solution does not."""
    warn_accuracy(
        f"the flux through {part!r} has an estimated relative error of {error:.1e}, above tol = "
        f"{tol:g}, although u meets that. A small part, or one that ends on a Dirichlet part, is "
        f"more sensitive than u. {_tighter(tol, error)}"
    )
