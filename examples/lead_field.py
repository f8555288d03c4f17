"""An EEG lead field: the potential at each electrode, for each of many dipoles in the brain.

    python lead_field.py SKIN.tri OUTER_SKULL.tri INNER_SKULL.tri

With no files the head is three spheres, and the first dipole lies at their centre.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import madbno as mb

SOFT, BONE = 0.33, 0.33 / 80  # In S/m.


if len(sys.argv) > 1:
    (skin, skull, brain), dipoles, tol = map(mb.read, sys.argv[1:]), 1000, 5e-2
else:
    radii, dipoles, tol = np.array([1.0, 0.92, 0.87]) / 10, 20, 1e-3
    skin, skull, brain = (mb.sphere((0, 0, 0), radius) for radius in radii)

layers = [mb.Material(skull, BONE), mb.Material(brain, SOFT)]
op = mb.learn(mb.Laplace(), skin, neumann="boundary", coefficient=SOFT, materials=layers, tol=tol)

# Dipoles that lie over a centimetre within the skull, and electrodes all over the upper half.
rng = np.random.default_rng(0)
nodes = op.boundary.nodes
places = rng.uniform(nodes.min(axis=0), nodes.max(axis=0), (30 * dipoles, 3))
around = 0.015 * np.vstack([np.eye(3), -np.eye(3)])
places = places[brain.contains(places[:, None] + around).all(axis=1)][:dipoles]
moments = rng.normal(size=places.shape)
if len(sys.argv) == 1:
    places[0], moments[0] = 0, (0, 0, 1)
electrodes = rng.permutation(nodes[nodes[:, 2] > nodes[:, 2].mean()])[:64]

sol = op.solve(0, mb.PointSources(places[:, None], dipoles=moments[:, None]))
lead_field = sol(electrodes)
print("lead field", lead_field.shape)

if len(sys.argv) == 1:
    # In each layer u = (A r + B / r²) cos θ. Go inwards from u = cos θ and no flux on the skin.
    u, flux = 1.0, 0.0
    for outer, inner, a in zip(radii, [*radii[1:], 1], (SOFT, BONE, SOFT), strict=True):
        A, B = (2 * u / outer + flux / a) / 3, (u / outer - flux / a) * outer**3 / 3
        u, flux = A * inner + B / inner**2, a * (A - 2 * B / inner**3)
    exact = electrodes[:, 2] / radii[0] / (4 * np.pi * SOFT * B)
    print(f"error {abs(lead_field[0] / exact - 1).max():.0e}")

figure = Figure(figsize=(9, 3.6), layout="constrained")
head, matrix = figure.subplots(1, 2)
limit = 4 * np.abs(lead_field[1]).max()
sol.plot(head, plane=("y", places[1, 1].round(3)), index=1, cmap="RdBu_r", vmin=-limit, vmax=limit)
along_x = lead_field[:, electrodes[:, 0].argsort()]
limit = np.abs(lead_field).max()
figure.colorbar(matrix.imshow(along_x, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"))
matrix.set(title="The lead field", xlabel="electrode, by x", ylabel="dipole")
matrix.locator_params(integer=True)
figure.savefig("lead_field.png", dpi=90)
