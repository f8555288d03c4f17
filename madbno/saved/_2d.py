"""A saved operator: the entries in 2D."""

import itertools
from dataclasses import replace

import numpy as np

from madbno.engines.mfs._2d._basis import Basis2D
from madbno.engines.mfs._2d._cell_basis import CellBasis
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._2d._layout import Collocation2D
from madbno.engines.mfs._2d._misfit import Misfit2D
from madbno.engines.mfs._2d._system import System2D
from madbno.engines.mfs._estimate import Estimator
from madbno.engines.paper._mapped import MappedSystem
from madbno.geometry._2d._boundary import BoundaryMesh2D, Places
from madbno.geometry._2d._corners import Corners
from madbno.geometry._2d._edge import Edge
from madbno.geometry._2d._panels import Panels
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._rings import Ring
from madbno.geometry._2d._subdivision import Subdivision
from madbno.geometry._2d._triangles import Triangles
from madbno.geometry._space import WholeSpace
from madbno.potentials._2d._source import Volume2D
from madbno.problem._2d import Problem2D
from madbno.problem._conditions import Conditions
from madbno.saved._archive import Record
from madbno.saved._common import (
    fit_from,
    frame_from,
    points_from,
    problem_from,
    record_of_fit,
    record_of_points,
    shared_record,
    validation_from,
)
from madbno.sources._cell_volume import CellVolume


def record_2d(engine: Engine2D) -> Record:
    """The record of an engine, with the mesh for sources if that has been made."""
    system = engine.system
    volume = engine.volume
    mesh: Record | list[Record] | None = None
    if isinstance(volume, CellVolume) and volume.is_meshed:
        mesh = [_record_of_mesh(own) for own in volume.per_cell]
    elif not isinstance(volume, CellVolume) and volume.is_meshed:
        mesh = _record_of_mesh(volume)
    return (
        shared_record(engine.solver)
        | record_of_nodes(system.conditions)
        | {
            "fine_panels": record_of_panels(system.fine),
            "sources": record_of_points(system.basis.charge_points),
            "stations": _record_of_collocation(system.collocation),
            "checks": _record_of_collocation(engine.misfit.checks),
            "fit": record_of_fit(system.fit),
            "boundary_map": system.boundary_map if isinstance(system, MappedSystem) else None,
            "mesh": mesh,
        }
    )


def record_of_nodes(conditions: Conditions) -> Record:
    """The shape, the cells of any materials, and the nodes."""
    problem, boundary = conditions.problem, conditions.boundary
    assert isinstance(problem, Problem2D)
    assert isinstance(boundary, BoundaryMesh2D)
    corners = problem.corners
    return _record_of_cells(problem.partition, problem.has_materials) | {
        "loops": [[_record_of_edge(edge) for edge in loop] for loop in problem.domain.loops],
        "triangles": problem.domain.triangles,
        "corners": {
            "direction": corners.direction,
            "is_real": corners.is_real,
            "angle": corners.angle,
            "exponent": corners.exponent,
            "radius": corners.radius,
            "may_jump": corners.may_jump,
        },
        "panels": record_of_panels(boundary.panels),
        "order": boundary.order,
    }


def conditions_from(record: Record) -> Conditions:
    """The problem and the nodes."""
    loops = [[_edge_from(edge) for edge in loop] for loop in record["loops"]]
    domain = Region2D(loops, record["triangles"], record["is_exterior"], frame_from(record))
    subdivision = _cells_from(record["cells"], domain) if "cells" in record else None
    domain = domain if subdivision is None else subdivision.joined
    corners = _corners_from(record["corners"], domain)
    problem = problem_from(record, Problem2D, domain)
    problem = replace(problem, saved_corners=corners).with_partition(subdivision)
    panels = panels_from(record["panels"], domain)
    return Conditions(
        problem, BoundaryMesh2D(domain, panels, record["order"], corners, problem.tol)
    )


def engine_2d(record: Record) -> Engine2D:
    """The engine that `record_2d` wrote."""
    conditions = conditions_from(record)
    problem = conditions.problem
    assert isinstance(problem, Problem2D)
    system = System2D(
        conditions,
        (CellBasis if "cells" in record else Basis2D).of(problem, points_from(record["sources"])),
        _collocation_from(record["stations"]),
        panels_from(record["fine_panels"], problem.domain),
        fit_from(record["fit"]),
    )
    if record["boundary_map"] is not None:
        system = MappedSystem(system, record["boundary_map"])

    misfit = Misfit2D(system, _collocation_from(record["checks"]))
    estimator = Estimator(system, misfit, points_from(record["probes"]))
    mesh = record["mesh"]
    saved = [
        (Triangles(corners=own["corners"], bulge=own["bulge"]), own["degree"])
        for own in ([mesh] if isinstance(mesh, dict) else mesh or [])
    ]
    return Engine2D(system, estimator, validation_from(record), saved)


def record_of_panels(panels: Panels) -> Record:
    """The record that `panels_from` reads."""
    return {"edge": panels.edge, "lo": panels.lo, "hi": panels.hi}


def panels_from(record: Record, domain: Region2D) -> Panels:
    """The panels that a record holds, on the edges of a domain."""
    return Panels(domain.outline, edge=record["edge"], lo=record["lo"], hi=record["hi"])


def _corners_from(record: Record, domain: Region2D) -> Corners:
    starts = domain.outline.starts
    return Corners(
        anchors=starts,
        points=starts - domain.frame.center,
        direction=record["direction"],
        is_real=record["is_real"],
        angle=record["angle"],
        exponent=record["exponent"],
        radius=record["radius"],
        may_jump=record["may_jump"],
        cell=domain.outline.cell,
    )


def _record_of_mesh(volume: Volume2D) -> Record:
    triangles = volume.elements.triangles
    return {
        "corners": triangles.corners,
        "bulge": triangles.bulge,
        "degree": volume.elements.degree,
    }


def _record_of_cells(subdivision: Subdivision | None, has_materials: bool) -> Record:
    """The loops of the record are then those of one cell after another."""
    if subdivision is None:
        return {}
    rings = subdivision.whole.rings if isinstance(subdivision.whole, Region2D) else ()
    cells = {
        "loops": [len(cell.loops) for cell in subdivision.cells],
        "origin": subdivision.origin.astype(np.int64),
        "across": subdivision.across.astype(np.int64),
        "edges": [len(ring.edges) for ring in rings],
        "is_slit": [ring.is_slit for ring in rings],
    }
    if has_materials:
        cells["material"] = subdivision.material.astype(np.int64)
        cells["twin"] = subdivision.twin.astype(np.int64)
    return {"cells": cells}


def _cells_from(record: Record, joined: Region2D) -> Subdivision:
    origin = record["origin"]
    edges = (joined.outline.edges[i] for i in np.argsort(origin)[(origin < 0).sum() :])
    rings = [
        Ring(list(itertools.islice(edges, count)), is_slit)
        for count, is_slit in zip(record["edges"], record["is_slit"], strict=True)
    ]
    frame = joined.frame
    whole = Region2D(rings, None, joined.is_exterior, frame) if rings else WholeSpace(frame)
    loops = iter(joined.loops)
    cells = [list(itertools.islice(loops, count)) for count in record["loops"]]
    more = record["across"], record.get("material"), record.get("twin")
    return Subdivision.from_loops(whole, cells, origin, *more)


def _record_of_edge(edge: Edge) -> Record:
    return {
        "part": edge.part,
        "start": edge.start.tolist(),
        "end": edge.end.tolist(),
        "breaks": edge.breaks.tolist(),
        "series": edge.series.tolist(),
        "knots": edge.knots.tolist(),
    }


def _edge_from(record: Record) -> Edge:
    return Edge(
        part=record["part"],
        start=np.array(record["start"], float),
        end=np.array(record["end"], float),
        breaks=np.array(record["breaks"], float),
        series=np.array(record["series"], float),
        knots=np.array(record["knots"], float),
    )


def _record_of_collocation(collocation: Collocation2D) -> Record:
    places = collocation.places
    return {
        "points": record_of_points(places.points),
        "places": {"normals": places.normals, "panel": places.panel, "fraction": places.fraction},
        "scales": {
            "weights": collocation.weights,
            "spacing": collocation.spacing,
            "exposure": collocation.residual_weight,
            "panel_limits": collocation.panel_limits,
        },
    }


def _collocation_from(record: Record) -> Collocation2D:
    places = Places(
        points=points_from(record["points"]),
        normals=record["places"]["normals"],
        panel=record["places"]["panel"],
        fraction=record["places"]["fraction"],
    )
    return Collocation2D(
        places=places,
        weights=record["scales"]["weights"],
        spacing=record["scales"]["spacing"],
        residual_weight=record["scales"]["exposure"],
        panel_limits=record["scales"]["panel_limits"],
    )
