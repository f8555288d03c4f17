"""The solvation energy of a molecule in salt water, by the linear Poisson–Boltzmann equation.

    python solvation.py SURFACE ATOMS.pqr

Lengths are in Å. With no files the molecule is Born's ion, whose energy is known.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import madbno as mb

INSIDE, WATER, KAPPA = 4, 80, 0.125
KCAL_PER_MOL = 4 * np.pi * 332.0637  # From e² / Å, for a G of 1 / 4πr.

if len(sys.argv) > 1:
    molecule = mb.read(sys.argv[1])
    lines = Path(sys.argv[2]).read_text().splitlines()
    atoms = np.array([s.split()[-5:-1] for s in lines if s.startswith(("ATOM", "HETATM"))], float)
    places, charges, tol = atoms[:, :3], atoms[:, 3], 1e-2
else:
    molecule, places, charges, tol = mb.sphere((0, 0, 0), 2), np.zeros((1, 3)), np.ones(1), 1e-6

op = mb.learn(
    mb.Yukawa(KAPPA),
    mb.whole_space(3),
    coefficient=WATER,
    materials=[mb.Material(molecule, INSIDE, mb.Laplace())],
    tol=tol,
)
sol = op.solve(source=mb.PointSources(places, charges))
reaction = sol.scattered(places)
energy = KCAL_PER_MOL * (charges @ reaction) / 2
print(f"solvation energy {energy:.1f} kcal/mol")

if len(sys.argv) == 1:
    born = KCAL_PER_MOL / (16 * np.pi) * (1 / (WATER * (1 + 2 * KAPPA)) - 1 / INSIDE)
    print(f"error {abs(energy / born - 1):.0e}")

figure = Figure(figsize=(5, 3.8), layout="constrained")
sol.plot(figure.add_subplot(), plane="z", norm=LogNorm() if len(sys.argv) == 1 else None)
figure.savefig("solvation.png", dpi=90)
