"""What the rest of the package asks of an equation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# The range of k and κ, in which their products with r have normal floats as squares.
SMALLEST_RATE, LARGEST_RATE = 1e-50, 1e50


@dataclass(frozen=True)
class Green:
    """A fundamental solution G(r), in the form that compiled kernels use.

    `radial(r², prepare(r², parameter), parameter)` returns G, G′/r and G″ − G′/r, so that
    with d = x − y

        ∇G = (G′/r) d,    ∇∇G = (G′/r) I + (G″ − G′/r) d dᵀ / r².

    Both are `inline` arithmetic: a kernel pays only for the values that it uses. They are two
    steps because a CPU overlaps the iterations of two short loops better than those of one long.

    In 2D, G = A(r) ln r + a smooth function, and `logarithm(r², parameter)` returns A and A′/r.
    """

    name: str  # Of its expansions in csrc.
    prepare: Callable[[float, float], tuple[float, float]]
    radial: Callable[[float, tuple[float, float], float], tuple[Any, Any, Any]]
    parameter: float
    dim: int
    is_complex: bool
    logarithm: Callable[[float, float], tuple[float, float]]
    decay: float = 0.0  # The rate at which it falls exponentially.


class Equation(ABC):
    """A linear elliptic equation L u = f with a fundamental solution, L G = −δ."""

    @abstractmethod
    def _green(self, dim: int) -> Green:
        """The fundamental solution in `dim` dimensions."""

    @abstractmethod
    def _in_units_of(self, length: float) -> "Equation":
        """The same equation, for coordinates that were divided by `length`."""

    @property
    @abstractmethod
    def _shift(self) -> float:
        """The c in L u = Δu + c u."""

    @property
    def _rate(self) -> float:
        """The rate, per unit length, at which solutions vary of their own accord."""
        return math.sqrt(abs(self._shift))

    @property
    def _wavenumber(self) -> float:
        """The same if they oscillate, and else 0."""
        return self._rate if self._shift > 0 else 0.0

    @property
    def _has_constant_solutions(self) -> bool:
        return self._shift == 0


def as_equation(equation: object) -> Equation:
    """Check an argument that should be an equation."""
    if not isinstance(equation, Equation):
        raise TypeError(
            f"equation must be Laplace(), Helmholtz(k) or Yukawa(kappa), not {equation!r}"
        )
    return equation
