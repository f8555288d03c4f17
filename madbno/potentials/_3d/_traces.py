"""The traces of `Charges` at fixed targets: block by block, or through the tree."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, norms, times_real
from madbno._threads import blas_threads, run_chunks
from madbno.equations._equation import Kernel
from madbno.geometry._3d._bvh import in_blocks
from madbno.geometry._3d._vectors import areas
from madbno.polynomials import _simplex
from madbno.potentials._3d._charge_kernels import BLOCK
from madbno.potentials._3d._charges import Charges, fields
from madbno.summation._backends import tree_seconds
from madbno.summation._densities import Densities
from madbno.summation._points import Points
from madbno.summation._sums import FixedSum

# The rule on a triangle has this many nodes along each axis, and is exact to the degree 5.
_ORDER = 3

# Seconds to correct one target for the triangles near it.
_CORRECTION_SECONDS = 1.2e-5

# A target this close to a node, in radii of the triangle, would lose digits to its correction.
_ON_A_NODE = 1e-4


@dataclass(frozen=True, eq=False)
class Targets:
    """Points at which factor × u + direction · ∇u is read, and how G is integrated for them."""

    kernel: Kernel
    reals: int  # 1 for Re G, and 2 for G.
    tols: tuple[float, float]  # For segments and for triangles.
    surface_tol: float
    x: Array
    directions: Array
    factor: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Targets":
        return replace(
            self, x=self.x[rows], directions=self.directions[rows], factor=self.factor[rows]
        )

    @property
    def dtype(self) -> np.dtype[np.generic]:
        """The type of the traces."""
        return np.result_type(self.factor, complex if self.reals == 2 else float)

    def blocks(self) -> list[Array]:
        """The rows, in groups that lie together."""
        order = in_blocks(self.x, BLOCK)
        return [np.sort(order[lo : lo + BLOCK]) for lo in range(0, len(order), BLOCK)]

    def matrix(self, charges: Charges) -> Array:
        """The traces (distributions, targets). It is fastest if neighbours follow one another."""
        apply = fields(self.kernel, charges, self.reals, self.tols, self.surface_tol)

        def read(*columns: Array) -> Array:
            rows = np.column_stack(columns)
            blocks = [apply(rows[lo : lo + BLOCK]) for lo in range(0, max(len(rows), 1), BLOCK)]
            found = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=2)
            return found[0] + 1j * found[1] if self.reals == 2 else found[0]

        matrix = read(self.x, self.directions, self.factor.real).astype(self.dtype, copy=False)
        if self.factor.imag.any():
            matrix += 1j * read(self.x, np.zeros_like(self.x), self.factor.imag)
        return matrix


class _Near(NamedTuple):
    """What is added to the tree's sum, between some distributions and some targets."""

    columns: Array
    rows: Array
    matrix: Array


class TreeTraces:
    """The matrix of the traces of points and triangles of charge, as products with it.

    The tree sums the points, and a plain rule on each triangle. Near the targets, stored blocks add
    what that rule misses.
    """

    def __init__(self, charges: Charges, targets: Targets) -> None:
        assert not len(charges.segments)
        self._charges = charges
        self._targets = targets
        local, weights = _simplex.conical(2, _ORDER)
        self._nodes = _simplex.mapped(charges.triangles, local)
        hats = np.column_stack([1 - local.sum(axis=1), local, np.ones(len(local))])
        # The charge of each node, (triangles, nodes, shapes), for each density on its triangle.
        self._rule = norms(areas(charges.triangles))[:, None, None] * (weights[:, None] * hats)
        points = sparse.eye_array(len(charges.points), charges.count)
        self._to_nodes = sparse.csr_array(sparse.vstack([points, _spread(self._rule, charges)]))
        y = np.vstack([charges.points, self._nodes.reshape(-1, 3)])
        self._near, self._is_summed = self._corrections()
        sites = Points(y), Points(targets.x[self._is_summed])
        tol = targets.tols[1]
        is_real = targets.reals == 1
        self._forwards = FixedSum(targets.kernel, *sites, tol, real_kernel=is_real)
        self._backwards = FixedSum(targets.kernel, *sites[::-1], tol, real_kernel=is_real)

    @staticmethod
    def seconds(charges: Charges, targets: Targets, count: int) -> float:
        """The expected time to build it, and apply it to so many densities."""
        nodes = len(charges.points) + _ORDER**2 * len(charges.triangles)
        corrections = _CORRECTION_SECONDS * len(targets) if len(charges.triangles) else 0.0
        return corrections + tree_seconds(
            targets.kernel, nodes, len(targets), count, targets.tols[1]
        )

    def of(self, strengths: Array) -> Array:
        """The traces (b, targets) for strengths (b, distributions)."""
        own = self._targets[self._is_summed]
        has_flux = bool(own.directions.any())
        rows = self._forwards.apply(Densities((self._to_nodes @ strengths.T).T), has_flux)
        summed = own.factor * rows[:, 0]
        if has_flux:
            summed = summed + np.einsum("bim,mi->bm", rows[:, 1:], own.directions)
        found = np.zeros((len(strengths), len(self._targets)), summed.dtype)
        found[:, self._is_summed] = summed
        for columns, near, matrix in self._near:
            found[:, near] += times_real(strengths[:, columns], matrix)
        return found

    def mixed(self, weights: Array) -> Array:
        """Sums of the traces with weights (targets, k), as (distributions, k)."""
        own = self._targets[self._is_summed]
        rows = weights[self._is_summed].T
        dipoles = rows[..., None] * own.directions if own.directions.any() else None
        at_nodes = self._backwards.apply(Densities(rows * own.factor, dipoles))[:, 0]
        found = self._to_nodes.T @ at_nodes.T
        for columns, near, matrix in self._near:
            found[columns] += matrix @ weights[near]
        return found

    def _corrections(self) -> tuple[list[_Near], Array]:
        """The blocks, and which targets the tree serves. The others' blocks are whole columns."""
        charges = self._charges
        targets = self._targets
        is_summed = np.ones(len(targets), bool)
        if not len(charges.triangles):
            return [], is_summed
        middles = charges.triangles.mean(axis=1)
        radii = norms(charges.triangles - middles[:, None]).max(axis=1)
        distance, node = KDTree(self._nodes.reshape(-1, 3)).query(targets.x)
        is_summed = distance > _ON_A_NODE * radii[node // _ORDER**2]
        # The rule errs as the fifth power of the radius over the distance.
        reach = radii * max(2.0, (1e-3 / targets.tols[1]) ** 0.2)
        around = KDTree(middles)
        blocks = [rows[is_summed[rows]] for rows in targets.blocks()]
        found: list[_Near | None] = [None] * len(blocks)

        def correct(i: int, _: int) -> None:
            x = targets.x[blocks[i]]
            if not len(x):
                return
            center = x.mean(axis=0)
            radius = norms(x - center).max() + reach.max()
            near = np.array(around.query_ball_point(center, radius, return_sorted=True), int)
            near = near[KDTree(x).query(middles[near])[0] < reach[near]]
            if len(near):
                found[i] = self._missed(near, blocks[i])

        with blas_threads(1):
            run_chunks(correct, len(blocks), 1)
        whole = np.flatnonzero(~is_summed)
        found.append(_Near(np.arange(charges.count), whole, targets[whole].matrix(charges)))
        return [block for block in found if block], is_summed

    def _missed(self, triangles: Array, rows: Array) -> _Near:
        owners = self._charges.on_triangles[triangles]
        columns = np.unique(owners[owners >= 0])
        near = replace(
            Charges.at(np.zeros((0, 3))),
            count=len(columns),
            triangles=self._charges.triangles[triangles],
            on_triangles=np.where(owners >= 0, np.searchsorted(columns, owners), -1),
        )
        targets = self._targets[rows]
        of_nodes = targets.matrix(Charges.at(self._nodes[triangles].reshape(-1, 3)))
        plain = _spread(self._rule[triangles], near).T @ of_nodes
        return _Near(columns, rows, targets.matrix(near) - plain)


def _spread(rule: Array, charges: Charges) -> sparse.csr_array:
    """The matrix from the strengths to the charges of the triangles' nodes."""
    owners = np.broadcast_to(charges.on_triangles[:, None], rule.shape)
    triangle, node, _ = index = np.nonzero(owners >= 0)
    entries = rule[index], (triangle * rule.shape[1] + node, owners[index])
    return sparse.csr_array(entries, (rule.shape[0] * rule.shape[1], charges.count))
