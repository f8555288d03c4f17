"""Where points lie relative to an outline: exact on curves, through a tree of chords."""

import math

import numpy as np

from madbno._arrays import EPS, Array, dots, norms
from madbno._jit import compiled, inline
from madbno._threads import run_chunks
from madbno.geometry._2d._outline import Outline
from madbno.geometry._2d._polyline import polyline

# Radians along a chord: small enough that its arc is a graph over it, and is easy to search.
_TURN = 0.1

# Columns of the table of chords.
_X, _Y, _END_X, _END_Y, _BULGE, _LO, _HI, _PIECE = range(8)

Tree = tuple[Array, Array, Array, Array]  # boxes, chords, series, derivative


class Locator:
    """Queries in coordinates relative to `origin`."""

    def __init__(self, outline: Outline, origin: Array, is_exterior: bool) -> None:
        self._is_exterior = is_exterior
        line = polyline(outline, origin, _TURN)
        chords = np.column_stack([line.starts, line.ends, line.bulge, line.lo, line.hi, line.piece])
        # A binary heap of boxes: node i has the children 2i and 2i + 1, and the leaves come last.
        leaves = 1 << (len(chords) - 1).bit_length()
        boxes = np.tile([np.inf, np.inf, -np.inf, -np.inf], (2 * leaves, 1))
        bulge = line.bulge[:, None]
        boxes[leaves : leaves + len(chords)] = np.hstack(
            [np.minimum(line.starts, line.ends) - bulge, np.maximum(line.starts, line.ends) + bulge]
        )
        while leaves := leaves // 2:
            children = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 4)
            boxes[leaves : 2 * leaves, :2] = children[..., :2].min(axis=1)
            boxes[leaves : 2 * leaves, 2:] = children[..., 2:].max(axis=1)
        self._extent = np.abs(boxes[1]).max()
        series = outline.series.copy()
        series[:, 0] += (outline.starts - origin)[outline.piece_edge]
        self._tree: Tree = (boxes, chords, series, np.array(outline.derivative, order="C"))

    def contains(self, points: Array, slack: float) -> Array:
        """Whether each point is inside, or within `slack` of the outline."""
        inside = np.empty(len(points), bool)
        run_chunks(
            lambda lo, hi: _contains(
                self._tree, points[lo:hi], slack, self._is_exterior, inside[lo:hi]
            ),
            len(points),
            2**14,
        )
        return inside

    def nearest(self, points: Array) -> Array:
        """The nearest point of the outline to each."""
        found = np.empty_like(points)
        run_chunks(
            lambda lo, hi: _nearest(self._tree, points[lo:hi], found[lo:hi]), len(points), 256
        )
        return found

    def clearance(self, points: Array, directions: Array, limit: Array) -> Array:
        """The radius, up to `limit`, of the largest disk that meets the outline only at a point.

        The disk's centre lies from each point of the outline along its direction, a normal.
        It is shrunk through the nearest point of the outline until there is no nearer one, and
        may end 2% too small.
        """
        radius = np.array(limit, float)
        active = np.arange(len(points))
        while len(active):
            x, n, r = points[active], directions[active], radius[active]
            centres = x + r[:, None] * n
            found = self.nearest(centres)
            hit = norms(found - centres) < r - 64 * EPS * (r + self._extent)
            active = active[hit]
            chord = (found - x)[hit]
            radius[active] = 0.98 * dots(chord, chord) / (2 * dots(chord, n[hit]))
        return radius


@inline
def _evaluate(series: Array, piece: int, u: float) -> complex:
    later = last = 0j
    for k in range(series.shape[1] - 1, 0, -1):
        term = complex(series[piece, k, 0], series[piece, k, 1])
        later, last = term + 2 * u * later - last, later
    return complex(series[piece, 0, 0], series[piece, 0, 1]) + u * later - last


@inline
def _chord(chords: Array, i: int) -> tuple[complex, complex]:
    start = complex(chords[i, _X], chords[i, _Y])
    return start, complex(chords[i, _END_X], chords[i, _END_Y]) - start


@compiled
def _ahead(tree: Tree, i: int, u: float, z: complex, across: bool) -> tuple[complex, float]:
    """x(u) on arc i, and how far z lies ahead of it: along the chord, or else the tangent."""
    _, chords, series, derivative = tree
    piece = int(chords[i, _PIECE])
    direction = _chord(chords, i)[1]
    if not across:
        velocity = _evaluate(derivative, piece, u)
        if abs(velocity) > 1e-10 * abs(direction):  # It vanishes at a cusp.
            direction = velocity
    found = _evaluate(series, piece, u)
    return found, ((z - found) * direction.conjugate()).real / abs(direction)


@compiled
def _project(tree: Tree, i: int, z: complex, across: bool) -> complex:
    """The point of arc i nearest to z or, if `across`, level with z along the chord."""
    chords = tree[1]
    start, chord = _chord(chords, i)
    if chords[i, _BULGE] == 0:
        return start + chord * (min(max(((z - start) / chord).real, 0.0), 1.0) if chord else 0.0)
    a, b = chords[i, _LO], chords[i, _HI]
    (first, at_a), (found, at_b) = _ahead(tree, i, a, z, across), _ahead(tree, i, b, z, across)
    if not at_a > 0 > at_b:
        return first if abs(z - first) < abs(z - found) else found
    for _ in range(100):  # The Illinois method takes about six steps, except at a cusp.
        u = b - at_b * (b - a) / (at_b - at_a)
        found, ahead = _ahead(tree, i, u, z, across)
        if abs(ahead) <= EPS * abs(z - found) or u == b:
            break
        a, at_a = (b, at_b) if (ahead > 0) != (at_b > 0) else (a, at_a / 2)
        b = u
        at_b = ahead
    return found


@compiled
def _contains(tree: Tree, points: Array, slack: float, far: bool, inside: Array) -> None:
    """Count the chords that a ray to the right crosses, and correct for the arcs' bulges."""
    boxes, chords = tree[0], tree[1]
    leaves = len(boxes) // 2
    stack = np.empty(64, np.int64)
    for p in range(len(points)):
        x, y = points[p, 0], points[p, 1]
        z = complex(x, y)
        odd = far
        top = 1
        stack[0] = 1
        while top:
            top -= 1
            node = stack[top]
            if (
                x > boxes[node, 2] + slack
                or not boxes[node, 1] - slack <= y <= boxes[node, 3] + slack
            ):
                continue
            if node < leaves:
                stack[top], stack[top + 1] = 2 * node, 2 * node + 1
                top += 2
                continue
            i = node - leaves
            start, chord = _chord(chords, i)
            local = (z - start) * chord.conjugate()
            left = local.imag > 0 or (local.imag == 0 and chord.real > 0)
            if (chords[i, _Y] > y) != (chords[i, _END_Y] > y):
                odd ^= left == (chord.imag > 0)
            reach = chords[i, _BULGE] + slack
            length2 = chord.real**2 + chord.imag**2
            if x < boxes[node, 0] - slack or local.imag**2 > reach * reach * length2:
                continue
            arc = _project(tree, i, z, True)
            if abs(z - arc) <= slack:
                odd = True
                break
            if 0 < local.real < length2:
                odd ^= left != (((z - arc) * chord.conjugate()).imag > 0)
        inside[p] = odd


@inline
def _box_distance(boxes: Array, node: int, z: complex) -> float:
    dx = max(boxes[node, 0] - z.real, z.real - boxes[node, 2], 0.0)
    dy = max(boxes[node, 1] - z.imag, z.imag - boxes[node, 3], 0.0)
    return math.sqrt(dx * dx + dy * dy)


@compiled
def _nearest(tree: Tree, points: Array, found: Array) -> None:
    boxes = tree[0]
    leaves = len(boxes) // 2
    stack = np.empty(64, np.int64)
    for p in range(len(points)):
        z = complex(points[p, 0], points[p, 1])
        best = np.inf
        top = 1
        stack[0] = 1
        while top:
            top -= 1
            node = stack[top]
            if _box_distance(boxes, node, z) >= best:
                continue
            if node < leaves:
                second = _box_distance(boxes, 2 * node, z) > _box_distance(boxes, 2 * node + 1, z)
                stack[top], stack[top + 1] = 2 * node + 1 - second, 2 * node + second
                top += 2
                continue
            point = _project(tree, node - leaves, z, False)
            if abs(z - point) < best:
                best = abs(z - point)
                found[p, 0] = point.real
                found[p, 1] = point.imag
