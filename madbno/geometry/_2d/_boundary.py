"""A discretised boundary in 2D."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from madbno._arrays import Array, norms
from madbno.geometry._2d._corners import Corners
from madbno.geometry._2d._outline import outward
from madbno.geometry._2d._panels import Panels
from madbno.geometry._2d._region import Region2D
from madbno.geometry._boundary import SCANNED_AT_ONCE, BoundaryMesh, Line, ScanPoints
from madbno.polynomials._gauss import gauss, interpolation, to_legendre
from madbno.summation._points import Points


@dataclass(frozen=True, eq=False)
class Places:
    """Points on a boundary, each with its panel and how far along that it lies."""

    points: Points
    normals: Array
    panel: Array
    fraction: Array

    def outside(self, depth: Array) -> Points:
        """The points at a depth along the normals."""
        return self.points.moved(depth[:, None] * self.normals)


class BoundaryMesh2D(BoundaryMesh):
    """A boundary cut into panels, each with the nodes of one Gauss–Legendre rule."""

    domain: Region2D

    def __init__(
        self, domain: Region2D, panels: Panels, order: int, corners: Corners, tol: float
    ) -> None:
        self.panels = panels
        self.order = order
        self.corners = corners
        points, velocity, weights = panels.rule(order)
        self.lengths = weights  # Of each node's share of its panel; `weights` may be negative.
        self._singular = _singular_weights(panels, order, corners) * weights.sum(axis=1)[:, None]
        normals = outward(velocity).reshape(-1, 2)
        weights = (weights + self._singular).ravel()
        super().__init__(domain, points, normals, weights, np.repeat(panels.edge, order), tol)

    def doubt(self, values: Array) -> Array:
        by_panel = values.reshape(len(values), len(self.panels), self.order)
        tails = np.abs(by_panel @ to_legendre(self.order)[-2:].T).sum(axis=2)
        return tails @ self.weights.reshape(-1, self.order).sum(axis=1)

    def last_coefficients(self, values: Array) -> tuple[Array, Array, Array]:
        order = self.order
        few = self.order // 4
        # In units of the noise that would cause them.
        series = values.reshape(-1, order) @ to_legendre(order).T / norms(to_legendre(order))
        last, before = (norms(np.abs(part)) for part in np.hsplit(series[:, -2 * few :], 2)[::-1])
        return last, before, np.arange(order // 2, len(self), order)

    @property
    def spacing(self) -> Array:
        return self.lengths.ravel()

    def scan_points(self, width: float) -> list[ScanPoints]:
        if width != self.domain.frame.narrowest:
            return self._evenly_spaced(width)
        return self._usual_scan_points

    @functools.cached_property
    def _usual_scan_points(self) -> list[ScanPoints]:
        return self._evenly_spaced(self.domain.frame.narrowest)

    def _evenly_spaced(self, width: float) -> list[ScanPoints]:
        """At least two points for each node, but none on the tiny panels at a corner."""
        domain = self.domain
        panels = self.panels
        shares = gauss(self.order)[1] / 2
        is_long = self.lengths.sum(axis=1) > 1e-4 * domain.frame.size + 1e4 * domain.frame.rounding
        nodes = np.flatnonzero(np.repeat(is_long, self.order))
        counts = np.maximum(np.ceil(self.spacing[nodes] / (0.8 * width)), 2).astype(int)
        found = []
        for own in np.array_split(np.arange(len(nodes)), 1 + counts.sum() // SCANNED_AT_ONCE):
            if not len(own):
                continue
            starts = np.cumsum(counts[own]) - counts[own]
            run = np.repeat(own, counts[own])
            along = (np.arange(len(run)) - np.repeat(starts, counts[own]) + 0.5) / counts[run]
            panel, index = np.divmod(nodes[run], self.order)
            fraction = np.cumsum(shares)[index] - shares[index] * (1 - along)
            edge = panels.edge[panel]
            points = panels.outline.points(edge, panels.parameter(panel, fraction)).rounded()
            interpolated = functools.partial(_times, self.interpolation(panel, fraction))
            found.append(ScanPoints(points, edge, nodes[own], starts, interpolated))
        return found

    def lines(self, node: int, point: Array) -> list[Line]:
        """The node's panel, and half as much again to either side, short of the edge's ends."""
        panels = self.panels
        panel = node // self.order
        lo = panels.lo[panel] % 1
        width = panels.hi[panel] - panels.lo[panel]
        lo, hi = np.clip([lo - width / 2, lo + 1.5 * width], 1e-7, 1 - 1e-7)

        def at(t: Array) -> Array:
            edge = np.full(len(t), panels.edge[panel])
            return panels.outline.points(edge, lo + (hi - lo) * t).rounded()

        return [Line(at, self.lengths[panel].sum() * (hi - lo) / width)]

    def with_singular_flux(self, density: Array) -> Array:
        """A density (b, n), plus what its polynomials miss of a singular flux, at the corners."""
        by_panel = density.reshape(len(density), *self._singular.shape)
        missed = (by_panel * self._singular).sum(axis=2, keepdims=True)
        # The polynomial that acts as a unit point mass at the panel's end.
        at_end = interpolation(self.order, np.where(self.panels.lo == 0, -1.0, 1.0))
        spike = at_end / self.lengths
        return (by_panel + missed * spike).reshape(density.shape)

    def places(self, panel: Array, t: Array) -> Places:
        panels = self.panels
        edge = panels.edge[panel]
        outline = panels.outline
        fraction = (t - panels.lo[panel]) / (panels.hi - panels.lo)[panel]
        return Places(outline.points(edge, t), outward(outline.velocity(edge, t)), panel, fraction)

    def scattered(
        self, counts: Sequence[int], rng: np.random.Generator, groups: Sequence[Array] = ()
    ) -> Places:
        """So many places on each group of panels, or on all. Short panels count for more."""
        roots = np.sqrt(self.weights.reshape(-1, self.order).sum(axis=1))
        chosen = []
        for count, among in zip(counts, groups or [np.arange(len(roots))], strict=True):
            share = np.cumsum(roots[among])
            chosen.append(
                among[np.searchsorted(share, (np.arange(count) + 0.5) / count * share[-1])]
            )
        panel = np.concatenate(chosen)
        return self.places(panel, self.panels.parameter(panel, rng.uniform(0.2, 0.8, len(panel))))

    def interpolation(self, panel: Array, fraction: Array) -> sparse.csr_array:
        """The matrix from values at the nodes to values at fractions of panels."""
        return self.by_panel(panel, interpolation(self.order, 2 * fraction - 1))

    def slopes_of_series(self, panel: Array, fraction: Array) -> Array:
        """∂/∂s of each Legendre polynomial, (points, order), at fractions of panels."""
        panels = self.panels
        velocity = panels.outline.velocity(panels.edge[panel], panels.parameter(panel, fraction))
        speed = norms(velocity) * (panels.hi - panels.lo)[panel] / 2
        slopes = legendre.legval(2 * fraction - 1, legendre.legder(np.eye(self.order))).T
        return slopes / np.maximum(speed, 1e-100)[:, None]

    def parameters(self) -> Array:
        """The t of each node, from 0 to 1 along its edge."""
        t = self.panels.parameter(
            np.arange(len(self.panels))[:, None], (gauss(self.order)[0] + 1) / 2
        )
        return t.ravel() % 1

    def interpolation_at(self, edge: Array, t: Array) -> sparse.csr_array:
        """`interpolation` to places whose t runs from 0 to 1."""
        panels = self.panels
        # Complex numbers sort by their real part first.
        panel = np.searchsorted(panels.edge + 1j * (panels.lo % 1), edge + 1j * t, "right") - 1
        return self.interpolation(
            panel, (t - panels.lo[panel] % 1) / (panels.hi - panels.lo)[panel]
        )

    def interpolation_to(self, places: Places) -> sparse.csr_array:
        return self.interpolation(places.panel, places.fraction)

    def by_panel(self, panel: Array, rows: Array) -> sparse.csr_array:
        """The matrix each of whose rows weights the nodes of one panel."""
        columns = panel[:, None] * self.order + np.arange(self.order)
        starts = np.arange(len(panel) + 1) * self.order
        return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(panel), len(self)))


def _times(matrix: sparse.csr_array, rows: Array) -> Array:
    return (matrix @ rows.T).T


def _singular_weights(panels: Panels, order: int, corners: Corners) -> Array:
    """What to add to Gauss weights of sum 1, by panel, to integrate a corner's flux r^(λ − 1).

    The addition is a multiple of the highest Legendre coefficient, so the rule stays exact for
    every polynomial of lower degree.
    """
    nodes, weights = gauss(order)
    highest = to_legendre(order)[-1]
    touched = panels.touches
    added = np.zeros((len(panels), order))
    chosen = np.flatnonzero((touched >= 0) & corners.is_real[touched])
    r = (1 + np.where(panels.lo[chosen, None] == 0, nodes, -nodes)) / 2
    # rⁿ (r^ε − 1) / ε differs from the flux by a polynomial, and is rⁿ ln r at a whole λ.
    exponent = corners.exponent[touched[chosen]]
    n = np.maximum(0, np.round(exponent - 1))
    excess = np.where(exponent - 1 == n, 1e-100, exponent - 1 - n)
    flux = r ** n[:, None] * np.expm1(excess[:, None] * np.log(r)) / excess[:, None]
    missed = -1 / ((n + 1) * (n + 1 + excess)) - flux @ weights / 2
    added[chosen] = np.outer(missed / (flux @ highest), highest)
    return added
