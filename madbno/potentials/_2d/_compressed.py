"""A volume potential for batches: in the cheapest factored form that keeps each source accurate."""

import functools
from collections.abc import Callable

import numpy as np

from madbno._arrays import Array, as_complex
from madbno._memory import available_bytes, require_memory
from madbno._safety import OF_A_BULGE
from madbno.linalg._backend import HOST, Backend, Values
from madbno.linalg._maps import LinearMap, Select
from madbno.polynomials import _triangle
from madbno.potentials._2d._factored import bytes_to_factor, factored
from madbno.potentials._2d._potential import Potential
from madbno.potentials._2d._source import Volume2D
from madbno.potentials._2d._volume import radians_per_side

# The cutoff, over `tol` and the potential of the fastest wave that the mesh resolves; and the error
# that it leaves for each unit of the weighted modes' norm. Tuned on waves and random polynomials.
_CUTOFF = 0.2
_ERROR = 0.2

# The form for smooth sources expects them to vary this many times more slowly. Their potentials
# are larger, which leaves room for a higher cutoff.
_SLOWER = 3.5
_LOOSER = 10.0

# The set-up grows as the square of the triangles, and takes some ten seconds for this many.
_MOST_TRIANGLES = 250


class Compressed:
    """A particular `Potential`, whose forms are built when they are first needed.

    With a `sharpening` below 1 they are more accurate, and larger.
    """

    def __init__(self, volume: Volume2D, exact: Potential, sharpening: float = 1.0) -> None:
        self.exact = exact
        self._forms = dict[tuple[int, bool], LinearMap]()
        degree = exact.reduction.degree
        frequency = volume.frequency / volume.domain.frame.scale
        self._cutoffs = _CUTOFF * sharpening * volume.tol / frequency**2 * np.array([1, _LOOSER])
        self._for_gradients = frequency
        self._rate = volume.kernel.rate
        self._curved, self._integrals = volume.elements.curved_integrals
        # How the modes of the fastest wave fall, down to those whose potential is below the cutoff.
        phases = radians_per_side(degree, volume.tol) / 4 / np.array([[1], [_SLOWER]])
        falling = 3 * np.cumprod(phases / np.arange(1, degree + 1), axis=1)
        falling = np.hstack([np.ones((2, 1)), falling])[:, _triangle.mode_degrees(degree)]
        floor = 2 * self._cutoffs[:, None] * frequency**2
        self._kept = (falling > floor).sum(axis=1)
        # The rest are dropped whole, so they count for more.
        self._weights = np.where(falling > floor, np.minimum(falling, 1.0), floor / 15)

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return self.exact.nbytes + sum(form.nbytes for form in list(self._forms.values()))

    def errors(self, modes: Array) -> Array:
        """What the general form and the smooth one would add to each potential's error, (b, 2)."""
        if not self.is_affordable:
            return np.zeros((len(modes), 2))
        if np.iscomplexobj(modes):
            return np.hypot(self.errors(modes.real), self.errors(modes.imag))
        with np.errstate(over="ignore", invalid="ignore"):
            power = np.einsum("btm,btm->bm", modes, modes)
            errors = _ERROR * self._cutoffs * np.sqrt(power @ self._weights.T**-2.0)
            for form, kept in enumerate(self._kept):
                errors[:, form] += self._of_dropped(modes, kept, HOST)
        # The squares of a source in extreme units may underflow.
        errors[(power.max(axis=1) < 1e-250) & modes[:, :, 0].any(axis=1)] = np.inf
        return errors

    def general_error(self, modes: Values, on: Backend) -> Values:
        """The first column of `errors`, on any backend."""
        size = on.largest(modes.reshape(len(modes), -1)) + 1e-300
        power = ((abs(modes) / size[:, None, None]) ** 2).sum(1) @ on.array(
            self._weights[0] ** -2.0
        )
        dropped = self._of_dropped(modes, self._kept[0], on)
        return _ERROR * self._cutoffs[0] * size * power**0.5 + dropped

    def _of_dropped(self, modes: Values, kept: int, on: Backend) -> Values:
        """The potential, (b,), that the dropped modes have by the ghosts and the curved sides."""
        found = self.exact.reduction.ghosts.potential_of(modes, kept, self._rate, on)
        if not self._integrals[:, kept:].size:
            return found
        charges = abs(modes[:, self._curved, kept:]) * on.array(self._integrals)[:, kept:]
        return found + OF_A_BULGE * charges.sum(2).sum(1)

    def prepared(self, modes: Array, component: int, fits: Array) -> Callable[[int, int], Array]:
        """`Potential.apply` for the sources from lo to hi. `fits` says which forms serve each."""
        is_smooth = bool(fits[:, 1].all())
        rough = ~fits[:, int(is_smooth)]
        if rough.all() or not self.is_affordable:
            return lambda lo, hi: self.exact.apply(modes[lo:hi], component)
        form = self._form(component, is_smooth)

        def apply(lo: int, hi: int) -> Array:
            some = modes[lo:hi]
            flat = some.reshape(len(some), form.shape[0])
            if np.iscomplexobj(flat):
                values = as_complex(form.apply(np.concatenate([flat.real, flat.imag])))
            else:
                values = form.apply(flat)
            if rough[lo:hi].any():
                values[rough[lo:hi]] = self.exact.apply(some[rough[lo:hi]], component)
            return values

        return apply

    def linear_map(self, component: int) -> LinearMap:
        """The general form of one component, as a map of the modes of all the triangles."""
        reduction = self.exact.reduction
        if not len(self.exact.targets):
            return Select(reduction.count * len(_triangle.mode_degrees(reduction.degree)), slice(0))
        cure = "Use a looser tol, or fewer points."
        require_memory(bytes_to_factor(self.exact), "a module that takes sources", cure)
        return self._form(component, is_smooth=False)

    @functools.cached_property
    def is_affordable(self) -> bool:
        """Whether the forms are made. If not, every source is summed exactly."""
        is_few = len(self.exact.targets) > 0 and self.exact.reduction.count <= _MOST_TRIANGLES
        return is_few and bytes_to_factor(self.exact) < available_bytes() / 2

    def _form(self, component: int, is_smooth: bool) -> LinearMap:
        if (component, is_smooth) not in self._forms:
            i = int(is_smooth)
            cutoff = self._cutoffs[i] * (self._for_gradients if component else 1)
            weights = self._weights[i, : self._kept[i]]
            self._forms[component, is_smooth] = factored(self.exact, component, weights, cutoff)
        return self._forms[component, is_smooth]
