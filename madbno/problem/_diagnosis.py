"""Why the nodes do not resolve some data: noise, a jump, a kink or short waves, and the cure."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import EPS, Array, norms
from madbno.geometry._boundary import BoundaryMesh, Line
from madbno.geometry._data import BoundaryData, call
from madbno.geometry._scan import scanned, worst_point
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Cure, Kind, Shortfall

# A function is sampled at so many points of a line, and then again and again at fewer, on a stretch
# that is _ZOOM times as short.
_FIRST = 1025
_LATER = 65
_ZOOM = 4
_LEVELS = 6

UNSURE = Kind.UNRESOLVED_DATA, Kind.UNRESOLVED_INTERFACE


class Feature(NamedTuple):
    """What a function does on a line."""

    kind: Kind  # Noise, a jump, a kink, or short waves if it is smooth.
    point: Array
    wavelength: float  # If it is smooth.


def why_unresolved(
    conditions: Conditions, data: BoundaryData, row: int, point: Array, piece: int, error: float
) -> Shortfall:
    """What is wrong with a row of the user's data, whose misfit is largest at a point of a piece.

    `error` is the largest of the batch. The kind is one of `UNSURE` if the data show no fault.
    """
    boundary = conditions.boundary
    problem = conditions.problem
    values = data.values[row]
    resolution = 2 * np.pi / problem.frequency
    facts = {"resolution": resolution, "dim": problem.domain.dim}
    if problem.is_interface[piece] or conditions.is_seam.all():
        return Shortfall(Kind.UNRESOLVED_INTERFACE, point, facts=facts)
    on_piece = np.flatnonzero(
        ~conditions.is_seam if problem.is_seam[piece] else boundary.piece == piece
    )
    node = int(on_piece[norms(boundary.nodes[on_piece] - point).argmin()])
    feature = None
    if data.functions:
        node, feature = _of_functions(conditions, data, row, node, point)
    part = problem.domain.part_of(boundary.piece[node])
    looser = Cure(tol=10.0 ** math.ceil(math.log10(2 * min(error, 0.05))))
    if cause := _between_faces(conditions, values):
        return cause
    if feature and feature.kind in (Kind.JUMP, Kind.KINK):
        return Shortfall(feature.kind, feature.point, part, Cure(new_part=True), facts)
    if _is_single(values[boundary.mask(part)]) and error < 1e-4:
        return Shortfall(Kind.SINGLE_PRECISION_DATA, point, part, looser)
    if feature.kind is Kind.NOISE if feature else _is_noise(boundary, values, part):
        return Shortfall(Kind.NOISE, point, part, looser, {"is_array": not feature})
    if feature and feature.wavelength < resolution:
        return Shortfall(Kind.SHORT_WAVES, point, part, Cure(feature.wavelength), facts)
    return Shortfall(Kind.UNRESOLVED_DATA, point, part, facts=facts)


def _between_faces(conditions: Conditions, values: Array) -> Shortfall | None:
    """A shortfall if u is given different values on the two faces of a thin body."""
    boundary, problem = conditions.boundary, conditions.problem
    held = np.flatnonzero(problem.is_thin[boundary.piece] & conditions.rows.gives_u)
    if not len(held):
        return None
    twins = held[KDTree(boundary.nodes[held]).query(boundary.nodes[held], 2)[1]]
    apart = np.abs(values[twins[:, 0]] - values[twins[:, 1]])
    if apart.max() <= problem.tol * np.abs(values[held]).max():
        return None
    return Shortfall(Kind.UNEQUAL_FACES, boundary.nodes[held[apart.argmax()]])


def _is_single(values: Array) -> bool:
    """Whether the values are those of float32, and too varied to be so by chance.

    An offset may have been taken off them. Their differences then still have only 29 bits.
    """
    with np.errstate(over="ignore"):
        rounded = values.astype(np.complex64)
    apart = (values - values[0]).real
    steps = np.ldexp(apart, 29 - np.frexp(np.abs(apart).max())[1])
    is_coarse = (rounded == values).all() or (
        apart.any() and np.abs(steps - steps.round()).max() < 1e-4
    )
    return bool(is_coarse and len(np.unique(values)) > min(len(values) / 4, 30))


def _is_noise(boundary: BoundaryMesh, values: Array, part: str) -> bool:
    """Whether the last coefficients of the values are small, do not fall, and are alike all over.

    Those of a smooth function fall, and are far smaller on short panels; a kink's are local.
    """
    last, before, node = boundary.last_coefficients(values)
    on = boundary.mask(part)[node]
    last = last[on]
    before = before[on]
    size = np.abs(values[boundary.mask(part)]).max()
    if not 100 * EPS * size < np.median(last) < 0.1 * size:
        return False
    # Noise may be added to the data, or be a share of them.
    shares = last / np.maximum(np.abs(values[node[on]]), 1e-3 * size)
    is_even = any(np.quantile(a, 0.15) > 0.1 * np.quantile(a, 0.9) for a in (last, shares))
    return bool(is_even and np.median(last / np.maximum(before, 1e-300)) > 0.4)


def _of_functions(
    conditions: Conditions, data: BoundaryData, row: int, node: int, point: Array
) -> tuple[int, Feature | None]:
    """The node at which the functions are missed most, and what the one there is like."""
    boundary = conditions.boundary
    missed = scanned(boundary, data).peak[row]
    if missed.max() > 1e3 * EPS * np.abs(data.values[row]).max():
        effects = missed / conditions.problem.unit(boundary.spacing, boundary.piece)
        # A function may be resolved, and an array on another part be at fault.
        if effects.max() > 1e-3 * conditions.problem.tol * np.abs(data.values[row]).max() / (
            conditions.problem.unit(conditions.problem.domain.frame.size, boundary.piece).max()
        ):
            node = int(effects.argmax())
            point = worst_point(boundary, data, row, node)
    for name, pieces, function in data.functions:
        if pieces[boundary.piece[node]]:

            def sample(points: Array) -> Array:
                found = call(function, points, name)  # noqa: B023
                whole = np.broadcast_to(found, (*data.batch, len(points)))
                return whole[np.unravel_index(row, data.batch)]

            features = [_along(sample, line) for line in boundary.lines(node, point)]
            return node, min(features, key=lambda feature: feature.wavelength)
    return node, None


def _along(sample: Callable[[Array], Array], line: Line) -> Feature:
    """Zoom in on the largest fourth difference of a function.

    With the step h it stays as it is at a jump, and falls as h at a kink and as h⁴ where the
    function is smooth. Noise has it everywhere.
    """
    t = np.linspace(0, 1, _FIRST)
    first = values = sample(line.at(t))
    rounding = 1e4 * EPS * np.abs(first).max()
    sizes = []
    for _ in range(_LEVELS):
        fourth = np.abs(np.diff(values, 4))
        sizes.append(fourth.max())
        middle = t[2 + fourth.argmax()]
        step = t[1] - t[0]
        if len(sizes) == 2:
            is_everywhere = np.median(fourth) > 0.03 * fourth.max()
        reach = step / _ZOOM * (_LATER // 2)
        t = np.clip(middle, reach, 1 - reach) + np.linspace(-reach, reach, _LATER)
        values = sample(line.at(t))
    point = line.at(np.array([middle]))[0]

    if is_everywhere and sizes[1] > rounding and sizes[2] > 0.1 * sizes[1]:
        return Feature(Kind.NOISE, point, 0.0)
    # The last three steps over which there is more than rounding.
    last = max(int(np.count_nonzero(np.array(sizes) > rounding)) - 1, 0)
    steps = min(last, 3)
    if steps and (power := math.log(sizes[last - steps] / sizes[last], _ZOOM) / steps) < 2.5:
        return Feature(Kind.JUMP if power < 0.3 else Kind.KINK, point, 0.0)
    return Feature(Kind.SHORT_WAVES, point, _wavelength(first, line.length, rounding))


def _wavelength(values: Array, length: float, rounding: float) -> float:
    """The `resolution` that a function needs, from equally spaced values.

    Each further difference of exp(iωs) multiplies it by ωh. A narrow bump holds shorter waves than
    that ratio shows, for which 0.5 allows.
    """
    for stride in (1, 2, 4, 8, 16, 32):
        fourth, eighth = (np.abs(np.diff(values[::stride], n)).max() for n in (4, 8))
        if eighth > 10 * rounding:
            step = stride * length / (len(values) - 1)
            return float(0.5 * 2 * np.pi * step * (fourth / eighth) ** 0.25)
    return math.inf
