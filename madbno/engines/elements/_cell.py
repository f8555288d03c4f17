"""One cell's Green's formula, u = S q − D u, on the panels that bound it."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import factorial

from madbno._arrays import Array
from madbno.engines.elements._cuts import needles_of
from madbno.engines.elements._mesh import Mesh
from madbno.equations._equation import Kernel
from madbno.geometry._3d._bulges import Bulges, Triangles
from madbno.potentials._3d._galerkin import Functions, GalerkinMatrix, Role
from madbno.potentials._3d._panel_layers import PanelLayers

# From so many panels on, near blocks are kept in single precision where its rounding, which grows
# with the length of a panel over its width, is below the accuracy.
_MANY = 5000
_ROUNDING = 1e-6

# Defects are found on panels under so many radians long, if no panel misses more of the wave than
# so many times the accuracy, and if it does not decay faster than this in the frame.
_SMALL = 1.0
_MISSED = 15.0
_STEEPEST = 100.0
_OF_A_BULGE = 10.0  # What a panel misses of the wave, over k × the degrees of its bulge beyond u's.
_DIRECTION = np.array([0.36, 0.48, 0.8])


def layers_of(
    mesh: Mesh, sides: Array, kernel: Kernel, accuracy: float
) -> tuple[PanelLayers, sparse.csr_array]:
    """Those on the panels whose side is not 0, and the matrix to their modes from the mesh's."""
    modes, panels, needles = mesh.modes, np.flatnonzero(sides), needles_of(mesh, sides != 0)
    shapes = mesh.shape[panels], mesh.shape.pieces(needles.panel, needles.corners)
    shape = Triangles(
        np.vstack([s.corners for s in shapes]), Bulges.join([s.bulges for s in shapes])
    )
    layers = PanelLayers(kernel, shape, np.append(mesh.degree[panels], needles.degree), accuracy)
    own = np.flatnonzero(sides[modes.panel])
    places = own.astype(np.int32), np.arange(len(own), dtype=np.int32)
    taken = sparse.csr_array((sides[modes.panel[own]], places), (modes.count, len(own)))
    return layers, sparse.hstack([taken, needles.of_modes], format="csr")


class Cell:
    """Its layers are on its `panels` of the mesh, followed by the needles of any cuts.

    A panel keeps its own normal, so the cell beyond a seam has the densities −t / a and −u there.
    `in_modes` has the basis functions in the mesh's modes, and `is_tested` marks those of its modes
    whose equations are needed.
    """

    def __init__(
        self, mesh: Mesh, number: int, in_modes: sparse.csr_array, is_tested: Array, accuracy: float
    ) -> None:
        surface, modes = mesh.surface, mesh.modes
        self.contrast = surface.contrasts[number]
        self.sides = surface.sides(number, mesh.face)
        self.panels = np.flatnonzero(self.sides)
        self.layers, self.of_mesh = layers_of(mesh, self.sides, surface.kernels[number], accuracy)
        is_same = len(self.layers) == modes.count and (self.sides > 0).all()
        # The functions have t for q, since only real modes are stored.
        self.functions = Functions(self.layers, in_modes if is_same else in_modes @ self.of_mesh)

        tests = [
            np.bincount(modes.panel, is_tested & kind) > 0
            for kind in (modes.is_flux, ~modes.is_flux)
        ]
        roles = (
            Role.HAS_FLUX
            + Role.HAS_VALUE
            + Role.TESTS_FLUX * tests[0]
            + Role.TESTS_VALUE * tests[1]
        )
        if len(mesh) > _MANY:
            roles += Role.SINGLE * (_ROUNDING * mesh.lengths < accuracy * mesh.widths)
        of_lines = Role.LINE + Role.HAS_VALUE + Role.TESTS_VALUE * surface.floating.any()
        self.matrix = GalerkinMatrix(
            self.layers,
            np.append(
                roles[self.panels], np.full(len(self.layers.degree) - len(self.panels), of_lines)
            ),
        )
        self._count = len(mesh)

    def integrate(self, known: Sequence[tuple["Cell", Array]]) -> None:
        """Find the near field. Each `known` cell comes with its mesh's number for each panel."""
        lines = np.full(len(self.layers.degree) - len(self.panels), -1)
        self.matrix.integrate(
            [
                (cell.matrix, np.append(cell.numbers[same[self.panels]], lines))
                for cell, same in known
            ]
        )

    def has_defects(self, mesh: Mesh) -> Array:
        """Marks for the mesh's panels whose `defects` are known. All must resolve v for that."""
        kernel = self.layers.kernel
        found = np.zeros(len(mesh), bool)
        missed = (kernel.rate * mesh.lengths / 2) ** (mesh.degree + 2) / factorial(mesh.degree + 2)
        if kernel.rate and mesh.shape.bulges:
            own, sizes = mesh.shape.bulges.is_curved, mesh.shape.sizes_by_degree
            is_beyond = np.arange(sizes.shape[1]) > mesh.degree[own, None] + 1
            missed[own] += _OF_A_BULGE * kernel.rate * (sizes * is_beyond).sum(axis=1)
        if missed[self.panels].max() < _MISSED * self.layers.accuracy and kernel.decay < _STEEPEST:
            found[self.panels] = self.matrix.roles[: len(self.panels)] & Role.TESTS_FLUX > 0
        return found & ~mesh.surface.is_sheet[mesh.face] & (kernel.rate * mesh.lengths < _SMALL)

    def defects(self, mesh: Mesh) -> Array:
        """For each of the mesh's modes of q, what the integrals miss of Green's identity, or 0.

        For the solution v = exp(s d · x), the layers of (∂v/∂n, v) around a cell give ±v / 2 on its
        closed surfaces. The defects are over the panel's mean of v.
        """
        modes, kernel, is_known = mesh.modes, self.layers.kernel, self.has_defects(mesh)
        if not is_known.any():
            return np.zeros(modes.count)
        is_closed = ~mesh.surface.is_sheet[mesh.face]
        slope, value = np.zeros(modes.count), 1.0 * (modes.index == 0)
        if kernel.rate:
            vector = _DIRECTION * (kernel.exponent if kernel.is_complex else -kernel.decay)
            value = mesh.in_modes(lambda x, _: np.exp(x @ vector))
            slope = mesh.in_modes(lambda x, normals: np.exp(x @ vector) * (normals @ vector))
        given = np.where(modes.is_flux, slope, value) * is_closed[modes.panel]
        found = (self.matrix.apply(given[None] @ self.of_mesh, (True, False)) @ self.of_mesh.T)[0]
        means = value[modes.of_value]
        halves = np.sign((found[modes.of_flux] / means).real) * mesh.areas / 2
        found = (found - halves[modes.panel] * value) / means[modes.panel]
        return found * (modes.is_flux & is_known[modes.panel])

    @functools.cached_property
    def numbers(self) -> Array:
        """Its number for each panel of the mesh, or −1; and then one more −1."""
        found = np.full(self._count + 1, -1)
        found[self.panels] = np.arange(len(self.panels))
        return found
