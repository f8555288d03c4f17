"""The paper's baselines: a DeepONet trained on exact solutions (MAD) or on the equation (PI).

The paper leaves their settings to its predecessor, arXiv 2507.06752, whose public code uses these.
"""

import itertools
import time

import numpy as np
import torch
from operators import SHOWN
from problems import GRID, PROBLEMS, Solutions, relative_l2
from scipy.ndimage import gaussian_filter

import madbno as mb

SIDE = 51
LATTICE = np.stack(np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2), axis=-1).reshape(-1, 2)
BATCH, RATE, BOUNDARY_WEIGHT = 100, 1e-4, 0.1


def around(s):
    """The points at arc lengths s from the origin, counter-clockwise, and their normals."""
    turn = 1j ** np.floor(s)
    z, normal = (0.5 + 0.5j) + turn * (s % 1 - 0.5 - 0.5j), -1j * turn
    return tuple(np.column_stack([a.real, a.imag]) for a in (z, normal))


SENSORS, _ = around(np.arange(200) / 50)
ON_BOUNDARY = np.round(SENSORS * (SIDE - 1)).astype(int) @ [1, SIDE]


def jet(layers, x, activation):
    """A network's values, two slopes and Laplacian, by the chain rule from layer to layer."""
    slopes = torch.eye(2, dtype=x.dtype, device=x.device)[:, None]
    laplacian = torch.zeros_like(x)
    for i, (weight, bias) in enumerate(layers):
        x, slopes, laplacian = x @ weight + bias, slopes @ weight, laplacian @ weight
        if i < len(layers) - 1:
            x, first, second = activation(x)
            slopes, laplacian = first * slopes, first * laplacian + second * (slopes**2).sum(0)
    return x, slopes, laplacian


def tanh(x):
    y = torch.tanh(x)
    return y, 1 - y * y, -2 * y * (1 - y * y)


def sine(x):
    return torch.sin(x), torch.cos(x), -torch.sin(x)


class DeepONet(torch.nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.branch = torch.nn.Linear(inputs, 1000, bias=False)
        shapes = itertools.pairwise([2, 110, 110, 110, 110, 1000])
        self.trunk = torch.nn.ModuleList(torch.nn.Linear(*shape) for shape in shapes)
        self.mix = torch.nn.Linear(1000, 1, bias=False)

    def forward(self, given, x):
        for layer in self.trunk[:-1]:
            x = torch.tanh(layer(x))
        return self.coefficients(given) @ self.trunk[-1](x).T

    def derivatives(self, given, x):
        """u, ∇u and Δu. The trunk's last layer is linear, so the branch is folded into it."""
        *first, last = self.trunk
        c = self.coefficients(given)
        layers = [(layer.weight.T, layer.bias) for layer in first]
        return [a.mT for a in jet([*layers, ((c @ last.weight).T, c @ last.bias)], x, tanh)]

    def coefficients(self, given):
        return self.branch(given) * self.mix.weight


def exact_samples(problem, count, rng):
    """Solutions on the lattice, and their sources."""
    u, f = np.zeros((2, count, len(LATTICE)), np.float32)
    points = torch.tensor(LATTICE, dtype=torch.float32)
    for i in range(count):
        if problem.has_source:
            layers = [
                [
                    torch.tensor(rng.normal(size=s) / m**0.5, dtype=torch.float32)
                    for s in ((m, n), n)
                ]
                for m, n in itertools.pairwise([2, 50, 50, 1])
            ]
            u[i], _, f[i] = (a[..., 0].numpy() for a in jet(layers, points, sine))
        else:
            sites = rng.uniform(-7, 7, (30, 2))
            sites = sites[np.abs(sites - 0.5).max(axis=1) > 0.501][:10]
            # The real part of a complex multiple of G mixes J₀ and Y₀.
            weights = rng.normal(size=(10, 2)) @ [1, 1j if problem.k else 0]
            u[i] = mb.point_potential(problem.equation, sites, LATTICE, weights, backend="cpu").real
    largest = np.abs(u).max(axis=1, keepdims=True)
    return u / largest, f / largest


def random_fields(problem, count, rng):
    """Boundary data from a Gaussian random field of length 0.1, and smoothed noise as sources."""
    s = np.linspace(0, 4, len(SENSORS) + 1)
    variance, modes = np.linalg.eigh(np.exp(-((s[:, None] - s) ** 2) / (2 * 0.1**2)))
    raw = rng.normal(size=(count, len(s))) * np.sqrt(variance.clip(0)) @ modes.T
    g = (raw - (raw[:, -1:] - raw[:, :1]) * s / 4)[:, :-1]
    f = np.zeros((count, len(LATTICE)), np.float32)
    if problem.has_source:
        noise = rng.standard_normal((count, SIDE, SIDE), np.float32)
        f = gaussian_filter(noise, (0, 5, 5), mode="constant").reshape(count, -1)
        f /= np.abs(f).max(axis=1, keepdims=True)
    return g / np.abs(g).max(axis=1, keepdims=True), f


def baseline(name, settings, kind):
    problem, rng = PROBLEMS[name], np.random.default_rng(0)

    def tensor(array):
        return torch.as_tensor(array, dtype=torch.float32, device=settings.device)

    if kind == "mad":
        u, f = map(tensor, exact_samples(problem, settings.samples, rng))
        g = u[:, ON_BOUNDARY]
    else:
        g, f = map(tensor, random_fields(problem, settings.samples, rng))
    torch.manual_seed(0)
    sizes = [len(SENSORS), len(LATTICE)][: 1 + problem.has_source]
    nets, x = torch.nn.ModuleList(map(DeepONet, sizes)).to(settings.device), tensor(LATTICE)

    def derivatives(inputs, points):
        parts = [net.derivatives(given, points) for net, given in zip(nets, inputs, strict=False)]
        return [sum(terms) for terms in zip(*parts, strict=True)]

    def loss_of(rows):
        if kind == "mad":
            found = sum(net(given[rows], x) for net, given in zip(nets, (g, f), strict=False))
            return (found - u[rows]).square().mean()
        found, _, laplacian = derivatives((g[rows], f[rows]), x)
        residual = laplacian + problem.k**2 * found - f[rows]
        return (
            residual.square().mean()
            + BOUNDARY_WEIGHT * (found[:, ON_BOUNDARY] - g[rows]).square().mean()
        )

    optimizer, history, start = torch.optim.Adam(nets.parameters(), RATE), [], time.perf_counter()
    best = None
    while len(history) < settings.epochs and not _is_over(start, settings):
        losses = []
        for rows in torch.randperm(len(g)).split(BATCH):
            loss = loss_of(rows)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
            if _is_over(start, settings):
                break
        history.append(float(np.mean(losses)))
        if history[-1] <= min(history):
            best = {key: value.clone() for key, value in nets.state_dict().items()}
    run = {"seconds": time.perf_counter() - start, "history": history}
    nets.load_state_dict(best)

    exact = Solutions(problem, settings.tests)
    (nodes, normals) = around((np.arange(400) + 0.5) / 100)
    largest = np.abs(exact(SENSORS)).max(axis=1, keepdims=True)
    inputs = [tensor(a / largest) for a in (exact(SENSORS), exact.source(LATTICE))]
    with torch.no_grad():
        inside = derivatives(inputs, tensor(GRID))[0].cpu().numpy() * largest
        slopes = derivatives(inputs, tensor(nodes))[1].cpu().numpy() * largest
    true = exact(GRID)
    run["dudn"] = relative_l2(np.einsum("ibn,ni->bn", slopes, normals), exact.dudn(nodes, normals))
    run["inside"] = relative_l2(inside, true)
    run["field"] = (np.abs(inside - true)[SHOWN] / np.abs(true[SHOWN]).max()).tolist()
    return {name: run}


def _is_over(start, settings):
    return settings.seconds is not None and time.perf_counter() - start > settings.seconds
