"""Charges and dipoles, either of which may be absent."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array


class Densities(NamedTuple):
    """Charges (b, n) and dipoles (b, n, d); at least one is given."""

    charges: Array | None
    dipoles: Array | None = None

    @property
    def batch(self) -> int:
        """The number of densities."""
        return max(len(array) for array in self if array is not None)

    @property
    def is_complex(self) -> bool:
        """Whether either is complex."""
        return any(array is not None and np.iscomplexobj(array) for array in self)

    def passes(self, complex_kernel: bool) -> int:
        """The sums that they take: a real kernel takes real and imaginary parts in turn."""
        return 2 * self.batch if self.is_complex and not complex_kernel else self.batch

    def each(self, change: Callable[[Array], Array]) -> "Densities":
        """Both, changed in the same way."""
        return Densities(*(None if array is None else change(array) for array in self))

    def as_real(self) -> "Densities":
        """The real parts, followed along the batch axis by the imaginary parts."""
        return self.each(lambda array: np.concatenate([array.real, array.imag]))


def common_batch(charges: Any, dipoles: Any, n: int, dim: int) -> tuple[int, ...]:
    """The batch shape of arrays (..., n) and (..., n, d) or None."""
    if charges is None and dipoles is None:
        raise ValueError("give charges, dipoles or both")
    leads = []
    for name, array, tail in (("charges", charges, (n,)), ("dipoles", dipoles, (n, dim))):
        if array is not None and array.shape[-len(tail) :] != tail:
            expected = ", ".join(map(str, tail))
            raise ValueError(
                f"{name} must have shape (..., {expected}) for {n} sources, not {array.shape}"
            )
        leads.append(() if array is None else array.shape[: -len(tail)])
    if not all(leads):
        return leads[0] or leads[1]
    try:
        return np.broadcast_shapes(*leads)
    except ValueError:
        raise ValueError(
            f"the batch axes of charges {leads[0]} and dipoles {leads[1]} do not broadcast"
        ) from None


def batch_of_forces(charges: Any, dipoles: Any, n: int, dim: int) -> tuple[int, ...]:
    """The batch shape of the charges of a vector equation, which are forces (..., n, d)."""
    if dipoles is not None or charges is None or charges.dtype.kind == "c":
        raise ValueError("for Stokes and Elasticity give real forces as charges, and no dipoles")
    if charges.shape[-2:] != (n, dim):
        raise ValueError(
            f"charges are forces here, and must have shape (..., {n}, {dim}) for {n} sources, not "
            f"{charges.shape}"
        )
    return tuple(charges.shape[:-2])


def broadcast_rows(shape: tuple[int, ...], batch: tuple[int, ...]) -> Array:
    """For each member of a batch, its row in an array whose batch axes broadcast to it."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), batch).ravel()
