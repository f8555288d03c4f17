"""Random exact solutions of Δu + k|k| u = f, from NumPy and SciPy. A negative k is Yukawa's −κ."""

from dataclasses import dataclass

import numpy as np
from cases import green
from scipy import special

from random_problems.shapes import log_uniform, unit_vectors


@dataclass
class Field:
    """Functions of points (m, d). Without an `f` there is no source."""

    u: object
    gradient: object
    f: object = None


def added(fields, weights):
    def total(name):
        terms = [(w, getattr(a, name)) for a, w in zip(fields, weights, strict=True)]
        terms = [(w, function) for w, function in terms if function is not None]
        return (lambda x: sum(w * function(x) for w, function in terms)) if terms else None

    return Field(total("u"), total("gradient"), total("f"))


def constant():
    return Field(lambda x: np.ones(len(x)), np.zeros_like)


def charge(k, at, radiates):
    part = np.asarray if radiates else np.real

    def u(x):
        return part(green(k, np.linalg.norm(x - at, axis=1), len(at))[0])

    def gradient(x):
        r = np.linalg.norm(x - at, axis=1, keepdims=True)
        return part(green(k, r, len(at))[1]) * (x - at) / r

    return Field(u, gradient)


def _exponential(vector, phase, factor=None):
    """Re exp(vector · x + i phase), and a source that is a multiple of it."""

    def u(x):
        return np.exp(x @ vector + 1j * phase).real

    def gradient(x):
        return (np.exp(x @ vector + 1j * phase)[:, None] * vector).real

    return Field(u, gradient, None if factor is None else lambda x: factor * u(x))


def free_wave(rng, k, dim, fastest):
    """A wave along one direction that grows along another, with no source."""
    along, across = np.linalg.qr(rng.normal(size=(dim, 2)))[0].T
    rate = rng.uniform(0, fastest)
    vector = 1j * np.hypot(rate, max(k, 0)) * along + np.hypot(rate, min(k, 0)) * across
    return _exponential(vector, rng.uniform(0, 2 * np.pi))


def forced_wave(rng, k, dim, fastest):
    rate = rng.uniform(0.3, fastest)
    vector = 1j * rate * unit_vectors(rng.normal(size=dim))
    return _exponential(vector, rng.uniform(0, 2 * np.pi), k * abs(k) - rate**2)


def bump(rng, k, at, narrowest):
    width = log_uniform(rng, narrowest, 1)

    def squares(x):
        return ((x - at) ** 2).sum(axis=1) / width**2

    def u(x):
        return np.exp(-squares(x))

    def f(x):
        r2 = squares(x)
        return ((4 * r2 - 2 * len(at)) / width**2 + k * abs(k)) * np.exp(-r2)

    return Field(u, lambda x: -2 * (x - at) / width**2 * u(x)[:, None], f)


def at_corner(k, before, vertex, after, is_flux):
    """The first singular solution inside a corner, with zero data on both of its sides.

    `is_flux` says whether ∂u/∂n is given on the side before the vertex, and on the one after it.
    The branch cut is the corner's outer bisector.
    """
    leaving = (after - vertex) @ [1, 1j]
    angle = np.angle((before - vertex) @ [1, 1j] / leaving) % (2 * np.pi)
    order = np.pi / angle / (1 + (is_flux[0] != is_flux[1]))
    shift = np.pi / 2 if is_flux[1] else 0.0

    def polar(x):
        z = (x - vertex) @ [1, 1j]
        theta = np.angle(z / leaving * np.exp(-0.5j * angle)) + angle / 2
        return np.maximum(np.abs(z), 1e-100), order * theta + shift, np.exp(1j * np.angle(z))

    def radial(r):
        if not k:
            return r**order, order * r ** (order - 1)
        value, slope = (special.jv, special.jvp) if k > 0 else (special.iv, special.ivp)
        return value(order, abs(k) * r), abs(k) * slope(order, abs(k) * r)

    def u(x):
        r, phase, _ = polar(x)
        return radial(r)[0] * np.sin(phase)

    def gradient(x):
        r, phase, outward = polar(x)
        value, slope = radial(r)
        z = outward * (slope * np.sin(phase) + 1j * order * value / r * np.cos(phase))
        return np.column_stack([z.real, z.imag])

    return Field(u, gradient)
