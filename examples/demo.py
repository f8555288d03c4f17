"""The main job: learn an operator, then solve 1000 right-hand sides on a grid.

python examples/demo.py [picture.png]
"""

import sys
import time

import numpy as np
from matplotlib.figure import Figure

import madbno as mb

# An L-shaped plate with a cooling pipe. Its outer edges are insulated.
plate = mb.polygon(
    [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)],
    names=["wall", "east", "wall", "wall", "north", "wall"],
)
domain = plate - mb.disk((0.55, 0.55), 0.2, name="pipe")

print("Learning (the first run also compiles the kernels)")
mb.learn(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-3).plan([[0, 0]])(1)
start = time.perf_counter()
op = mb.learn(mb.Laplace(), domain, neumann="wall", tol=1e-8)
print(f"learned   {op} in {time.perf_counter() - start:.2f} s")

axis = np.linspace(0, 2, 100)
points = np.stack(np.meshgrid(axis, axis), axis=-1)
start = time.perf_counter()
plan = op.plan(points)
print(f"planned   {plan} in {time.perf_counter() - start:.2f} s")

# Exact solutions to measure against: u = Re exp(az), with z = x + iy.
a = np.random.default_rng(0).normal(size=(1000, 2)) @ [1, 1j]
at_nodes = np.exp(np.outer(a, op.boundary.nodes @ [1, 1j]))
flux = a[:, None] * at_nodes * (op.boundary.normals @ [1, 1j])
data = np.where(op.boundary.mask("wall"), flux.real, at_nodes.real)

start = time.perf_counter()
fields = plan(data)  # The first large batch also prepares the plan for later ones.
print(f"solved    1000 right-hand sides in {time.perf_counter() - start:.3f} s")
start = time.perf_counter()
plan(data, out=fields)
seconds = time.perf_counter() - start
print(f"again     in {seconds:.3f} s: {1000 / seconds:,.0f} a second")

inside = domain.contains(points)
exact = np.exp(np.outer(a, points[inside] @ [1, 1j])).real
errors = np.abs(fields[:, inside] - exact).max(axis=1) / np.abs(exact).max(axis=1)
print(
    f"error     worst {errors.max():.1e}, median {np.median(errors):.1e}, against exact solutions"
)

# Real data: the solution is singular at the inner corner.
heat = op.solve({"east": 1.0, "north": 0.5, "pipe": 0.0, "wall": 0.0})
balance = sum(heat.flux(part) for part in domain.parts)
print(f"heat      {-heat.flux('pipe'):.8f} into the pipe, imbalance {abs(balance):.0e}, ", end="")
print(f"estimated error {heat.error:.0e}")

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
fine = np.linspace(0, 2, 400)
field = left.contourf(
    fine,
    fine,
    heat(np.stack(np.meshgrid(fine, fine), axis=-1)),
    np.linspace(-1e-6, 1 + 1e-6, 21),
    cmap="inferno",
)
figure.colorbar(field, ticks=np.linspace(0, 1, 6), format="%.1f")
left.set(title="Temperature of a plate with a cooling pipe", aspect="equal")
right.hist(errors, np.geomspace(1e-14, 1e-7, 43))
right.axvline(op.tol, color="black", linestyle="--", label="tol")
right.set(title="Errors of the 1000 solutions", xscale="log", xlabel="largest relative error")
right.legend()
picture = sys.argv[1] if len(sys.argv) > 1 else "demo.png"
figure.savefig(picture, dpi=110)
print(f"wrote     {picture}")
