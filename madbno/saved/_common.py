"""A saved operator: the entries that both dimensions share.

Every key of the file is written out as a string, here and in the records of 2D and 3D, so that no
renaming in the code can change the format. README.md here lists the keys. To change one, raise the
version and go on reading the old. The files in tests/saved stay for good.

A record has all that learning chose or fitted, so that no later tuning can change its answers. What
follows from that by formula is worked out again.
"""

from typing import TypeVar

import numpy as np

from madbno._arrays import Array
from madbno.engines._solver import CheckedSolver
from madbno.equations._continuum import Elasticity, Stokes
from madbno.equations._equation import Equation, any_kernel_of, kernel_of
from madbno.equations._helmholtz import Helmholtz
from madbno.equations._laplace import Laplace
from madbno.equations._yukawa import Yukawa
from madbno.geometry._frame import Frame
from madbno.geometry._region import Region
from madbno.linalg._hierarchical import HierarchicalQR
from madbno.linalg._ridge import Cholesky, ExplicitQR, Fit, RidgeQR
from madbno.problem._media import Medium
from madbno.problem._periodic import Pair
from madbno.problem._problem import Problem
from madbno.problem._report import Validation
from madbno.problem._rows import Rows
from madbno.saved._archive import Record
from madbno.saved._sweep import record_of_sweep, sweep_from
from madbno.summation._points import Points

P = TypeVar("P", bound=Problem)


def record_of_points(points: Points) -> Record:
    """The record that `points_from` reads."""
    cells = {} if points.cell is None else {"cell": points.cell.astype(np.int64)}
    return {"anchors": points.anchors, "offsets": points.offsets} | cells


def points_from(record: Record) -> Points:
    """The points that a record holds."""
    return Points(anchors=record["anchors"], offsets=record["offsets"], cell=record.get("cell"))


def shared_record(solver: CheckedSolver) -> Record:
    """The problem, and how the fit did on test data."""
    probes = {"probes": record_of_points(solver.forcing.probes)}
    return record_of_problem(solver.problem) | probes | record_of_validation(solver.validation)


def record_of_validation(validation: Validation) -> Record:
    """The record that `validation_from` reads."""
    return {
        "verdict": {
            "error": validation.error,
            "where": validation.where,
            "is_global": validation.is_global,
            "strength": validation.strength,
        },
    }


def record_of_problem(problem: Problem) -> Record:
    """The problem, less its domain's shape."""
    frame = problem.domain.frame
    return {
        "dimension": problem.domain.dim,
        "equation": _record_of_equation(problem.kernel.equation),
        "problem": {
            "is_neumann": problem.rows.has_slope,
            "alpha": problem.rows.stiffness,
            "tol": problem.tol,
            "resolution": problem.resolution,
            "sharpening": problem.tol_factor,
        }
        | ({"clearance": problem.clearance} if problem.clearance else {})
        | ({"floating": problem.floating} if problem.floating else {})
        | ({"periodic": list(map(_record_of_pair, problem.periodic))} if problem.periodic else {})
        | ({"slip": problem.slip} if problem.slip else {})
        | ({"media": list(map(_record_of_medium, problem.media))} if problem.has_media else {}),
        "frame": {"center": frame.center, "extent": frame.extent, "size": frame.size},
        "is_exterior": problem.domain.is_exterior,
    }


def frame_from(record: Record) -> Frame:
    """The frame in a `shared_record`."""
    frame = record["frame"]
    return Frame(center=frame["center"], extent=frame["extent"], size=frame["size"])


def validation_from(record: Record) -> Validation:
    """The result of the validation in a `shared_record`."""
    found = record["verdict"]
    return Validation(
        error=found["error"],
        where=found["where"],
        is_global=found["is_global"],
        strength=found["strength"],
    )


def problem_from(record: Record, kind: type[P], domain: Region) -> P:
    """The problem in a `shared_record`."""
    problem = record["problem"]
    kernel = any_kernel_of(_equation_from(record["equation"]), domain.dim)
    rows = Rows.robin(problem["is_neumann"], problem["alpha"])
    return kind(
        kernel=kernel,
        domain=domain,
        rows=rows.in_units_of_u(domain.frame.size) if kernel.components > 1 else rows,
        tol=problem["tol"],
        resolution=problem["resolution"],
        tol_factor=problem["sharpening"],
        clearance=problem.get("clearance", 0.0),
        floating=tuple(problem.get("floating", ())),
        slip=tuple(problem.get("slip", ())),
        periodic=tuple(_pair_from(own) for own in problem.get("periodic", ())),
        given_media=tuple(_medium_from(own, domain.dim) for own in problem.get("media", ())),
    )


def _record_of_pair(pair: Pair) -> Record:
    return {"parts": pair[:2], "factor": [pair.factor.real, pair.factor.imag]}


def _pair_from(record: Record) -> Pair:
    (first, second), (real, imaginary) = record["parts"], record["factor"]
    return Pair(first, second, complex(real, imaginary) if imaginary else real)


def _record_of_medium(medium: Medium) -> Record:
    a = medium.coefficient
    return {
        "equation": _record_of_equation(medium.kernel.equation),
        "coefficient": [a.real, a.imag],
    }


def _medium_from(record: Record, dim: int) -> Medium:
    real, imaginary = record["coefficient"]
    kernel = kernel_of(_equation_from(record["equation"]), dim)
    return Medium(kernel, complex(real, imaginary) if imaginary else real)


def _record_of_equation(equation: Equation) -> Record:
    if isinstance(equation, Helmholtz) and isinstance(k := equation.k, complex):
        return {"name": "Helmholtz", "arguments": {"k": k.real, "loss": k.imag}}
    if isinstance(equation, Helmholtz):
        return {"name": "Helmholtz", "arguments": {"k": equation.k}}
    if isinstance(equation, Yukawa):
        return {"name": "Yukawa", "arguments": {"kappa": equation.kappa}}
    if isinstance(equation, Stokes):
        return {"name": "Stokes", "arguments": {"viscosity": equation.viscosity}}
    if isinstance(equation, Elasticity):
        arguments = {"young": equation.young, "poisson": equation.poisson, "plane": equation.plane}
        return {"name": "Elasticity", "arguments": arguments}
    assert isinstance(equation, Laplace)
    return {"name": "Laplace", "arguments": {}}


def _equation_from(record: Record) -> Equation:
    if record["name"] == "Helmholtz":
        return Helmholtz(complex(record["arguments"]["k"], record["arguments"].get("loss", 0.0)))
    if record["name"] == "Yukawa":
        return Yukawa(record["arguments"]["kappa"])
    if record["name"] == "Stokes":
        return Stokes(record["arguments"]["viscosity"])
    if record["name"] == "Elasticity":
        return Elasticity(*(record["arguments"][key] for key in ("young", "poisson", "plane")))
    if record["name"] == "Laplace":
        return Laplace()
    raise ValueError(f"its equation has the unknown name {record['name']!r}")


def record_of_fit(fit: Fit) -> Record:
    """The record of a fit's factors."""
    if isinstance(fit, RidgeQR):
        return {"method": "reflections", "r": fit.r, "v": fit.v, "t": fit.t}
    if isinstance(fit, ExplicitQR):
        return {"method": "qr", "q": fit.q, "r": fit.r}
    if isinstance(fit, HierarchicalQR):
        return {"method": "steps", **record_of_sweep(fit.sweep)}
    if isinstance(fit, Cholesky):
        return {"method": "cholesky", "r": fit.r}
    raise TypeError(
        f"the operator holds a {type(fit).__name__}, which cannot be saved as arrays. "
        "One from a trainer of your own can only be pickled"
    )


def fit_from(record: Record, inputs: Array | None = None) -> Fit:
    """The fit of `record_of_fit`. Cholesky's needs the inputs that it was made for."""
    method = record["method"]
    if method == "reflections":
        return RidgeQR(record["r"], record["v"], record["t"])
    if method == "steps":
        return HierarchicalQR(sweep_from(record))
    if method == "qr":
        return ExplicitQR(record["q"], record["r"])
    if method == "cholesky" and inputs is not None:
        return Cholesky(inputs, record["r"])
    raise ValueError(f"its fit has the unknown method {method!r}")
