"""Boundary conditions as rows: weights on u and on ∂u/∂n, at one site or at two.

A site is a piece of the boundary, a node, or any other point of it. Its row prescribes

    value u + slope ∂u/∂n + twin_value u′ + twin_slope ∂u′/∂n′ = datum,

where the primes mark the site's twin, such as the other face of a seam.

    Dirichlet                  1    0    0    0
    Neumann, Robin             α    1    0    0
    the jump of u              1    0   −1    0
    the sum of the fluxes      0    1    0    a′/a

A row is scaled so that its highest derivative at its own site has the weight 1. So the datum of a
row without a slope is a value of u, and errors in it are errors in u.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array, largest_of_rows, real_if_possible


@dataclass(frozen=True, eq=False)
class Rows:
    """The weights, each (sites,). A vector equation has a site for each component."""

    value: Array
    slope: Array
    twin_value: Array
    twin_slope: Array

    @classmethod
    def at_one_site(cls, value: Array, slope: Array) -> "Rows":
        """Rows that read no twin."""
        return cls(value, slope, np.zeros(value.shape), np.zeros(value.shape))

    @classmethod
    def robin(cls, has_slope: Array, alpha: Array | float = 0.0) -> "Rows":
        """∂u/∂n + αu at the marked sites, and u at the others."""
        return cls.at_one_site(np.where(has_slope, alpha, 1.0), 1.0 * has_slope)

    @classmethod
    def of_u(cls, count: int) -> "Rows":
        """u at so many sites."""
        return cls.robin(np.zeros(count, bool))

    @classmethod
    def of_slope(cls, count: int) -> "Rows":
        """∂u/∂n at so many sites."""
        return cls.robin(np.ones(count, bool))

    @classmethod
    def join(cls, groups: Sequence["Rows"]) -> "Rows":
        """The rows of one group after another."""
        return cls(*map(np.concatenate, zip(*(rows.weights for rows in groups), strict=True)))

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, sites: Array | slice) -> "Rows":
        return Rows(*(weights[sites] for weights in self.weights))

    @property
    def weights(self) -> tuple[Array, Array, Array, Array]:
        """The four arrays, in their order."""
        return self.value, self.slope, self.twin_value, self.twin_slope

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the weights at a row's own site."""
        return np.result_type(self.value, self.slope)

    @functools.cached_property
    def has_slope(self) -> Array:
        """Marks for the rows of order 1. The data of the others are values of u, or jumps of it."""
        return self.slope != 0

    @property
    def gives_u(self) -> Array:
        """Marks for the rows whose datum is u itself."""
        return ~self.has_slope & (self.twin_value == 0)

    @property
    def sets_level(self) -> Array:
        """Marks for the rows whose datum changes if a constant is added to u."""
        return self.value + self.twin_value != 0

    @property
    def stiffness(self) -> Array:
        """The weight of u beside a slope, which is Robin's α; and 0 in a row without a slope."""
        return self.value * self.has_slope

    @property
    def own(self) -> "Rows":
        """The terms at each row's own site."""
        return Rows.at_one_site(self.value, self.slope)

    @property
    def complement(self) -> "Rows":
        """The rows of the unknown boundary data: u where a slope is given, and else ∂u/∂n."""
        return Rows.at_one_site(self.slope, (self.value * ~self.has_slope).real)

    def holds(self, length: Array | float, least: float) -> Array:
        """Marks for the rows that fix the level of u over a length: |α| × length > `least`."""
        return np.abs(self.value + self.twin_value) * length > least * np.abs(self.slope)

    def unit(self, length: Array | float) -> Array:
        """The size of each datum, for a u of size 1 that changes over this length."""
        return np.abs(self.slope) / length + np.abs(self.value)

    def largest_u(self, data: Array) -> Array:
        """The largest of the data (b, rows) that are values of u, (b,)."""
        is_value = ~self.has_slope
        return largest_of_rows(data if is_value.all() else data[:, is_value])

    def over(self, divisors: Array) -> "Rows":
        """Each row, divided by a number."""
        return Rows(*(weights / divisors for weights in self.weights))

    def in_units_of_u(self, length: float) -> "Rows":
        """The rows of a vector equation, whose slopes are times a length."""
        return Rows.at_one_site(self.value, length * self.slope)

    def for_coefficient(self, a: Array | complex) -> "Rows":
        """The rows for ∂u/∂n, if the slopes of these weigh a ∂u/∂n. Each α becomes α / a."""
        divisors = np.where(self.has_slope, a, 1.0)
        return replace(self, value=real_if_possible(self.value / divisors))

    def freed(self, marks: Array) -> "Rows":
        """The rows, with ∂u/∂n alone in place of the marked ones."""
        value, twin_value, twin_slope = (
            weights * ~marks for weights in (self.value, self.twin_value, self.twin_slope)
        )
        return Rows(value, np.where(marks, 1.0, self.slope), twin_value, twin_slope)

    def across_seams(self, is_seam: Array, ratios: Array) -> "Rows":
        """The rows with the twins' terms that make u and a ∂u/∂n continuous, given a′/a."""
        twin_value = -1.0 * is_seam * (self.value * ~self.has_slope).real
        return replace(self, twin_value=twin_value, twin_slope=is_seam * ratios * self.slope)

    def of_twins(self) -> tuple["Rows", Array]:
        """The twins' terms, as rows of their own and the factors of those."""
        has_slope = self.twin_slope != 0
        factors = np.where(has_slope, self.twin_slope, self.twin_value)
        alpha = real_if_possible(self.twin_value / np.where(has_slope, factors, 1.0))
        return Rows.robin(has_slope, alpha), factors

    def data_of(self, u: Array, flux: Array, twins: Array | None = None) -> Array:
        """The data of fields with this u and ∂u/∂n at the sites, all (b, sites)."""
        data = self.value * u + self.slope * flux
        if twins is not None:
            data = data.astype(np.result_type(data, self.twin_value, self.twin_slope), copy=False)
            for weights, values in ((self.twin_value, u), (self.twin_slope, flux)):
                sites = np.flatnonzero(weights)
                data[:, sites] += weights[sites] * values[:, twins[sites]]
        return data

    def matrices(self, twins: Array | None = None) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`data_of` as the matrices that rows of u and of ∂u/∂n, (b, sites), multiply."""
        sites = np.arange(len(self))
        of_u, of_flux = _matrix(self.value, sites), _matrix(self.slope, sites)
        if twins is None:
            return of_u, of_flux
        return of_u + _matrix(self.twin_value, twins), of_flux + _matrix(self.twin_slope, twins)

    def cauchy_data(self, known: Array, unknown: Array) -> tuple[Array, Array]:
        """u and ∂u/∂n, from the data of rows at one site and those of their `complement`."""
        u = np.where(self.has_slope, unknown, known)
        return u, np.where(self.has_slope, known - self.stiffness * u, unknown)


def _matrix(weights: Array, read: Array) -> sparse.csr_array:
    """From the sites that are `read` to the rows."""
    sites = np.flatnonzero(weights)
    return sparse.csr_array((weights[sites], (read[sites], sites)), (len(weights),) * 2)
