"""How an operator did on test data, and why it misses its tolerance if it does."""

from dataclasses import dataclass

from madbno._arrays import EPS, Array
from madbno._errors import IllPosedError
from madbno.problem._problem import Problem
from madbno.shortfalls._shortfall import Kind, Result, Shortfall, tighter
from madbno.shortfalls._wording import in_words

# Away from resonances, a solution is seldom this many times as large as its data.
_RESONANT = 1e3

# Amplified this much, the rounding of k or of the data leaves under five digits.
_SINGULAR = 1e-5 / EPS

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


def resonance(problem: Problem, amplification: float) -> Shortfall | None:
    """The resonance that the amplification shows, if any."""
    waves = [kernel.parameter for kernel in problem.kernels if kernel.is_complex]
    k = waves[0] if waves and not problem.radiates else 0.0
    facts = {"k": k, "amplification": amplification}
    if amplification > _RESONANT and not k and (problem.contrasts.real < 0).any():
        return Shortfall(Kind.PLASMON, facts=facts)
    if amplification < _RESONANT or not (k or (problem.rows.stiffness.real < 0).any()):
        return None
    return Shortfall(Kind.EIGENFREQUENCY if k else Kind.STEKLOV_EIGENVALUE, facts=facts)


def require_unique(problem: Problem, amplification: float) -> None:
    """Refuse a problem that is at a resonance, as far as float64 can tell."""
    if amplification > _SINGULAR and (cause := resonance(problem, amplification)):
        raise IllPosedError(f"{in_words(cause)}, so the problem has no unique solution")


def weak_hold(problem: Problem, amplification: float, error: float) -> Shortfall | None:
    """The amplification as a cause, if it explains a near miss of the tolerance."""
    if amplification < _WEAKLY_HELD or error > 10 * problem.tol:
        return None
    cure = tighter(problem.tol, error)
    return Shortfall(Kind.WEAK_HOLD, cure=cure, facts={"amplification": amplification})


def shortfall_of_operator(
    problem: Problem, validation: Validation, amplification: float, limit: Shortfall | None
) -> Shortfall:
    """Why an operator misses its tolerance, given any limit that refinement met."""
    domain = problem.domain
    cause = Shortfall(Kind.LOCAL_MISFIT, validation.where).with_also(limit)
    if near_resonance := resonance(problem, amplification):
        cause = near_resonance
    elif problem.tol < max(problem.working_tol, 100 * EPS * amplification):
        cause = Shortfall(Kind.BEYOND_FLOAT64)
    elif validation.is_global and problem.kernel.wavenumber and not (limit or domain.is_exterior):
        cause = Shortfall(Kind.SPREAD_MISFIT)
    if domain.has_thin_body and not near_resonance:
        cause = cause.with_also(Shortfall(Kind.THIN_BODY, facts={"dim": domain.dim}))
    return cause.of(Result.OPERATOR, validation.error, problem.tol)
