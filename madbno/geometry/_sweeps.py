"""Regions in 3D from a profile in 2D: extruded along z, or revolved about it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite, as_positive, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._booleans import combined
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._shapes import curve, disk, rectangle
from madbno.geometry._3d._bulges import Bulges
from madbno.geometry._3d._curving import of_maps
from madbno.geometry._3d._draping import FINE
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._models import Ellipsoid, placed
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._round import ellipsoid_facets
from madbno.geometry._3d._shapes import sphere
from madbno.geometry._3d._subdividing import gentle
from madbno.geometry._3d._swept import Swept
from madbno.geometry._3d._vectors import units
from madbno.geometry._limits import MOST_TRIANGLES, require_at_most
from madbno.geometry._profile import Arcs, arcs_of, filled, loops_of
from madbno.geometry._region import DEFAULT_PART, Region, as_point, part_name

# The sectors of a solid of revolution.
_SECTORS = 8

# Along the profile, the distance from the axis changes by at most this factor on one triangle. At a
# cone's tip that goes on down to the next share of the size.
_WIDENING = 2.1
_TIP = 2e-6

# The most that an ellipsoid's radii may differ: to be laid like a sphere, and at all.
_ROUNDISH = 4.5
_MOST_OBLONG = 1000


def extrude(profile: Region, start: float, end: float, name: str | None = None) -> Region3D:
    """The prism over a profile, between two values of z."""
    region = _as_profile(profile)
    heights = [as_finite(z, label, GeometryError) for z, label in ((start, "start"), (end, "end"))]
    if any(z.ndim or np.iscomplexobj(z) for z in heights):
        raise GeometryError(f"start and end must each be one value of z, not {start!r} and {end!r}")
    lo, hi = sorted(map(float, heights))
    if not hi - lo > 1e-12 * (region.frame.size + max(-lo, hi)):
        raise GeometryError(f"start and end must differ, but are {start!r} and {end!r}")
    arcs, x, cells, bulges = filled(arcs_of(region, region.frame.size))
    every, following, count = np.arange(len(arcs.edge)), arcs.following, len(x)
    vertices = np.vstack([x + np.array([0, 0, z]) for z in (lo, hi)])
    corners = np.column_stack([every, following, following + count, every + count])
    walls = corners[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    squares = np.tile(
        np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])[[[0, 1, 2], [0, 2, 3]]], (len(every), 1, 1)
    )

    def on_walls(triangle: Array, local: Array) -> Array:
        s, t = np.moveaxis(_mixed(squares[triangle], local), -1, 0)
        return np.dstack([arcs.at(triangle // 2, s), lo + (hi - lo) * t])

    rounding = 30 * region.frame.rounding + 1e-15 * max(-lo, hi)
    of_walls = of_maps(vertices, walls, on_walls, rounding)
    caps = ["start", "end"] if heights[0] < heights[1] else ["end", "start"]
    names, part = _named([*region.labels, *caps], name)
    parts = [part[region.piece_parts[arcs.edge]].repeat(2), part[-2:].repeat(len(cells))]
    curved = Bulges.join([of_walls, bulges.reversed(), bulges])
    triangles = np.vstack([walls, cells[:, ::-1], cells + count])
    models = (placed(Swept(loops_of(region), (lo, hi))),) * bool(curved)
    facets = Facets(vertices, triangles, np.concatenate(parts), None, False, curved, models)
    return Region3D(facets, (), names, False)


def cylinder(start: ArrayLike, end: ArrayLike, radius: float, name: str | None = None) -> Region3D:
    """The round cylinder between the centres of its ends."""
    first, last = as_point(start, "start", 3), as_point(end, "end", 3)
    radius, length = as_positive(radius, "radius", GeometryError), float(norms(last - first))
    if not min(length, radius) > 1e-12 * np.abs([first, last]).max():
        raise GeometryError(
            f"float64 cannot hold a cylinder of radius {radius:g} from {place(first)} to "
            f"{place(last)}"
        )
    axis = (last - first) / length
    across = np.eye(3)[np.abs(axis).argmin()]
    across = units(across - axis * (across @ axis))
    turn = np.column_stack([across, np.cross(axis, across), axis])
    return extrude(disk((0, 0), radius, "side"), 0, length, name).mapped(turn, first)


def revolve(profile: Region, name: str | None = None) -> Region3D:
    """The solid that a profile in x ≥ 0 sweeps as it turns about the z axis."""
    region = _as_profile(profile)
    facets, labels = _revolved(region)
    used, index = np.unique(labels, return_inverse=True)
    names, part = _named([region.labels[i] for i in used], name)
    models = (placed(Swept(loops_of(region), None)),)
    return Region3D(replace(facets, part=part[index], models=models), (), names, False)


def ellipsoid(center: ArrayLike, radii: ArrayLike, name: str = DEFAULT_PART) -> Region:
    """The ellipsoid with these radii along the axes.

    An oblong one is revolved about its odd axis, so that its triangles follow its rim or its tips.
    """
    middle, axes = as_point(center, "center", 3), as_point(radii, "radii", 3)
    if (axes <= 0).any():
        raise GeometryError(f"radii must be positive, not {place(axes)}")
    if axes.max() > _MOST_OBLONG * axes.min():
        raise GeometryError(
            f"the radii {place(axes)} differ by more than a factor of {_MOST_OBLONG:,}. For a flat "
            "body use sheet()"
        )
    ball = sphere(middle, axes.min(), name)
    if not np.ptp(axes):
        return ball
    if axes.max() < _ROUNDISH * axes.min():
        return Region3D(ellipsoid_facets(middle, axes), (), ball.labels, False)
    odd = int(np.abs(np.log(axes / np.median(axes))).argmax())
    order = (odd + np.arange(1, 4)) % 3
    r, z = np.sqrt(axes[order[:2]].prod()), axes[odd]
    whole = curve(lambda t: np.column_stack([np.cos(t), z / r * np.sin(t)]))
    half = rectangle((0, -2 * z / r), (2, 2 * z / r))
    assert isinstance(whole, Region2D)
    assert isinstance(half, Region2D)
    facets = _revolved(_as_profile(combined("intersection", whole, half)))[0]
    facets = gentle(facets.mapped(np.eye(3)[:, order] * [*axes[order[:2]], r], middle))
    facets = replace(facets, models=(placed(Ellipsoid(axes), None, middle),))
    return Region3D(facets, (), ball.labels, False)


def _revolved(region: Region2D) -> tuple[Facets, Array]:
    """The triangles, and the profile's label for each. Those at the axis are sectors of a disk."""
    size = region.frame.size + np.abs(region.frame.corners[:, 0]).max()
    on_axis = 1e-10 * size + region.frame.rounding
    arcs = _towards_the_axis(arcs_of(region, size), size, on_axis)
    starts, following = arcs.starts, arcs.following
    is_on = starts[:, 0] <= on_axis
    is_along = arcs.at(np.arange(len(starts)), np.full(1, 0.5))[:, 0, 0] <= on_axis
    if len(pinched := np.flatnonzero(is_on[following] & ~is_along & ~is_along[following])):
        raise GeometryError(
            f"the profile touches the axis only at {place(starts[following[pinched[0]]])}, where "
            "the solid would touch itself"
        )
    angles = 2 * np.pi * np.arange(_SECTORS) / _SECTORS
    r = np.where(is_on, 0.0, starts[:, 0])[:, None]
    vertices = np.dstack([r * np.cos(angles), r * np.sin(angles), 0 * angles + starts[:, 1:]])
    number = np.arange(r.size * _SECTORS).reshape(-1, _SECTORS)
    number[is_on] = number[is_on, :1]

    arc, sector = (a.ravel() for a in np.meshgrid(np.flatnonzero(~is_along), np.arange(_SECTORS)))
    require_at_most(2 * len(arc), MOST_TRIANGLES, "curved triangles")
    squares = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])[[[0, 1, 2], [0, 2, 3]]]
    ends = np.where(squares[..., 0], following[arc, None, None], arc[:, None, None])
    triangles = number[ends, (sector[:, None, None] + squares[..., 1]) % _SECTORS].reshape(-1, 3)
    is_kept = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    squares = np.tile(squares, (len(arc), 1, 1))[is_kept]
    triangles, arc, sector = triangles[is_kept], arc.repeat(2)[is_kept], sector.repeat(2)[is_kept]

    def on_surface(triangle: Array, local: Array) -> Array:
        own, corners = arc[triangle], squares[triangle]
        s, t = np.moveaxis(_mixed(corners, local), -1, 0)
        z = np.exp(2j * np.pi * t / _SECTORS)
        for pole, chosen in enumerate((is_on[own], is_on[following[own]])):
            hats = _mixed(
                (corners[chosen, :, :1] != pole) * (corners[chosen, :, 1:] == [0, 1]), local[chosen]
            )
            flat = _in_a_sector(hats[..., 0], hats[..., 1])
            s[chosen], z[chosen] = np.abs(pole - np.abs(flat)), np.exp(1j * np.angle(flat))
        x = arcs.at(own, s)
        z = z * x[..., 0] * np.exp(1j * angles[sector[triangle], None])
        return np.dstack([z.real, z.imag, x[..., 1]])

    vertices = vertices.reshape(-1, 3)
    bulges = of_maps(vertices, triangles, on_surface, 30 * region.frame.rounding)
    facets = Facets(vertices, triangles, 0 * arc, None, False, bulges, None)
    return facets.only(np.arange(len(arc))), region.piece_parts[arcs.edge[arc]]


def _in_a_sector(a: Array, b: Array) -> Array:
    """Points of a sector of the unit disk, smooth in the hats of its outer corners."""
    angle = 2 * np.pi / _SECTORS
    t = ((1 + b - a) / 2).clip(1e-7, 1 - 1e-7)
    chord = np.expm1(1j * angle)
    bulge = np.where(
        t < 0.5,
        np.expm1(1j * angle * t) - t * chord,
        (1 + chord) * np.expm1(1j * angle * (t - 1)) + (1 - t) * chord,
    )
    return a + b * (1 + chord) + a * b * bulge / (t * (1 - t))


def _towards_the_axis(arcs: Arcs, size: float, on_axis: float) -> Arcs:
    """The arcs, cut where the distance from the axis changes much, and where the tip is no dome."""
    for _ in range(40):
        x = arcs.at(np.arange(len(arcs.edge)), np.linspace(0, 1, 9))
        if (x[..., 0] < -on_axis).any():
            where = place(x.reshape(-1, 2)[x[..., 0].argmin()])
            raise GeometryError(f"the profile must lie in x ≥ 0, but reaches {where}")
        is_tip = (x[:, [0, -1], 0] <= on_axis).any(axis=1)
        is_along = x[:, 4, 0] <= on_axis
        x = np.where((x[:, -1, 0] <= on_axis)[:, None, None], x[:, ::-1], x)
        # On a dome r is odd and z is even, so that its triangle is a smooth image of a sector.
        t = np.linspace(0, 1, 9)[:, None]
        misfits = [
            np.abs(own - own @ np.linalg.pinv(basis).T @ basis.T).max(axis=1)
            for own, basis in (
                (x[..., 0], t ** np.arange(1, 9, 2)),
                (x[..., 1], t ** np.arange(0, 9, 2)),
            )
        ]
        is_pointed = (np.maximum(*misfits) > 0.02 * FINE * size) & (x[:, -1, 0] > _TIP * size)
        is_wide = x[..., 0].max(axis=1) > _WIDENING * x[..., 0].min(axis=1)
        is_cut = ~is_along & np.where(is_tip, is_pointed | (x[:, -1, 0] <= on_axis), is_wide)
        if not is_cut.any():
            break
        arcs = arcs.cut(1 + is_cut)
    return arcs


def _mixed(corners: Array, local: Array) -> Array:
    """Values at the corners of triangles (t, 3, k), at points (t, m, 2) of those."""
    corners = corners.astype(float)
    return corners[:, :1] + local @ (corners[:, 1:] - corners[:, :1])


def _named(labels: list[str], name: str | None) -> tuple[list[str], Array]:
    """The distinct names, and the number of each label. With a `name` there is only that."""
    labels = labels if name is None else [part_name(name)] * len(labels)
    names = list(dict.fromkeys(labels))
    return names, np.array([names.index(label) for label in labels])


def _as_profile(profile: Region) -> Region2D:
    if not isinstance(profile, Region2D) or profile.is_exterior:
        raise GeometryError("the profile must be a bounded domain in 2D")
    if profile.is_thin.any():
        raise GeometryError("the profile must have no slit; subtract a sheet() from the solid")
    return profile
