"""The layer potentials of many arcs at fixed targets: one sum over points, and near corrections."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno._threads import run_chunks
from madbno.geometry._2d._triangles import Arcs, as_plane_points
from madbno.polynomials._gauss import gauss, interpolation
from madbno.potentials._2d._cauchy import correction_kernel, rule_table
from madbno.potentials._near_field import CorrectedSum, Corrections, SumOptions
from madbno.summation._densities import Densities
from madbno.summation._direct import kernel_matrix
from madbno.summation._points import Points
from madbno.summation._tree import FINEST_TOL

# A correction cancels digits of a node's share in the sum if the target is closer to that node
# than this many half chords. Then the rule with one node more is used, whose nodes interlace.
DELICATE = 1.5e-4
_MOST_RULES = 3


class Neighbourhoods:
    """Finds the targets in many disks."""

    def __init__(self, targets: Array) -> None:
        self._tree = KDTree(as_plane_points(targets), 32, compact_nodes=False, balanced_tree=False)

    def pairs(self, centers: Array, radii: Array) -> tuple[Array, Array]:
        """The disk and the target of each pair, disk by disk."""
        disks = []
        targets = []
        for first in range(0, len(centers), 1024):  # SciPy's lists take five times the memory.
            part = slice(first, first + 1024)
            found = self._tree.query_ball_point(
                as_plane_points(centers[part]), radii[part], return_sorted=False
            )
            counts = [len(some) for some in found]
            disks.append(np.repeat(first + np.arange(len(found)), counts))
            targets.append(np.fromiter(itertools.chain.from_iterable(found), np.intp, sum(counts)))
        return np.concatenate(disks), np.concatenate(targets)


class ArcSum(CorrectedSum):
    """Σ ∫ (σ G − μ ν · ∇_y G) dt with ν = −iγ′, for densities at the Gauss nodes of each arc."""

    def __init__(
        self,
        options: SumOptions,
        arcs: Arcs,
        order: int,
        targets: Array,
        around: Neighbourhoods,
        rules: int = _MOST_RULES,
    ) -> None:
        t, rule = gauss(order)
        nodes, velocity = arcs.at(t), arcs.velocity(t)
        super().__init__(
            replace(options, tol=max(options.tol / 100, FINEST_TOL)),
            Points(as_plane_points(nodes.ravel())),
            Points(as_plane_points(targets)),
        )
        self._order = order
        self._normals = as_plane_points(-1j * velocity * rule)

        arc, target = _near_pairs(arcs, order, options.tol, targets, around)
        weights = np.empty((len(arc), 2 * order), complex if options.kernel.is_lossy else float)
        closest = np.empty(len(arc))  # The squared distance to the arc's nearest node.
        kernel = options.kernel
        z = targets[target]
        rows = np.stack([nodes.real, nodes.imag, velocity.real, velocity.imag], axis=1)
        shape = (kernel.parameter, rule_table(order), arcs.start, arcs.end, arcs.bulge, rows)
        correct = correction_kernel(kernel.logarithm, kernel.name)
        run_chunks(
            lambda lo, hi: correct(*shape, arc[lo:hi], z[lo:hi], weights[lo:hi], closest[lo:hi]),
            len(arc),
            4096,
        )
        self._near = Corrections(arc, target, weights)
        self._delicate = np.unique(target[closest < (DELICATE * np.abs(arcs.half)[arc]) ** 2])
        self._finer = None
        if len(self._delicate) and rules > 1:
            z = targets[self._delicate]
            self._finer = ArcSum(options, arcs, order + 1, z, Neighbourhoods(z), rules - 1)

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return self._near.nbytes + self._targets.anchors.nbytes

    @property
    def pairs(self) -> int:
        """The number of near pairs."""
        return len(self._near.target)

    def apply(self, sigma: Array, mu: Array) -> Array:
        """The potential (b, m) of densities (b, arcs, order)."""
        charges = (sigma * gauss(self._order)[1]).reshape(len(sigma), -1)
        dipoles = (-mu[..., None] * self._normals).reshape(len(mu), -1, 2)
        both = np.concatenate([sigma, mu], axis=2)
        values = self._sum(Densities(charges, dipoles), lambda arcs: both[:, arcs])
        if self._finer is not None:
            onto = interpolation(self._order, gauss(self._order + 1)[0]).T
            values[:, self._delicate] = self._finer.apply(sigma @ onto, mu @ onto)
        return values

    def matrix(self) -> Array:
        """`apply`, as (arcs, 2 × order, m): σ's nodes and then μ's. It is real, unless lossy."""
        order = self._order
        kernel = self._options.kernel
        reals = 1 + kernel.is_lossy
        g = kernel_matrix(kernel, self._nodes, self._targets, gradient=True, reals=reals)
        g = g[0] + 1j * g[1] if kernel.is_lossy else g[0]
        g = g.reshape(3, -1, order, len(self._targets))
        double = g[1] * self._normals[..., :1] + g[2] * self._normals[..., 1:]
        matrix = np.concatenate([g[0] * gauss(order)[1][:, None], double], axis=1)
        near = self._near
        matrix[np.repeat(near.cells, np.diff(near.starts)), :, near.target] += near.weights
        if self._finer is not None:
            onto = interpolation(order, gauss(order + 1)[0]).T
            finer = self._finer.matrix().reshape(len(matrix), 2, order + 1, -1)
            matrix[..., self._delicate] = (onto @ finer).reshape(len(matrix), 2 * order, -1)
        return matrix

    def _corrections(self) -> list[Corrections]:
        return [self._near]


def near_axes(arcs: Arcs, order: int, tol: float) -> Array:
    """Half the long axis of each arc's Bernstein ellipse ρ, outside which the rule errs by ρ⁻²ⁿ."""
    rho = max(1.5, (1e4 / tol) ** (0.5 / order))
    # The ellipse bends with the arc, most of all past its ends.
    return ((rho + 1 / rho) / 2 + 1.5 * arcs.reach()) * np.abs(arcs.half)


def _near_pairs(
    arcs: Arcs, order: int, tol: float, targets: Array, around: Neighbourhoods
) -> tuple[Array, Array]:
    axis = near_axes(arcs, order, tol)
    arc, target = around.pairs((arcs.start + arcs.end) / 2, axis)
    z = targets[target]
    near = np.abs(z - arcs.start[arc]) + np.abs(z - arcs.end[arc]) < 2 * axis[arc]
    return arc[near], target[near]
