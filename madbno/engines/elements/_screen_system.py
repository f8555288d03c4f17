"""The Galerkin system of a problem with screens."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines.elements._layout import Layout
from madbno.engines.elements._screens import DenseInverse
from madbno.engines.elements._system import System, Weight
from madbno.geometry._3d._panels import Quadrature
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Select, SparseMatrix, Stack
from madbno.polynomials import _panel_rules
from madbno.potentials._3d._galerkin import Equations
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers
from madbno.potentials._3d._panel_sum import PanelSum
from madbno.problem._conditions import Conditions

# Fluxes on the two faces that cancel to this share leave no single layer.
_CANCELLED = 1e-12


class ScreenSystem(System):
    """The screens follow the panels, both in the `mesh` and among the unknowns.

    The strengths end with a single layer on the screens, which is the sum of both faces' data. With
    no panels there are no `equations` or `of_panels`. `of_screens` is made, unless it is given.
    """

    def __init__(
        self,
        conditions: Conditions,
        layout: Layout,
        equations: Equations | None,
        of_panels: LinearMap | None,
        of_screens: DenseInverse | None = None,
    ) -> None:
        super().__init__(conditions, layout, equations, of_panels)
        assert layout.screens is not None
        self.dipoles = dipoles = layout.screens.dipoles(self.problem, layout.accuracy)
        self.mesh = mesh = layout.mesh.followed_by(layout.screens.mesh)
        self.tests = PanelLayers(self.kernel, mesh.panels, mesh.degree, layout.accuracy)
        self._dipoles = slice(self.unknowns, self.unknowns + len(dipoles))
        self.unknowns += len(dipoles)
        self._charges = slice(self.unknowns + len(self.fins or ()), None)

        count, solid = len(mesh), len(layout.mesh)
        on_screens = Chain(Select(count, slice(solid, None)), SparseMatrix(dipoles.densities.T))
        if of_panels is None:
            self.of_screens = of_screens or DenseInverse.of_screens(dipoles, None)
            self.inverse = Chain(on_screens, self.of_screens)
            return
        assert self.layers is not None
        # The absorbers have no data.
        padded = SparseMatrix(
            sparse.eye_array(count, len(self.layers)) @ _first(len(self.layers), solid)
        )
        first = Chain(padded, of_panels)
        to_panels = Chain(self._tested_on(False, dipoles.trace), first)
        layers = self.layers
        to_screens = Chain(self._tested_on(True, lambda x, own, by: by(layers, x, own)), on_screens)
        self.of_screens = of_screens or DenseInverse.of_screens(
            dipoles, Chain(to_panels, to_screens)
        )
        second = Chain(_less(on_screens, Chain(first, to_screens)), self.of_screens)
        both = Stack(Select(count), second)
        own = Select(both.shape[1], slice(count, None))
        mended = _less(Chain(Select(both.shape[1], slice(count)), first), Chain(own, to_panels))
        self.inverse = Chain(both, Stack(mended, own))

    def __len__(self) -> int:
        return super().__len__() + len(self.dipoles.quadratic)

    @property
    def test_units(self) -> Array:
        count = len(self.dipoles.quadratic.panels)
        return np.append(super().test_units, np.full(count, 1 / self.problem.domain.frame.scale))

    def responses(self, x: Array) -> Array:
        ones = Functionals(np.ones(len(x)))
        of_dipoles = self.dipoles.trace(x, ones, PanelSum).adjoint(np.eye(len(x))).conj()
        return np.hstack([super().responses(x), of_dipoles])

    def _traces(self, x: Array, functionals: Functionals, batch: float) -> list[LinearMap]:
        tracer = functools.partial(self._traced, batch=batch)
        maps = super()._traces(x, functionals, batch)
        maps.insert(self.layers is not None, self.dipoles.trace(x, functionals, tracer))
        return [*maps, _UnlessZero(PanelSum(self.dipoles.quadratic, x, functionals))]

    def _known(self, x: Array, face: Array) -> list[tuple[LinearMap, LinearMap]]:
        layers = self.dipoles.quadratic
        rule = layers.rule
        domain = self.problem.domain
        front = self.mesh.face[len(self.layout.mesh.face) + rule.panel]
        means = sparse.diags_array(1 / (layers.panels.areas[layers.panel] * domain.frame.scale))
        at_nodes = self.boundary.on_faces(rule.x, front).T @ layers.charges @ means
        charges = Chain(_BothFaces(self.boundary.twins, len(self.boundary)), SparseMatrix(at_nodes))
        trace = _UnlessZero(PanelSum(layers, x, self.given(face)))
        return [*super()._known(x, face), (charges, trace)]

    def _tested_in_front(self, is_flux: bool, function: Weight) -> Array:
        found = super()._tested_in_front(is_flux, function)
        rule = self.mesh.panels.quadrature(self.mesh.degree, _panel_rules.beyond)
        weights = function(rule, self.mesh.face[rule.panel]) * rule.weights
        is_screen = rule.panel >= len(self.layout.mesh.face)
        for own in (is_screen, ~is_screen):
            if len(used := np.flatnonzero(own & weights.any(axis=0))):
                normals = self.mesh.panels.normals[rule.panel[used]] if is_flux else None
                functionals = Functionals(np.full(len(used), float(not is_flux)), normals)
                more = self.trace(rule.x[used], functionals).adjoint(weights[:, used]).conj()
                if own is not is_screen:  # The panels have tested their own layers, and the fins.
                    more[:, : self._dipoles.start] = more[
                        :, self.unknowns : self._charges.start
                    ] = 0
                found = found + more
        return found

    def _jumps(self, is_flux: bool, function: Weight) -> Array:
        found = super()._jumps(is_flux, function)
        layers = self.dipoles.quadratic
        face = self.mesh.face[len(self.layout.mesh.face) + layers.rule.panel]
        moments = function(layers.rule, face) @ layers.charges
        if is_flux:
            found[:, self._charges] = moments
        else:
            found[:, self._dipoles] = moments @ self.dipoles.densities.T
        return found

    def _tested_on(self, on_screens: bool, trace: Callable[..., LinearMap]) -> LinearMap:
        """A trace, as the screens or as the panels test it."""
        rule = self.mesh.panels.quadrature(self.mesh.degree, _panel_rules.beyond)
        own = np.flatnonzero((rule.panel >= len(self.layout.mesh.face)) == on_screens)
        rule = Quadrature(rule.x[own], rule.weights[own], rule.panel[own], rule.starts)
        tracer = functools.partial(self._traced, batch=np.inf)
        linear = trace(rule.x, self.given(self.mesh.face[rule.panel]), tracer)
        return Chain(linear, SparseMatrix(self._testing(rule)))


class _UnlessZero(LinearMap):
    """A dear map, which is mostly given zeros."""

    def __init__(self, linear: LinearMap) -> None:
        self._linear = linear
        self.shape, self.dtype = linear.shape, linear.dtype

    @property
    def nbytes(self) -> int:
        return self._linear.nbytes

    def apply(self, rows: Array) -> Array:
        found = np.zeros((len(rows), self.shape[1]), np.result_type(rows, self.dtype))
        used = rows.any(axis=1)
        found[used] = self._linear.apply(rows[used])
        return found

    def adjoint(self, rows: Array) -> Array:
        return self._linear.adjoint(rows)


class _BothFaces(SparseMatrix):
    """It puts the sum of two twins at the first of them. Where all cancel, that is exactly 0."""

    def __init__(self, twins: Array, count: int) -> None:
        entries = np.ones(twins.size), (twins.ravel(), np.tile(twins[0], 2))
        super().__init__(sparse.csr_array(entries, (count, count)))

    def apply(self, rows: Array) -> Array:
        sums = super().apply(rows)
        return sums * (np.abs(sums).max(axis=1) > _CANCELLED * np.abs(rows).max(axis=1))[:, None]


def _first(count: int, kept: int) -> sparse.dia_array:
    return sparse.diags_array(1.0 * (np.arange(count) < kept))


def _less(first: LinearMap, second: LinearMap) -> LinearMap:
    negative = Chain(second, SparseMatrix.diagonal(-np.ones(second.shape[1])))
    return BlockSum(first.shape, [Block(ALL, ALL, first), Block(ALL, ALL, negative)])
