"""The peer in 3D: ngsolve.bem, with the Galerkin single layer equation of Green's formula."""

import ngsolve as ng
import numpy as np
from netgen import meshing, occ
from ngsolve import bem, krylovspace


def sphere_mesh(size, order):
    shape = occ.Glue(occ.Sphere((0, 0, 0), 1).faces)
    mesh = ng.Mesh(occ.OCCGeometry(shape).GenerateMesh(maxh=size))
    mesh.Curve(order)
    return mesh


def surface_mesh(vertices, triangles):
    mesh = meshing.Mesh(dim=3)
    mesh.AddPoints(np.ascontiguousarray(vertices))
    face = mesh.Add(meshing.FaceDescriptor(surfnr=1, domin=1, bc=1))
    mesh.AddElements(dim=2, index=face, data=np.ascontiguousarray(triangles, np.int32), base=0)
    return ng.Mesh(mesh)


class Dirichlet:
    """V ∂u/∂n = (½ + K) u, with the flux of this order and u of one more."""

    def __init__(self, mesh, order, k=0, tol=1e-5, **options):
        self.mesh, self.tol = mesh, tol
        fluxes = ng.SurfaceL2(mesh, order=order, dual_mapping=True, complex=bool(k))
        values = ng.H1(mesh, order=order + 1, definedon=mesh.Boundaries(".*"), complex=bool(k))
        (t, v), w = fluxes.TnT(), values.TrialFunction()
        if k:
            self.single = bem.HelmholtzSL(t * ng.ds, k, **options)
            self.double = bem.HelmholtzDL(w * ng.ds, k, **options)
        else:
            self.single = bem.LaplaceSL(t * ng.ds, **options)
            self.double = bem.LaplaceDL(w * ng.ds, **options)
        self.v, self.k = (layer * v * ng.ds for layer in (self.single, self.double))
        self.half = ng.BilinearForm(0.5 * w.Trace() * v * ng.ds).Assemble()
        self.mass = ng.BilinearForm(t * v * ng.ds, diagonal=True).Assemble().mat.Inverse()
        self.u, self.flux = ng.GridFunction(values), ng.GridFunction(fluxes)
        self.unknowns = fluxes.ndof

    def solve(self, data):
        self.u.Set(data, definedon=self.mesh.Boundaries(".*"))
        right = ((self.half.mat + self.k.mat) * self.u.vec).Evaluate()
        solver = krylovspace.GMRESSolver(self.v.mat, pre=self.mass, tol=self.tol, maxiter=200)
        self.flux.vec.data = solver * right

    def at(self, places):
        return (self.single(self.flux) - self.double(self.u))(places)[:, 0]


def located(points):
    """The points, as NGSolve wants them for an evaluation."""
    box = occ.Box(tuple(points.min(axis=0) - 1), tuple(points.max(axis=0) + 1))
    mesh = ng.Mesh(occ.OCCGeometry(box).GenerateMesh(maxh=10))
    return mesh, mesh(*points.T)


def far_field_of_a_hard_body(mesh, k, directions, order=1, tol=1e-4, **options):
    """For the wave exp(ikx), from (½ − K) u = exp(ikx). Off resonances that is the quickest."""
    space = ng.H1(mesh, order=order, definedon=mesh.Boundaries(".*"), complex=True)
    (u, v), ds = space.TnT(), ng.ds(bonus_intorder=2)
    double = bem.HelmholtzDL(u * ng.ds, k, **options) * v * ng.ds
    half = ng.BilinearForm(0.5 * u.Trace() * v.Trace() * ng.ds).Assemble().mat
    right = ng.LinearForm(ng.exp(1j * k * ng.x) * v.Trace() * ds).Assemble().vec
    inverse, total = half.Inverse(space.FreeDofs(), "sparsecholesky"), ng.GridFunction(space)
    total.vec.data = krylovspace.GMRESSolver(half - double.mat, pre=inverse, tol=tol) * right
    rule = ng.IntegrationRule(ng.TRIG, order + 3)
    places = mesh.MapToAllElements(rule, ng.BND)
    x, normals = (each(places) for each in (ng.CF((ng.x, ng.y, ng.z)), ng.specialcf.normal(3)))
    areas = ng.Integrate(1, mesh, ng.BND, element_wise=True).NumPy()
    charges = total(places)[:, 0] * np.outer(2 * areas, rule.weights).ravel()
    waves = np.exp(-1j * k * directions @ x.T) * (directions @ normals.T)
    return -1j * k / (4 * np.pi) * waves @ charges
