"""Sound in a duct with hard walls, driven at one end in each of its first modes."""

import numpy as np

import madbno as mb

k, modes = 12.0, np.arange(6)[:, None]
op = mb.learn(mb.Helmholtz(k), mb.rectangle((0, 0), (3, 1)), neumann=["top", "bottom"])

# A function may return a batch, here one row for each mode.
sol = op.solve(
    {"left": lambda x: np.cos(np.pi * modes * x[:, 1]), "right": 0, "top": 0, "bottom": 0}
)

x, y = np.linspace(0, 3, 61), 0.3
along = np.sqrt(k**2 - (np.pi * modes) ** 2 + 0j)
exact = (np.cos(np.pi * modes * y) * np.sin(along * (3 - x)) / np.sin(along * 3)).real
found = sol(np.column_stack([x, np.full_like(x, y)]))
print(
    f"{len(modes)} modes, error {np.abs(found - exact).max():.0e}, estimate {sol.error.max():.0e}"
)
