"""Finer problems in 3D, for the right-hand sides that an operator's own engine does not resolve."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from madbno._arrays import Array, largest_of_rows
from madbno.engines._adapt import adapt
from madbno.engines._base import Engine, Field
from madbno.engines._finer import Finer, on_functions
from madbno.engines.elements._data_errors import DataErrors
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._learner import Learner
from madbno.engines.elements._surface import Surface
from madbno.engines.mfs._3d._engine import Engine3D
from madbno.engines.mfs._3d._refinement import Refinement3D
from madbno.engines.mfs._3d._sizing import Sizing3D
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._trainers import LeastSquares
from madbno.engines.spheres._refinement import SphereRefinement
from madbno.geometry._3d._boundary import DEGREES, BoundaryMesh3D
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import scanned
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Kind, Shortfall

# The share of the tolerance that the new nodes may miss of the data.
_AIM = 0.4

# What the nodes miss of an array, over its last coefficients.
_OF_THE_LAST = 2.0

# The degree rises, up to the first number, while over the second share of the triangles miss.
_MOST_DEGREE = 6
_MANY = 0.25

# The budget: on faces, so many times the operator's nodes, or so many; and the charges on spheres.
_GROWTH = 4
_ALWAYS = 100_000
_MOST_CHARGES = 5000

_MOST_ROUNDS = 8


def finer_3d(engine: Engine, data: BoundaryData, has_f: bool) -> Finer:
    """The kind that suits the engine's surface."""
    problem = engine.conditions.problem
    assert isinstance(problem, Problem3D)
    return (_OnSpheres if problem.domain.spheres else _OnFaces)(engine, problem, data, has_f)


class _OnFaces(Finer):
    """Boundary elements, which refine for a point source or an amplified error.

    Their nodes get a higher degree, or smaller triangles, where a function varies quickly.
    """

    def __init__(self, engine: Engine, problem: Problem3D, data: BoundaryData, has_f: bool) -> None:
        assert isinstance(engine.conditions.boundary, BoundaryMesh3D)
        self._engine, self._problem, self._data, self._has_f = engine, problem, data, has_f
        self._first = self._boundary = engine.conditions.boundary
        self._is_new = not isinstance(engine, ElementEngine)

    def step(self, field: Field, shortfall: Shortfall) -> Hashable | None:
        problem, before = self._problem, self._boundary
        if problem.is_thin.any() or shortfall.kind is Kind.JUMP:
            return None
        gain = (shortfall.error or 0.0) / problem.tol * (shortfall.kind is Kind.SENSITIVE_FLUX)
        if not self._resolve(np.maximum(field.size, 1e-300), gain):
            return None
        if self._boundary is before and not self._is_new:
            if not self._has_f or before.degree >= _MOST_DEGREE:
                return None
            self._boundary = self._with(before.mesh, _higher(before.degree))
        self._is_new = False
        return self._boundary.degree, self._boundary.mesh.corners.tobytes()

    def learned(self) -> Engine | None:
        if len(self._boundary) > self._most:
            return None
        conditions = Conditions(self._problem, self._boundary)
        return ElementEngine(Learner(Surface(conditions)), self._engine.volume)

    def transfer(self, values: Array, conditions: Conditions) -> tuple[Array, Array]:
        return _transferred(self._first, values, conditions)

    @property
    def _most(self) -> int:
        return max(_GROWTH * len(self._first), _ALWAYS)

    def _resolve(self, size: Array, gain: float) -> bool:
        """Refine the nodes for the functions. False if an array or the budget is in the way.

        If a result misses by a `gain`, what the nodes miss must fall by more than that.
        """
        problem, aim = self._problem, _AIM
        has_function = on_functions(self._data, len(problem.rows))
        for _ in range(_MOST_ROUNDS):
            boundary, mesh = self._boundary, self._boundary.mesh
            conditions = Conditions(problem, boundary)
            data = self._data if boundary is self._first else self.data_for(self._data, conditions)
            errors = DataErrors(Surface(conditions))
            doubts = errors.of(data.values, scanned(boundary, data) if data.functions else None)
            size = np.maximum(size.min(), largest_of_rows(data.values * conditions.rows.gives_u))
            excess = (doubts * errors.close_by / size[:, None]).max(axis=0) / problem.tol
            is_function = has_function[mesh.face[errors.triangles]]
            if boundary is self._first and (excess[~is_function] > 1).any():
                return False
            if gain:
                aim, gain = _AIM * min(min(excess.max(), 1.0) / gain, 1.0), 0.0
            if not len(bad := errors.triangles[is_function & (excess > aim)]):
                return True
            if len(bad) > _MANY * len(excess) and boundary.degree < _MOST_DEGREE:
                self._boundary = self._with(mesh, _higher(boundary.degree))
            else:
                self._boundary = self._with(
                    mesh.cut(bad, True, problem.domain.faces), boundary.degree
                )
            if len(self._boundary) > self._most:
                break
        return False

    def _with(self, mesh: Remeshed, degree: int) -> BoundaryMesh3D:
        return BoundaryMesh3D(self._problem.domain, mesh, degree, (), self._problem.tol)


class _OnSpheres(Finer):
    """The problem with the resolution or the tolerance that a check has found it to need.

    It takes arrays only if their own nodes clearly resolve them.
    """

    def __init__(self, engine: Engine, problem: Problem3D, data: BoundaryData, has_f: bool) -> None:
        assert isinstance(engine.conditions.boundary, BoundaryMesh3D)
        self._problem, self._boundary, self._data = problem, engine.conditions.boundary, data
        self._volume = engine.volume if has_f else None
        self._is_possible: bool | None = None

    def step(self, field: Field, shortfall: Shortfall) -> Hashable | None:
        problem, cure = self._problem, shortfall.cure
        if self._is_possible is None:
            self._is_possible = self._resolves_arrays(field.size)
        if not self._is_possible or shortfall.kind in (Kind.JUMP, Kind.KINK):
            return None
        if cure.tol is not None:
            problem = replace(problem, tol_factor=problem.tol_factor * cure.tol / problem.tol)
        else:
            now = min(problem.resolution or np.inf, 2 * np.pi / problem.frequency)
            wanted = min(cure.resolution or np.inf, 0.75 * now)
            problem = replace(problem, resolution=1.1 ** np.floor(np.log(wanted) / np.log(1.1)))
        self._problem = problem
        return problem.resolution, problem.tol_factor

    def learned(self) -> Engine | None:
        problem = self._problem
        largest = max(sphere.radius for sphere in problem.domain.spheres)
        if (problem.asked * largest) ** 2 > _MOST_CHARGES:
            return None
        if problem.has_materials:
            return adapt(SphereRefinement(problem), False).attempt.engine
        on_faces = problem.domain.faces.area.sum() / problem.spacing**2
        if (
            on_faces + sum((order + 1) ** 2 for order in Sizing3D.first(problem).orders)
            > _MOST_CHARGES
        ):
            return None
        found = adapt(Refinement3D(problem, GradedSources(), LeastSquares()), False).attempt.engine
        solver = found.solver
        return Engine3D(
            found.system, found.zones, solver.estimator, solver.validation, volume=self._volume
        )

    def transfer(self, values: Array, conditions: Conditions) -> tuple[Array, Array]:
        return _transferred(self._boundary, values, conditions)

    def _resolves_arrays(self, size: Array) -> bool:
        problem, boundary, data = self._problem, self._boundary, self._data
        is_array = (
            ~on_functions(data, len(problem.rows))[boundary.piece]
            & ~problem.is_seam[boundary.piece]
        )
        weights = _OF_THE_LAST * is_array / problem.unit(boundary.spacing, boundary.piece)
        for values in data.values if is_array.any() else ():
            last, _, node = boundary.last_coefficients(values)
            if (last * weights[node]).max() > _AIM * problem.tol * size.min():
                return False
        return True


def _transferred(
    first: BoundaryMesh3D, values: Array, conditions: Conditions
) -> tuple[Array, Array]:
    assert isinstance(conditions.boundary, BoundaryMesh3D)
    return first.resampled(values, conditions.boundary), np.arange(len(conditions.problem.rows))


def _higher(degree: int) -> int:
    return min(each for each in DEGREES if each > degree)
