"""What is sampled of a solution for a picture, or for a file."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from madbno._arrays import Array, as_finite
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._region import Region
from madbno.io import _plotting
from madbno.io._plotting import Style

# Points at which u is evaluated for a picture, by dimension; and pixels that clip it.
_SAMPLED = {2: 250**2, 3: 110**2}
_PIXELS = 700**2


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


def plot_field(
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


def plot_surface(ax: Any, domain: Region, u: Callable[[Array], Array], style: Style) -> Any:
    """Draw u on the boundary in 3D."""
    ax = _plotting.axes(ax, in_3d=True)
    corners, _, middles = domain.drawing()
    return _plotting.painted(ax, corners, u(middles), style)


def plot_along(
    ax: Any, boundary: BoundaryMesh, u: Array, flux: Array, prefix: str, title: str
) -> Any:
    """Draw the boundary data in 2D."""
    parts = {part: boundary.mask(part) for part in boundary.domain.parts}
    s = np.cumsum(boundary.weights) - boundary.weights / 2
    return _plotting.along(_plotting.axes(ax), s, parts, u, flux, prefix, title)


def _plane(plane: Any, domain: Region) -> tuple[int, float]:
    name, *level = plane if isinstance(plane, tuple | list) and plane else [plane or "z"]
    if name not in ("x", "y", "z") or len(level) > 1:
        raise ValueError(
            f"plane must be 'x', 'y' or 'z', or a pair such as ('z', 0.5), not {plane!r}"
        )
    axis = "xyz".index(name)
    return axis, float(as_finite(level[0], "the plane's level")) if level else domain.frame.center[
        axis
    ]
