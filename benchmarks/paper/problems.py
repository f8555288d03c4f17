"""The paper's problems on the unit square, its test sets, and its published figures."""

from dataclasses import dataclass

import numpy as np

import madbno as mb

SQUARE = mb.rectangle((0, 0), (1, 1))

# 100 × 100 points, none on the boundary, where the trapezoidal rule has no value.
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 102)[1:-1]] * 2), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Problem:
    title: str
    k: float = 0
    has_source: bool = False
    neumann: tuple = ()

    @property
    def equation(self):
        return mb.Helmholtz(self.k) if self.k else mb.Laplace()


DIRICHLET = {
    "laplace": Problem("Laplace"),
    "poisson": Problem("Poisson", has_source=True),
    "k1": Problem("Helmholtz, k = 1", 1),
    "k10": Problem("Helmholtz, k = 10", 10),
    "k100": Problem("Helmholtz, k = 100", 100),
}
MIXED = {
    "one": Problem("Dirichlet on one side", neumann=("right", "top", "left")),
    "two": Problem("On two opposite sides", neumann=("right", "left")),
}
PROBLEMS = DIRICHLET | MIXED

# k = 100 is 0.01 from the square's eigenvalue π √(22² + 23²). This is halfway to the next one.
DETUNED = {"detuned": Problem("Helmholtz, k = 100.09", 100.09)}

# Hours of training, and the relative L² errors of ∂u/∂n and of u inside.
PUBLISHED = {
    "laplace": {
        "adam": (2.61, 1.39e-2, 6.07e-3),
        "mad": (14.93, 1.14e-2, 3.21e-3),
        "pi": (31.09, 0.113, 8.52e-2),
    },
    "poisson": {
        "adam": (2.61, 1.39e-2, 9.32e-3),
        "mad": (83.69, 2.67e-2, 4.47e-3),
        "pi": (125.47, 7.23e-2, 4.92e-2),
    },
    "k1": {
        "adam": (2.58, 2.07e-2, 4.72e-3),
        "mad": (14.81, 4.86e-2, 5.34e-3),
        "pi": (34.55, 7.67e-2, 2.57e-2),
    },
    "k10": {
        "adam": (2.73, 2.49e-2, 5.35e-3),
        "mad": (15.32, 2.96e-2, 5.87e-3),
        "pi": (34.50, 1.0, 1.0),
    },
    "k100": {
        "adam": (4.12, 2.88e-2, 2.73e-2),
        "mad": (14.75, 1.26, 0.998),
        "pi": (34.29, 1.0, 1.0),
    },
    "one": {"adam": (1.62, 1.35e-2, 8.82e-3)},
    "two": {"adam": (1.67, 2.21e-2, 9.13e-3)},
}
PUBLISHED_LOSS = {"laplace": 4.27e-7, "k1": 1.17e-6, "k10": 1.05e-6, "k100": 1.26e-5}
PUBLISHED_3D = {"hours": 22.37, "loss": 9.88e-6, "dudn": 1.68e-2}
PUBLISHED_MIXED_U = {"one": 6.10e-3, "two": 7.23e-3}

# The interior error for Laplace, by the number of hidden layers and their width.
WIDTHS = (200, 400, 800)
PUBLISHED_DEPTH = {
    1: (7.75e-3, 8.25e-3, 1.07e-2),
    2: (9.48e-3, 1.21e-2, 1.33e-2),
    4: (1.63e-2, 1.25e-2, 2.05e-2),
}


class Solutions:
    """Exact solutions u(x, y), which take complex steps, each with its source."""

    def __init__(self, problem, count=50):
        rng = np.random.default_rng(1)
        draw = _helmholtz if problem.k else _poisson if problem.has_source else _laplace
        self._pairs = [draw(i * 50 // count, rng, problem.k) for i in range(count)]

    def __call__(self, x):
        return np.array([u(*x.T) for u, _ in self._pairs])

    @property
    def ratios(self):
        """For Helmholtz's equation, each one's wavenumber along x over k. Above 1 it has a sinh."""
        return np.array([u.ratio for u, _ in self._pairs])

    def source(self, x):
        return np.array([f(*x.T) + 0 * x[:, 0] for _, f in self._pairs])

    def dudn(self, x, normals):
        return self(x + 1e-30j * normals).imag / 1e-30


def each_relative_l2(found, exact, weights=1.0):
    squares = [(weights * a**2).sum(axis=1) for a in (found - exact, exact)]
    return np.sqrt(squares[0] / squares[1])


def relative_l2(found, exact, weights=1.0):
    """The mean over the test set."""
    return float(each_relative_l2(found, exact, weights).mean())


def _no_source(x, y):
    return 0


def _laplace(i, rng, k):
    """Twenty logarithms, as in training, and thirty functions of the four other kinds."""
    m, n, s, t = rng.uniform(-4, 4, 4)
    while i < 20 and -1e-3 < m < 1.001 and -1e-3 < n < 1.001:
        m = rng.uniform(-4, 4)
    if i < 20:
        return lambda x, y: np.log((x - m) ** 2 + (y - n) ** 2), _no_source
    others = [
        lambda x, y: m * (x * x - y * y) + n * x * y,
        lambda x, y: np.sin(m * x - s) * np.exp(m * y - t),
        lambda x, y: m * x + n * y,
        lambda x, y: x**3 - 3 * x * y * y,
    ]
    return others[i % 4], _no_source


def _poisson(i, rng, k):
    if i < 20:
        return _laplace(i, rng, k)
    m, n, s, t = rng.uniform(-4, 4, 4)

    def product(x, y):
        return np.sin(m * x - s) * np.exp(n * y - t)

    return [
        (lambda x, y: m * x**5 + n * y, lambda x, y: 20 * m * x**3),
        (lambda x, y: m * (x * x + y * y) / 4 + n * x * y, lambda x, y: m),
        (product, lambda x, y: (n * n - m * m) * product(x, y)),
    ][i % 3]


def _helmholtz(i, rng, k):
    s, t = rng.uniform(0, 2 * np.pi, 2)
    a = k * rng.uniform(*((1, 2) if i % 2 else (0, 1)))
    b, across = np.sqrt(abs(k * k - a * a)), np.sinh if i % 2 else np.sin

    def u(x, y):
        return np.sin(a * x - s) * across(b * y - t)

    u.ratio = a / k
    return u, _no_source
