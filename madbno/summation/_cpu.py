"""The Numba kernel for direct sums on the CPU. Laplace's are in csrc/fields.hpp.

It is compiled for few variants, since each takes a second. The innermost loop runs over a
block of targets and has no reduction, so it vectorises without reordering any sum.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled, inline
from madbno.summation._pair import COINCIDENT, Vector, charge_field, dipole_field, dot

# Targets in a block: their coordinates and sums stay in the L1 cache.
BLOCK = 256

# Rows that are a multiple of 4096 bytes apart would look alike to the store buffer.
_STRIDE = BLOCK + 24

# Rows of the one scratch array. Fixed strides let the compiler see that they do not overlap.
_OFFSETS = 3
_SEPARATION = 6
_PREPARED = 9
_REAL = 12
_IMAGINARY = 16
_ROWS = 20


@inline
def _at(row: int, t: int) -> Any:
    # Unsigned, because Numba's test for a negative index stops vectorisation.
    return np.uint64(row * _STRIDE + t)


@inline
def _load(scratch: Array, row: int, values: Array) -> None:
    for t in range(len(values)):
        scratch[_at(row, t)] = values[t]


@inline
def _unload(scratch: Array, row: int, values: Array) -> None:
    for t in range(len(values)):
        values[t] = scratch[_at(row, t)]
        scratch[_at(row, t)] = 0.0


@inline
def _column(rows: Array, first: int, j: int, dim: int) -> Vector:
    return rows[first, j], rows[first + 1, j], rows[first + dim - 1, j]


@inline
def _from(scratch: Array, row: int, t: int, y: Vector) -> Vector:
    return (
        scratch[_at(row, t)] - y[0],
        scratch[_at(row + 1, t)] - y[1],
        scratch[_at(row + 2, t)] - y[2],
    )


@inline
def _store(scratch: Array, row: int, t: int, d: Vector, dim: int) -> None:
    scratch[_at(row, t)], scratch[_at(row + 1, t)] = d[0], d[1]
    if dim == 3:
        scratch[_at(row + 2, t)] = d[2]


@inline
def _add(scratch: Array, row: int, t: int, value: Any, keep: bool, reals: int) -> None:
    scratch[_at(_REAL + row, t)] += value.real if keep else 0.0
    if reals == 2:
        scratch[_at(_IMAGINARY + row, t)] += value.imag if keep else 0.0


@inline
def _add_field(
    scratch: Array, t: int, field: tuple[Any, Vector], keep: bool, rows: int, reals: int
) -> None:
    _add(scratch, 0, t, field[0], keep, reals)
    if rows > 1:
        _add(scratch, 1, t, field[1][0], keep, reals)
        _add(scratch, 2, t, field[1][1], keep, reals)
    if rows > 3:
        _add(scratch, 3, t, field[1][2], keep, reals)


@functools.cache
def direct_kernel(
    prepare: Callable[..., Any],
    radial: Callable[..., Any],
    dim: int,
    has_charges: bool,
    has_dipoles: bool,
    gradient: bool,
    reals: int,
) -> Callable[..., None]:
    """A kernel that writes the sources' fields to `out[part, row, source, target]`.

    The parts are the real one, and with two `reals` the imaginary one. The rows are the potential
    and then its gradient. If `out` has room for one source, it gets their sum. Points arrive as
    `Points.rows` gives them, and dipoles likewise. The kernel covers the targets in [lo, hi).
    """
    rows = 1 + dim if gradient else 1

    def direct(
        parameter: float,
        sources: Array,
        targets: Array,
        charges: Array,
        dipoles: Array,
        out: Array,
        lo: int,
        hi: int,
    ) -> None:
        scratch = np.zeros(_ROWS * _STRIDE)
        split, summed = len(sources) > dim, out.shape[2] == 1
        for start in range(lo, hi, BLOCK):
            stop = min(start + BLOCK, hi)
            for axis in range(dim):
                _load(scratch, axis, targets[axis, start:stop])
                if split:
                    _load(scratch, _OFFSETS + axis, targets[dim + axis, start:stop])
            for j in range(sources.shape[1]):
                anchor = _column(sources, 0, j, dim)
                offset = _column(sources, dim, j, dim) if split else (0.0, 0.0, 0.0)
                q = charges[j if has_charges else 0]
                p = _column(dipoles, 0, j if has_dipoles else 0, dim)
                for t in range(stop - start):
                    d = _from(scratch, 0, t, anchor)
                    e = _from(scratch, _OFFSETS, t, offset)
                    d = d[0] + e[0], d[1] + e[1], d[2] + e[2]
                    if has_dipoles or gradient:
                        _store(scratch, _SEPARATION, t, d, dim)
                    r2 = dot(d, d, dim)
                    scratch[_at(_PREPARED, t)] = r2
                    first, second = prepare(r2, parameter)
                    scratch[_at(_PREPARED + 1, t)], scratch[_at(_PREPARED + 2, t)] = first, second
                for t in range(stop - start):
                    d = _from(scratch, _SEPARATION, t, (0.0, 0.0, 0.0))
                    r2 = scratch[_at(_PREPARED, t)]
                    prepared = scratch[_at(_PREPARED + 1, t)], scratch[_at(_PREPARED + 2, t)]
                    g = radial(r2, prepared, parameter)
                    keep = r2 > COINCIDENT
                    if has_charges:
                        _add_field(scratch, t, charge_field(g, d, q), keep, rows, reals)
                    if has_dipoles:
                        _add_field(scratch, t, dipole_field(g, d, r2, p, dim), keep, rows, reals)
                if not summed or j == sources.shape[1] - 1:
                    for part in range(reals):
                        for row in range(rows):
                            values = out[part, row, 0 if summed else j, start:stop]
                            _unload(scratch, (_IMAGINARY if part else _REAL) + row, values)

    return compiled(direct, f"{radial.__name__}_{has_charges:d}{has_dipoles:d}{gradient:d}{reals}")
