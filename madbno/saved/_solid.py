"""A saved operator: the shape, the nodes and the mesh for sources in 3D, whatever the engine."""

import numpy as np

from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._bulges import Bulges
from madbno.geometry._3d._faces import Faces
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._partition import Joined3D, Partition3D
from madbno.geometry._3d._region import Region3D, Sphere
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._partition import Partition
from madbno.potentials._3d._elements import Cells, Skin
from madbno.potentials._3d._source import Volume3D
from madbno.potentials._volume import Volume
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.saved._archive import Record
from madbno.saved._common import frame_from, problem_from


def record_of_solid(conditions: Conditions, volume: Volume) -> Record:
    """With the mesh for sources, if that has been made; and with the cells of any materials."""
    boundary, partition = conditions.boundary, conditions.problem.partition
    assert isinstance(boundary, BoundaryMesh3D)
    domain = boundary.domain
    mesh = None
    if isinstance(volume, Volume3D) and volume.is_meshed:
        cells, skin = volume.mesh
        mesh = {
            "cells": {"corners": cells.corners, "degree": cells.degree},
            "skin": {"corners": skin.corners, "sphere": skin.sphere}
            | ({} if skin.beneath is None else {"beneath": _record_of_triangles(skin.beneath)}),
        }
    return {
        "parts": domain.labels,
        "facets": {
            "vertices": domain.facets.vertices,
            "triangles": domain.facets.triangles,
            "part": domain.facets.part,
        }
        | ({"side": domain.facets.side.astype(np.int64)} if domain.is_thin.any() else {})
        | ({"bulges": _record_of_bulges(domain.facets.bulges)} if domain.facets.bulges else {}),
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
        "triangles": _record_of_triangles(boundary.mesh),
        "degree": boundary.degree,
        "grids": boundary.grids,
        "mesh": mesh,
    } | ({} if partition is None else {"cells": _record_of_cells(partition)})


def _record_of_triangles(mesh: Remeshed) -> Record:
    return {"vertices": mesh.vertices, "triangles": mesh.triangles, "face": mesh.face}


def _triangles_from(mesh: Record) -> Remeshed:
    return Remeshed(vertices=mesh["vertices"], triangles=mesh["triangles"], face=mesh["face"])


def _record_of_bulges(bulges: Bulges) -> Record:
    own = bulges.packed()
    return {"row": own.row.astype(np.int64), "terms": own.terms, "errors": own.errors}


def _record_of_cells(partition: Partition) -> Record:
    return {
        "cell": partition.cell.astype(np.int64),
        "across": partition.across.astype(np.int64),
        "material": partition.material.astype(np.int64),
    }


def conditions_from(record: Record) -> Conditions:
    """The problem and the nodes."""
    domain = _domain_from(record)
    problem = problem_from(record, Problem3D, domain)
    if isinstance(domain, Joined3D):
        cells = record["cells"]
        partition = Partition3D(domain, cells["cell"], cells["across"], cells["material"])
        problem = problem.with_partition(partition)
    triangles = _triangles_from(record["triangles"])
    boundary = BoundaryMesh3D(domain, triangles, record["degree"], record["grids"], problem.tol)
    return Conditions(problem, boundary)


def cells_from(record: Record, domain: Region3D) -> tuple[Cells, Skin] | None:
    """The mesh for sources, if there is one."""
    if (mesh := record["mesh"]) is None:
        return None
    cells = Cells(corners=mesh["cells"]["corners"], degree=mesh["cells"]["degree"])
    skin = mesh["skin"]
    beneath = _triangles_from(skin["beneath"]) if "beneath" in skin else None
    return cells, Skin(domain.without_sheets, skin["corners"], skin["sphere"], beneath)


def _domain_from(record: Record) -> Region3D:
    curved = record["facets"].get("bulges")
    facets = Facets(
        vertices=record["facets"]["vertices"],
        triangles=record["facets"]["triangles"],
        part=record["facets"]["part"],
        sheet=record["facets"].get("side"),
        curved=curved and Bulges(curved["row"], curved["terms"], curved["errors"]),
        models=None if curved else (),
    )
    balls = [
        Sphere(center=ball["center"], radius=ball["radius"], sign=ball["sign"], part=ball["part"])
        for ball in record["spheres"]
    ]
    frame = frame_from(record)
    faces = Faces(
        facets.in_frame(frame),
        of_triangle=record["faces"]["of_triangle"],
        ends=record["faces"]["ends"],
        beside=record["faces"]["beside"],
        bent=record["faces"]["bent"],
    )
    kind = Joined3D if "cells" in record else Region3D
    return kind(facets, balls, record["parts"], record["is_exterior"], frame, faces)
