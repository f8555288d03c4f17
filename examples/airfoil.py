"""The lift of an airfoil, by the Kutta condition on its stream function."""

import numpy as np
from matplotlib.figure import Figure

import madbno as mb

# Kármán and Trefftz map a circle through ζ = 1 to an airfoil with a trailing edge of 18°.
center, n, attack = -0.1 + 0.08j, 1.9, np.radians(6)
camber = -np.angle(1 - center)
t = np.pi * (1 - np.cos(np.linspace(0, np.pi, 200, endpoint=False)))
zeta = center + (1 - center) * np.exp(1j * t)
w = ((zeta - 1) / (zeta + 1)) ** n
z = n * (1 + w) / (1 - w)
points = np.column_stack([z.real, z.imag])

# The stream function is an unknown constant on the airfoil, and its flux is the circulation.
op = mb.learn(mb.Laplace(), mb.polygon(points, smooth=True).exterior(), floating="boundary")
wind = mb.UniformField([-np.sin(attack), np.cos(attack)])

# The flow leaves the edge smoothly if the airfoil's streamline goes on along its bisector.
edge, wake = np.array([n, 0]), np.array([np.cos(n * camber), -np.sin(n * camber)])
still, turning = op.solve(0, wind), op.solve(1)
steps = [sol(edge + 1e-5 * wake) - sol(edge) for sol in (still, turning)]
flux = -steps[0] / steps[1]
exact = 4 * np.pi * abs(1 - center) * np.sin(attack + camber)
print(f"circulation {-flux:.5f}, error {abs(-flux / exact - 1):.0e}")

x, y = np.meshgrid(np.linspace(-3.2, 3.2, 260), np.linspace(-1.4, 1.4, 114))
sol = op.solve(flux, wind)
figure = Figure(figsize=(8.5, 3.8), layout="constrained")
ax = figure.add_subplot(aspect="equal")
psi = sol(np.stack([x, y], axis=-1)) - sol(edge)
ax.contour(x, y, psi, np.arange(-3, 3, 0.125), colors="C0", linewidths=0.8, linestyles="-")
ax.fill(*points.T, color="0.3", zorder=3)
figure.savefig("airfoil.png", dpi=90)
