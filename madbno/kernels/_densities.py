"""Charges and dipoles, either of which may be absent."""

from collections.abc import Callable
from typing import NamedTuple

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
        return self.batch * (1 + (self.is_complex and not complex_kernel))

    def each(self, change: Callable[[Array], Array]) -> "Densities":
        """Both, changed in the same way."""
        return Densities(*(None if array is None else change(array) for array in self))

    def as_real(self) -> "Densities":
        """The real parts, followed along the batch axis by the imaginary parts."""
        return self.each(lambda array: np.concatenate([array.real, array.imag]))


def as_complex(results: Array) -> Array:
    """Undo `Densities.as_real` on the results of a linear map."""
    return results[: len(results) // 2] + 1j * results[len(results) // 2 :]
