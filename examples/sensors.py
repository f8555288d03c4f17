"""Recover the temperature on one side of a plate from sensors inside, by gradient descent."""

import numpy as np
import torch

import madbno as mb

op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1)), tol=1e-10)
along, is_top = op.boundary.nodes[:, 0], op.boundary.mask("top")

# The unknown profile is a sine series, and the other sides are at zero. The readings come from
# the exact solution.
waves, true = np.pi * np.arange(1, 6)[:, None], np.array([1.0, -0.4, 0.3, 0.0, 0.1])
sensors = np.random.default_rng(0).uniform((0, 0.7), (1, 0.95), (30, 2))
readings = true @ (np.sin(waves * sensors[:, 0]) * np.sinh(waves * sensors[:, 1]) / np.sinh(waves))

plan = op.plan(sensors)
field, basis = mb.nn.Field(plan), torch.tensor(np.sin(waves * along) * is_top)
amplitudes = torch.zeros(5, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.SGD([amplitudes], lr=2.0, momentum=0.9)
for _ in range(500):
    optimizer.zero_grad()
    (field(amplitudes @ basis) - torch.tensor(readings)).square().mean().backward()
    optimizer.step()

plan((amplitudes @ basis).detach().numpy())  # Warns if the nodes do not resolve the result.
found = amplitudes.detach().numpy()
print(f"amplitudes {found.round(6)}, error {np.abs(found - true).max():.1e}")
