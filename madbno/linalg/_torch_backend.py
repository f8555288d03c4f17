"""The `Backend` for tensors on one device, in float64. Import it only once torch is loaded."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from madbno._arrays import Array
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import LinearMap
from madbno.linalg._torch_program import StagedMap, as_complex

# The most entries of a matrix: for a map that has no other form, and for one that is faster so.
_MOST_ENTRIES = 2**26
_MOST_BY_CHOICE = 2**26

# On an H100 a dense product uses so many entries in the time that stages move one number; and, for
# some hundred rows, so many in the time of a stage's launches.
_FOR_A_MOVE = 300
_FOR_A_STAGE = 2**21

# The numbers in a work array of the rows that go through stages together.
_WORK = 2**27

# The numbers that are transposed at once. Beyond its cache a GPU reads most of them several times.
_CACHED = 2**21


class TorchBackend(Backend):
    """A map runs as one dense product where that is the faster, and else in stages."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._forms: dict[int, tuple[LinearMap, Callable[[Values], Values]]] = {}

    def apply(self, linear: LinearMap, rows: Values) -> Values:
        """It raises `TooDenseError` for a map that would need too large a matrix."""
        if (kept := self._forms.get(id(linear))) is None:
            kept = self._forms[id(linear)] = linear, self._form(linear)
        return kept[1](rows)

    def array(self, constant: Array) -> Values:
        return torch.tensor(np.ascontiguousarray(constant), device=self.device)

    def times(self, rows: Values, matrix: Array) -> Values:
        return _by_matrix(self.array(matrix.astype(np.result_type(matrix, float))), rows)

    def zeros(self, *shape: int) -> Values:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def largest(self, values: Values) -> Values:
        if not values.shape[-1]:
            return self.zeros(*values.shape[:-1])
        return torch.linalg.vector_norm(values, math.inf, dim=-1)

    def maximum(self, first: Values, second: Values) -> Values:
        return torch.maximum(first, second)

    def joined(self, parts: Sequence[Values], axis: int = 1) -> Values:
        return torch.cat(list(parts), axis)

    def _form(self, linear: LinearMap) -> Callable[[Values], Values]:
        staged = StagedMap(linear, _MOST_ENTRIES).to(self.device)
        n, m = linear.shape
        worth = staged.entries + _FOR_A_MOVE * staged.moved + _FOR_A_STAGE * staged.stages
        if n * m > min(worth, _MOST_BY_CHOICE):
            return functools.partial(_by_stages, staged, False)
        unit = torch.eye(min(n, m), dtype=torch.float64, device=self.device)
        matrix = _by_stages(staged, m < n, unit)
        return functools.partial(
            _by_matrix, (matrix.mH.resolve_conj() if m < n else matrix).contiguous()
        )


def _by_stages(staged: StagedMap, transposed: bool, rows: torch.Tensor) -> torch.Tensor:
    rows = as_complex(rows) if staged.is_complex else rows
    found = rows.new_empty((len(rows), staged.inputs if transposed else staged.outputs))
    step = 1 + _WORK // staged.widest
    for lo in range(0, len(rows), step):
        columns = staged.run(rows[lo : lo + step].T, transposed)
        width = 1 + _CACHED // columns.shape[1]
        for first in range(0, len(columns), width):
            found[lo : lo + step, first : first + width] = columns[first : first + width].T
    return found


def _by_matrix(matrix: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    if rows.dtype == matrix.dtype:
        return rows @ matrix
    if rows.is_complex():
        return torch.complex(*(torch.stack([rows.real, rows.imag]) @ matrix).unbind())
    parts = rows @ torch.view_as_real(matrix).flatten(1)
    return torch.view_as_complex(parts.unflatten(-1, (matrix.shape[1], 2)))
