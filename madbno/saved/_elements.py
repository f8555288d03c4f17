"""Version 3 of a saved operator: the entries of boundary elements."""

from dataclasses import replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.engines.elements._clearance import Clearance
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._estimate import Estimator
from madbno.engines.elements._fins import Fins
from madbno.engines.elements._inverse import inverse_of
from madbno.engines.elements._layout import AnyEquations, Layout
from madbno.engines.elements._mesh import Mesh
from madbno.engines.elements._screen_system import ScreenSystem
from madbno.engines.elements._screens import DenseInverse, Screens
from madbno.engines.elements._systems import system_of
from madbno.geometry._3d._panels import Panels
from madbno.geometry._3d._remesh import Remeshed
from madbno.linalg._maps import LinearMap
from madbno.linalg._skeleton_lu import Elimination, SkeletonLU
from madbno.problem._3d import Problem3D
from madbno.problem._zones import Zones
from madbno.saved._archive import Joined, Record
from madbno.saved._common import points_from, shared_record, validation_from
from madbno.saved._solid import cells_from, conditions_from, record_of_solid


def record_of_elements(engine: ElementEngine) -> Record:
    """A system that iterates has no factors. Its preconditioner is made again."""
    system = engine.system
    layout = system.layout
    mesh = layout.mesh
    estimator = engine.solver.estimator
    inverse = system.of_panels
    elements = {
        "corners": mesh.panels.corners,
        "normals": mesh.panels.normals,
        "face": mesh.face.astype(np.int64),
        "degree": mesh.degree.astype(np.int64),
        "exponent": mesh.exponent,
        "strength": mesh.strength,
        "is_exposed": mesh.is_exposed,
        "fins": {"corners": layout.fins.corners, "crease": layout.fins.crease.astype(np.int64)},
        "absorbers": layout.absorbers,
        "accuracy": layout.accuracy,
        "defect": estimator.defect,
        "zones": {
            "corners": estimator.clearance.zones.corners,
            "radii": estimator.clearance.zones.radii,
        },
        "factors": _record_of_factors(inverse) if isinstance(inverse, SkeletonLU) else None,
    }
    if layout.absorber_cells is not None:
        elements["absorber_cells"] = layout.absorber_cells.astype(np.int64)
    if isinstance(system, ScreenSystem) and (screens := layout.screens) is not None:
        elements["screens"] = {
            "vertices": screens.triangles.vertices,
            "triangles": screens.triangles.triangles.astype(np.int64),
            "face": screens.triangles.face.astype(np.int64),
            "layer": screens.layer.astype(np.int64),
            "factors": system.of_screens.factors,
            "pivots": system.of_screens.pivots.astype(np.int32),
        }
    solid = record_of_solid(system.conditions, engine.volume)
    return shared_record(engine.solver) | solid | {"elements": elements}


def elements_from(record: Record) -> ElementEngine:
    """The engine that `record_of_elements` wrote."""
    conditions = conditions_from(record)
    problem = conditions.problem
    assert isinstance(problem, Problem3D)
    domain = problem.domain
    own = record["elements"]
    mesh = Mesh(
        panels=Panels(corners=own["corners"], normals=own["normals"]),
        face=own["face"],
        degree=own["degree"],
        exponent=own["exponent"],
        strength=own["strength"],
        is_exposed=own["is_exposed"],
    )
    fins = Fins(corners=own["fins"]["corners"], crease=own["fins"]["crease"])
    layout = Layout(mesh=mesh, fins=fins, absorbers=own["absorbers"], accuracy=own["accuracy"])
    layout = replace(layout, absorber_cells=own.get("absorber_cells"))
    of_screens = None
    if (saved := own.get("screens")) is not None:
        triangles = Remeshed(saved["vertices"], saved["triangles"], saved["face"])
        screens = Screens(triangles, domain.faces.normals[triangles.face], saved["layer"])
        layout = replace(layout, screens=screens)
        of_screens = DenseInverse(saved["factors"], saved["pivots"])

    def inverse(equations: AnyEquations) -> LinearMap:
        if own["factors"] is None:
            return inverse_of(equations, layout.accuracy, False, lambda share: None)
        if (factors := _factors_from(own["factors"])).shape[0] != len(equations.layers):
            raise ValueError("its factors are not those of its panels")
        return factors

    scale = domain.frame.scale
    zones = Zones.of_balls(problem.domain.faces, own["zones"]["corners"], own["zones"]["radii"])
    clearance = Clearance(problem, problem.clearance * scale, zones)
    probes = points_from(record["probes"]).relative_to(domain.frame.center) * scale
    system = system_of(conditions, layout, inverse, of_screens)
    estimator = Estimator(system, clearance, probes, own["defect"])
    return ElementEngine(estimator, validation_from(record), cells_from(record, domain))


def _record_of_factors(factors: SkeletonLU) -> Record:
    """A row of the table for each box; their indices; and their matrices, row by row."""
    steps = factors.steps
    matrices = [m for s in steps for m in (s.weights, s.inverse, s.upper, s.lower) if m is not None]
    return {
        "sizes": np.array([(len(s.skeleton), len(s.rest)) for s in steps], np.int64),
        "indices": np.concatenate([np.append(s.skeleton, s.rest) for s in steps]).astype(np.int64),
        "entries": Joined(matrices),
        "is_symmetric": steps[0].lower is None,
        "is_complex": factors.dtype.kind == "c",
    }


def _factors_from(record: Record) -> SkeletonLU:
    """Their matrices are views of the record's one array."""
    entries, indices = record["entries"], record["indices"]
    kind = np.dtype(complex if record["is_complex"] else float)

    def taken(rows: int, columns: int, dtype: np.dtype[Any] = kind) -> Array:
        nonlocal entries
        matrix, entries = np.split(entries, [rows * columns * dtype.itemsize // 8])
        return matrix.view(dtype).reshape(rows, columns)

    steps = []
    for s, r in record["sizes"].tolist():
        skeleton, rest, indices = np.split(indices, [s, s + r])
        weights, inverse, upper = taken(s, r, np.dtype(float)), taken(r, r), taken(s, r)
        lower = None if record["is_symmetric"] else taken(s, r)
        steps.append(Elimination(skeleton, rest, weights, inverse, upper, lower))
    if len(entries) or len(indices):
        raise ValueError("its factors have more entries than their boxes use")
    return SkeletonLU(steps)
