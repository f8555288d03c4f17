"""How singular a solution is at each crease of a surface, and what that calls for."""

import numpy as np

from madbno.engines.mfs._3d._sizing import Sizing3D
from madbno.problem._zones import SINGULAR, ZONE

# What point charges leave of a gentle crease, for each unit of its bend; and what layers leave, for
# each unit of its square. Tuned on meshes of smooth shapes.
_LEFT_BY_POINTS = 0.12
_LEFT_BY_LAYERS = 0.014

# Up to this bend, a crease has layers even if it has lines.
_WITH_LAYERS = 0.65

# A jump is resolved to within this fraction of the body's size from its edge.
_TUBE = 1e-5


class Creases:
    """Near each, a solution has a term of about strength × r^exponent."""

    def __init__(self, sizing: Sizing3D) -> None:
        problem = sizing.problem
        faces = sizing.problem.domain.faces
        sides = problem.rows.has_slope[faces.beside]
        parts = faces.part[faces.beside]
        is_junction = parts[:, 0] != parts[:, 1]
        is_flux = sides.any(axis=1)
        self.bend = np.abs(faces.angles - np.pi)
        self.exponent = problem.crease_exponents
        self.may_jump = problem.may_jump
        # Whether that term may be odd about the bisector.
        self.is_odd = is_flux | (is_junction & (self.exponent >= SINGULAR))
        self.strength = np.where(is_junction, 1.0, np.minimum(0.8 * self.bend, 1.0))
        self.working_tol = problem.working_tol * np.exp(-sizing.extra) / np.where(is_flux, 3, 1)
        sizes = problem.shell_sizes[faces.beside[:, 0]]
        self.zone = ZONE * sizes
        self.variation = np.minimum(1 / problem.typical, sizes / 4)
        rounding = (30 * problem.domain.surface_tol + 3e-12) / problem.working_tol
        self.tube = np.clip(rounding, _TUBE * sizes, self.zone)
        self.spacing = sizing.spacing(faces.vertices[faces.ends].mean(axis=1))

        perimeter = np.bincount(faces.beside.ravel(), np.repeat(faces.lengths, 2))
        width = np.minimum((6 * faces.area / perimeter)[faces.beside].max(axis=1), self.spacing)
        size = (width / self.variation) ** np.minimum(self.exponent, 1) / self.working_tol
        # Layers on the faces follow a gentle crease to the first order in its bend.
        self.is_sharp = (
            is_junction | (_LEFT_BY_LAYERS * self.strength**2 * size > 1) | (self.bend > 1.2)
        )
        left = _LEFT_BY_POINTS * np.where(is_flux, 5, 1) * self.bend * size
        shows = left > max(problem.tol / 1e-2, 1)
        is_gentle = ~self.is_sharp | (~is_junction & (self.bend < _WITH_LAYERS))
        self.needs_layers = is_gentle & (shows | sizing.is_refined)
        # The lines of such a crease have only the second order left to do.
        self.strength = np.where(is_gentle, 0.15 * self.strength**2, self.strength)
