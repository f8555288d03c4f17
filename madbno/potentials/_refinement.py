"""Refining a volume mesh until it resolves a source that is given as a function.

The loop is the same in both dimensions: fit a polynomial on each cell, estimate what each cell adds
to the error of the potential, and cut the cells that are over their share. Once none needs cutting,
the new ones are scanned for features between their nodes. A point at which such a feature was seen
is a *witness*: it is tried on every later fit, so the feature cannot be lost again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from madbno._arrays import Array
from madbno.potentials._errors import Tails, are_least

# From points (..., d) to the values (b, ...) of a batch of sources.
Sample: TypeAlias = Callable[[Array], Array]

Mesh = TypeVar("Mesh")


@dataclass(frozen=True)
class SourceFit(Generic[Mesh]):
    """A batch of sources on the cells of a mesh."""

    mesh: Mesh
    values: Array  # (b, cells, nodes)
    modes: Array  # (b, cells, modes)
    tails: Tails

    def __len__(self) -> int:
        return self.modes.shape[1]

    def replaced(self, cut: Array, parts: "SourceFit[Mesh]", mesh: Mesh) -> "SourceFit[Mesh]":
        """The fit on a `mesh` that has the cells which were not `cut`, and then those `parts`."""

        def join(old: Array, new: Array) -> Array:
            return np.hstack([old[:, ~cut], new])

        tails = Tails(*map(join, self.tails, parts.tails))
        return SourceFit(
            mesh, join(self.values, parts.values), join(self.modes, parts.modes), tails
        )


class SourceRefinement(ABC, Generic[Mesh]):
    """The loop, for a subclass that knows the cells.

    It aims at an error of `tol` relative to the potential. Errors that are spread over the domain
    count `gain` times, for the problem's amplification of them.
    """

    dim: int

    def __init__(self, tol: float, gain: float, most_cells: float, witnesses: Array) -> None:
        self.tol = tol
        self.gain = gain
        self.witnesses = witnesses
        self._most_cells = most_cells

    def run(self, fit: SourceFit[Mesh]) -> tuple[SourceFit[Mesh], Array]:
        """The last fit, and about the largest potential of each source."""
        is_new = np.ones(len(fit), bool)
        while True:
            size = self.size(fit)
            need = self.need(fit, self.tol * size)
            room = max(0, int(self._most_cells - len(fit)) // (2**self.dim - 1))
            cut = np.zeros(len(fit), bool)
            cut[np.argsort(-need, kind="stable")[: min(room, np.count_nonzero(need))]] = True
            if cut.any():
                fit = self.cut(fit, cut)
                is_new = np.append(is_new[~cut], np.ones(2**self.dim * cut.sum(), bool))
            elif is_new.any():
                fit = self.after_misses(fit, *self.scanned(fit, is_new))
                is_new[:] = False
            else:
                return fit, size

    def after_misses(self, fit: SourceFit[Mesh], missed: Array, where: Array) -> SourceFit[Mesh]:
        """The fit, once it was seen to miss by so much at these points. Surprises are witnesses."""
        tails, is_hidden = fit.tails.with_missed(missed, self.dim)
        self.witnesses = np.unique(np.concatenate([self.witnesses, where[is_hidden]]), axis=0)
        return replace(fit, tails=tails)

    @abstractmethod
    def size(self, fit: SourceFit[Mesh]) -> Array:
        """About the largest potential of each source."""

    @abstractmethod
    def need(self, fit: SourceFit[Mesh], allowed: Array) -> Array:
        """A rank for each cell that should be cut, highest for the worst; 0 for the others."""

    @abstractmethod
    def cut(self, fit: SourceFit[Mesh], chosen: Array) -> SourceFit[Mesh]:
        """The fit with each chosen cell cut in 2ᵈ. The new cells come last."""

    @abstractmethod
    def scanned(self, fit: SourceFit[Mesh], chosen: Array) -> tuple[Array, Array]:
        """How far the fit is from the function on the chosen cells, (b, cells), and where."""


def over_budget(nearby: Array, spread: Array, allowed: Array) -> Array:
    """The errors (b, cells) of the cells that are over their share, and 0 for the others.

    Half of what is `allowed` goes to each cell's error on itself, which does not add up. The other
    half goes to the sum of what the cells `spread`, and is given to those that spread least.
    """
    half = np.maximum(allowed[:, None] / 2, 1e-300)
    return np.where((nearby > half) | ~are_least(spread, half), nearby + spread, 0.0)
