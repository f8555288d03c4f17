"""The quadrilateral shaft that resists torsion best, by derivatives with respect to its vertices.

The torsion constant is J = 2 ∫ u, where Δu = −2 and u = 0 on the boundary. For a given area A, the
square has the largest (Pólya and Szegő, 1951), and Saint-Venant's series gives its J / A².
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import madbno as mb

x = torch.tensor([(0, 0), (1.6, 0.1), (0.8, 0.6), (0.3, 1.4)], dtype=torch.float64)
optimiser = torch.optim.LBFGS(
    [x.requires_grad_()], max_iter=30, tolerance_change=1e-7, line_search_fn="strong_wolfe"
)
shapes, values = [], []


def loss() -> torch.Tensor:
    """−J / A², with its gradient."""
    area = (x[:, 0] * x[:, 1].roll(-1) - x[:, 1] * x[:, 0].roll(-1)).sum() / 2
    stiffness = 2 * mb.nn.of_polygon(x, mb.Laplace(), 0, -2, tol=1e-6) / area**2
    optimiser.zero_grad()
    (-stiffness).backward()
    shapes.append(((x - x.mean(dim=0)) / area.sqrt()).detach().numpy())
    values.append(stiffness.item())
    return -stiffness


optimiser.step(loss)
n = np.arange(1, 200, 2)
best = 1 / 3 - 64 / np.pi**5 * (np.tanh(n * np.pi / 2) / n**5).sum()
print(f"J / A² rose from {values[0]:.6f} to {max(values):.6f} in {len(values)} solves")
print(f"error against the square: {abs(max(values) / best - 1):.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for shape, colour in zip(shapes, plt.cm.viridis_r(np.linspace(0, 1, len(shapes))), strict=True):
    left.fill(*shape.T, fill=False, edgecolor=colour)
left.set(aspect="equal", title="The sections, at equal area")
right.plot(values, "o-")
right.axhline(best, color="grey", linestyle="--")
right.set(xlabel="solve", ylabel="J / A²")
figure.savefig("stiffest_shaft.png", dpi=80)
