"""A finer mesh, from how many times too large each panel's error is.

Where the modes of the solution fall quickly, the degree rises. Where they do not, a panel beside a
singularity gets thin layers along its creases and around its corners. Any other is cut across the
sides along which the solution varies.
"""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.elements._mesh import STRONG, Mesh
from madbno.geometry._graph import edges_of
from madbno.polynomials import _panel_modes
from madbno.potentials._3d._panel_layers import HIGHEST_DEGREE

# The modes fall quickly if each degree has under this share of the one before. The mean counts
# with the second number.
_QUICKLY = 0.33
_OF_THE_MEAN = 0.1

# Too few modes do not show that. They are taken to, unless a crease has this strength.
_WEAK = 0.02

# The data drive a panel's error if their top modes are this share of the solution's. Then no layer
# helps, and each degree is taken to leave at most the second share.
_DRIVEN = 0.3
_STEEP = 0.55

# Otherwise the degree p leaves an error of about (p + 1)^−this, and rises only so far before a cut:
# beside a strong singularity, and elsewhere. One step adds at most so many degrees.
_SLOWLY = 1.7
_BEFORE_A_CUT = 4, 6
_MOST_DEGREES = 3
_LAG = 1

# A layer has this share of the height that it is cut from, and no more are made at once. A crease
# is cut at the last share from a corner.
_LAYER = 0.13
_MOST_LAYERS = 2
_FROM_A_CORNER = 0.25

# What one degree gains on the piece that a layer leaves.
_OF_A_DEGREE = 3.5

# A side is cut if the solution varies along it by this share of the most, to the degree's power.
_VARIES = 0.6

# A sliver's mode of q causes no more u than this × its width, since its neighbours' cancel the
# rest.
_OF_A_WIDTH = 0.5

# The shortest side and the least height in the frame that rounding leaves room for.
_THINNEST = 2e-9


def sizes_by_degree(mesh: Mesh, modes: Array) -> Array:
    """What each degree of q, with the next of u, adds to u on each panel: (b, panels, degrees)."""
    own = mesh.modes
    degree = np.minimum(own.degree - ~own.is_flux, mesh.degree[own.panel])
    place = own.panel * (HIGHEST_DEGREE + 1) + np.maximum(degree, 0)
    squares = np.abs(modes * in_units_of_u(mesh) * (degree >= 0)) ** 2
    sums = [np.bincount(place, row, len(mesh) * (HIGHEST_DEGREE + 1)) for row in squares]
    return np.sqrt(sums).reshape(len(modes), len(mesh), -1)


def in_units_of_u(mesh: Mesh) -> Array:
    """The factor from each mode to about the u that it causes on its own panel."""
    surface, modes = mesh.surface, mesh.modes
    of_flux = 2 * np.minimum(mesh.own_potentials, _OF_A_WIDTH * mesh.widths)
    of_flux *= surface.of_both_cells(1 / np.abs(surface.contrasts), mesh.face)
    return np.where(
        modes.is_flux,
        (of_flux / (1 + surface.is_seam[mesh.face]))[modes.panel] / (1 + modes.degree),
        1.0,
    )


def refined(
    mesh: Mesh, excess: Array, modes: Array, data: Array, may_cut: bool
) -> tuple[Mesh, Array, Array]:
    """The finer mesh, the parent of each panel, and that again if it is unchanged, or else −1.

    `modes` has some solutions of like size, and `data` their densities in the modes of u.
    """
    degree, layers, is_split = _steps(mesh, excess, modes, data, may_cut)
    p, is_layered = mesh.degree, layers > 0

    # A layer cannot mend what varies along its crease.
    is_crease = mesh.is_crease.reshape(-1, 3)
    is_strip = is_layered & (is_crease.sum(axis=1) == 1) & (mesh.widths < 2 * _LAYER * mesh.lengths)
    marks = _varies(mesh, modes) & (is_split[:, None] | (is_strip[:, None] & is_crease))
    finer, parent = replace(mesh, degree=degree).cut(_shares(mesh, marks))
    for done in range(int(layers.max())):
        strengths = finer.vertex_strengths[finer.triangles]
        is_chosen = (strengths >= np.minimum(mesh.strengths[parent], STRONG)[:, None]) & (
            strengths > 0
        )
        chosen = np.isin(
            np.arange(len(finer.vertices)),
            finer.triangles[is_chosen & (layers[parent] > done)[:, None]],
        )
        chosen[finer.triangles[_LAYER * finer.widths < _THINNEST]] = False
        lengths = finer.lengths
        finer, own = finer.with_layer(chosen, _LAYER)
        parent = parent[own]
        is_new = np.append(chosen, np.zeros(len(finer.vertices) - len(chosen), bool))[
            finer.triangles
        ].any(axis=1)
        is_tip = finer.lengths < 2 * _LAYER * lengths[own]
        lowest = np.minimum(finer.degree, 2)
        finer = replace(finer, degree=np.maximum(finer.degree - is_new * (1 + is_tip), lowest))
    is_same = (np.bincount(parent) == 1) & (degree == p)
    return finer, parent, np.where(is_same[parent] & (finer.degree == p[parent]), parent, -1)


def _steps(
    mesh: Mesh, excess: Array, modes: Array, data: Array, may_cut: bool
) -> tuple[Array, Array, Array]:
    """Each panel's new degree, its number of layers, and whether it is split."""
    p, sizes = mesh.degree, (sizes_by_degree(mesh, modes) ** 2).sum(axis=0)
    is_marked, logarithm = excess > 1, np.log(np.maximum(excess, 1.0))
    fall = _fall(mesh, sizes)
    is_strong = mesh.strengths >= STRONG
    is_smooth = np.where(
        p > 1, fall < _QUICKLY / (1 + (is_strong & (p == 2))), mesh.strengths < _WEAK
    )
    is_driven = _top_of_data(mesh, data) > _DRIVEN**2 * sizes[np.arange(len(mesh)), p]

    quick = logarithm / -np.log(np.minimum(fall, np.where(is_smooth, _QUICKLY, _STEEP)))
    slow = (p + 1) * np.expm1(logarithm / _SLOWLY)
    steps = np.ceil(np.where(is_smooth | is_driven, quick, slow)).astype(int).clip(1) * is_marked
    most = np.where(
        is_smooth, HIGHEST_DEGREE, np.maximum(p, np.where(is_strong & ~is_driven, *_BEFORE_A_CUT))
    )
    is_layer = mesh.areas < 1.5 * _LAYER * np.bincount(mesh.root, mesh.areas)[mesh.root]
    is_far = steps > np.where(is_layer | (p == 1), _MOST_DEGREES, 1)
    is_layered = np.where(is_strong, is_far | (p >= most), (p >= most) & (mesh.strengths > 0))
    is_layered &= is_marked & ~is_smooth & ~is_driven & may_cut
    is_split = is_marked & ~is_layered & ((p >= most) | (is_driven & (p + steps > most))) & may_cut

    layers = np.ceil(logarithm / -np.log(_LAYER) / (1 - np.minimum(mesh.strengths, 0.35)) - 1.2)
    steps = np.where(is_layered, np.floor(logarithm / np.log(_OF_A_DEGREE)) + 2 - p, steps)
    steps = np.where(is_split, steps // 2 - 1, steps).astype(int).clip(0, _MOST_DEGREES)
    degree = np.minimum(p + steps, np.where(is_layered, HIGHEST_DEGREE, most))

    # A side has the lower degree of its two panels, so a neighbour must not lag far behind.
    others = mesh.other.reshape(-1, 3) // 3
    beside = np.where(is_marked & ~is_layered, degree - _LAG, 0)[others]
    beside = (beside * (mesh.lengths[:, None] > mesh.lengths[others] / 3)).max(axis=1)
    return np.maximum(degree, beside), layers.clip(1, _MOST_LAYERS) * is_layered, is_split


def _top_of_data(mesh: Mesh, data: Array) -> Array:
    """The sum of the squares of the data's top modes on each panel, in units of u."""
    own, surface = mesh.modes, mesh.surface
    is_held = surface.is_held[mesh.face]
    is_top = ~own.is_flux & (own.degree == (mesh.degree + is_held)[own.panel])
    squares = np.bincount(own.panel, (np.abs(data) ** 2).sum(axis=0) * is_top)
    of_flux = in_units_of_u(mesh)[own.of_flux] / (1 + mesh.degree)
    return squares * np.where(is_held, 1.0, of_flux) ** 2


def _fall(mesh: Mesh, squares: Array) -> Array:
    """The factor from each degree to the next, given the squares of their sizes.

    Degrees are taken in pairs, since every other one may vanish. The mean tells little of the rest.
    """
    squares = np.pad(squares, ((0, 0), (2, 0))) + 1e-300
    squares[:, 2] *= _OF_THE_MEAN**2
    p, every = mesh.degree, np.arange(len(mesh))
    steps = 1 + (p > 3)
    last = squares[every, p + 2] + (p > 2) * squares[every, p + 1]
    before = squares[every, p + 2 - steps] + squares[every, p + 1 - steps]
    return np.clip((last / before) ** (0.5 / steps), 0.05, 1.0)


def _varies(mesh: Mesh, modes: Array) -> Array:
    """Marks (panels, 3) for the sides along which the top modes vary."""
    own = mesh.modes
    top = np.flatnonzero(own.degree == mesh.degree[own.panel] + ~own.is_flux)
    group = np.flatnonzero(np.diff(2 * own.panel[top] + own.is_flux[top], prepend=-1))
    table = (
        _panel_modes.along_sides()[own.index[top]]
        * (in_units_of_u(mesh)[top] / 4.0 ** own.degree[top])[:, None]
    )
    along = sum(np.abs(np.add.reduceat(row[top, None] * table, group)) ** 2 for row in modes)
    along = np.sqrt(np.reshape(along, (len(mesh), 2, 3)).sum(axis=1))
    return along >= _VARIES ** mesh.degree[:, None] * along.max(axis=1, keepdims=True)


def _shares(mesh: Mesh, marks: Array) -> Array:
    """Where each edge is cut, if a panel has marked it and there is room."""
    ends, edge, _ = edges_of(mesh.triangles)
    is_marked = np.bincount(edge, marks.ravel()) > 0
    is_marked &= np.bincount(edge, np.repeat(_LAYER * mesh.widths < _THINNEST, 3)) == 0
    is_marked &= _LAYER * norms(np.subtract(*mesh.vertices[ends.T])) > _THINNEST
    first, second = mesh.vertex_strengths[ends.T]
    towards = (second > 1.3 * first + 0.01) * 1 - (first > 1.3 * second + 0.01)
    return np.where(is_marked, 0.5 + towards * (0.5 - _FROM_A_CORNER), np.nan)
