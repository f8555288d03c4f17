"""The derivative of a result by the vertices of a polygon, from the adjoint solution p.

For Δu + k²u = f, and j = u if the result is the integral, Eshelby's tensor is

    S = (∇u·∇p − k²up + fp + j) I − ∇u ⊗ ∇p − ∇p ⊗ ∇u.

A velocity V of the boundary changes the result by ∫ V·Sn ds, plus the change in the data. Around
each vertex an arc of radius ρ stands for the edges within it, where S may have no integral. What
that leaves out is a sum of powers of ρ, which Wynn's ε algorithm takes to the limit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError, place
from madbno.api._operator import Operator, problem_of
from madbno.api._solution import Solution
from madbno.equations._helmholtz import Helmholtz
from madbno.equations._yukawa import Yukawa
from madbno.geometry._data import call
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.sources._free_fields import FreeField, PointSources

# The radii of the arcs, over the shorter edge.
_RADII = 0.25 / 3.0 ** np.arange(11)

# The points of a panel and of an arc, and how often a panel may be halved.
_PANEL, _ARC, _HALVINGS = 10, 20, 12

# The error that is allowed: so many times tol, and at least the second.
_ALLOWED = 100.0, 1e-6

# The step of the differences of data, over the size.
_STEP = 1e-5


class Target(NamedTuple):
    """The flux through a part, or u at a point, or else the integral of u."""

    part: str | None
    point: Array | None

    def of(self, solution: Solution) -> Array:
        """The result itself."""
        if self.part is not None:
            return solution.flux(self.part)
        return solution.integral() if self.point is None else solution(self.point)

    def adjoint(self, op: Operator) -> Solution:
        """p, whose conditions are homogeneous but on the part of a flux."""
        if self.part is None:
            return op.solve(0, 1 if self.point is None else PointSources([self.point], [-1.0]))
        rows, on = problem_of(op).rows, op.boundary.mask(self.part)
        piece = problem_of(op).domain.pieces_of([self.part])
        return op.solve(on * np.where(rows.has_slope, rows.stiffness, 1)[piece][0])


@dataclass(frozen=True, eq=False)
class _Fields:
    """u and p, and the problem of u."""

    op: Operator
    u: Solution
    p: Solution
    target: Target
    data: Any
    source: Any

    def traction(self, x: Array, normals: Array) -> tuple[Array, ...]:
        """Sn, u, p and ∂p/∂n."""
        equation = self.op.equation
        square = equation.k**2 if isinstance(equation, Helmholtz) else 0.0
        square = -(equation.kappa**2) if isinstance(equation, Yukawa) else square
        with collected_shortfalls():  # Close to corners; the limit has its own estimate.
            u, p, of_u, of_p = self.u(x), self.p(x), self.u.gradient(x), self.p.gradient(x)
        terms = self.source if isinstance(self.source, list | tuple) else [self.source]
        f = sum(_values(f, x) for f in terms if not (f is None or isinstance(f, FreeField)))
        energy = (of_u * of_p).sum(axis=1) + (f - square * u) * p
        energy = energy + u * (self.target.part is None and self.target.point is None)
        un, pn = ((own * normals).sum(axis=1) for own in (of_u, of_p))
        return energy[:, None] * normals - of_u * pn[:, None] - of_p * un[:, None], u, p, pn

    def along_edges(self, x: Array, normals: Array, parts: Array) -> tuple[Array, Array]:
        """The factors of V, (m, 2), and of the rate at which the edge stretches, (m,)."""
        force, u, p, pn = self.traction(x, normals)
        force, tension, problem = force + 0j, np.zeros(len(x), complex), problem_of(self.op)
        steps = _STEP * problem.domain.frame.size * np.eye(2)
        for part in np.unique(parts):
            on, row = parts == part, problem.rows[problem.domain.pieces_of([part])]
            g = self.data[part] if isinstance(self.data, Mapping) else self.data
            slopes = np.array([_values(g, x[on] + h) - _values(g, x[on] - h) for h in steps])
            weight = pn[on]
            if row.has_slope[0]:
                weight = (part == self.target.part) - p[on]
                tension[on] = weight * (_values(g, x[on]) - row.stiffness[0] * u[on])
            force[on] += (weight * slopes).T / (2 * steps[0, 0])
        return force, tension


def _values(given: Any, x: Array) -> Array:
    return call(given if callable(given) else lambda _: given, x, "the data or the source")


def require_fixed_in_space(given: Any, name: str) -> None:
    """Refuse arrays, whose nodes would move with the shape."""
    terms = given.values() if isinstance(given, Mapping) else given
    for own in terms if isinstance(given, Mapping | list | tuple) else [given]:
        if not (own is None or callable(own) or isinstance(own, FreeField) or np.isscalar(own)):
            raise TypeError(f"on a shape that varies, {name} must be numbers or functions")


def derivative(
    op: Operator, vertices: Array, u: Solution, target: Target, data: Any, source: Any
) -> Array:
    """That of the target of u, (n, 2), complex. The polygon's edges are all on the boundary."""
    fields = _Fields(op, u, target.adjoint(op), target, data, source)
    count, allowed = len(vertices), max(_ALLOWED[0] * op.tol, _ALLOWED[1])
    sides = np.stack([np.roll(vertices, shift, axis=0) - vertices for shift in (-1, 1)], axis=1)
    turn, parts = _placed(op, vertices, sides[:, 0])
    radii = np.outer(norms(sides.reshape(-1, 2)).reshape(-1, 2).min(axis=1), _RADII)
    edges = _of_edges(fields, vertices, sides, turn, parts, radii, allowed)
    sequences = edges.cumsum(axis=1)
    sequences[:, :, 0] += _of_arcs(fields, vertices, sides, turn, radii)
    terms, errors = _limits(sequences.swapaxes(0, 1))
    found = terms[:, 0] + np.roll(terms[:, 1], 1, axis=0) + np.roll(terms[:, 2], -1, axis=0)
    # A result may be stationary, so the size is that of its terms, or of itself over a length.
    size = max(
        np.abs(edges[:, 0]).max(), abs(target.of(u)) / np.ptp(vertices, axis=0).max() / count
    )
    if not (error := errors.max() / max(size, np.abs(found).max(), 1e-300)) <= allowed:
        where = vertices[errors.max(axis=(1, 2)).argmax()]
        report(Shortfall(Kind.BY_SHAPE, where, error=float(error), tol=allowed))
    return found


def _placed(op: Operator, vertices: Array, edges: Array) -> tuple[float, Array]:
    """1 if the domain lies left of the edges, and else −1; and the part of each edge."""
    boundary, middles = op.boundary, vertices + edges / 2
    if not norms(edges).all():
        raise GeometryError("each vertex must be given once")
    left = 1e-6 * edges[:, ::-1] * [-1, 1]
    is_left, is_right = (op.domain.contains(middles + own) for own in (left, -left))
    if (is_off := (is_left == is_right) | (is_left != is_left[0])).any():
        raise GeometryError(f"the edge at {place(middles[is_off][0])} is not on the boundary")
    nodes = []
    for middle, edge in zip(middles, edges, strict=True):  # The closest to its middle half.
        offsets = boundary.nodes - middle
        along = (offsets @ edge / (edge @ edge)).clip(-0.25, 0.25)
        nodes.append(norms(offsets - along[:, None] * edge).argmin())
    masks = np.array([boundary.mask(part)[nodes] for part in op.domain.parts])
    return 2.0 * is_left[0] - 1, np.array(op.domain.parts, object)[masks.argmax(axis=0)]


def _of_edges(
    fields: _Fields,
    vertices: Array,
    sides: Array,
    turn: float,
    parts: Array,
    radii: Array,
    allowed: float,
) -> Array:
    """The integrals from each radius to the one before, or to the middles of the edges.

    They are (vertex, radius, 3, 2): for the vertex itself, the next one, and the one before.
    """
    vertex, level, side = np.indices((*radii.shape, 2)).reshape(3, -1)
    lengths = np.linalg.norm(sides, axis=2)[vertex, side]
    tangents = sides[vertex, side] / lengths[:, None]
    normals = (turn * (1 - 2 * side))[:, None] * tangents[:, ::-1] * [1, -1]
    t, w = np.polynomial.legendre.leggauss(_PANEL)

    def over(own: Array, lo: Array, hi: Array) -> Array:
        r = (np.outer(hi - lo, t + 1) / 2 + lo[:, None]).ravel()
        each = own.repeat(_PANEL)
        x = vertices[vertex[each]] + r[:, None] * tangents[each]
        force, tension = fields.along_edges(x, normals[each], parts[(vertex - side)[each]])
        far = (r[:, None] * force + tension[:, None] * tangents[each]) / lengths[each, None]
        both = np.stack([force - far, far], axis=1).reshape(len(own), _PANEL, 2, 2)
        return np.einsum("pq,pqai->pai", np.outer(hi - lo, w / 2), both)

    ends = radii[vertex, level], np.where(level, radii[vertex, level - 1], lengths / 2)
    integrals, found = (
        _adaptive(over, *ends, allowed / 100),
        np.zeros((*radii.shape, 3, 2), complex),
    )
    found[:, :, 0] = integrals[:, 0].reshape(*radii.shape, 2, 2).sum(axis=2)
    found[vertex, level, 1 + side] = integrals[:, 1]
    return found


def _adaptive(
    over: Callable[[Array, Array, Array], Array], lo: Array, hi: Array, tol: float
) -> Array:
    """The integrals over intervals, which are halved until they are within tol of the largest."""
    own = np.arange(len(lo))
    whole = over(own, lo, hi)
    found, allowed = np.zeros_like(whole), tol * np.abs(whole).max()
    for _ in range(_HALVINGS):
        middle = (lo + hi) / 2
        own, lo, hi = np.tile(own, 2), np.append(lo, middle), np.append(middle, hi)
        halves = over(own, lo, hi)
        is_open = np.tile(np.abs(sum(np.split(halves, 2)) - whole).max(axis=(1, 2)) > allowed, 2)
        np.add.at(found, own[~is_open], halves[~is_open])
        own, lo, hi, whole = own[is_open], lo[is_open], hi[is_open], halves[is_open]
        if not 0 < len(own) <= 4 * len(found):  # More would follow the noise.
            break
    np.add.at(found, own, whole)
    return found


def _of_arcs(fields: _Fields, vertices: Array, sides: Array, turn: float, radii: Array) -> Array:
    """∫ Sn ds with n towards the vertex, (vertex, radius, 2). It is NaN if the arc is cut."""
    start, end = np.angle(sides @ [1, 1j]).T
    opening, (t, w) = turn * (end - start) % (2 * np.pi), np.polynomial.legendre.leggauss(_ARC)
    angles = start[:, None] + turn * np.outer(opening, t + 1) / 2
    rays = np.stack([np.cos(angles), np.sin(angles)], axis=2)[:, None]
    x = vertices[:, None, None] + radii[:, :, None, None] * rays
    is_in, found = fields.op.domain.contains(x), np.full(x.shape, np.nan, complex)
    found[is_in] = fields.traction(x[is_in], -np.broadcast_to(rays, x.shape)[is_in])[0]
    return np.einsum("vr,q,vrqi->vri", radii * opening[:, None], w / 2, found)


def _limits(sequences: Array) -> tuple[Array, Array]:
    """The limits along the first axis, and their errors: Wynn's entry that changes least."""
    found, errors = sequences[-1], np.full(sequences.shape[1:], np.inf)
    before, column = np.zeros_like(sequences), sequences
    with np.errstate(all="ignore"):
        for k in range(len(sequences) - 2):
            steps = np.diff(column, axis=0)
            # Only the small radii count: within a large one there may be another edge or a source.
            for i in range(max(1, len(steps) - 3), len(steps) * (k % 2 == 0)):
                change = np.abs(steps[i - 1 : i + 1]).sum(axis=0)
                found = np.where(change < errors, column[i + 1], found)
                errors = np.fmin(change, errors)
            before, column = column, before[1 : len(column)] + 1 / steps
    return found, errors
