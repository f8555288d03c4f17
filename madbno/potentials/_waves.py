"""Sources that vary slowly all over a domain, as sums of plane waves.

For Δu + σu = f, the source cos(k · x) has the particular solution cos(k · x) / (σ − k²).
So such sources need no volume integral. The waves of a disk of vectors k span, to rounding, all
functions that are no faster, and a least-squares fit at the nodes shows whether a source is one.
"""

import math

import numpy as np
from scipy import linalg

from madbno._arrays import EPS, Array, norms, times_real
from madbno._jit import compiled
from madbno._threads import run_chunks
from madbno.equations._elementary import cis
from madbno.potentials._volume import Volume

# For so many radians r across the domain, the vectors k are a + b r² in number.
_COUNT = 100, 0.42

# The Euclidean norm of G over a domain of size 1, at most.
_GREEN = 0.25

# The share of the tolerance that the fit of a typical wave may take.
_SHARE = 0.01

# The nodes that are fitted, for each wave.
_SAMPLED = 2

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
        return self._both(self._directions @ x.T).reshape(-1, len(x)) * self._unit

    def solutions(self, x: Array, along: Array | None = None) -> Array:
        """A particular solution for each, or its derivative along a vector at each point.

        Where σ is near k², the solution of Δu + σu = 0 that starts as the wave does is taken off.
        """
        s = self._directions @ x.T
        k = self._k[:, None]
        cos, sin = both = self._both(s)
        near = self._is_resonant
        root = np.sqrt(complex(self._shift))
        even = np.cos(root * s[near]).real
        odd = (s[near] * np.sinc(root * s[near] / np.pi)).real
        factor = self._unit / (self._shift - k**2)
        if along is None:
            cos[near] -= even
            sin[near] -= k[near] * odd
        else:
            cos, sin = both = np.array([-k * sin, k * cos])
            cos[near] += self._shift * odd
            sin[near] -= k[near] * even
            factor = factor * (self._directions @ along.T)
        both *= factor
        return both.reshape(-1, len(x))

    def _both(self, s: Array) -> Array:
        """cos(ks) and sin(ks), (2, vectors, m)."""
        return cos_and_sin(self._k[:, None] * s)


class WaveFit:
    """From sources at the nodes to their *modes*: amplitudes of orthogonal sums of the waves.

    Those sums are the rows of `mix` @ waves. Points are relative to the domain's centre.
    The fit reads some of the nodes, and its check all.
    """

    def __init__(self, volume: Volume, shift: float, radians: float) -> None:
        frame = volume.domain.frame
        self.fastest = radians / frame.size
        self.waves = Waves(shift, self.fastest, frame.size)
        weights = np.abs(volume.weights)
        rows = self.waves.sources(volume.nodes - frame.center)
        rng = np.random.default_rng(0)
        self._nodes = np.sort(rng.permutation(len(weights))[: _SAMPLED * len(rows)])
        mix, r, order = linalg.qr(rows[:, self._nodes], mode="economic", pivoting=True)
        rank = (np.abs(r.diagonal()) > max(_SHARE * volume.tol / radians**2, 10 * EPS)).sum()
        self.mix = mix[:, :rank].T.copy()
        self._nodes = self._nodes[order]
        q, r = linalg.qr(r[:rank].T, mode="economic")
        self._to_modes = linalg.solve_triangular(r, q.T).T
        self._to_sums = rng.normal(size=(len(weights), _SUMS))
        self._to_sums *= np.sqrt(weights / weights.sum())[:, None]
        self._to_sums[self._nodes] -= q @ linalg.solve_triangular(
            r, self.mix @ (rows @ self._to_sums), trans="T"
        )
        self._of_residual = _GREEN * frame.size * math.sqrt(weights.sum()) * _SAFETY / _SUMS**0.5

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self._to_modes.nbytes + self._to_sums.nbytes + self.mix.nbytes

    def of(self, values: Array) -> tuple[Array, Array]:
        """The modes (b, k) of values (b, q), and about the largest potential of each residual."""
        modes = np.empty((len(values), len(self.mix)), values.dtype)
        sums = np.empty((len(values), _SUMS), values.dtype)

        def work(lo: int, hi: int) -> None:
            sums[lo:hi] = times_real(values[lo:hi], self._to_sums)
            modes[lo:hi] = times_real(values[lo:hi].take(self._nodes, axis=1), self._to_modes)

        run_chunks(work, len(values), _CHUNK)
        return modes, self._of_residual * lengths(sums)


def lengths(rows: Array) -> Array:
    """Euclidean norms that do not overflow or underflow."""
    sizes = np.abs(rows)
    largest = np.maximum(sizes.max(axis=1), 1e-300)
    return largest * norms(sizes / largest[:, None])


def cos_and_sin(phases: Array) -> Array:
    """Both, along a new first axis, in vector instructions."""
    both = np.empty((2, *phases.shape))
    _fill_cos_and_sin(phases.ravel(), *both.reshape(2, -1))
    return both


@compiled
def _fill_cos_and_sin(phases: Array, cos: Array, sin: Array) -> None:
    for i in range(len(phases)):
        turn = cis(phases[i], 0.0)
        cos[i] = turn.real
        sin[i] = turn.imag
