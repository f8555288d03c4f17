"""Pictures of a domain and of a solution: what is sampled for each, and how it is titled."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, as_finite, norms
from madbno.equations._continuum import Continuum, Stokes
from madbno.equations._equation import Equation
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._cells import cells_of
from madbno.geometry._region import Region
from madbno.io import _plotting
from madbno.io._plotting import Style
from madbno.shortfalls._warning import apart_from_jumps

# Points at which u is evaluated for a picture, by dimension; and pixels that clip it.
_SAMPLED = {2: 250**2, 3: 110**2}
_PIXELS = 700**2

# The largest displacement of a deformed shape, over its size, before the factor is rounded.
_DEFORMED = 0.08


class Shown(NamedTuple):
    """One solution, as a picture needs it. The functions are called only for what is drawn."""

    equation: Equation
    domain: Region
    boundary: BoundaryMesh
    with_seams: Region  # The domain as its cells bound it,
    interfaces: Array  # and which of those pieces are drawn as interfaces.
    values: Callable[[Array], Array]  # u, or the scattered u, at points.
    visible: float  # The least relative error that shows.
    traces: Callable[[], tuple[Array, Array]]  # u, and ∂u/∂n or the traction, at the nodes.
    stress: Callable[[Array], Array] | None  # That of von Mises, if it is drawn in place of |u|.
    is_scattered: bool
    is_complex: bool
    is_wave: bool
    has_poles: bool


def plot_solution(ax: Any, shown: Shown, kind: str, plane: Any, options: Mapping[str, Any]) -> Any:
    """Draw a solution's real part; the other arguments are those of `Solution.plot`."""
    if kind not in ("field", "boundary"):
        raise ValueError(f"kind must be 'field' or 'boundary', not {kind!r}")
    if kind == "boundary" and plane is not None:
        raise ValueError("plane is for slices, of the kind 'field'")
    domain = shown.domain
    prefix = "Re " * shown.is_complex
    is_vector = isinstance(shown.equation, Continuum)
    numbers = {name: x for name, x in vars(shown.equation).items() if not isinstance(x, str)}
    arguments = (f", {name} = {value:.6g}" for name, value in numbers.items())
    title = type(shown.equation).__name__ + "".join(arguments).replace("kappa", "κ")
    title += ", with materials" * bool(shown.interfaces.any())
    label = prefix + ("scattered u" if shown.is_scattered else "u")
    label = "von Mises stress" if shown.stress else f"|{label}|" if is_vector else label
    style = Style(title, label, shown.is_wave, shown.has_poles, options)

    def u(points: Array) -> Array:
        with apart_from_jumps(shown.visible):
            return shown.values(points).real

    def colours(points: Array) -> Array:
        if shown.stress is None:
            return norms(u(points)) if is_vector else u(points)
        with apart_from_jumps(shown.visible):
            return shown.stress(points)

    if kind == "field" and shown.stress and domain.dim == 2 and plane is None:
        x, cells = cells_of(domain)
        moved, style = _deformed(x, u(x), domain, style)
        chords = domain.drawing()[0]
        return _plotting.meshed(_plotting.axes(ax), moved, cells, colours(x), chords, style)
    if kind == "field":
        shapes, piece, middles = shown.with_seams.drawing()
        own = np.flatnonzero(shown.interfaces[piece])
        seams = shapes[own[domain.contains(middles[own])]]
        read = u if isinstance(shown.equation, Stokes) else colours
        return _plot_field(ax, domain, seams, read, plane, style)
    if not domain.parts:
        raise ValueError("the whole space has no boundary to draw; take the kind 'field'")
    if domain.dim == 3:
        corners, _, middles = domain.drawing()
        ax, values = _plotting.axes(ax, in_3d=True), colours(middles)
        if shown.stress:  # A corner may lie just outside, so it moves with the middles around it.
            vertex = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)[1].ravel()
            sums = [np.bincount(vertex, own.repeat(3)) for own in u(middles).T]
            shifts = (np.array(sums) / np.bincount(vertex)).T[vertex].reshape(corners.shape)
            corners, style = _deformed(corners, shifts, domain, style)
        return _plotting.painted(ax, corners, values, style)
    if options:
        raise TypeError(f"the boundary's data take no options, and {min(options)} is given")
    if shown.is_scattered:
        raise ValueError("scattered is for a field, or a surface in 3D")
    boundary = shown.boundary
    parts = {part: on for part in boundary.domain.parts if (on := boundary.mask(part)).any()}
    if not parts:
        raise ValueError("a plane has no nodes to draw; take the kind 'field'")
    s = np.cumsum(boundary.weights) - boundary.weights / 2
    values, flux = shown.traces()
    if is_vector:
        curves = {"|u|": norms(values), "|traction|": norms(flux)}
    else:
        curves = {f"{prefix}u": values.real, f"{prefix}∂u/∂n": flux.real}
    return _plotting.along(_plotting.axes(ax), s, parts, curves, title)


def plot_parts(ax: Any, domain: Region) -> Any:
    """Draw the boundary, in a colour for each part."""
    if not domain.parts:
        raise ValueError("the whole space has no boundary to draw")
    ax = _plotting.axes(ax, in_3d=domain.dim == 3)
    shapes, piece, _ = domain.drawing()
    parts = {part: shapes[domain.pieces_of([part])[piece]] for part in domain.parts}
    ax.set_title("The parts of the boundary")
    if domain.dim == 2:
        return _plotting.outline(ax, parts)
    has_cavity = domain.holes > 0 and not domain.is_exterior
    return _plotting.surfaces(ax, parts, 0.2 if has_cavity else 1.0)


def _deformed(x: Array, u: Array, domain: Region, style: Style) -> tuple[Array, Style]:
    """Points that are moved by a multiple of u which shows, and a title that gives the factor."""
    u = np.where(np.isfinite(u), u, 0.0)
    largest = norms(u).max()
    factor = (
        float(f"{_DEFORMED * np.ptp(domain.window, axis=0).max() / largest:.1g}") if largest else 1
    )
    return x + factor * u, style._replace(title=f"{style.title}; u × {factor:g}")


def _plot_field(
    ax: Any,
    domain: Region,
    interfaces: Array,
    u: Callable[[Array], Array],
    plane: Any,
    style: Style,
) -> Any:
    """Over the whole domain in 2D, and on a plane in 3D. `interfaces` are as a `drawing`.

    If u is a vector, its size is drawn with the streamlines of its part in the plane.
    """
    window = domain.window
    kept = [0, 1]
    title = ""
    if domain.dim == 3:
        axis, level = _plane(plane, domain)
        kept = [i for i in range(3) if i != axis]
        title = f"{'xyz'[axis]} = {level:.6g}"
        window[:, axis] = level
    elif plane is not None:
        raise ValueError("plane is for slices of a domain in 3D")

    def grid(count: int) -> Array:
        sides = np.ptp(window[:, kept], axis=0)
        counts = np.clip(
            sides * math.sqrt(count / sides.prod()), math.sqrt(count) / 8, 8 * math.sqrt(count)
        )
        points = np.tile(window[0], (*counts.astype(int), 1))
        ticks = (
            np.linspace(window[0, i], window[1, i], n)
            for i, n in zip(kept, points.shape, strict=False)
        )
        points[..., kept] = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
        return points

    values = u(grid(_SAMPLED[domain.dim]))
    flow, values = (values[..., kept], norms(values)) if values.ndim == 3 else (None, values)
    if np.isnan(values).all():
        raise ValueError(
            f"the plane {title} misses the domain" if title else "the domain is too thin to draw"
        )
    outline, seams = (
        (shapes if domain.dim == 2 else _cut(shapes, axis, level))[..., kept]
        for shapes in (domain.drawing()[0], interfaces)
    )
    ax = _plotting.axes(ax)
    _plotting.field(ax, values, domain.contains(grid(_PIXELS)), window[:, kept], outline, style)
    if flow is not None:
        _plotting.streamlines(ax, flow, window[:, kept])
    if len(seams):
        _plotting.interfaces(ax, seams)
    ax.set(
        xlabel="xyz"[kept[0]],
        ylabel="xyz"[kept[1]],
        title=style.title + f", at {title}" * bool(title),
    )
    return ax


def _cut(triangles: Array, axis: int, level: float) -> Array:
    """The chords (k, 2, 3) in which a plane cuts triangles."""
    heights = triangles[..., axis] - level
    following = np.roll(heights, -1, axis=1)
    crosses = (heights > 0) != (following > 0)
    share = heights[crosses] / (heights - following)[crosses]
    starts, ends = triangles[crosses], np.roll(triangles, -1, axis=1)[crosses]
    return (starts + share[:, None] * (ends - starts)).reshape(-1, 2, 3)


def _plane(plane: Any, domain: Region) -> tuple[int, float]:
    axis, middle = domain.usual_slice
    name, *level = plane if isinstance(plane, tuple | list) and plane else [plane or "xyz"[axis]]
    if name not in ("x", "y", "z") or len(level) > 1:
        raise ValueError(
            f"plane must be 'x', 'y' or 'z', or a pair such as ('z', 0.5), not {plane!r}"
        )
    axis = "xyz".index(name)
    if not level:
        return axis, middle[axis]
    return axis, float(as_finite(level[0], "the plane's level"))
