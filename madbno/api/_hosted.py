"""Values on a user's own mesh: on their way to an engine that follows its cells, and back."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, as_numbers, dots
from madbno._errors import place
from madbno._threads import blas_threads
from madbno.engines._base import Engine, UserField, VectorField
from madbno.engines._conforming import ON_THE_MESH, conforming
from madbno.engines._total import TotalEngine
from madbno.geometry._2d._region import Region2D
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._host import HostMesh, Simplices
from madbno.geometry._mesh_data import NO_MESH, CellData, MeshData, Reading, VertexData
from madbno.potentials._2d._source import Volume2D
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report
from madbno.sources._free_fields import FreeField
from madbno.sources._incident import boundary_data


def has_mesh_data(argument: Any) -> bool:
    """Whether data or a source are values on a mesh, or are a dict or a list with such."""
    if isinstance(argument, Mapping):
        return any(isinstance(each, MeshData) for each in argument.values())
    return any(isinstance(each, MeshData) for each in _terms(argument))


class Posed(NamedTuple):
    """An engine that follows the mesh, and a user's arguments in forms that it takes."""

    engine: Engine
    data: Any
    source: Any
    may_jump: bool


class Located:
    """Points in the simplices of a mesh."""

    def __init__(self, mesh: HostMesh, own: Simplices, x: Array) -> None:
        shares, self.distances = mesh.coordinates(own, x)
        self.readings: dict[type, Reading] = {
            kind: kind._reading(mesh, own, shares) for kind in (VertexData, CellData)
        }

    def reading_of(self, data: MeshData) -> Reading:
        """That of a kind of data."""
        return self.readings[VertexData if isinstance(data, VertexData) else CellData]


class Hosted:
    """It makes each engine when that is first needed. `engine` is the one that users call."""

    def __init__(self, engine: Engine, mesh: HostMesh | None) -> None:
        self._engine = engine
        self.mesh = mesh
        self._engines: dict[tuple[bool, bool], tuple[Engine, sparse.csr_array]] = {}
        self._located: dict[object, Located] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_engines": {}, "_located": {}}

    def posed(self, data: Any, source: Any, is_for_a_module: bool = False) -> Posed:
        """A module needs the operator's own mesh for sources, whose potential has an adjoint."""
        conditions, terms = self._engine.conditions, _terms(source)
        entries = dict(data) if isinstance(data, Mapping) else {None: data}
        on_mesh = {part: own for part, own in entries.items() if isinstance(own, MeshData)}
        f = [term for term in terms if isinstance(term, MeshData)]
        mesh = self._require_mesh(type([*on_mesh.values(), *f, VertexData([])][0]).__name__)
        boundary_data(conditions, _as_given(entries | dict.fromkeys(on_mesh, 0)))  # For its errors.
        axes = {part: self._axis_of(own, part) for part, own in on_mesh.items()}
        may_jump = any(
            conditions.is_held.reshape(len(conditions.boundary), -1)[_on(conditions, part), 0].any()
            and own._may_jump(mesh, axes[part])
            for part, own in on_mesh.items()
        )
        if f:
            self._require_triangles(mesh)
        is_linear = bool(f) and not is_for_a_module and all(map(_is_linear, terms))
        engine, transfer = self._conforming(may_jump, is_linear)
        for part, own in entries.items():
            if part in on_mesh:
                entries[part] = self._at_nodes(own, part, engine.conditions)
            elif not (own is None or callable(own)):
                entries[part] = _transferred(own, _on(conditions, part), conditions, transfer)
        if f:
            source = self._at_source_nodes(terms, engine)
        return Posed(engine, _as_given(entries), source, may_jump)

    def trace(self, field: UserField, data: Any, is_flux: bool) -> Array:
        """That of the solutions for some data, at the nodes of the operator itself."""
        conditions = self._engine.conditions
        boundary, domain = conditions.boundary, conditions.problem.domain
        # On a sheet, a point has a side only beside it.
        steps = 10 * domain.thickness * domain.is_thin[boundary.piece, None]
        x = boundary.nodes - steps * boundary.normals
        if isinstance(field, VectorField):
            return dots(field.stress(x), boundary.normals[:, None]) if is_flux else field.values(x)
        entries = dict(data) if isinstance(data, Mapping) else {None: data}
        for part, own in entries.items():
            if isinstance(own, MeshData):
                entries[part] = self._at_nodes(own, part, conditions)
        given = conditions.read(_as_given(entries))
        found = np.broadcast_to(given.values.reshape(*given.batch, -1), (*field.batch, len(x)))
        found = found.reshape(-1, len(x)).astype(field.dtype)
        if not is_flux:
            found[:, ~conditions.is_held] = field.values(x[~conditions.is_held])
            return found
        is_read = conditions.rows.gives_u | conditions.is_stiff
        robin = np.flatnonzero(~is_read & (conditions.rows.stiffness != 0))
        found[:, robin] -= conditions.rows.stiffness[robin] * field.values(x[robin])
        outer = self._engine.outer if isinstance(self._engine, TotalEngine) else None
        slopes = dots(field.gradient(x[is_read]), boundary.normals[is_read])
        found[:, is_read] = slopes if outer is None else slopes * outer.of_fluxes[is_read]
        return found

    def fluxes(self, field: UserField, kind: type[MeshData], may_jump: bool) -> Array:
        """∫ φ ∂u/∂n for each function φ of a kind, from the solutions of one of its engines."""
        if may_jump and not isinstance(field, VectorField):
            report(Shortfall(Kind.DIVERGENT_MESH_FLUX))
        conditions = field.conditions
        located = self._locate(conditions.boundary, keeps=False)
        is_on = (
            self._are_on(located, conditions)
            & ~conditions.problem.is_seam[conditions.boundary.piece]
        )
        tests = sparse.diags_array(1.0 * is_on) @ located.readings[kind].matrix()
        return field.moments(sparse.csr_array(tests))

    def _require_mesh(self, what: str) -> HostMesh:
        if self.mesh is None:
            raise ValueError(NO_MESH.format(what))
        return self.mesh

    def _require_triangles(self, mesh: HostMesh) -> None:
        problem = self._engine.conditions.problem
        has_triangles = (
            isinstance(problem.domain, Region2D) and problem.domain.triangles is not None
        )
        if not (mesh.is_solid and has_triangles and problem.kernel.components == 1):
            raise ValueError(
                "a source on a mesh needs a scalar equation on a domain from triangulated, with no "
                "material or further hole. Give a number, a function, or an array at source_nodes"
            )

    def _axis_of(self, data: MeshData, part: str | None) -> int:
        """That which has the values, once their shape is checked. A part that slips takes u·n."""
        conditions, mesh = self._engine.conditions, self._require_mesh("")
        count = len(mesh.vertices if isinstance(data, VertexData) else mesh.cells)
        is_normal = part in conditions.problem.slip and data.values.shape[-1:] == (count,)
        tail = (count,) if is_normal else (count, *conditions.shape[1:])
        data._require(tail, "the data" if part is None else f"data[{part!r}]")
        return -len(tail)

    def _conforming(self, may_jump: bool, is_linear: bool) -> tuple[Engine, sparse.csr_array]:
        """An engine for users, and the interpolation from the operator's nodes to its own."""
        if (key := (may_jump, is_linear)) not in self._engines:
            first = self._engine
            with blas_threads():
                inner, transfer = conforming(_inner(first), self._require_mesh(""), *key)
            found = TotalEngine(inner, True) if isinstance(first, TotalEngine) else inner
            self._engines.setdefault(key, (found, transfer[_users(found)][:, _users(first)]))
        return self._engines[key]

    def _at_nodes(self, data: MeshData, part: str | None, conditions: Conditions) -> Any:
        located, on = self._locate(conditions.boundary), _on(conditions, part)
        if (is_off := on & ~self._are_on(located, conditions)).any():
            name = conditions.problem.domain.part_of(conditions.boundary.piece[is_off][0])
            where = place(conditions.boundary.nodes[is_off][0])
            raise ValueError(
                f"the part {name!r} is not on the mesh, at {where}. "
                "In a dict, give it a number, a function, or an array at the nodes"
            )
        return located.reading_of(data).only(on).of(data.values, self._axis_of(data, part))

    def _at_source_nodes(self, terms: list[Any], engine: Engine) -> Any:
        mesh, volume = self._require_mesh(""), engine.volume
        assert isinstance(volume, Volume2D)
        if volume not in self._located:
            x = volume.nodes.reshape(*volume.elements.nodes.shape, 2)
            own = mesh.nearest(mesh.whole, x.mean(axis=1), volume.domain.frame)
            own = own.only(np.arange(len(x)).repeat(x.shape[1]))
            self._located[volume] = Located(mesh, own, volume.nodes)
        each = []
        for term in terms:
            if isinstance(term, MeshData):
                reading = self._located[volume].reading_of(term)
                term._require((reading.count,), "the source")
                each.append(reading.of(term.values, -1))
            elif not isinstance(term, FreeField | None):
                each.append(volume.at_nodes(term, "source"))
        f = functools.reduce(lambda a, b: a + b, each)
        return [f, *fields] if (fields := [a for a in terms if isinstance(a, FreeField)]) else f

    def _locate(self, boundary: BoundaryMesh, keeps: bool = True) -> Located:
        if (found := self._located.get(boundary)) is None:
            mesh = self._require_mesh("")
            own = mesh.nearest(mesh.facets, boundary.nodes, boundary.domain.frame)
            found = Located(mesh, own, boundary.nodes)
        return self._located.setdefault(boundary, found) if keeps else found

    @staticmethod
    def _are_on(located: Located, conditions: Conditions) -> Array:
        frame, dim = conditions.problem.domain.frame, conditions.problem.domain.dim
        return located.distances <= max(ON_THE_MESH[dim] * frame.size, 10 * frame.rounding)


def _terms(source: Any) -> list[Any]:
    return list(source) if type(source) in (list, tuple) else [source]


def _is_linear(term: Any) -> bool:
    return isinstance(term, MeshData | FreeField | None) or not (callable(term) or np.ndim(term))


def _as_given(entries: dict[Any, Any]) -> Any:
    return entries.get(None, entries)


def _on(conditions: Conditions, part: str | None) -> Array:
    boundary = conditions.boundary
    return np.ones(len(boundary), bool) if part is None else boundary.mask(part)


def _inner(engine: Engine) -> Engine:
    return engine.inner if isinstance(engine, TotalEngine) else engine


def _users(engine: Engine) -> Array | slice:
    """The user's nodes among those of the inner engine."""
    return engine.outer.nodes if isinstance(engine, TotalEngine) and engine.outer else np.s_[:]


def _transferred(value: Any, on: Array, conditions: Conditions, matrix: sparse.csr_array) -> Any:
    """An array at the operator's nodes, or at those of a part, at all the new ones."""
    array, counts = as_numbers(value, "data"), (len(on), on.sum())
    is_vector = array.ndim > 1 and array.shape[-1:] == conditions.shape[1:]
    axis = -1 - is_vector
    if not array.ndim or array.shape[axis] not in counts:
        return array
    rows = np.moveaxis(array, axis, 0)
    rows = rows[on] if len(rows) == len(on) else rows
    found = matrix[:, on] @ rows.reshape(len(rows), -1)
    return np.moveaxis(found.reshape(-1, *rows.shape[1:]), 0, axis)
