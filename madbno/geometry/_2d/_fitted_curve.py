"""Edges from a user's function of t: fitted to rounding, and cut where it has corners."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from madbno._arrays import EPS, Array, norms
from madbno._errors import GeometryError, place
from madbno.geometry._2d._edge import Edge, chebyshev_rule, curved_edge
from madbno.geometry._2d._outline import SMOOTH_TURN, turn_between
from madbno.geometry._frame import NARROWEST

Curve = Callable[[Array], Array]

_PERIOD = 2 * np.pi
_TERMS = 33
_TAIL = 8
_FIRST_PIECES = 16
_MOST_PIECES = 200_000
_SHORTEST = 8 * EPS * _PERIOD

# Halving stops above this width unless some derivative jumps.
_SUSPECT = _PERIOD / 2**11

# A series errs by up to this multiple of the noise. More is a feature that its points missed.
_HIDDEN = 1e3

# A gap of this fraction of the curve's size is a fault of the curve, and not rounding.
_GAP = 1e-9


def fit_closed_curve(xy: Curve, origin: Array, part: str) -> list[Edge]:
    """The edges of origin + xy(t), for t in [0, 2π)."""

    def sample(t: Array) -> Array:
        return xy(np.minimum(t, np.nextafter(_PERIOD, 0)).ravel()).reshape(*t.shape, 2)

    overview = sample(np.linspace(0, _PERIOD, 1025))
    size = float(np.ptp(overview, axis=0).max())
    noise = EPS * (np.abs(overview).max() + size)
    if size <= 1e3 * noise:
        raise GeometryError(f"the curve has no extent: it stays at {place(origin + overview[0])}")
    gap = _GAP * size + 16 * noise
    if norms(overview[0] - overview[-1]) > gap:
        raise GeometryError(
            f"the curve is not closed: it starts at {place(origin + overview[0])} and, "
            f"at t = 2π, ends at {place(origin + overview[-1])}"
        )

    grid = np.linspace(0, _PERIOD, _FIRST_PIECES + 1)
    spacing = NARROWEST[2] * size / 4
    breaks, series = _fit(sample, grid, noise, gap, spacing, closed=True)
    knots, doubt = _singular_points(breaks)
    # Tiny pieces have noisy derivatives; with a break at each singular point there are none.
    for last in (False, True) if len(knots) else ():
        apart = np.abs(grid[:, None] - knots).min(axis=1) > grid[1] / 4
        seeds = np.unique(np.concatenate([[0, _PERIOD], grid[apart], knots]))
        breaks, series = _fit(sample, seeds, 2 * noise, gap, spacing, closed=False)
        knots = knots if last else _where_pieces_meet(breaks, series, knots, doubt)
    return _cut_at_corners(part, origin + sample(breaks), breaks, series, knots)


def _fit(
    sample: Curve, breaks: Array, noise: float, gap: float, spacing: float, closed: bool
) -> tuple[Array, Array]:
    """Halve the pieces until a Chebyshev series meets each to within the noise.

    A `closed` rule samples the ends of each piece, and so overlooks nothing next to them. A series
    that seems to do is also compared with the curve at points about `spacing` apart.
    """
    points, to_series = chebyshev_rule(_TERMS, closed)
    lo = breaks[:-1]
    hi = breaks[1:]
    starts = []
    accepted = []
    while len(lo):
        values = sample(lo[:, None] + (hi - lo)[:, None] * points)
        series = to_series @ (values - values[:, :1])
        sizes = np.abs(series).max(axis=2)
        series[:, 0] += values[:, 0]
        # The rounding of t itself moves the point by eps × t × speed.
        level = noise + np.minimum(EPS * hi * sizes[:, 1] / (hi - lo), gap)
        tail = sizes[:, -_TAIL:].max(axis=1)
        stuck = hi - lo < _SHORTEST
        if (broken := stuck & (tail > gap)).any():
            raise GeometryError(
                f"the curve jumps, or its speed is infinite, at t = {lo[broken][0]:.10g}"
            )
        done = tail <= level
        missed = _missed(sample, lo[done], hi[done], series[done], spacing)
        done[done] = missed <= _HIDDEN * level[done]
        done |= stuck
        significant = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1] > level[:, None] / 2
        significant[:, :2] = True
        starts.append(lo[done])
        accepted.append((series * significant[..., None])[done])
        middle = (lo + hi)[~done] / 2
        lo = np.concatenate([lo[~done], middle])
        hi = np.concatenate([middle, hi[~done]])
        if len(lo) > _MOST_PIECES:
            raise GeometryError(
                f"the curve is not smooth to float64 precision, from t = {lo.min():.6g} on. "
                "For measured or rounded points use polygon(points, smooth=True)"
            )
    order = np.argsort(np.concatenate(starts))
    series = np.concatenate(accepted)[order]
    terms = max(2, np.flatnonzero(series.any(axis=(0, 2))).max() + 1)
    return np.append(np.concatenate(starts)[order], _PERIOD), series[:, :terms]


def _missed(sample: Curve, lo: Array, hi: Array, series: Array, spacing: float) -> Array:
    """The largest distance of each series from the curve, at equal steps of t."""
    # A straight piece is twice as long as its linear term.
    steps = np.maximum(2 * norms(series[:, 1]) / spacing, (hi - lo) / (NARROWEST[2] / 2))
    counts = 2 ** np.ceil(np.log2(steps))
    missed = np.zeros(len(lo))
    for count in np.unique(counts[counts > _TERMS / 4]):
        own = counts == count
        t = (np.arange(count) + 0.5) / count
        fitted = chebyshev.chebvander(2 * t - 1, _TERMS - 1) @ series[own]
        exact = sample(lo[own, None] + (hi - lo)[own, None] * t)
        missed[own] = np.abs(fitted - exact).max(axis=(1, 2))
    return missed


def _singular_points(breaks: Array) -> tuple[Array, Array]:
    """The middle and the width of each run of pieces that is narrower than those around it."""
    levels = np.round(np.log2(np.diff(breaks)))
    first = np.flatnonzero(np.diff(levels, prepend=np.inf))
    runs = np.pad(levels[first], 1, mode="edge")
    lowest = (runs[1:-1] < runs[:-2]) & (runs[1:-1] < runs[2:]) & (2 ** runs[1:-1] < _SUSPECT)
    ends = np.append(breaks[first], _PERIOD)
    found = ((ends[:-1] + ends[1:]) / 2)[lowest]
    distinct = np.diff(found, prepend=0) > 1e-9
    return found[distinct], np.diff(ends)[lowest][distinct]


def _where_pieces_meet(breaks: Array, series: Array, knots: Array, doubt: Array) -> Array:
    """Each knot, moved within its doubt to where the pieces on its two sides agree best."""
    found = []
    for i, t, reach in zip(np.searchsorted(breaks, knots), knots, 4 * doubt, strict=True):
        reach = min(reach, 0.01 * np.diff(breaks[i - 1 : i + 2]).min())
        for zoom in (1, 1e-2, 1e-4):
            trials = t + zoom * reach * np.linspace(-1, 1, 201)
            left, right = (
                chebyshev.chebval(
                    2 * (trials - breaks[j]) / (breaks[j + 1] - breaks[j]) - 1, series[j]
                )
                for j in (i - 1, i)
            )
            t = trials[norms((left - right).T).argmin()]
        found.append(t)
    return np.array(found)


def _cut_at_corners(
    part: str, points: Array, breaks: Array, series: Array, knots: Array
) -> list[Edge]:
    squares = np.arange(series.shape[1])[:, None] ** 2.0
    arriving = (series * squares).sum(axis=1)
    leaving = -(series * squares * (-1.0) ** np.arange(series.shape[1])[:, None]).sum(axis=1)
    corners = np.flatnonzero(np.abs(turn_between(arriving[:-1], leaving[1:])) > SMOOTH_TURN) + 1
    points[-1] = points[0]
    return [
        curved_edge(part, points[i], points[j], breaks[i : j + 1], series[i:j], knots)
        for i, j in itertools.pairwise([0, *corners, len(series)])
    ]
