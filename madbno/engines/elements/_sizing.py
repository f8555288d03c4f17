"""The first mesh and the nodes, from a model of the error. Validation then corrects the mesh."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.engines.elements._clearance import Clearance, fading
from madbno.engines.elements._mesh import Excess, Mesh, cut, highest_degree, require_fewer
from madbno.engines.elements._screens import Screens
from madbno.geometry._3d._boundary import DEGREES, BoundaryMesh3D, cheapest_degree
from madbno.geometry._3d._panelling import Panelled, panelled
from madbno.geometry._3d._remesh import remeshed
from madbno.problem._3d import Problem3D

# By degree p, for a wave of h radians on a panel: the error on the surface is h^(p + 2) over the
# first; that far away is h^(2p + 3) over the second, or h^(2p + 2) over the third under a flux.
_ON_SURFACE = np.array([20.0, 75.0, 1080.0])
_FAR = np.array([100.0, 3e3, 3e5])
_FAR_FROM_FLUX = np.array([12.0, 500.0, 5e4])

# A point source a tenth of the domain's size away is as hard as a wave with so many radians across.
_RADIANS = np.array([11.0, 17.0, 22.0])

# The error at a singular side over strength × (height / length of typical data)^exponent.
_AT_A_SIDE = np.array([0.45, 0.22, 0.12])

# That error is largest on the side itself: so many times, where u is given and where a flux is.
_ON_THE_SIDE = np.array([10.0, 4.0])

# Data on a body vary as fast as on a domain of this many times its size, or faster.
_SMALL = 2.0

# Between bodies a solution changes over so many gaps. Only so many bodies are looked at.
_GAPS = 1.5
_BODIES = 64

# Around a narrow lead it changes over so many widths.
_LEADS = 10.0

# If facets are no longer than so many clearances, their nodes may miss this many times the tol.
_FACETS = 2.5
_FADED = 40.0

# Under a flux condition constants seldom do, so they are tried only from so many panels on.
_MANY_PANELS = 60_000

# From this α × its body's size on, a Robin part acts on its neighbours as a Dirichlet part does.
_STIFF = 60.0

# The thinnest layer between two such parts, times α.
_TRANSITION = 1.0

# A triangle is as good as a square whose side is this share of its longest.
_OF_A_TRIANGLE = 0.6

# No panel has more radians of the equation's own waves or decay, for the sake of the plain rule.
_MOST_PHASE = np.array([0.6, 1.6, 2.2])


def first_mesh(problem: Problem3D, clearance: Clearance, most: float) -> Mesh:
    """Each panel gets the lowest degree that will do, or else the highest, and is cut."""
    if problem.has_materials:  # The one panel for both faces of a seam must suit the flux.
        problem = replace(problem, rows=problem.rows.freed(problem.is_seam))
    is_flux = np.array([problem.rows.has_slope.any()])
    size = float(_sizes(problem, clearance.distance, 2, is_flux)[0])
    require_fewer(3 * problem.domain.faces.area.sum() / size**2, most)
    laid = panelled(problem.domain.faces, size / _OF_A_TRIANGLE)
    kept = np.flatnonzero(~(problem.is_thin & problem.rows.has_slope)[laid.face])  # Screens aside.
    laid = Panelled(laid.panels[kept], laid.face[kept], laid.crease[kept], laid.turn[kept])
    if not len(kept):
        return with_singularities(problem, laid)
    mesh = _with_transitions(problem, with_singularities(problem, laid), laid.crease, most)
    highest = highest_degree(mesh.panels)
    if len(mesh.face) < _MANY_PANELS:
        degree = np.maximum(mesh.degree, np.minimum(problem.rows.has_slope[mesh.face], highest))
        mesh = replace(mesh, degree=degree)
    for _ in range(2):
        rises = _excess(problem, clearance, mesh).is_too_large & (mesh.degree < highest)
        mesh = replace(mesh, degree=mesh.degree + rises)
    # First down to the zones, so that what lies within them need not be cut again.
    radii = clearance.zones.radii
    least = max(0.45 * radii.min(), thinnest(problem)) if len(radii) else 0.0
    if least:
        mesh = cut(mesh, _excess(problem, clearance, mesh), least, most)
    return cut(mesh, _excess(problem, clearance, mesh), thinnest(problem), most)


def first_screens(problem: Problem3D, clearance: Clearance) -> Screens | None:
    """With triangles that resolve the data."""
    size = float(_sizes(problem, clearance.distance, 2, np.array([True]))[0])
    return Screens.of(problem, size / _OF_A_TRIANGLE)


def thinnest(problem: Problem3D) -> float:
    """The least width of a panel that the roughness of the coordinates allows."""
    return max(20 * problem.domain.surface_tol, 1e-7)


def facet_size(problem: Problem3D) -> float:
    """About a facet, in the frame. Large faces count as what they would be cut into."""
    faces = problem.domain.faces
    order = np.argsort(faces.area)
    total = np.cumsum(faces.area[order])
    typical = faces.area[order[np.searchsorted(total, total[-1] / 2)]]
    return min(1.5 * math.sqrt(typical), problem.size / 32)


def nodes_for(problem: Problem3D, clearance: float) -> BoundaryMesh3D:
    """The mesh for the data. What interpolation misses fades as a panel's misfit does."""
    domain = problem.domain
    tol = min(problem.tol, 1e-2)
    frequency = problem.frequency / domain.frame.scale
    degree, longest = cheapest_degree(domain.faces, frequency, tol)
    if np.quantile(domain.faces.lengths, 0.9) < _FACETS * clearance and len(domain.faces) > 200:
        degree, longest = cheapest_degree(domain.faces, frequency, _FADED * tol, (1, *DEGREES))
    shares = _smallness(problem)
    mesh = remeshed(
        domain.faces,
        lambda x: longest * (shares[domain.nearest(x)[0]] if shares.min() < 1 else np.ones(len(x))),
    )
    return BoundaryMesh3D(domain, mesh, degree, (), problem.tol)


def with_singularities(problem: Problem3D, laid: Panelled) -> Mesh:
    """A single layer is singular where the solution is, on either side of the surface."""
    faces = problem.domain.faces
    is_mixed = np.not_equal(*_is_held(problem)[faces.beside].T)
    own = np.minimum(problem.crease_exponents, np.pi / faces.angles / (1 + is_mixed))
    exponent = np.minimum(own, np.pi / np.maximum(2 * np.pi - faces.angles, np.pi))
    is_junction = np.not_equal(*faces.part[faces.beside].T)
    strength = np.maximum(1 - exponent, 0.2 * is_junction)
    has_two_sides = (problem.is_thin | problem.is_seam)[faces.beside[:, 0]]
    is_exposed = is_junction | (np.where(has_two_sides, exponent, own) < 1)
    # Where a rim turns, its singular term has a singular coefficient.
    of_turn = np.pi / (np.pi + laid.turn)
    on_crease = laid.crease >= 0
    of_rim = np.minimum(3 * strength[laid.crease[:, :1]], 1.0)
    return Mesh(
        laid.panels,
        laid.face,
        np.zeros(len(laid.face), int),
        np.where(on_crease, exponent[laid.crease], of_turn),
        np.where(on_crease, strength[laid.crease], (1 - of_turn) * of_rim),
        is_exposed[np.where(on_crease, laid.crease, laid.crease[:, :1])],
    )


def _is_held(problem: Problem3D) -> Array:
    """The faces on which u is given, or nearly so by a large α."""
    return problem.rows.own.holds(problem.shell_sizes / problem.domain.frame.scale, _STIFF)


def _with_transitions(problem: Problem3D, mesh: Mesh, crease: Array, most: float) -> Mesh:
    """Layers where a Robin part meets another that is held, since u all but jumps within 1 / α."""
    faces = problem.domain.faces
    is_junction = np.not_equal(*faces.part[faces.beside].T)
    is_junction &= _is_held(problem)[faces.beside].all(axis=1)
    rate = is_junction * np.abs(problem.rows.stiffness[faces.beside]).max(axis=1)
    rate = np.where(crease >= 0, rate[crease], 0.0) / problem.domain.frame.scale
    excess = Excess(np.zeros((len(rate), 2)), (mesh.heights * rate / _TRANSITION) ** mesh.exponent)
    if not excess.is_too_large.any():
        return mesh
    mesh = replace(mesh, degree=excess.is_too_large * highest_degree(mesh.panels))
    return cut(mesh, excess, thinnest(problem), most)


def _excess(problem: Problem3D, clearance: Clearance, mesh: Mesh) -> Excess:
    panels = mesh.panels
    degree = mesh.degree
    is_flux = problem.rows.has_slope[mesh.face]
    allowed = np.array([_sizes(problem, clearance.distance, p, np.arange(2) > 0) for p in range(3)])
    allowed = allowed[degree, is_flux.astype(int)]
    extents = np.maximum(panels.lengths[:, :2], panels.lengths[:, 2:])
    extents[panels.is_triangle] = _OF_A_TRIANGLE * extents[panels.is_triangle].max(1, keepdims=True)
    allowed = allowed * _smallness(problem)[mesh.face]
    smooth = (extents / allowed[:, None]) ** (degree[:, None] + 2)

    # The height at which a side's error would be small enough, from a few steps of a fixed point.
    length = np.minimum(2 / problem.typical, problem.shell_sizes[mesh.face] / 2)
    length = np.minimum(length, np.where(is_flux, np.inf, _GAPS * _gaps(problem, mesh)))[:, None]
    factor = _AT_A_SIDE[degree, None] * mesh.strength / min(problem.tol, 1e-2)
    factor *= _ON_THE_SIDE[is_flux.astype(int), None]
    heights = mesh.heights
    length = np.minimum(length, np.where(mesh.is_lead, _LEADS * heights, np.inf))
    distance = clearance.through_zones(mesh)[:, None]
    exposed = mesh.strength * mesh.is_exposed
    exponent = np.where(mesh.is_exposed, mesh.exponent, 1.0)
    wanted = heights
    for _ in range(6):
        share = fading(distance, wanted, exponent, exposed)
        # The error of the energy is seen everywhere.
        share = np.maximum(share, 2 * mesh.strength * (wanted / length) ** exponent)
        excess = factor * share * (wanted / length) ** mesh.exponent
        power = 1 / mesh.exponent / np.where(distance > 0, 2.5, 1)
        wanted = np.minimum(wanted * np.maximum(excess, 1e-3) ** -power, heights)
    return Excess(smooth, (heights / wanted) ** mesh.exponent)


def _smallness(problem: Problem3D) -> Array:
    """For each face, the share of the usual sizes that its body allows. Short waves need none."""
    usual = min(problem.size, _RADIANS[-1] / max(problem.asked, 1e-300))
    return np.minimum(_SMALL * problem.shell_sizes / usual, 1.0)


def _gaps(problem: Problem3D, mesh: Mesh) -> Array:
    """About the distance from each panel to another closed surface."""
    shell = problem.domain.piece_shells[mesh.face]
    x = mesh.panels.centers
    gaps = np.full(len(x), np.inf)
    shells = np.unique(shell)
    for own in (shell == s for s in shells if 1 < len(shells) <= _BODIES):
        gaps[own] = KDTree(x[~own]).query(x[own], eps=0.2)[0]
    return gaps


def _sizes(problem: Problem3D, clearance: float, degree: int, is_flux: Array) -> Array:
    """The side of a square panel that resolves the data, without and with a flux condition."""
    tol = min(problem.tol, 1e-2)
    frequency = max(_RADIANS[degree] / problem.size, problem.asked)
    sizes = np.geomspace(1e-3, 4.0, 200) / frequency
    phase = sizes * frequency
    one = np.ones(1)
    error = phase ** (degree + 2) / _ON_SURFACE[degree] * fading(clearance, sizes, one, 0 * one)
    phase = sizes * max(_RADIANS[0] / problem.size, problem.asked)
    far = np.where(
        is_flux[:, None],
        phase ** (2 * degree + 2) / _FAR_FROM_FLUX[degree],
        phase ** (2 * degree + 3) / _FAR[degree],
    )
    largest = sizes[np.maximum((error + far <= tol).sum(axis=1) - 1, 0)]
    rate = problem.kernels[0].rate / problem.domain.frame.scale
    return np.minimum(largest, _MOST_PHASE[degree] / max(rate, 1e-300))
