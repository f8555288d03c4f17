"""What `solve` reports of a solution: as lines of text, or as JSON."""

import contextlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from madbno._arrays import Array, norms
from madbno.api._domain import Domain
from madbno.api._operator import Operator, problem_of, shape_of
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
    """Each array leads with the batch axes. The range is that of |u| unless u is a real number."""

    error: Array
    tol: float
    fluxes: dict[str, Array]
    doubts: dict[str, str]  # Of the fluxes that miss `tol`.
    range: Array
    of_range: str
    mechanics: dict[str, dict[str, Array]]  # A vector equation's forces, torques and motions.
    force_doubts: dict[str, str]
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
        domain = Domain(problem_of(op).space)
        x = grid(domain, _TICKS[domain.dim]).reshape(-1, domain.dim)
        is_vector = len(shape_of(op)) > 1
        with collected_shortfalls():
            u = np.concatenate([solution.u, solution(x[domain.contains(x)])], axis=-1 - is_vector)
        sizes = norms(u) if is_vector else np.abs(u) if np.iscomplexobj(u) else u
        sizes = np.where(np.isfinite(sizes), sizes, sizes[..., :1])
        bounds = np.stack([sizes.min(axis=-1), sizes.max(axis=-1)], axis=-1)
        far = None if directions is None else (directions, solution.far_field(directions))
        error = np.asarray(solution.error)
        mechanics = _mechanics(op, solution) if is_vector else ({}, {})
        of_range = "|u|" if is_vector or np.iscomplexobj(u) else "u"
        return cls(error, op.tol, fluxes, doubts, bounds, of_range, *mechanics, far)

    def lines(self) -> list[str]:
        """With about the digits that `tol` leaves."""
        digits = int(np.clip(np.ceil(-np.log10(self.tol)) + 1, 4, 13))
        rows = list(np.ndindex(self.error.shape))
        found = []
        for row in rows[:_MOST_ROWS]:
            if row:
                found.append(f"right-hand side {', '.join(map(str, row))}:")
            lo, hi = self.range[row]
            own = [f"{self.of_range}: from {lo:.4g} to {hi:.4g}"]
            for part, flux in self.fluxes.items():
                own.append(f"flux through {part}: {flux[row]:.{digits}g}{_note(self.doubts, part)}")
            for name, results in self.mechanics.items():
                for part, result in results.items():
                    numbers = ", ".join(f"{x:.{digits}g}" for x in np.ravel(result[row]))
                    if name == "motion":
                        own.append(f"motion of {part}: {numbers}")
                    else:
                        own.append(f"{name} on {part}: {numbers}{_note(self.force_doubts, part)}")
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
                "of": self.of_range,
                "min": _plain(self.range[..., 0]),
                "max": _plain(self.range[..., 1]),
            },
        }
        for name, results in self.mechanics.items():
            record[name] = {part: _plain(result) for part, result in results.items()}
            record["force_warnings"] = self.force_doubts
        if self.far_field is not None:
            record["far_field"] = dict(
                zip(("directions", "values"), map(_plain, self.far_field), strict=True)
            )
        return json.dumps(record)


def _mechanics(
    op: Operator, solution: Solution
) -> tuple[dict[str, dict[str, Array]], dict[str, str]]:
    """The force on each part, its torque about the origin, and any motion; and the doubts."""
    forces, torques, doubts = {}, {}, {}
    for part in problem_of(op).domain.parts:
        with collected_shortfalls() as shortfalls:
            forces[part], torques[part] = solution.force(part), np.asarray(solution.torque(part))
        if shortfalls:
            doubts[part] = in_words(shortfalls[0])
    motions = {part: solution.motion(part) for part in problem_of(op).floating}
    return {"force": forces, "torque": torques, "motion": motions}, doubts


def _note(doubts: dict[str, str], part: str) -> str:
    if part not in doubts:
        return ""
    return " (diverges, since u jumps)" if "diverges" in doubts[part] else " (may miss tol)"


def _plain(array: Array) -> Any:
    if np.iscomplexobj(array):
        return {"real": _plain(array.real), "imag": _plain(array.imag)}
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]
