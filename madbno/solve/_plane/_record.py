"""A solver in the plane as a record for a file, and back."""

import numpy as np

from madbno._storage import Record
from madbno.geometry._domain import Frame
from madbno.geometry._plane._boundary import Places, PlaneBoundary
from madbno.geometry._plane._corners import Corners
from madbno.geometry._plane._domain import PlaneDomain
from madbno.geometry._plane._edge import Edge
from madbno.geometry._plane._panels import Panels
from madbno.geometry._plane._triangles import Triangles
from madbno.kernels._points import Points
from madbno.learning._plane._layout import Stations
from madbno.learning._plane._mapped import MappedModel
from madbno.learning._plane._model import PlaneModel
from madbno.learning._plane._problem import PlaneProblem
from madbno.learning._plane._samples import PlaneSamples
from madbno.quadrature._plane._elements import Elements
from madbno.solve._estimate import Estimator
from madbno.solve._plane._misfit import PlaneMisfit
from madbno.solve._plane._solver import PlaneSolver
from madbno.solve._record import (
    entries,
    fit_from,
    problem_from,
    record_of_fit,
    record_of_points,
    shared_record,
)
from madbno.solve._report import Verdict

_OF_AN_EDGE = ("start", "end", "breaks", "series", "knots")


def record_in_plane(solver: PlaneSolver) -> Record:
    """With the mesh for sources, if that has been made."""
    model, domain = solver.model, solver.model.problem.domain
    corners, mesh = model.problem.corners, None
    if (elements := vars(solver.volume).get("elements")) is not None:
        mesh = {**entries(elements.triangles, "corners bulge"), "degree": elements.degree}
    return shared_record(solver) | {
        "loops": [[_record_of_edge(edge) for edge in loop] for loop in domain._loops],
        "triangles": domain._triangles,
        "corners": entries(corners, "direction is_real angle exponent radius may_jump"),
        "panels": record_of_panels(model.boundary._panels),
        "order": model.boundary._order,
        "fine_panels": record_of_panels(model.fine),
        "sources": record_of_points(model.samples.sources),
        "stations": _record_of_stations(model.stations),
        "checks": _record_of_stations(solver.misfit.checks),
        "fit": record_of_fit(model.fit),
        "boundary_map": model.boundary_map,
        "mesh": mesh,
    }


def solver_in_plane(record: Record) -> PlaneSolver:
    """The solver of `record_in_plane`."""
    loops = [[_edge_from(edge) for edge in loop] for loop in record["loops"]]
    frame = Frame(**record["frame"])
    domain = PlaneDomain(loops, record["triangles"], record["is_exterior"], frame)
    problem, outline = problem_from(record, PlaneProblem, domain), domain._outline
    corners = Corners(outline.starts, outline.starts - frame.center, **record["corners"])
    vars(problem)["corners"] = corners

    panels = Panels(outline, **record["panels"])
    model = PlaneModel(
        problem,
        PlaneBoundary(domain, panels, record["order"], corners, problem.tol),
        PlaneSamples.on(problem.equation, domain, Points(**record["sources"])),
        _stations_from(record["stations"]),
        Panels(outline, **record["fine_panels"]),
    )
    model.fit = fit_from(record["fit"])
    if record["boundary_map"] is not None:
        model = MappedModel(model, record["boundary_map"])

    misfit = PlaneMisfit(model, _stations_from(record["checks"]))
    estimator = Estimator(model, misfit, Points(**record["probes"]))
    solver = PlaneSolver(model, misfit, estimator, Verdict(**record["verdict"]))
    if (mesh := record["mesh"]) is not None:
        triangles = Triangles(mesh["corners"], mesh["bulge"])
        solver.volume.elements = Elements(triangles, mesh["degree"], solver.volume.tol)
    return solver


def record_of_panels(panels: Panels) -> Record:
    """For ``Panels(outline, **record)``."""
    return entries(panels, "edge lo hi")


def _record_of_edge(edge: Edge) -> Record:
    return {"part": edge.part, **{name: getattr(edge, name).tolist() for name in _OF_AN_EDGE}}


def _edge_from(record: Record) -> Edge:
    return Edge(record["part"], *(np.array(record[name], float) for name in _OF_AN_EDGE))


def _record_of_stations(stations: Stations) -> Record:
    return {
        "points": record_of_points(stations.places.points),
        "places": entries(stations.places, "normals panel fraction"),
        "scales": entries(stations, "weights spacing exposure panel_limits"),
    }


def _stations_from(record: Record) -> Stations:
    return Stations(Places(Points(**record["points"]), **record["places"]), **record["scales"])
