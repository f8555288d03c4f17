"""The slivers between a curved boundary and the arcs of the mesh that follow it.

The arcs are off the curve by a hair, to either side. The potential w of the mesh solves L w = f
only on the mesh, and ∂w/∂n has a kink at the arcs. So at a node that lies a distance d outside
them, ∂w/∂n is too small by f d. That error has one sign wherever f has, and so adds up to a net
flux, which a weakly held problem amplifies. With f d added, the nodes have the flux of a w that
solves the equation up to the curve itself.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.spatial import KDTree

from madbno._arrays import Array
from madbno.geometry._2d._triangles import Triangles, as_plane_points
from madbno.polynomials._triangle import modes_at
from madbno.potentials._2d._arc_sum import Neighbourhoods
from madbno.potentials._volume import Slivers


def slivers_at(triangles: Triangles, degree: int, nodes: Array) -> Slivers:
    """The slivers of a mesh at the boundary's nodes, which are given as complex numbers."""
    count = (degree + 1) * (degree + 2) // 2
    distance = np.zeros(len(nodes))
    shape = (len(nodes), len(triangles) * count)
    centers = KDTree(as_plane_points(triangles.corners.mean(axis=1)))
    cell = centers.query(as_plane_points(nodes))[1]
    owner, side = np.nonzero(triangles.bulge.any(axis=2))
    if not len(owner):
        return Slivers(sparse.csr_array(shape), distance, cell)
    arcs = triangles.sides[owner, side]
    middles = (arcs.start + arcs.end) / 2
    arc, node = Neighbourhoods(nodes).pairs(middles, 1.01 * np.abs(arcs.half))
    local = (nodes[node] - middles[arc]) / arcs.half[arc]
    t = local.real
    height = (1 - t * t) * polynomial.polyval(t, arcs.bulge[arc].T, tensor=False)
    # The triangle lies to the left of its side.
    outside = (height - local.imag) * np.abs(arcs.half[arc])

    # A node belongs to the closest arc, unless it lies on a straight side that is closer still.
    ranked = np.argsort(np.abs(outside), kind="stable")
    ranked = ranked[(np.abs(t) <= 1)[ranked] & (np.abs(height - local.imag) < 1e-3)[ranked]]
    node, first = np.unique(node[ranked], return_index=True)
    triangle = owner[arc[ranked[first]]]
    distance[node] = outside[ranked[first]]
    rows = modes_at(degree, triangles.local(nodes[node], triangle))
    columns = triangle[:, None] * count + np.arange(count)
    entries = (rows.ravel(), (np.repeat(node, count), columns.ravel()))
    return Slivers(sparse.csr_array(entries, shape), distance, cell)
