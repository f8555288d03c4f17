"""A saved operator: the entries in 3D."""

from madbno.engines.mfs._3d._basis import Basis3D
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._engine import Engine3D
from madbno.engines.mfs._3d._misfit import Misfit3D, estimator_of
from madbno.engines.mfs._3d._system import DeflatedFit, System3D
from madbno.engines.mfs._3d._zones import Zones
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._region import Region3D, Sphere
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._3d._repair import Facets
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._elements import Cells, Skin
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.saved._archive import Record
from madbno.saved._common import (
    fit_from,
    frame_from,
    points_from,
    problem_from,
    record_of_fit,
    shared_record,
    validation_from,
)


def record_3d(engine: Engine3D) -> Record:
    """The record of an engine, with the mesh for sources if that has been made."""
    solver = engine.solver
    system = engine.system
    domain = system.problem.domain
    boundary = system.boundary
    basis = system.basis
    charges = basis.charges
    collocation = system.collocation
    zones = engine.zones
    mesh = None
    if engine.volume.is_meshed:
        cells, skin = engine.volume.mesh
        mesh = {
            "cells": {"corners": cells.corners, "degree": cells.degree},
            "skin": {"corners": skin.corners, "sphere": skin.sphere},
        }
    projector = {} if system.fit.projector is None else {"projector": system.fit.projector}
    return (
        shared_record(solver)
        | projector
        | {
            "parts": domain.labels,
            "facets": {
                "vertices": domain.facets.vertices,
                "triangles": domain.facets.triangles,
                "part": domain.facets.part,
            },
            "spheres": [
                {"center": ball.center, "radius": ball.radius, "sign": ball.sign, "part": ball.part}
                for ball in domain.balls
            ],
            "faces": {
                "of_triangle": domain.faces.of_triangle,
                "ends": domain.faces.ends,
                "beside": domain.faces.beside,
                "bent": domain.faces.bent,
            },
            "triangles": {
                "vertices": boundary.mesh.vertices,
                "triangles": boundary.mesh.triangles,
                "face": boundary.mesh.face,
            },
            "degree": boundary.degree,
            "grids": boundary.grids,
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
            "mesh": mesh,
        }
    )


def engine_3d(record: Record) -> Engine3D:
    """The engine that `record_3d` wrote."""
    domain = _domain_from(record)
    problem = problem_from(record, Problem3D, domain)
    mesh = record["triangles"]
    triangles = Remeshed(vertices=mesh["vertices"], triangles=mesh["triangles"], face=mesh["face"])
    boundary = BoundaryMesh3D(domain, triangles, record["degree"], record["grids"], problem.tol)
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
    system = System3D(
        Conditions(problem, boundary), basis, collocation, record["weights"], equations, fit
    )

    zones = _zones_from(record["zones"], domain)
    estimator = estimator_of(
        Misfit3D(system, zones, record["unseen"]), points_from(record["probes"])
    )
    saved = None
    if (mesh := record["mesh"]) is not None:
        cells = Cells(corners=mesh["cells"]["corners"], degree=mesh["cells"]["degree"])
        saved = cells, Skin(domain, corners=mesh["skin"]["corners"], sphere=mesh["skin"]["sphere"])
    return Engine3D(system, zones, estimator, validation_from(record), saved)


def _domain_from(record: Record) -> Region3D:
    facets = Facets(
        vertices=record["facets"]["vertices"],
        triangles=record["facets"]["triangles"],
        part=record["facets"]["part"],
    )
    balls = [
        Sphere(center=ball["center"], radius=ball["radius"], sign=ball["sign"], part=ball["part"])
        for ball in record["spheres"]
    ]
    frame = frame_from(record)
    faces = Faces(
        frame.to_local(facets.vertices),
        facets.triangles,
        facets.part,
        of_triangle=record["faces"]["of_triangle"],
        ends=record["faces"]["ends"],
        beside=record["faces"]["beside"],
        bent=record["faces"]["bent"],
    )
    return Region3D(facets, balls, record["parts"], record["is_exterior"], frame, faces)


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
