"""The data on the periodic sides of a cell, which its engine takes as given.

They are the least-squares solution of the two periodic conditions at the nodes of both sides. The
engine's own misfit for them counts too, which leaves out what it does not resolve. The response to
a single node's datum loses many digits to rounding, so each step is followed by one that mends it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, largest_of_rows, norms
from madbno._errors import GeometryError, IllPosedError, place
from madbno._memory import require_memory
from madbno.engines._base import Engine
from madbno.engines._total import TotalEngine
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._solver import Solver
from madbno.engines.mfs.kelvin._engine import KelvinEngine
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._data import BoundaryData
from madbno.linalg._maps import LinearMap, SparseMatrix
from madbno.problem._periodic import Pair
from madbno.problem._vector_conditions import VectorConditions
from madbno.summation._jets import Sites

# Two parts match within this share of the size.
_MATCH = 1e-9

# The steps of Newton's method for the nearest point of a panel.
_STEPS = 6

# The changes whose response is found again.
_WEAK = 32

# The weight of a net flow in a closed cell, beside the equations at single nodes.
_OF_THE_FLOW = 100.0


class State(NamedTuple):
    """What the equations read of some solutions at the periodic rows; and any net flow."""

    u: Array
    flux: Array
    misfit: Array
    flow: Array


class _Response:
    """The state that a cell's fit gives some data, with no source and no check."""

    def __init__(self, engine: Engine, nodes: Array, rows: Array) -> None:
        self._conditions, self._rows, self._solver = engine.conditions, rows, solver_of(engine)
        self._outer = outer = engine.outer if isinstance(engine, TotalEngine) else None
        system, self._own = self._solver.system, rows if outer is None else outer.nodes[rows]
        self._known = system.known_at_nodes()[self._own].matrix()
        spacing = engine.conditions.boundary.spacing[nodes].repeat(len(rows) // len(nodes))
        self._units = system.conditions.rows[self._own].unit(spacing)
        self._held: LinearMap | None = None
        if isinstance(engine, TotalEngine):
            self._unknown = system.unknown_trace[self._own].matrix()
            if (floating := engine.rung.floating) is not None:
                self._held = floating.before(
                    SparseMatrix.diagonal(np.ones(system.conditions.width))
                )
        else:
            assert isinstance(engine, KelvinEngine)
            users, bodies = engine.conditions, engine.solver.bodies
            sites = Sites.at(users.boundary.points[nodes], users.unknown_weights[nodes])
            self._unknown = engine.solver.system.basis.matrix(sites)
            self._held = None if bodies is None else bodies.as_held

    def __call__(self, data: Array) -> State:
        outer, system, rows = self._outer, self._solver.system, self._rows
        values = data if outer is None else outer.data(BoundaryData.plain(data)).values
        values = values if self._held is None else self._held.apply(values)
        strengths = system.strengths(values)
        misfit = strengths @ self._known - system.conditions.balanced(values)[:, self._own]
        own = system.conditions.rows[self._own]
        u, flux = own.cauchy_data(values[:, self._own], strengths @ self._unknown)
        flux = flux if outer is None else flux * outer.of_fluxes[rows]
        return State(u, flux, misfit / self._units, data @ self._conditions.net_fluxes.T)


class Coupling:
    """The conditions as equations at the `rows` of the periodic parts, in the units of u.

    An error in the fluxes there is `amplification` times as large in u as in a usual cell.
    """

    def __init__(self, engine: Engine) -> None:
        self._conditions = conditions = engine.conditions
        problem, boundary = conditions.problem, conditions.boundary
        assert isinstance(boundary, BoundaryMesh2D)
        count = problem.kernel.components
        self.pieces = problem.domain.pieces_of(
            part for pair in problem.periodic for part in pair[:2]
        )
        nodes = np.flatnonzero(self.pieces[boundary.piece])
        self.rows = rows = np.flatnonzero(self.pieces[boundary.piece].repeat(count))
        firsts = problem.domain.pieces_of(pair.first for pair in problem.periodic)
        self.first_rows = np.flatnonzero(firsts[boundary.piece].repeat(count))
        needed = 100 * len(rows) * (conditions.width + 3 * len(rows))
        require_memory(needed, "the periodic sides", "Use a looser tol, or a smaller cell.")
        at, *weights = zip(*(_equations(boundary, pair) for pair in problem.periodic), strict=True)
        self.at = np.concatenate(at).repeat(count)  # The node of each equation.
        self._of_u, of_flux, self._of_jumps = (
            sparse.csr_array(sparse.kron(sparse.hstack(own, format="csr")[nodes], np.eye(count)))
            for own in weights
        )
        self._coefficients = _coefficients(engine)[nodes].repeat(count)
        self._of_flux = of_flux @ sparse.diags_array(1 / _coefficients(engine)[self.at])
        self._weights = boundary.weights[nodes].repeat(count)
        self._free = self._free_constants()

        self.state_of = _Response(engine, nodes, rows)
        own = conditions.rows[rows]
        self._units = np.where(own.has_slope, own.stiffness, 1.0)  # The data of a u of 1.
        self._of_steps = self._of_changes(np.eye(len(rows)))
        self._triangle = _triangle(self._of_steps)
        # The changes that leave least need the most digits. They are smooth, and keep theirs.
        weak = self._weakest().astype(self._of_steps.dtype)
        self._of_steps += weak.conj().T @ (self._of_changes(weak) - weak @ self._of_steps)
        self._triangle = _triangle(self._of_steps)
        least = linalg.svdvals(self._weakest() @ self._of_steps)[-1]
        spacing = np.sqrt((boundary.spacing[nodes] ** 2).mean()) / problem.domain.frame.size
        self.amplification = float(spacing / least)

    def data_of(self, changes: Array) -> Array:
        """Whole data that are 0 but at the `rows`."""
        data = np.zeros((len(changes), self._conditions.width), changes.dtype)
        data[:, self.rows] = changes
        return data

    def residuals(self, state: State, jumps: Array) -> Array:
        """Those of the conditions; then the misfits, the mean of u if it is free, and the flow."""
        own = state.u @ self._of_u + state.flux @ self._of_flux - jumps @ self._of_jumps
        means = state.u @ (self._free * self._weights).T / self._weights.sum()
        return np.hstack([own, state.misfit, means, _OF_THE_FLOW * state.flow])

    def step(self, residuals: Array) -> Array:
        """The change in the data of the `rows` that takes off what it can of some residuals."""
        return -self._units * self._solved((residuals.conj() @ self._of_steps.T).conj())

    def require_balance(self, state: State, error: Array) -> None:
        """Refuse a net flux through the sides that nothing takes up, beyond the `error` of u."""
        problem = self._conditions.problem
        net = np.abs(state.flux @ (self._free * self._weights).T).max(axis=1, initial=0.0)
        tol = max(problem.tol, 1e-11)
        allowed = (error + tol * largest_of_rows(state.u)) * np.abs(self._coefficients).max()
        if (is_off := net > 10 * (allowed + tol * np.abs(state.flux) @ self._weights)).any():
            raise IllPosedError(
                "nothing sets the level of u in this periodic cell, so its sources and its given "
                f"fluxes must balance, but {net[is_off][0]:.6g} is left over. Balance them, or "
                "give u on some part"
            )

    def _of_changes(self, changes: Array) -> Array:
        """The residuals that changes in the units of u cause."""
        state = self.state_of(self.data_of(self._units * changes))
        return self.residuals(state, np.zeros((1, len(self.rows))))

    def _weakest(self) -> Array:
        """Orthonormal changes with the least residuals, by subspace iteration."""
        found = np.random.default_rng(0).normal(size=(min(_WEAK, len(self.rows)), len(self.rows)))
        for _ in range(2):
            found = np.linalg.qr(self._solved(found).T)[0].T
        return found

    def _solved(self, rows: Array) -> Array:
        """x with x A Aᴴ = `rows`, where A holds the residuals of each datum."""
        return linalg.cho_solve((self._triangle, False), rows.T, check_finite=False).T

    def _free_constants(self) -> Array:
        """The constant solutions that no other part sees, at the `rows`."""
        conditions, problem = self._conditions, self._conditions.problem
        count, piece = problem.kernel.components, conditions.boundary.piece
        constants = np.tile(np.eye(count), len(piece))
        if isinstance(conditions, VectorConditions):
            constants = conditions.in_rows(constants.reshape(count, -1, count))
        elif not all(medium.kernel.has_constant_solutions for medium in problem.media):
            constants = constants[:0]
        if any(pair.factor != 1 for pair in problem.periodic) or not len(constants):
            return constants[:0, self.rows]
        is_other = ~(self.pieces | problem.domain.pieces_of(problem.floating))[piece].repeat(count)
        seen = constants * (conditions.rows.sets_level & is_other)
        values, vectors = np.linalg.eigh(seen @ seen.T)
        return vectors.T[values < 1e-12] @ constants[:, self.rows]


def solver_of(engine: Engine) -> Solver:
    """That of a cell's engine."""
    inner = engine.inner if isinstance(engine, TotalEngine) else engine
    assert isinstance(inner, Engine2D | KelvinEngine)
    return inner.solver


def _triangle(matrix: Array) -> Array:
    return linalg.qr(matrix.T, mode="raw", check_finite=False)[1]


def _coefficients(engine: Engine) -> Array:
    """The factor of the slope in the flux at each node."""
    conditions = engine.conditions
    if isinstance(engine, TotalEngine) and engine.outer is not None:
        return engine.outer.of_fluxes
    shear = conditions.moduli.shear if isinstance(conditions, VectorConditions) else 1.0
    return np.full(len(conditions.boundary), shear)


def _equations(boundary: BoundaryMesh2D, pair: Pair) -> tuple[Array, ...]:
    """The node of each equation of a pair; and their weights, (n, ·), of u, flux and jumps."""
    first, second = (np.flatnonzero(boundary.mask(part)) for part in pair[:2])
    x, lengths = boundary.points.relative_to(boundary.domain.frame.center), boundary.spacing
    shift = np.subtract(*(lengths[own] @ x[own] / lengths[own].sum() for own in (second, first)))
    same = sparse.eye_array(len(boundary), format="csr")
    before = sparse.vstack([same[first], _at(boundary, first, second, -shift, pair)])
    after = sparse.vstack([_at(boundary, second, first, shift, pair), same[second]])
    at, none = np.append(first, second), sparse.csr_array(before.shape)
    of_flux = sparse.diags_array(lengths[at]) @ (after + pair.factor * before)
    blocks = (after - pair.factor * before, none), (none, of_flux), (after, none)
    return np.tile(at, 2), *(sparse.vstack(own).T for own in blocks)


def _at(
    boundary: BoundaryMesh2D, nodes: Array, others: Array, shift: Array, pair: Pair
) -> sparse.csr_array:
    """The interpolation from the nodes of one part to those of the other, shifted onto it."""
    panels, frame = boundary.panels, boundary.domain.frame
    x = boundary.points.relative_to(frame.center)
    near = nodes[KDTree(x[nodes]).query(x[others] + shift, min(len(nodes), 2 * boundary.order))[1]]
    panel = np.column_stack([near[:, 0], near.min(axis=1), near.max(axis=1)]) // boundary.order
    panel = np.column_stack([panel, *(own[panel[:, 0]] for own in panels.neighbours())]).ravel()
    targets, fraction = (x[others] + shift).repeat(5, axis=0), np.full(len(panel), 0.5)
    for _ in range(_STEPS):
        place_on = panels.edge[panel], panels.parameter(panel, fraction)
        away = targets - panels.outline.points(*place_on).relative_to(frame.center)
        speed = panels.outline.velocity(*place_on) * (panels.hi - panels.lo)[panel, None]
        fraction = (fraction + dots(away, speed) / dots(speed, speed)).clip(1e-12, 1 - 1e-12)
    distances = np.where(np.isin(panel, nodes // boundary.order), norms(away), np.inf)
    best = 5 * np.arange(len(others)) + distances.reshape(-1, 5).argmin(axis=1)
    found = boundary.interpolation(panel[best], fraction[best])
    is_off = distances[best] > _MATCH * frame.size + 10 * frame.rounding
    if (is_off := is_off | (dots(found @ boundary.normals, boundary.normals[others]) > 0)).any():
        raise GeometryError(
            f"the periodic part {pair.second!r} must be {pair.first!r} shifted, and face the other "
            f"way; but they differ at {place(boundary.nodes[others[is_off][0]])}"
        )
    return found
