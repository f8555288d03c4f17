"""The panels of one attempt, and how they are made finer where the error is too large."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.geometry._3d._panels import Cut, Panels
from madbno.potentials._3d._panel_layers import MODES

# By degree, what the next one divides the error by: at a singular side, and elsewhere.
_GAIN_AT_A_SIDE = np.array([1.9, 1.7, 1.0])
_GAIN = np.array([4.0, 4.0, 1.0])

# The width over the length of the thinnest layer, and of the thinnest panel of degree 1 and 2. At
# the degree p, the closed forms lose the power p + 1 of that to cancellation, and the large
# densities beside a jump magnify what is lost.
THINNEST = 3e-5
_THINNEST_OF_DEGREE = np.array([1e-6, 7e-4])

# Layers along a narrow lead must reach this share of its width, for its capacitance to be right to
# about 1e-4. It is cut into so many pieces at most.
_OF_A_LEAD = 0.02
_MOST_ALONG = 2000

# An error this much too large is not worth cutting a panel for.
_SLACK = 1.1


@dataclass(frozen=True, eq=False)
class Mesh:
    """At the distance r from a side, a single layer has a term of about strength × r^exponent.

    That may be on the far side of the surface alone, as behind a convex edge of the domain.
    """

    panels: Panels
    face: Array
    degree: Array
    exponent: Array  # (n, 4)
    strength: Array  # (n, 4). It is 0 at a side on which nothing is singular.
    is_exposed: Array  # (n, 4): whether the term shows in the domain too.

    def __len__(self) -> int:
        """The number of unknowns."""
        return int(MODES[self.degree].sum())

    def only(self, index: Array) -> "Mesh":
        """Some of the panels."""
        arrays = (self.face, self.degree, self.exponent, self.strength, self.is_exposed)
        return Mesh(self.panels[index], *(array[index] for array in arrays))

    def after(self, cut: Cut) -> "Mesh":
        """The pieces, each with what it keeps of its parent."""
        sides = cut.parent[:, None], cut.side
        return Mesh(
            cut.panels,
            self.face[cut.parent],
            np.minimum(self.degree[cut.parent], highest_degree(cut.panels)),
            np.where(cut.side >= 0, self.exponent[sides], 1.0),
            np.where(cut.side >= 0, self.strength[sides], 0.0),
            (cut.side >= 0) & self.is_exposed[sides],
        )

    def followed_by(self, other: "Mesh") -> "Mesh":
        """The panels of both."""
        names = ("face", "degree", "exponent", "strength", "is_exposed")
        arrays = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in names)
        return Mesh(Panels.join([self.panels, other.panels]), *arrays)

    @property
    def is_lead(self) -> Array:
        """Which sides, (n, 4), are rims of a sheet that lie opposite another."""
        is_rim = (self.exponent <= 0.5) & (self.strength > 0)
        return is_rim & np.roll(is_rim, 2, axis=1)

    @property
    def heights(self) -> Array:
        """The extent of each panel across each of its sides, (n, 4)."""
        panels = self.panels
        lengths = panels.lengths
        bases = (lengths + np.roll(lengths, 2, axis=1)) / 2
        bases = np.where(panels.is_triangle[:, None], lengths / 2, bases)
        return panels.areas[:, None] / np.maximum(bases, 1e-3 * panels.widths[:, None])


class Excess(NamedTuple):
    """How many times too large the errors of panels are, by their causes."""

    smooth: Array  # (n, 2): from variation along u, and along v. It falls as size^(degree + 2).
    at_side: Array  # (n, 4): from a singular side. It falls as height^exponent.

    def only(self, index: Array) -> "Excess":
        """Of some of the panels."""
        return Excess(self.smooth[index], self.at_side[index])

    def after_a_rise(self, rises: Array, degree: Array) -> "Excess":
        """What is left when some panels go from their degree to the next."""
        gains = (np.where(rises, gain[degree], 1.0)[:, None] for gain in (_GAIN, _GAIN_AT_A_SIDE))
        return Excess(*(own / gain for own, gain in zip(self, gains, strict=True)))

    @property
    def is_too_large(self) -> Array:
        """Which panels must change."""
        return np.maximum(self.smooth.max(axis=1), self.at_side.max(axis=1)) > _SLACK


def highest_degree(panels: Panels) -> Array:
    """The degree that each panel's shape allows."""
    aspect = panels.widths / panels.lengths.max(axis=1)
    return np.searchsorted(_THINNEST_OF_DEGREE, aspect)


def refined(mesh: Mesh, excess: Excess, least: float, most: float) -> Mesh:
    """First the degree rises, since that is cheaper, and then panels are cut."""
    degree = mesh.degree.copy()
    highest = highest_degree(mesh.panels)
    for _ in range(2):
        rises = excess.is_too_large & (degree < highest)
        excess = excess.after_a_rise(rises, degree)
        degree[rises] += 1
    return cut(replace(mesh, degree=degree), excess, least, most)


def cut(mesh: Mesh, excess: Excess, least: float, most: float = np.inf) -> Mesh:
    """Cut evenly for a smooth error, and into layers, no thinner than `least`, at singular sides.

    Raises a `TooFine` before it makes more than the `most` unknowns.
    """
    is_cut = excess.is_too_large
    triangles = np.flatnonzero(is_cut & mesh.panels.is_triangle)
    others = np.flatnonzero(is_cut & ~mesh.panels.is_triangle)
    thirds = mesh.panels[triangles].in_thirds()
    parent = triangles[thirds.parent]
    # A third has less than half the height, and as a quadrilateral over half the size.
    at_side = excess.at_side[parent[:, None], thirds.side] * (thirds.side >= 0) / 1.6
    smooth = excess.smooth[parent].max(axis=1) * 0.75 ** (mesh.degree[parent] + 2.0)
    quads = mesh.only(others).followed_by(mesh.only(triangles).after(thirds))
    smooth = np.vstack([excess.smooth[others], np.column_stack([smooth, smooth])])
    at_side = np.vstack([excess.at_side[others], at_side])

    pieces = np.ceil((smooth / _SLACK) ** (1 / (quads.degree[:, None] + 2))).clip(1).astype(int)
    pieces = np.maximum(pieces, _along_leads(quads, at_side))
    kept = mesh.only(np.flatnonzero(~is_cut))
    require_fewer(len(kept) + pieces.prod(axis=1) @ MODES[quads.degree], most)
    heights = quads.heights
    breaks = []
    for axis, (first, last) in enumerate(((3, 1), (0, 2))):
        steps = np.arange(1, pieces[:, axis].max(initial=1))
        even = np.where(steps < pieces[:, axis, None], steps / pieces[:, axis, None], np.nan)
        length = quads.panels.lengths[:, [first, last]].max(axis=1) / pieces[:, 1 - axis]
        thinnest = np.maximum(THINNEST * length, least) / heights[:, first]
        starts, ends = (
            _layers(at_side[:, s], quads.exponent[:, s], 1 / pieces[:, axis], thinnest)
            for s in (first, last)
        )
        breaks.append(np.hstack([even, starts, 1 - ends]))
    counts = np.prod([np.isfinite(own).sum(axis=1) + 1 for own in breaks], axis=0)
    require_fewer(len(kept) + 0.7 * counts @ MODES[quads.degree], most)
    mesh = kept.followed_by(quads.after(quads.panels.cut_at((breaks[0], breaks[1]))))
    require_fewer(len(mesh), most)
    return mesh


def _along_leads(quads: Mesh, at_side: Array) -> Array:
    """The pieces along u and v, (n, 2), that leave room for layers between two close rims."""
    is_lead = quads.is_lead[:, :2] & (np.maximum(at_side[:, :2], at_side[:, 2:]) > _SLACK)
    lengths = np.maximum(quads.panels.lengths[:, :2], quads.panels.lengths[:, 2:])
    pieces = THINNEST * lengths / (_OF_A_LEAD * quads.heights[:, :2])
    return np.ceil(is_lead * np.minimum(pieces, _MOST_ALONG)).astype(int)


class TooFine(MemoryError):
    """A mesh would have too many unknowns."""

    def __init__(self, count: int) -> None:
        super().__init__(f"the panels would have at least {count:,} unknowns")
        self.count = count


def require_fewer(count: float, most: float) -> None:
    """Raise a `TooFine` for more than the `most` unknowns."""
    if count > most:
        raise TooFine(int(count))


def _layers(excess: Array, exponent: Array, top: Array, thinnest: Array) -> Array:
    """Where to cut [0, top] towards a singularity at 0, given the excess of all [0, 1].

    A quadratic on [s, ρs] converges with Bernstein's parameter (√ρ + 1) / (√ρ − 1). So the ratio ρ
    starts small, where the singular term is large, and grows as that term fades.
    """
    excess = excess * top**exponent
    found = [np.zeros((len(top), 0))]
    while (goes_on := (excess > _SLACK) & (top > 3 * thinnest)).any():
        parameter = np.maximum(excess / 2, 5.0) ** (1 / 3)
        ratio = np.clip(((parameter + 1) / (parameter - 1)) ** 2, 2.3, 7.0)
        ratio = np.minimum(ratio, np.maximum(np.maximum(excess, 1) ** (1 / exponent), 3.5))
        ratio = np.where(goes_on, np.minimum(ratio, top / thinnest), 1.0)
        top, excess = top / ratio, excess / ratio**exponent
        found.append(np.where(goes_on, top, np.nan)[:, None])
    return np.hstack(found)
