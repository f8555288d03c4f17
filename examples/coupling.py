"""A time loop in scikit-fem, with madbno as its boundary condition.

A hot disk cools through a ring of insulation whose outside is held at 0. The ring holds no heat,
so it is always in a steady state, and its whole effect is the flux that a temperature causes.
"""

import numpy as np
import skfem
from scipy import interpolate, optimize, sparse, special
from scipy.sparse.linalg import aslinearoperator, cg
from skfem.models import laplace, mass

import madbno as mb

ring = mb.disk((0, 0), 2, "outside") - mb.disk((0, 0), 1, "contact")
op = mb.learn(mb.Laplace(), ring, tol=1e-6)
basis = skfem.Basis(skfem.MeshTri.init_circle(5), skfem.ElementTriP1())

# The matrix from the elements' unknowns to data at madbno's nodes: a spline around the circle.
rim, contact = basis.get_dofs().all(), op.boundary.mask("contact")
angles = np.angle([1, 1j] @ basis.doflocs[:, rim])
turn = np.append(np.argsort(angles), np.argmin(angles))
knots = np.append(np.sort(angles), angles.min() + 2 * np.pi)
spline = interpolate.CubicSpline(knots, np.eye(len(rim))[turn], bc_type="periodic")
trace = np.zeros((len(op.boundary), basis.N))
trace[np.ix_(contact, rim)] = spline(np.angle(op.boundary.nodes[contact] @ [1, 1j]))

loss = (
    aslinearoperator(sparse.csr_array(trace.T * op.boundary.weights))
    @ op.aslinearoperator(check=False)
    @ aslinearoperator(sparse.csr_array(trace))
)
heat = aslinearoperator(mass.assemble(basis))
cooling = aslinearoperator(laplace.assemble(basis)) + loss

# The slowest mode is J₀(λr) exp(−λ²t), where λ J₁(λ) = J₀(λ) / ln 2.
rate = optimize.brentq(lambda s: s * special.j1(s) - special.j0(s) / np.log(2), 0, 2)
u = start = special.j0(rate * np.hypot(*basis.doflocs))
step, steps = 0.01, 50
for _ in range(steps):  # Crank and Nicolson's rule.
    u, _ = cg(heat + step / 2 * cooling, (heat - step / 2 * cooling) @ u, u, rtol=1e-10)

exact = start * np.exp(-(rate**2) * step * steps)
print(f"after {steps} steps the centre is at {u.max():.5f}, and should be at {exact.max():.5f}")
print(f"the elements are off by at most {np.abs(u - exact).max():.1e}")
