"""The Galerkin matrix of Green's formula, [[V, −K], [−Kᵀ, −W]], which is symmetric.

    V(ψ, q) = ∬ ψ G q,    K(ψ, u) = ∬ ψ u ∂G/∂n′,
    W(v, u) = ∬ G (curl v · curl u − k² n · n′ v u).

The last is Maue's formula, which holds for continuous v and u. The matrix is the sum of the plain
rules, and of a near field that corrects them.
"""

import functools
from collections.abc import Sequence
from enum import IntFlag
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno._threads import run_chunks, sum_of_shares
from madbno.potentials._3d import _native
from madbno.potentials._3d._node_sums import NodeSums, interleaved
from madbno.potentials._3d._panel_layers import Density, PanelLayers, on_real_rows

# The modes whose near blocks a thread finds at a time, and the fewest panels of its products.
_MODES = 400
_PANELS = 256


class Role(IntFlag):
    """What a panel's near blocks are needed for, as in csrc/elements/galerkin.hpp."""

    HAS_FLUX = 1
    HAS_VALUE = 2
    TESTS_FLUX = 4
    TESTS_VALUE = 8
    SINGLE = 16
    LINE = 32


class GalerkinMatrix:
    """The matrix on rows of modes. Its entries are right where a row or a column is tested."""

    def __init__(self, layers: PanelLayers, roles: Array) -> None:
        self.layers = layers
        self.roles = roles
        self._near: _native.NearField | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"layers": self.layers, "roles": self.roles, "_near": None}

    def integrate(self, known: Sequence[tuple["GalerkinMatrix", Array]] = ()) -> _native.NearField:
        """Find the near field. Each `known` matrix comes with its number for each panel, or −1."""
        layers = self.layers
        reach = layers.reach(layers.accuracy)
        near = _native.NearField(layers.native, reach, self.roles, layers.accuracy)
        require_memory(near.nbytes(), "the near field of the panels", "Use a looser tol.")
        for other, same in known:
            is_alike = (other.layers.kernel, other.layers.accuracy) == (
                layers.kernel,
                layers.accuracy,
            )
            if is_alike and other.is_integrated:
                near.reuse(other.near, same)
        count = len(layers.degree)
        run_chunks(near.integrate, count, 1 + _MODES * count // len(layers))
        self._near = near
        return near

    @property
    def is_integrated(self) -> bool:
        """Whether the near field has been found."""
        return self._near is not None

    @property
    def near(self) -> _native.NearField:
        """The near field, which is found on first use."""
        return self._near or self.integrate()

    @property
    def nbytes(self) -> int:
        """The memory of what has been found so far."""
        return (self._near.nbytes() if self._near else 0) + self._sums.nbytes

    def apply(self, rows: Array, tested: tuple[bool, bool] = (True, True)) -> Array:
        """The products with rows of modes. Only the densities that are `tested` are found."""
        layers = self.layers
        given = [bool(rows[:, own].any()) for own in (layers.is_flux, ~layers.is_flux)]
        kinds = sum(1 << (2 * i + j) for i in range(2) for j in range(2) if tested[i] and given[j])

        def near(part: int, modes: Array) -> Array:
            work = functools.partial(field.add_product, part, kinds, modes)
            return sum_of_shares(work, modes, len(layers.degree), _PANELS)

        field = self.near
        found = on_real_rows(functools.partial(near, 0), rows)
        if np.imag(layers.kernel.shift):
            found = found + 1j * on_real_rows(functools.partial(near, 1), rows)
        values: Any = 0
        slopes: Any = 0
        if kinds & 5:
            charges = layers.weigh(rows, Density.FLUX)
            values = self._single(charges) if kinds & 1 else 0
            slopes = -self._sums.slopes(charges) if kinds & 4 else 0
        if kinds & 2:
            values = values - self._sums.double(layers.weigh(rows, Density.VALUE))
        if kinds & 8:
            charges = layers.weigh(rows, Density.CURL)
            if shift := layers.kernel.shift:
                along = layers.weigh(rows, Density.VALUE)[:, None] * layers.normals.T
                charges = np.concatenate([charges, along], axis=1)
            sums = self._single(charges.reshape(-1, charges.shape[2])).reshape(charges.shape)
            found = found - layers.test(sums[:, :3], Density.CURL)
            if shift:
                slopes = slopes + shift * np.einsum("ban,na->bn", sums[:, 3:], layers.normals)
        for sums, density in ((values, Density.FLUX), (slopes, Density.VALUE)):
            if np.ndim(sums):
                found = found + layers.test(sums, density)
        return found

    def projected(self, fluxes: sparse.csr_array, values: sparse.csr_array) -> Array | None:
        """The matrix among a few functions of q and then of u, which are given as rows of modes.

        They may be wide, but their degree should be low. It is None unless the sums are stored.
        """
        layers, sums, count = self.layers, self._sums, fluxes.shape[0]
        if not sums.is_stored(has_double=bool(count and values.shape[0])):
            return None
        both = sparse.vstack([fluxes, values], format="csr")
        every = np.arange(both.shape[0])
        found: Array = np.zeros((len(every), len(every)), layers.dtype)
        Functions(layers, both).add_block(self, every, every, 1.0, found, only_near=True)
        (charges,) = layers.weigh_sparse(fluxes, Density.FLUX)
        if count:
            found[:count, :count] += self._single_between([charges], np.ones(1))
        if count < len(every):
            (dipoles,) = layers.weigh_sparse(values, Density.VALUE)
            rows, factors = layers.weigh_sparse(values, Density.CURL), np.full(3, -1.0)
            if shift := layers.kernel.shift:
                rows += [dipoles * each for each in layers.normals.T]
                factors = np.append(factors, [shift] * 3)
            found[count:, count:] += self._single_between(rows, factors)
            if count:
                double = sums.double_between(charges, dipoles)
                found[:count, count:] -= double
                found[count:, :count] -= double.T
        return found

    @property
    def _own_term(self) -> complex:
        """The term of a node with itself, which is the limit of G less 1 / 4πr."""
        kernel = self.layers.kernel
        return (kernel.exponent if kernel.is_complex else -kernel.decay) / (4 * np.pi)

    def _single(self, charges: Array) -> Array:
        found = self._sums.single(charges)
        if self._own_term:
            found += charges * self._own_term
        return found

    def _single_between(self, components: list[sparse.csr_array], factors: Array) -> Array:
        found = self._sums.single_between(interleaved(components), factors)
        if self._own_term:
            own = sum(
                factor * each @ each.T for factor, each in zip(factors, components, strict=True)
            )
            found += self._own_term * own
        return found

    @functools.cached_property
    def _sums(self) -> NodeSums:
        is_tested = self.roles & (Role.TESTS_FLUX | Role.TESTS_VALUE) > 0
        thinnest = 1 / self.layers.aspects[is_tested].max(initial=1.0)
        return NodeSums(self.layers, float(thinnest), bool((self.roles & Role.TESTS_VALUE).any()))


class Functions:
    """Basis functions, each a sum of modes of one density, and their dense blocks."""

    def __init__(self, layers: PanelLayers, modes: sparse.csr_array) -> None:
        self.layers = layers
        self.modes = modes
        modes.sort_indices()

    def __getstate__(self) -> dict[str, object]:
        return {"layers": self.layers, "modes": self.modes}

    @functools.cached_property
    def is_present(self) -> Array:
        """Which functions are not zero on these panels."""
        return np.diff(self.modes.indptr) > 0

    def add_block(
        self,
        matrix: GalerkinMatrix,
        rows: Array,
        columns: Array,
        factor: complex,
        out: Array,
        only_near: bool = False,
    ) -> None:
        """Add a multiple of some entries to a contiguous array."""
        is_complex = np.iscomplexobj(out)
        self._native.add_block(
            matrix.near, rows, columns, factor, is_complex, only_near, out.view(float)
        )

    def plain_at(self, rows: Array, x: Array, axis: int = -1) -> Array:
        """S q − D u by the plain rules, (functions, points), or its derivative along an axis."""
        out = np.empty((len(rows), len(x)), self.layers.dtype)
        self._native.at_points(rows, x, axis, out.view(float))
        return out

    @functools.cached_property
    def _native(self) -> _native.Functions:
        modes = self.modes
        return _native.Functions(self.layers.native, modes.indptr, modes.indices, modes.data)
