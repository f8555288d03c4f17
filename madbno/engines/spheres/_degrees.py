"""The degrees of the series, and those up to which spheres with different centres are coupled."""

import math
from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array, norms
from madbno.geometry._graph import components
from madbno.problem._3d import Problem3D

# By default the nodes resolve a source at this share of the radius, if all the series together then
# have no more than so many terms.
_SOURCE_AT = 0.85
_TERMS = 50_000

# The degree for a `resolution`, over radius / resolution. A source needs more than a wave does.
_FOR_FEATURES = 16.0


@dataclass(frozen=True, eq=False)
class Degrees:
    """The degrees of each piece's series. Those of a `family` of concentric spheres are equal."""

    family: Array
    kept: Array
    coupled: Array
    is_coupled: Array  # Whether its cell has a sphere of another family.

    def __len__(self) -> int:
        """The unknowns of the dense part."""
        return int(self.is_coupled @ (self.coupled + 1) ** 2)

    @classmethod
    def of(cls, problem: Problem3D, most: int) -> "Degrees":
        """The degrees that couple as much as any source could need, within `most` unknowns."""
        spheres = problem.domain.spheres
        radii = np.array([sphere.radius for sphere in spheres])
        digits = math.log(1 / problem.working_tol)
        family, ratios = families(problem)

        def alike(values: Array) -> Array:
            found = np.zeros(len(values))
            np.maximum.at(found, family, values)
            return np.ceil(found[family]).astype(int)

        phase = radii * max(k.wavenumber for k in problem.kernels) / problem.domain.frame.scale
        waves = phase + 0.8 * digits ** (2 / 3) * phase ** (1 / 3)
        is_coupled = ratios.max(axis=1) > 0
        rate = -np.log(np.maximum(ratios.max(axis=1), 1e-9))
        wanted = alike(is_coupled * (np.minimum((digits + 3) / rate, 1e3) + waves))
        share = 1.0
        while is_coupled @ (np.ceil(share * wanted) + 1) ** 2 > most and share * wanted.max() > 1:
            share *= 0.97
        coupled = np.ceil(share * wanted).astype(int)

        usual = min((digits + 4) / -math.log(_SOURCE_AT), math.sqrt(_TERMS / len(spheres)))
        kept = np.maximum(np.maximum(usual, 1.2 * waves + digits), coupled + 8)
        if problem.resolution:
            widths = radii / problem.domain.frame.scale / problem.resolution
            kept = np.maximum(kept, _FOR_FEATURES * widths + digits)
        return cls(family, alike(kept), coupled, is_coupled)


def families(problem: Problem3D) -> tuple[Array, Array]:
    """The family of each piece, and a matrix of ratios.

    For two pieces of one cell in different families, the first's terms fall by that ratio with each
    degree on the second.
    """
    spheres = problem.domain.spheres
    centers = np.array([sphere.center for sphere in spheres])
    radii = np.array([sphere.radius for sphere in spheres])
    apart = norms(centers[:, None] - centers)
    family = components(len(spheres), *np.nonzero(apart <= problem.domain.surface_tol))
    is_within = np.array([sphere.sign > 0 for sphere in spheres])[:, None]
    nearest = np.maximum(np.abs(apart - radii), 1e-300)
    ratios = np.where(is_within, (apart + radii) / radii[:, None], radii[:, None] / nearest)
    cell = problem.piece_cells
    return family, np.where((cell[:, None] == cell) & (family[:, None] != family), ratios, 0.0)
