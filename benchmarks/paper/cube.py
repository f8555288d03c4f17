"""The paper's experiment in 3D: the Dirichlet-to-Neumann matrix of Helmholtz's equation at k = 1.

The paper gives neither its solid nor its test set. We take the unit cube, and test solutions like
those in 2D. As in the paper, only ∂u/∂n is compared.
"""

import time

import numpy as np
from operators import checkpointed
from problems import each_relative_l2

import madbno as mb
from madbno._threads import blas_threads
from madbno.engines.paper._adam import train
from madbno.problem._rows import Rows

K = 1.0
CUBE = mb.box((0, 0, 0), (1, 1, 1))


def nodes_and_normals(cells):
    """The centroids of two triangles in each of cells × cells squares on each face."""
    corners = np.stack(np.meshgrid(*[np.arange(cells)] * 2), axis=-1).reshape(-1, 2)
    face = np.vstack([corners + 1 / 3, corners + 2 / 3]) / cells
    sides = [(axis, side) for axis in range(3) for side in (0, 1)]
    nodes = np.vstack([np.insert(face, axis, side, axis=1) for axis, side in sides])
    normals = [(2 * side - 1) * np.eye(3)[axis] for axis, side in sides]
    return nodes, np.repeat(normals, len(face), axis=0)


class Pairs:
    """u and ∂u/∂n for convex mixtures of three real or imaginary parts of G, as in 2D."""

    def __init__(self, nodes, normals, count):
        rng = np.random.default_rng(0)
        sources = rng.uniform(-7, 7, (4 * count, 3))
        outside = np.linalg.norm((np.abs(sources - 0.5) - 0.5).clip(0), axis=1) >= 1e-3
        sources = sources[outside][: 3 * count].reshape(count, 3, 1, 3)
        first, share = rng.random((2, count))
        weights = np.column_stack([first, share * (1 - first), (1 - share) * (1 - first)])
        weights = weights * np.where(rng.random((count, 3)) < 0.5, 1, -1j)
        self.known, self.unknown = np.empty((2, count, len(nodes)))
        self.rows = Rows.of_u(len(nodes))
        for i in range(count):
            d = nodes - sources[i]
            r = np.linalg.norm(d, axis=2)
            g = np.exp(1j * K * r) / (4 * np.pi * r)
            flux = (weights[i] @ (g * (1j * K - 1 / r) * (d * normals).sum(axis=2) / r)).real
            self.known[i] = (weights[i] @ g).real / np.abs(flux).max()
            self.unknown[i] = flux / np.abs(flux).max()


def solutions(x, normals, count):
    """u and ∂u/∂n of the paper's one example, then of products with sin or sinh by turns."""
    rng = np.random.default_rng(1)
    x = x + 1e-30j * normals
    found = [np.sin(x @ np.sqrt([0.2, 0.3, 0.5]))]
    for i in range(1, count):
        s, t, p, angle = rng.uniform(0, 2 * np.pi, 4)
        a = K * rng.uniform(*((1, 2) if i % 2 else (0, 1)))
        b, across = np.sqrt(abs(K * K - a * a)), np.sinh if i % 2 else np.sin
        along = np.sin(a * np.cos(angle) * x[:, 0] - s) * np.sin(a * np.sin(angle) * x[:, 1] - p)
        found.append(along * across(b * x[:, 2] - t))
    return np.real(found), np.imag(found) / 1e-30


def scores(found, exact, weights=1.0):
    each = each_relative_l2(found, exact, weights)
    return {"dudn": float(each.mean()), "example": float(each[0])}


def by_matrix(settings, fit):
    nodes, normals = nodes_and_normals(settings.cells)
    u, dudn = solutions(nodes, normals, settings.tests)
    with blas_threads():
        matrix, run = fit(Pairs(nodes, normals, settings.samples))
    return {"cube": run | scores(u @ matrix, dudn)}


def recipe(settings):
    def fit(pairs):
        with checkpointed("cube", settings) as (trainer, run):
            matrix, history = train(trainer, pairs, settings.device, None)
            run["history"] = history.tolist()
        return matrix, run

    return by_matrix(settings, fit)


def optimum(settings):
    """The recipe with least squares in Adam's place."""
    return by_matrix(settings, lambda p: (np.linalg.lstsq(p.known, p.unknown, 1e-12)[0], {}))


def default(settings):
    start = time.perf_counter()
    op = mb.learn(mb.Helmholtz(K), CUBE)
    seconds = time.perf_counter() - start
    u, dudn = solutions(op.boundary.nodes, op.boundary.normals, settings.tests)
    return {"cube": {"seconds": seconds} | scores(op(u), dudn, op.boundary.weights)}
