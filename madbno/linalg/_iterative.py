"""The inverse of a kernel matrix by GMRES, with a restricted additive Schwarz preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from madbno._arrays import Array, times_real
from madbno._threads import blas_threads, run_chunks
from madbno.linalg._clusters import halved_tree
from madbno.linalg._kernel_matrix import Items, LayerMatrix

# The unknowns in a box with the overlap around it, over its own.
_OVERLAPPED = 2.2

# The overlap is chosen among so many times as many neighbours. Each counts as further off by this
# share of its radius.
_LOOKED_AT = 4
_WITHIN = 0.3
_AROUND_EACH = 48

# An earlier box serves while it has this share of its unknowns; and all are made anew once those
# that were made together have under the second share of the whole.
_INTACT = 0.8
_TOGETHER = 0.45

# The share of the diagonal that is added, since a box may hold the whole of a singular block.
_RIDGE = 1e-3

# GMRES starts again after so many steps, and gives up after so many starts.
_RESTART = 100
_STARTS = 4


class _Box(NamedTuple):
    own: Array
    overlapped: Array
    columns: Array  # Those of `own` in the inverse among the `overlapped`.


class Schwarz:
    """About the inverse. A box of up to `size` unknowns is solved with its neighbours.

    The neighbours are those that look largest from the box, times their `priority`. It works on the
    matrix with its rows and columns scaled, and in single precision.

    An `earlier` one lends its boxes, given the number that each of its unknowns now has, or −1. The
    unknowns that those lack get boxes of their own.
    """

    def __init__(
        self,
        matrix: LayerMatrix,
        priority: Array,
        size: float,
        earlier: tuple["Schwarz", Array] | None = None,
    ) -> None:
        items = matrix.sources
        self._scale = items.scale
        self.dtype = matrix.dtype
        kept = [] if earlier is None else earlier[0].renumbered(earlier[1])
        # Boxes that were made together see each other's unknowns. Later ones are only patches.
        self.together: int = 0 if earlier is None else earlier[0].together
        if min(self.together, sum(len(box.own) for box in kept)) < _TOGETHER * len(priority):
            kept, self.together = [], len(priority)
        left = np.arange(len(priority))
        left = np.setdiff1d(left, np.concatenate([left[:0], *(box.own for box in kept)]))
        rest = Items(*(None if array is None else array[left] for array in items))  # type: ignore[arg-type]
        leaves = halved_tree(rest, None, lambda n, _: n <= size).leaves if len(left) else []
        tree = KDTree(items.centers)
        single = np.complex64 if matrix.dtype.kind == "c" else np.float32
        (gesv,) = linalg.get_lapack_funcs(("gesv",), dtype=single)
        made = {}

        def invert(i: int, _: int) -> None:
            own = left[leaves[i].rows]
            count, x = min(int(_OVERLAPPED * max(len(own), size / 2)), tree.n), items.centers[own]
            if kept:  # A patch may be scattered.
                near = np.unique(tree.query(x, min(_AROUND_EACH, tree.n))[1])
            else:
                near = np.ravel(tree.query(x.mean(axis=0), min(_LOOKED_AT * count, tree.n))[1])
            apart = KDTree(x).query(items.centers[near])[0] + _WITHIN * items.radii[near]
            strength = priority[near] * items.radii[near] / apart
            near = np.concatenate([own, near[np.argsort(-strength, kind="stable")]])
            index = near[np.sort(np.unique(near, return_index=True)[1])][:count]
            block = matrix.block(index, index) * np.outer(items.scale[index], items.scale[index])
            block.flat[:: len(index) + 1] *= 1 + _RIDGE
            unit = np.eye(len(index), len(own), dtype=single)
            made[i] = _Box(own, index, gesv(block.T.astype(single), unit)[2])

        with blas_threads(1):
            run_chunks(invert, len(leaves), 1)
        self._boxes: list[_Box] = kept + [made[i] for i in range(len(leaves))]

    def renumbered(self, numbers: Array) -> list[_Box]:
        """The boxes that have kept most of their unknowns, without the others."""
        found = []
        for own, index, columns in self._boxes:
            is_own, is_there = numbers[own] >= 0, numbers[index] >= 0
            if min(is_own.mean(), is_there.mean()) > _INTACT:
                kept = columns if is_there.all() else columns[is_there][:, is_own]
                found.append(_Box(numbers[own[is_own]], numbers[index[is_there]], kept))
        return found

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(array.nbytes for box in self._boxes for array in box)

    def __call__(self, rows: Array) -> Array:
        scaled = rows * self._scale
        sizes = np.abs(scaled).max(axis=1, keepdims=True) + 1e-300
        dtype = np.result_type(rows, self.dtype)
        scaled = (scaled / sizes).astype(np.complex64 if dtype.kind == "c" else np.float32)
        found = np.empty(rows.shape, dtype)
        for own, index, columns in self._boxes:
            found[:, own] = times_real(scaled[:, index], columns)
        return found * sizes * self._scale


def gmres(
    product: Callable[[Array], Array],
    preconditioner: Callable[[Array], Array],
    rows: Array,
    weights: Array,
    allowed: Array,
) -> tuple[Array, int]:
    """The x whose products are the rows, and the number of steps. All rows step together.

    Each stops when the norm of its residual × the weights is within what it is `allowed`.
    """
    found = np.zeros_like(rows)
    residual = rows * weights
    steps = 0
    for _ in range(_STARTS):
        sizes = np.linalg.norm(residual, axis=1)
        runs = {i: _Arnoldi(residual[i]) for i in np.flatnonzero(sizes > allowed).tolist()}
        active = list(runs)
        for _ in range(_RESTART):
            if not active:
                break
            steps += 1
            images = product(
                preconditioner(np.array([runs[i].vectors[-1] for i in active]) / weights)
            )
            left = [runs[i].add(image * weights) for i, image in zip(active, images, strict=True)]
            active = [i for i, size in zip(active, left, strict=True) if size > allowed[i]]
        if runs:
            found[list(runs)] += preconditioner(
                np.array([run.solution() for run in runs.values()]) / weights
            )
        if not active:
            break
        residual[:] = 0
        residual[active] = (rows[active] - product(found[active])) * weights
    return found, steps


class _Arnoldi:
    """The Krylov space of one row."""

    def __init__(self, start: Array) -> None:
        self._size = np.linalg.norm(start)
        self.vectors = [start / self._size]
        self._hessenberg = np.zeros((_RESTART + 1, _RESTART), start.dtype)

    def add(self, image: Array) -> float:
        """Take the image of the last vector, and return the least residual."""
        n = len(self.vectors)
        for i, vector in enumerate(self.vectors):
            self._hessenberg[i, n - 1] = share = np.vdot(vector, image)
            image -= share * vector
        self._hessenberg[n, n - 1] = size = np.linalg.norm(image)
        self.vectors.append(image / (size or 1))
        matrix, right = self._hessenberg[: n + 1, :n], self._size * np.eye(n + 1, 1)[:, 0]
        self._shares = np.linalg.lstsq(matrix, right, rcond=None)[0]
        return float(np.linalg.norm(matrix @ self._shares - right))

    def solution(self) -> Array:
        """The combination with that residual."""
        return sum(
            map(np.multiply, self._shares[1:], self.vectors[1:]), self._shares[0] * self.vectors[0]
        )
