"""A saved operator: the entries of a vector equation, in either dimension."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno.engines.mfs.kelvin._2d import KelvinEngine2D
from madbno.engines.mfs.kelvin._3d import KelvinEngine3D
from madbno.engines.mfs.kelvin._engine import KelvinEngine
from madbno.engines.mfs.kelvin._solver import KelvinSolver
from madbno.engines.mfs.kelvin._system import Discretisation, KelvinSystem, Stations
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._planes import Planes
from madbno.saved import _2d, _solid
from madbno.saved._archive import Record
from madbno.saved._common import (
    fit_from,
    points_from,
    record_of_fit,
    record_of_points,
    record_of_problem,
    record_of_validation,
    validation_from,
)


def record_of_kelvin(engine: KelvinEngine) -> Record:
    """The record that `kelvin_from` reads."""
    system, conditions = engine.solver.system, engine.conditions
    layout = system.layout
    if isinstance(engine, KelvinEngine2D):
        nodes = _2d.record_of_nodes(conditions)
    else:
        nodes = _solid.record_of_solid(conditions, engine.volume)
    own = {
        "charges": record_of_points(layout.charges),
        "depths": layout.depths,
        "stations": _record_of_stations(layout.collocation),
        "checks": _record_of_stations(layout.checks),
        "to_stations": _record_of_matrix(layout.to_collocation),
        "to_checks": _record_of_matrix(layout.to_checks),
        "rule": _record_of_stations(layout.rule),
        "probes": record_of_points(layout.probes),
        "tails": _record_of_matrix(layout.tails),
        "tail_nodes": layout.tail_nodes.astype(np.int64),
        "joints": layout.joints,
        "jumps": _record_of_matrix(layout.jumps),
        "fit": record_of_fit(system.factors),
    }
    if (above := layout.problem.above) is not None:
        planes = above.planes
        own["wall"] = {
            "point": planes.points[0],
            "normal": planes.normals[0],
            "name": planes.names[0],
        }
    verdict = record_of_validation(engine.solver.validation)
    return record_of_problem(layout.problem) | nodes | verdict | {"kelvin": own}


def kelvin_from(record: Record) -> KelvinEngine:
    """The engine of a record."""
    is_flat, own = record["dimension"] == 2, record["kelvin"]
    conditions = _2d.conditions_from(record) if is_flat else _solid.conditions_from(record)
    count, problem = len(conditions.boundary), conditions.problem
    if (wall := own.get("wall")) is not None:
        planes = Planes(wall["point"][None], wall["normal"][None], (wall["name"],))
        problem = replace(problem, above=HalfSpace.of(planes, problem.domain))
    layout = Discretisation(
        problem=problem,
        boundary=conditions.boundary,
        charges=points_from(own["charges"]),
        depths=own["depths"],
        collocation=_stations_from(own["stations"]),
        checks=_stations_from(own["checks"]),
        to_collocation=_matrix_from(own["to_stations"], count),
        to_checks=_matrix_from(own["to_checks"], count),
        rule=_stations_from(own["rule"]),
        probes=points_from(own["probes"]),
        tails=_matrix_from(own["tails"], count),
        tail_nodes=own["tail_nodes"],
        joints=own["joints"],
        jumps=_matrix_from(own["jumps"], count * record["dimension"]),
    )
    solver = KelvinSolver(KelvinSystem(layout, fit_from(own["fit"])), validation_from(record))
    return KelvinEngine2D(solver) if is_flat else KelvinEngine3D(solver)


def _record_of_stations(stations: Stations) -> Record:
    return {
        "points": record_of_points(stations.points),
        "normals": stations.normals,
        "piece": stations.piece.astype(np.int64),
        "sizes": stations.sizes,
    }


def _stations_from(record: Record) -> Stations:
    points = points_from(record["points"])
    return Stations(points, record["normals"], record["piece"], record["sizes"])


def _record_of_matrix(matrix: sparse.csr_array) -> Record:
    return {"entries": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}


def _matrix_from(record: Record, columns: int) -> sparse.csr_array:
    arrays = record["entries"], record["columns"], record["starts"]
    matrix = sparse.csr_array(arrays, (len(record["starts"]) - 1, columns))
    matrix.check_format(full_check=True)  # SciPy's kernels do not check their bounds.
    return matrix
