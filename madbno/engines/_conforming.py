"""An engine whose pieces are the cells of a user's mesh, so that data on those are polynomials.

In 2D each vertex becomes a corner, towards which the charges are graded. In 3D each triangle
becomes a face. Where the data may jump, each cell is also a hidden part.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots
from madbno._errors import place
from madbno.engines._adapt import adapt
from madbno.engines._base import Engine
from madbno.engines.elements._engine import ElementEngine
from madbno.engines.elements._learner import Learner
from madbno.engines.elements._sizing import nodes_for
from madbno.engines.elements._surface import Surface
from madbno.engines.mfs._2d._engine import Engine2D
from madbno.engines.mfs._2d._refinement import Refinement2D
from madbno.engines.mfs._samplers import GradedSources
from madbno.engines.mfs._trainers import LeastSquares
from madbno.engines.mfs.kelvin._2d import learn_2d
from madbno.geometry._2d._boundary import BoundaryMesh2D
from madbno.geometry._2d._breaks import Breaks, cut_at, cut_cells
from madbno.geometry._2d._meshing import edge_lengths
from madbno.geometry._2d._region import Region2D
from madbno.geometry._3d._boundary import BoundaryMesh3D
from madbno.geometry._3d._partition import Joined3D, Partition3D
from madbno.geometry._host import HostMesh
from madbno.geometry._partition import SEAM
from madbno.geometry._region import hidden, label_of, picking
from madbno.geometry._shapely import shapely
from madbno.potentials._2d._linear import linear_volume
from madbno.potentials._2d._source import Volume2D
from madbno.problem._2d import Problem2D
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions
from madbno.sources._cell_volume import CellVolume

# By dimension, the share of the size within which a point lies on the mesh. Repair welds seams.
ON_THE_MESH = {2: 1e-9, 3: 3e-5}

# The potential of a source is weakly singular at each vertex. The panels there have this share of
# their edge.
_BESIDE_A_SOURCE = 0.26


def conforming(
    engine: Engine, mesh: HostMesh, may_jump: bool, is_linear: bool
) -> tuple[Engine, sparse.csr_array]:
    """The engine, and the interpolation to its nodes.

    It shares the mesh for sources, unless f `is_linear` on the domain's own triangles.
    """
    problem, boundary = engine.conditions.problem, engine.conditions.boundary
    if engine.is_mapped:
        raise ValueError("the paper's recipe takes no values on a mesh, and gives none")
    if problem.periodic:
        raise ValueError("a periodic cell takes no values on a mesh, and gives none")
    if isinstance(problem, Problem3D):
        assert isinstance(boundary, BoundaryMesh3D)
        problem, face = _with_faces(problem, mesh, may_jump)
        nodes = nodes_for(problem)
        found = ElementEngine(Learner(Surface(Conditions(problem, nodes))), engine.volume)
        return found, boundary.on_faces(nodes.local_nodes, face[nodes.piece])
    assert isinstance(problem, Problem2D)
    assert isinstance(boundary, BoundaryMesh2D)
    return _in_2d(engine, problem, boundary, mesh, may_jump, is_linear)


def _in_2d(
    engine: Engine,
    problem: Problem2D,
    boundary: BoundaryMesh2D,
    mesh: HostMesh,
    may_jump: bool,
    is_linear: bool,
) -> tuple[Engine, sparse.csr_array]:
    whole, cells = problem.whole, problem.partition
    assert isinstance(whole, Region2D)
    cut = cut_at(whole, _breaks(whole, mesh), may_jump)
    if cells is not None:
        cells, cut = cut_cells(cells, cut)
    changes = {"domain": cut.region, "rows": problem.rows[cut.edge], "partition": cells}
    problem = replace(problem, **changes, saved_corners=None, has_kinks=True)  # type: ignore[arg-type]
    found: Engine
    volume = engine.volume
    if is_linear:
        starts, lengths = cut.region.outline.starts - whole.frame.center, edge_lengths(cut.region)
        problem = replace(problem, marks=np.column_stack([starts, _BESIDE_A_SOURCE * lengths]))
        volume = linear_volume(problem.kernel, whole, problem.working_tol)
    if problem.kernel.components > 1:
        found = learn_2d(problem, None)
    else:
        own = adapt(Refinement2D(problem, GradedSources(), LeastSquares()), None).attempt.engine
        assert isinstance(volume, Volume2D | CellVolume)
        found = Engine2D(own.system, own.solver.estimator, own.solver.validation, (), volume)
    nodes = found.conditions.boundary
    assert isinstance(nodes, BoundaryMesh2D)
    t = cut.lo[nodes.piece] + nodes.parameters() * (cut.hi - cut.lo)[nodes.piece]
    return found, boundary.interpolation_at(cut.edge[nodes.piece], t)


def _breaks(domain: Region2D, mesh: HostMesh) -> Breaks:
    """The vertices that lie within straight edges; and all those edges."""
    outline, frame = domain.outline, domain.frame
    straight = np.flatnonzero([edge.is_straight for edge in outline.edges] & ~domain.is_thin)
    x = frame.to_local(mesh.vertices[np.unique(mesh.welded[mesh.facets.vertices])])
    starts, ends = (frame.to_local(own[straight]) for own in (outline.starts, outline.ends))
    search = shapely.STRtree(shapely.linestrings(np.stack([starts, ends], axis=1)))
    reach = max(ON_THE_MESH[2] * frame.size, 10 * frame.rounding) * frame.scale
    vertex, edge = search.query(shapely.points(x), "dwithin", reach)
    spans = (ends - starts)[edge]
    t = dots(x[vertex] - starts[edge], spans) / dots(spans, spans)
    is_within = np.minimum(t, 1 - t) * np.sqrt(dots(spans, spans)) > reach
    return Breaks(straight[edge[is_within]], t[is_within], straight)


def _with_faces(problem: Problem3D, mesh: HostMesh, may_jump: bool) -> tuple[Problem3D, Array]:
    """The problem, and the old face that each of its own lies in."""
    domain, frame = problem.domain, problem.domain.frame
    if domain.spheres:
        raise ValueError("beside a sphere, values on a mesh need the default tol and method")
    facets, old = domain.facets, domain.faces.of_triangle
    corners = facets.vertices[facets.triangles]
    own, reach = mesh.nearest(mesh.facets, corners.mean(axis=1), frame), ON_THE_MESH[3] * frame.size
    is_on = mesh.coordinates(own, corners.mean(axis=1))[1] < reach
    is_on &= ~(problem.is_seam[old] | facets.bulges.is_curved)
    for x in corners.swapaxes(0, 1):
        if (is_across := is_on & (mesh.coordinates(own, x)[1] > 10 * reach)).any():
            raise ValueError(
                f"near {place(x[is_across][0])} the surface was cut into other triangles than "
                "yours, so it takes no values on those, and gives none"
            )
    # The label of any seams stays the last.
    pairs, part = np.unique([facets.part, np.where(is_on, own.cell, -1)], False, True, axis=1)
    tag = hidden if may_jump else picking
    names = [
        domain.names[i] if cell < 0 else label_of([domain.names[i], tag(f"cell {cell}", "")])
        for i, cell in pairs.T.tolist()
    ]
    assert SEAM not in names[:-1]
    region = type(domain)(replace(facets, part=part.ravel()), (), names, domain.is_exterior, frame)
    face = old[np.unique(region.faces.of_triangle, return_index=True)[1]]
    cells = problem.partition
    if cells is not None:
        assert isinstance(region, Joined3D)
        cells = Partition3D(region, cells.cell[face], cells.across[face], cells.material)
    return replace(problem, domain=region, rows=problem.rows[face], partition=cells), face
