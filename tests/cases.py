"""Shapes, exact solutions and measures of error that the tests share."""

import functools
import itertools
import subprocess
import sys
import textwrap
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

import madbno as mb

L_VERTICES = np.array([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], float)
SIDES = ("bottom", "right", "top", "left")


def circle(t):
    return np.column_stack([np.cos(t), np.sin(t)])


def angles(n):
    return np.arange(n) * 2 * np.pi / n


SHAPES = {
    "square": lambda: mb.rectangle((0, 0), (1, 1)),
    "disk": lambda: mb.disk((0, 0), 1),
    "L": lambda: mb.polygon(L_VERTICES),
    "ring": lambda: (
        mb.polar(lambda t: 0.8 + 0.1 * np.sin(2 * t))
        - mb.polar(lambda t: 0.3 + 0.05 * np.sin(2 * t) + 0.03 * np.sin(3 * t), name="hole")
    ),
    "blob": lambda: mb.polar(lambda t: 0.65 + 0.14 * np.sin(t) + 0.07 * np.sin(4 * t)),
    "star": lambda: mb.polar(lambda t: 0.65 + 0.2 * np.sin(5 * t)),
    "peanut": lambda: mb.polar(lambda t: 0.7 + 0.35 * np.sin(2 * t)),
    "pipe": lambda: mb.rectangle((0, 0), (2, 1)) - mb.disk((0.5, 0.5), 0.2, name="pipe"),
    "drop": lambda: mb.curve(lambda t: np.column_stack([2 * np.sin(t / 2), np.sin(t)])),
    "astroid": lambda: mb.curve(lambda t: circle(t) ** 3),
    "spline": lambda: mb.polygon(
        (1 + 0.2 * np.cos(3 * angles(30)))[:, None] * circle(angles(30)), smooth=True
    ),
    "motz": lambda: mb.polygon(
        [(-1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)], ["ground", "wall", "hot", "wall", "wall"]
    ),
}


def equation(k):
    """A negative k stands for Yukawa's κ = −k."""
    return mb.Helmholtz(k) if k.imag or k > 0 else mb.Yukawa(-k) if k else mb.Laplace()


def operator(shape, k=0, neumann=(), tol=1e-10):
    """One that the tests of a process share, however they spell its arguments."""
    parts = (neumann,) if isinstance(neumann, str) else tuple(sorted(neumann))
    return _shared(shape, k, parts, tol)


@functools.lru_cache(maxsize=48)
def _shared(shape, k, neumann, tol):
    return mb.learn(equation(k), SHAPES[shape](), neumann=neumann, tol=tol)


@functools.cache
def unrefined(shape, neumann=(), tol=1e-8):
    """An operator whose sampler was chosen, so that it warns where the default would refine."""
    domain, sampler = SHAPES[shape](), mb.GradedSources()
    return mb.learn(mb.Laplace(), domain, neumann=neumann, tol=tol, sampler=sampler)


def green(k, r, dim=2):
    """G, G′ and G″ from NumPy and SciPy."""
    if dim == 3:
        power = 1j * k if k.imag or k > 0 else k
        g, rate = np.exp(power * r) / (4 * np.pi * r), power - 1 / r
        return g, g * rate, g * (rate**2 + 1 / r**2)
    if not k:
        return -np.log(r) / (2 * np.pi), -1 / (2 * np.pi * r), 1 / (2 * np.pi * r**2)
    if not k.imag and k < 0:
        k0, k1 = special.k0(-k * r) / (2 * np.pi), special.k1(-k * r) / (2 * np.pi)
        return k0, k * k1, k * k * k0 - k * k1 / r
    h0, h1 = special.hankel1(0, k * r), special.hankel1(1, k * r)
    return 0.25j * h0, -0.25j * k * h1, -0.25j * k * k * (h0 - h1 / (k * r))


def reference_sum(k, y, x, q, p):
    d = x[:, None] - y
    r = np.linalg.norm(d, axis=-1)
    apart = r > 0
    r = np.where(apart, r, 1.0)
    g, slope, bend = (apart * value for value in green(k, r, x.shape[1]))
    e = d / r[..., None]
    first = slope[..., None] * e
    outer = e[..., None] * e[..., None, :]
    second = bend[..., None, None] * outer + (slope / r)[..., None, None] * (
        np.eye(x.shape[1]) - outer
    )
    u = np.einsum("ts,...s->...t", g, q) - np.einsum("tsi,...si->...t", first, p)
    return u, np.einsum("tsi,...s->...ti", first, q) - np.einsum("tsij,...sj->...ti", second, p)


def cloud(seed, n=301, m=270, batch=(), dtype=float, dim=2):
    rng = np.random.default_rng(seed)
    q, p = (rng.normal(size=(*batch, *tail, 2)) for tail in ((n,), (n, dim)))
    mix = [1, 1j if dtype is complex else 0]
    return rng.random((n, dim)), rng.random((m, dim)), q @ mix, p @ mix


@dataclass
class Exact:
    """A solution given as a formula f(x, y) that also takes complex steps."""

    f: object

    def __call__(self, x):
        return self.f(x[..., 0], x[..., 1]) + 0 * x[..., 0]

    def gradient(self, x):
        return np.stack([self(x + 1e-30j * e).imag / 1e-30 for e in np.eye(2)], axis=-1)

    def dudn(self, boundary):
        return (self.gradient(boundary.nodes) * boundary.normals).sum(axis=1)

    def data(self, op, neumann=()):
        return np.where(mask(op, neumann), self.dudn(op.boundary), self(op.boundary.nodes))


def wave(k):
    """A smooth solution for any wavenumber, zero included."""
    if k:
        return Exact(lambda x, y: np.sin(0.6 * k * x + 1) * np.sin(0.8 * k * y + 0.5))
    return Exact(lambda x, y: np.sin(3 * x + 1) * np.exp(3 * y - 2))


def reentrant(k):
    """The singular solution of the L-shape, which vanishes on the edges of its inner corner."""

    def u(x):
        z = (x[:, 0] - 1) + 1j * (x[:, 1] - 1)
        theta = np.angle(z * np.exp(-1.25j * np.pi)) + 0.75 * np.pi
        return (special.jv(2 / 3, k * abs(z)) if k else abs(z) ** (2 / 3)) * np.sin(2 * theta / 3)

    return u


def of_rectangle(x, lo=(0, 0), hi=(1, 1)):
    """The Laplace potential of f = 1."""

    def primitive(a, b):
        r2 = a * a + b * b
        turns = a * a * np.arctan2(b * np.sign(a), abs(a)) + b * b * np.arctan2(
            a * np.sign(b), abs(b)
        )
        return special.xlogy(a * b, r2) - 3 * a * b + turns

    ends = itertools.product(*(((-1, lo[i] - x[:, i]), (1, hi[i] - x[:, i])) for i in (0, 1)))
    return sum(s * t * primitive(a, b) for (s, a), (t, b) in ends) / (-4 * np.pi)


def mask(op, parts):
    return sum((op.boundary.mask(part) for part in parts), np.zeros(len(op.boundary), bool))


def grid(lo=(0, 0), hi=(1, 1), n=100):
    axes = [np.linspace(a, b, n) for a, b in zip(lo, hi, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def cover(op, n=40):
    """Points all over the domain: a grid, some nodes, and points between and just inside them."""
    nodes, normals, weights = op.boundary.nodes, op.boundary.normals, op.boundary.weights
    along = 0.4 * weights[:, None] * normals[:, ::-1] * [-1, 1]
    inset = nodes + along - 0.02 * weights[:, None] * normals
    points = np.vstack(
        [grid(nodes.min(axis=0), nodes.max(axis=0), n), nodes[::3], nodes + along, inset]
    )
    return points[op.domain.contains(points)]


def error(found, exact):
    assert np.shape(found) == np.shape(exact)
    return np.abs(found - exact).max() / np.abs(exact).max()


def checked(call):
    """Its result, and the text of any warnings of accuracy."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mb.AccuracyWarning)
        return call(), " ".join(str(warning.message) for warning in caught)


def run_python(code, timeout=300, **options):
    """Run a program in a new process, and return what it prints."""
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, done.stderr
    assert not done.stderr
    return done.stdout
