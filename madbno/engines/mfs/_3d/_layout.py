"""Where the charges of the basis functions go in 3D.

Point charges follow the boundary outside it, and give what is smooth. Lines run beside the sharp
edges. Where the surface is made of facets that bend gently, or leaves no room behind it, the
basis functions are also fundamental solutions integrated over its own triangles.
"""

import functools
import math

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms, spiral
from madbno.engines.mfs._3d import _collocation
from madbno.engines.mfs._3d._chains import edges_of
from madbno.engines.mfs._3d._collocation import Collocation3D
from madbno.engines.mfs._3d._creases import Creases
from madbno.engines.mfs._3d._edges import ChargeLine
from madbno.engines.mfs._3d._sizing import GENTLE, Sizing3D
from madbno.engines.mfs._3d._zones import find_zones
from madbno.geometry._3d._boundary import BoundaryMesh3D, cheapest_degree
from madbno.geometry._3d._bvh import in_blocks
from madbno.geometry._3d._remesh import remeshed, spaced
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._vectors import areas, units
from madbno.geometry._graph import components
from madbno.potentials._3d._charge_kernels import BLOCK
from madbno.potentials._3d._charges import Charges
from madbno.problem._zones import SINGULAR

# These were tuned so that most solids of the tests meet `tol` at the first attempt.
# A bad value costs time or gives a warning, since every fit is validated.

# The deeper shell of point charges is this many times as far, and as sparse.
_DEEPER = 3.0

# Digits (in base e) for each spacing of the charges' depth, and for each degree of the splines.
_PER_DEPTH = 4.5
_PER_DEGREE = 2.25

# The longest side of the mesh for layers and collocation points, in spacings.
_MESH = 1.7

# With up to this many triangular facets, each can have a linear density of its own.
_FEW_FACETS = 1500


class Layout3D:
    """The nodes, the charges and the collocation points of one attempt."""

    def __init__(self, sizing: Sizing3D, seed: int) -> None:
        self.sizing = sizing
        self.problem = sizing.problem
        self._seed = seed
        self.domain = self.problem.domain
        self._faces = self.problem.domain.faces
        digits = -math.log(self.problem.working_tol)
        self._depth = max(digits / _PER_DEPTH, 1.2)
        self._in_gaps = digits + sizing.in_gaps
        self._degree = int(np.clip(digits / _PER_DEGREE, 2, 6))
        self._kernel = self.problem.kernel.in_units_of(1 / self.domain.frame.scale)
        # A decaying charge has a narrower footprint, and must lie deeper.
        decay = self._kernel.decay * self.problem.spacing / _PER_DEPTH
        self._depth /= math.hypot(1, decay) - decay
        self.creases = Creases(sizing)
        self._edges = [(e, e.levels(self._depth)) for e in edges_of(sizing, self.creases)]
        self.zones = find_zones(self.problem, self.creases, [edge for edge, _ in self._edges])
        self._mesh = remeshed(
            self._faces, lambda x: _MESH * sizing.spacing(x), self._first_pieces()
        )

    def __len__(self) -> int:
        return self.charges.count

    @functools.cached_property
    def boundary(self) -> BoundaryMesh3D:
        """The mesh for the data, of the degree that needs the fewest nodes."""
        problem = self.problem
        faces = self._faces
        frequency = problem.frequency / self.domain.frame.scale
        degree, longest = cheapest_degree(faces, frequency, problem.working_tol)
        ratio = longest / problem.spacing
        mesh = remeshed(faces, lambda x: np.minimum(longest, 2 * ratio * self.sizing.spacing(x)))
        return BoundaryMesh3D(self.domain, mesh, degree, self.sizing.grids, problem.tol)

    @functools.cached_property
    def deep(self) -> Array:
        """The first point charges, which give smooth solutions to more digits than are asked."""
        groups = [
            self._points(_DEEPER),
            *(self._at_sphere(i, True) for i in range(len(self.sizing.grids))),
        ]
        if len(self._faces) and not self.domain.is_exterior:
            groups.append(2.5 * self.problem.size * spiral(170))
        return np.vstack(groups)

    @functools.cached_property
    def charges(self) -> Charges:
        """The points, then the lines, then the triangles."""
        on_spheres = (self._at_sphere(i, False) for i in range(len(self.sizing.grids)))
        points = np.vstack([self.deep, self._points(1.0), *on_spheres])
        lines = [line for edge, levels in self._edges for line in edge.lines(levels, self._degree)]
        segments, densities, on_segments = self._with_room(lines)
        on_segments += len(points)
        count = on_segments.max(initial=len(points) - 1) + 1

        mesh = self._mesh
        layered = self._is_layered
        on_triangles = np.full((layered.sum(), 4), -1)
        on_triangles[:, :3] = count + _numbered(self._hats[layered])
        count = on_triangles.max(initial=count - 1) + 1
        has_own = (self.problem.rows.has_slope[mesh.face] & self._is_single)[layered]
        on_triangles[has_own, 3] = count + np.arange(has_own.sum())
        count = on_triangles.max(initial=count - 1) + 1
        return Charges(
            int(count),
            points,
            segments,
            densities,
            on_segments,
            mesh.corners[layered],
            on_triangles,
        )

    @functools.cached_property
    def for_fit(self) -> Collocation3D:
        """The collocation points of the fit."""
        return self.collocation(checks=False)

    def collocation(self, checks: bool) -> Collocation3D:
        """The collocation points, or the check points between them. Neighbours stay together."""
        problem = self.problem
        boundary = self.boundary
        phase = 0.5 if checks else 0.0
        groups = [
            _collocation.on_sphere(boundary, i, spiral((n + 1) ** 2)[:, ::-1] if checks else None)
            for i, n in enumerate(self.sizing.grids)
        ]
        for index in range(len(self.sizing.grids)):
            groups += self._in_gaps_at_sphere(index, phase)
        if len(self._faces):
            groups.append(
                _collocation.on_faces(
                    problem, boundary, self._mesh, self._hats, self._is_layered, checks
                )
            )
        rows = [r for edge, levels in self._edges for r in edge.rows(levels, self._degree, phase)]
        if rows:
            groups.append(_collocation.beside_edges(problem, boundary, rows))
        deepest = sorted(
            ((levels[-1][0], i) for i, (_, levels) in enumerate(self._edges)), reverse=True
        )
        corners = {
            vertex: (depth / 3, edge.run.members[0])
            for depth, edge in ((depth, self._edges[i][0]) for depth, i in deepest)
            for vertex in edge.run.path[[0, -1]].tolist()
            if not edge.run.is_loop
        }
        if corners:
            nearest, crease = map(np.array, zip(*corners.values(), strict=True))
            x = self._faces.vertices[list(corners)]
            groups.append(_collocation.at_corners(boundary, self._mesh, x, nearest, crease, phase))
        joined = Collocation3D.join(groups)
        return joined[in_blocks(joined.x, BLOCK)]

    @functools.cached_property
    def _hats(self) -> Array:
        """For the corners of the mesh's triangles, the density that is 1 there."""
        mesh = self._mesh
        faces = self._faces
        other = twins(mesh.triangles)
        face = np.repeat(mesh.face, 3)
        is_smooth = (faces.normals[face] * faces.normals[face[other]]).sum(axis=1) > math.cos(
            GENTLE
        )
        # A flux that jumps from facet to facet needs a density that does.
        is_apart = self.problem.rows.has_slope[face] & ~np.repeat(self._is_single, 3)
        is_smooth &= (face == face[other]) | ~(is_apart | is_apart[other])
        own = np.flatnonzero(is_smooth & (faces.part[face] == faces.part[face[other]]))
        return components(
            len(face), own, other[own] - other[own] % 3 + (other[own] + 1) % 3
        ).reshape(-1, 3)

    @property
    def _is_single(self) -> Array:
        """Which triangles are whole faces of a large mesh, for which a constant must do."""
        is_whole = np.bincount(self._mesh.face)[self._mesh.face] == 1
        return is_whole & (is_whole.sum() > _FEW_FACETS)

    @functools.cached_property
    def _is_layered(self) -> Array:
        """Which of the mesh's triangles carry charge."""
        mesh = self._mesh
        faces = self._faces
        creases = self.creases
        x = mesh.corners.mean(axis=1)
        normals = faces.normals[mesh.face]
        room = 1.5 * self._depth * self.sizing.spacing(x)[:, None] * normals
        area = norms(areas(mesh.corners))
        is_cramped = self.domain.reach(x + 1e-4 * room, x + room) < 1
        patch = components(len(faces), *faces.beside[creases.bend < GENTLE].T)
        cramped, whole = (np.bincount(patch[mesh.face], a) for a in (area * is_cramped, area))
        tolerated = 0.0 if self.sizing.is_refined else 5 * self.problem.tol
        needs = cramped > tolerated * whole
        needs[patch[faces.beside[creases.needs_layers]]] = True
        return needs[patch[mesh.face]]

    def _first_pieces(self) -> Array:
        """The density of a layer is as singular as the flux, so facets are graded at an edge."""
        faces = self._faces
        creases = self.creases
        exponent = np.full(len(faces.vertices), np.inf)
        singular = np.flatnonzero(creases.is_sharp & (creases.exponent < SINGULAR))
        np.minimum.at(exponent, faces.ends[singular], creases.exponent[singular, None])
        # What a gentle crease changes within this length of the edge is below the working
        # tolerance.
        share = creases.working_tol / np.maximum(0.2 * creases.bend, creases.working_tol)
        first = creases.variation[:, None] * share[:, None] ** (1 / exponent[faces.ends])
        return np.where(
            ~creases.is_sharp[:, None] & (exponent[faces.ends] < 1),
            np.maximum(first, 0.2 * creases.zone[:, None]),
            np.inf,
        )

    def _points(self, scale: float) -> Array:
        """Charges over the faces, this many times as deep and as far apart as usual."""
        mesh = self._mesh
        domain = self.domain
        rng = np.random.default_rng(self._seed)
        corners = mesh.corners
        spacing = scale * self.sizing.spacing(corners.mean(axis=1))
        # A thin body has little area, but its charges surround it.
        area = norms(areas(corners))
        counts = rng.poisson(14 * area / spacing**2 * (2 if scale > 1 else 1))
        cell = rng.permutation(np.repeat(np.arange(len(mesh)), counts))
        on = np.einsum("ni,nij->nj", rng.dirichlet(np.ones(3), len(cell)), corners[cell])
        away = units(self._faces.normals[mesh.face[cell]] + 0.95 * units(rng.normal(size=on.shape)))
        found = np.zeros((0, 3))
        spacing = spacing[cell]
        # Inside a body there is less room for them.
        apart = 0.68 if domain.is_exterior else 0.8
        for share in (1.0, 0.5) if len(cell) else ():
            depth = share * self._depth * spacing
            x = on + depth[:, None] * away
            for _ in range(2):  # Onto the surface of points at that depth.
                nearest = domain.nearest(x)[1]
                x = nearest + depth[:, None] * units(x - nearest)
            fits = (domain.nearest(x)[2] > 0.85 * depth) & ~domain.encloses(x)
            new = np.flatnonzero(fits)
            if len(found):
                new = new[KDTree(found).query(x[new])[0] > apart * spacing[new]]
            found = np.vstack([found, x[new[spaced(x[new], apart * spacing[new])]]])
            on, away, spacing = on[~fits], away[~fits], spacing[~fits]
        return found

    def _at_sphere(self, index: int, is_deep: bool) -> Array:
        """A second radius also gives the harmonics for which the first is resonant."""
        center, radius, sign, _ = self.domain.spheres[index]
        count = (self.sizing.orders[index] + 1) ** 2
        depth = self._depth_at_sphere(index)
        if not is_deep:
            shells = [gap.charges(depth, self._in_gaps) for gap in self.sizing.gaps[index]]
            return np.vstack([center + radius * math.exp(sign * depth) * spiral(count), *shells])
        depth += min(depth, 2 / math.sqrt((self._kernel.rate * radius) ** 2 + 1))
        return center + radius * math.exp(sign * depth) * spiral(count // 8)

    def _depth_at_sphere(self, index: int) -> float:
        """The logarithm of the ratio between the radii of a sphere and of its charges."""
        _, radius, sign, _ = self.domain.spheres[index]
        degree = self.sizing.orders[index]
        waves = self._kernel.wavenumber**2 * radius**2
        damping = self._kernel.decay**2 * radius**2
        # The digits by which the highest harmonic of a charge has faded, against the lowest.
        depths = np.linspace(0, 2.5 if damping > waves else 1.2, 240)
        growth = np.exp(2 * sign * depths)
        fading = np.sqrt(np.maximum(degree**2 - (waves - damping) * growth, 0))
        fading -= np.sqrt(damping * growth)
        digits = np.cumsum(fading + (0.1 * degree if waves else 0.0)) * depths[1]
        return float(np.interp(-math.log(self.problem.working_tol) + 1, digits, depths))

    def _in_gaps_at_sphere(self, index: int, phase: float) -> list[Collocation3D]:
        """The points that a sphere's narrow gaps need between its nodes."""
        spacing = np.pi / self.sizing.grids[index]
        depth = self._depth_at_sphere(index)
        return [
            _collocation.off_nodes(
                self.boundary, index, *gap.collocation(depth, self._in_gaps, spacing, phase)
            )
            for gap in self.sizing.gaps[index]
        ]

    def _with_room(self, lines: list[ChargeLine]) -> tuple[Array, Array, Array]:
        """The segments that are outside the domain and clear of it, numbered through."""
        shapes = self._degree + 1
        domain = self.domain
        if not lines:
            return np.zeros((0, 2, 3)), np.zeros((0, shapes, shapes)), np.zeros((0, shapes), int)
        starts = np.cumsum([0] + [line.owners.max() + 1 for line in lines])
        owners = np.vstack(
            [line.owners + start for line, start in zip(lines, starts, strict=False)]
        )
        segments = np.vstack([line.segments for line in lines])
        clearance = np.concatenate([line.clearance for line in lines])
        a, b = segments[:, 0], segments[:, 1]
        fits = (norms(b - a) > 0) & (clearance > 4 * domain.surface_tol)
        deep = fits & (clearance > 1e-7)  # Rays from closer to an edge would graze it.
        fits[deep] = ~domain.encloses(a[deep]) & (domain.reach(a[deep], b[deep]) == 1)
        for x in (a, (a + b) / 2, b):
            fits &= domain.nearest(x)[2] > 0.45 * clearance
        return (
            segments[fits],
            np.vstack([line.densities for line in lines])[fits],
            _numbered(owners[fits]),
        )


def _numbered(labels: Array) -> Array:
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
