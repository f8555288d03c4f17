"""Random Laplace problems in 2D with materials, slits, floating parts or close point sources.

Each is drawn around the origin, within a random body, and its solution is Re F(z).
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

import madbno as mb
from random_problems.shapes import Units, blob, ellipse, log_uniform, star_polygon


@dataclass
class Feature:
    """`slope` is F′. Lengths are in unit coordinates, and `spots` are where it is singular."""

    name: str
    f: object
    slope: object
    spots: list
    hole: object = None
    options: dict = field(default_factory=dict)
    data: dict = field(default_factory=dict)
    source: object = None
    coefficient: object = np.ones_like
    flux: float = 0.0  # Through the outer boundary.


def _xy(z):
    return np.stack([np.real(z), np.imag(z)], axis=-1)


def _turn(rng):
    return np.exp(2j * np.pi * rng.random())


def junction(rng, units, body):
    """Three to five sectors meet in a point, where u goes as r^λ."""
    count = rng.integers(3, 6)
    starts = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.45, count)) / count
    widths, a = np.diff(starts, append=starts[0] + 2 * np.pi), 10 ** rng.uniform(-1.5, 1.5, count)

    def across(power):
        """From u and a ∂u/∂θ / λ at the first ray to those at each, and at the first again."""
        steps = [np.eye(2)]
        for c, s, own in zip(np.cos(power * widths), np.sin(power * widths), a, strict=True):
            steps.append([[c, s / own], [-own * s, c]] @ steps[-1])
        return np.array(steps)

    powers = np.linspace(0.02, 3, 600)
    first = np.flatnonzero([np.trace(across(each)[-1]) > 2 for each in powers])
    if not len(first):
        return junction(rng, units, body)
    bracket = powers[first[0] - 1 : first[0] + 1]
    power = optimize.brentq(lambda p: np.trace(across(p)[-1]) - 2, *bracket, xtol=1e-16)
    rays = across(power)[:-1] @ np.linalg.svd(across(power)[-1] - np.eye(2))[2][-1]
    amplitudes = rays[:, 0] - 1j * rays[:, 1] / a

    def sector(z):
        return (
            np.searchsorted(starts - starts[0], (np.angle(z) - starts[0]) % (2 * np.pi), "right")
            - 1
        )

    def f(z):
        angle = (np.angle(z) - starts[sector(z)] + 0.1) % (2 * np.pi) - 0.1
        return amplitudes[sector(z)] * abs(z) ** power * np.exp(1j * power * angle)

    rims = 3 * np.exp(1j * (starts[:, None] + widths[:, None] * [0, 0.5, 1]))
    shapes = [mb.polygon(units.to_world(_xy(np.append(0, rim)))) for rim in rims]
    options = {"materials": list(map(mb.Material, shapes[1:], a[1:])), "coefficient": a[0]}
    feature = Feature(f"{count} materials", f, lambda z: power * f(z) / z, [0], options=options)
    feature.coefficient, feature.flux = lambda z: a[sector(z)], None
    return feature


def inclusion(rng, units, body):
    """A disk of another material in a field of one order."""
    radius, a = body.inner * rng.uniform(0.1, 0.98), log_uniform(rng, 1e-4, 1e4)
    n, c, share = rng.integers(1, 6), _turn(rng), (1 - a) / (1 + a)
    image = share * c.conjugate() * radius ** (2 * n)

    def f(z, sign=1):
        return np.where(abs(z) < radius, (1 + share) * c * z**n, c * z**n + sign * image / z**n)

    disk = mb.Material(mb.disk(units.origin, units.scale * radius), a)
    feature = Feature("inclusion", f, lambda z: n * f(z, -1) / z, [], options={"materials": disk})
    feature.coefficient = lambda z: np.where(abs(z) < radius, a, 1.0)
    return feature


def slit(rng, units, body):
    """√(z² − tip²) is imaginary on the slit, or has no flux through it if it is turned."""
    tip, is_rigid = body.inner * log_uniform(rng, 0.02, 0.95) * _turn(rng), rng.random() < 0.5
    c = (1j if is_rigid else 1) * abs(tip) / tip

    def root(z):
        return z * np.sqrt(1 - (tip / z) ** 2)

    hole = mb.slit(units.to_world(_xy([-tip, tip])), "inner")
    options = {"neumann": ["inner"] * is_rigid}
    parts = lambda z: c * root(z), lambda z: c * z / root(z), [tip, -tip]
    return Feature("rigid slit" if is_rigid else "slit", *parts, hole, options, {"inner": 0})


def floating(rng, units, body):
    """A charged disk in a field of one order, by the circle theorem."""
    radius, n = body.inner * log_uniform(rng, 0.01, 0.95), rng.integers(1, 5)
    c, charge, level = _turn(rng), *rng.normal(size=2)
    image = c.conjugate() * radius ** (2 * n)
    return Feature(
        "floating disk",
        lambda z: c * z**n - image / z**n + charge * np.log(z) + level,
        lambda z: (n * (c * z**n + image / z**n) + charge) / z,
        [radius],
        mb.disk(units.origin, units.scale * radius, "inner"),
        {"floating": "inner"},
        {"inner": -2 * np.pi * charge},
        flux=2 * np.pi * charge,
    )


def close_source(rng, units, body):
    """A unit charge down to 1e-3 from the boundary. The data are a function."""
    direction, depth = _turn(rng), log_uniform(rng, 1e-3, 0.2)
    radii = np.linspace(0, 1.01 * body.outer, 20_000)
    at = direction * (
        radii[body.domain.contains(units.to_world(_xy(radii * direction)))].max() - depth
    )
    parts = lambda z: z * z - np.log(z - at) / (2 * np.pi), lambda z: 2 * z - 0.5 / np.pi / (z - at)
    source = mb.PointSources(units.to_world(_xy(at)), 1)
    return Feature("close source", *parts, [at], source=source, flux=-1.0)


def drawn(seed):
    """The units, the outer body, the feature and the tolerance."""
    rng = np.random.default_rng([5, seed])
    scale = log_uniform(rng, 1e-6, 1e6) if rng.random() < 0.5 else 1.0
    units = Units(scale, scale * rng.choice([0, 1]) * rng.normal(size=2))
    body = rng.choice([star_polygon, ellipse, blob])(rng, units, np.zeros(2), 1.0, "a")
    feature = [junction, inclusion, slit, floating, close_source][seed % 5](rng, units, body)
    tol = 1e-8 if rng.random() < 0.5 else float(f"{log_uniform(rng, 1e-9, 2e-3):.0e}")
    return units, body, feature, tol
