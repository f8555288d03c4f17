"""An engine as the record of a saved operator, and back."""

from madbno._arrays import Array
from madbno.engines._base import Engine
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._3d._engine import Engine3D
from madbno.engines.mfs.kelvin._engine import KelvinEngine
from madbno.engines.paper._uniform import UniformEngine, uniform_boundary
from madbno.engines.spheres._engine import SphereEngine
from madbno.geometry._host import HostMesh
from madbno.geometry._planes import Planes
from madbno.geometry._region import as_indices
from madbno.problem._mirrors import Mirrors
from madbno.saved._2d import engine_2d, panels_from, record_2d, record_of_panels
from madbno.saved._3d import engine_3d, record_3d
from madbno.saved._archive import Record
from madbno.saved._elements import elements_from, record_of_elements
from madbno.saved._kelvin import kelvin_from, record_of_kelvin
from madbno.saved._spheres import record_of_spheres, spheres_from


def record_of(engine: Engine, history: Array, mirrors: Mirrors, mesh: HostMesh | None) -> Record:
    """All that an operator holds: its engine, the loss of each epoch, any planes and host mesh."""
    planes, rigid = mirrors
    own = {
        "points": planes.points,
        "normals": planes.normals,
        "names": planes.names,
        "rigid": rigid,
    }
    record = _of_engine(engine) | {"history": history} | ({"planes": own} if len(planes) else {})
    return record | ({"host": {"vertices": mesh.vertices, "cells": mesh.cells}} if mesh else {})


def _of_engine(engine: Engine) -> Record:
    if isinstance(engine, KelvinEngine):
        return record_of_kelvin(engine)
    if isinstance(engine, SphereEngine):
        return record_of_spheres(engine)
    if isinstance(engine, ElementEngine):
        return record_of_elements(engine)
    if isinstance(engine, Engine3D):
        return record_3d(engine)
    if isinstance(engine, UniformEngine):
        uniform = {"panels": record_of_panels(engine.boundary.panels), "matrix": engine.matrix}
        return record_2d(engine.reference) | {"uniform": uniform}
    assert isinstance(engine, Engine2D)
    return record_2d(engine) | {"uniform": None}


def operator_from(record: Record) -> tuple[Engine, Array, Mirrors, HostMesh | None]:
    """The arguments of `record_of`."""
    mirrors = Mirrors(Planes.none(record["dimension"]))
    if (own := record.get("planes")) is not None:
        if (
            not len(own["names"])
            == len(own["points"])
            == len(own["normals"])
            <= record["dimension"]
        ):
            raise ValueError("its planes do not fit")
        mirrors = Mirrors(Planes(own["points"], own["normals"], tuple(own["names"])), own["rigid"])
    mesh = None
    if (host := record.get("host")) is not None:
        cells = as_indices(
            host["cells"], "its cells", host["cells"].shape[1], len(host["vertices"])
        )
        mesh = HostMesh.of(host["vertices"], cells)
    return _engine_from(record), record["history"], mirrors, mesh


def _engine_from(record: Record) -> Engine:
    if "kelvin" in record:
        return kelvin_from(record)
    if "series" in record:
        return spheres_from(record)
    if "elements" in record:
        return elements_from(record)
    if record["dimension"] == 3:
        return engine_3d(record)
    engine = engine_2d(record)
    if (uniform := record["uniform"]) is None:
        return engine
    problem = engine.system.problem
    boundary = uniform_boundary(problem, panels_from(uniform["panels"], problem.domain))
    return UniformEngine(engine, boundary, uniform["matrix"])
