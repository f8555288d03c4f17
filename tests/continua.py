"""Exact solutions of Stokes flow and elasticity, from the potentials of Papkovich and Neuber.

For a harmonic h, a vector f, a number c and d = x − y, with ν = ½ in a flow,

    u = 4 (1 − ν) f h − ∇((f · d + c) h),    σ = μ (∇u + ∇uᵀ + 4ν (f · ∇h) I).
"""

import numpy as np

import madbno as mb


def moduli(equation):
    """μ, and the ν of plane strain."""
    if isinstance(equation, mb.Stokes):
        return equation.viscosity, 0.5
    nu = equation.poisson
    return equation.young / (2 + 2 * nu), nu / (1 + nu) if equation.plane == "stress" else nu


def pole(d):
    """Laplace's fundamental solution, with its first and second derivatives."""
    dim, r2 = d.shape[1], (d**2).sum(axis=1)
    h = -np.log(r2) / (4 * np.pi) if dim == 2 else 1 / (4 * np.pi * np.sqrt(r2))
    slope = -(r2 ** (-dim / 2)) / (2 * np.pi * (dim - 1))
    outer = d[:, :, None] * d[:, None] / r2[:, None, None]
    return h, slope[:, None] * d, slope[:, None, None] * (np.eye(dim) - dim * outer)


def wave(k):
    """The same of Re exp(k · d), for k · k = 0."""

    def harmonic(d):
        h = np.exp(d @ k)
        return h.real, (h[:, None] * k).real, (h[:, None, None] * np.outer(k, k)).real

    return harmonic


class Field:
    """A sum of terms (harmonic, y, f, c). Each harmonic is a function of d / length."""

    def __init__(self, equation, terms, length=1.0):
        self.shear, self.ratio = moduli(equation)
        self.terms, self.length = terms, length

    def u(self, x):
        return self._jet(x)[0]

    def gradient(self, x):
        return self._jet(x)[1]

    def stress(self, x):
        _, g, q = self._jet(x)
        return self.shear * (g + g.swapaxes(1, 2) - q[:, None, None] * np.eye(x.shape[1]))

    def traction(self, x, normals):
        return np.einsum("mij,mj->mi", self.stress(x), normals)

    def _jet(self, x):
        u = g = q = 0
        for harmonic, y, f, c in self.terms:
            d, f = (x - y) / self.length, np.asarray(f, float)
            h, first, second = harmonic(d)
            along, kappa = d @ f + c, 3 - 4 * self.ratio
            u = u + kappa * f * h[:, None] - along[:, None] * first
            outer = f[:, None] * first[:, None]
            g = g + kappa * outer - outer.swapaxes(1, 2) - along[:, None, None] * second
            q = q - 4 * self.ratio * first @ f
        return u, g / self.length, q / self.length


def of_forces(equation, points, forces):
    """The field of point forces in the whole space."""
    shear, ratio = moduli(equation)
    scaled = np.asarray(forces) / (shear * (4 - 4 * ratio))
    return Field(equation, [(pole, y, f, 0) for y, f in zip(points, scaled, strict=True)])


def relative(found, exact):
    assert np.shape(found) == np.shape(exact)
    return np.abs(found - exact).max() / np.abs(exact).max()
