"""Learn a boundary operator once, then solve an elliptic equation for many boundary conditions.

The names in `__all__`, and those of `madbno.nn` and `madbno.distributed`, are the public interface.
All else is private.
"""

import warnings as _warnings
from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

# SciPy adds warning filters as it loads, and those are the host program's to set.
with _warnings.catch_warnings():
    from madbno._errors import AccuracyWarning, GeometryError, IllPosedError
    from madbno._threads import get_num_threads, set_num_threads
    from madbno.equations._helmholtz import Helmholtz
    from madbno.equations._laplace import Laplace
    from madbno.equations._yukawa import Yukawa
    from madbno.geometry._2d._shapes import curve, disk, polar, polygon, rectangle
    from madbno.geometry._2d._triangulated import triangulated
    from madbno.geometry._3d._shapes import box, sphere, surface
    from madbno.geometry._boundary import Boundary
    from madbno.geometry._domain import Domain
    from madbno.io._read import read
    from madbno.learning._2d._pairs import RandomSources
    from madbno.learning._adam import Adam
    from madbno.learning._samplers import GradedSources
    from madbno.learning._trainers import LeastSquares
    from madbno.potentials._layer_potential import layer_potential
    from madbno.potentials._volume_potential import VolumePotential, volume_potential
    from madbno.solve._learn import learn
    from madbno.solve._load import load
    from madbno.solve._operator import Operator
    from madbno.solve._plan import Plan
    from madbno.solve._solution import Solution
    from madbno.summation._point_potential import PointTree, point_potential

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Adam",
    "Boundary",
    "Domain",
    "GeometryError",
    "GradedSources",
    "Helmholtz",
    "IllPosedError",
    "Laplace",
    "LeastSquares",
    "Operator",
    "Plan",
    "PointTree",
    "RandomSources",
    "Solution",
    "VolumePotential",
    "Yukawa",
    "box",
    "curve",
    "disk",
    "get_num_threads",
    "layer_potential",
    "learn",
    "load",
    "point_potential",
    "polar",
    "polygon",
    "read",
    "rectangle",
    "set_num_threads",
    "sphere",
    "surface",
    "triangulated",
    "volume_potential",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("distributed", "nn"):  # The second loads torch.
        return _import_module(f"madbno.{name}")
    raise AttributeError(f"module 'madbno' has no attribute {name!r}")
