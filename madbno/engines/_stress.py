"""Maxwell's stress, and the force and the torque that it exerts on a part.

    T = a (∇u ∇u − (|∇u|² + κ²u²) I / 2),    F = −∮ T n ds,

where n points out of the domain. Without sources T has no divergence, so any path or surface around
a body gives the same F. A *wrench* is F followed by its torque about the domain's centre. For a
complex u each product has one factor conjugated, and its real part counts.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from madbno._arrays import Array, norms
from madbno.problem._conditions import Conditions
from madbno.problem._problem import Problem
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.summation._points import Points

# From some points to the *jets* there: u and then ∇u, (b, m, 1 + d).
Jets: TypeAlias = Callable[[Points], Array]


class Rule(NamedTuple):
    """Points from the domain's centre, their normals and weights, and the a and κ² there."""

    x: Array
    normals: Array
    weights: Array
    coefficient: Array
    squared_decay: Array

    @classmethod
    def on(cls, problem: Problem, x: Array, normals: Array, weights: Array, cell: Array) -> "Rule":
        """For points in some cells."""
        media = problem.cell_media
        each = np.array([(np.real(m.coefficient), m.kernel.decay**2) for m in media])
        return cls(x, normals, weights, *each[cell].T)

    @property
    def motions(self) -> Array:
        """The rigid motions V, (wrench, m, d), for which the wrench is −∮ V · T n."""
        dim = self.x.shape[1]
        shifts = np.broadcast_to(np.eye(dim)[:, None], (dim, *self.x.shape))
        if dim == 2:
            return np.vstack([shifts, [self.x[:, ::-1] * [-1.0, 1.0]]])
        return np.vstack([shifts, np.cross(shifts, self.x)])

    def paired(self, jets: Array) -> Array:
        """The weights (wrench, m, 1 + d) on another field's jets, given one field's (m, 1 + d).

        Their sum is the wrench of the two fields together, less that of each alone.
        """
        motions, u, gradient = self.motions, jets[:, 0].conj(), jets[:, 1:].conj()
        across = (motions * self.normals).sum(axis=2, keepdims=True)
        of_gradient = motions * (gradient * self.normals).sum(axis=1, keepdims=True)
        of_gradient += (motions * gradient).sum(axis=2, keepdims=True) * self.normals
        of_u = -across * (self.squared_decay * u)[:, None]
        found = np.concatenate([of_u, of_gradient - across * gradient], axis=2)
        return found * -(self.coefficient * self.weights)[:, None]

    def tractions(self, first: Array, second: Array) -> Array:
        """The weights × −T n, (b, m, d), for two fields together less each alone."""
        a, b = first[..., 1:].conj(), second[..., 1:]
        across_a, across_b = ((each * self.normals).sum(axis=2, keepdims=True) for each in (a, b))
        pressure = (a * b).sum(axis=2) + self.squared_decay * first[..., 0].conj() * second[..., 0]
        found = a * across_b + b * across_a - pressure[..., None] * self.normals
        return found.real * -(self.coefficient * self.weights)[:, None]

    def wrench(self, forces: Array) -> Array:
        """That of forces (b, m, d) at its points."""
        return np.einsum("bmi,kmi->bk", forces, self.motions)


def require_stress(problem: Problem) -> None:
    """Refuse an equation whose stress is not Maxwell's."""
    if any(kernel.is_complex for kernel in problem.kernels):
        raise ValueError(
            "force and torque are Maxwell's, for Laplace and Yukawa; Helmholtz has no such stress"
        )


def scale_of_wrench(conditions: Conditions, part: str, wrench: Array, size: Array) -> Array:
    """The force, or that of the slope size / length if more; and for a torque, that × length."""
    problem, boundary = conditions.problem, conditions.boundary
    dim, length = problem.domain.dim, problem.domain.frame.size
    measure = (
        abs(problem.media[0].coefficient)
        * problem.conductance(part)
        * (boundary.weights @ boundary.mask(part))
    )
    scale = np.maximum(norms(wrench[:, :dim]), (size / length) ** 2 * measure) + 1e-300
    return np.outer(scale, np.where(np.arange(wrench.shape[1]) < dim, 1.0, length))


def shortfall_of_wrench(problem: Problem, part: str, errors: Array) -> Shortfall | None:
    """For the relative errors of some wrenches."""
    error = float(errors.max(initial=0.0))
    return (
        Shortfall(Kind.FORCE, None, part, error=error, tol=problem.tol)
        if error > problem.tol
        else None
    )
