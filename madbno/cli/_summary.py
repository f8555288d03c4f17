"""What `solve` reports of a solution: as lines of text, or as JSON."""

import contextlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno.api._domain import Domain
from madbno.api._operator import Operator, problem_of
from madbno.api._solution import Solution
from madbno.cli._output import grid
from madbno.engines._image_field import NoFluxError
from madbno.shortfalls._warning import collected_shortfalls
from madbno.shortfalls._wording import in_words

# By dimension, the points along each axis at which the range of u is read, beside the nodes.
_TICKS = {2: 60, 3: 16}

# The most right-hand sides that get lines of their own.
_MOST_ROWS = 5


@dataclass(frozen=True, eq=False)
class Summary:
    """Each array leads with the batch axes. The range is that of |u| if u is complex."""

    error: Array
    tol: float
    fluxes: dict[str, Array]
    doubts: dict[str, str]  # Of the fluxes that miss `tol`.
    range: Array
    is_complex: bool
    far_field: tuple[Array, Array] | None  # The directions, and the values.

    @classmethod
    def of(cls, op: Operator, solution: Solution, directions: Array | None) -> "Summary":
        """The user asked for none of these by name, so their warnings go into it."""
        fluxes, doubts = {}, {}
        for part in op.domain.parts:
            with collected_shortfalls() as shortfalls, contextlib.suppress(NoFluxError):
                fluxes[part] = np.asarray(solution.flux(part))
            if shortfalls:
                doubts[part] = in_words(shortfalls[0])
        domain = Domain(problem_of(op).domain)
        x = grid(domain, _TICKS[domain.dim]).reshape(-1, domain.dim)
        with collected_shortfalls():
            u = np.concatenate([solution.u, solution(x[domain.contains(x)])], axis=-1)
        sizes = np.abs(u) if np.iscomplexobj(u) else u
        sizes = np.where(np.isfinite(sizes), sizes, sizes[..., :1])
        bounds = np.stack([sizes.min(axis=-1), sizes.max(axis=-1)], axis=-1)
        far = None if directions is None else (directions, solution.far_field(directions))
        error = np.asarray(solution.error)
        return cls(error, op.tol, fluxes, doubts, bounds, np.iscomplexobj(u), far)

    def lines(self) -> list[str]:
        """With about the digits that `tol` leaves."""
        digits = int(np.clip(np.ceil(-np.log10(self.tol)) + 1, 4, 13))
        rows = list(np.ndindex(self.error.shape))
        found = []
        for row in rows[:_MOST_ROWS]:
            if row:
                found.append(f"right-hand side {', '.join(map(str, row))}:")
            lo, hi = self.range[row]
            own = [f"{'|u|' if self.is_complex else 'u'}: from {lo:.4g} to {hi:.4g}"]
            for part, flux in self.fluxes.items():
                doubt = self.doubts.get(part, "")
                note = "diverges, since u jumps" if "diverges" in doubt else "may miss tol"
                own.append(
                    f"flux through {part}: {flux[row]:.{digits}g}" + f" ({note})" * bool(doubt)
                )
            own.append(f"error estimate: {self.error[row]:.1e} (tol {self.tol:g})")
            found += ["  " * bool(row) + line for line in own]
        if len(rows) > _MOST_ROWS:
            found.append(f"and {len(rows) - _MOST_ROWS} more; --json gives them all")
        return found

    def json(self) -> str:
        """A complex array is a pair of real ones."""
        record = {
            "error": _plain(self.error),
            "tol": self.tol,
            "flux": {part: _plain(flux) for part, flux in self.fluxes.items()},
            "flux_warnings": self.doubts,
            "range": {
                "of": "|u|" if self.is_complex else "u",
                "min": _plain(self.range[..., 0]),
                "max": _plain(self.range[..., 1]),
            },
        }
        if self.far_field is not None:
            record["far_field"] = dict(
                zip(("directions", "values"), map(_plain, self.far_field), strict=True)
            )
        return json.dumps(record)


def _plain(array: Array) -> Any:
    if np.iscomplexobj(array):
        return {"real": _plain(array.real), "imag": _plain(array.imag)}
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]
