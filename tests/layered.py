"""Exact solutions for concentric layers, from SciPy's Bessel and Legendre functions."""

import numpy as np
from scipy import special


def radial(dim, k, n, r):
    """The regular and the outgoing solution, each with its derivative. k = iκ is Yukawa."""
    if k == 0:
        power = -n - (dim == 3)
        singular = (np.log(r), 1 / r) if not power else (r**power, power * r ** (power - 1))
        return np.array([(r**n, n * r ** (n - 1)), singular], complex)
    order, z = n + (dim - 2) / 2, complex(k) * r
    pairs = (special.jv, special.jvp), (special.hankel1, special.h1vp)
    factor = z ** (1 - dim / 2)
    return np.array(
        [
            (factor * f(order, z), factor * (k * df(order, z) + (1 - dim / 2) / r * f(order, z)))
            for f, df in pairs
        ]
    )


def mode(dim, n, radii, a, k, r, inner=0.0, outer=0.0, insulated=False):
    """The radial factor at r. Layers go outwards, and the last is unbounded unless `insulated`.

    The first layer has `inner` times its outgoing solution, and the last `outer` times its regular
    one. The first is left out of the result.
    """
    count = len(a)
    matrix = np.zeros((2 * count, 2 * count), complex)
    for i, radius in enumerate(radii[: count - 1]):
        for j, sign in ((i, 1), (i + 1, -1)):
            values = radial(dim, k[j], n, radius) * [1, a[j]]
            matrix[2 * i : 2 * i + 2, 2 * j : 2 * j + 2] = sign * values.T
    matrix[-2, 1] = 1
    matrix[-1, -2:] = radial(dim, k[-1], n, radii[-1])[:, 1] if insulated else (1, 0)
    columns = 1 / np.abs(matrix[:-2]).max(axis=0)
    right = np.append(np.zeros(2 * count - 2), [inner, outer])
    rows = 1 / np.abs(matrix * columns).max(axis=1)
    c = np.linalg.solve(rows[:, None] * matrix * columns, rows * right) * columns
    c[1] = 0
    layer = np.searchsorted(radii[: count - 1], r)
    return np.array(
        [
            c[2 * i : 2 * i + 2] @ radial(dim, k[i], n, x)[:, 0]
            for i, x in zip(layer, r, strict=True)
        ]
    )


def in_a_uniform_field(x, radii, a):
    """u for the field u = x₀ far away."""
    r = np.linalg.norm(x, axis=1)
    return mode(x.shape[1], 1, radii, a, [0] * len(a), r, outer=1.0) * x[:, 0] / r


def in_a_plane_wave(x, radii, a, k, terms=40):
    """u for the wave exp(ik x₀)."""
    r = np.linalg.norm(x, axis=1)
    cos, dim = x[:, 0] / r, x.shape[1]
    total = 0
    for n in range(terms):
        if dim == 2:
            angular = (2 - (n == 0)) * special.eval_chebyt(n, cos)
        else:
            angular = (2 * n + 1) * np.sqrt(np.pi / 2) * special.eval_legendre(n, cos)
        total = total + 1j**n * angular * mode(dim, n, radii, a, k, r, outer=1.0)
    return total


def of_a_charge(x, y, radii, a, k, insulated=False, terms=70):
    """u less the free field, in the first layer, of a unit charge there. That one is Laplace's."""
    r, s = np.linalg.norm(x, axis=1), np.linalg.norm(y)
    total = 0
    for n in range(insulated, terms):
        own = mode(3, n, radii, a, k, r, s**n / (4 * np.pi * a[0]), insulated=insulated)
        total = total + own * special.eval_legendre(n, x @ y / (r * s))
    return total.real


def scattered_points(dim, radius, count=30, seed=0):
    """Points at all distances from the origin up to a radius."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, dim))
    return x * (np.linspace(0.05, 1, count) * radius / np.linalg.norm(x, axis=1))[:, None]
