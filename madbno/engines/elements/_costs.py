"""What each way of solving a system costs, in about microseconds on one core.

Only the ratios matter, and they decide no result. They were measured on benchmarks/test_meshes.py.
"""

from typing import NamedTuple

from madbno.engines.elements._system import System

# One product: for each node, and each further density there; and for each byte of the near field.
_NODE = 0.5
_DENSITY = 0.2
_BYTE = 2e-4

# The products of a checked solve. Right-hand sides that iterate together cost this share each.
_PRODUCTS = 25
_TOGETHER = 0.7

# The products that their matrices and a deflation cost.
_SETTING_UP = 20

# The factors of a deflation may cost so many products, and have so many unknowns. Waves need one
# from so many radians across the domain.
_FOR_DEFLATION = 3.0
_MOST_SMOOTH = 4000
_RADIANS = 4.0

# For each unknown and density: the preconditioner. For each pair of nodes and density: the entries.
_PRECONDITIONER = 25
_PAIR = 3e-3

# The factors of n unknowns: dense, over n³; and by skeletons, over n^1.4.
_DENSE = 2.4e-5
_SKELETONS = 12.0

# Thin panels and high degrees compress badly. They count as further densities, by this power of the
# near field's bytes for each unknown over the usual.
_OF_CROWDING = 1.5
_USUAL_NEAR = 5000


class Costs(NamedTuple):
    """Of setting each up, and of one right-hand side by iterating."""

    dense: float
    skeletons: float
    preconditioner: float
    iterating: float

    @classmethod
    def of(cls, system: System, steps: int) -> "Costs":
        """`steps` is the most that an iteration has taken so far."""
        count, (product, entries, has_u) = system.basis.unknowns, _of_the_kernels(system)
        reals = 2 if system.dtype.kind == "c" else 1
        densities = reals * (1 + 3 * has_u)
        near = sum(cell.matrix.near.nbytes() for cell in system.cells)
        crowding = max(near / max(count, 1) / _USUAL_NEAR, 1.0) ** _OF_CROWDING
        return cls(
            dense=reals**2 * _DENSE * count**3 + entries,
            skeletons=reals * (densities * crowding) ** 0.5 * _SKELETONS * count**1.4,
            preconditioner=_PRECONDITIONER * densities * count + _SETTING_UP * product,
            iterating=_TOGETHER * max(_PRODUCTS, 1.5 * steps) * product,
        )


def smooth_unknowns(system: System) -> float:
    """How many a deflation should have. Only waves need one, or a flux that is given."""
    product, _, _ = _of_the_kernels(system)
    surface = system.surface
    waves = max(kernel.wavenumber for kernel in surface.kernels) * surface.problem.size
    if (surface.is_held | surface.problem.is_seam).all() and waves < _RADIANS:
        return 0.0
    reals = 2 if system.dtype.kind == "c" else 1
    return min((_FOR_DEFLATION * product / reals**2 / _DENSE) ** (1 / 3), _MOST_SMOOTH)


def _of_the_kernels(system: System) -> tuple[float, float, bool]:
    """The costs of one product and of all the entries; and whether some u is unknown."""
    is_flux = system.basis.is_flux[: system.basis.locals]
    has_q, has_u = bool(is_flux.any()), not is_flux.all()
    product, entries = 0.0, 0.0
    for cell in system.cells:
        nodes, kernel = len(cell.layers.nodes), cell.layers.kernel
        densities = has_q + has_u * (6 if kernel.rate else 3)
        product += nodes * (_NODE + _DENSITY * (densities + 8 * has_q * has_u)) * kernel.reals**1.7
        product += _BYTE * cell.matrix.near.nbytes()
        entries += _PAIR * nodes**2 * (densities + 2 * has_q * has_u) * kernel.reals
    return product, entries, has_u
