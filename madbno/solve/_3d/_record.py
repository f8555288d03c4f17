"""A solver in 3D as a record for a file, and back."""

from madbno._storage import Record
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._domain import Region3D, Sphere
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._3d._repair import Facets
from madbno.learning._3d._basis import Basis3D
from madbno.learning._3d._collocation import Collocation3D
from madbno.learning._3d._problem import Problem3D
from madbno.learning._3d._system import DeflatedFit, System3D
from madbno.learning._3d._zones import Zones
from madbno.potentials._3d._charges import Charges
from madbno.potentials._3d._elements import Cells, Skin
from madbno.solve._3d._misfit import Misfit3D, estimator_of
from madbno.solve._3d._solver import Solver3D
from madbno.solve._record import (
    fit_from,
    frame_from,
    points_from,
    problem_from,
    record_of_fit,
    shared_record,
    validation_from,
)


def record_3d(solver: Solver3D) -> Record:
    """With the mesh for sources, if that has been made."""
    system, domain = solver.system, solver.system.problem.domain
    boundary, basis, mesh = system.boundary, system.basis, None
    charges = basis.charges
    collocation = system.collocation
    zones = solver.zones
    if "mesh" in vars(solver.volume):
        cells, skin = solver.volume.mesh
        mesh = {
            "cells": {"corners": cells.corners, "degree": cells.degree},
            "skin": {"corners": skin.corners, "sphere": skin.sphere},
        }
    return shared_record(solver) | {
        "parts": domain._labels,
        "facets": {
            "vertices": domain._facets.vertices,
            "triangles": domain._facets.triangles,
            "part": domain._facets.part,
        },
        "spheres": [
            {"center": ball.center, "radius": ball.radius, "sign": ball.sign, "part": ball.part}
            for ball in domain._balls
        ],
        "faces": {
            "of_triangle": domain._faces.of_triangle,
            "ends": domain._faces.ends,
            "beside": domain._faces.beside,
            "bent": domain._faces.bent,
        },
        "triangles": {
            "vertices": boundary._mesh.vertices,
            "triangles": boundary._mesh.triangles,
            "face": boundary._mesh.face,
        },
        "degree": boundary._degree,
        "grids": boundary._grids,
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


def solver_3d(record: Record) -> Solver3D:
    """The solver of `record_3d`."""
    domain = _domain_from(record)
    problem = problem_from(record, Problem3D, domain)

    triangles, equations = (
        Remeshed(
            vertices=record["triangles"]["vertices"],
            triangles=record["triangles"]["triangles"],
            face=record["triangles"]["face"],
        ),
        record["equations"],
    )
    basis = Basis3D(problem, _charges_from(record["charges"]))
    basis.scale, basis.mix = record["samples"]["scale"], record["samples"]["mix"]
    system = System3D(
        problem,
        BoundaryMesh3D(domain, triangles, record["degree"], record["grids"], problem.tol),
        basis,
        _collocation_from(record["stations"]),
        record["weights"],
        equations,
    )
    deep = equations[: len(basis.mix)]
    system.fit = DeflatedFit(fit_from(record["fit"], equations), deep, record["norm_of_deep"])

    zones = _zones_from(record["zones"], domain)
    misfit = Misfit3D(system, zones, record["unseen"])
    estimator = estimator_of(misfit, points_from(record["probes"]))
    solver = Solver3D(system, zones, estimator, validation_from(record))
    if (mesh := record["mesh"]) is not None:
        solver.volume.mesh = (
            Cells(corners=mesh["cells"]["corners"], degree=mesh["cells"]["degree"]),
            Skin(domain, corners=mesh["skin"]["corners"], sphere=mesh["skin"]["sphere"]),
        )
    return solver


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
    domain = Region3D(facets, balls, record["parts"], record["is_exterior"], frame)
    domain._faces = Faces(
        domain._into_frame(facets.vertices),
        facets.triangles,
        facets.part,
        of_triangle=record["faces"]["of_triangle"],
        ends=record["faces"]["ends"],
        beside=record["faces"]["beside"],
        bent=record["faces"]["bent"],
    )
    return domain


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
        faces=domain._faces,
        jumps=record["jumps"],
        widths=record["widths"],
        corners=record["corners"],
        radii=record["radii"],
        powers=record["powers"],
    )
