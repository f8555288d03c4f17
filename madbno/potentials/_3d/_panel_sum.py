"""The layers on panels at many points: through the tree, or as a compressed matrix."""

import functools

import numpy as np
from scipy.spatial import KDTree

from madbno._arrays import Array, norms
from madbno._threads import run_chunks
from madbno.linalg._kernel_matrix import Items
from madbno.linalg._maps import LinearMap
from madbno.linalg._skeleton_matrix import SkeletonMatrix
from madbno.potentials._3d._panel_layers import Functionals, PanelLayers, of_point_charges
from madbno.summation._densities import Densities
from madbno.summation._points import Points
from madbno.summation._sums import FixedSum

# Points that one thread corrects at a time.
_CHUNK = 2048

# The tree's `tol` over that of the layers. It is meant for the worst places of the points.
_OF_TREE = 10.0

# The skeletons' likewise, which holds for the sum of the squares of many errors.
_OF_SKELETONS = 6.0


class NodeSum:
    """The plain rule: functionals at fixed points, of charges or dipoles at a rule's nodes."""

    def __init__(self, layers: PanelLayers, x: Array, functionals: Functionals) -> None:
        self._layers = layers
        self._functionals = functionals
        self._ends = Points(layers.rule.x), Points(x)
        self._normals = layers.panels.normals[layers.rule.panel] if layers.is_double else None

    def apply(self, rows: Array) -> Array:
        """From strengths (b, densities) to (b, points)."""
        factor, direction = self._functionals
        charges = np.ascontiguousarray((self._layers.charges @ rows.T).T)
        densities = Densities(charges)
        if self._normals is not None:
            densities = Densities(None, charges[..., None] * self._normals)
        fields = self._forwards.apply(densities, direction is not None)
        found = fields[:, 0] * factor
        if direction is not None:
            found += np.einsum("bim,mi->bm", fields[:, 1:], direction)
        return found

    def transposed(self, rows: Array) -> Array:
        """From (b, points) to (b, densities), without a conjugate."""
        factor, direction = self._functionals
        charges = rows * factor
        dipoles = None if direction is None else (rows[..., None] * direction).astype(charges.dtype)
        fields = self._backwards.apply(Densities(charges, dipoles), self._normals is not None)
        if self._normals is None:
            return fields[:, 0] @ self._layers.charges
        return np.einsum("bim,mi->bm", fields[:, 1:], self._normals) @ self._layers.charges

    @functools.cached_property
    def _forwards(self) -> FixedSum:
        return FixedSum(self._layers.kernel, *self._ends, _OF_TREE * self._layers.tol)

    @functools.cached_property
    def _backwards(self) -> FixedSum:
        return FixedSum(self._layers.kernel, *self._ends[::-1], _OF_TREE * self._layers.tol)


class PanelSum(LinearMap):
    """From the strengths of the densities to functionals at fixed points.

    It is the plain rule, with the near panels corrected each time, so it needs hardly any set-up
    or memory. For a large batch `compressed` is far faster.
    """

    def __init__(self, layers: PanelLayers, x: Array, functionals: Functionals) -> None:
        self._layers = layers
        self._order = KDTree(x, 32, compact_nodes=False).indices  # Neighbours stay together.
        self._x = x[self._order]
        self._functionals = functionals.only(self._order)
        self.shape = (len(layers), len(x))
        self.dtype = np.result_type(layers.dtype, functionals.factor)
        run_chunks(lambda lo, hi: layers.native.snap(self._x[lo:hi]), len(x), _CHUNK)
        self._far = NodeSum(layers, self._x, self._functionals)

    @property
    def nbytes(self) -> int:
        return 3 * self._x.nbytes

    def apply(self, rows: Array) -> Array:
        found = np.zeros((len(rows), self.shape[1]), np.result_type(rows, self.dtype))
        if not found.size or not rows.size:
            return found
        strengths = self._columns(rows)
        total = self._far.apply(rows)
        for unit, functionals in self._functionals.in_parts():
            fields = np.zeros((self.shape[1], len(rows)), strengths.dtype)
            correct = functools.partial(self._correct, functionals, strengths, fields, False)
            run_chunks(correct, len(fields), _CHUNK)
            total += unit * fields.T
        found[:, self._order] = total
        return found

    def adjoint(self, rows: Array) -> Array:
        if not rows.size or not self.shape[0]:
            return np.zeros((len(rows), self.shape[0]), np.result_type(rows, self.dtype))
        rows = rows[:, self._order].conj()
        fields = self._columns(rows)
        total = self._far.transposed(rows)
        for unit, functionals in self._functionals.in_parts():
            strengths = np.zeros((self.shape[0], len(rows)), fields.dtype)
            for lo in range(0, len(fields), _CHUNK):
                self._correct(functionals, strengths, fields, True, lo, lo + _CHUNK)
            total += unit * strengths.T
        return total.conj()

    def _columns(self, rows: Array) -> Array:
        """For a real kernel, a complex column is then a pair of real ones."""
        return np.ascontiguousarray(rows.T, np.result_type(rows, self._layers.dtype))

    def _correct(
        self,
        functionals: Functionals,
        strengths: Array,
        fields: Array,
        transposed: bool,
        lo: int,
        hi: int,
    ) -> None:
        self._layers.native.add_corrections(
            self._x[lo:hi],
            *functionals.only(slice(lo, hi)),
            strengths.view(float),
            fields[lo:hi].view(float),
            transposed,
        )


def compressed(
    layers: PanelLayers, x: Array, functionals: Functionals, tol: float, single: bool = False
) -> LinearMap:
    """`PanelSum` as a `SkeletonMatrix`. A functional of u errs by about `tol` of the largest u."""
    return SkeletonMatrix(_AtPoints(layers, x, functionals), _OF_SKELETONS * tol, single)


class _AtPoints:
    """The matrix of a `PanelSum`, with each density scaled to a potential of about 1."""

    def __init__(self, layers: PanelLayers, x: Array, functionals: Functionals) -> None:
        self._layers = layers
        self._x = x
        self._functionals = functionals
        self.dtype = np.result_type(layers.dtype, functionals.factor)
        self.wavenumber = layers.kernel.wavenumber
        panels = layers.panels
        own = layers.panel
        scale = np.ones(len(own)) if layers.is_double else 2 / panels.widths[own]
        scale[len(own) - layers.points :] = 1 / panels.areas[len(panels) - layers.points :]
        charges = scale * panels.areas[own]
        sizes = (0 * charges, charges) if layers.is_double else (charges, 0 * charges)
        self.sources = Items(
            panels.centers[own], panels.radii[own], layers.reach[own], scale, *sizes
        )
        # Far from the body u is small, and should still have its digits.
        self.tests = functionals.as_tests(x, np.maximum(norms(x), 1.0))

    def block(self, sources: Array, tests: Array) -> Array:
        return self._layers.matrix(sources, self._x[tests], self._functionals.only(tests))

    def at_proxies(self, sources: Array, proxies: Array) -> Array:
        return self._layers.matrix(sources, proxies, Functionals(np.ones(len(proxies))))

    def of_proxies(self, proxies: Array, tests: Array) -> Array:
        functionals = self._functionals.only(tests)
        return of_point_charges(self._layers.kernel, proxies, self._x[tests], functionals)
