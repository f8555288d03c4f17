"""The torsion constant of a square bar: J = 2 ∫ φ, where Δφ = −2 and φ = 0 on the boundary."""

import numpy as np

import madbno as mb

op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1)), tol=1e-10)
constant = 2 * op.solve(0, source=-2).integral()

n = np.arange(1, 2000, 2.0)
series = 1 / 3 - 64 / np.pi**5 * (np.tanh(n * np.pi / 2) / n**5).sum()
print(f"J = {constant:.12f}, error {abs(constant / series - 1):.1e}")
