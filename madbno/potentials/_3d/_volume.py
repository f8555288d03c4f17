"""The mesh on which sources in 3D are given."""

import functools
import math

import numpy as np

from madbno._arrays import Array, frozen
from madbno._memory import require_memory
from madbno.equations._equation import Kernel
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._tetrahedra import filled
from madbno.polynomials import _simplex
from madbno.potentials._3d._elements import Cells, Skin
from madbno.potentials._3d._smooth import Polynomials
from madbno.potentials._volume import Volume

# By default the tetrahedra are this many to the side of a cube of the domain's volume.
_ACROSS = 5.0

_BEST = 1e-12


class VolumeMesh3D(Volume):
    """A mesh of tetrahedra. Where any `particular` solution will do, a polynomial one is taken."""

    domain: Region3D

    def __init__(
        self,
        kernel: Kernel,
        domain: Region3D,
        tol: float,
        resolution: float | None,
        particular: bool,
        backend: str = "auto",
        saved: tuple[Cells, Skin] | None = None,
    ) -> None:
        domain.require_room()
        self.domain = domain = domain.without_sheets
        self.tol = float(np.clip(tol, _BEST, 1e-3))
        self.kernel = kernel.in_units_of(1 / domain.frame.scale)
        self.particular = particular
        self.backend = backend
        self.polynomials = Polynomials(
            domain.frame.extent * (domain.frame.scale / 2), self.kernel.shift
        )
        self._degree = int(np.clip(round(-0.6 * math.log10(self.tol) + 1.2), 3, 6))
        self._measure = domain.measure * domain.frame.scale**3
        radians = 3.2 * (20 * self.tol * math.factorial(self._degree + 1)) ** (
            1 / (self._degree + 1)
        )
        sizes = [self._measure ** (1 / 3) / _ACROSS, domain.frame.size * domain.frame.scale / 6]
        sizes += [radians * resolution * domain.frame.scale / (2 * np.pi)] if resolution else []
        self._size = min(*sizes, 1.5 / max(self.kernel.rate, 1e-300))
        self.frequency = max(radians / self._size * domain.frame.scale, 10 / domain.frame.size)

        if saved is not None:
            self.mesh = saved

    @property
    def is_meshed(self) -> bool:
        """Whether the mesh has been made."""
        return "mesh" in self.__dict__

    @functools.cached_property
    def mesh(self) -> tuple[Cells, Skin]:
        """The tetrahedra and the skin. Their degree is lower if the surface has forced many."""
        if self.domain.is_exterior:
            raise ValueError("a source needs a bounded domain, and this one is an exterior")
        count = 6 * self._measure / self._size**3
        nodes = count * _simplex.count(3, self._degree)
        require_memory(300 * nodes, f"a mesh of {nodes:,.0f} nodes", "Use a coarser resolution.")
        filling = filled(
            self.domain, self._size, math.sqrt(self.tol * self._measure ** (2 / 3) / 10)
        )
        degree = max(self._degree - int(math.log(max(len(filling.cells) / count, 1), 5)), 2)
        return Cells(filling.cells, degree), Skin(self.domain, *filling[1:])

    @functools.cached_property
    def nodes(self) -> Array:
        return frozen(self.domain.frame.to_world(self.x))

    @functools.cached_property
    def weights(self) -> Array:
        weights = np.concatenate([part.weights.ravel() for part in self.mesh])
        return frozen(weights / self.domain.frame.scale**3)

    @functools.cached_property
    def x(self) -> Array:
        """The nodes in the frame."""
        return np.vstack([part.nodes.reshape(-1, 3) for part in self.mesh])
