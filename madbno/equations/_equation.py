"""The public equations, and the kernel object that the rest of the package sees of each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from madbno._arrays import Array

# The range of k and κ, in which their products with r have normal floats as squares.
SMALLEST_RATE = 1e-50
LARGEST_RATE = 1e50


def _no_null_vectors(points: Array) -> Array:
    return np.zeros((0, len(points)))


class Equation(ABC):
    """A linear elliptic equation L u = f with a fundamental solution, L G = −δ."""

    @abstractmethod
    def _kernel(self, dim: int) -> "Kernel":
        """Its kernel in `dim` dimensions."""

    @abstractmethod
    def _in_units_of(self, length: float) -> "Equation":
        """The same equation, for coordinates that were divided by `length`."""


@dataclass(frozen=True)
class Kernel:
    """An equation in 2D or 3D: its fundamental solution G(r), and how its solutions behave.

    `radial(r², prepare(r², parameter), parameter)` returns G, G′/r and G″ − G′/r, so that
    with d = x − y

        ∇G = (G′/r) d,    ∇∇G = (G′/r) I + (G″ − G′/r) d dᵀ / r².

    Both are `inline` arithmetic: compiled code pays only for the values that it uses. They are two
    steps because a CPU overlaps the iterations of two short loops better than those of one long.

    In 2D, G = A(r) ln r + a smooth function, and `logarithm(r², parameter)` returns A and A′/r.
    """

    equation: Equation
    dim: int
    name: str  # Of its expansions in csrc.
    prepare: Callable[[float, Any], tuple[float, float]]
    radial: Callable[[float, tuple[float, float], Any], tuple[Any, Any, Any]]
    logarithm: Callable[[float, Any], tuple[Any, Any]]
    parameter: float | complex
    wavenumber: float = 0.0  # Far away, G oscillates as exp(i × wavenumber × r).
    decay: float = 0.0  # Far away, G falls as exp(−decay × r).
    components: int = 1  # The number of unknowns at a point.
    # The solutions that have no flux anywhere, (k, m), at points (m, d).
    null_vectors: Callable[[Array], Array] = _no_null_vectors

    @property
    def is_complex(self) -> bool:
        """Whether G is complex. Unless it `is_lossy`, Re G is a fundamental solution too."""
        return self.wavenumber > 0 or self.is_lossy

    @property
    def is_lossy(self) -> bool:
        """Whether k is complex, so that no solution is real."""
        return isinstance(self.parameter, complex)

    @property
    def exponent(self) -> complex:
        """The s for which G goes as exp(s r) far away: ik, or −κ."""
        return 1j * self.parameter if self.is_complex else complex(-self.decay)

    @property
    def reals(self) -> int:
        """The real numbers in a value of G."""
        return 2 if self.is_complex else 1

    @property
    def rate(self) -> float:
        """How fast solutions vary of their own accord, per unit length."""
        return math.hypot(self.wavenumber, self.decay)

    @property
    def has_constant_solutions(self) -> bool:
        """Whether L 1 = 0, so that a problem with only fluxes given has a null space."""
        return self.rate == 0

    @property
    def shift(self) -> float | complex:
        """The c in L = Δ + c, as a coefficient for power series and particular solutions.

        To learn how solutions behave, read `wavenumber` and `decay` instead of its sign.
        """
        return self.parameter**2 if self.is_lossy else self.wavenumber**2 - self.decay**2

    def in_units_of(self, length: float) -> "Kernel":
        """The kernel for coordinates that were divided by `length`."""
        return any_kernel_of(self.equation._in_units_of(length), self.dim)


def kernel_of(equation: Equation, dim: int) -> Kernel:
    """The kernel of a user's scalar equation, or an error if that is none."""
    kernel = any_kernel_of(equation, dim)
    if kernel.components > 1:
        raise ValueError(
            f"{type(equation).__name__} has no layer or volume potentials and no materials; those "
            "are for Laplace, Helmholtz and Yukawa"
        )
    return kernel


def any_kernel_of(equation: Equation, dim: int) -> Kernel:
    """That of a scalar or a vector equation. The latter's G is that of which Kelvin's is made."""
    return as_equation(equation)._kernel(dim)


def as_equation(equation: object) -> Equation:
    """Check an argument that should be an equation."""
    if not isinstance(equation, Equation):
        raise TypeError(
            "equation must be Laplace(), Helmholtz(k), Yukawa(kappa), Stokes() or "
            f"Elasticity(young, poisson), not {equation!r}"
        )
    return equation
