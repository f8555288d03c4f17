"""Pictures of arrays. matplotlib is loaded when the first one is drawn."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array

# Beyond this many, a legend would hide the picture.
_MOST_NAMES = 20

# The share of the values at each end that is cut off where there are point sources.
_PEAKS = 0.002


class Style(NamedTuple):
    """How a solution is drawn. The `options` are the user's."""

    title: str
    label: str
    is_wave: bool
    has_poles: bool
    options: Mapping[str, Any]


def require_matplotlib() -> None:
    """Or say how to get it."""
    try:
        import matplotlib  # noqa: F401
    except ImportError as cause:
        raise ImportError(
            f"plots need matplotlib ({cause}); install madbno's extra [plot]"
        ) from None


def axes(ax: Any, in_3d: bool = False) -> Any:
    """The user's, checked, or new ones."""
    require_matplotlib()
    import matplotlib.axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection="3d" if in_3d else None)
    if not isinstance(ax, matplotlib.axes.Axes):
        raise TypeError(f"ax must be matplotlib axes, not {ax!r}")
    if (ax.name == "3d") != in_3d:
        raise ValueError(f"this picture needs axes with{'' if in_3d else 'out'} projection='3d'")
    return ax


def outline(ax: Any, parts: Mapping[str, Array]) -> Any:
    """Chords (k, 2, 2) in a colour for each part. One that overlaps another is dashed."""
    from matplotlib.collections import LineCollection

    seen: set[bytes] = set()
    for i, (name, chords) in enumerate(parts.items()):
        style = (
            {"linewidth": 1.0, "linestyle": "--"}
            if chords[0].tobytes() in seen
            else {"linewidth": 2.5}
        )
        ax.add_collection(
            LineCollection(list(chords), color=f"C{i}", label=name, capstyle="round", **style)
        )
        seen |= {chord.tobytes() for chord in chords}
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return _legend(ax, list(parts))


def surfaces(ax: Any, parts: Mapping[str, Array], opacity: float) -> Any:
    """Triangles (k, 3, 3) in a colour for each part."""
    from matplotlib.colors import to_rgb

    corners = np.vstack(list(parts.values()))
    colours = np.repeat(
        [to_rgb(f"C{i}") for i in range(len(parts))], list(map(len, parts.values())), axis=0
    )
    _triangles(ax, corners, colours, 0.45, opacity)
    return _legend(ax, list(parts))


def painted(ax: Any, corners: Array, values: Array, style: Style) -> Any:
    """Triangles in the colours of their values."""
    from matplotlib import cm, colors

    if unknown := set(style.options) - {"cmap", "vmin", "vmax"}:
        raise TypeError(f"a surface takes the options cmap, vmin and vmax, and not {min(unknown)}")
    chosen = _colours(values, style)
    scale = cm.ScalarMappable(colors.Normalize(chosen["vmin"], chosen["vmax"]), chosen.get("cmap"))
    ax.figure.colorbar(scale, ax=ax, label=style.label, shrink=0.7, pad=0.1)
    ax.set_title(style.title)
    _triangles(ax, corners, scale.to_rgba(values)[:, :3], 0.25, 1.0)
    return ax


def field(
    ax: Any, values: Array, inside: Array, window: Array, chords: Array, style: Style
) -> None:
    """Values on a grid over a window (2, 2), NaN outside, clipped by the finer grid `inside`.

    The `chords`, (k, 2, 2), are the outline.
    """
    from matplotlib.collections import LineCollection
    from scipy import ndimage

    missing = ~np.isfinite(values)
    # Outside, the nearest value keeps the interpolation going up to the boundary.
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    fine = ndimage.zoom(
        values[tuple(nearest)], np.divide(inside.shape, values.shape), order=1, mode="nearest"
    )
    half = np.ptp(window, axis=0) / (2 * np.array(inside.shape) - 2)
    extent = (window + np.outer([-1, 1], half)).T.ravel()
    plain = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
    image = ax.imshow(np.where(inside, fine, np.nan).T, **(plain | _colours(values, style)))
    outline = LineCollection(list(chords), colors="black", linewidths=0.8, capstyle="round")
    ax.add_collection(outline, autolim=False)
    shrink = float(np.clip(1.3 * inside.shape[1] / inside.shape[0], 0.4, 1))
    ax.figure.colorbar(image, ax=ax, label=style.label, shrink=shrink)


def streamlines(ax: Any, flow: Array, window: Array) -> None:
    """Those of velocities on a grid over a window, which are NaN outside."""
    x, y = map(np.linspace, *window, flow.shape[:2])
    u, v = np.ma.masked_invalid(flow.T)
    sides = np.ptp(window, axis=0)
    density = np.clip(1.1 * sides / np.sqrt(sides.prod()), 0.5, 3)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.streamplot(x, y, u, v, density=density, color="white", linewidth=0.6, arrowsize=0.7)
    ax.set(**limits)


def meshed(ax: Any, x: Array, cells: Array, values: Array, chords: Array, style: Style) -> Any:
    """Values at the corners of triangles, under the dashed `chords` of the shape at rest."""
    from matplotlib.collections import LineCollection

    is_finite = np.isfinite(values)
    # At a singular corner a stress is as large as the mesh is fine.
    is_peaked = values[is_finite].max() > 3 * np.quantile(values[is_finite], 1 - _PEAKS)
    chosen = _colours(values, style._replace(has_poles=style.has_poles or is_peaked))
    values = np.where(is_finite, values, values[is_finite].max())
    mesh = ax.tripcolor(*x.T, values, triangles=cells, **({"shading": "gouraud"} | chosen))
    ax.add_collection(LineCollection(list(chords), colors="0.3", linewidths=0.6, linestyles=":"))
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x", ylabel="y", title=style.title)
    shrink = float(np.clip(1.3 * np.ptp(x[:, 1]) / np.ptp(x[:, 0]), 0.4, 1))
    ax.figure.colorbar(mesh, ax=ax, label=style.label, shrink=shrink)
    return ax


def interfaces(ax: Any, chords: Array) -> None:
    """Chords (k, 2, 2) between materials, as white lines with a dark rim that any colour shows."""
    from matplotlib.collections import LineCollection

    for colour, width in (("0.2", 1.7), ("white", 0.8)):
        lines = LineCollection(list(chords), colors=colour, linewidths=width, capstyle="round")
        lines.set_label("interfaces")
        ax.add_collection(lines, autolim=False)


def along(
    ax: Any, s: Array, parts: Mapping[str, Array], curves: Mapping[str, Array], title: str
) -> Any:
    """Draw u and its flux, by their labels, against the arc length, in a colour for each part."""
    (of_u, u), (of_flux, flux) = curves.items()
    twin = ax.twinx()
    for i, (name, mask) in enumerate(parts.items()):
        ax.plot(s, np.where(mask, u, np.nan), color=f"C{i}", label=name)
        twin.plot(s, np.where(mask, flux, np.nan), color=f"C{i}", linestyle="--", linewidth=1)
    # The flux may be infinite at a corner, where the nodes crowd.
    lo, hi = np.quantile(np.interp(np.linspace(0, s[-1], 2000), s, flux), [0.01, 0.99])
    margin = 0.3 * (hi - lo) + 1e-6 * max(-lo, hi) or 1.0
    twin.set(ylabel=f"{of_flux} (dashed)", ylim=(lo - margin, hi + margin))
    ax.set(xlabel="arc length", ylabel=f"{of_u} (solid)")
    ax.set_title(title)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": min(len(parts), 5)}
    return _legend(ax, list(parts), **below)


def _colours(values: Array, style: Style) -> dict[str, Any]:
    """The map and its limits: wide enough that a constant shows no pattern of rounding."""
    cut = _PEAKS * style.has_poles
    lo, hi = np.quantile(values[np.isfinite(values)], [cut, 1 - cut]).tolist()
    margin = max(5e-4 * max(-lo, hi) - (hi - lo) / 2, 0.0)
    chosen: dict[str, Any] = {"vmin": lo - margin, "vmax": hi + margin}
    if style.is_wave and min(-lo, hi) > 1e-3 * (hi - lo):
        chosen = {"vmin": -max(-lo, hi), "vmax": max(-lo, hi), "cmap": "RdBu_r"}
    return ({} if "norm" in style.options else chosen) | dict(style.options)


def _triangles(ax: Any, corners: Array, colours: Array, shade: float, opacity: float) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ [0.3, -0.5, 0.81]) / np.linalg.norm(normals, axis=1)
    colours = colours * (1 - shade * (1 - light))[:, None]
    # Sides in the same colour close the seams that antialiasing would leave.
    style = {"edgecolors": colours, "linewidths": 0.3} if opacity == 1 else {"antialiased": False}
    ax.add_collection3d(Poly3DCollection(corners, facecolors=colours, alpha=opacity, **style))
    lo, hi = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    ax.set(
        xlim=(lo[0], hi[0]),
        ylim=(lo[1], hi[1]),
        zlim=(lo[2], hi[2]),
        xlabel="x",
        ylabel="y",
        zlabel="z",
    )
    ax.set_box_aspect(hi - lo, zoom=0.85)
    ax.locator_params(nbins=4)


def _legend(ax: Any, names: list[str], **placing: Any) -> Any:
    """A legend of parts, beside the axes unless it is placed. Their names stay plain text."""
    from matplotlib.lines import Line2D

    if len(names) <= _MOST_NAMES:
        handles = [Line2D([], [], color=f"C{i}", linewidth=3) for i in range(len(names))]
        beside = {"loc": "upper left", "bbox_to_anchor": (1.15 if ax.name == "3d" else 1.02, 1)}
        # matplotlib would leave out a label that begins with an underscore.
        legend = ax.legend(handles, ["part"] * len(names), frameon=False, **(placing or beside))
        for text, name in zip(legend.texts, names, strict=True):
            text.set(text=name, parse_math=False, usetex=False)
    return ax
