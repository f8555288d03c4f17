"""NGSolve as a peer: factored once for batches, and for one large problem."""

import time

import ngsolve as ng
import numpy as np
from netgen import occ
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured2DMesh

ng.SetNumThreads(1)


def graded_mesh(vertices, size, corners=None, grading=0.3, singular=(), layers=0):
    """The mesh size falls from `size` to `corners[i]` at vertex i, with Netgen's `grading`.

    The elements at the vertices in `singular` get `layers` of geometric hp-refinement.
    """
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
    return mesh


class FiniteElements:
    """A Dirichlet problem on a polygon's `graded_mesh`, or on so many square `cells` each way."""

    def __init__(self, vertices, points, cells=0, order=8, **sizes):
        start = time.perf_counter()
        if cells:
            mesh = MakeStructured2DMesh(quads=True, nx=cells, ny=cells)
        else:
            mesh = graded_mesh(vertices, **sizes)
        self.space = ng.H1(mesh, order=order, dirichlet=".*")
        u, v = self.space.TnT()
        form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
        self.matrix = form.mat
        self.inverse = form.mat.Inverse(self.space.FreeDofs(), inverse="sparsecholesky")
        self.points = mesh(*points.T)
        self.u = ng.GridFunction(self.space)
        self.setup_seconds = time.perf_counter() - start


def plate_mesh(corners, holes, size, grading):
    """OpenCASCADE's circles are exact, where those of `SplineGeometry` stop at an error of 1e-6."""
    plane = occ.WorkPlane().MoveTo(*corners[0])
    for corner in np.roll(corners, -1, axis=0):
        plane.LineTo(*corner)
    for center, radius in holes:
        plane.Circle(*center, radius).Reverse()
    face = plane.Face()
    face.edges.name = "wall"
    for corner in corners:
        face.vertices.Nearest((*corner, 0)).hpref = 1
    return occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=size, grading=grading, curvaturesafety=1)


def polygon_mesh(corners, size, grading):
    x, y = corners.T
    corners = corners if x @ np.roll(y, -1) > y @ np.roll(x, -1) else corners[::-1]
    shape = SplineGeometry()
    ends = [shape.AppendPoint(*corner, hpref=1.0) for corner in corners]
    for i, end in enumerate(ends):
        shape.Append(["line", ends[i - 1], end], bc="wall")
    return shape.GenerateMesh(maxh=size, grading=grading, segmentsperedge=0.5)


def solve_once(corners, holes, points, order, layers, factor, size, grading):
    """The seconds from a shape to the solution with u = x² on its boundary; that at the points.

    The shape is a polygon without some disks, each a centre and a radius. Towards every corner
    `layers` of elements shrink by `factor`, and the elements' inner unknowns are condensed.
    """
    start = time.perf_counter()
    sizes = size, grading
    mesh = ng.Mesh(plate_mesh(corners, holes, *sizes) if holes else polygon_mesh(corners, *sizes))
    if layers:
        mesh.RefineHP(layers, factor=factor)
    if holes:
        mesh.Curve(order)
    space = ng.H1(mesh, order=order, dirichlet="wall")
    trial, test = space.TnT()
    form = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True, condense=True)
    form.Assemble()
    u = ng.GridFunction(space)
    u.Set(ng.x**2, ng.BND)
    inverse = form.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    u.vec.data -= inverse * (form.mat * u.vec)
    u.vec.data += form.harmonic_extension * u.vec
    seconds = time.perf_counter() - start
    return seconds, u(mesh(*points.T))[:, 0]
