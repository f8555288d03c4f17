"""The added mass of a disk of no thickness that moves broadside through a fluid: 8/3 ρR³."""

import numpy as np
from matplotlib.figure import Figure

import madbno as mb

n = 96
t = 2 * np.pi * np.arange(n) / n
radius = np.sqrt(2 * np.pi / n / np.sin(2 * np.pi / n))  # For the area of the unit disk.
vertices = np.vstack([radius * np.column_stack([np.cos(t), np.sin(t), 0 * t]), [0, 0, 0]])
disk = mb.sheet(vertices, [(i, (i + 1) % n, n) for i in range(n)])

op = mb.learn(mb.Laplace(), disk.exterior(), neumann="boundary")
sol = op.solve(op.boundary.normals[:, 2])  # The velocity potential, for a speed of 1 along z.

# Far away it is that of a dipole, whose moment is the added mass.
z = 100
mass = -4 * np.pi * z**2 * sol([0, 0, z])
print(f"added mass {mass:.4f}, error {abs(mass / (8 / 3) - 1):.0e}")

figure = Figure(figsize=(6, 3.6), layout="constrained")
sol.plot(figure.add_subplot(), plane="y", cmap="RdBu_r")
figure.savefig("added_mass.png", dpi=90)
