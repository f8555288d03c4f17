"""The basis functions of a mesh: modes for the flux t = a ∂u/∂n, and continuous shapes for u.

Their *coefficients* come in three groups. The *local* unknowns each live on a few panels. The
*border* has the unknowns that do not. The *given* coefficients follow from the data.

The basis is hierarchical: without its *top* functions it is that of the *coarse* mesh, whose
degrees are lower.
"""

import functools

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots
from madbno.engines.elements._mesh import Mesh
from madbno.geometry._graph import components, half_edges
from madbno.polynomials import _panel_modes
from madbno.polynomials._panel_modes import SHAPE_DEGREES, SHAPE_PLACES


class Basis:
    """`slots` takes a row of shapes, laid out as the modes are, to the functions that they are in.

    A side has the lower degree of its two panels. On the rim of a sheet u's jump is 0, unless
    given. A given u may jump across the mesh's cuts, or across those that are marked `is_cut`.
    """

    def __init__(self, mesh: Mesh, border: int, is_cut: Array | None = None) -> None:
        self.mesh = mesh
        modes, surface = mesh.modes, mesh.surface
        degree = np.where(modes.is_flux, modes.degree, SHAPE_DEGREES[modes.index] - 1)
        key, sign, lead = self._keys(
            degree, mesh.leaders(mesh.is_cut if is_cut is None else is_cut)
        )
        face = mesh.face[modes.panel]
        is_known = np.where(modes.is_flux, ~surface.solves_flux[face], surface.is_held[face])
        used = np.flatnonzero(key >= 0)
        count = int(key.max()) + 1
        is_given = np.bincount(key[used], is_known[used], count) > 0
        is_local = (np.bincount(key[used], minlength=count) > 0) & ~is_given
        is_local[key[used[self._is_on_a_rim(used)]]] = False

        self.locals = int(is_local.sum())
        self.unknowns = self.locals + border
        self.size = self.unknowns + int(is_given.sum())
        number = np.full(count + 1, -1, np.int32)
        number[:-1][is_local] = np.arange(self.locals)
        number[:-1][is_given] = np.arange(self.unknowns, self.size)
        function = number[key]
        self._used = used = np.flatnonzero(function >= 0)
        self._function = function[used]
        starts = np.append(0, np.cumsum(function >= 0)).astype(np.int32)
        self.slots = sparse.csr_array(
            (sign[used], self._function, starts), (modes.count, self.size)
        )
        self.is_flux = self.mean_of(modes.is_flux) > 0
        self.is_top = self.mean_of(lead) > 0
        self.degree = self.mean_of(degree)
        self.is_hat = self.mean_of(~modes.is_flux & (modes.index < 3)) > 0

    @functools.cached_property
    def in_modes(self) -> sparse.csr_array:
        """The functions as rows of modes. Those of the border are left empty."""
        modes = self.mesh.modes

        def shapes(degree: int) -> Array:
            count = _panel_modes.count(degree + 1)
            return _panel_modes.shapes()[:count, :count]

        of_u = modes.blocks(shapes, self.mesh.degree, modes.of_value, modes.of_value)
        return sparse.csr_array(self.slots.T) @ (of_u + sparse.diags_array(1.0 * modes.is_flux))

    def sum_of(self, values: Array) -> Array:
        """For each function, the sum of a number for each of its slots."""
        return np.bincount(self._function, values[self._used], self.size)

    def mean_of(self, values: Array) -> Array:
        """Their mean. It is 0 on the border."""
        return self.sum_of(values) / self._counts

    @functools.cached_property
    def shares(self) -> sparse.csr_array:
        """The matrix (functions, panels) that shares each function's number among its panels."""
        places = self._function, self.mesh.modes.panel[self._used]
        return sparse.csr_array(
            (1 / self._counts[self._function], places), (self.size, len(self.mesh))
        )

    @functools.cached_property
    def diagonal(self) -> Array:
        """About the size of each function's Galerkin entry with itself; and 1 on the border."""
        mesh, modes, surface = self.mesh, self.mesh.modes, self.mesh.surface
        own = mesh.areas * mesh.own_potentials
        sizes = np.abs(surface.contrasts)
        rates = np.array([kernel.rate for kernel in surface.kernels])
        of_flux = own * surface.of_both_cells(1 / sizes, mesh.face)
        of_slope = own * surface.of_both_cells(sizes, mesh.face) / (2 * mesh.areas) ** 2
        of_value = own * surface.of_both_cells(sizes * rates**2, mesh.face)
        of_value += mesh.areas * np.abs(surface.stiffness * sizes[surface.cell])[mesh.face]
        first, second = (mesh.corners[:, 1:] - mesh.corners[:, :1]).transpose(1, 0, 2)
        metric = dots(second, second), -2 * dots(first, second), dots(first, first)
        weights = [of_slope * each for each in metric] + [of_value]
        of_u = sum(
            a[modes.panel] * b[modes.index] for a, b in zip(weights, _squares(), strict=True)
        )
        found = self.sum_of(
            np.where(modes.is_flux, of_flux[modes.panel], of_u) / (1 + modes.degree)
        )
        found[self.locals : self.unknowns] = 1
        return found

    @functools.cached_property
    def _counts(self) -> Array:
        return np.maximum(np.bincount(self._function, minlength=self.size), 1)

    def _keys(self, degree: Array, leader: Array) -> tuple[Array, Array, Array]:
        """For each slot: a number for its function or −1, its sign there, and whether it is top."""
        mesh, modes = self.mesh, self.mesh.modes
        halves = np.arange(3 * len(mesh))
        start = mesh.triangles.ravel()
        is_opposite = start != start[leader]
        following = halves.reshape(-1, 3)[:, [1, 2, 0]].ravel()
        # The corners around a vertex that no cut parts are a fan, and have one hat.
        beside = np.where(is_opposite, [following[leader], leader], [leader, following[leader]])
        fan = components(len(halves), np.append(halves, following), beside.ravel())
        of_side, of_coarse = (np.repeat(own + 1, 3) for own in (mesh.degree, mesh.coarse_degree))
        for least in (of_side, of_coarse):
            np.minimum.at(least, leader, least.copy())

        key = np.arange(modes.count)
        sign = np.ones(modes.count)
        is_top = degree > mesh.coarse_degree[modes.panel]
        first = np.full(fan.max() + 1, modes.count)
        hats = (modes.of_value[:, None] + np.arange(3)).ravel()
        np.minimum.at(first, fan, hats)
        key[hats] = first[fan]
        own = np.flatnonzero(~modes.is_flux & (modes.index >= 3) & (SHAPE_PLACES[modes.index] < 3))
        place, n = SHAPE_PLACES[modes.index[own]], degree[own] + 1
        half = 3 * modes.panel[own] + place
        lead = leader[half]
        key[own] = modes.of_value[lead // 3] + _panel_modes.count(n - 1) + lead % 3
        key[own[n > of_side[lead]]] = -1
        sign[own[is_opposite[half] & (n % 2 == 1)]] = -1
        is_top[own] = n > of_coarse[lead]
        return key, sign, is_top

    def _is_on_a_rim(self, slots: Array) -> Array:
        mesh, modes = self.mesh, self.mesh.modes
        is_rim = mesh.other == np.arange(len(mesh.other))
        if not is_rim.any():
            return np.zeros(len(slots), bool)
        on_rim = np.isin(mesh.triangles.ravel(), half_edges(mesh.triangles)[is_rim])
        index = modes.index[slots]
        place = SHAPE_PLACES[index]
        half = 3 * modes.panel[slots] + np.minimum(place, 2)
        return ~modes.is_flux[slots] & (place < 3) & np.where(index < 3, on_rim[half], is_rim[half])


@functools.cache
def _squares() -> Array:
    """For each shape s, the means of (∂₁s)², ∂₁s ∂₂s, (∂₂s)² and s²."""
    shapes = _panel_modes.shapes()
    first, second = shapes @ _panel_modes.slopes()
    return np.array(
        [dots(first, first), dots(first, second), dots(second, second), dots(shapes, shapes)]
    )
