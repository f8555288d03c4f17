"""The mesh on which an equation's sources are given, and the frame in which they are integrated."""

import functools
import math

import numpy as np

from madbno._arrays import Array, frozen
from madbno._memory import require_memory
from madbno.equations._equation import Kernel
from madbno.geometry._2d._meshing import order_for
from madbno.geometry._2d._region import Region2D
from madbno.geometry._2d._triangles import Triangles, as_complex_points, as_plane_points
from madbno.geometry._2d._triangulation import triangles_of
from madbno.potentials._2d._elements import Elements
from madbno.potentials._2d._ghosts import Ghosts, ghosts_of
from madbno.potentials._2d._potential import Potential, Reduction
from madbno.potentials._near_field import SumOptions
from madbno.potentials._volume import Volume

# By default, sources may vary as exp(i _FREQUENCY x / size): five waves across the domain.
_FREQUENCY = 30.0

# The lowest error that float64 leaves room for.
_BEST = 1e-13

# Up to this `gain`, arcs that are fitted for `tol` do.
_USUAL_GAIN = 20.0

# Bytes for each node while a source is integrated.
BYTES_PER_NODE = 200


class VolumeMesh2D(Volume):
    """The triangles of a volume potential.

    Where any `particular` solution will do, the corners have ghosts, and the kernel is Re G unless
    it is lossy. A problem whose Green's function is `gain` times as large as G needs arcs that are
    closer to its curves.
    """

    domain: Region2D

    def __init__(
        self,
        kernel: Kernel,
        domain: Region2D,
        tol: float,
        resolution: float | None,
        particular: bool,
        backend: str = "auto",
        gain: float = 1.0,
        saved: tuple[Triangles, int] | None = None,
    ) -> None:
        self._gain = gain
        domain.require_room()
        self.domain = domain = domain.without_slits
        self.tol = float(np.clip(tol, _BEST, 1e-3))
        self.kernel = kernel.in_units_of(1 / domain.frame.scale)
        self._particular = particular
        self._backend = backend
        asked = 2 * np.pi / resolution if resolution else 0.0
        # Near corrections multiply by a regular solution, which must not grow much along a side.
        own = (2.5 if kernel.decay else 1.6) * kernel.rate
        self.frequency = max(_FREQUENCY / domain.frame.size, own, asked)
        if saved is not None:
            self.elements = Elements(*saved, self.tol)

    @property
    def is_meshed(self) -> bool:
        """Whether the mesh has been made."""
        return "elements" in self.__dict__

    @functools.cached_property
    def options(self) -> SumOptions:
        """How the sides are summed."""
        is_real = self._particular and not self.kernel.is_lossy
        return SumOptions(self.kernel, self.tol, is_real, self._backend)

    @functools.cached_property
    def elements(self) -> Elements:
        """The mesh, at the lowest degree that its triangles allow."""
        if self.domain.is_exterior:
            raise ValueError("a source needs a bounded domain, and this one is an exterior")
        degree = order_for(self.tol)
        frequency = self.frequency / self.domain.frame.scale
        side = radians_per_side(degree, self.tol) / frequency
        nodes = self.domain.measure * (self.domain.frame.scale * (degree + 2) / side) ** 2 * 1.8
        cure = "Use a looser tol or a coarser resolution."
        require_memory(BYTES_PER_NODE * nodes, f"a mesh of {nodes:,.0f} nodes", cure)
        on_curves = max(self.tol * min(1.0, _USUAL_GAIN / self._gain), _BEST)
        triangles = triangles_of(self.domain, side, degree - 5, on_curves)
        radians = triangles.length.max() * frequency
        while degree > 8 and not triangles.is_curved.any():
            if radians > radians_per_side(degree - 2, self.tol):
                break
            degree -= 2
        return Elements(triangles, degree, self.tol)

    @functools.cached_property
    def nodes(self) -> Array:
        """The nodes (q, 2), in the user's coordinates."""
        return frozen(
            self.points_inside(self.elements.triangles, self.elements.nodes).reshape(-1, 2)
        )

    @functools.cached_property
    def weights(self) -> Array:
        """The quadrature weights (q,), in the user's units."""
        return frozen(self.elements.weights.ravel() / self.domain.frame.scale**2)

    @functools.cached_property
    def reduction(self) -> Reduction:
        """The reduction to layers on the mesh's own triangles."""
        return self.reduction_on(self.elements.triangles)

    def reduction_on(self, triangles: Triangles) -> Reduction:
        """The reduction to layers on any triangles of the domain."""
        degree = self.elements.degree
        ghosts = Ghosts.none(triangles, degree)
        if self._particular:
            ghosts = ghosts_of(self.domain, triangles, degree)
        return Reduction(triangles, ghosts, degree, self.kernel.shift)

    def potential(self, reduction: Reduction, centered: Array) -> Potential:
        """The potential at points (m, 2) that are given relative to the domain's centre."""
        targets = as_complex_points(centered) * self.domain.frame.scale
        return Potential(reduction, targets, self.options)

    def points_inside(self, triangles: Triangles, z: Array) -> Array:
        """Points (triangles, k) in the user's coordinates, and surely in the domain.

        An arc is off the boundary by a hair, and in a cusp by more. A point that this puts
        outside gives way to the nearest one of its triangle that is inside.
        """
        points = self.domain.frame.to_world(as_plane_points(z))
        curved = np.flatnonzero(triangles.is_curved)
        flat = points[curved].reshape(-1, 2) - self.domain.frame.center
        inside = self.domain.locator.contains(flat, 0.0).reshape(len(curved), z.shape[1])
        for i, keep in zip(curved[~inside.all(axis=1)], inside[~inside.all(axis=1)], strict=True):
            distance = np.abs(z[i, ~keep, None] - z[i, keep])
            if keep.any():
                points[i, ~keep] = points[i, keep][distance.argmin(axis=1)]
            else:
                points[i] = self.domain.locator.nearest(points[i] - self.domain.frame.center)
                points[i] += self.domain.frame.center
        return points


def radians_per_side(degree: int, tol: float) -> float:
    """The phase by which a wave may advance along a mean side, for its potential to meet `tol`."""
    return 3.7 * (5 * tol * math.factorial(degree - 1)) ** (1 / (degree - 1))
