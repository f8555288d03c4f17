"""Layer potentials on panels: a plain rule, with the near panels integrated in its place."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno._threads import run_chunks
from madbno.equations._equation import Kernel, kernel_of
from madbno.equations._laplace import Laplace
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._outline import outward
from madbno.polynomials._gauss import gauss, interpolation, to_legendre
from madbno.potentials._2d._near import moment_kernel
from madbno.potentials._near_field import CorrectedSum, Corrections, SumOptions
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points
from madbno.summation._sums import fast_sum

# A panel is near a target that is within this many of its lengths from its middle.
NEAR = 1.1

# Closer than this fraction of a panel, rounding shows in the double layer.
TOUCHING = 0.03

FAR_ORDER = 18

# The tree then adds no more than rounding does.
_TREE_TOL = 1e-13

# Terms in the series of a panel's shape.
TERMS = 20

# Near targets that are handled at once.
_CHUNK = 2**15


class _Rule:
    """A plain Gauss rule on every panel, for the far field."""

    def __init__(self, boundary: BoundaryMesh2D, order: int) -> None:
        self.points, velocity, self.weights = boundary.panels.rule(order)
        self.normals = outward(velocity)
        self.from_nodes = interpolation(boundary.order, gauss(order)[0])
        self.legendre = legendre.legvander(gauss(order)[0], boundary.order - 1)

    def weighted(self, density: Array) -> Array:
        """A density at the boundary's nodes, as strengths at this rule's."""
        by_panel = density.reshape(len(density), len(self.weights), self.from_nodes.shape[1])
        strengths = by_panel @ self.from_nodes.T * self.weights
        return strengths.reshape(len(density), self.weights.size)

    def strengths(self, sigma: Array | None, mu: Array | None) -> Densities:
        """The charges and dipoles that stand for the two layers."""
        charges = None if sigma is None else self.weighted(sigma)
        dipoles = None if mu is None else self.weighted(mu)[..., None] * self.normals.reshape(-1, 2)
        return Densities(charges, dipoles)

    def separations(self, x: Array, panel: Array) -> Array:
        """x − y, (pairs, order, 2), for each target x and the nodes y of its panel."""
        order = self.weights.shape[1]
        return -self.points[panel[:, None] * order + np.arange(order)].relative_to(x[:, None])


class PanelRules:
    """The two plain rules of a boundary, and the series of its panels' shapes."""

    def __init__(self, kernel: Kernel, boundary: BoundaryMesh2D) -> None:
        self.kernel = kernel
        self.boundary = boundary
        panels = boundary.panels
        self.lengths = panels.lengths()
        if kernel.rate * self.lengths.max() > 12:
            raise ValueError(
                f"the boundary's panels are too long for k = {kernel.rate:g}; use the boundary of "
                "an operator that was learned for this wavenumber"
            )
        self.rules = [_Rule(boundary, order) for order in (FAR_ORDER, FAR_ORDER + 1)]
        self.velocity = to_legendre(TERMS) @ panels.rule(TERMS)[1] / 2
        self.position = np.ascontiguousarray(legendre.legint(self.velocity, lbnd=-1, axis=1))
        self._origins = panels.at(np.array([0.0]))[0]
        self._middles = panels.at(np.array([0.5]))[0].relative_to(boundary.domain.frame.center)

    def near_pairs(self, x: Array) -> tuple[Array, Array]:
        """The panel and the target of each near pair, sorted by panel."""
        tree = KDTree(x - self.boundary.domain.frame.center)
        found = tree.query_ball_point(self._middles, NEAR * self.lengths)
        panel = np.repeat(np.arange(len(found)), [len(targets) for targets in found])
        return panel, np.concatenate([np.array(targets, int) for targets in found])

    def choice(self, x: Array) -> Array:
        """The rule for each target, or −1 for one that no panel is near.

        Taking a node's share out of a sum cancels digits if the target is on that node. The two
        rules' nodes interlace, so each target takes the one whose nodes are further away.
        """
        panel, target = self.near_pairs(x)
        crowding = np.zeros((2, len(x)))
        for rule, worst in zip(self.rules, crowding, strict=True):
            distance = norms(rule.separations(x[target], panel))
            np.maximum.at(worst, target, (rule.weights[panel] / (distance + 1e-300)).max(axis=1))
        return np.where(np.bincount(target, minlength=len(x)) > 0, crowding.argmin(axis=0), -1)

    def moments(self, x: Array, panel: Array) -> tuple[Array, Array]:
        """The `moments` and what is `found` by `panel_moments`, for each target and its panel."""
        kernel = self.kernel
        dtype = complex if kernel.is_complex else float
        moments = np.zeros((len(x), 2, self.boundary.order), dtype)
        found = np.zeros((len(x), 3))
        relative = -self._origins[panel].relative_to(x)
        shape = (kernel.parameter, self.position, self.velocity, *gauss(16))
        run = moment_kernel(kernel.prepare, kernel.radial)
        run_chunks(
            lambda lo, hi: run(*shape, panel[lo:hi], relative[lo:hi], moments[lo:hi], found[lo:hi]),
            len(x),
            256,
        )
        return moments, found


class PanelSum:
    """∫ G σ ds + ∫ ∂G/∂n_y μ ds at fixed targets, with the limit from inside on the boundary."""

    def __init__(self, kernel: Kernel, boundary: BoundaryMesh2D, x: Array, backend: str) -> None:
        self._count = len(x)
        self._options = SumOptions(kernel, _TREE_TOL, backend=backend)
        self._panels = panels = PanelRules(kernel, boundary)
        choice = np.concatenate([panels.choice(some) for some in _chunks(x)])
        self._is_far = choice < 0
        self._far_targets = Points(x[self._is_far])
        self._near = [
            (chosen, _NearSum(panels, rule, x[chosen]))
            for i, rule in enumerate(panels.rules)
            if len(chosen := np.flatnonzero(choice == i))
        ]

    def apply(self, sigma: Array | None, mu: Array | None) -> Array:
        """The potential (b, m) of densities (b, n)."""
        rule = self._panels.rules[0]
        far = fast_sum(
            self._options.kernel,
            rule.points,
            self._far_targets,
            rule.strengths(sigma, mu),
            tol=self._options.tol,
            backend=self._options.backend,
        )[:, 0]
        values = np.empty((len(far), self._count), far.dtype)
        values[:, self._is_far] = far
        for chosen, near in self._near:
            values[:, chosen] = near.apply(sigma, mu)
        return values


class _NearSum(CorrectedSum):
    """The layer potentials at targets near the boundary.

    The sum is direct, since a share that a correction takes out must be the one that was put in.
    """

    def __init__(self, panels: PanelRules, rule: _Rule, x: Array) -> None:
        options = SumOptions(panels.kernel, _TREE_TOL, backend="cpu")
        super().__init__(options, rule.points, Points(x))
        self._panels = panels
        self._rule = rule
        self._x = x

    def apply(self, sigma: Array | None, mu: Array | None) -> Array:
        """The potential (b, m) of densities (b, n)."""
        layers = np.broadcast_arrays(*(0.0 if layer is None else layer for layer in (sigma, mu)))
        shape = (len(layers[0]), len(self._panels.lengths), self._panels.boundary.order)
        both = np.concatenate([layer.reshape(shape) for layer in layers], axis=2)
        return self._sum(self._rule.strengths(sigma, mu), lambda panels: both[:, panels])

    def _corrections(self) -> Iterator[Corrections]:
        for chosen in _chunks(np.arange(len(self._x))):
            panel, target = self._panels.near_pairs(self._x[chosen])
            weights = self._weights(self._x[chosen], panel, target)
            yield Corrections(panel, chosen[target], weights.reshape(len(panel), -1))

    def _weights(self, x: Array, panel: Array, target: Array) -> Array:
        """What the rule misses, (pairs, 2, order), of σ and μ at the nodes of each pair's panel."""
        rule = self._rule
        boundary = self._panels.boundary
        moments, found = self._panels.moments(x[target], panel)
        d = rule.separations(x[target], panel)
        unit_charge = Points(np.zeros((1, 2))), Points(d.reshape(-1, 2)), Densities(np.ones((1, 1)))
        g = direct_sum(self._panels.kernel, *unit_charge, gradient=True)[0].reshape(3, *d.shape[:2])
        plain = np.stack([g[0], -dots(np.moveaxis(g[1:], 0, -1), rule.normals[panel])], axis=1)
        moments -= (plain * rule.weights[panel, None]) @ rule.legendre
        weights = moments @ to_legendre(boundary.order)

        # Right at the boundary, rounding spoils the double layer in proportion to μ there, and so
        # it does for μ = 1, whose Laplace potential is known: −1 inside, and 0 outside.
        angle, place, distance = found.T
        by_distance = np.lexsort((distance, target))
        closest = by_distance[np.diff(target[by_distance], prepend=-1) > 0]
        closest = closest[distance[closest] < TOUCHING * self._panels.lengths[panel[closest]]]
        touching = target[closest]
        ones = rule.strengths(None, np.ones((1, len(boundary))))
        spoilt = direct_sum(kernel_of(Laplace(), 2), rule.points, Points(x[touching]), ones)[0, 0]
        plain_angle = (dots(d, rule.normals[panel]) / dots(d, d) * rule.weights[panel]).sum(axis=1)
        spoilt += np.bincount(target, angle - plain_angle / (2 * np.pi), len(x))[touching]
        is_enclosed = boundary.domain.contains(x[touching]) != boundary.domain.is_exterior
        spoilt += np.where(is_enclosed, -1.0 if boundary.domain.is_exterior else 1.0, 0.0)
        weights[closest, 1] -= spoilt[:, None] * interpolation(boundary.order, place[closest])
        return weights


def _chunks(rows: Array) -> list[Array]:
    return np.array_split(rows, 1 + len(rows) // _CHUNK)
