"""Layer potentials of polynomials on flat panels, in a frame where sizes are near 1."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import EPS, Array, dots, norms
from madbno.equations._equation import Kernel
from madbno.geometry._3d._panels import Panels, Quadrature
from madbno.linalg._kernel_matrix import Items
from madbno.polynomials import _panel_rules
from madbno.potentials._3d import _native
from madbno.summation._tree import instruction_level

# The densities on a panel of each degree, and the most nodes of its plain rule.
MODES = np.array([1, 3, 6])
_NODES = 9

# By degree: the radii of a panel from which its plain rule errs by 1e-4 of the panel's own
# potential, and the power of the distance by which that error falls.
_REACH = np.array([2.3, 1.8, 2.0])
_FALL = np.array([4, 5, 4.5])

# A double layer is the difference of two single ones that are this far apart.
GAP = 1e-9

# A usual slope of a solution of size 1.
_SLOPE = 3.0


class Functionals(NamedTuple):
    """factor × u + direction · ∇u, for each of some points or panels."""

    factor: Array  # It may be complex.
    direction: Array | None = None

    def only(self, index: Array | slice) -> "Functionals":
        """Some of them."""
        direction = None if self.direction is None else self.direction[index]
        return Functionals(self.factor[index], direction)

    def as_tests(self, x: Array, weight: Array | float, reach: float = 0.0) -> Items:
        """The functionals at points, each scaled to give `weight` for a usual u of size 1."""
        sizes = np.abs(self.factor)
        slopes = np.zeros(len(x)) if self.direction is None else norms(self.direction)
        scale = weight / (sizes + _SLOPE * slopes)
        return Items(x, 0 * scale, 0 * scale + reach, scale, scale * sizes, scale * slopes)

    def in_parts(self) -> Iterator[tuple[complex, "Functionals"]]:
        """Real functionals, and the numbers with which they add up to these."""
        yield 1, Functionals(np.ascontiguousarray(self.factor.real), self.direction)
        if np.iscomplexobj(self.factor):
            yield 1j, Functionals(self.factor.imag.copy())


class PanelLayers:
    """The single layers ∫ G φ, or the double layers ∫ φ ∂G/∂n, of the densities φ.

    Those of a panel are the polynomials up to its `degree`, made orthonormal in the mean. Within
    its `reach` they are integrated in closed form, and beyond that by a plain rule that errs by
    about `tol`. A point within `thickness` of a panel's plane counts as being behind it. The
    last panels may be equal, tiny squares that stand for so many `points`.
    """

    def __init__(
        self,
        kernel: Kernel,
        panels: Panels,
        degree: Array,
        tol: float,
        thickness: float = 0.0,
        is_double: bool = False,
        points: int = 0,
    ) -> None:
        self.kernel = kernel
        self.panels = panels.flattened()
        self.degree = degree
        self.tol = tol
        self.thickness = thickness
        self.is_double = is_double
        self.points = points
        self.dtype = np.dtype(complex if kernel.is_complex else float)
        self.first = np.append(0, np.cumsum(MODES[degree]))  # The first density of each panel.
        self.panel = np.repeat(np.arange(len(panels)), MODES[degree])  # Of each density.
        plain, fall = 1e-4 * _REACH[degree] ** _FALL[degree], _FALL[degree]
        # At t radii the closed form loses t (t × radius / width)^(p + 1) to cancellation, so on a
        # thin panel it soon does worse than the plain rule.
        lost = EPS * (self.panels.radii / self.panels.widths) ** (degree + 1)
        ratio = np.minimum((plain / tol) ** (1 / fall), (plain / lost) ** (1 / (fall + degree + 2)))
        ratio = np.maximum(ratio, 1.6)
        # The closed form is a power series in the distance, which cancels over many wavelengths.
        ratio = np.minimum(ratio, np.maximum(8 / (kernel.rate * self.panels.radii + 1e-300), 1.6))
        self.reach = ratio * self.panels.radii
        self.rule = self.panels.quadrature(degree, _panel_rules.plain)

    def __len__(self) -> int:
        return len(self.panel)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "native"}

    def values(self, x: Array, panel: Array) -> sparse.csr_array:
        """The densities at points of given panels, (points, densities)."""
        counts = MODES[self.degree[panel]]
        starts = np.append(0, np.cumsum(counts))
        point = np.repeat(np.arange(len(x)), counts)
        density = np.arange(len(point)) + (self.first[panel] - starts[:-1])[point]
        entries = np.ones(len(point))
        varying = np.flatnonzero(density > self.first[panel][point])
        if len(varying):
            monomials = self._monomials(x[:, None], panel)[:, 0]
            entries[varying] = dots(self._basis[density[varying]], monomials[point[varying]])
        return sparse.csr_array((entries, density, starts), (len(x), len(self)))

    def moments(self, rule: Quadrature) -> sparse.csr_array:
        """The matrix (points, densities) of a rule for ∫ φ f."""
        matrix = self.values(rule.x, rule.panel)
        matrix.data *= np.repeat(rule.weights, np.diff(matrix.indptr))
        return matrix

    @functools.cached_property
    def charges(self) -> sparse.csr_array:
        """The charges of the densities at the nodes of the plain `rule`, (nodes, densities)."""
        return self.moments(self.rule)

    def matrix(self, densities: Array, x: Array, functionals: Functionals) -> Array:
        """The fields of some densities, (densities, points)."""
        total: Any = None
        for unit, (factor, direction) in functionals.in_parts():
            out = np.empty((len(densities), len(x)), self.dtype)
            self.native.at_points(densities, x, factor, direction, out.view(float))
            total = out if total is None else total + unit * out
        return total

    @functools.cached_property
    def native(self) -> _native.Layers:
        """The same for the kernels in csrc/elements."""
        panels = self.panels
        rule = self.rule
        slot = np.arange(len(rule.x)) - rule.starts[rule.panel]
        nodes = np.zeros((len(panels), _NODES, 3))
        nodes[rule.panel, slot] = rule.x
        charges = self.charges.tocoo()
        weights = np.zeros((len(self), _NODES))
        weights[charges.col, slot[charges.row]] = charges.data
        frames = np.concatenate([panels.centers[:, None], panels.normals[:, None], self._axes], 1)
        return _native.Layers(
            self.kernel.name,
            self.kernel.parameter,
            instruction_level(),
            [panels.corners, frames, nodes, panels.radii, self.reach, weights, self._basis],
            self.first,
            np.diff(rule.starts, append=len(rule.x)),
            self.thickness,
            GAP * self.is_double,
        )

    @functools.cached_property
    def _axes(self) -> Array:
        """∇ξ and ∇η, (n, 2, 3), for the affine coordinates that follow u and v at the middle."""
        c = self.panels.corners
        normals = self.panels.normals
        along = (c[:, 1] - c[:, 0] + c[:, 2] - c[:, 3]) / 2
        across = (c[:, 3] - c[:, 0] + c[:, 2] - c[:, 1]) / 2
        axes = np.stack([np.cross(across, normals), np.cross(normals, along)], axis=1)
        return axes / self.panels.areas[:, None, None]

    def _monomials(self, x: Array, panel: Array) -> Array:
        """1, ξ, η, ξ², ξη and η² at points (n, k, 3) of n panels."""
        away = x - self.panels.centers[panel, None]
        xi, eta = (dots(away, self._axes[panel, None, axis]) for axis in (0, 1))
        return np.stack([np.ones_like(xi), xi, eta, xi * xi, xi * eta, eta * eta], axis=-1)

    @functools.cached_property
    def _basis(self) -> Array:
        """Each density's coefficients of the monomials, by Gram and Schmidt's method."""
        basis = np.zeros((len(self), MODES[-1]))
        basis[self.first[:-1], 0] = 1
        for degree in (1, 2):
            own = np.flatnonzero(self.degree == degree)
            count = MODES[degree]
            x, weights = self.panels[own].on_rule(_panel_rules.tensor(3))
            terms = self._monomials(x, own)[..., :count]
            shares = weights / weights.sum(axis=1, keepdims=True)
            gram = (terms * shares[..., None]).transpose(0, 2, 1) @ terms
            rows = self.first[own, None] + np.arange(count)
            basis[rows, :count] = np.tril(np.linalg.inv(np.linalg.cholesky(gram)))
        return basis


def point_charges(kernel: Kernel, x: Array) -> _native.Layers:
    """Unit charges, as panels that have one node and no reach."""
    n = len(x)
    frames = np.zeros((n, 4, 3))
    frames[:, 0] = x
    nodes = np.zeros((n, _NODES, 3))
    nodes[:, 0] = x
    nothing = np.zeros(n)
    arrays = [
        frames,
        frames,
        nodes,
        nothing,
        nothing,
        np.ones((n, _NODES)),
        np.ones((n, MODES[-1])),
    ]
    level = instruction_level()
    return _native.Layers(
        kernel.name, kernel.parameter, level, arrays, np.arange(n + 1), np.ones(n, int), 0.0, 0.0
    )


def of_point_charges(kernel: Kernel, y: Array, x: Array, functionals: Functionals) -> Array:
    """The fields of unit charges at y, (charges, points)."""
    charges = point_charges(kernel, y)
    total: Any = None
    for unit, (factor, direction) in functionals.in_parts():
        out = np.empty((len(y), len(x)), complex if kernel.is_complex else float)
        charges.at_points(np.arange(len(y)), x, factor, direction, out.view(float))
        total = out if total is None else total + unit * out
    return total
