"""The public way to learn an operator."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import (
    Array,
    as_count,
    as_finite,
    as_points,
    as_positive,
    as_tolerance,
    real_if_possible,
)
from madbno._errors import place
from madbno._threads import blas_threads
from madbno._torch import as_device
from madbno.api._domain import Boundary, Domain, region_of
from madbno.api._material import Material, media_of
from madbno.api._operator import Operator
from madbno.engines._choice import Method, learned
from madbno.engines._images import at_originals
from madbno.engines._periodic import learn_periodic
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._trainers import LeastSquares, Trainer
from madbno.engines.paper._adam import Adam
from madbno.engines.paper._pairs import RandomSources
from madbno.equations._continuum import Continuum, Stokes
from madbno.equations._equation import Equation, any_kernel_of
from madbno.geometry._3d._nesting import nested
from madbno.geometry._3d._region import Region3D
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._planes import Planes
from madbno.geometry._region import BARE, Region
from madbno.problem._2d import Problem2D
from madbno.problem._3d import Problem3D
from madbno.problem._media import Medium
from madbno.problem._mirrors import Mirrors
from madbno.problem._periodic import Pair
from madbno.problem._rows import Rows

_DEFAULT_TOL = 1e-8
_FACETED_TOL = 1e-3
_PAPER_NODES = 400

T = TypeVar("T")


class Sampler(Protocol):
    """What `learn` asks of a sampler other than its own."""

    def sources(self, domain: Domain, boundary: Boundary) -> ArrayLike:
        """Points (s, d) outside the domain, each the pole of one fundamental solution."""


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
    clearance: float | None = None,
    floating: str | Iterable[str] = (),
    coefficient: complex = 1,
    materials: Material | Iterable[Material] = (),
    slip: str | Iterable[str] = (),
    periodic: Iterable[tuple[str, str] | tuple[str, str, complex]] = (),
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
        The largest error in u that you accept, relative to the largest u, less any offset that
        solves the problem. Derivatives may have ten times as much. It is checked by an estimate,
        not a bound. The default is 1e-8, and in 3D 1e-3 unless there are only whole spheres.
    resolution
        The shortest wavelength of your data along the boundary, or the width of their narrowest
        feature. The default allows for ten waves across the domain, and for twice the wavenumber.
        It also sets the mesh of `source_nodes`, which by default allows for five waves. In 3D both
        defaults allow for about two. Arrays must be resolved; functions are refined for.
    sampler, trainer
        What chooses the samples (`GradedSources`), and what fits them (`LeastSquares`). The
        paper's are ``"paper"`` (`RandomSources`) and `Adam`, which takes that sampler by default.
    device
        ``"cuda"`` or ``"cpu"``, for torch to factor dense matrices. The factors come back.
    progress
        Whether to show a bar. By default long work does, on a terminal or in a notebook.
    nodes
        ``"paper"`` for 400 uniform nodes and the trapezoidal rule, or another number of them.
    clearance
        On a mesh in 3D, refine now for points at least this far from the boundary. Without it, the
        operator refines when a result needs that. Either way `tol` holds at closer points too.
    floating
        The parts on which u is an unknown constant, as on an isolated conductor. The datum of each
        is its total flux, ∫ ∂u/∂n ds: one number, or in a dict an array (..., 1).
    coefficient, materials
        The equation is ∇·(a∇u) + a k²u = f, or with − a κ²u, where a is the `coefficient`, real or
        complex. Each `Material` replaces a and the equation within its shape, later ones on top.
        u and a ∂u/∂n are continuous. Wherever ∂u/∂n is given or returned, it is then a ∂u/∂n.
    slip
        For `Stokes` and `Elasticity`, the parts on which u·n is prescribed and there is no
        tangential traction. Their `neumann` parts take the traction σn, and their `floating` parts
        are rigid bodies, whose datum is the outer force followed by the torque about the centroid.
    periodic
        In 2D, pairs of parts of which the second is the first shifted by s, and any Bloch factor β.
        Then u(x + s) = β u(x) + the second's datum, and likewise the flux. The first takes no data.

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
    region = region_of(domain)
    region.require_room()
    neumann = _as_parts(neumann)
    rows = _rows(region, neumann, {} if robin is None else robin)
    floating = _floating(region, _as_parts(floating), rows)
    if isinstance(equation, Continuum):
        others: dict[str, Any] = {
            "robin": robin,
            "materials": materials,
            "coefficient": coefficient != 1,
        }
        others |= {"sampler": sampler, "trainer": trainer, "nodes": nodes, "device": device}
        _require_none(equation, region, others)
        media, shapes = [Medium(any_kernel_of(equation, region.dim))], list[Region]()
        rows = rows.in_units_of_u(region.frame.size)
    else:
        media, shapes = media_of(region, equation, coefficient, materials)
    slip = _slip(equation, region, _as_parts(slip), rows, floating)
    mirrors = Mirrors(Planes.none(region.dim))
    above = None
    if isinstance(region, HalfSpace) and isinstance(equation, Continuum):
        above, region = region, _above_a_wall(equation, region, [*neumann, *slip])
        rows = _rows(region, neumann, {}).in_units_of_u(region.frame.size)
    elif isinstance(region, HalfSpace):
        mirrors = Mirrors.of(region.planes, rows)
        rows, floating = rows[: -len(region.planes)], mirrors.with_images(floating)
        region = region.for_engines(mirrors.rigid)
    method = _method(
        Domain(region) if len(mirrors.planes) else domain, sampler, trainer, nodes, device
    )
    solids = [each for each in (region, *shapes) if isinstance(each, Region3D)]
    is_faceted = any(len(solid.facets) for solid in solids)
    if solids and shapes and not is_faceted:
        is_faceted = nested(region, shapes) is None  # Spheres that meet become triangles.
    tol = (_FACETED_TOL if is_faceted else _DEFAULT_TOL) if tol is None else as_tolerance(tol)
    resolution = None if resolution is None else as_positive(resolution, "resolution")
    if clearance is not None:
        clearance = _as_clearance(clearance)

    kind: Any = Problem3D if region.dim == 3 else Problem2D
    is_plain = len(media) == 1 and media[0].coefficient == 1
    problem = kind(
        *(media[0].kernel, region, rows, tol, resolution),
        floating=floating,
        slip=slip,
        above=above,
        periodic=_pairs(equation, domain, periodic, rows, floating, slip),
        given_media=() if is_plain else tuple(media),
    )
    if problem.periodic:
        if not method.is_the_default:
            raise ValueError("a periodic cell takes only the default method")
        with blas_threads():
            cell = learn_periodic(problem, lambda p: learned(p, shapes, method, None, progress)[0])
        return Operator(cell, domain, np.zeros(0), True, mirrors)
    with blas_threads(), at_originals(mirrors.planes):
        engine, history = learned(problem, shapes, method, clearance, progress)
    return Operator(engine, domain, history, method.is_the_default, mirrors)


def _as_parts(parts: Any) -> list[Any]:
    return list(parts) if isinstance(parts, Iterable) and not isinstance(parts, str) else [parts]


def _floating(domain: Region, parts: list[str], rows: Rows) -> tuple[str, ...]:
    """Check the floating parts. Each must be insulated from wherever else u is held."""
    domain.pieces_of(parts)
    names = tuple(dict.fromkeys(parts))
    for part in names:
        own = domain.pieces_of([part])
        if domain.marked(BARE)[own].any():
            raise ValueError(f"the part {part!r} is the plane of a half space, and cannot float")
        if not rows.gives_u[own].all():
            raise ValueError(f"the part {part!r} is in both floating and neumann or robin")
        if domain.pieces_of(set(names) - {part})[own].any():
            raise ValueError(f"the floating part {part!r} overlaps another floating part")
        pairs = domain.neighbours()
        others = pairs[own[pairs[:, ::-1]] & ~own[pairs] & rows.gives_u[pairs]]
        if len(others):
            raise ValueError(
                f"the floating part {part!r} touches {domain.part_of(others[0])!r}, on which u is "
                "held too, so the flux between them would be infinite. Give both one name, or put "
                "a Neumann part between them"
            )
    return names


def _slip(
    equation: Equation, domain: Region, parts: list[str], rows: Rows, floating: tuple[str, ...]
) -> tuple[str, ...]:
    if parts and not isinstance(equation, Continuum):
        raise ValueError(f"slip is for Stokes and Elasticity; for {equation} use neumann")
    for part in parts:
        if (rows.has_slope | domain.pieces_of(floating))[domain.pieces_of([part])].any():
            raise ValueError(f"the part {part!r} is in both slip and neumann or floating")
    return tuple(dict.fromkeys(parts))


def _pairs(
    equation: Equation, domain: Domain, periodic: Any, rows: Rows, floating: Any, slip: Any
) -> tuple[Pair, ...]:
    """Check the periodic pairs."""
    given, region, pairs = _as_parts(periodic), region_of(domain), []
    for own in [given] if given and isinstance(given[0], str) else given:
        if isinstance(own, str) or len(own := _as_parts(own)) not in (2, 3):
            raise TypeError(
                f"periodic takes two parts, and any Bloch factor, at a time, not {own!r}"
            )
        factor = real_if_possible(as_finite(own[2] if len(own) > 2 else 1.0, "a Bloch factor"))
        if factor.ndim or not factor or (isinstance(equation, Continuum) and factor != 1):
            raise ValueError(
                f"a Bloch factor is one number but 0, for a scalar equation, not {own[2]!r}"
            )
        pairs.append(Pair(own[0], own[1], factor.item()))
    if not pairs:
        return ()
    if region.dim != 2 or region.is_exterior or not region.has_nodes.all():
        raise ValueError("a periodic cell is a bounded domain in 2D, with no plane of a half space")
    is_taken = rows.has_slope | region.pieces_of([*floating, *slip]) | region.is_thin
    for part in (part for pair in pairs for part in pair[:2]):
        if is_taken[own := region.pieces_of([part])].any():
            raise ValueError(f"the part {part!r} is periodic, and has another condition too")
        is_taken |= own
    return tuple(pairs)


def _require_none(equation: Equation, domain: Region, arguments: dict[str, Any]) -> None:
    """Refuse what a vector equation does not take."""
    name = type(equation).__name__
    if given := [key for key, value in arguments.items() if value]:
        raise ValueError(f"{name} takes no {given[0]}=")
    if not (domain.base if isinstance(domain, HalfSpace) else domain).parts:
        raise ValueError(
            f"{name} needs a body, and takes no whole_space; point_potential sums forces"
        )
    if domain.is_thin.any():
        raise ValueError(f"{name} takes no slit or sheet; give it a thickness")


def _above_a_wall(equation: Equation, domain: HalfSpace, free: list[str]) -> Region:
    """The exterior of the bodies. The `free` parts are those on which u is not given."""
    planes = domain.planes
    if (
        not isinstance(equation, Stokes)
        or domain.dim != 3
        or len(planes) > 1
        or planes.names[0] in free
    ):
        raise ValueError(
            f"{type(equation).__name__} takes no such half_space. Only Stokes in 3D takes one, as "
            "a single wall at rest; give any other a finite size"
        )
    if domain.pieces_of(planes.names)[domain.neighbours()].any():
        raise ValueError("in a flow the bodies must lie strictly above the wall")
    return domain.base


def _as_clearance(value: float) -> float:
    number = as_finite(value, "clearance")
    if number.ndim or np.iscomplexobj(number) or isinstance(value, bool) or number < 0:
        raise ValueError(f"clearance must be a distance of 0 or more, not {value!r}")
    return float(number)


def _method(
    domain: Domain, sampler: Any, trainer: Any, nodes: int | str | None, device: Any
) -> Method:
    """Check the arguments that say how to learn."""
    if isinstance(sampler, str):
        sampler = _by_name("sampler", sampler, RandomSources())
    elif not (sampler is None or isinstance(sampler, GradedSources | RandomSources)):
        _require_method("sampler", sampler, "sources")
        sampler = functools.partial(_sampled_points, sampler, domain)
    if isinstance(nodes, str):
        nodes = _by_name("nodes", nodes, _PAPER_NODES)
    elif nodes is not None:
        nodes = as_count(nodes, "nodes")
    if trainer is None:
        trainer = LeastSquares()
    elif not isinstance(trainer, Adam):
        _require_method("trainer", trainer, "fit")
    if device is not None:
        device = as_device(device)
        if not isinstance(trainer, LeastSquares | Adam):
            raise ValueError("device applies only to the trainers LeastSquares and Adam")
    return Method(sampler, trainer, nodes, device)


def _require_method(argument: str, value: object, method: str) -> None:
    if not hasattr(value, method):
        raise TypeError(f"{argument} must have a method {method}(), and {value!r} has none")


def _sampled_points(sampler: Sampler, domain: Domain, mesh: BoundaryMesh) -> Array:
    """The points that a user's sampler chooses, checked."""
    points = as_points(
        sampler.sources(domain, Boundary(mesh)), "the sampler's points", (domain.dim,)
    )
    if not len(points):
        raise ValueError("the sampler gave no points")
    if (inside := domain.contains(points)).any():
        raise ValueError(
            f"the sampler put a point at {place(points[inside][0])}, not outside the domain"
        )
    return points.copy()


def _rows(domain: Region, neumann: Iterable[str], robin: Mapping[str, complex]) -> Rows:
    """The row of each piece. Only here, and in a saved file, do conditions have kinds."""
    if not isinstance(robin, Mapping):
        raise TypeError(f"robin must be a dict from parts to their α, not {robin!r}")
    is_neumann = domain.pieces_of(neumann)
    alpha = np.zeros(len(is_neumann), complex)
    for part, value in robin.items():
        edges = domain.pieces_of([part])
        number = as_finite(value, f"robin[{part!r}]")
        if number.ndim:
            raise TypeError(
                f"robin[{part!r}] must be one number, not an array of shape {number.shape}"
            )
        if domain.marked(BARE)[edges].any():
            raise ValueError(
                f"the part {part!r} is the plane of a half space, which takes no Robin condition"
            )
        if is_neumann[edges].any():
            raise ValueError(f"the part {part!r} is in both neumann and robin")
        if alpha[edges].any() and (alpha[edges] != number)[alpha[edges] != 0].any():
            raise ValueError(f"the part {part!r} overlaps another, whose α is not the same")
        alpha[edges] = number
    return Rows.robin(is_neumann | domain.pieces_of(robin), real_if_possible(alpha))


def _by_name(argument: str, name: str, papers: T) -> T:
    if name != "paper":
        raise ValueError(f"the only name for {argument} is 'paper', not {name!r}")
    return papers
