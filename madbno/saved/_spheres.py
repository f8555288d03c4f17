"""Version 5 of a saved operator: the entries of series on spheres."""

import numpy as np

from madbno.engines.spheres._degrees import Degrees
from madbno.engines.spheres._engine import SphereEngine
from madbno.engines.spheres._solver import Solver
from madbno.engines.spheres._system import System
from madbno.saved._archive import Record
from madbno.saved._common import shared_record, validation_from
from madbno.saved._solid import conditions_from, record_of_solid


def record_of_spheres(engine: SphereEngine) -> Record:
    """Only the degrees were chosen. The matrix follows from them, and is inverted again."""
    degrees = engine.solver.system.degrees
    series = {
        "family": degrees.family.astype(np.int64),
        "coupled": degrees.coupled.astype(np.int64),
        "is_coupled": degrees.is_coupled,
    }
    solid = record_of_solid(engine.conditions, engine.volume)
    return shared_record(engine.solver) | solid | {"series": series}


def spheres_from(record: Record) -> SphereEngine:
    """The engine that `record_of_spheres` wrote."""
    own = record["series"]
    degrees = Degrees(own["family"], np.array(record["grids"]), own["coupled"], own["is_coupled"])
    return SphereEngine(Solver(System(conditions_from(record), degrees), validation_from(record)))
