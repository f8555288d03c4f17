"""Green's formula S q − D u for polynomials q and u on panels.

This module, `_galerkin` and `_panel_fields` are all that knows how a panel is integrated. A panel
of degree p has a q of that degree, and a u of one more. A *row of modes* holds the coefficients of
q and then of u, for one panel after another.

Far from a panel its *plain rule* serves. Within its *reach*, closed forms correct that; or
on a curved panel, a quadrature along rays. There the modes of q are those of q times the stretch,
so all weights are the skeleton's, and a normal carries the stretch.
"""

import functools
from collections.abc import Callable
from enum import IntEnum

import numpy as np
from scipy import sparse, special

from madbno._arrays import Array, as_complex, norms
from madbno._threads import run_chunks
from madbno.equations._equation import Kernel
from madbno.geometry._3d._bulges import Triangles
from madbno.geometry._3d._vectors import areas, sides
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d import _native
from madbno.potentials._3d._panel_maps import maps_of
from madbno.summation._tree import instruction_level

HIGHEST_DEGREE = _panel_modes.HIGHEST - 1

# The degrees of the rules of `_simplex` that serve as plain rules.
_RULES = (1, 2, 4, 5, 6, 8, 10, 12)

# A rule that is exact for m degrees beyond q has an error of this × (2 d / r)^−(m + 1) at the
# distance d from a panel of radius r. Its error on a wave is a factor × (kr)ⁿ / n!, for the first
# degree n of the wave that it misses: with a constant, and with a top mode. All were measured on
# the problems of benchmarks/mesh_problems.py.
_OF_DISTANCE = 0.0015
_OF_PHASE = 0.004, 2.5e-4

# On a curved panel, this × its bend adds to that r / 2d.
_OF_A_BEND = 0.7

# Thin panels lie side by side, so their errors add up. From this length over the width on they grow
# in proportion, by at most the second number.
_THIN = 2.5, 6.0

# It must be exact for as many degrees beyond q as q has, up to this, or high modes would alias.
_SPARE = 3

# The reach over the radius, at least, and at most unless no rule allows that.
_REACH = 1.7, 3.6

# The panels that a thread takes at a time.
_CHUNK = 4096


class Density(IntEnum):
    """What is taken of a row of modes."""

    FLUX = 0
    VALUE = 1
    CURL = 2  # ∇u × n, by component.


def flux_modes(degree: Array) -> Array:
    """The modes of q. Degree 1 has the symmetric quadratic too, which sees three equal creases."""
    return _panel_modes.count(degree) + (degree == 1)


def first_modes(degree: Array) -> Array:
    """Where each panel starts in a row of modes, followed by the length of that."""
    return np.append(0, np.cumsum(flux_modes(degree) + _panel_modes.count(degree + 1)))


class PanelLayers:
    """Triangles, counter-clockwise about their normals, with a degree for each.

    `accuracy` is the error of the integrals, over the size that a layer has on its own panel.
    """

    def __init__(self, kernel: Kernel, shape: Triangles, degree: Array, accuracy: float) -> None:
        self.kernel = kernel
        self.shape = shape
        self.corners = corners = np.ascontiguousarray(shape.corners)
        self.degree = degree
        self.accuracy = accuracy
        self.first = first_modes(degree)
        self.dtype = np.dtype(complex if kernel.is_complex else float)
        self.radii = norms(shape.chords - shape.centers[:, None]).max(axis=1)
        self._maps = maps_of(shape, accuracy)
        self._bends = np.zeros(len(shape))
        self._bends[shape.bulges.is_curved] = _OF_A_BEND * self._maps.bends
        # Each panel's length over its width.
        self.aspects = sides(corners).max(axis=1) ** 2 / (2 * norms(areas(corners)) + 1e-300)
        self._errors = _OF_DISTANCE * np.clip(self.aspects / _THIN[0], 1.0, _THIN[1])
        missed = np.array([_simplex.exactness(2, each) for each in _RULES]) + 1
        spare = missed - degree[:, None]
        is_fine = (spare > np.minimum(degree, _SPARE)[:, None]) & (
            _reach(np.maximum(spare, 1), self._errors[:, None] / accuracy, self._bends[:, None])
            <= _REACH[1]
        )
        if kernel.rate:
            phase = kernel.rate * self.radii[:, None]
            for factor, n in zip(_OF_PHASE, (missed, np.maximum(spare, 1)), strict=True):
                is_fine &= factor * phase**n / special.factorial(n) <= accuracy
        is_fine[:, -1] = True
        self._rule = is_fine.argmax(axis=1)
        self._spare = missed[self._rule] - degree
        self.node_counts = _panel_modes.count(np.array(_RULES))[self._rule]

    def __len__(self) -> int:
        """The length of a row of modes."""
        return int(self.first[-1])

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "native"}

    @functools.cached_property
    def native(self) -> _native.Layers:
        """The same panels in C++."""
        kernel = self.kernel
        shapes = np.column_stack(
            [self.degree + 1, flux_modes(self.degree), self._rule, self.shape.bulges.packed().row]
        )
        arguments = kernel.name, kernel.parameter, instruction_level(), self.corners, shapes
        return _native.Layers(_tables(), *arguments, *self._maps)

    @functools.cached_property
    def nodes(self) -> Array:
        """The nodes of the plain rules."""
        return self.native.nodes().reshape(-1, 3)

    @functools.cached_property
    def normals(self) -> Array:
        """The normal at each node, times the stretch."""
        return self.native.normals().reshape(-1, 3)

    @functools.cached_property
    def is_flux(self) -> Array:
        """Marks for the modes of q."""
        counts = np.column_stack([flux_modes(self.degree), _panel_modes.count(self.degree + 1)])
        return np.repeat(np.tile([True, False], len(counts)), counts.ravel())

    def reach(self, accuracy: Array | float) -> Array:
        """The distance from each centre beyond which the plain rule is that accurate."""
        return self.radii * _reach(self._spare, self._errors / accuracy, self._bends)

    def weigh(self, rows: Array, density: Density) -> Array:
        """A density times the weights of the nodes: (b, nodes), or (b, 3, nodes) for the curl."""

        def real(modes: Array) -> Array:
            shape = (3, len(self.nodes)) if density is Density.CURL else (len(self.nodes),)
            values = np.empty((len(modes), *shape))
            work = functools.partial(self.native.at_nodes, density, modes, values, False)
            run_chunks(work, len(self.degree), _CHUNK)
            return values

        return on_real_rows(real, rows)

    def weigh_sparse(self, rows: sparse.csr_array, density: Density) -> list[sparse.csr_array]:
        """`weigh` for real functions of low degree, with a matrix for each component."""
        first = self.first[:-1] + (density is not Density.FLUX) * flux_modes(self.degree)
        counts = flux_modes(self.degree) if density is Density.FLUX else self.first[1:] - first
        index = rows.indices - first[np.searchsorted(self.first, rows.indices, "right") - 1]
        each = np.arange(index.max(initial=0) + 1)[:, None]
        modes = first + np.minimum(each, counts - 1)
        units = np.zeros((len(each), len(self)))
        units[each, modes] = each < counts
        weights = self.weigh(units, density).reshape(len(each), -1, len(self.nodes))
        columns = np.repeat(modes, self.node_counts, axis=1).T.ravel()
        starts, shape = len(each) * np.arange(len(self.nodes) + 1), (len(self), len(self.nodes))
        return [
            rows @ sparse.csc_array((own.ravel(), columns, starts), shape)
            for own in weights.transpose(1, 2, 0)
        ]

    def test(self, values: Array, density: Density) -> Array:
        """The transpose of `weigh`: the integrals of functions against the modes."""

        def real(own: Array) -> Array:
            modes = np.zeros((len(own), len(self)))
            work = functools.partial(self.native.at_nodes, density, modes, own, True)
            run_chunks(work, len(self.degree), _CHUNK)
            return modes

        return on_real_rows(real, values)

    def paired_with(self, values: Array, slopes: Array) -> Array:
        """∮ (q w − u ∂w/∂n) for each mode, from w and ∂w/∂n at the nodes, (b, nodes)."""
        return self.test(values, Density.FLUX) - self.test(slopes, Density.VALUE)


def on_real_rows(linear: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a linear function of contiguous real rows to rows that may be complex."""
    if not np.iscomplexobj(rows):
        return linear(np.require(rows, float, ["C", "W"]))
    return as_complex(linear(np.ascontiguousarray(np.concatenate([rows.real, rows.imag]))))


def _reach(spare: Array, excess: Array, bends: Array) -> Array:
    ratios = excess ** (-1 / spare)
    return np.maximum(_REACH[0], 0.5 / np.maximum(ratios - bends, ratios / 8))


@functools.cache
def _tables() -> _native.Tables:
    basis = _panel_modes.in_monomials(_panel_modes.HIGHEST)
    return _native.Tables(basis, _panel_modes.slopes(), [_simplex.rule(2, n) for n in _RULES])
