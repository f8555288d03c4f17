"""The capacitance matrix of a cable from a file, and its field with one conductor left floating."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import madbno as mb

cable = mb.read(Path(__file__).with_name("cable.geo"))
wires = ["left", "right", "bar"]

# One batch: each conductor in turn at 1, with the others and the shield at 0.
op = mb.learn(mb.Laplace(), cable)
sol = op.solve([op.boundary.mask(wire) for wire in wires])
matrix = np.array([sol.flux(wire) for wire in wires])
print(matrix.round(6))
print(f"it must be symmetric: error {abs(matrix - matrix.T).max():.0e}")

# The datum of a floating part is its charge.
op = mb.learn(mb.Laplace(), cable, floating="bar")
sol = op.solve({"left": 1, "right": -1, "bar": 0, "boundary": 0})
level = sol.u[op.boundary.mask("bar")][0]
expected = (matrix[2, 1] - matrix[2, 0]) / matrix[2, 2]
print(f"the bar floats at {level:.6f}: error {abs(level - expected):.0e}")

figure = Figure(figsize=(8.5, 3), layout="constrained")
parts, field = figure.subplots(1, 2)
cable.plot(parts)
sol.plot(field)
figure.savefig("capacitance_matrix.png", dpi=90)
