"""The Galerkin matrix of single layers on panels.

Entry (j, i) is ∫ φᵢ (factor + direction · ∇) ∫ G φⱼ, with the functional of φᵢ's panel, and the
limit from behind that panel.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from madbno._arrays import Array, norms
from madbno._threads import run_chunks
from madbno.linalg._kernel_matrix import Items
from madbno.potentials._3d import _native
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers, point_charges
from madbno.potentials._3d._panel_sum import NodeSum

# Panels that one thread integrates at a time.
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Equations:
    """The layers, and what each panel tests of them.

    In the entry of a point with itself, `loss` takes the place of the real part, which is infinite.
    It is None if the points test nothing.
    """

    layers: PanelLayers
    functionals: Functionals
    loss: complex | None = 0.0

    @functools.cached_property
    def shift(self) -> Array:
        """What is added to the diagonal."""
        layers = self.layers
        shift = np.zeros(len(layers), layers.dtype)
        if layers.points and self.loss is not None:
            last = np.zeros(1, int)
            one = PanelLayers(layers.kernel, layers.panels[-1:], last, layers.tol, layers.thickness)
            own = GalerkinMatrix(Equations(one, Functionals(np.ones(1)))).block(last, last)
            shift[-layers.points :] = self.loss - own[0, 0].real
        return shift

    def matrix(self) -> "GalerkinMatrix":
        """With its near entries."""
        return GalerkinMatrix(self)

    def product(self) -> "GalerkinProduct":
        """Products with that matrix."""
        return GalerkinProduct(self)

    def items(self) -> tuple[Items, Items]:
        """The matrix's sources and tests."""
        layers = self.layers
        factor, direction = self.functionals
        panels = layers.panels
        slopes = np.zeros(len(panels)) if direction is None else norms(direction)
        # About the diagonal, for a constant density and for the others, which fall off faster.
        own = panels.widths * np.log(3 * panels.radii / panels.widths + 2) / (2 * np.pi)
        own = own / (1 + layers.kernel.decay * panels.widths / 2)
        panel = layers.panel
        is_constant = np.arange(len(layers)) == layers.first[panel]
        own = np.where(is_constant, own[panel], np.minimum(own, 0.1 * panels.widths)[panel])
        areas = panels.areas[panel]
        diagonal = areas * (own * np.abs(factor[panel]) + slopes[panel] / 2)
        scale = 1 / np.sqrt(np.where(self.shift != 0, abs(self.loss or 0), diagonal))
        charges = scale * areas * np.where(is_constant, 1.0, 0.1)
        place = panels.centers[panel], panels.radii[panel], layers.reach[panel], scale
        tests = Items(*place, charges * np.abs(factor[panel]), charges * slopes[panel])
        return Items(*place, charges, 0 * charges), tests


class GalerkinMatrix:
    """A `LayerMatrix` whose near entries are kept."""

    def __init__(self, equations: Equations) -> None:
        self.layers = layers = equations.layers
        self.shift = shift = equations.shift
        functionals = equations.functionals
        self.dtype = np.result_type(layers.dtype, functionals.factor)
        self.wavenumber = layers.kernel.wavenumber
        factor, direction = functionals
        self.is_symmetric = direction is None and bool((factor == 1).all())
        self._parts = [(unit, _integrated(layers, own)) for unit, own in functionals.in_parts()]
        self.sources, self.tests = equations.items()
        self._is_shifted = shift.any()

    def block(self, sources: Array, tests: Array) -> Array:
        """Some entries, (sources, tests)."""
        block = self._from(self.layers.native, sources, tests)
        if self._is_shifted and sources is tests:
            block[np.diag_indices(len(tests))] += self.shift[tests]
        return block

    def at_proxies(self, sources: Array, proxies: Array) -> Array:
        """The potentials of some densities at points."""
        return self.layers.matrix(sources, proxies, Functionals(np.ones(len(proxies))))

    def of_proxies(self, proxies: Array, tests: Array) -> Array:
        """Some tests of the fields of unit charges."""
        charges = point_charges(self.layers.kernel, proxies)
        return self._from(charges, np.arange(len(proxies)), tests)

    def _from(self, layers: _native.Layers, sources: Array, tests: Array) -> Array:
        total: Any = None
        for unit, native in self._parts:
            out = np.empty((len(sources), len(tests)), self.layers.dtype)
            native.block(tests, layers, sources, out.view(float))
            total = out if total is None else total + unit * out
        return total


class GalerkinProduct:
    """Products with a Galerkin matrix: the plain rule on the tree, plus what that misses nearby."""

    def __init__(self, equations: Equations) -> None:
        self._layers = layers = equations.layers
        self._functionals = functionals = equations.functionals
        self._shift = equations.shift
        self._far = NodeSum(layers, layers.rule.x, functionals.only(layers.rule.panel))

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_near"}

    def __call__(self, rows: Array, transposed: bool) -> Array:
        """x A, or x Aᵀ, for rows x."""
        charges = self._layers.charges
        if transposed:
            total = self._far.transposed(np.ascontiguousarray((charges @ rows.T).T))
        else:
            total = self._far.apply(rows) @ charges
        columns = np.ascontiguousarray(rows.T, np.result_type(rows, self._layers.dtype))
        for unit, native in self._near:
            missed = np.zeros_like(columns)
            native.add_product(columns.view(float), missed.view(float), transposed)
            total = total + unit * missed.T
        return total + rows * self._shift

    @functools.cached_property
    def _near(self) -> list[tuple[complex, _native.Galerkin]]:
        parts = [(unit, _integrated(self._layers, f)) for unit, f in self._functionals.in_parts()]
        for _, native in parts:
            run_chunks(native.subtract_plain, len(self._layers.panels), _CHUNK)
        return parts


def _integrated(layers: PanelLayers, functionals: Functionals) -> _native.Galerkin:
    factor, direction = functionals
    if direction is None and (factor != 1).any():  # Without directions it would be mirrored.
        direction = np.zeros((len(factor), 3))
    native = _native.Galerkin(layers.native, factor, direction, layers.tol)
    run_chunks(native.integrate, len(factor), _CHUNK)
    native.finish()
    return native
