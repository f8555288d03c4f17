"""Sources that are linear on each of a user's triangles, which then need no refinement."""

import functools
import math

import numpy as np

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno.equations._equation import Kernel
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._triangles import Triangles, as_complex_points, as_plane_points
from madbno.geometry._boundary import BoundaryMesh
from madbno.polynomials import _triangle
from madbno.potentials._2d._elements import Elements
from madbno.potentials._2d._ghosts import ghosts_of
from madbno.potentials._2d._potential import Layers, Reduction
from madbno.potentials._2d._source import Source2D, Volume2D
from madbno.potentials._2d._volume import BYTES_PER_NODE, radians_per_side
from madbno.potentials._integral import unit_solution
from madbno.potentials._volume import SourceLike

# Products of f with smooth functions, and of a side's densities with G, are of about this degree.
_OF_PRODUCTS = 10

# From this length over height on, a triangle costs digits.
_SLIVER = 100.0


def linear_volume(kernel: Kernel, domain: Region2D, tol: float) -> "LinearVolume":
    """That on the domain's own triangles. The layers on the sides of a sliver nearly cancel."""
    triangles = _triangles_of(domain)
    share = min(1.0, _SLIVER * (triangles.height / triangles.length).min())
    return LinearVolume(kernel, domain, max(tol * share, min(tol, 1e-12)), None, True)


def _triangles_of(domain: Region2D) -> Triangles:
    assert domain.triangles is not None
    corners = as_complex_points(domain.frame.to_local(domain.triangles))
    return Triangles.of(corners, np.zeros((*corners.shape, 1)))


class LinearSource(Source2D):
    """Its three nodes on a triangle integrate f, but not its products."""

    def moment(self, kernel: Kernel, boundary: BoundaryMesh) -> Array:
        domain = self.volume.domain
        fine = Elements(self.elements.triangles, _OF_PRODUCTS, self.volume.tol)
        phi = unit_solution(kernel, domain, as_plane_points(fine.nodes) / domain.frame.scale)[0]
        weights = (phi * fine.weights) @ _triangle.modes_at(1, _triangle.nodes(_OF_PRODUCTS))
        return np.tensordot(self.modes, weights, 2)


class LinearReduction(Reduction):
    """It keeps the layers of each triangle's three modes."""

    def on_sides(self, modes: Array, component: int) -> Layers:
        if component not in self._of_modes:
            units = np.broadcast_to(np.eye(3)[:, None], (3, self.count, 3))
            layers = super().on_sides(units, component)
            self._of_modes[component] = [np.moveaxis(own, 0, 1).copy() for own in layers]
        rows = modes[:, self.owner, None]
        return Layers._make(
            (rows @ own.reshape(len(own), 3, -1)).reshape(len(modes), len(own), *own.shape[2:])
            for own in self._of_modes[component]
        )

    @functools.cached_property
    def _of_modes(self) -> dict[int, list[Array]]:
        return {}


class LinearVolume(Volume2D):
    """It takes only arrays at its nodes, and takes them to be exact."""

    @functools.cached_property
    def elements(self) -> Elements:
        return Elements(_triangles_of(self.domain), 1, self.tol)

    def reduction_on(self, triangles: Triangles) -> Reduction:
        # The densities may be as large as u, where a smooth f leaves only small jumps.
        radians = 2 * self.kernel.rate * triangles.length.max()
        pieces = max(math.ceil(radians / radians_per_side(_OF_PRODUCTS, self.tol)), 1)
        nodes = 3 * _OF_PRODUCTS * pieces * len(triangles)
        require_memory(BYTES_PER_NODE * nodes, "a source on this mesh", "Use a looser tol.")
        ghosts = ghosts_of(self.domain, triangles, 1)
        return LinearReduction(triangles, ghosts, 1, self.kernel.shift, pieces)

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> LinearSource:
        elements, array = self.elements, self.at_nodes(source, name)
        values = array.reshape(math.prod(array.shape[:-1]), *elements.nodes.shape)
        modes, none = elements.fit(values, self.domain.frame.scale**-2), np.zeros(values.shape[:2])
        common = self, array.shape[:-1], modes, none[:, 0], none[:, 0], None, False, True
        return LinearSource(*common, elements, self.reduction, values, none, none)
