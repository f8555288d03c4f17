"""What is read of a vector field at a point.

A *jet* is u, then ∇u row by row, with ∂uᵢ/∂xⱼ at [i, j], and then the q of `Continuum`. A *site*
is a point with weights for the entries of its jet, or for u alone, and so reads one number.
"""

from dataclasses import dataclass, field

import numpy as np

from madbno._arrays import Array, dots
from madbno.equations._continuum import Moduli
from madbno.summation._points import Points


@dataclass(frozen=True, eq=False)
class Sites(Points):
    """Points with `weights`, (m, d) or (m, d + d² + 1)."""

    weights: Array = field(kw_only=True)

    @classmethod
    def at(cls, points: Points, weights: Array) -> "Sites":
        """The k sites of one point after another, for weights (k, ·) or (m, k, ·)."""
        count, width = weights.shape[-2:]
        anchors, offsets = (
            None if a is None else a.repeat(count, axis=0) for a in (points.anchors, points.offsets)
        )
        assert anchors is not None
        each = np.broadcast_to(weights, (len(points), count, width))
        return cls(anchors, offsets, weights=each.reshape(-1, width))

    @classmethod
    def of_u(cls, points: Points) -> "Sites":
        """Those of the components of u."""
        return cls.at(points, np.eye(points.anchors.shape[1]))

    def __getitem__(self, index: Array | slice) -> "Sites":
        offsets = None if self.offsets is None else self.offsets[index]
        return Sites(self.anchors[index], offsets, weights=self.weights[index])

    @property
    def has_slopes(self) -> bool:
        """Whether they read more than u."""
        return self.weights.shape[1] > self.anchors.shape[1]

    def reading(self, weights: Array) -> "Sites":
        """The same points with other weights."""
        return Sites(self.anchors, self.offsets, weights=weights)

    def scaled(self, power_of_two: float) -> "Sites":
        """The sites that read the same of a field whose coordinates are times this factor."""
        weights = self.weights.copy()
        weights[:, self.anchors.shape[1] :] *= power_of_two
        return Sites(self.anchors * power_of_two, self.shifts() * power_of_two, weights=weights)

    def read(self, jets: Array) -> Array:
        """What they make of jets (b, m, ·) at their points, (b, m)."""
        return np.einsum("bmw,mw->bm", jets[..., : self.weights.shape[1]], self.weights)


def jet(u: Array | float, gradient: Array, q: Array | float) -> Array:
    """Jets, or their weights, from the three parts. The gradient is (..., d, d)."""
    dim = gradient.shape[-1]
    batch = np.broadcast_shapes(np.shape(u)[:-1], gradient.shape[:-2], np.shape(q))
    found = np.empty((*batch, dim + dim * dim + 1))
    found[..., :dim] = u
    found[..., dim:-1] = gradient.reshape(*gradient.shape[:-2], dim * dim)
    found[..., -1] = q
    return found


def of_traction(directions: Array, normals: Array) -> Array:
    """The weights of e · σn / μ, for directions e and normals n, which broadcast."""
    outer = directions[..., :, None] * normals[..., None, :]
    return jet(0.0, outer + outer.swapaxes(-1, -2), -dots(directions, normals))


def of_gradient(dim: int) -> Array:
    """The weights of each entry of ∇u."""
    return np.eye(dim + dim * dim + 1)[dim:-1]


def of_stress(dim: int) -> Array:
    """Those of each entry of σ / μ."""
    return of_traction(np.eye(dim)[:, None], np.eye(dim)).reshape(dim * dim, -1)


def of_pressure(moduli: Moduli) -> Array:
    """Those of the mean pressure over μ, (1, ·): a third of −σ's trace in three dimensions."""
    dilation = 0.0 if moduli.is_incompressible else -2 / 3
    return jet(0.0, dilation * np.eye(moduli.dim), 2 / 3 if moduli.is_plane_stress else 1.0)[None]


def rigid_motions(x: Array) -> Array:
    """The translations and then the rotations about the origin, at points: (3 or 6, m, d)."""
    dim = x.shape[1]
    turns = x[None, :, ::-1] * [-1, 1] if dim == 2 else np.cross(np.eye(3)[:, None], x)
    return np.concatenate([np.broadcast_to(np.eye(dim)[:, None], (dim, *x.shape)), turns])


def spin_of(rates: Array) -> Array:
    """∇u, (..., d, d), of rotations at these rates, (..., 1 or 3)."""
    turns = rigid_motions(np.eye(2 if rates.shape[-1] == 1 else 3))[-rates.shape[-1] :]
    return np.einsum("...k,kji->...ij", rates, turns)
