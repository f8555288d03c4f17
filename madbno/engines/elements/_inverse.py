"""The inverse of the Galerkin matrix: factors if they fit in memory, and else an iteration."""

import math
from collections.abc import Callable

from madbno.engines.elements._layout import AnyEquations, Layout
from madbno.linalg._iterative import IterativeInverse
from madbno.linalg._maps import LinearMap
from madbno.linalg._skeleton_lu import SkeletonLU
from madbno.problem._3d import Problem3D

# The bytes for each real unknown: of all but the inverse, and of an iteration's work.
_BYTES = 5000
_TO_ITERATE = 2500

# Those of symmetric factors, for each squared digit (in base e) and each doubling of the size.
_TO_FACTOR = 9.0

# The cutoff of the factors over the accuracy of the system: if only u is given, and if fluxes are,
# whose errors add up from further away.
_CUTOFF = 12.0, 7.0

# The residual of an iteration over that accuracy.
_RESIDUAL = 0.3


def inverse_of(
    equations: AnyEquations, accuracy: float, is_factored: bool, show: Callable[[float], None]
) -> LinearMap:
    """`show` is told how far the factors have come."""
    matrix = equations.matrix()
    if is_factored:
        cutoff = _CUTOFF[not matrix.is_symmetric] * accuracy
        return SkeletonLU.factored(matrix, cutoff, matrix.is_symmetric, show)
    return IterativeInverse(matrix, equations.product(), _RESIDUAL * accuracy)


def bytes_to_iterate(problem: Problem3D, count: float) -> float:
    """The least memory for so many unknowns."""
    return (_BYTES + _TO_ITERATE * problem.reals) * count


def bytes_to_factor(problem: Problem3D, layout: Layout) -> float:
    """The peak of memory. The last skeletons grow with the square of the waves across."""
    count = len(layout)
    each = _TO_FACTOR * math.log(layout.accuracy) ** 2 * math.log2(2 + count / 100)
    waves = max(k.wavenumber for k in problem.kernels) / problem.domain.frame.scale / (2 * math.pi)
    last = min(count, 8 * problem.domain.faces.area.sum() * waves**2)
    kinds = problem.reals * (1.5 if problem.rows.has_slope.any() else 1.0)
    return _BYTES * count + kinds * (each * count + 64 * last**2)
