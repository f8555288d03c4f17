"""The solutions of a vector equation: u = h + w, with a rigid motion and a pressure as level."""

import copy
import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots, largest_of_rows
from madbno.engines._base import OF_A_PICTURE, VectorField
from madbno.engines._derivatives import OF_A_DERIVATIVE
from madbno.engines.mfs.kelvin._corners import Beside, on_corners
from madbno.engines.mfs.kelvin._posed import Posed, Rungs, Solutions
from madbno.problem._vector_conditions import VectorConditions
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.summation._jets import (
    Sites,
    jet,
    of_gradient,
    of_pressure,
    of_stress,
    of_traction,
    rigid_motions,
    spin_of,
)
from madbno.summation._points import Points


class KelvinField(VectorField):
    """`first` are the solutions on the lowest rung. `given` are the rows at the user's nodes."""

    conditions: VectorConditions
    dtype = np.dtype(float)

    def __init__(
        self, users: VectorConditions, given: Array, rungs: Rungs, posed: Posed, first: Solutions
    ) -> None:
        self.conditions = users
        self.batch = posed.given.batch
        self.has_poles = posed.loads.has_poles
        self._given = given
        self._rungs = rungs
        self._posed = posed.as_arrays()
        self._found = {0: first}
        self._domain = users.problem.domain
        self._moduli = users.moduli
        self.allowed = OF_A_DERIVATIVE * users.problem.tol
        self.checks_corners = True

    @property
    def error(self) -> Array:
        return self._found[0].solved.error

    @property
    def size(self) -> Array:
        return self._found[0].solved.size

    def values(self, points: Array) -> Array:
        return self._at(points, lambda x: self._u(Points(x)))

    def scattered(self, points: Array) -> Array:
        def less_the_free_fields(x: Array) -> Array:
            own = self._posed.loads.of_free_fields(Sites.of_u(Points(x)), self._posed.rows, True)
            return self._u(Points(x)) - own.reshape(len(own), *x.shape)

        return self._at(points, less_the_free_fields, has_poles=False)

    def gradient(self, points: Array) -> Array:
        found = self._at(points, lambda x: self._slopes(Points(x), of_gradient(x.shape[1])))
        return found.reshape(len(found), *points.shape, points.shape[1])

    def pressure(self, points: Array) -> Array:
        found = self._at(points, lambda x: self._slopes(Points(x), of_pressure(self._moduli)))
        return self._moduli.shear * found[..., 0]

    def stress(self, points: Array) -> Array:
        found = self._at(points, lambda x: self._slopes(Points(x), of_stress(x.shape[1])))
        return self._moduli.shear * found.reshape(len(found), *points.shape, points.shape[1])

    def trace(self, is_flux: bool) -> Array:
        users, dim = self.conditions, self._moduli.dim
        boundary = users.boundary
        found = self._given.reshape(len(self._given), len(boundary), dim).copy()
        if not is_flux:
            found[:, ~users.gives_u] = self._u(boundary.points[~users.gives_u])
            return found
        found /= self._domain.frame.size
        nodes = ~users.problem.rows.has_slope[boundary.piece]
        weights = of_traction(np.eye(dim), boundary.normals[nodes, None])
        found[:, nodes] = self._slopes(boundary.points[nodes], weights)
        return self._moduli.shear * found

    def flux(self, part: str) -> Array:
        if part not in self._domain.parts:  # A wall.
            return np.zeros(len(self.size))
        solutions = self._found[0]
        system = solutions.solver.system
        boundary, rule = system.boundary, system.layout.rule
        on = boundary.mask(part).repeat(self._moduli.dim)
        if system.users.is_held[on].reshape(-1, self._moduli.dim)[:, 0].all():
            return self._posed.given.values @ (system.users.outflow * on * boundary.weights.sum())
        on = system.problem.domain.pieces_of([part])[rule.piece]
        known = self._known(Sites.at(rule.points[on], rule.normals[on, None])) @ rule.sizes[on]
        return solutions.solver.result(solutions.solved, system.flux(part)) + known

    def moments(self, tests: sparse.csr_array) -> Array:
        boundary = self.conditions.boundary
        return dots(self.trace(False), boundary.normals * boundary.weights[:, None]) @ tests

    def wrench(self, part: str) -> Array:
        if part not in self._domain.parts:
            raise ValueError(f"the part {part!r} is an endless wall, whose force is not given")
        system, dim, frame = self._rungs.first.system, self._moduli.dim, self._domain.frame
        boundary, rule, on = system.boundary, system.layout.rule, system.boundary.mask(part)
        if system.users.rows.has_slope[on.repeat(dim)].all():  # The data are the traction.
            motions = rigid_motions(boundary.points[on].relative_to(frame.center))
            data = self._posed.given.values.reshape(len(self.size), len(on), dim)[:, on]
            found = np.einsum("bni,kni,n->bk", data, motions, boundary.weights[on]) / frame.size
            return -self._moduli.shear * found
        on = system.problem.domain.pieces_of([part])[rule.piece]
        motions = rigid_motions(rule.points[on].relative_to(frame.center)).swapaxes(0, 1)
        sites = Sites.at(rule.points[on], of_traction(motions, rule.normals[on, None]))
        known = rule.sizes[on] @ self._known(sites).reshape(len(self.size), *motions.shape[:2])
        units = np.append(np.ones(dim), np.full(motions.shape[1] - dim, frame.size))
        least, tol = self.size * rule.sizes[on].sum() / frame.size, self.conditions.problem.tol
        if (jump := self._jump_beside(on)) is not None:
            report(Shortfall(Kind.DIVERGENT_FORCE, jump, part))
        pushes = np.einsum("mki,mi,m->k", motions, rule.normals[on], rule.sizes[on])
        of_a_pressure = np.abs(pushes / units).max()
        best: tuple[float, Array] | None = None
        excess = [np.inf]
        for solver, solved, _ in self._upwards(excess):
            results, influence = solver.wrench(part)
            found = solved.strengths @ results + known
            errors = solver.errors_of(solved, influence / units)
            errors += solver.volume_error(solved) * of_a_pressure
            errors /= np.maximum(largest_of_rows(found / units), least)
            error = errors[self.error <= tol].max(initial=0.0) * (jump is None)
            best = best if best and best[0] <= error else (error, found)
            excess[0] = error / tol
        assert best is not None
        if best[0] > tol:
            report(Shortfall(Kind.FORCE, part=part, error=best[0], tol=tol))
        return -self._moduli.shear * best[1]

    def motion(self, part: str) -> Array:
        (solver, _, motions), dim = self._found[0], self._moduli.dim
        assert solver.bodies is not None
        assert motions is not None
        body, (rigid, _) = solver.bodies.parts.index(part), self._level
        found = motions.reshape(len(motions), *solver.bodies.units.shape)[:, body]
        found = found / solver.bodies.units[body]
        found[:, :dim] += rigid @ rigid_motions(solver.bodies.centroids[body][None])[:, 0]
        found[:, dim:] += rigid[:, dim:]
        return found

    def integral(self) -> Array:
        return self._rungs.first.system.integrals

    def far_field(self, directions: Array) -> Array:
        raise ValueError("only a solution of Helmholtz in an exterior has a far field")

    def only(self, row: int) -> "KelvinField":
        own = self._posed.only(row), self._found[0].only(row)
        return KelvinField(self.conditions, self._given[row : row + 1], self._rungs, *own)

    def for_viewing(self) -> "KelvinField":
        other = self.apart_from_corners()
        other.allowed = max(self.allowed, OF_A_PICTURE)
        return other

    def unchecked(self) -> "KelvinField":
        other = copy.copy(self)
        other.allowed = np.inf
        return other

    def apart_from_corners(self) -> "KelvinField":
        other = copy.copy(self)
        other.checks_corners = False
        return other

    def _at(self, points: Array, read: Callable[[Array], Array], has_poles: bool = True) -> Array:
        """Results (b, m, k) at any points, from those at the ones inside."""
        inside = self.conditions.problem.space.contains(points)
        own = read(points[inside])
        found = np.full((len(own), len(points), own.shape[2]), np.nan)
        found[:, inside] = own
        if has_poles and self.has_poles:
            found[self._posed.loads.at_poles(points, self._posed.rows)] = np.inf
        return found

    def _u(self, points: Points) -> Array:
        return self._read(self._found[0], points, np.eye(self._moduli.dim))

    def _read(self, solutions: Solutions, points: Points, weights: Array) -> Array:
        sites = Sites.at(points, weights)
        found = solutions.read(sites)
        found = found + self._known(sites) if self._posed.loads else found
        return found.reshape(len(found), len(points), weights.shape[-2])

    def _known(self, sites: Sites) -> Array:
        """What the sites read of u − h."""
        if not self._posed.loads:
            return np.zeros((len(self.size), len(sites)))
        found, (rigid, q), dim = self._posed.w(sites), self._level, self._moduli.dim
        if rigid.any() or q.any():
            u = np.tensordot(rigid, rigid_motions(sites.relative_to(self._domain.frame.center)), 1)
            found += sites.read(jet(u, spin_of(rigid[:, None, dim:]), q[:, None]))
        return found

    @functools.cached_property
    def _level(self) -> tuple[Array, Array]:
        """The rigid motion about the centre and the pressure, which take those off w."""
        system, frame, dim = self._rungs.first.system, self._domain.frame, self._moduli.dim
        users, rule = system.users, system.layout.rule
        rigid, q = np.zeros((len(self.size), 3 * dim - 3)), np.zeros(len(self.size))
        if self._posed.loads and len(users.free) and not self._domain.is_exterior:
            free = users.free / np.append(np.ones(dim), np.full(2 * dim - 3, frame.size))
            motions = np.tensordot(free, rigid_motions(rule.points.relative_to(frame.center)), 1)
            weighted = (motions * rule.sizes[:, None]).reshape(len(free), -1)
            shares = self._posed.w(Sites.of_u(rule.points)) @ weighted.T
            rigid = -shares @ np.linalg.solve(weighted @ motions.reshape(len(free), -1).T, free)
        if self._posed.loads and users.has_free_pressure:
            q = -self._posed.w(Sites.at(rule.points, of_pressure(self._moduli))) @ rule.sizes
        return rigid, q / rule.sizes.sum()

    def _upwards(self, excess: list[float]) -> Iterator[Solutions]:
        """The first solutions, and sharper ones while the caller leaves an `excess` above 1."""
        number = 0
        yield self._found[0]
        while excess[0] > 1 and (above := self._rungs.above(number, 2 * excess[0])) is not None:
            number, solver = above
            if number not in self._found:
                self._found[number] = self._posed.solved(solver)[0]
            yield self._found[number]

    def _slopes(self, points: Points, weights: Array) -> Array:
        """What weights (k, ·) or (m, k, ·) read, (b, m, k), checked to 10 tol of its largest."""
        weights = np.broadcast_to(weights, (len(points), *weights.shape[-2:]))
        found = np.zeros((len(self.size), *weights.shape[:2]))
        if not found.size:
            return found
        problem = self._rungs.first.problem
        is_on, is_singular = on_corners(problem, points, self._jumps)
        counts = ~(is_singular if self.checks_corners else is_on)
        counts = counts & (self.error <= problem.tol)[:, None]
        errors, some, excess = np.full(found.shape[:2], np.inf), np.arange(len(points)), [np.inf]

        before = np.empty_like(found)  # By the last rung.
        terms = np.sqrt(np.abs(weights).sum(axis=2).max().clip(1))  # A stress adds up several.

        def keep(index: Array, values: Array, bounds: Array) -> Array:
            is_better = bounds < errors[:, index]
            found[:, index] = np.where(is_better[..., None], values, found[:, index])
            errors[:, index] = np.minimum(bounds, errors[:, index])
            sure = np.where(counts, np.abs(found).max(axis=2) - errors, 0.0).max(axis=1)
            return errors / np.maximum(sure, self.size / self._domain.frame.size)[:, None]

        for solutions in self._upwards(excess):
            solver, solved, _ = solutions
            values = self._read(solutions, points[some], weights[some])
            relative = keep(some, values, terms * solver.slope_errors(solved, points[some]))
            is_left = (relative[:, some] > self.allowed).any(axis=0)
            if solutions is not self._found[0] and len(index := some[is_left]):
                changes = np.abs(values[:, is_left] - before[:, index]).max(axis=2)
                local = terms * solver.local_slope_errors(solved, points[index])
                bounds = np.maximum(changes, local)
                relative = keep(index, values[:, is_left], bounds)
            before[:, some] = values
            is_left = np.asarray((relative > self.allowed).any(axis=0))
            beside = Beside.among(problem, points, is_left, self._jumps)
            if len(index := beside.chosen):
                read = functools.partial(self._read, solutions, weights=weights[index])
                of_the_fit = functools.partial(solver.slope_errors, solved)
                relative = keep(index, *beside.extrapolated(points[index], read, of_the_fit))
            relative = np.where(counts, relative, 0.0)
            some = np.flatnonzero((relative > self.allowed).any(axis=0))
            excess[0] = relative.max() / self.allowed
        if len(some):
            where = points[some].rounded()[relative[:, some].max(axis=0).argmax()]
            report(Shortfall(Kind.DERIVATIVE, where, error=float(relative.max()), tol=self.allowed))
        return found

    @functools.cached_property
    def _jumps(self) -> Array:
        """The corners at which some of the data jump, (k, d)."""
        solver, solved, _ = self._found[0]
        is_jump = solver.jumps(solved) > max(solver.problem.tol, 1e-12) / 4 * self.size[:, None]
        return solver.system.basis.prescribed.corners[is_jump.any(axis=0)]

    def _jump_beside(self, on: Array) -> Array | None:
        """A jump at an end of the marked points of the rule, or within them."""
        points = self._rungs.first.system.layout.rule.points
        for corner in self._jumps:
            if (points.anchors[on] == corner).all(axis=1).any():
                return np.array(corner)
        return None
