"""A plan in 3D as a linear map of its data and its source."""

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, Select, SparseMatrix, Stack
from madbno.potentials._3d._volume import VolumeMesh3D
from madbno.potentials._3d._volume_map import volume_map
from madbno.sources._forcing import Forcing


def with_source(
    forcing: Forcing, centered: Array, is_inside: Array, of_data: LinearMap
) -> LinearMap:
    """u = h − V, where L V = −f, and h is the plan's result for the data plus those of V.

    The plan's points that are inside are `centered`. The map goes from the data and f to the data
    and all that is read of V, and from there to the results.
    """
    conditions, volume = forcing.conditions, forcing.volume
    n, q = len(conditions.boundary), len(volume.nodes)
    assert isinstance(volume, VolumeMesh3D)
    unit = volume.domain.frame.scale
    of_u, of_flux = conditions.known_matrices(np.zeros_like(conditions.problem.is_seam))
    held = np.flatnonzero((of_u.diagonal() != 0) | conditions.means.any(axis=0))
    free = np.flatnonzero(of_flux.diagonal())
    inside = np.flatnonzero(is_inside)
    axes = np.eye(3)[: 3 * (of_data.shape[1] > len(is_inside))]

    nodes = forcing.centered[:n]
    x = np.vstack([nodes[held], nodes[free], centered, np.repeat(centered, len(axes), axis=0)])
    directions = [
        np.zeros((len(held), 3)),
        conditions.boundary.normals[free],
        np.zeros_like(centered),
        np.tile(axes, (len(centered), 1)),
    ]
    potential = volume_map(volume, unit * x, unit * np.vstack(directions))
    read = Stack(Select(n + q, slice(n)), Chain(Select(n + q, slice(n, None)), potential))

    known = SparseMatrix(sparse.vstack([sparse.eye_array(n), of_u[held], of_flux[free]]))
    slopes = len(is_inside) + 3 * inside[:, None] + np.arange(len(axes))
    results = np.append(inside, slopes)
    terms = [
        Block(slice(known.shape[0]), ALL, Chain(known, of_data)),
        Block(slice(known.shape[0], None), results, SparseMatrix.diagonal(-np.ones(len(results)))),
    ]
    if len(conditions.means):  # The mean of u along the boundary of such a body stays zero.
        bodies = conditions.problem.null_vectors(centered + volume.domain.frame.center)
        level = Chain(Matrix(conditions.means[:, held].T), Matrix(bodies))
        terms.append(Block(slice(n, n + len(held)), inside, level))
    return Chain(read, BlockSum((read.shape[1], of_data.shape[1]), terms))
