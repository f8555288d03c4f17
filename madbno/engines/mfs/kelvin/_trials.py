"""The test data of a vector equation."""

import numpy as np

from madbno._arrays import Array, dots, norms
from madbno.engines.mfs._validation import GENERIC
from madbno.geometry._graph import components
from madbno.problem._vector_conditions import VectorConditions


def generic_rows(conditions: VectorConditions, fastest: float) -> Array:
    """Random waves up to some frequency on each part, and a gentle one on each closed surface."""
    problem, boundary, dim = conditions.problem, conditions.boundary, conditions.moduli.dim
    domain, rng = problem.domain, np.random.default_rng(1)
    x = boundary.points.relative_to(domain.frame.center)
    shell = components(len(problem.rows), *domain.neighbours().T)[boundary.piece]
    centers = np.array([np.bincount(shell, own) for own in x.T]).T / np.bincount(shell)[:, None]
    sizes = np.zeros(len(centers))
    np.maximum.at(sizes, shell, 2 * norms(x - centers[shell]))

    def waves(group: Array, rates: Array) -> Array:
        vectors = rng.normal(size=(GENERIC, dim, group.max() + 1, dim))
        phases = rng.uniform(0, 2 * np.pi, vectors.shape[:3])[..., group]
        along = dots((vectors / norms(vectors)[..., None])[:, :, group], x)
        return np.cos(rates * along + phases).swapaxes(1, 2)

    rates = np.linspace(0, fastest, GENERIC)[:, None, None]
    vectors = waves(domain.piece_parts[boundary.piece], rates) + waves(shell, 2 / sizes[shell])
    slips = domain.pieces_of(problem.slip)[boundary.piece].repeat(dim)
    rows = conditions.in_rows(vectors) * conditions.rows.unit(sizes[shell].repeat(dim))
    return rows * (conditions.is_held | ~slips)
