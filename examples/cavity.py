"""Creeping flow in a square cavity whose lid slides."""

from matplotlib.figure import Figure

import madbno as mb

op = mb.learn(mb.Stokes(), mb.rectangle((0, 0), (1, 1)))
sol = op.solve({"top": (1, 0), "left": 0, "right": 0, "bottom": 0})
speed = sol([0.5, 0.5])[0]
print(f"u at the centre {speed:.10f}, error {abs(speed + 0.205191712845):.0e}")

figure = Figure(figsize=(5.4, 4.4), layout="constrained")
sol.plot(figure.add_subplot())
figure.savefig("cavity.png", dpi=80)
