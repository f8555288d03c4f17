"""What users are told when a problem is ill-posed or a solution misses its tolerance."""

from dataclasses import dataclass

from madbno._arrays import EPS, Array
from madbno._errors import place, warn_accuracy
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
    if amplification < _RESONANT or not (k or (problem.rows.stiffness.real < 0).any()):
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
