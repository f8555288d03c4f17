"""A solver in space as a record for a file, and back."""

from madbno._storage import Record
from madbno.geometry._domain import Frame
from madbno.geometry._space._boundary import SpaceBoundary
from madbno.geometry._space._domain import SpaceDomain, Sphere
from madbno.geometry._space._faces import Faces
from madbno.geometry._space._remesh import Remeshed
from madbno.geometry._space._repair import Facets
from madbno.kernels._points import Points
from madbno.learning._space._model import SmoothFirst, SpaceModel
from madbno.learning._space._problem import SpaceProblem
from madbno.learning._space._samples import SpaceSamples
from madbno.learning._space._stations import Stations
from madbno.learning._space._zones import Zones
from madbno.quadrature._space._charges import Charges
from madbno.quadrature._space._elements import Cells, Skin
from madbno.solve._record import entries, fit_from, problem_from, record_of_fit, shared_record
from madbno.solve._report import Verdict
from madbno.solve._space._misfit import SpaceMisfit, estimator_of
from madbno.solve._space._solver import SpaceSolver

_OF_CHARGES = "count points segments densities on_segments triangles on_triangles"


def record_in_space(solver: SpaceSolver) -> Record:
    """With the mesh for sources, if that has been made."""
    model, domain = solver.model, solver.model.problem.domain
    boundary, samples, mesh = model.boundary, model.samples, None
    if "mesh" in vars(solver.volume):
        cells, skin = solver.volume.mesh
        mesh = {"cells": entries(cells, "corners degree"), "skin": entries(skin, "corners sphere")}
    return shared_record(solver) | {
        "parts": domain._labels,
        "facets": entries(domain._facets, "vertices triangles part"),
        "spheres": [entries(ball, "center radius sign part") for ball in domain._balls],
        "faces": entries(domain._faces, "of_triangle ends beside bent"),
        "triangles": entries(boundary._mesh, "vertices triangles face"),
        "degree": boundary._degree,
        "grids": boundary._grids,
        "charges": entries(samples.charges, _OF_CHARGES),
        "samples": entries(samples, "scale mix"),
        "stations": entries(model.stations, "x normals piece length crease cell local"),
        "weights": model.weights,
        "equations": model.equations,
        "fit": record_of_fit(model.fit.rest),
        "norm_of_deep": model.fit.norm,
        "zones": entries(solver.zones, "jumps widths corners radii powers"),
        "unseen": solver.estimator.misfit.unseen,
        "mesh": mesh,
    }


def solver_in_space(record: Record) -> SpaceSolver:
    """The solver of `record_in_space`."""
    facets, balls = Facets(**record["facets"]), [Sphere(**ball) for ball in record["spheres"]]
    frame = Frame(**record["frame"])
    domain = SpaceDomain(facets, balls, record["parts"], record["is_exterior"], frame)
    vertices = domain._into_frame(facets.vertices)
    domain._faces = Faces(vertices, facets.triangles, facets.part, **record["faces"])
    problem = problem_from(record, SpaceProblem, domain)

    triangles, equations = Remeshed(**record["triangles"]), record["equations"]
    samples = SpaceSamples(problem, Charges(**record["charges"]))
    samples.scale, samples.mix = record["samples"]["scale"], record["samples"]["mix"]
    model = SpaceModel(
        problem,
        SpaceBoundary(domain, triangles, record["degree"], record["grids"], problem.tol),
        samples,
        Stations(**record["stations"]),
        record["weights"],
        equations,
    )
    deep = equations[: len(samples.mix)]
    model.fit = SmoothFirst(fit_from(record["fit"], equations), deep, record["norm_of_deep"])

    zones = Zones(domain._faces, **record["zones"])
    misfit = SpaceMisfit(model, zones, record["unseen"])
    estimator = estimator_of(misfit, Points(**record["probes"]))
    solver = SpaceSolver(model, zones, estimator, Verdict(**record["verdict"]))
    if (mesh := record["mesh"]) is not None:
        solver.volume.mesh = Cells(**mesh["cells"]), Skin(domain, **mesh["skin"])
    return solver
