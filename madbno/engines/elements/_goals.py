"""Goals: sets of results that are linear in the coefficients, with the error that each may have."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots, spiral
from madbno._memory import rows_at_once
from madbno.engines._derivatives import OF_A_DERIVATIVE
from madbno.engines.elements._adjoint import Adjoint
from madbno.engines.elements._data_errors import DataErrors
from madbno.engines.elements._level import Level
from madbno.engines.elements._nodal_flux import close_to_creases, flux_at_nodes
from madbno.engines.elements._surface import Surface
from madbno.linalg._backend import HOST, Backend
from madbno.linalg._maps import Chain, LinearMap, Matrix, Select, SparseMatrix
from madbno.potentials._3d._panel_layers import Density, PanelLayers
from madbno.potentials._integral import unit_solution
from madbno.sources._free_fields import waves
from madbno.summation._points import Points

# Where the flux is unknown on both sides of a part's rim, the integrals' errors act as this × that
# misfit along it. A Robin side counts so many times, however small its α: the test functions that
# would tie its flux to its data vanish at a held rim.
_AT_A_RIM = 3.0
_ROBIN_GRIP = 2.5

# The flux at nodes close to a singular crease is taken to be at most so many times that elsewhere.
_BESIDE_A_CREASE = 3.0

# The further directions in which the size of a far field, and of its error, is sought.
_DIRECTIONS = 24

# A far field that is weaker than this × |u| × the size counts as none.
_FAINTEST = 1e-7

# The share of its error that the estimate of ∂u/∂n may take on curved panels. Bulges add modes
# that fall more slowly than the solution's.
_IF_CURVED = 0.7


class Sizes(NamedTuple):
    """Lower bounds on the largest |u| of some solutions."""

    outer: Array  # On the user's boundary,
    whole: Array  # and on the seams too.


class Envelope(NamedTuple):
    """The size of the top modes beside some results, since their own sum may vanish by chance."""

    modes: LinearMap  # From the coefficients to the top modes of some panels, in units of u.
    sums: LinearMap  # From those to their panels.
    panels: Array
    results: Array  # The results that lie close to a panel,
    nearest: Array  # which of the `panels` that is,
    shares: Array  # and the share of its error that they see.
    noise: Array  # What the integrals' errors may add to each, over the size of u.

    def of(self, differences: Array, on: Backend) -> Array:
        """The errors of the `results`, (b, results)."""
        squares = on.apply(self.sums, abs(on.apply(self.modes, differences)) ** 2)
        return (squares**0.5)[:, self.nearest] * on.array(self.shares)


@dataclass(eq=False)
class Reading:
    """A goal on one level."""

    level: Level
    results: LinearMap  # From the coefficients.
    envelope: Envelope | None = None
    rows: int = 0  # The right-hand sides that it has served.
    adjoint: Adjoint | None = None
    compared: int = 0  # The rows that were solved beside the adjoint,
    margin: float = 1.0  # and the most by which their estimates were the larger.

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.results.nbytes + (self.adjoint.nbytes if self.adjoint else 0)


class Goal(ABC):
    """The user gets the first `shown` results. Any others only make the estimate safer."""

    shown: int
    name = "u"
    is_of_values = False  # Whether its errors are those of u, relative to its size.
    is_promised = True  # Whether it must meet its tolerance, or else is only improved.
    is_derivative = False  # Whether it magnifies the errors of single modes.
    for_batches = False  # Whether many right-hand sides are to come.
    _reading: Reading | None = None

    def __init__(self, surface: Surface) -> None:
        self.surface = surface

    def on(self, level: Level) -> Reading:
        """Its reading, of which it keeps the last."""
        reading = self._reading
        if reading is None or reading.level is not level:
            reading = self._reading = self._read(level)
        return reading

    def shown_on(self, level: Level) -> LinearMap:
        """From the coefficients to the results that the user gets."""
        results = self.on(level).results
        return Chain(results, Select(results.shape[1], slice(self.shown)))

    def for_a_matrix(self, level: Level) -> LinearMap:
        """`shown_on`, in the form that keeps the energy of rough data."""
        return self.shown_on(level)

    def unstored(self) -> "Goal":
        """The same results, for a level that may serve only once."""
        if not self.for_batches:
            return self
        found = copy.copy(self)
        found.for_batches = False
        return found

    @property
    def nbytes(self) -> int:
        """The memory of that reading."""
        return 0 if self._reading is None else self._reading.nbytes

    def noise(self, level: Level, sizes: Sizes) -> Array | float:
        """The errors (b, m) that the integrals leave, beyond those of their model."""
        return 0.0

    @abstractmethod
    def _read(self, level: Level) -> Reading:
        """A new reading."""

    @abstractmethod
    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        """What `tol` is relative to, for results (b, m): (b, m) or (b, 1).

        The goals of plans and of the boundary map find it on any backend.
        """


class Fluxes(Goal):
    """∫ a ∂u/∂n over some parts, in units of the domain's own coefficient."""

    name = "a flux"

    def __init__(self, surface: Surface, parts: list[str]) -> None:
        super().__init__(surface)
        self.parts = parts
        self.shown = len(parts)

    def _read(self, level: Level) -> Reading:
        mesh, domain = level.mesh, self.surface.domain
        part, panel = np.nonzero([domain.pieces_of([each])[mesh.face] for each in self.parts])
        entries = mesh.areas[panel] / self.surface.scale, (mesh.modes.of_flux[panel], part)
        return Reading(
            level,
            SparseMatrix(
                level.system.in_modes @ sparse.csr_array(entries, (mesh.modes.count, self.shown))
            ),
        )

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        return np.maximum(np.abs(values), np.outer(sizes.outer, self._least))

    def noise(self, level: Level, sizes: Sizes) -> Array:
        return _AT_A_RIM * level.system.accuracy * np.outer(sizes.outer, self._rims)

    @functools.cached_property
    def _rims(self) -> list[float]:
        surface, errors = self.surface, DataErrors(self.surface)
        grip = surface.is_held + _ROBIN_GRIP * (surface.stiffness != 0)
        grip = grip[surface.boundary.mesh.face[errors.triangles]]
        return [errors.rim(part, grip).sum() for part in self.parts]

    @functools.cached_property
    def _least(self) -> list[float]:
        return [
            self.surface.conditions.scale_of_flux(part, np.zeros(1), np.ones(1))[0]
            for part in self.parts
        ]


class Moments(Goal):
    """∫ φ a ∂u/∂n for some polynomials φ on the roots. Their sum follows, which is a flux."""

    name = "the fluxes of the vertices or the cells"

    def __init__(self, surface: Surface, tests: sparse.csr_array) -> None:
        super().__init__(surface)
        self.shown = tests.shape[1]
        self._tests = tests

    def _read(self, level: Level) -> Reading:
        every = sparse.hstack([self._tests, sparse.csr_array(self._tests.sum(axis=1)[:, None])])
        weighted = sparse.diags_array(self.surface.conditions.flux_weights) @ every
        return Reading(level, Chain(level.data.fitted_flux(), SparseMatrix(weighted)))

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        conditions, total = self.surface.conditions, self._tests.sum(axis=1)[:, None]
        each = conditions.scale_of_moments(self._tests, values[:, :-1], sizes.outer)
        of_sum = conditions.scale_of_moments(total, values[:, -1:], sizes.outer)
        return np.column_stack([np.outer(OF_A_DERIVATIVE * each, np.ones(self.shown)), of_sum])


class NormalDerivatives(Goal):
    """∂u/∂n at the nodes of the roots; on a sheet, its sum over both faces.

    Its means against 1 and the coordinates follow, which must meet `tol` as a flux does. Nodes that
    are not `checked` lie beside a jump. Close to a singular crease only the means are promised.
    """

    name = "∂u/∂n"
    is_derivative = True

    def __init__(self, surface: Surface, nodes: Array, checked: Array, is_promised: bool) -> None:
        super().__init__(surface)
        self.is_promised = is_promised
        self.shown = len(nodes)
        self._nodes = nodes
        self._checked = checked
        self._is_close: Array | None = None

    def _read(self, level: Level) -> Reading:
        if self._is_close is None:
            self._is_close = close_to_creases(level.mesh)
        every, boundary, nodes = (
            flux_at_nodes(level, self._is_close),
            self.surface.boundary,
            self._nodes,
        )
        weights = boundary.weights[nodes] * self._checked
        smooth = np.insert(boundary.local_nodes[nodes] / self.surface.problem.size, 0, 1, axis=1)
        means = smooth * (weights / (weights.sum() + 1e-300))[:, None]
        chosen = sparse.eye_array(every.shape[1], format="csc")[:, nodes]
        self._is_free = ~self._checked | (self._is_close[nodes] & self.is_promised)
        both = sparse.hstack([chosen, chosen @ sparse.csr_array(means)])
        return Reading(level, Chain(every, SparseMatrix(both)))

    def for_a_matrix(self, level: Level) -> LinearMap:
        return Chain(level.data.fitted_flux(), Select(len(self.surface.boundary), self._nodes))

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        least = sizes.outer / self.surface.domain.frame.size
        largest = on.largest(values[:, np.flatnonzero(self._checked)])
        if len(clear := np.flatnonzero(~self._is_free)):
            # What the closest nodes take up may be far above the flux there.
            largest = -on.maximum(-largest, -_BESIDE_A_CREASE * on.largest(values[:, clear]))
        largest = on.maximum(largest, least)
        allowed = OF_A_DERIVATIVE * (_IF_CURVED if self.surface.domain.facets.bulges else 1.0)
        of_nodes = allowed * largest[:, None] + on.array(np.where(self._is_free, np.inf, 0))
        means = values[:, self.shown :]
        return on.joined([of_nodes, on.maximum(on.largest(means), least)[:, None] + 0 * abs(means)])


class Integral(Goal):
    """∮ (u ∂φ/∂n − φ ∂u/∂n) around each cell, for Lφ = 1. It is ∫ u, less the sources' ∫ φ Lu."""

    name = "the integral"
    shown = 1

    def _read(self, level: Level) -> Reading:
        surface = self.surface
        total = 0.0
        for kernel, (cell, factors) in zip(
            surface.users_kernels, level.system.each_cell(), strict=True
        ):
            layers = cell.layers
            phi, gradient = unit_solution(kernel, surface.domain, layers.nodes / surface.scale)
            slopes = dots(gradient, layers.normals) / surface.scale
            modes = layers.paired_with(phi[None], slopes[None])[0]
            total = total - factors * (cell.functions.modes @ modes) / surface.scale
        return Reading(level, Matrix(np.reshape(total, (-1, 1))))

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        return np.maximum(np.abs(values), sizes.whole[:, None] * self.surface.problem.whole.measure)


class FarField(Goal):
    """F(d) = ∮ (q e − u ∂e/∂n) / 4π around the outer cell, for e(y) = exp(−ik d · y)."""

    name = "the far field"

    def __init__(self, surface: Surface, directions: Array) -> None:
        super().__init__(surface)
        self.shown = len(directions)
        self._directions = np.vstack([directions, spiral(_DIRECTIONS)])

    def _read(self, level: Level) -> Reading:
        cell, factors = next(level.system.each_cell())
        to_modes = SparseMatrix(sparse.diags_array(factors) @ cell.functions.modes)
        return Reading(
            level, Chain(to_modes, _Radiated(cell.layers, self._directions, self.surface))
        )

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        # F is measured from the origin, which a lossy wave makes a factor for each direction.
        shifts = np.exp(
            self.surface.problem.kernel.decay * self._directions @ self.surface.domain.frame.center
        )
        largest = np.abs(values / shifts).max(axis=1)
        return (
            np.maximum(largest, _FAINTEST * sizes.whole * self.surface.domain.frame.size)[:, None]
            * shifts
        )


class _Radiated(LinearMap):
    """From rows of modes to the far field, in the user's units."""

    def __init__(self, layers: PanelLayers, directions: Array, surface: Surface) -> None:
        self._layers = layers
        self._vectors = -layers.kernel.parameter * directions
        self._factors = np.exp(1j * self._vectors @ surface.domain.frame.center * surface.scale) / (
            4 * np.pi * surface.scale
        )
        self.shape = (len(layers), len(directions))
        self.dtype = np.dtype(complex)

    @property
    def nbytes(self) -> int:
        return 0

    def apply(self, rows: Array) -> Array:
        layers = self._layers
        dipoles = layers.weigh(rows, Density.VALUE)[:, None] * layers.normals.T
        sources = np.concatenate([layers.weigh(rows, Density.FLUX)[:, None], dipoles], axis=1)
        found = np.empty((len(rows), self.shape[1]), complex)
        for some, weights, e in self._waves():
            sums = (sources.reshape(-1, e.shape[1]) @ e.T).reshape(len(rows), 4, -1)
            found[:, some] = (sums * weights).sum(axis=1)
        return found

    def adjoint(self, rows: Array) -> Array:
        layers = self._layers
        sums = sum((rows[:, None, some].conj() * weights) @ e for some, weights, e in self._waves())
        assert isinstance(sums, np.ndarray)
        return layers.paired_with(sums[:, 0], -(sums[:, 1:] * layers.normals.T).sum(axis=1)).conj()

    def _waves(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some directions, the factors of a charge's and a dipole's sums, and e at the nodes."""
        nodes = Points(self._layers.nodes)
        step = rows_at_once(8 * len(nodes), 256)
        for some in (slice(lo, lo + step) for lo in range(0, self.shape[1], step)):
            vectors = self._vectors[some]
            yield (
                some,
                np.insert(-1j * vectors.T, 0, 1, axis=0) * self._factors[some],
                waves(vectors, nodes),
            )
