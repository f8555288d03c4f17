"""A steel strip with a hole of half its width, under tension. Lengths are in millimetres."""

from matplotlib.figure import Figure

import madbno as mb

strip = mb.rectangle((-50, -10), (50, 10)) - mb.disk((0, 0), 5, "hole")
op = mb.learn(mb.Elasticity(210e3, 0.3, "stress"), strip, neumann=strip.parts, tol=1e-6)
sol = op.solve(dict.fromkeys(strip.parts, 0) | {"left": (-100, 0), "right": (100, 0)})
factor = sol.stress([0, 5])[0, 0] / 100
print(f"the peak is {factor:.5f} times the load; error {abs(factor / 4.3476 - 1):.0e}")

figure = Figure(figsize=(9, 2.8), layout="constrained")
sol.plot(figure.add_subplot())
figure.savefig("stress_concentration.png", dpi=90)
