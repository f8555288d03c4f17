"""The public way to learn an operator."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from madbno._arrays import Array, as_count, as_finite, as_positive, as_tolerance
from madbno._threads import blas_threads
from madbno._torch import as_device
from madbno.equations._equation import Equation, kernel_of
from madbno.geometry._2d._domain import Region2D
from madbno.geometry._3d._domain import Region3D
from madbno.geometry._domain import Domain, as_domain
from madbno.learning._2d._pairs import RandomSources
from madbno.learning._2d._problem import Problem2D
from madbno.learning._3d._problem import Problem3D
from madbno.learning._adam import Adam
from madbno.learning._samplers import GradedSources, Sampler
from madbno.learning._trainers import LeastSquares, TorchLeastSquares, Trainer
from madbno.solve._2d._mapping import learn_map
from madbno.solve._2d._refinement import refine_until_met
from madbno.solve._3d._refinement import learn_in_space
from madbno.solve._operator import Operator

_DEFAULT_TOL, _FACETED_TOL = 1e-8, 1e-3
_PAPER_NODES = 400
_OURS = {"sampler": (GradedSources, RandomSources), "trainer": (Adam,)}

T = TypeVar("T")


def learn(
    equation: Equation,
    domain: Domain,
    *,
    neumann: str | Iterable[str] = (),
    robin: Mapping[str, complex] | None = None,
    tol: float | None = None,
    resolution: float | None = None,
    sampler: Sampler | GradedSources | RandomSources | str | None = None,
    trainer: Trainer | Adam | None = None,
    device: Any = None,
    progress: bool | None = None,
    nodes: int | str | None = None,
) -> Operator:
    """Learn the map from the known boundary data to the unknown, from fundamental solutions.

    The operator checks itself on data that it was not trained on, and is refined until it meets
    `tol`. If it cannot, an `AccuracyWarning` says how far it got and why.

    Parameters
    ----------
    equation, domain
        What to solve, and where.
    neumann
        The parts on which ∂u/∂n is prescribed. On parts that are not named, u is.
    robin
        For each part on which ∂u/∂n + αu is prescribed, its α. A complex α, such as −ik for an
        absorbing wall, makes the solutions complex.
    tol
        The largest error in u that you accept, relative to the largest u. It is checked by an
        estimate, not a bound. The default is 1e-8, and 1e-3 on a surface of flat faces in 3D.
    resolution
        The shortest wavelength of your data along the boundary, or the width of their narrowest
        feature. The default allows for ten waves across the domain, and for twice the wavenumber.
        It also sets the mesh of `source_nodes`, which by default allows for five waves. In 3D both
        defaults allow for about two.
    sampler, trainer
        What chooses the samples (`GradedSources`), and what fits them (`LeastSquares`). The
        paper's are ``"paper"`` (`RandomSources`) and `Adam`, which takes that sampler by default.
    device
        ``"cuda"`` or ``"cpu"``, to fit with torch. The operator itself needs neither.
    progress
        Whether to show a bar. By default long work does, on a terminal or in a notebook.
    nodes
        ``"paper"`` for 400 uniform nodes and the trapezoidal rule, or another number of them.

    Raises
    ------
    IllPosedError
        If k is a resonance of the domain.
    MemoryError
        Before allocating, if the fit would not fit. In 3D it names a `tol` that would.

    Examples
    --------
    >>> import madbno as mb
    >>> op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1)), neumann=["top", "bottom"])
    >>> op.solve({"left": 0, "right": 1, "top": 0, "bottom": 0})([[0.25, 0.5]]).round(8)
    array([0.25])
    """
    domain = as_domain(domain)
    if isinstance(sampler, str):
        sampler = _by_name("sampler", sampler, RandomSources())
    if nodes is not None:
        nodes = (
            _by_name("nodes", nodes, _PAPER_NODES)
            if isinstance(nodes, str)
            else as_count(nodes, "nodes")
        )
    for name, part, method in (("sampler", sampler, "sources"), ("trainer", trainer, "fit")):
        if not (part is None or isinstance(part, _OURS[name]) or hasattr(part, method)):
            raise TypeError(f"{name} must have a method {method}(), and {part!r} has none")
    trainer = trainer or LeastSquares()
    if device is not None:
        device = as_device(device)
        if isinstance(trainer, LeastSquares):
            trainer = TorchLeastSquares(trainer, device)
        elif not isinstance(trainer, Adam):
            raise ValueError("device applies only to the trainers LeastSquares and Adam")
    parts: Any = (
        neumann if isinstance(neumann, Iterable) and not isinstance(neumann, str) else [neumann]
    )
    conditions = _conditions(domain, parts, {} if robin is None else robin)
    is_faceted = isinstance(domain, Region3D) and len(domain._facets) > 0
    tol = (_FACETED_TOL if is_faceted else _DEFAULT_TOL) if tol is None else as_tolerance(tol)
    resolution = None if resolution is None else as_positive(resolution, "resolution")
    if isinstance(domain, Region3D):
        if isinstance(trainer, Adam) or isinstance(sampler, RandomSources) or nodes is not None:
            raise ValueError("the paper's trainer, sampler and nodes are for domains in 2D")
        spatial = Problem3D(kernel_of(equation, domain.dim), domain, *conditions, tol, resolution)
        with blas_threads():
            solver = learn_in_space(spatial, sampler or GradedSources(), trainer, progress)
        return Operator(solver, np.zeros(0))

    assert isinstance(domain, Region2D)
    problem = Problem2D(kernel_of(equation, domain.dim), domain, *conditions, tol, resolution)
    with blas_threads():
        if isinstance(trainer, Adam) or isinstance(sampler, RandomSources) or nodes is not None:
            if problem.alpha.any() or domain._is_exterior:
                raise ValueError(
                    "the paper's trainer, sampler and nodes take no Robin condition and no exterior"
                )
            return learn_map(problem, sampler or RandomSources(), trainer, nodes, device, progress)
        _, solver = refine_until_met(problem, sampler or GradedSources(), trainer, progress)
    return Operator(solver, np.zeros(0))


def _conditions(
    domain: Domain, neumann: Iterable[str], robin: Mapping[str, complex]
) -> tuple[Array, Array]:
    """On which edges ∂u/∂n + αu is given, and each edge's α."""
    if not isinstance(robin, Mapping):
        raise TypeError(f"robin must be a dict from parts to their α, not {robin!r}")
    is_neumann = domain._pieces_of(neumann)
    alpha = np.zeros(len(is_neumann), complex)
    for part, value in robin.items():
        edges, number = domain._pieces_of([part]), as_finite(value, f"robin[{part!r}]")
        if number.ndim:
            raise TypeError(
                f"robin[{part!r}] must be one number, not an array of shape {number.shape}"
            )
        if is_neumann[edges].any():
            raise ValueError(f"the part {part!r} is in both neumann and robin")
        if alpha[edges].any() and (alpha[edges] != number)[alpha[edges] != 0].any():
            raise ValueError(f"the part {part!r} overlaps another, whose α is not the same")
        alpha[edges] = number
    return is_neumann | domain._pieces_of(robin), alpha if alpha.imag.any() else alpha.real.copy()


def _by_name(argument: str, name: str, papers: T) -> T:
    if name != "paper":
        raise ValueError(f"the only name for {argument} is 'paper', not {name!r}")
    return papers
