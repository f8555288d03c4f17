"""The capacitance of a wire off the centre of a tube, against its closed form."""

import numpy as np

import madbno as mb

tube, wire, offset = 1.0, 0.3, 0.65
domain = mb.disk((0, 0), tube, name="tube") - mb.disk((offset, 0), wire, name="wire")
sol = mb.learn(mb.Laplace(), domain, tol=1e-10).solve({"tube": 0, "wire": 1})

exact = 2 * np.pi / np.arccosh((tube**2 + wire**2 - offset**2) / (2 * tube * wire))
print(f"capacitance {sol.flux('wire'):.12f}, error {abs(sol.flux('wire') / exact - 1):.0e}")
