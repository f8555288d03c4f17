"""What a saved operator holds, and the way to load one.

The table below is format version 1. It lists all that was worked out in learning, so that no later
tuning can change a saved operator's answers. To rename, add or drop a class or a field here, raise
`_storage.VERSION` and convert the older entries as they are read. The files in tests/saved stay
for good.
"""

import os
from pathlib import Path

from madbno import _storage
from madbno.equations._helmholtz import Helmholtz
from madbno.equations._laplace import Laplace
from madbno.equations._yukawa import Yukawa
from madbno.geometry._plane._boundary import PlaneBoundary
from madbno.geometry._plane._corners import Corners
from madbno.geometry._plane._domain import PlaneDomain
from madbno.geometry._plane._edge import Edge
from madbno.geometry._plane._outline import Outline
from madbno.geometry._plane._panels import Panels
from madbno.geometry._plane._triangles import Triangles
from madbno.geometry._space._boundary import SpaceBoundary
from madbno.geometry._space._domain import SpaceDomain, Sphere
from madbno.geometry._space._faces import Faces
from madbno.geometry._space._remesh import Remeshed
from madbno.geometry._space._repair import Facets
from madbno.kernels._points import Points
from madbno.learning._plane._mapped import MappedModel
from madbno.learning._plane._model import PlaneModel
from madbno.learning._plane._problem import PlaneProblem
from madbno.learning._plane._samples import PlaneSamples
from madbno.learning._samples import Reading
from madbno.learning._space._model import SmoothFirst, SpaceModel
from madbno.learning._space._problem import SpaceProblem
from madbno.learning._space._samples import SpaceSamples
from madbno.learning._space._stations import Stations
from madbno.learning._space._zones import Zones
from madbno.learning._torch import ExplicitQR
from madbno.learning._trainers import Cholesky, RidgeQR
from madbno.quadrature._plane._elements import Elements
from madbno.quadrature._plane._source import PlaneVolume
from madbno.quadrature._space._charges import Charges
from madbno.quadrature._space._elements import Cells, Skin
from madbno.quadrature._space._smooth import Polynomials
from madbno.quadrature._space._source import SpaceVolume
from madbno.solve._estimate import Estimator
from madbno.solve._forcing import Forcing
from madbno.solve._operator import Operator
from madbno.solve._plane._misfit import PlaneMisfit
from madbno.solve._plane._singular import CornerWatch
from madbno.solve._plane._trapezoid import TrapezoidOperator
from madbno.solve._plane._validation import PlaneSolver, PlaneVerdict
from madbno.solve._report import Verdict
from madbno.solve._solver import Solver
from madbno.solve._space._misfit import EdgeWatch, SpaceMisfit

# A field marked ? is saved if it has been built.
_FIELDS: dict[type, str] = {
    Laplace: "",
    Helmholtz: "k",
    Yukawa: "kappa",
    Points: "anchors offsets",
    PlaneDomain: (
        "_triangles _loops _outline _loop_sizes _center _extent _size _is_exterior "
        "_rounding _per_unit"
    ),
    Edge: "part start end breaks series knots",
    Outline: (
        "edges loop previous next starts ends piece_edge piece_lo piece_hi _last_piece "
        "series derivative"
    ),
    Triangles: "corners bulge",
    Corners: "anchors points direction is_real angle exponent radius may_jump",
    PlaneBoundary: (
        "_panels _order _singular _domain _points _nodes _normals _weights _piece _tol"
    ),
    Panels: "outline edge lo hi",
    SpaceDomain: (
        "_facets _balls _names _center _extent _size _is_exterior _rounding _per_unit "
        "_spheres ?_faces"
    ),
    Facets: "vertices triangles part",
    Sphere: "center radius sign part",
    Faces: (
        "vertices of_triangle part normals area middles ends beside deviation lengths "
        "tangents angles"
    ),
    SpaceBoundary: (
        "_mesh _degree _grids _each _on_triangles _on_spheres _x _domain _points "
        "_nodes _normals _weights _piece _tol"
    ),
    Remeshed: "vertices triangles face",
    PlaneVolume: "domain tol equation _particular _backend frequency ?elements",
    Elements: "triangles degree _tol nodes",
    Charges: "count points segments densities on_segments triangles on_triangles",
    SpaceVolume: (
        "domain tol equation particular backend polynomials _degree _measure _size frequency ?mesh"
    ),
    Polynomials: "_half _shift",
    Cells: "corners degree volumes nodes weights",
    Skin: "corners thickness nodes _offset weights",
    PlaneModel: (
        "problem boundary samples is_neumann alpha bodies means fine weights piece _spread fit"
    ),
    PlaneProblem: "equation domain is_neumann alpha tol resolution sharpening ?corners",
    PlaneSamples: "equation sources radiates sink size dtype per_unit _scaled",
    RidgeQR: "_r _v _t",
    Reading: "samples points normals is_flux alpha",
    MappedModel: (
        "problem boundary samples is_neumann alpha bodies means fine weights piece "
        "_spread fit boundary_map _to_values _values"
    ),
    ExplicitQR: "q r",
    SpaceModel: (
        "problem boundary samples is_neumann alpha bodies means stations interpolation "
        "weights piece _spread _inputs fit"
    ),
    SpaceProblem: "equation domain is_neumann alpha tol resolution sharpening",
    SpaceSamples: "equation domain radiates dtype charges _goal scale mix",
    Stations: "x normals piece length crease cell local",
    SmoothFirst: "rest deep",
    Cholesky: "_x _r",
    Zones: "jumps _starts _tangents _lengths _widths _corners _radii _powers",
    Operator: "_solver _model _history",
    PlaneSolver: "_volume model estimator verdict watch forcing at_nodes",
    Estimator: "_model misfit probes _free _influence amplification _floor",
    PlaneMisfit: (
        "_between _spread known _weights _tails _settled panel piece points panel_limits _edge"
    ),
    PlaneVerdict: "error where is_global strength rows misfit",
    CornerWatch: "_model _domain _corners _joints _jumps",
    Forcing: "model volume gain centered _probes_in",
    TrapezoidOperator: (
        "_solver _model _history _boundary _is_neumann _spacing _onto_judge _checks _transpose"
    ),
    Solver: "model estimator verdict watch forcing at_nodes",
    SpaceMisfit: "_model points piece _sampled unseen",
    Verdict: "error where is_global strength",
    EdgeWatch: "_model _zones _shown _places _beside _limits",
}

for _type, _text in _FIELDS.items():
    _storage.KINDS[_type.__name__] = _storage.Kind(
        _type,
        [name for name in _text.split() if name[0] != "?"],
        [name[1:] for name in _text.split() if name[0] == "?"],
    )


def load(path: str | os.PathLike[str]) -> Operator:
    """The operator that `Operator.save` wrote. No code from the file is run.

    Raises
    ------
    ValueError
        If the file is damaged, or from a newer madbno.
    """
    op = _storage.load(Path(path))
    if not isinstance(op, Operator):
        raise ValueError(f"{path} is damaged, or is not a saved operator")
    return op
