"""A saved operator: the entries of the method of fundamental solutions in 3D."""

from madbno.engines.mfs._3d._basis import Basis3D
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._engine import Engine3D
from madbno.engines.mfs._3d._misfit import Misfit3D, estimator_of
from madbno.engines.mfs._3d._system import DeflatedFit, System3D
from madbno.geometry._3d._region import Region3D
from madbno.potentials._3d._charges import Charges
from madbno.problem._3d import Problem3D
from madbno.problem._zones import Zones
from madbno.saved._archive import Record
from madbno.saved._common import (
    fit_from,
    points_from,
    record_of_fit,
    shared_record,
    validation_from,
)
from madbno.saved._solid import cells_from, conditions_from, record_of_solid


def record_3d(engine: Engine3D) -> Record:
    """The record of an engine, with the mesh for sources if that has been made."""
    solver = engine.solver
    system = engine.system
    basis = system.basis
    charges = basis.charges
    collocation = system.collocation
    zones = engine.zones
    projector = {} if system.fit.projector is None else {"projector": system.fit.projector}
    return (
        shared_record(solver)
        | record_of_solid(system.conditions, engine.volume)
        | projector
        | {
            "charges": {
                "count": charges.count,
                "points": charges.points,
                "segments": charges.segments,
                "densities": charges.densities,
                "on_segments": charges.on_segments,
                "triangles": charges.triangles,
                "on_triangles": charges.on_triangles,
            },
            "samples": {"scale": basis.scale, "mix": basis.mix},
            "stations": {
                "x": collocation.x,
                "normals": collocation.normals,
                "piece": collocation.piece,
                "length": collocation.length,
                "crease": collocation.crease,
                "cell": collocation.cell,
                "local": collocation.local,
            },
            "weights": system.weights,
            "equations": system.equations,
            "fit": record_of_fit(system.fit.rest),
            "norm_of_deep": system.fit.norm,
            "zones": {
                "jumps": zones.jumps,
                "widths": zones.widths,
                "corners": zones.corners,
                "radii": zones.radii,
                "powers": zones.powers,
            },
            "unseen": solver.estimator.misfit.safety_factor,
        }
    )


def engine_3d(record: Record) -> Engine3D:
    """The engine that `record_3d` wrote."""
    conditions = conditions_from(record)
    problem = conditions.problem
    assert isinstance(problem, Problem3D)
    charges = _charges_from(record["charges"])
    basis = Basis3D(
        problem, charges, scale=record["samples"]["scale"], mix=record["samples"]["mix"]
    )
    equations = record["equations"]
    fit = DeflatedFit(
        fit_from(record["fit"], equations),
        equations[: len(basis.mix)],
        record["norm_of_deep"],
        record.get("projector"),
    )
    collocation = _collocation_from(record["stations"])
    system = System3D(conditions, basis, collocation, record["weights"], equations, fit)

    zones = _zones_from(record["zones"], problem.domain)
    estimator = estimator_of(
        Misfit3D(system, zones, record["unseen"]), points_from(record["probes"])
    )
    return Engine3D(
        system, zones, estimator, validation_from(record), cells_from(record, problem.domain)
    )


def _charges_from(record: Record) -> Charges:
    return Charges(
        count=record["count"],
        points=record["points"],
        segments=record["segments"],
        densities=record["densities"],
        on_segments=record["on_segments"],
        triangles=record["triangles"],
        on_triangles=record["on_triangles"],
    )


def _collocation_from(record: Record) -> Collocation3D:
    return Collocation3D(
        x=record["x"],
        normals=record["normals"],
        piece=record["piece"],
        length=record["length"],
        crease=record["crease"],
        cell=record["cell"],
        local=record["local"],
    )


def _zones_from(record: Record, domain: Region3D) -> Zones:
    return Zones(
        faces=domain.faces,
        jumps=record["jumps"],
        widths=record["widths"],
        corners=record["corners"],
        radii=record["radii"],
        powers=record["powers"],
    )
