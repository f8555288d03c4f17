"""The few operations that checks need of an array library, beyond arithmetic and indexing.

A check that takes a `Backend` is written once, and runs on the host or on a GPU.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from madbno._arrays import Array, largest_of_rows, times_real
from madbno.linalg._maps import LinearMap

# A NumPy array, or a tensor.
Values = Any


class Backend:
    """Those operations in NumPy."""

    def apply(self, linear: LinearMap, rows: Values) -> Values:
        """x A. A device keeps its form of each map, so a caller must keep the map too."""
        return linear.apply(rows)

    def array(self, constant: Array) -> Values:
        """A small array of the host's."""
        return constant

    def times(self, rows: Values, matrix: Array) -> Values:
        """The product with a small matrix of the host's."""
        return times_real(rows, matrix)

    def zeros(self, *shape: int) -> Values:
        """A new real array."""
        return np.zeros(shape)

    def largest(self, values: Values) -> Values:
        """The largest modulus along the last axis, or 0 if that is empty."""
        if values.ndim == 2:
            return largest_of_rows(values)
        return np.abs(values).max(axis=-1, initial=0.0)

    def maximum(self, first: Values, second: Values) -> Values:
        """The larger at each place, or NaN if either is."""
        return np.maximum(first, second)

    def joined(self, parts: Sequence[Values], axis: int = 1) -> Values:
        """The parts, one after another."""
        return np.concatenate(parts, axis)


HOST = Backend()
