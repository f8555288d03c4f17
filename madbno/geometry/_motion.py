"""A user's rigid motion, checked."""

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite
from madbno._errors import GeometryError
from madbno.geometry._region import as_point

# A matrix this close to a rotation, as one typed with four digits is, stands for the nearest one.
_TYPED = 1e-3


def as_motion(shift: ArrayLike, rotation: ArrayLike | None, dim: int) -> tuple[Array, Array]:
    """The matrix and the shift of x → matrix x + shift."""
    given = as_finite(shift, "shift", GeometryError)
    vector = as_point(given if given.ndim or given else np.zeros(dim), "shift", dim)
    if rotation is None:
        return np.eye(dim), vector
    matrix = as_finite(rotation, "rotation", GeometryError)
    if dim == 2 and not matrix.ndim and not np.iscomplexobj(matrix):
        matrix = np.cos(matrix) * np.eye(2) + np.sin(matrix) * np.array([[0, -1], [1, 0]])
    if matrix.shape != (dim, dim) or np.iscomplexobj(matrix):
        raise GeometryError(
            f"rotation must be {'an angle or ' * (dim == 2)}a real matrix of shape ({dim}, {dim}), "
            f"not an array of shape {matrix.shape}"
        )
    left, stretches, right = np.linalg.svd(matrix)
    if np.abs(stretches - 1).max() > _TYPED:
        factor = stretches[np.abs(stretches - 1).argmax()]
        raise GeometryError(f"rotation must keep lengths, but it scales some by {factor:.4g}")
    if np.linalg.det(matrix) < 0:
        raise GeometryError("rotation must not be a reflection, but its determinant is −1")
    matrix = matrix if np.abs(stretches - 1).max() < 1e-15 else left @ right
    return np.where(np.abs(matrix) < 1e-15, 0.0, matrix), vector
