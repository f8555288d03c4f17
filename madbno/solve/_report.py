"""What users are told when a problem is ill-posed or a solution misses its tolerance."""

import numpy as np

from madbno._arrays import EPS, Array
from madbno._errors import IllPosedError, place, warn_accuracy
from madbno.geometry._gauss import to_legendre
from madbno.learning._layout import Layout
from madbno.learning._model import Model
from madbno.learning._problem import Problem
from madbno.solve._forcing import Lift
from madbno.solve._validation import Verdict

# Away from resonances, a solution is seldom this many times as large as its data.
_RESONANT = 1e3


def resonance(problem: Problem, amplification: float) -> str | None:
    """A clause that names a resonance, if the amplification shows one."""
    k = 0.0 if problem.domain._is_exterior else problem.equation._wavenumber
    if amplification < _RESONANT or not (k or (problem.alpha.real < 0).any()):
        return None
    cause = (
        f"k = {k!r} is at or near a resonance (an eigenfrequency)"
        if k
        else "a negative α is at or near a resonance (a Steklov eigenvalue)"
    )
    size = f"solutions are {amplification:.0e} or more times as large as their data"
    return f"{cause} of this domain: {size}"


def shortfall(layout: Layout, verdict: Verdict, amplification: float) -> str:
    """Why an operator misses its tolerance."""
    problem = layout.problem
    cause = f"The largest misfit is near {place(verdict.where)}"
    if near_resonance := resonance(problem, amplification):
        cause = near_resonance
    elif problem.tol < max(problem.goal, 100 * EPS * amplification):
        cause = "float64 does not reach that tolerance on this problem"
    elif layout.is_starved:
        cause += "; a slit, a cusp or a thin hole leaves too little room for sources"
    elif verdict.is_global and problem.equation._wavenumber and not problem.domain._is_exterior:
        cause = "The misfit is spread over the boundary, as it is when k is near a resonance"
    return (
        f"the operator reached a relative error of {verdict.error:.1e} on test data, not "
        f"tol = {problem.tol:g}. {cause}. Each solution's `error` tells how it is affected."
    )


def require_balance(model: Model, values: Array, rows: Array, lift: Lift | None) -> None:
    """Refuse Neumann data (b, n) with a net flux; `rows` numbers them for the message."""
    boundary = model.boundary
    net = values @ boundary._weights
    # Data that the nodes do not resolve have an uncertain integral, and get a warning later.
    by_panel = values.reshape(len(values), len(boundary._panels), boundary._order)
    tails = np.abs(by_panel @ to_legendre(boundary._order)[-2:].T).sum(axis=2)
    lengths = boundary._weights.reshape(-1, boundary._order).sum(axis=1)
    sizes = np.abs(values) if lift is None else np.abs(lift.given) + np.abs(lift.given - values)
    allowed = max(model.problem.tol, 1e-12) * (sizes @ boundary._weights) + tails @ lengths
    if lift is not None:
        allowed += 10 * lift.error
    if (bad := np.flatnonzero(np.abs(net) > allowed)).size:
        which = f" in right-hand side {rows[bad[0]]}" if rows[-1] else ""
        due = "zero" if lift is None else "that of the source"
        raise IllPosedError(
            f"with ∂u/∂n given on the whole boundary its integral must be {due}, but the imbalance "
            f"is {net[bad[0]]:.10g}{which}. Balance the flux, or give u on some part"
        )


def unresolved(problem: Problem, point: Array, part: str) -> str:
    """A sentence on data that the nodes do not resolve, and its cures."""
    return (
        f"The nodes do not resolve the data near {place(point)}, on part {part!r}. If the data "
        "vary quickly, learn with resolution= their shortest wavelength or feature (it is now "
        f"{2 * np.pi / problem.frequency:.2g}); if they have a jump or a kink, "
        "start a new part there"
    )


def warn_of_errors(errors: Array, total: int, tol: float, cause: str) -> None:
    """Warn of the errors above the tolerance, among `total` right-hand sides."""
    missed = int((~(errors <= tol)).sum())
    subject = "the solution has" if total == 1 else f"{missed} of {total} solutions have"
    warn_accuracy(
        f"{subject} an estimated relative error of {'up to ' * (missed > 1)}{errors.max():.1e}, "
        f"above tol = {tol:g}. {cause}."
    )
