"""A saved operator: the entries of boundary elements."""

import numpy as np

from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._learner import Learner
from madbno.engines.elements._mesh import Mesh
from madbno.engines.elements._surface import Surface
from madbno.saved._archive import Record
from madbno.saved._common import record_of_problem
from madbno.saved._solid import cells_from, conditions_from, record_of_solid


def record_of_elements(engine: ElementEngine) -> Record:
    """The mesh as far as it has been refined. Its integrals and factors are found again on use."""
    mesh, accuracy = engine.learner.state
    elements = {
        "vertices": mesh.vertices,
        "triangles": mesh.triangles.astype(np.int64),
        "root": mesh.root.astype(np.int64),
        "degree": mesh.degree.astype(np.int64),
        "accuracy": accuracy,
    }
    solid = record_of_solid(engine.conditions, engine.volume)
    return record_of_problem(engine.conditions.problem) | solid | {"elements": elements}


def elements_from(record: Record) -> ElementEngine:
    """The engine that `record_of_elements` wrote.

    Versions 3 to 5 held the panels of a single layer. Those start again from their nodes.
    """
    surface = Surface(conditions_from(record))
    own, saved = record["elements"], None
    if "root" in own:
        mesh = Mesh(surface, own["vertices"], own["triangles"], own["root"], own["degree"])
        saved = mesh, own["accuracy"]
    volume = surface.problem.volume(cells_from(record, surface.domain))
    return ElementEngine(Learner(surface, saved), volume)
