"""Layer potentials on panels: a plain rule, with the near panels integrated in its place."""

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, dots, norms
from madbno._threads import run_chunks
from madbno.equations._equation import Kernel, kernel_of
from madbno.equations._laplace import Laplace
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._outline import outward
from madbno.polynomials._gauss import gauss, interpolation, to_legendre
from madbno.potentials._2d._near import moment_kernel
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

# Terms in the series of a panel's shape, and targets handled at once.
TERMS, _CHUNK = 20, 2**15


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
        return (by_panel @ self.from_nodes.T * self.weights).reshape(
            len(density), self.weights.size
        )

    def sum(
        self, kernel: Kernel, x: Array, sigma: Array | None, mu: Array | None, backend: str = "cpu"
    ) -> Array:
        """The potential, as this rule gives it."""
        charges = None if sigma is None else self.weighted(sigma)
        dipoles = None if mu is None else self.weighted(mu)[..., None] * self.normals.reshape(-1, 2)
        return fast_sum(
            kernel,
            self.points,
            Points(x),
            Densities(charges, dipoles),
            tol=_TREE_TOL,
            backend=backend,
        )[:, 0]


class Integrator:
    """A sum over plain rules, in which each near panel's share is replaced by its integral."""

    def __init__(self, kernel: Kernel, boundary: BoundaryMesh2D, backend: str) -> None:
        self._backend = backend
        self._green, self._boundary, self._center = kernel, boundary, boundary.domain.frame.center
        panels = boundary.panels
        self._middles = panels.at(np.array([0.5]))[0].relative_to(self._center)
        self.lengths = panels.lengths()
        if kernel.rate * self.lengths.max() > 12:
            raise ValueError(
                f"the boundary's panels are too long for k = {kernel.rate:g}; use the boundary of "
                "an operator that was learned for this wavenumber"
            )
        self.rules = [_Rule(boundary, order) for order in (FAR_ORDER, FAR_ORDER + 1)]
        self._origins = panels.at(np.array([0.0]))[0]
        self.velocity = to_legendre(TERMS) @ panels.rule(TERMS)[1] / 2
        self.position = np.ascontiguousarray(legendre.legint(self.velocity, lbnd=-1, axis=1))

    def potential(self, x: Array, sigma: Array | None, mu: Array | None) -> Array:
        """The potential (b, m) of densities (b, n)."""
        chunks = np.array_split(x, 1 + len(x) // _CHUNK)
        reached = [np.bincount(self._near_pairs(c)[0], minlength=len(c)) for c in chunks]
        near = np.concatenate(reached) > 0
        # Only these may use the tree: a share that is taken out must be the one that was put in.
        far = self.rules[0].sum(self._green, x[~near], sigma, mu, self._backend)
        values = np.empty((len(far), len(x)), far.dtype)
        values[:, ~near] = far
        for chosen in np.array_split(np.flatnonzero(near), 1 + near.sum() // _CHUNK):
            values[:, chosen] = self._nearby(x[chosen], sigma, mu)
        return values

    def _nearby(self, x: Array, sigma: Array | None, mu: Array | None) -> Array:
        target, panel = self._near_pairs(x)
        # Taking a share out of a sum cancels digits if the target is on a node. The two rules'
        # nodes interlace, so each target can use the one whose nodes are further away.
        crowding = np.zeros((2, len(x)))
        for rule, worst in zip(self.rules, crowding, strict=True):
            distance = norms(self._separations(rule, x[target], panel))
            np.maximum.at(worst, target, (rule.weights[panel] / (distance + 1e-300)).max(axis=1))
        second = crowding[1] < crowding[0]
        parts = []
        for rule, chosen in zip(self.rules, (~second, second), strict=True):
            pairs = chosen[target]
            renumbered = (np.cumsum(chosen) - 1)[target[pairs]]
            parts.append(self._corrected(rule, x[chosen], renumbered, panel[pairs], sigma, mu))
        return np.hstack(parts)[:, np.argsort(np.argsort(second, kind="stable"))]

    def _near_pairs(self, x: Array) -> tuple[Array, Array]:
        found = KDTree(x - self._center).query_ball_point(self._middles, NEAR * self.lengths)
        panel = np.repeat(np.arange(len(found)), [len(targets) for targets in found])
        return np.concatenate([np.array(targets, int) for targets in found]), panel

    def _separations(self, rule: _Rule, x: Array, panel: Array) -> Array:
        """X − y for the nodes y of each pair's panel."""
        order = rule.weights.shape[1]
        return -rule.points[panel[:, None] * order + np.arange(order)].relative_to(x[:, None])

    def _corrected(
        self,
        rule: _Rule,
        x: Array,
        target: Array,
        panel: Array,
        sigma: Array | None,
        mu: Array | None,
    ) -> Array:
        boundary = self._boundary
        values = rule.sum(self._green, x, sigma, mu)
        if not len(target):
            return values
        moments, found = self._moments(x[target], panel)
        d = self._separations(rule, x[target], panel)
        g = direct_sum(
            self._green,
            Points(np.zeros((1, 2))),
            Points(d.reshape(-1, 2)),
            Densities(np.ones((1, 1))),
            gradient=True,
        )[0].reshape(3, *d.shape[:2])
        plain = np.stack([g[0], -dots(np.moveaxis(g[1:], 0, -1), rule.normals[panel])], axis=1)
        moments -= (plain * rule.weights[panel, None]) @ rule.legendre
        gather = sparse.csr_array(
            (np.ones(len(target)), (target, np.arange(len(target)))), (len(x), len(target))
        )
        for layer, density in enumerate((sigma, mu)):
            if density is not None:
                correction = boundary.by_panel(
                    panel, moments[:, layer] @ to_legendre(boundary.order)
                )
                values += (gather @ correction @ density.T).T
        if mu is None:
            return values

        # Right at the boundary, rounding spoils the double layer in proportion to μ there, and so
        # it does for μ = 1, whose Laplace potential is known: −1 inside, and 0 outside.
        plain_angle = (dots(d, rule.normals[panel]) / dots(d, d) * rule.weights[panel]).sum(axis=1)
        by_distance = np.lexsort((found[:, 2], target))
        closest = by_distance[np.diff(target[by_distance], prepend=-1) > 0]
        closest = closest[found[closest, 2] < TOUCHING * self.lengths[panel[closest]]]
        touching = target[closest]
        spoilt = rule.sum(kernel_of(Laplace(), 2), x[touching], None, np.ones((1, len(boundary))))[
            0
        ]
        spoilt += (gather @ (found[:, 0] - plain_angle / (2 * np.pi)))[touching]
        spoilt += boundary.domain.contains(x[touching]) - float(boundary.domain.is_exterior)
        there = boundary.interpolation(panel[closest], (found[closest, 1] + 1) / 2) @ mu.T
        values[:, touching] -= there.T * spoilt
        return values

    def _moments(self, x: Array, panel: Array) -> tuple[Array, Array]:
        kernel = self._green
        moments = np.zeros(
            (len(x), 2, self._boundary.order), complex if kernel.is_complex else float
        )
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
