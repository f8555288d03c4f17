"""Learn a boundary operator once, then solve an elliptic equation for many boundary conditions.

The names in `__all__`, and those of `madbno.nn` and `madbno.distributed`, are the public interface.
All else is private.
"""

import warnings as _warnings
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from types import ModuleType as _ModuleType

if _find_spec("madbno.summation._fmm") is None:
    raise ImportError(
        f"the madbno in {__path__[0]} is a source folder whose C++ is not built for this Python. "
        "Start Python in another folder to use an installed copy, or build this one with "
        "`pip install -e .`"
    )

# SciPy adds warning filters as it loads, and those are the host program's to set.
with _warnings.catch_warnings():
    from madbno._errors import AccuracyWarning, GeometryError, IllPosedError
    from madbno._threads import get_num_threads, set_num_threads
    from madbno.api._domain import Boundary, Domain
    from madbno.api._layer_potential import layer_potential
    from madbno.api._learn import learn
    from madbno.api._load import load
    from madbno.api._material import Material
    from madbno.api._operator import Operator
    from madbno.api._plan import Plan
    from madbno.api._point_potential import PointTree, point_potential
    from madbno.api._shapes import (
        box,
        curve,
        cylinder,
        disk,
        ellipsoid,
        extrude,
        half_space,
        polar,
        polygon,
        read,
        rectangle,
        revolve,
        sheet,
        slit,
        sphere,
        surface,
        triangulated,
        whole_space,
    )
    from madbno.api._solution import Solution
    from madbno.api._volume_potential import VolumePotential, volume_potential
    from madbno.engines.mfs._samplers import GradedSources
    from madbno.engines.mfs._trainers import LeastSquares
    from madbno.engines.paper._adam import Adam
    from madbno.engines.paper._pairs import RandomSources
    from madbno.equations._continuum import Elasticity, Stokes
    from madbno.equations._helmholtz import Helmholtz
    from madbno.equations._laplace import Laplace
    from madbno.equations._yukawa import Yukawa
    from madbno.geometry._mesh_data import CellData, VertexData
    from madbno.sources._free_fields import PlaneWave, PointSources, UniformField

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Adam",
    "Boundary",
    "CellData",
    "Domain",
    "Elasticity",
    "GeometryError",
    "GradedSources",
    "Helmholtz",
    "IllPosedError",
    "Laplace",
    "LeastSquares",
    "Material",
    "Operator",
    "Plan",
    "PlaneWave",
    "PointSources",
    "PointTree",
    "RandomSources",
    "Solution",
    "Stokes",
    "UniformField",
    "VertexData",
    "VolumePotential",
    "Yukawa",
    "box",
    "curve",
    "cylinder",
    "disk",
    "ellipsoid",
    "extrude",
    "get_num_threads",
    "half_space",
    "layer_potential",
    "learn",
    "load",
    "point_potential",
    "polar",
    "polygon",
    "read",
    "rectangle",
    "revolve",
    "set_num_threads",
    "sheet",
    "slit",
    "sphere",
    "surface",
    "triangulated",
    "volume_potential",
    "whole_space",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("distributed", "nn"):  # The second loads torch.
        return _import_module(f"madbno.{name}")
    raise AttributeError(f"module 'madbno' has no attribute {name!r}")
