"""A `Program`, run by torch. Import it only once `load_torch` has passed.

A GPU adds to one place in any order, so its sums would vary from run to run. Here the terms of each
place are first summed in a fixed order.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from madbno._arrays import Array
from madbno._threads import blas_threads
from madbno.linalg._maps import LinearMap
from madbno.linalg._program import Program


class StagedMap(torch.nn.Module):
    """A `LinearMap` whose stages are buffers. `most_entries` is that of `Program`."""

    like: torch.Tensor  # Empty, with the module's device and precision.

    def __init__(self, linear: LinearMap, most_entries: float = math.inf) -> None:
        super().__init__()
        self.inputs, self.outputs = linear.shape
        program = Program(self.inputs, most_entries)
        with blas_threads():
            outputs = linear.emit(program, program.inputs)
        self.size = program.size
        stages = program.stages()
        self.is_complex = any(np.iscomplexobj(stage.matrices) for stage in stages)
        self.stages = len(stages)
        self.entries = sum(stage.matrices.size for stage in stages)
        # The numbers that are gathered or scattered for each row.
        self.moved = sum(s.given.size + s.found.size for s in stages) + self.size + self.outputs
        self.widest = max([self.size, *(max(s.given.size, s.found.size) for s in stages)])
        self.register_buffer("like", as_buffer(np.zeros(0)), persistent=False)
        self._results = _Places(outputs, -1)
        self._stages = torch.nn.ModuleList(_Stage(*stage, program.zero) for stage in stages)

    def run(self, columns: torch.Tensor, transposed: bool) -> torch.Tensor:
        """The map, or its adjoint, on (inputs, b) or on (outputs, b)."""
        slots = columns.new_zeros((self.size, columns.shape[1]))
        if transposed:
            self._results.add(slots, columns)
        else:
            slots[: self.inputs] = columns
        for given, found, matrices in self._in_turn(transposed):
            if found.distinct is None or matrices.shape[1:] != (1, 1) or matrices.is_complex():
                found.add(slots, _times(matrices, given.of(slots)).flatten(0, 1))
            else:  # The entries of a sparse matrix, whose products need not be written down.
                factors, rows = (a.flatten()[found.order] for a in (matrices, given.index))
                found.add_sums(slots, slots, rows, factors)
        return slots[: self.inputs].clone() if transposed else self._results.of(slots)

    def _in_turn(self, transposed: bool) -> Iterator[tuple["_Places", "_Places", torch.Tensor]]:
        for stage in reversed(list(self._stages)) if transposed else self._stages:
            assert isinstance(stage, _Stage)
            matrices = _from_buffer(stage.matrices, 3)
            if transposed:
                yield stage.found, stage.given, matrices.conj()
            else:
                yield stage.given, stage.found, matrices.mT


class _Stage(torch.nn.Module):
    matrices: torch.Tensor

    def __init__(self, given: Array, found: Array, matrices: Array, zero: int) -> None:
        super().__init__()
        self.given, self.found = _Places(given, zero), _Places(found, zero)
        self.register_buffer("matrices", as_buffer(matrices), persistent=False)


class _Places(torch.nn.Module):
    """Slots that are read or added to. Only zeros go to the slot `zero`, so it may repeat."""

    index: torch.Tensor
    distinct: torch.Tensor | None
    order: torch.Tensor
    starts: torch.Tensor

    def __init__(self, index: Array, zero: int) -> None:
        super().__init__()
        arrays = {"index": index}
        own = np.flatnonzero(index != zero)
        order = own[np.argsort(index.flat[own], kind="stable")]
        distinct, starts = np.unique(index.flat[order], return_index=True)
        if len(distinct) < len(own):
            arrays |= {"distinct": distinct, "order": order, "starts": starts}
        else:
            self.distinct = None
        for name, array in arrays.items():
            self.register_buffer(name, as_buffer(array.astype(np.int32)), persistent=False)

    def of(self, slots: torch.Tensor) -> torch.Tensor:
        return slots.index_select(0, self.index.flatten()).unflatten(0, self.index.shape)

    def add(self, slots: torch.Tensor, terms: torch.Tensor) -> None:
        if self.distinct is None:
            slots.index_add_(0, self.index.flatten(), terms)
        else:
            self.add_sums(slots, terms.resolve_conj().contiguous(), self.order)

    def add_sums(
        self,
        slots: torch.Tensor,
        terms: torch.Tensor,
        rows: torch.Tensor,
        factors: torch.Tensor | None = None,
    ) -> None:
        """Add factors × terms[rows], which are in the `order` of their slots."""
        assert self.distinct is not None
        if terms.shape[1]:
            reals = torch.view_as_real(terms).flatten(1) if terms.is_complex() else terms
            sums = embedding_bag(rows, reals, self.starts, mode="sum", per_sample_weights=factors)
            if terms.is_complex():
                sums = torch.view_as_complex(sums.unflatten(1, (-1, 2)))
            slots.index_add_(0, self.distinct, sums)


def as_buffer(array: Array) -> torch.Tensor:
    """A complex array gets an axis for its two parts, since `to(dtype)` would drop the second."""
    tensor = torch.from_numpy(array)
    return torch.view_as_real(tensor.contiguous()) if tensor.is_complex() else tensor


def _from_buffer(buffer: torch.Tensor, axes: int) -> torch.Tensor:
    """The array with so many axes that `as_buffer` was given."""
    return buffer if buffer.ndim == axes else torch.view_as_complex(buffer.real.contiguous())


def as_complex(values: torch.Tensor) -> torch.Tensor:
    """The values in the complex type of their precision."""
    return values.to(torch.promote_types(values.dtype, torch.complex64))


def _times(matrices: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
    """The product, for which a real matrix is not copied to a complex one."""
    if matrices.shape[-1] == 1:
        return matrices * columns
    if matrices.is_complex() or not columns.is_complex():
        return _product(matrices, columns)
    both = _product(matrices, torch.cat([columns.real, columns.imag], dim=-1))
    return torch.complex(*both.tensor_split(2, dim=-1))


def _product(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """It goes through float64 if the host has let torch round float32 to TF32 or bfloat16."""
    if a.real.dtype != torch.float32 or not _rounds_products(a.device):
        return a @ b
    wide = torch.promote_types(a.dtype, torch.float64)
    return (a.to(wide) @ b.to(wide)).to(b.dtype)


def _rounds_products(device: torch.device) -> bool:
    if device.type not in ("cpu", "cuda"):
        return False
    if not hasattr(torch.backends, "fp32_precision"):  # Before torch 2.9.
        return torch.get_float32_matmul_precision() != "highest"
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")
