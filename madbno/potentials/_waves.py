"""Sources that vary slowly all over a domain, as sums of plane waves.

For Δu + σu = f, the source cos(k · x) has the particular solution cos(k · x) / (σ − k²).
So such sources need no volume integral. The waves of a disk of vectors k span, to rounding, all
functions that are no faster, and a least-squares fit at the nodes shows whether a source is one.
"""

import math

import numpy as np
from scipy import linalg

from madbno._arrays import EPS, Array, norms, times_real
from madbno._threads import run_chunks
from madbno.potentials._volume import Volume

# For so many radians r across the domain, the vectors k are a + b r² in number.
_COUNT = 100, 0.42

# The Euclidean norm of G over a domain of size 1, at most.
_GREEN = 0.25

# The share of the tolerance that the fit of a typical wave may take.
_SHARE = 0.01

# The random sums of the residual, and the factor on their root mean square.
_SUMS = 12
_SAFETY = 3.0

# The sources that a thread fits at a time.
_CHUNK = 128


class Waves:
    """cos(k · x) and sin(k · x) for a spiral of vectors k up to the `fastest`, in the plane."""

    def __init__(self, shift: float, fastest: float, size: float) -> None:
        count = round(_COUNT[0] + _COUNT[1] * (fastest * size) ** 2)
        i = np.arange(count) + 0.5
        angle = np.pi * (math.sqrt(5) - 1) / 2 * i
        self._directions = np.column_stack([np.cos(angle), np.sin(angle)])
        # They crowd towards the rim, as Chebyshev's points do.
        k = fastest * np.sin(np.pi / 2 * np.sqrt(i / count))
        self._k = np.where(np.abs(shift - k**2) * size**2 < 0.01, np.hypot(k, 0.2 / size), k)
        self._shift = shift
        self._is_resonant = np.abs(shift - self._k**2) * size**2 < 8
        self._unit = 1 / math.sqrt(count)

    def sources(self, x: Array) -> Array:
        """The waves at points, (waves, m), scaled so that each column has the norm 1."""
        phases = self._k[:, None] * (self._directions @ x.T)
        return np.vstack([np.cos(phases), np.sin(phases)]) * self._unit

    def solutions(self, x: Array, along: Array | None = None) -> Array:
        """A particular solution for each, or its derivative along a vector at each point.

        Where σ is near k², the solution of Δu + σu = 0 that starts as the wave does is taken off.
        """
        s = self._directions @ x.T
        k = self._k[:, None]
        cos, sin = np.cos(k * s), np.sin(k * s)
        near = self._is_resonant
        root = np.sqrt(complex(self._shift))
        even = np.cos(root * s[near]).real
        odd = (s[near] * np.sinc(root * s[near] / np.pi)).real
        factor = self._unit / (self._shift - k**2)
        if along is None:
            cos[near] -= even
            sin[near] -= k[near] * odd
        else:
            cos, sin = -k * sin, k * cos
            cos[near] += self._shift * odd
            sin[near] -= k[near] * even
            factor = factor * (self._directions @ along.T)
        return np.vstack([cos * factor, sin * factor])


class WaveFit:
    """From sources at the nodes to their *modes*: amplitudes of orthogonal sums of the waves.

    Those sums are the rows of `mix` @ waves. Points are relative to the domain's centre.
    """

    def __init__(self, volume: Volume, shift: float, radians: float) -> None:
        frame = volume.domain.frame
        self.fastest = radians / frame.size
        self.waves = Waves(shift, self.fastest, frame.size)
        weights = np.abs(volume.weights)
        root = np.sqrt(weights / weights.sum())
        rows = self.waves.sources(volume.nodes - frame.center) * root
        columns, sizes, mix = linalg.svd(rows.T, False, overwrite_a=True, check_finite=False)
        is_kept = sizes > max(_SHARE * volume.tol / (_GREEN * radians**2), 10 * EPS)
        columns = columns[:, is_kept]
        self.mix = mix[is_kept]
        residual = np.random.default_rng(0).normal(size=(len(root), _SUMS))
        for _ in range(2):
            residual -= columns @ (columns.T @ residual)
        self._matrix = np.hstack([columns / sizes[is_kept], residual]) * root[:, None]
        self._of_residual = _GREEN * frame.size * math.sqrt(weights.sum()) * _SAFETY / _SUMS**0.5

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self._matrix.nbytes + self.mix.nbytes

    def of(self, values: Array) -> tuple[Array, Array]:
        """The modes (b, k) of values (b, q), and about the largest potential of each residual."""
        found = np.empty((len(values), self._matrix.shape[1]), values.dtype)

        def work(lo: int, hi: int) -> None:
            found[lo:hi] = times_real(values[lo:hi], self._matrix)

        run_chunks(work, len(values), _CHUNK)
        return found[:, :-_SUMS], self._of_residual * lengths(found[:, -_SUMS:])


def lengths(rows: Array) -> Array:
    """Euclidean norms that do not overflow or underflow."""
    sizes = np.abs(rows)
    largest = np.maximum(sizes.max(axis=1), 1e-300)
    return largest * norms(sizes / largest[:, None])
