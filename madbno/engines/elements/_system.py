"""The Galerkin system: the linear map from data at the nodes to the strengths of the layers."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots, norms
from madbno._memory import available_bytes
from madbno.engines.elements._layout import AnyEquations, Layout
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._panels import Quadrature
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, RealPart, Select, SparseMatrix, Stack
from madbno.polynomials import _panel_rules
from madbno.potentials._3d._galerkin import Equations, GalerkinProduct
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers
from madbno.potentials._3d._panel_sum import PanelSum, compressed
from madbno.potentials._integral import unit_solution
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.problem._rows import Rows

# How many times better the quadrature is with which the system's own error is measured.
_BETTER = 4.0

# From so many right-hand sides on, a trace is a compressed matrix. That takes about so many bytes
# for each point and each density.
_MANY = 20
_BYTES = 2000

# Above this cutoff, and for more than these points, it is kept in single precision.
_SINGLE = 2e-6
_FEW_POINTS = 5000

# A function on the boundary: its values (b, points), for a rule and the face of each point.
Weight = Callable[[Quadrature, Array], Array]


class Balance(NamedTuple):
    """Strengths s for data g become s + (g D − s B) M, with a column of D and B for each body."""

    of_data: Array  # D
    of_strengths: Array  # B
    mending: Array  # M


class System:
    """u = Σ σⱼ ∫ G φⱼ + the fins, where the misfit of u is orthogonal to every density φ.

    The strengths are the σ, followed by the densities of any fins. For Helmholtz they are complex.
    If the solutions are real, u is the real part, and the strengths of complex data are those of
    the real and of the imaginary part, side by side.

    A sheet has panels on its front only. `inverse` takes what the `tests` make of the data to the
    first strengths, which are the `unknowns`.
    """

    tests: PanelLayers
    inverse: LinearMap

    def __init__(
        self,
        conditions: Conditions,
        layout: Layout,
        equations: AnyEquations | None,
        of_panels: LinearMap | None,
    ) -> None:
        assert isinstance(conditions.problem, Problem3D)
        assert isinstance(conditions.boundary, BoundaryMesh3D)
        self.conditions = conditions
        self.problem = conditions.problem
        self.boundary = conditions.boundary
        self.layout = layout
        self.mesh = layout.mesh
        self.equations = equations
        self.of_panels = of_panels
        self.layers = None if equations is None else equations.layers
        if self.layers is not None and of_panels is not None:
            self.tests, self.inverse = self.layers, of_panels
        self.unknowns = len(self.layers or ())
        self.kernel = self.problem.kernel.in_units_of(1 / self.problem.domain.frame.scale)
        self.takes_real_part = self.problem.reals == 2 and self.problem.dtype.kind != "c"
        self.fins = None
        if len(layout.fins):
            panels = layout.fins.panels
            degree = np.full(len(panels), 2)
            self.fins = PanelLayers(self.kernel, panels, degree, layout.accuracy, is_double=True)
        self._fluxes: dict[str, Array] = {}

    def __len__(self) -> int:
        return self.unknowns + len(self.fins or ())

    def of_fins(self, strengths: Array) -> Array:
        """The fins' densities, from strengths (b, s)."""
        return strengths[:, self.unknowns :][:, : len(self.fins or ())]

    def responses(self, x: Array) -> Array:
        """u at points for each of the unknowns, (points, unknowns)."""
        if self.layers is None:
            return np.zeros((len(x), 0))
        return self.layers.matrix(np.arange(len(self.layers)), x, Functionals(np.ones(len(x)))).T

    def strengths(self, data: Array) -> Array:
        """The strengths for data (b, n)."""
        if self.takes_real_part and np.iscomplexobj(data):
            return np.hstack([self.strengths(data.real), self.strengths(data.imag)])
        return self.of_data.apply(data)

    def read(self, trace: LinearMap, strengths: Array) -> Array:
        """A `trace` of the solutions with these strengths."""
        if not self.takes_real_part:
            return trace.apply(strengths)
        if strengths.shape[1] == len(self):
            return trace.apply(strengths).real
        real, imaginary = np.hsplit(strengths, 2)
        return self.read(trace, real) + 1j * self.read(trace, imaginary)

    def from_data(self, trace: LinearMap) -> LinearMap:
        """The map from the data to a `trace`."""
        linear = Chain(self.of_data, trace)
        return RealPart(linear) if self.takes_real_part else linear

    def at_points(self, x: Array, gradient: bool, batch: float) -> LinearMap:
        """The `trace` of u, or of each point's three components of ∇u in the user's units."""
        if not gradient:
            return self.trace(x, Functionals(np.ones(len(x))), batch)
        axes = np.tile(self.problem.domain.frame.scale * np.eye(3), (len(x), 1))
        return self.trace(np.repeat(x, 3, axis=0), Functionals(np.zeros(len(axes)), axes), batch)

    def at_nodes(self, rows: Rows, batch: float) -> LinearMap:
        """The `trace` of rows at the nodes."""
        face = self.boundary.piece
        x = self._beside(self.boundary.local_nodes, face)
        return self.trace(x, self.functionals(face, rows), batch)

    def _beside(self, x: Array, face: Array) -> Array:
        """Points of faces, moved so that a sheet's or a seam's back is not taken for its front."""
        domain = self.problem.domain
        step = (4 * domain.surface_tol + 1e-11) * (domain.faces.side[face] < 0)
        return x - step[:, None] * domain.faces.normals[face]

    def stores(self, points: int, batch: float) -> bool:
        """Whether a compressed matrix is worth its set-up, and fits."""
        needed = _BYTES * self.problem.reals * (points + len(self))
        return batch >= _MANY and points > 0 and needed < available_bytes() / 2

    def trace(self, x: Array, functionals: Functionals, batch: float = 1) -> LinearMap:
        """From the strengths to functionals at points of the frame, for so many solutions."""
        maps = self._traces(x, functionals, batch)
        if len(maps) == 1:
            return maps[0]
        ends = np.cumsum([0, *(each.shape[0] for each in maps)]).tolist()
        blocks = list(map(Block, map(slice, ends, ends[1:]), [ALL] * len(maps), maps))
        return BlockSum((len(self), len(x)), blocks)

    def checked(self, x: Array, face: Array, others: Array, batch: float) -> LinearMap:
        """The `trace` of what is given at points of faces, followed by u at some `others`."""
        factor, direction = self.given(face)
        if direction is not None:
            direction = np.pad(direction, ((0, len(others)), (0, 0)))
        functionals = Functionals(np.append(factor, np.ones(len(others))), direction)
        return self.trace(np.vstack([x, others]), functionals, batch)

    def _traces(self, x: Array, functionals: Functionals, batch: float) -> list[LinearMap]:
        """The trace of each kind of strengths in turn."""
        kinds = (self.layers, self.fins)
        return [self._traced(own, x, functionals, batch) for own in kinds if own is not None]

    def _traced(
        self,
        layers: PanelLayers,
        x: Array,
        functionals: Functionals,
        batch: float,
        tol: float = 0.0,
    ) -> LinearMap:
        tol = tol or self.layout.accuracy
        if not self.stores(len(x), batch):
            return PanelSum(layers, x, functionals)
        return compressed(layers, x, functionals, tol, tol > _SINGLE and len(x) > _FEW_POINTS)

    def given(self, face: Array) -> Functionals:
        """What the conditions prescribe on some faces, in the user's units."""
        return self.functionals(face, self.problem.rows[face])

    def functionals(self, face: Array, rows: Rows) -> Functionals:
        """The terms of rows at their own points, which lie on these faces."""
        domain = self.problem.domain
        direction = domain.faces.normals[face] * (rows.slope * domain.frame.scale)[:, None]
        return Functionals(rows.value, direction if rows.has_slope.any() else None)

    def interpolation(self, rule: Quadrature) -> sparse.csr_array:
        """The matrix (points, nodes) from the data to points of the mesh."""
        return self.boundary.on_faces(rule.x, self.mesh.face[rule.panel])

    @property
    def test_units(self) -> Array:
        """The factor from each panel's data to what the equations test."""
        direction = None if self.equations is None else self.equations.functionals.direction
        is_flux = self.problem.rows.has_slope[self.layout.mesh.face]
        if direction is None:
            return np.ones(len(is_flux))
        slopes = norms(direction[: len(is_flux)]) / self.problem.domain.frame.scale
        return np.where(is_flux, slopes, 1.0)

    @functools.cached_property
    def of_data(self) -> LinearMap:
        """From the data to the strengths."""
        rule = self.mesh.panels.quadrature(self.mesh.degree, _panel_rules.beyond)
        tested = self._testing(rule)
        right = sparse.csr_array(self.interpolation(rule).T @ tested)
        linear: LinearMap = SparseMatrix(right)
        known = self._known(rule.x, self.mesh.face[rule.panel])
        for strengths, trace in known:
            linear = _added(linear, Chain(strengths, trace, SparseMatrix(-tested)))
        linear = Chain(linear, self.inverse)
        if known:
            linear = Stack(linear, *(strengths for strengths, _ in known))
        if self._balance is None:
            return linear
        of_data, of_strengths, mending = self._balance
        mended = _added(Select(len(self)), Chain(Matrix(-of_strengths), Matrix(mending)))
        return _added(Chain(linear, mended), Chain(Matrix(of_data), Matrix(mending)))

    def _known(self, x: Array, face: Array) -> list[tuple[LinearMap, LinearMap]]:
        """The strengths of the layers that follow from the data, and their trace at points."""
        if self.fins is None:
            return []
        at_nodes = self.layout.fins.densities(self.boundary, self.fins.rule)
        means = sparse.diags_array(1 / self.fins.panels.areas[self.fins.panel])
        of_fins = SparseMatrix(at_nodes.T @ self.fins.charges @ means)
        return [(of_fins, self._of_fins_at(x, face))]

    def _of_fins_at(self, x: Array, face: Array) -> LinearMap:
        """From their densities to what is given at points of faces."""
        assert self.fins is not None
        return compressed(self.fins, x, self.given(face), self.layout.accuracy)

    def defects(self, strengths: Array) -> Array:
        """About the errors of strengths from quadrature and compression.

        They are solved for again, from what a more accurate product with the matrix makes of them.
        """
        found = np.zeros_like(strengths)
        if self.of_panels is None:
            return found
        count = self.of_panels.shape[0]
        better = replace(self.layout, accuracy=self.layout.accuracy / _BETTER)
        right = better.equations(self.problem).product()(strengths[:, :count], False)
        found[:, :count] = self.of_panels.apply(right) - strengths[:, :count]
        if self._balance is not None:
            found -= found @ self._balance.of_strengths @ self._balance.mending
        return found

    def duals(self, results: Array) -> Array:
        """The adjoint solutions z of results (k, unknowns), which data g change by ∮ g z."""
        count = self.unknowns
        if self._balance is not None:
            _, of_strengths, mending = self._balance
            results = results - results @ mending[:, :count].T @ of_strengths[:count].T
        found = self.inverse.adjoint(results.conj()).conj()
        own = self.tests.panel[: len(self.mesh)]
        return found[:, : len(own)] * self.test_units[own]

    def through_balance(self, results: Array) -> float:
        """The most that data of the usual size change such results by setting the level of u."""
        if self._balance is None:
            return 0.0
        of_data, _, mending = self._balance
        unit = self.problem.usual_data[self.boundary.piece]
        effects = np.abs(results @ mending[:, : self.unknowns].T)
        return float((effects @ (unit @ np.abs(of_data))).max())

    def _testing(self, rule: Quadrature) -> sparse.csr_array:
        """The matrix from data at the points of a rule to the right-hand sides."""
        weights = rule.weights * self.test_units[rule.panel]
        return self.tests.moments(rule._replace(weights=weights))

    @functools.cached_property
    def _balance(self) -> Balance | None:
        """The exact equation that fixes the level of u on a body that is held weakly or not.

        It is Green's identity with a smooth solution v: ∮ (αv + ∂v/∂n) u = ∮ v g. If that says
        nothing, the mean of u is 0. A uniform flux is the further unknown.
        """
        problem = self.problem
        domain = problem.domain
        boundary = self.boundary
        size, scale = domain.frame.size, domain.frame.scale
        if domain.is_exterior or problem.kernel.rate * size > 2 or not problem.rows.has_slope.any():
            return None
        body = domain.piece_bodies
        is_held = problem.rows.holds(size, 2.0)
        if not len(on_body := np.setdiff1d(body, body[is_held])[:, None] == body):
            return None
        shift, alpha = problem.kernel.shift, problem.rows.stiffness
        is_free = ~(on_body & problem.rows.sets_level).any(axis=1, keepdims=True) & (shift == 0)

        def weights_of_u(rule: Quadrature, face: Array) -> Array:
            phi, gradient = unit_solution(problem.kernel, domain, rule.x / scale)
            slope = -shift * dots(gradient, domain.faces.normals[face])
            return on_body[:, face] * (is_free + alpha[face] * (1 - shift * phi) + slope)

        of_strengths = self._tested(False, weights_of_u).T / scale**2
        v = 1 - shift * unit_solution(problem.kernel, domain, boundary.local_nodes / scale)[0]
        of_data = (on_body & ~is_free)[:, boundary.piece] * boundary.weights * v
        rule = self.mesh.panels.quadrature(self.mesh.degree, _panel_rules.plain)
        right = (on_body & ~domain.is_thin)[:, self.mesh.face[rule.panel]] @ self._testing(rule)
        uniform = np.zeros((len(on_body), len(self)), self.inverse.dtype)
        uniform[:, : self.unknowns] = self.inverse.apply(right)
        return Balance(of_data.T, of_strengths, np.linalg.solve(uniform @ of_strengths, uniform))

    def flux(self, part: str) -> Array:
        """∫ ∂u/∂n ds over a part, for each of the strengths."""
        domain = self.problem.domain
        if part not in self._fluxes:
            # The work is nearly all geometry, so the other parts are done along with this one.
            parts = domain.parts if len(domain.parts) <= 32 else (part,)
            on = np.array([domain.pieces_of([name]) for name in parts])
            shells = domain.piece_shells
            is_whole = all(np.array_equal(np.isin(shells, shells[own]), own) for own in on)
            is_gauss = is_whole and domain.is_exterior and self.kernel.has_constant_solutions
            if is_gauss:  # The flux into a body is its charge.
                found = self._jumps(True, lambda rule, face: on[:, face] * 1.0)
            else:
                found = self._tested(True, lambda rule, face: on[:, face] * 1.0)
            self._fluxes.update(zip(parts, found / domain.frame.scale, strict=True))
        return self._fluxes[part]

    @functools.cached_property
    def integrals(self) -> Array:
        """∫ u over the domain, for each of the strengths: ∮ (u ∂φ/∂n − φ ∂u/∂n) ds, with Lφ = 1."""
        domain = self.problem.domain
        scale = domain.frame.scale
        phi = functools.partial(unit_solution, self.problem.kernel, domain)
        normals = domain.faces.normals
        of_u = self._tested(False, lambda r, face: dots(phi(r.x / scale)[1], normals[face])[None])
        of_flux = self._tested(True, lambda rule, face: phi(rule.x / scale)[0][None])
        return of_u[0] / scale**2 - of_flux[0] / scale

    def _tested(self, is_flux: bool, function: Weight) -> Array:
        """∮ f u, or ∮ f ∂u/∂n, in the frame, for each f and each of the strengths."""
        faces = self.problem.domain.faces
        if not faces.side.any():
            return self._tested_in_front(is_flux, function)

        def behind(rule: Quadrature, face: Array) -> Array:
            return function(rule, faces.twin[face]) * faces.side[face]

        def both(rule: Quadrature, face: Array) -> Array:
            return function(rule, face) + (-1 if is_flux else 1) * behind(rule, face)

        return self._tested_in_front(is_flux, both) + self._jumps(is_flux, behind)

    def _jumps(self, is_flux: bool, function: Weight) -> Array:
        """∫ f × the sum of the fluxes on both sides, or × u behind less u in front."""
        if not is_flux or self.layers is None:
            return self._zeros(function)
        moments = self._moments(self.layers, function)
        return np.pad(moments, ((0, 0), (0, len(self) - moments.shape[1])))

    def _zeros(self, function: Weight) -> Array:
        """A row of strengths for each f."""
        rule = self.mesh.panels[:1].quadrature(self.mesh.degree[:1], _panel_rules.plain)
        values = function(rule, self.mesh.face[rule.panel])
        return np.zeros((len(values), len(self)), values.dtype)

    def _moments(self, layers: PanelLayers, function: Weight) -> Array:
        """∫ f φ for the densities of the panels, (b, densities)."""
        mesh = self.layout.mesh
        rule = mesh.panels.quadrature(mesh.degree, _panel_rules.plain)
        return function(rule, mesh.face[rule.panel]) @ layers.moments(rule)

    def _tested_in_front(self, is_flux: bool, function: Weight) -> Array:
        """`_tested` on the panels, for their layers and the fins."""
        if self.layers is None:
            return self._zeros(function)
        mesh, panels = self.layout.mesh, self.layers.panels
        factor = np.full(len(panels), float(not is_flux))
        functionals = Functionals(factor, panels.normals if is_flux else None)
        rows = self._moments(self.layers, function) / panels.areas[self.layers.panel]
        found: Any = rows.astype(self.layers.dtype if rows.dtype.kind != "c" else complex)
        if rows.any():
            found = GalerkinProduct(Equations(self.layers, functionals))(rows, transposed=True)
        found = np.pad(found, ((0, 0), (0, len(self) - len(self.layers))))
        if self.fins is not None:
            rule = mesh.panels.quadrature(mesh.degree, _panel_rules.beyond)
            weights = function(rule, mesh.face[rule.panel]) * rule.weights
            of_fins = PanelSum(self.fins, rule.x, functionals.only(rule.panel))
            self.of_fins(found)[...] = of_fins.adjoint(weights).conj()
        return found


def _added(first: LinearMap, second: LinearMap) -> LinearMap:
    return BlockSum(first.shape, [Block(ALL, ALL, first), Block(ALL, ALL, second)])
