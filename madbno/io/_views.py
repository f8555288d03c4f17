"""Pictures of a domain and of a solution: what is sampled for each, and how it is titled."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, as_finite
from madbno.equations._equation import Equation
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._region import Region
from madbno.io import _plotting
from madbno.io._plotting import Style
from madbno.shortfalls._warning import apart_from_jumps

# Points at which u is evaluated for a picture, by dimension; and pixels that clip it.
_SAMPLED = {2: 250**2, 3: 110**2}
_PIXELS = 700**2


class Shown(NamedTuple):
    """One solution, as a picture needs it. The functions are called only for what is drawn."""

    equation: Equation
    domain: Region
    boundary: BoundaryMesh
    with_seams: Region  # The domain as its cells bound it,
    interfaces: Array  # and which of those pieces are drawn as interfaces.
    values: Callable[[Array], Array]  # u, or the scattered u, at points.
    visible: float  # The least relative error that shows.
    traces: Callable[[], tuple[Array, Array]]  # u and ∂u/∂n at the nodes.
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
    arguments = (f", {name} = {value:.6g}" for name, value in vars(shown.equation).items())
    title = type(shown.equation).__name__ + "".join(arguments).replace("kappa", "κ")
    title += ", with materials" * bool(shown.interfaces.any())
    label = prefix + ("scattered u" if shown.is_scattered else "u")
    style = Style(title, label, shown.is_wave, shown.has_poles, options)

    def u(points: Array) -> Array:
        with apart_from_jumps(shown.visible):
            return shown.values(points).real

    if kind == "field":
        shapes, piece, middles = shown.with_seams.drawing()
        own = np.flatnonzero(shown.interfaces[piece])
        return _plot_field(ax, domain, shapes[own[domain.contains(middles[own])]], u, plane, style)
    if not domain.parts:
        raise ValueError("the whole space has no boundary to draw; take the kind 'field'")
    if domain.dim == 3:
        corners, _, middles = domain.drawing()
        return _plotting.painted(_plotting.axes(ax, in_3d=True), corners, u(middles), style)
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
    return _plotting.along(_plotting.axes(ax), s, parts, values.real, flux.real, prefix, title)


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


def _plot_field(
    ax: Any,
    domain: Region,
    interfaces: Array,
    u: Callable[[Array], Array],
    plane: Any,
    style: Style,
) -> Any:
    """Over the whole domain in 2D, and on a plane in 3D. `interfaces` are as a `drawing`."""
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
