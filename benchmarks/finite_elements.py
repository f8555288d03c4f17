"""The peer for batches: NGSolve at order 8, factored once."""

import time

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry

ng.SetNumThreads(1)


class FiniteElements:
    """A Dirichlet solver on a polygon.

    The mesh size falls from `size` to `corners[i]` at vertex i, with Netgen's `grading`, and the
    elements at the vertices in `singular` get `layers` of geometric hp-refinement.
    """

    def __init__(self, vertices, points, size, corners=None, grading=0.3, singular=(), layers=0):
        start = time.perf_counter()
        shape = SplineGeometry()
        ends = [
            shape.AppendPoint(*v, maxh=corners[i] if corners else size, hpref=float(i in singular))
            for i, v in enumerate(vertices)
        ]
        for i, end in enumerate(ends):
            shape.Append(["line", ends[i - 1], end], bc="wall")
        mesh = ng.Mesh(shape.GenerateMesh(maxh=size, grading=grading))
        if layers:
            mesh.RefineHP(layers, factor=0.25)
        self.space = ng.H1(mesh, order=8, dirichlet="wall")
        u, v = self.space.TnT()
        form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
        self.matrix = form.mat
        self.inverse = form.mat.Inverse(self.space.FreeDofs(), inverse="sparsecholesky")
        self.points = mesh(*points.T)
        self.u = ng.GridFunction(self.space)
        self.setup_seconds = time.perf_counter() - start

    def solve(self, functions):
        """The values at the points, for each coefficient function as boundary data."""
        values = np.empty((len(functions), len(self.points)))
        for row, function in zip(values, functions, strict=True):
            self.u.Set(function, ng.BND)
            self.u.vec.data -= self.inverse * (self.matrix * self.u.vec)
            row[:] = self.u(self.points)[:, 0]
        return values

    def seconds(self, functions):
        start = time.perf_counter()
        self.solve(functions)
        return time.perf_counter() - start


class PoissonElements(FiniteElements):
    """The same with a source. Its forms are built once, and each case sets their parameters."""

    def __init__(self, formulas, count, *arguments, **options):
        super().__init__(*arguments, **options)
        self.parameters = [ng.Parameter(0) for _ in range(count)]
        self.data, source = (f.Compile() for f in formulas(*self.parameters, ng.x, ng.y, ng))
        self.load = ng.LinearForm(-source * self.space.TestFunction() * ng.dx)

    def solve(self, cases):
        values = np.empty((len(cases), len(self.points)))
        for row, case in zip(values, cases, strict=True):
            for parameter, value in zip(self.parameters, case, strict=True):
                parameter.Set(value)
            self.load.Assemble()
            self.u.Set(self.data, ng.BND)
            self.u.vec.data += self.inverse * (self.load.vec - self.matrix * self.u.vec)
            row[:] = self.u(self.points)[:, 0]
        return values
