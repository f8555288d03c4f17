"""Double layers on open surfaces, whose densities are continuous and vanish at the rim.

For u = ∫ μ ∂G/∂n_y and the single layer S, with the current J = n × ∇μ and L = Δ + c,

    u = −div S[μ n],    ∇u = curl S[J] + c S[μ n].

So the flux of u, tested with another density ν, is c ⟨ν n, S[μ n]⟩ − ⟨J_ν, S[J_μ]⟩: Maue's formula.
All of these are single layers on the panels.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots
from madbno.equations._equation import Kernel
from madbno.geometry._3d._graded import on_the_rim
from madbno.geometry._3d._panels import Panels
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._3d._repair import twins
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.potentials._3d._galerkin import Equations, GalerkinMatrix
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers

# The entries of the single layer's matrix that are held at once.
_ENTRIES = 2**21

# The rows that are transposed at a time.
_TILE = 64

# A component of the normals or the currents that is this much smaller than others is rounding.
_NONE = 1e-12

Tracer = Callable[[PanelLayers, Array, Functionals], LinearMap]


class Dipoles:
    """μ is quadratic on each triangle. Its unknowns are its values at inner vertices and edges."""

    def __init__(
        self, kernel: Kernel, mesh: Remeshed, panels: Panels, tol: float, thickness: float
    ) -> None:
        self._shift = kernel.shift
        self.quadratic, self._linear = (
            PanelLayers(kernel, panels, np.full(len(panels), degree), tol, thickness)
            for degree in (2, 1)
        )
        rule = self.quadratic.rule
        shapes, gradients = _shapes(panels, rule.x, rule.panel)
        unknown = _unknowns(mesh)[rule.panel]
        point = np.nonzero(unknown >= 0)[0]

        def onto(layers: PanelLayers, values: Array) -> sparse.csr_array:
            """From the unknowns to the densities of layers, given values of the shapes."""
            entries = values[unknown >= 0], (unknown[unknown >= 0], point)
            at_points = sparse.csr_array(entries, (unknown.max() + 1, len(rule.x)))
            means = sparse.diags_array(1 / layers.panels.areas[layers.panel])
            return sparse.csr_array(at_points @ layers.moments(rule) @ means)

        self.densities = onto(self.quadratic, shapes)
        # On these axes a flat sheet has one component of n, and two of J.
        normals = panels.normals[rule.panel]
        currents = np.cross(normals[:, None], gradients)
        self._normal, self._current = [], []
        for axis in np.linalg.eigh(panels.normals.T @ panels.normals)[1].T:
            if np.abs(normals @ axis).max() > _NONE:
                own = shapes * (normals @ axis)[:, None]
                self._normal.append((axis, onto(self.quadratic, own), onto(self._linear, own)))
            if np.abs(np.cross(normals, axis)).max() > _NONE:
                self._current.append((axis, onto(self._linear, currents @ axis)))

    def __len__(self) -> int:
        return self.densities.shape[0]

    def trace(self, x: Array, functionals: Functionals, tracer: Tracer) -> LinearMap:
        """From the unknowns to functionals at points, given how to trace a single layer."""
        blocks = [
            Block(ALL, rows, Chain(SparseMatrix(densities), tracer(layers, x[rows], own)))
            for densities, layers, rows, own in self._terms(functionals)
        ]
        return BlockSum((len(self), len(x)), blocks)

    def _terms(
        self, functionals: Functionals
    ) -> Iterator[tuple[sparse.csr_array, PanelLayers, Array, Functionals]]:
        factor, direction = functionals
        direction = np.zeros((len(factor), 3)) if direction is None else direction
        for axis, densities, _ in self._normal:
            for unit, part in ((1, factor.real), (1j, factor.imag)):
                of_u = (self._shift * unit.conjugate()).real * (direction @ axis)
                if len(rows := np.flatnonzero((part != 0) | (of_u != 0))):
                    own = Functionals(of_u[rows], np.outer(-part[rows], axis))
                    yield unit * densities, self.quadratic, rows, own
        for axis, densities in self._current:
            turned = np.cross(axis, direction)
            if len(rows := np.flatnonzero(turned.any(axis=1))):
                yield densities, self._linear, rows, Functionals(np.zeros(len(rows)), turned[rows])

    def galerkin(self) -> Array:
        """The dense, symmetric matrix of ∫ ν ∂u/∂n. In its milder term μ is taken as linear."""
        layers = self._linear
        single = GalerkinMatrix(Equations(layers, Functionals(np.ones(len(layers.panels)))))
        terms: list[tuple[complex, sparse.csr_array]]
        terms = [(-1.0, densities) for _, densities in self._current]
        terms += [(self._shift, densities) for _, _, densities in self._normal if self._shift]
        by_columns = [sparse.csc_array(densities) for _, densities in terms]
        matrix: Array = np.zeros((len(self), len(self)), layers.dtype)
        every = np.arange(len(layers))
        step = 3 * max(_ENTRIES // len(layers) // 3, 32)
        for lo in range(0, len(layers), step):
            # The blocks above the diagonal, and half of that on it; the rest is their mirror image.
            block = single.block(every[: lo + step], every[lo : lo + step])
            block[lo:] /= 2
            for (factor, _), columns in zip(terms, by_columns, strict=True):
                own = sparse.csr_array(columns[:, lo : lo + step])
                rows = np.flatnonzero(np.diff(own.indptr))
                matrix[rows] += (factor * own[rows]) @ (columns[:, : lo + step] @ block).T
        for lo in range(0, len(self), _TILE):
            matrix[lo : lo + _TILE, lo:] += matrix[lo:, lo : lo + _TILE].T.copy()
            matrix[lo:, lo : lo + _TILE] = matrix[lo : lo + _TILE, lo:].T
        return matrix


def _unknowns(mesh: Remeshed) -> Array:
    """Those at the corners and then on the sides of each triangle, (t, 6); −1 on the rim."""
    is_on, is_open = on_the_rim(mesh)
    edge = np.minimum(np.arange(len(is_open)), twins(mesh.triangles))
    keys = np.hstack([mesh.triangles, len(is_on) + edge.reshape(-1, 3)])
    is_free = ~np.hstack([is_on[mesh.triangles], is_open.reshape(-1, 3)])
    numbers = np.full(keys.shape, -1)
    numbers[is_free] = np.unique(keys[is_free], return_inverse=True)[1]
    return numbers


def _shapes(panels: Panels, x: Array, panel: Array) -> tuple[Array, Array]:
    """Lagrange's six quadratics at points of triangles, (m, 6), and their gradients."""
    corners = panels.corners[:, :3]
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    slopes = (np.cross(panels.normals[:, None], opposite) / (2 * panels.areas[:, None, None]))[
        panel
    ]
    shares = (1 / 3 + dots(slopes, (x - panels.centers[panel])[:, None]))[..., None]
    following, their_slopes = np.roll(shares, -1, axis=1), np.roll(slopes, -1, axis=1)
    values = np.hstack([shares * (2 * shares - 1), 4 * shares * following])[..., 0]
    return values, np.hstack(
        [(4 * shares - 1) * slopes, 4 * (shares * their_slopes + following * slopes)]
    )
