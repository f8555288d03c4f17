"""The nodes of a problem, and its first mesh. Each result refines that as it needs."""

import math
from dataclasses import replace

import numpy as np

from madbno._arrays import Array, norms
from madbno.engines.elements._mesh import Mesh
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._boundary import DEGREES, BoundaryMesh3D, cheapest_degree
from madbno.geometry._3d._bvh import BVH
from madbno.geometry._3d._curving import distortions
from madbno.geometry._3d._remesh import Remeshed, remeshed
from madbno.geometry._3d._vectors import areas, sides, units
from madbno.geometry._graph import edges_of
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d._panel_layers import HIGHEST_DEGREE
from madbno.problem._3d import Problem3D

# Data on a body vary as fast as on a domain of this many times its size, or faster; and ordinary
# data have so many radians across it.
_SMALL = 2.0
_RADIANS = 22.0
_ORDINARY = 4.0

# On so many faces the nodes' triangles are the facets, up to the second of these quantiles of their
# sides. At the first, their polynomials may miss so many times `tol` of the fastest data.
_MANY_FACES = 200
_QUANTILES = 0.7, 0.98
_FAINT = 8.0
_STRETCH = 1.4  # The most that a side may be longer than that allows.

# The share of `tol` that the nodes may miss of the bulges. A flux acts as a u of the next number ×
# the side, and the surface's own error is noise of so many times its size. Triangles are cut so
# often, down to a share of the size. Each costs more than its nodes, by the last power.
_OF_THE_BULGES = 0.5
_OF_A_FLUX = 1.0
_NOISE = 30.0
_MOST_CUTS = 6
_LEAST_SIDE = 1e-4
_OF_TRIANGLES = 3.0

# A panel has at most so many radians of the equation's own waves or decay, for its plain rule.
_MOST_PHASE = 6.5

# Beside a singularity of the strength s and the exponent λ, the degree p leaves this × s² × (side /
# the body's size / p²)^2λ.
_OF_A_SINGULARITY = 0.35
_MOST_FOR_IT = 3

# Most results see less than that, so the first mesh allows it to be so many times `tol`.
_HOPE = 2.0

# The share of its length at which a ray begins, clear of its own panel.
_CLEAR = 1e-6


def nodes_for(problem: Problem3D) -> BoundaryMesh3D:
    """The mesh for the data, whose polynomials resolve the problem's `frequency`."""
    domain = problem.domain
    tol = min(problem.tol, 1e-2)
    frequency = problem.frequency / domain.frame.scale
    degree, longest = cheapest_degree(domain.faces, frequency, tol)
    if domain.facets.bulges and len(domain.faces) <= _MANY_FACES:
        degree, longest = cheapest_degree(domain.faces, frequency, tol, power=_OF_TRIANGLES)
    usual = min(problem.size, _RADIANS / max(problem.asked, 1e-300))
    shares = np.minimum(_SMALL * problem.shell_sizes / usual, 1.0)
    if len(faces := domain.faces) > _MANY_FACES:
        usual, long = np.quantile(faces.lengths / shares[faces.beside[:, 0]], _QUANTILES) / 0.7
        stretch = min(frequency / max(problem.asked, 1e-300), _STRETCH)
        for p in (p for p in (1, *DEGREES) if p <= degree):
            own = cheapest_degree(faces, frequency, _FAINT * tol, (p,))[1]
            if (
                own > usual
                and (faces.area / shares[: len(faces)] ** 2).sum() < own**2 * len(faces) / 2
            ):
                degree, longest = p, max(own, min(long, own * stretch))
                break
    mesh = remeshed(
        domain.faces,
        lambda x: longest * (shares[domain.nearest(x)[0]] if shares.min() < 1 else np.ones(len(x))),
    )
    if domain.facets.bulges:
        mesh, degree = _for_bulges(problem, mesh, degree)
    return BoundaryMesh3D(domain, mesh, degree, (), problem.tol)


def _for_bulges(problem: Problem3D, mesh: Remeshed, least: int) -> tuple[Remeshed, int]:
    """The cuts and the degree with which the nodes resolve the curved triangles themselves.

    Data follow their points, and a flux their normals and their stretch.
    """
    faces, allowed = problem.domain.faces, _OF_THE_BULGES * min(problem.tol, 1e-2)
    degrees = np.array([p for p in DEGREES if p >= least])
    for _ in range(_MOST_CUTS):
        shape = faces.shape.pieces(mesh.face, mesh.corners)
        own = np.flatnonzero(shape.bulges.is_curved & (faces.side[mesh.face] >= 0))
        face, shape = mesh.face[own], shape[own]
        x, _, _, normals = shape.on_each(_simplex.rule(2, DEGREES[-1])[0])
        lengths, stretch = sides(shape.corners).max(axis=1), norms(normals)[..., None]
        of_flux = _OF_A_FLUX * lengths * (problem.rows.has_slope & ~problem.is_seam)[face]
        values = np.dstack([_ORDINARY * x, np.dstack([normals, stretch]) * of_flux[:, None, None]])
        modes = _simplex.to_modes(2, DEGREES[-1]).T @ values
        starts = _panel_modes.count(np.arange(DEGREES[-1] + 1) - 1)
        sizes = np.sqrt(np.add.reduceat(modes**2, starts, axis=1).max(axis=2))
        sizes = np.column_stack([sizes, sizes[:, -1] ** 2 / (sizes[:, -2:].max(axis=1) + 1e-300)])
        excess = np.array([(p + 1) * sizes[:, p + 1 : p + 3].max(axis=1) for p in degrees])
        excess /= allowed * problem.shell_sizes[face] + _NOISE * shape.bulges.triangle_errors
        pieces = np.where(excess > 1, 4 * excess ** (2 / (1 + degrees[:, None])), 1).sum(axis=1)
        costs = (pieces + len(mesh) - len(own)) ** _OF_TRIANGLES * _panel_modes.count(degrees)
        degrees, is_bad = degrees[costs.argmin() :], excess[costs.argmin()] > 1
        if not (is_bad := is_bad & (lengths > _LEAST_SIDE * problem.size)).any():
            break
        turns = distortions(shape[is_bad])[0]
        mesh = mesh.cut(own[is_bad], turns > 0.6 * turns.max(axis=1, keepdims=True), faces)
    return mesh, int(degrees[0])


def least_unknowns(problem: Problem3D) -> float:
    """What the waves and the resolution need at the least, before anything is meshed."""
    return (
        problem.domain.faces.area.sum()
        * problem.asked**2
        * math.log(1 / min(problem.tol, 1e-2))
        / 8
    )


def narrowest_gap(mesh: Mesh, share: float) -> float:
    """The least distance from a panel's middle to the wall before it, over a share of its length.

    It is at most 1, and is that of the skeleton.
    """
    surface = mesh.surface
    every = np.arange(len(mesh))
    has_two_sides = (surface.beyond[mesh.face] >= 0) | surface.is_sheet[mesh.face]
    own = np.append(every, every[has_two_sides])
    corners = mesh.shape.corners[own]
    signs = np.where(np.arange(len(own)) < len(mesh), -share, share)
    steps = units(areas(corners)) * (signs * mesh.lengths[own])[:, None]
    starts = corners.mean(axis=1) + _CLEAR * steps
    first = BVH(mesh.vertices, mesh.triangles).crossings(starts, starts + steps).first
    return float(min(first.min() + _CLEAR, 1.0))


def first_mesh(surface: Surface) -> Mesh:
    """The roots, cut down to the waves, with the degrees that distant results usually need.

    On a side of h radians, the degree p leaves an estimate of about (h / 2)^(2p + 1) / (2p + 1)!!².
    """
    nodes, problem = surface.boundary.mesh, surface.problem
    roots = surface.roots[_in_space(nodes.corners[surface.roots].mean(axis=1))]
    mesh = Mesh(surface, nodes.vertices, nodes.triangles[roots], roots, np.ones(len(roots), int))
    rate = max(kernel.rate for kernel in surface.kernels)
    while rate * mesh.lengths.max() > _MOST_PHASE:
        start, end = mesh.vertices[edges_of(mesh.triangles)[0].T]
        mesh = mesh.cut(np.where(rate * norms(end - start) > _MOST_PHASE, 0.5, np.nan))[0]

    tol, sizes = min(problem.tol, 1e-2), problem.shell_sizes[mesh.face]
    p = np.arange(1, HIGHEST_DEGREE + 1)[:, None]
    usual = np.sort(sides(mesh.corners), axis=1)[:, 1]
    phase = usual * np.maximum(problem.asked, _ORDINARY / sizes)
    error = (phase / 2) ** (2 * p + 1) / np.cumprod(2 * p + 1, axis=0) ** 2
    strength = mesh.edge_strengths.reshape(-1, 3).max(axis=1)
    heights = (
        2
        * mesh.areas
        / sides(mesh.corners)[
            np.arange(len(mesh)), mesh.edge_strengths.reshape(-1, 3).argmax(axis=1)
        ]
    )
    error += (
        (p < _MOST_FOR_IT)
        * _OF_A_SINGULARITY
        * strength**2
        * (heights / sizes / p**2) ** (2 - 2 * strength)
    )
    return replace(mesh, degree=1 + (error[:-1] > _HOPE * tol).sum(axis=0))


def _in_space(x: Array) -> Array:
    """An order along Morton's curve, in which neighbours lie together."""
    cells = ((x - x.min(axis=0)) * (1023 / max(np.ptp(x, axis=0).max(), 1e-300))).astype(np.int64)
    return np.argsort(
        sum(((cells >> bit) & 1) @ (np.array([1, 2, 4]) << 3 * bit) for bit in range(10)),
        kind="stable",
    )
