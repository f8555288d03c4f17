"""A discretised boundary."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from madbno._arrays import Array, frozen
from madbno.geometry._corners import Corners
from madbno.geometry._domain import Domain
from madbno.geometry._gauss import gauss, interpolation, to_legendre
from madbno.geometry._outline import outward
from madbno.geometry._panels import Panels
from madbno.kernels._points import Points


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


class Boundary:
    """Gauss–Legendre panels on the boundary of a domain; an operator's `boundary`.

    Values at the nodes stand for the polynomial through them on each panel. No node lies on a
    corner, so each belongs to one part and has one normal.
    """

    def __init__(
        self, domain: Domain, panels: Panels, order: int, corners: Corners, tol: float
    ) -> None:
        self._domain, self._panels, self._order, self._tol = domain, panels, order, tol
        self._points, velocity, weights = panels.rule(order)
        self._nodes = self._points.rounded()
        self._normals = outward(velocity).reshape(-1, 2)
        self._singular = _singular_weights(panels, order, corners) * weights.sum(axis=1)[:, None]
        self._weights = (weights + self._singular).ravel()
        self._edge = np.repeat(panels.edge, order)

    @property
    def nodes(self) -> Array:
        """The points, (n, d), at which data are given."""
        return frozen(self._nodes.view())

    @property
    def normals(self) -> Array:
        """The unit normals, (n, d), pointing out of the domain."""
        return frozen(self._normals.view())

    @property
    def weights(self) -> Array:
        """The quadrature weights, (n,): ∫ f ds ≈ f(nodes) @ weights."""
        return frozen(self._weights.view())

    def mask(self, part: str) -> Array:
        """Which nodes belong to a part."""
        return self._domain._edges_of([part])[self._edge]

    def __len__(self) -> int:
        return len(self._weights)

    def __repr__(self) -> str:
        return f"Boundary(nodes={len(self)}, parts={self._domain.parts})"

    def _with_singular_flux(self, density: Array) -> Array:
        """A density (b, n), plus what its polynomials miss of a singular flux, at the corners."""
        by_panel = density.reshape(len(density), *self._singular.shape)
        missed = (by_panel * self._singular).sum(axis=2, keepdims=True)
        # The polynomial that acts as a unit point mass at the panel's end.
        at_end = interpolation(self._order, np.where(self._panels.lo == 0, -1.0, 1.0))
        spike = at_end / (self._weights.reshape(at_end.shape) - self._singular)
        return (by_panel + missed * spike).reshape(density.shape)

    def _places(self, panel: Array, t: Array) -> Places:
        panels = self._panels
        edge, outline = panels.edge[panel], panels.outline
        fraction = (t - panels.lo[panel]) / (panels.hi - panels.lo)[panel]
        return Places(outline.points(edge, t), outward(outline.velocity(edge, t)), panel, fraction)

    def _scattered(
        self, count: int, rng: np.random.Generator, among: Array | None = None
    ) -> Places:
        """Places spread over all panels or `among` some, short panels counting for more."""
        among = np.arange(len(self._panels)) if among is None else among
        share = np.cumsum(np.sqrt(self._weights.reshape(-1, self._order).sum(axis=1))[among])
        panel = among[np.searchsorted(share, (np.arange(count) + 0.5) / count * share[-1])]
        return self._places(panel, self._panels.parameter(panel, rng.uniform(0.2, 0.8, count)))

    def _interpolation(self, panel: Array, fraction: Array) -> sparse.csr_array:
        """The matrix from values at the nodes to values at fractions of panels."""
        return self._by_panel(panel, interpolation(self._order, 2 * fraction - 1))

    def _by_panel(self, panel: Array, rows: Array) -> sparse.csr_array:
        """The matrix each of whose rows weights the nodes of one panel."""
        columns = panel[:, None] * self._order + np.arange(self._order)
        starts = np.arange(len(panel) + 1) * self._order
        return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(panel), len(self)))


def _singular_weights(panels: Panels, order: int, corners: Corners) -> Array:
    """What to add to Gauss weights of sum 1, by panel, to integrate a corner's flux r^(λ − 1).

    The addition is a multiple of the highest Legendre coefficient, so the rule stays exact for
    every polynomial of lower degree.
    """
    nodes, weights = gauss(order)
    highest, touched = to_legendre(order)[-1], panels.touches
    added = np.zeros((len(panels), order))
    for i in np.flatnonzero((touched >= 0) & corners.is_real[touched]):
        r = (1 + (nodes if panels.lo[i] == 0 else -nodes)) / 2
        # rⁿ (r^ε − 1) / ε differs from the flux by a polynomial, and is rⁿ ln r at a whole λ.
        n = max(0, round(corners.exponent[touched[i]] - 1))
        excess = corners.exponent[touched[i]] - 1 - n or 1e-100
        flux = r**n * np.expm1(excess * np.log(r)) / excess
        missed = -1 / ((n + 1) * (n + 1 + excess)) - flux @ weights / 2
        added[i] = missed / (flux @ highest) * highest
    return added
