"""What each way of solving a system costs, in about microseconds on one core.

Only the ratios matter, and they decide no result. They were measured on benchmarks/test_meshes.py.
"""

from typing import NamedTuple

from madbno.engines.elements._system import System

# One product: for each node, and each further density there; and for each byte of the near field.
_NODE = 0.5
_DENSITY = 0.2
_BYTE = 2e-4

# The products of a checked solve, and the radians across the domain that add as many where u is
# unknown. Right-hand sides that iterate together cost this share each.
_PRODUCTS = 30
_RADIANS = 10
_TOGETHER = 0.7

# For each unknown and density: the preconditioner. For each pair of nodes and density: the entries.
_PRECONDITIONER = 25
_PAIR = 3e-3

# The factors of n unknowns: dense, over n³; and by skeletons, over n^1.4.
_DENSE = 2.4e-5
_SKELETONS = 12.0


class Costs(NamedTuple):
    """Of setting each up, and of one right-hand side by iterating."""

    dense: float
    skeletons: float
    preconditioner: float
    iterating: float

    @classmethod
    def of(cls, system: System, steps: int) -> "Costs":
        """`steps` is the most that an iteration has taken so far."""
        basis, count = system.basis, system.basis.unknowns
        is_flux = basis.is_flux[: basis.locals]
        has_q, has_u = bool(is_flux.any()), not is_flux.all()
        reals = 2 if system.dtype.kind == "c" else 1
        product, entries, waves = 0.0, 0.0, 0.0
        for cell in system.cells:
            nodes, kernel = len(cell.layers.nodes), cell.layers.kernel
            densities = has_q + has_u * (6 if kernel.rate else 3)
            product += (
                nodes * (_NODE + _DENSITY * (densities + 8 * has_q * has_u)) * kernel.reals**1.7
            )
            product += _BYTE * cell.matrix.near.nbytes()
            entries += _PAIR * nodes**2 * (densities + 2 * has_q * has_u) * kernel.reals
            waves = max(waves, kernel.wavenumber * system.surface.problem.size)
        products = max(_PRODUCTS * (1 + has_u * waves / _RADIANS), 1.5 * steps)
        densities = reals * (1 + 3 * has_u)
        return cls(
            dense=reals**2 * _DENSE * count**3 + entries,
            skeletons=reals * densities**0.5 * _SKELETONS * count**1.4,
            preconditioner=_PRECONDITIONER * densities * count,
            iterating=_TOGETHER * products * product,
        )
