"""What a saved operator holds in either dimension; docs/files.md lists the entries.

A record has all that learning chose or fitted, so that no later tuning can change its answers.
What follows from that by formula is worked out again. The keys, here and in the records of the
plane and of space, are format version 1: to change one, raise the version in `_storage`, and go on
reading the old. The files in tests/saved stay for good.
"""

from typing import TypeVar

from madbno._arrays import Array
from madbno._storage import Record
from madbno.equations._equation import Equation
from madbno.geometry._domain import Domain
from madbno.kernels._points import Points
from madbno.learning._problem import Problem
from madbno.learning._torch import ExplicitQR
from madbno.learning._trainers import Cholesky, Fit, RidgeQR
from madbno.solve._solver import Solver

P = TypeVar("P", bound=Problem)


def entries(item: object, names: str) -> Record:
    """Some attributes, under their own names."""
    return {name: getattr(item, name) for name in names.split()}


def record_of_points(points: Points) -> Record:
    """For ``Points(**record)``."""
    return entries(points, "anchors offsets")


def shared_record(solver: Solver) -> Record:
    """The problem, less its domain's shape, and how the model did on test data."""
    problem = solver.model.problem
    kind = next(k for k in Equation.__subclasses__() if isinstance(problem.equation, k))
    return {
        "dimension": problem.domain.dim,
        "equation": {"name": kind.__name__, "arguments": vars(problem.equation)},
        "problem": entries(problem, "is_neumann alpha tol resolution sharpening"),
        "frame": entries(problem.domain._frame, "center extent size"),
        "is_exterior": problem.domain._is_exterior,
        "probes": record_of_points(solver.estimator.probes.points),
        "verdict": entries(solver.verdict, "error where is_global strength"),
    }


def problem_from(record: Record, kind: type[P], domain: Domain) -> P:
    """The problem of `shared_record`."""
    kinds = {k.__name__: k for k in Equation.__subclasses__()}
    equation = kinds[record["equation"]["name"]](**record["equation"]["arguments"])
    return kind(equation, domain, **record["problem"])


def record_of_fit(fit: Fit) -> Record:
    """Its factors."""
    if isinstance(fit, RidgeQR):
        return {"method": "reflections", **entries(fit, "r v t")}
    if isinstance(fit, ExplicitQR):
        return {"method": "qr", **entries(fit, "q r")}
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
    if method == "qr":
        return ExplicitQR(record["q"], record["r"])
    if method == "cholesky" and inputs is not None:
        return Cholesky(inputs, record["r"])
    raise ValueError(f"its fit has the unknown method {method!r}")
