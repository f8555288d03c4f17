"""Basis functions whose strengths are read off the data, and not fitted.

No sum of smooth solutions jumps. Where u jumps at a corner c, it is that of a dislocation there,
with an opposite one at a point c′ outside. For w = z − c, w′ = z − c′ and a complex A,

    u = 2iκA arg(w / w′) − Ā (w / w̄ − w′ / w̄′),    q = −8ν Re(A / w − A / w′).

In a medium that is incompressible, or nearly so, a uniform pressure may dwarf all else, and so be
too large for a fit whose strengths must stay near 1. It is that of the *dilation*.
"""

from dataclasses import dataclass

import numpy as np

from madbno._arrays import Array
from madbno.equations._continuum import Moduli
from madbno.linalg._ridge import Fit
from madbno.summation._jets import Sites, jet

# A point on a corner is read this share of the way to its partner, but inside.
_ON_A_CORNER = 1e-30

# The entries of the jets that are formed at once.
_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Prescribed:
    """Two dislocations at each of the `corners`, for A = 1 and i, and then any dilation."""

    moduli: Moduli
    corners: Array  # (k, d)
    partners: Array  # From each corner to its c′, which is opposite to the bisector.
    center: Array
    dilation: float = 0.0  # The pressure of the dilation, or 0 for none.

    def __len__(self) -> int:
        return 2 * len(self.corners) + bool(self.dilation)

    def matrix(self, sites: Sites) -> Array:
        """What each site reads of each, (len, m)."""
        found = np.empty((len(self), len(sites)))
        step = 1 + _AT_ONCE // max(len(sites), 1)
        for lo in range(0, len(self.corners), step):
            some = slice(lo, min(lo + step, len(self.corners)))
            found[2 * some.start : 2 * some.stop] = self._dislocations(some, sites)
        if self.dilation:
            dim, ratio = self.moduli.dim, self.moduli.ratio
            rate = (2 * ratio - 1) / (2 * ratio * dim)
            jets = jet(rate * sites.relative_to(self.center), rate * np.eye(dim), 1.0)
            found[-1] = self.dilation * sites.read(jets[None])[0]
        return found

    def _dislocations(self, some: slice, sites: Sites) -> Array:
        partners = self.partners[some, None] @ [1, 1j]
        w = ((sites.anchors - self.corners[some, None]) + sites.shifts()) @ [1, 1j]
        w = np.where(w == 0, -_ON_A_CORNER * partners, w)[:, None]
        other, a = w - partners[..., None], np.array([[1], [1j]])
        kappa, weights = 3 - 4 * self.moduli.ratio, sites.weights
        turns = w / w.conj(), other / other.conj()
        u = 2j * kappa * a * np.angle(w / other) - a.conj() * (turns[0] - turns[1])
        found = u.real * weights[:, 0] + u.imag * weights[:, 1]
        if sites.has_slopes:
            poles = 1 / w - 1 / other
            by_z = kappa * a * poles - (a * poles).conj()
            by_conjugate = a.conj() * (turns[0] / w.conj() - turns[1] / other.conj())
            by_conjugate = by_conjugate - kappa * a * poles.conj()
            for j, slope in enumerate((by_z + by_conjugate, 1j * (by_z - by_conjugate))):
                found += slope.real * weights[:, 2 + j] + slope.imag * weights[:, 4 + j]
            found -= 8 * self.moduli.ratio * (a * poles).real * weights[:, -1]
        return found.reshape(2 * len(found), len(sites))


@dataclass(frozen=True, eq=False)
class AfterPrescribed:
    """A `Fit` whose last k data are the last k strengths. `fit` takes what those leave."""

    fit: Fit
    traces: Array  # (k, the other data)

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        """The strengths of the fitted functions, and then those of the prescribed ones."""
        rest, own = np.hsplit(data, [self.traces.shape[1]])
        return np.hstack([self.fit.strengths(rest - own @ self.traces), own])

    def regress(self, outputs: Array) -> Array:
        """The matrix from the data to results whose values for all the functions are given."""
        rest, own = np.vsplit(outputs, [len(outputs) - len(self.traces)])
        found = self.fit.regress(rest)
        return np.vstack([found, own - self.traces @ found])
