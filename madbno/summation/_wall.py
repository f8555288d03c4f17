"""Blake's images, which bring a Stokes flow to rest on a plane in 3D.

For the normal n, the height z, and a star for the mirror image, each column loses its own image and
gains the flow u = z ∇φ − φ n, with q = 2 n · ∇φ. For the force f at the height h, and for a source,

    φ = (f · n) G* + h f* · ∇G*    and    φ = 2 n · ∇G*.
"""

import math
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._jit import compiled
from madbno.summation._kelvin import COLUMNS, kelvin_matrix


class Wall(NamedTuple):
    """A point of the plane, and its unit normal."""

    point: Array
    normal: Array

    def scaled(self, factor: float) -> "Wall":
        """That for coordinates that are times a factor."""
        return Wall(factor * self.point, self.normal)

    def heights(self, x: Array) -> Array:
        """The signed distances of points (m, 3)."""
        return (x - self.point) @ self.normal

    def images(self, y: Array, scales: Array, x: Array, weights: Array) -> Array:
        """What the wall adds to `kelvin_matrix`, for the same arguments."""
        n, turn = self.normal, np.eye(3) - 2 * np.outer(self.normal, self.normal)
        h, z = ((own[:3].T - self.point + own[3:].T) @ n for own in (y, x))
        y = np.vstack([y[:3], y[3:] - 2 * np.outer(n, h)])
        mirrored = kelvin_matrix(0.5, y, scales, x, weights).reshape(len(h), COLUMNS, len(z))
        mirrored[:, :3] = turn @ mirrored[:, :3]
        # A site reads α φ + β · ∇φ + Γ : ∇∇φ.
        of_u, of_slopes, of_q = np.split(np.pad(weights, [(0, 13 - len(weights)), (0, 0)]), [3, 12])
        b = of_slopes.T.reshape(-1, 3, 3)
        beta = (z * of_u + 2 * of_q * n[:, None]).T + b @ n - n @ b
        gamma = z[:, None, None] * (b + b.swapaxes(1, 2)) / 2
        found = np.empty(mirrored.shape)
        y, x, alpha, beta, gamma = map(np.ascontiguousarray, (y.T, x.T, -n @ of_u, beta, gamma))
        _of_potentials(y, x, alpha, beta, gamma, found)
        factors = np.zeros((len(h), COLUMNS, 4))
        factors[:, :3, 0] = scales[0, :, None] * n
        factors[:, :3, 1:] = (scales[0] * h)[:, None, None] * turn
        factors[:, 3, 1:] = 2 * scales[1, :, None] * n
        return (factors @ found - mirrored).reshape(COLUMNS * len(h), len(z))


@compiled
def _of_potentials(y: Array, x: Array, alpha: Array, beta: Array, gamma: Array, out: Array) -> None:
    """What the sites read for φ = G, and for its three derivatives: (s, 4, m)."""
    for j in range(len(y)):
        for t in range(len(x)):
            d = (
                (x[t, 0] - y[j, 0]) + (x[t, 3] - y[j, 3]),
                (x[t, 1] - y[j, 1]) + (x[t, 4] - y[j, 4]),
                (x[t, 2] - y[j, 2]) + (x[t, 5] - y[j, 5]),
            )
            inverse = 1 / (d[0] * d[0] + d[1] * d[1] + d[2] * d[2])
            g = math.sqrt(inverse) / (4 * math.pi)
            along = bend = 0.0
            for k in range(3):
                turned = gamma[t, k, 0] * d[0] + gamma[t, k, 1] * d[1] + gamma[t, k, 2] * d[2]
                out[j, 1 + k, t] = beta[t, k] - 6 * inverse * turned
                along += beta[t, k] * d[k] + gamma[t, k, k]
                bend += inverse * turned * d[k]
            out[j, 0, t] = g * (alpha[t] - inverse * (along - 3 * bend))
            radial = alpha[t] - inverse * (3 * along - 15 * bend)
            for k in range(3):
                out[j, 1 + k, t] = -g * inverse * (out[j, 1 + k, t] + radial * d[k])
