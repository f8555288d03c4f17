"""Finite elements reduced to one matrix, which is how a batch user would run them.

The matrix takes the data's coefficients along the boundary, and the source's on the elements, to
the points. Finding those coefficients from functions is not timed.
"""

import time

import ngsolve as ng
import numpy as np
from finite_elements import FiniteElements


class OneMatrix(FiniteElements):
    """With a `source_order`, the source is a polynomial of that degree on each element."""

    def __init__(self, *arguments, source_order=None, **options):
        super().__init__(*arguments, **options)
        self.held = np.flatnonzero(~np.array(list(self.space.FreeDofs())))
        self.source = self.load = None
        self.columns = len(self.held)
        if source_order is not None:
            start = time.perf_counter()
            self.source = ng.GridFunction(ng.L2(self.space.mesh, order=source_order))
            trial = self.source.space.TrialFunction()
            self.load = ng.BilinearForm(-trial * self.space.TestFunction() * ng.dx).Assemble().mat
            self.columns += self.source.space.ndof
            self.setup_seconds += time.perf_counter() - start

    def coefficients(self, data, sources=None):
        """A row for each coefficient function as boundary data, with any source after it."""
        rows = np.empty((len(data), self.columns))
        for i, row in enumerate(rows):
            self.u.Set(data[i], ng.BND)
            row[: len(self.held)] = self.u.vec.FV().NumPy()[self.held]
            if sources is not None:
                self.source.Set(sources[i], bonus_intorder=4)
                row[len(self.held) :] = self.source.vec.FV().NumPy()
        return rows

    def solve(self, rows):
        """The values at the points for each row of coefficients, one at a time."""
        values = np.empty((len(rows), len(self.points)))
        for found, row in zip(values, rows, strict=True):
            self.u.vec[:] = 0
            self.u.vec.FV().NumPy()[self.held] = row[: len(self.held)]
            residual = (-self.matrix * self.u.vec).Evaluate()
            if self.source is not None:
                self.source.vec.FV().NumPy()[:] = row[len(self.held) :]
                residual.data += self.load * self.source.vec
            self.u.vec.data += self.inverse * residual
            found[:] = self.u(self.points)[:, 0]
        return values

    def timer(self, rows, out):
        """Make the matrix. The function that is returned times its product with the rows."""
        start = time.perf_counter()
        matrix = self.solve(np.eye(self.columns))
        self.setup_seconds += time.perf_counter() - start

        def seconds():
            start = time.perf_counter()
            np.matmul(rows, matrix, out=out)
            return time.perf_counter() - start

        return seconds


def worst(found, exact):
    return (np.abs(found - exact).max(axis=1) / np.abs(exact).max(axis=1)).max()


def narrowest(peers, exact, tol, *functions):
    """The peer with the fewest columns that meets the error on all rows, and its coefficients."""
    for peer in sorted(peers, key=lambda peer: peer.columns):
        some = peer.coefficients(*(each[:60] for each in functions))
        if worst(peer.solve(some), exact[:60]) <= tol:
            rows = peer.coefficients(*functions)
            if worst(peer.solve(rows), exact) <= tol:
                return peer, rows
    raise AssertionError("no mesh meets the error")
