"""The volume potential of a polynomial f on each triangle, as integrals along the sides.

With a polynomial P for which L P = f, Green's formula gives

    ∫_T G f = −χ_T P + ∮ (G ∂P/∂n − P ∂G/∂n_y) ds,

where χ_T is 1 on the triangle. Its derivative ∂ᵢ is the same for ∂ᵢP, less ∮ G f nᵢ ds, so a
gradient needs no kernel that is more singular. A *component* is 0 for the potential, and 1 or 2
for its derivatives.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, as_complex
from madbno._memory import require_memory
from madbno.geometry._2d._triangles import Triangles, barycentric
from madbno.polynomials._gauss import gauss
from madbno.potentials._2d import _polynomials
from madbno.potentials._2d._arc_sum import ArcSum, Neighbourhoods
from madbno.potentials._2d._cauchy import windings
from madbno.potentials._2d._ghosts import Ghosts
from madbno.potentials._near_field import SumOptions

# Nodes on a side beyond the degree of f; and degrees of P beyond it, where its series has no end.
_MORE_NODES = 8
_MORE_DEGREES = 8

# Numbers in the work arrays of the sources that are handled at once.
_CHUNK_VALUES = 2**23


class Layers(NamedTuple):
    """The polynomials P, and the densities (b, arcs, order) that they leave on the sides."""

    polynomials: Array
    sigma: Array
    mu: Array


class Reduction:
    """Takes the modes of f on a mesh to `Layers`, on its triangles and then its ghosts.

    Straight sides may each be cut into several `pieces`.
    """

    def __init__(
        self, mesh: Triangles, ghosts: Ghosts, degree: int, shift: complex, pieces: int = 1
    ) -> None:
        self.triangles = triangles = Triangles.join([mesh, ghosts.triangles])
        self.count = len(mesh)
        self.degree = degree
        self.ghosts = ghosts
        self._shift = shift
        self.owner = np.append(np.arange(len(mesh)), ghosts.owner)
        self.order = degree + _MORE_NODES
        self.top = degree + (_MORE_DEGREES if shift else 2)
        self.arcs, self.arc, self.sign = triangles.edges()
        if pieces > 1:
            self.arcs = self.arcs.cut(pieces)
            self.arc = (pieces * self.arc[..., None] + np.arange(pieces)).reshape(
                len(triangles), -1
            )
            self.sign = self.sign.repeat(pieces, axis=1)
        t = gauss(self.order)[0]
        sides = self.arc.size
        self._local = triangles.local(self.arcs.at(t)[self.arc].reshape(len(triangles), -1))
        self._normals = -1j * self.arcs.velocity(t)[self.arc].reshape(len(triangles), -1)
        entries = (self.sign.ravel(), (self.arc.ravel(), np.arange(sides)))
        self._jumps = sparse.csr_array(entries, (len(self.arcs), sides))

    def of(self, modes: Array, component: int) -> Layers:
        """The layers for real modes (b, triangles, modes), with one density on each arc."""
        p, sigma, mu = self.on_sides(modes, component)
        return Layers(p, self._summed(sigma), self._summed(mu))

    def on_sides(self, modes: Array, component: int) -> Layers:
        """The layers with each triangle's own densities, (b, triangles, 3 × order), unsigned."""
        triangles = self.triangles
        ghosts = self.ghosts
        f = _polynomials.from_modes(modes, self.degree)
        if len(ghosts.owner):
            f = np.hstack([f, np.zeros((len(f), len(ghosts.owner), *f.shape[2:]))])
            linear = np.einsum("bgm,gmi->bgi", modes[:, ghosts.owner], ghosts.reading)
            f[:, self.count :, [0, 0, 1], [0, 1, 0]] = linear
        p = _polynomials.particular(triangles, f, self._shift, self.top)
        if component:
            p = _polynomials.derivative(triangles, p, component - 1)
        sigma = np.zeros((len(modes), *self._local.shape), p.dtype)
        for axis, normal in enumerate((self._normals.real, self._normals.imag)):
            flux = _polynomials.derivative(triangles, p, axis)
            if component == 1 + axis:
                flux[:, :, : f.shape[2], : f.shape[3]] -= f
            sigma += _polynomials.evaluate_each(flux, self._local) * normal
        return Layers(p, sigma, _polynomials.evaluate_each(p, self._local))

    def _summed(self, densities: Array) -> Array:
        by_side = densities.reshape(len(densities), -1, self.order).transpose(1, 0, 2)
        summed = self._jumps @ by_side.reshape(len(by_side), -1)
        return summed.reshape(len(self.arcs), -1, self.order).transpose(1, 0, 2)


class PointLocation:
    """The triangles that hold each target, as pairs in the order of the triangles.

    χ comes from the same angles as the sides' double layers, so the two jump together, also for
    a target on a side or a corner.
    """

    def __init__(self, reduction: Reduction, targets: Array, around: Neighbourhoods) -> None:
        triangles = reduction.triangles
        arcs = reduction.arcs
        bulge = 1.5 * (triangles.sides.reach() * np.abs(triangles.sides.half)).max(axis=1)
        center = triangles.corners.mean(axis=1)
        radius = 1.001 * np.abs(triangles.corners - center[:, None]).max(axis=1) + bulge
        triangle, target = around.pairs(center, radius)
        local = triangles.local(targets[target], triangle)
        depth = barycentric(local).min(axis=1)
        margin = (1e-4 + bulge / triangles.height)[triangle]
        chi = (depth > 0).astype(float)
        unsure = np.flatnonzero(np.abs(depth) < margin)
        loops = reduction.arc[triangle[unsure]], reduction.sign[triangle[unsure]]
        chi[unsure] = windings(arcs.start, arcs.end, arcs.bulge, *loops, targets[target[unsure]])
        held = chi != 0
        self.target, self.local, self.chi = target[held], local[held], chi[held]
        self.starts = np.searchsorted(triangle[held], np.arange(len(triangles) + 1))
        entries = (self.chi, (self.target, np.arange(held.sum())))
        self._gather = sparse.csr_array(entries, (len(targets), held.sum()))

    def sum(self, polynomials: Array) -> Array:
        """Σ χ P, (b, m)."""
        return (self._gather @ _polynomials.evaluate(polynomials, self.starts, self.local).T).T


class Potential:
    """∫ G f at fixed targets. All the geometric work is done once, here."""

    def __init__(self, reduction: Reduction, targets: Array, options: SumOptions) -> None:
        needed = 60 * reduction.order * len(targets)
        require_memory(
            needed, f"a volume potential at {len(targets):,} points", "Take them in parts."
        )
        self.reduction = reduction
        self.options = options
        self.targets = targets
        around = Neighbourhoods(targets)
        self.sides = ArcSum(options, reduction.arcs, reduction.order, targets, around)
        self.holders = PointLocation(reduction, targets, around)

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return self.sides.nbytes + 64 * len(self.targets)

    def apply(self, modes: Array, component: int = 0) -> Array:
        """One component, (b, m), for modes (b, triangles, modes)."""
        if np.iscomplexobj(modes):
            return as_complex(self.apply(np.concatenate([modes.real, modes.imag]), component))
        is_complex = self.options.kernel.is_complex and not self.options.real_kernel
        values = np.empty((len(modes), len(self.targets)), complex if is_complex else float)
        each = modes.shape[1] * (self.reduction.top + 1) ** 2 + self.sides.pairs + len(self.targets)
        step = max(1, _CHUNK_VALUES // each)
        for first in range(0, len(modes) if values.size else 0, step):
            p, sigma, mu = self.reduction.of(modes[first : first + step], component)
            values[first : first + step] = self.sides.apply(sigma, mu) - self.holders.sum(p)
        return values
