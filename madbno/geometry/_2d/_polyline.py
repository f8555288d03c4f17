"""Chords that follow an outline closely."""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, cross, norms
from madbno.geometry._2d._outline import Outline, turn_between

_MOST_HALVINGS = 16


@dataclass(frozen=True, eq=False)
class Polyline:
    """Chords in order along the loops, each within one piece, relative to an origin."""

    piece: Array
    lo: Array  # The chord's ends, in the piece's coordinate.
    hi: Array
    starts: Array
    ends: Array
    bulge: Array  # A bound on the distance between the chord and its arc.
    loop: Array


def polyline(outline: Outline, origin: Array, turn: float) -> Polyline:
    """Chords along each of which the tangent turns by at most `turn` radians."""
    piece = np.arange(len(outline.series))
    lo, hi = np.zeros(len(piece)), np.ones(len(piece))
    wavy = np.abs(outline.series[:, 2:]).sum(axis=(1, 2)) > 0
    finished = []
    for halving in range(_MOST_HALVINGS + 1):
        start = outline.piece_lo[piece]
        width = (outline.piece_hi - outline.piece_lo)[piece]
        fractions = lo[:, None] + (hi - lo)[:, None] * np.linspace(0, 1, 5)
        t = start[:, None] + width[:, None] * fractions
        edge = np.repeat(outline.piece_edge[piece], 5)
        x = outline.points(edge, np.clip(t.ravel(), 0, 1)).relative_to(origin).reshape(-1, 5, 2)
        steps = np.diff(x, axis=1)
        chord = x[:, 4] - x[:, 0]
        turns = np.abs(turn_between(steps[:, :-1], steps[:, 1:]))
        turned = turns.sum(axis=1) * 4 / 3
        done = ~wavy[piece] | ((turned <= turn) & (halving > 0)) | (halving == _MOST_HALVINGS)
        heights = np.abs(cross(chord[:, None], x - x[:, :1])).max(axis=1)
        bulge = 1.5 * wavy[piece] * heights / np.maximum(norms(chord), 1e-300)
        finished.append([a[done] for a in (piece, lo, hi, x[:, 0], bulge)])
        if done.all():
            break
        # A circular arc is cut at once into as many parts as halving would give it.
        is_even = turns.max(axis=1) < 1.001 * turns.min(axis=1)
        parts = 2 ** np.ceil(np.log2(np.maximum(is_even * turned / turn, 2.0))).astype(int) * ~done
        chosen = np.repeat(np.arange(len(parts)), parts)
        index = np.arange(len(chosen)) - (np.cumsum(parts) - parts)[chosen]
        step = (hi - lo)[chosen] / parts[chosen]
        piece, lo = piece[chosen], lo[chosen] + index * step
        hi = lo + step
    columns = [np.concatenate(column) for column in zip(*finished, strict=True)]
    order = np.lexsort((columns[1], columns[0]))
    piece, lo, hi, starts, bulge = (column[order] for column in columns)
    loop = outline.loop[outline.piece_edge[piece]]
    rings = np.split(starts, np.flatnonzero(np.diff(loop)) + 1)
    ends = np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
    return Polyline(piece, 2 * lo - 1, 2 * hi - 1, starts, ends, bulge, loop)
