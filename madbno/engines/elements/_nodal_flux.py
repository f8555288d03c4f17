"""From the panels' flux to ∂u/∂n at the nodes.

A root's polynomial is fitted to the flux, so the nodes' weights integrate it. Beside a singular
crease that polynomial swings all over the root. There the nodes get the panels' own values, and
only those that are *close* to the crease take up what the weights then miss.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno.engines.elements._level import Level
from madbno.engines.elements._mesh import Mesh
from madbno.geometry._graph import half_edges
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.polynomials import _panel_modes, _simplex

# A node is close within this share of its body's size, or of the width of a root on the crease.
_OF_THE_BODY = 0.03
_OF_A_ROOT = 0.2

# The weight of a root's mean over that of the changes at its nodes, and the share for each degree.
_OF_THE_MEAN = 1e3
_PER_DEGREE = 0.3


def close_to_creases(mesh: Mesh) -> Array:
    """Marks for the nodes that are close to a singular crease."""
    boundary, problem = mesh.surface.boundary, mesh.surface.problem
    start, end = mesh.vertices[half_edges(mesh.triangles)[mesh.singular_edges].T]
    if not len(start):
        return np.zeros(len(boundary), bool)
    widths = boundary.by_triangle(boundary.weights[None])[1] * mesh.surface.scale
    is_on = np.isin(np.arange(len(boundary)) // _each(mesh), _singular_roots(mesh))
    reach = _OF_THE_BODY * problem.shell_sizes[boundary.piece]
    reach = np.maximum(reach, _OF_A_ROOT * widths * is_on)
    counts = np.ceil(norms(end - start) / (reach.min() / 4)).astype(int).clip(1, 200) + 1
    edge = np.repeat(np.arange(len(start)), counts)
    shares = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]) / (counts[edge] - 1)
    samples = start[edge] + shares[:, None] * (end - start)[edge]
    samples = problem.domain.faces.lifted(mesh.face[mesh.singular_edges[edge] // 3], samples)
    return KDTree(samples).query(boundary.local_nodes)[0] < reach


def flux_at_nodes(level: Level, is_close: Array) -> LinearMap:
    """From the coefficients to ∂u/∂n at the nodes of the roots; on a sheet, both faces' sum."""
    mesh, fitted = level.mesh, level.data.fitted_flux()
    surface, each = mesh.surface, _each(mesh)
    boundary, roots = surface.boundary, _singular_roots(mesh)
    roots = roots[
        surface.solves_flux[boundary.mesh.face[roots]] & ~surface.is_seam[boundary.mesh.face[roots]]
    ]
    nodes = roots[:, None] * each + np.arange(each)
    nodes = nodes[~is_close[nodes].all(axis=1)]
    if not len(nodes):
        return fitted
    shares = _shares(boundary.degree, is_close[nodes])
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
    shares = shares * boundary.stretch[rows] / boundary.stretch[columns]
    entries = (np.eye(each) - shares).ravel(), (rows.ravel(), columns.ravel())
    of_values = sparse.csr_array(entries, (len(boundary),) * 2)
    of_fitted = SparseMatrix(sparse.eye_array(len(boundary)) - of_values)
    nearest = mesh.bvh.nearest(boundary.local_nodes[nodes.ravel()])
    factors = surface.scale / surface.contrasts[surface.cell[mesh.face[nearest.triangle]]]
    factors = factors / boundary.stretch[nodes.ravel()]
    values = mesh.modes.at(nearest.triangle, nearest.local, is_flux=True) * factors
    terms = (
        Chain(fitted, of_fitted),
        SparseMatrix(level.system.in_modes @ values @ of_values[nodes.ravel()]),
    )
    return BlockSum(fitted.shape, [Block(ALL, ALL, term) for term in terms])


def _shares(degree: int, is_close: Array) -> Array:
    """For each root, from what its values lack to the least changes with the same low moments."""
    local, weights = _simplex.rule(2, degree)
    degrees = np.repeat(np.arange(degree + 1), np.arange(1, degree + 2))
    modes = _panel_modes.modes(local, degree) * _OF_THE_MEAN * _PER_DEGREE**degrees
    moments, changes = modes * weights[:, None], modes * is_close[..., None]
    normal = moments.T @ changes + np.eye(len(degrees))
    return moments @ np.linalg.solve(normal, changes.transpose(0, 2, 1))


def _each(mesh: Mesh) -> int:
    return int(_panel_modes.count(mesh.surface.boundary.degree))


def _singular_roots(mesh: Mesh) -> Array:
    ends = half_edges(mesh.triangles)[mesh.singular_edges]
    return np.unique(mesh.root[np.isin(mesh.triangles, ends).any(axis=1)])
