"""What the error of a derivative is relative to, and the shortfall of one that misses."""

import numpy as np

from madbno._arrays import Array
from madbno.problem._problem import Problem
from madbno.shortfalls._shortfall import Kind, Shortfall

# A derivative may have this many times the relative error of a value.
OF_A_DERIVATIVE = 10.0


def least_slope(problem: Problem, size: Array) -> Array:
    """The a ∇u that a result is taken to reach at the least: the least a × the size of u / size."""
    return np.abs(problem.contrasts).min() * size / problem.domain.frame.size + 1e-300


def shortfall_of_derivatives(problem: Problem, errors: Array, where: Array) -> Shortfall | None:
    """For the relative errors of each solution's derivatives, (b,), and their places, (b, d)."""
    allowed = OF_A_DERIVATIVE * problem.tol
    if not (errors > allowed).any():
        return None
    worst = errors.argmax()
    return Shortfall(Kind.DERIVATIVE, where[worst], error=float(errors[worst]), tol=allowed)
