"""A plane wave on a sound-hard crescent, and its far field for 360 directions of incidence."""

import numpy as np
from matplotlib.figure import Figure

import madbno as mb

k = 12
crescent = mb.disk((0, 0), 1).difference(mb.disk((-0.7, 0), 0.9))
op = mb.learn(mb.Helmholtz(k), crescent.exterior(), neumann="boundary", tol=1e-6)

angles = np.radians(np.arange(360))
directions = np.column_stack([np.cos(angles), np.sin(angles)])
sol = op.solve(0, mb.PlaneWave(directions))
far = sol.far_field(directions)  # (incidence, observation)

# By the optical theorem, the forward amplitude tells all the power that is scattered.
scattered = 2 * np.pi * (abs(far) ** 2).mean(axis=1)
forward = -np.sqrt(8 * np.pi / k) * (np.exp(0.25j * np.pi) * far.diagonal()).real
print(f"cross-section {scattered[0]:.6f}, error {abs(forward / scattered - 1).max():.0e}")

figure = Figure(figsize=(8.5, 3.6), layout="constrained")
sol.plot(figure.add_subplot(121), index=20)
polar = figure.add_subplot(122, projection="polar")
polar.plot(angles, abs(far[20]))
polar.set(xlabel="|far field|", yticks=[1, 2], rlabel_position=100)
figure.savefig("scattering.png", dpi=90)
