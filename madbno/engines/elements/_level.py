"""A level: a mesh with its system, which solves, and estimates the error of what it finds.

The estimate is the difference d between the solution and that of the coarse mesh, as in an embedded
Runge–Kutta pair. With t the top part of the solution x,

    d = t − A_c⁻¹ (f − A (x − t) + E x),

where A_c is the coarse matrix, and E the model of the integrals' errors. So d also holds what an
iteration or a compression left of the equations. For any linear result J, the estimate of its error
is |J(d)|, which equals the residual weighted by J's coarse adjoint solution.

Beside a singularity the degrees converge slowly, so that more is left than the last one gained.
There t is scaled up.
"""

import functools
import logging
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._memory import available_bytes
from madbno._threads import blas_threads, run_chunks
from madbno.engines.elements._compression import compressed_terms, items_of
from madbno.engines.elements._costs import Costs
from madbno.engines.elements._data import DataMaps
from madbno.engines.elements._inverse import (
    IterativeInverse,
    dense_inverse,
    dense_matrix,
    skeleton_inverse,
)
from madbno.engines.elements._mesh import STRONG, Mesh
from madbno.engines.elements._preconditioner import Preconditioner
from madbno.engines.elements._prolongation import Prolongation
from madbno.engines.elements._system import System
from madbno.linalg._backend import HOST, Backend
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._kernel_matrix import Items
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, Select, SparseMatrix, Stack

# What is left after the degree p, over its gain, is taken as this × p / λ for the exponent λ:
# beside a strong singularity, and a weak one. It is never taken as less than the last number.
_LEFT = 0.35, 0.2
_LEAST_LEFT = 0.6

# The coarse inverse finds only differences. This is its accuracy over the residual, and at worst.
_ROUGHER = 50.0
_ROUGHEST = 5e-3

# For d, an iteration leaves so many times the residual that it did for x, but gains at least this.
_OF_THE_DIFFERENCE = 4.0
_AT_LEAST = 0.2

# A preconditioner is handed on only if it took fewer steps than this.
_FEW_STEPS = 25

# The most unknowns of dense factors, and the bytes that skeletons take for each.
_MOST_DENSE = 8000
_BYTES = 9000

# From so many right-hand sides on, the matrix is stored: dense, up to so many entries; or
# compressed.
_MANY = 24, 300
_BATCHES = 1000
_AT_ONCE = 2e6
_DENSE_ENTRIES = 3e7

_log = logging.getLogger("madbno")


class Loads(NamedTuple):
    """Some right-hand sides as a level takes them; or weights on those."""

    given: Array  # The given coefficients,
    top: Array  # and those less the coarse mesh's.
    f: Array


class Solved(NamedTuple):
    """The coefficients of some solutions, their t and their d."""

    x: Array
    top: Array
    difference: Array

    def rows(self, index: Array | slice) -> "Solved":
        """Some of the solutions."""
        return Solved(*(array[index] for array in self))


class Inverses(NamedTuple):
    """Those of the matrix and of the coarse one."""

    fine: LinearMap
    coarse: LinearMap


def _of_a_stiff_part(mesh: Mesh) -> float:
    """How many times more a residual changes u than it does at the lowest degree.

    Under a stiff α the matrix is a mass matrix. At a corner, its inverse for polynomials of the
    degree n is (n + 1)² (n + 2)² / 4 over the area.
    """
    n, stiffness = mesh.degree + 1, np.abs(mesh.surface.stiffness[mesh.face]) * mesh.widths
    return max(float((((n + 1) * (n + 2) / 12) ** 2 * stiffness / (stiffness + n)).max()), 1.0)


class Level:
    """It iterates until its solves have cost as much as factors would, and then factors.

    An iteration leaves the relative `residual`, which by default is the system's accuracy.
    """

    def __init__(self, system: System, residual: float | None = None) -> None:
        self.system = system
        self.mesh = system.mesh
        self.basis = system.basis
        self.data = DataMaps(system)
        self.residual = residual or system.accuracy
        self._left = self.residual / _of_a_stiff_part(self.mesh)
        self._rough = min(_ROUGHER * self.residual, _ROUGHEST)
        self._solves = 0.0
        self._inverses: Inverses | None = None
        self._stored: LinearMap | None = None
        self._earlier: tuple[Preconditioner, Prolongation] | None = None

    @property
    def is_factored(self) -> bool:
        """Whether a solve is cheap."""
        return self._inverses is not None and not isinstance(self._inverses.fine, IterativeInverse)

    @property
    def iteration(self) -> IterativeInverse | None:
        """Its inverse, while that iterates."""
        fine = self._inverses and self._inverses.fine
        return fine if isinstance(fine, IterativeInverse) else None

    @property
    def is_stored(self) -> bool:
        """Whether it has its factors and its matrix, so that a solve is only products."""
        return self._stored is not None

    @property
    def nbytes(self) -> int:
        """The memory of its integrals and its factors."""
        maps = [*(self._inverses or ()), *([self._stored] if self._stored else ())]
        return self.system.nbytes + sum(each.nbytes for each in maps)

    @functools.cached_property
    def items(self) -> Items:
        """The functions, for compression."""
        return items_of(self.system)

    def would_iterate(self, solves: float) -> bool:
        """Whether factors would not pay for so many right-hand sides in all."""
        iterating = self.iteration
        costs = Costs.of(self.system, 0 if iterating is None else iterating.steps)
        spent = costs.iterating * solves + costs.preconditioner * (iterating is None)
        return bool(
            spent < (costs.dense if self._is_dense else costs.skeletons) and self.basis.locals
        )

    def inherit(self, coarser: "Level", prolongation: Prolongation) -> None:
        """Take over what still serves of a coarser level's preconditioner."""
        fine = coarser.iteration
        if fine is not None and fine.steps < _FEW_STEPS:
            self._earlier = fine.preconditioner, prolongation

    def prepare(self, solves: float) -> Inverses:
        """Count so many more right-hand sides."""
        self._solves += solves
        self.expect(0)
        assert self._inverses is not None
        return self._inverses

    def expect(self, solves: float) -> None:
        """Choose how to solve, with so many more right-hand sides to come."""
        solves += self._solves
        if not self.is_factored:
            self._inverses = self._factored(solves) or self._inverses or self._iterating()
            self._earlier = None
        is_dense = self.basis.size * self.basis.locals <= _DENSE_ENTRIES
        if solves >= _MANY[not is_dense] and self._stored is None and self.is_factored:
            self._stored = self.system.product(self._kernel_terms())

    def expect_batches(self) -> None:
        """Factor and store now, if that takes only seconds. Otherwise the batches will tell."""
        costs = Costs.of(self.system, 0)
        if costs.dense < _AT_ONCE:
            self.expect(_BATCHES)

    @property
    def product(self) -> LinearMap:
        """x → A x."""
        return self._stored or self._summed

    def loads(
        self, values: Array, f: Array | None = None, on: Backend = HOST, joined: Array | None = None
    ) -> Loads:
        """Those of data at the nodes, with any further f. `joined` is as in a `Batch`."""
        data = self.data if joined is None else self.data.joined(joined)
        modes = on.apply(data.to_modes, values)
        given = on.apply(data.fine, modes)
        if data.load is None:
            own = on.zeros(len(values), self.basis.unknowns)
        else:
            own = on.apply(data.load, values)
        return Loads(given, data.top(modes, given, on), own if f is None else own + f)

    def on_nodes(self, weights: Loads) -> Array:
        """The transpose of `loads`, for weights that have no top."""
        data = self.data
        modes = data.fine.transposed(weights.given)
        found = data.to_modes.transposed(modes)
        return found if data.load is None else found + data.load.transposed(weights.f)

    def solve(self, loads: Loads, on: Backend = HOST, start: Array | None = None) -> Solved:
        """The solutions, with their estimates. Only a level that `is_stored` solves on a device.

        An iteration begins at any `start` for the unknowns.
        """
        fine, coarse = self.prepare(len(loads.f))
        right, count = loads.f, self.basis.unknowns
        if loads.given.any():
            known = on.joined([on.zeros(len(right), count), loads.given])
            right = right - on.apply(self.product, known)
        if start is not None and isinstance(fine, IterativeInverse):
            unknown = fine.improved(start, right)
        else:
            unknown = on.apply(fine, right)
        x = on.joined([unknown, loads.given])
        top = on.joined([unknown * on.array(self._weights), loads.top])
        left = loads.f - on.apply(self.product, x - top)
        left = left + on.apply(self.system.quadrature_errors, x)[:, :count]
        if isinstance(coarse, IterativeInverse):
            allowed = _OF_THE_DIFFERENCE * self._left * coarse.norms(right)
            lacking = coarse.within(left, np.minimum(allowed, _AT_LEAST * coarse.norms(left)))
        else:
            lacking = on.apply(coarse, left)
        return Solved(x, top, on.joined([top[:, :count] - lacking, loads.top]))

    def residuals(self, results: Array, accuracy: float = 0.0) -> tuple[Array, Array]:
        """The coarse adjoint solutions z of results (k, functions), and those less Aᵀ z.

        An iteration may stop at an `accuracy` that is rougher than its own.
        """
        coarse, right = self.prepare(len(results) / 3).coarse, results[:, : self.basis.unknowns]
        if isinstance(coarse, IterativeInverse):
            z = coarse.within(right, max(accuracy, self._rough) * coarse.norms(right))
        else:
            z = coarse.apply(right)
        return z, results - self.product.transposed(z)

    def of_results(self, results: Array) -> Loads:
        """The weights on the loads that give some results of x."""
        count = self.basis.unknowns
        of_f = self.prepare(len(results)).fine.apply(results[:, :count])
        of_given = (results - self.product.transposed(of_f))[:, count:]
        return Loads(of_given, np.zeros(of_given.shape), of_f)

    def adjoint(self, results: Array) -> Loads:
        """`of_results`, followed by the weights that give the same results of d."""
        count = self.basis.unknowns
        self.expect(2 * len(results))
        z, residuals = self.residuals(results)
        of_x = (
            results
            - residuals
            - self.system.quadrature_errors.apply(np.pad(z, ((0, 0), (0, self.basis.size - count))))
        )
        of_x[:, :count] += residuals[:, :count] * self._weights
        weights = self.of_results(np.vstack([results, of_x]))
        weights.f[len(z) :] -= z
        return weights._replace(top=np.pad(residuals[:, count:], ((len(z), 0), (0, 0))))

    def linear_map(self, of_totals: LinearMap | None, kept: LinearMap) -> LinearMap:
        """From the data to the coefficients. Two maps of those give the totals and the rest."""
        basis, data = self.basis, self.data
        self.expect(_BATCHES)
        fine, _ = self.prepare(0)
        given = Chain(kept, data.to_modes, data.fine)
        minus = SparseMatrix.diagonal(np.full(basis.unknowns, -1.0))
        count, known = kept.shape[0], given.shape[1]
        placed = BlockSum(
            (known, basis.size), [Block(ALL, slice(basis.unknowns, None), Select(known))]
        )
        terms = [Block(slice(count, None), ALL, Chain(placed, self.product, minus))]
        if data.load is not None:
            terms.append(Block(slice(count), ALL, Chain(kept, data.load)))
        if of_totals is not None:
            terms.append(Block(slice(count), ALL, Chain(of_totals, SparseMatrix(data.totals))))
        right = BlockSum((count + known, basis.unknowns), terms)
        return Chain(
            Stack(Select(count), given),
            Stack(Chain(right, fine), Select(count + known, slice(count, None))),
        )

    @functools.cached_property
    def _summed(self) -> LinearMap:
        return self.system.product()

    @functools.cached_property
    def _weights(self) -> Array:
        """The factor from each unknown to t."""
        mesh, basis = self.mesh, self.basis
        gap = mesh.degree - mesh.coarse_degree
        left = np.where(mesh.strengths >= STRONG, *_LEFT) * (mesh.strengths > 0)
        exponent = 1 - np.minimum(mesh.strengths, 0.65)
        factors = np.maximum(left * mesh.degree / gap / exponent, _LEAST_LEFT)
        return (basis.is_top * (basis.shares @ factors))[: basis.unknowns]

    @property
    def _is_dense(self) -> bool:
        return (
            self.basis.unknowns <= _MOST_DENSE / (2 if self.system.dtype.kind == "c" else 1) ** 0.5
        )

    def _both(self) -> tuple[Array, Array]:
        return np.arange(self.basis.unknowns), np.flatnonzero(
            ~self.basis.is_top[: self.basis.unknowns]
        )

    def _iterating(self) -> Inverses:
        system, (every, coarse) = self.system, self._both()
        preconditioner = Preconditioner(system, self.items, self._earlier)
        return Inverses(
            IterativeInverse(system, preconditioner, every, self._left),
            IterativeInverse(system, preconditioner, coarse, self._rough),
        )

    def _factored(self, solves: float) -> Inverses | None:
        """The factors, if they pay and fit."""
        if self.would_iterate(solves):
            return None
        system, count, is_dense = self.system, self.basis.unknowns, self._is_dense
        reals = 2 if system.dtype.kind == "c" else 1
        needed = reals * (16 * count**2 if is_dense else _BYTES * count)
        if needed > 2**26 and needed > available_bytes():
            return None
        every, coarse = self._both()
        _log.info("factoring %d unknowns, %s", count, "dense" if is_dense else "by skeletons")
        with blas_threads():
            if is_dense:
                matrix = dense_matrix(system)
                return Inverses(
                    coarse=dense_inverse(
                        system, matrix.copy() if len(coarse) == count else matrix, coarse
                    ),
                    fine=dense_inverse(system, matrix, every),
                )
            return Inverses(
                *(
                    skeleton_inverse(system, self.items, *own)
                    for own in ((every, system.accuracy), (coarse, self._rough))
                )
            )

    def _kernel_terms(self) -> LinearMap:
        system, basis = self.system, self.basis
        if basis.size * basis.locals > _DENSE_ENTRIES:
            return compressed_terms(system, self.items)
        found = np.zeros((basis.size, basis.locals), system.dtype)
        rows = np.r_[: basis.locals, basis.unknowns : basis.size]

        def work(lo: int, hi: int) -> None:
            found[rows[lo:hi]] = system.kernel_block(rows[lo:hi], np.arange(basis.locals))

        run_chunks(work, len(rows), 384)
        return Matrix(found)
