"""Finite elements inside a square, with madbno for the open plane around it.

Inside, −Δu + u = f. Outside, u is harmonic and bounded. The exterior's whole effect is its
stiffness matrix: the fluxes of the vertices, for each vertex's hat function as the datum.
"""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.models import laplace, mass

import madbno as mb

WIDTH = 0.25


def exact(x: np.ndarray) -> np.ndarray:
    """The potential of a dipole that is smeared by a Gaussian."""
    square = (x**2).sum(axis=0) + 1e-300
    return -x[0] * np.expm1(-square / WIDTH**2) / square


@skfem.LinearForm
def load(v: np.ndarray, w: Any) -> np.ndarray:
    """The term f v."""
    return v * (exact(w.x) + 4 * w.x[0] / WIDTH**4 * np.exp(-(w.x**2).sum(axis=0) / WIDTH**2))


errors = []
for cells in (8, 16, 32):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(-1, 1, cells + 1)] * 2)
    basis, rim = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=6), mesh.boundary_nodes()
    hats = sparse.eye_array(mesh.nvertices, format="csr")[rim]

    op = mb.learn(mb.Laplace(), mb.triangulated(mesh.p.T, mesh.t.T).exterior(), tol=1e-5)
    outside = hats.T @ sparse.csr_array(op.solve(mb.VertexData(hats.toarray())).vertex_flux)
    u = spsolve(laplace.assemble(basis) + mass.assemble(basis) + outside, load.assemble(basis))

    squares = skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2)
    errors.append(np.sqrt(squares.assemble(basis, u=basis.interpolate(u))))
    far = op.solve(mb.VertexData(u))([3.0, 0.0])
    print(f"{cells} × {cells} cells: off by {errors[-1]:.1e}, and u(3, 0) = {far:.5f} for 1/3")
