"""The force on a part in 2D, by quadrature of the stress, and by arcs around singular corners.

At a corner with the exponent λ the stress goes as r^(2λ − 2), of which the quadrature misses a
share. An arc through the domain shows what both sides miss together. Within it the data give one
component of ∇u, so that each side's share is a pressure along its own normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import Array, cross, norms
from madbno.engines._solver import Solved
from madbno.engines._stress import Jets, Rule
from madbno.engines.mfs._2d._slopes import Slopes2D
from madbno.engines.mfs._2d._system import FINE_ORDER, System2D, rule_on
from madbno.geometry._2d._boundary import Places
from madbno.geometry._2d._outline import SMOOTH_TURN, outward, turn_between
from madbno.geometry._2d._region import Region2D
from madbno.polynomials._gauss import gauss
from madbno.problem._2d import Problem2D
from madbno.summation._points import Points

# Corners get an arc below this exponent. Up to the second, the stress on one side has no integral.
_SINGULAR = 0.98
_DIVERGENT = 0.5 + 1e-9

# An arc's radius over the distance to whatever else is near; and its points.
_RADIUS = 0.02
_ON_AN_ARC = 40


class Wrench(NamedTuple):
    """The wrench of each solution, and a rough bound on its absolute error.

    `diverging` has what one side of a corner, at `where`, gains in each decade without end.
    """

    values: Array
    errors: Array
    diverging: Array
    where: Array | None


def wrench_of(
    slopes: Slopes2D, solved: Solved, jets: Jets, part: str, poles: Array, has_f: bool
) -> Wrench:
    """`jets` are those of the total field, which has point sources at the `poles`."""
    system = slopes.system
    assert isinstance(system, System2D)
    problem, center = system.problem, system.problem.domain.frame.center
    whole = problem.whole
    assert isinstance(whole, Region2D)
    is_own, before = whole.pieces_of([part]), whole.outline.previous
    angles, exponents = _corners_of(problem, whole)
    corners = np.flatnonzero((exponents < _SINGULAR) & (is_own | is_own[before]))

    places, edge, weights = rule_on(system.boundary, system.fine)
    origin = problem.origin[edge]
    is_needed = is_own.copy()
    is_needed[np.append(corners, before[corners])] = True
    nodes = np.flatnonzero(np.append(is_needed, False)[origin])
    places, edge, origin = _some(places, nodes), edge[nodes], origin[nodes]
    rule = Rule.on(
        problem,
        places.points.relative_to(center),
        places.normals,
        weights[nodes],
        problem.piece_cells[edge],
    )
    found = jets(places.points)
    values = np.zeros((len(found), 3))
    is_soft = np.abs(problem.rows.stiffness[edge]) * rule.weights < 1
    by_data = np.where(is_soft[:, None], _with_data(slopes, solved, places, edge, found), found)
    forces = rule.tractions(by_data, by_data) / 2
    is_clear = is_own[origin]
    # Noise makes the stress huge at the closest points, so it is never added and taken off again.
    counted = rule.tractions(found, found) / 2 * is_clear[:, None]
    diverging, where = np.zeros(len(values)), None

    fine = system.fine
    panel, in_order = nodes[::FINE_ORDER] // FINE_ORDER, origin[::FINE_ORDER]
    ends = fine.at(np.array([0.0, 1.0]))[0]
    room = _room(system, poles)
    for corner in corners.tolist():
        tip, sides = whole.outline.starts[corner], (corner, before[corner])
        radius = _RADIUS * room(corner)
        if has_f:  # The source's own force within the arc must be negligible.
            radius = min(
                radius, problem.variation * (problem.tol / 10) ** (1 / (1 + exponents[corner]))
            )
        far_ends, within = [], []
        for side, own in enumerate(sides):
            chosen = np.flatnonzero((in_order == own) & ((fine.lo[panel] < 0) == side))
            away = ends[2 * panel[chosen] + 1 - side].relative_to(tip)
            chosen, away = chosen[norms(away) <= radius], away[norms(away) <= radius]
            far_ends += list(away[np.argsort(norms(away))[-1:]])
            within.append((chosen[:, None] * FINE_ORDER + np.arange(FINE_ORDER)).ravel())
        if len(far_ends) < 2:
            continue
        both = np.concatenate(within)
        is_clear[both], counted[:, both] = False, 0.0
        side = int(is_own[sides[1]])
        if is_own[list(sides)].all():
            values += _through_the_domain(system, jets, tip, far_ends, angles[corner])
        elif exponents[corner] <= _DIVERGENT:
            r = norms(places.points[within[side]].relative_to(tip))
            closest = radius * min(problem.tol ** (2 / 3), 1e-6)
            counted[:, within[side]], gains = _bounded(
                forces[:, within[side]], rule.weights[within[side]], r, closest
            )
            where = tip if gains.max() > diverging.max() else where
            diverging = np.maximum(diverging, gains)
        else:
            counted[:, within[side]] = forces[:, within[side]]
            missed = _through_the_domain(system, jets, tip, far_ends, angles[corner])[:, :2]
            missed -= forces[:, both].sum(axis=1)
            tangents = (
                whole.outline.tangents(np.array([e]), s)
                for e, s in zip(sides, (1.0, -1.0), strict=True)
            )
            normals = outward(np.vstack(list(tangents)))
            shares = cross(missed, normals[1 - side]) / cross(normals[side], normals[1 - side])
            missed = np.outer(shares, normals[side])
            values += np.column_stack([missed, cross(tip - center, missed)])
    values += rule.wrench(counted)

    steps = np.linalg.norm(np.diff(found[..., 1:], axis=1), axis=2) * rule.coefficient[1:]
    steps *= is_clear[1:] & is_clear[:-1] & (edge[1:] == edge[:-1])
    largest = (np.linalg.norm(found[..., 1:], axis=2) * rule.coefficient)[:, is_clear].max(
        axis=1, initial=0.0
    )
    variation = np.abs(steps).sum(axis=1) + largest
    return Wrench(
        values, _safety.OF_A_FORCE * solved.error * solved.size * variation, diverging, where
    )


def _bounded(forces: Array, weights: Array, r: Array, closest: float) -> tuple[Array, Array]:
    """On one side of a corner with λ ≤ 1/2, the stress has an integral only if that term is absent.

    Closer than `closest`, the square of the fit's error would outweigh it. This gives the forces
    with the stress constant there, and what the force gains in a decade if it is not.
    """
    inner = np.abs(r - closest).argmin()
    outer = np.abs(r - 100 * r[inner]).argmin()
    stress = forces / weights[:, None]
    bounded = np.where((r < r[inner])[:, None], stress[:, inner, None] * weights[:, None], forces)
    near, far = (norms(stress[:, i]) * r[i] for i in (inner, outer))
    return bounded, np.log(10) * near * (near > far / 10)


def _corners_of(problem: Problem2D, whole: Region2D) -> tuple[Array, Array]:
    """The angle at each corner of the user's boundary; and its exponent, or 1 at an interface."""
    outline, every = whole.outline, np.arange(len(whole.is_thin))
    turns = turn_between(outline.tangents(outline.previous, -1.0), outline.tangents(every, 1.0))
    angles = np.where(
        whole.is_thin & (np.abs(turns) > np.pi - SMOOTH_TURN), 2 * np.pi, outline.angles()
    )
    has_slope = problem.rows.has_slope[np.argsort(problem.origin)[problem.is_seam.sum() :]]
    exponents = np.pi / angles.clip(1e-6) / (1 + (has_slope != has_slope[outline.previous]))
    junctions = problem.domain.outline.starts[problem.is_interface] @ [1, 1j]
    return angles, np.where(np.isin(outline.starts @ [1, 1j], junctions), 1.0, exponents)


def _room(system: System2D, poles: Array) -> Callable[[int], float]:
    """A corner's distance from the nearest pole, interface or edge that does not end there."""
    problem, boundary = system.problem, system.boundary
    whole, center = problem.whole, problem.domain.frame.center
    assert isinstance(whole, Region2D)
    outline = whole.outline
    walls = np.flatnonzero((problem.is_interface | ~problem.is_seam)[boundary.piece])
    x = np.vstack([boundary.nodes[walls], poles]) - center
    origin, tree = (
        np.append(problem.origin[boundary.piece[walls]], np.full(len(poles), -1)),
        KDTree(x),
    )
    lengths = np.bincount(origin[: len(walls)] + 1, boundary.spacing[walls])[1:]

    def room(corner: int) -> float:
        sides, tip = [corner, outline.previous[corner]], outline.starts[corner] - center
        most = min(lengths[sides].min(), problem.variation)
        near = np.array(tree.query_ball_point(tip, most), int)
        # The other face of a bent slit lies on this one.
        twins = np.flatnonzero((outline.starts == outline.starts[corner]).all(axis=1))
        near = near[~np.isin(origin[near], np.append(twins, outline.previous[twins]))]
        return float(norms(x[near] - tip).min(initial=most))

    return room


def _through_the_domain(
    system: System2D, jets: Jets, tip: Array, ends: list[Array], angle: float
) -> Array:
    """The wrench on the two sides of a corner up to two points, from a spiral between those."""
    problem = system.problem
    first, last = np.array(ends) @ [1, 1j]
    exponent = np.log(last / first * np.exp(-1j * angle)) + 1j * angle
    t, weights = gauss(_ON_AN_ARC)
    z = first * np.exp(exponent * (t + 1) / 2)
    velocity = exponent * z
    sites = Points(np.tile(tip, (len(z), 1)), np.column_stack([z.real, z.imag]))
    normals = -outward(np.column_stack([velocity.real, velocity.imag]))
    x = sites.relative_to(problem.domain.frame.center)
    found = jets(sites)
    rule = Rule.on(problem, x, normals, np.abs(velocity) * weights / 2, problem.cells_at(sites))
    return rule.wrench(rule.tractions(found, found)) / 2


def _with_data(slopes: Slopes2D, solved: Solved, places: Places, edge: Array, jets: Array) -> Array:
    """The jets, with the component of ∇u that the data give taken from those."""
    system = slopes.system
    assert isinstance(system, System2D)
    boundary, rows = system.boundary, system.problem.rows[edge]
    table = np.where(
        rows.has_slope[:, None],
        legendre.legvander(2 * places.fraction - 1, boundary.order - 1),
        boundary.slopes_of_series(places.panel, places.fraction),
    )
    series = slopes.series_of(solved.users, solved.size)[0].reshape(len(jets), -1)
    given = (boundary.by_panel(places.panel, table) @ series.T).T - rows.stiffness * jets[..., 0]
    along = np.where(rows.has_slope[:, None], places.normals, places.normals[:, ::-1] * [-1.0, 1.0])
    changes = given - (jets[..., 1:] * along).sum(axis=2)
    changes = changes if np.iscomplexobj(jets) else changes.real
    return jets + np.pad(changes[..., None] * along, ((0, 0), (0, 0), (1, 0)))


def _some(places: Places, index: Array) -> Places:
    return Places(
        places.points[index], places.normals[index], places.panel[index], places.fraction[index]
    )
