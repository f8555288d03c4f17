"""The climb from an engine to sharper ones, until a result meets its tolerance."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from madbno._safety import OF_A_DOUBTFUL_SLOPE
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report

T = TypeVar("T")

# What more digits on the same nodes may cure.
_CURABLE = Kind.DERIVATIVE, Kind.SENSITIVE_FLUX, Kind.MESH_FLUX, Kind.WEAK_FAR_FIELD, Kind.FORCE


def climbed(attempts: Iterable[Callable[[], T]], keeps_last: bool = False) -> T:
    """The result of the first attempt that has no curable shortfall, or else that of the best.

    Only its own shortfalls are reported. No attempt is made, or built, before it is needed.
    Attempts that overwrite each other's results must keep the last. Once an attempt does worse,
    only a clear one replaces the best: noise grows beside the corners, and is not all seen.
    """
    best: tuple[float, T, list[Shortfall]] | None = None
    has_climbed = is_noisy = False
    for attempt in attempts:
        has_climbed = best is not None
        with collected_shortfalls() as shortfalls:
            result = attempt()
        error = max((each.error or 0.0 for each in shortfalls if each.kind in _CURABLE), default=0)
        is_noisy |= best is not None and error > best[0]
        if not (is_noisy and error) or keeps_last:
            best = error, result, shortfalls
        if not error:
            break
    assert best is not None
    for shortfall in best[2]:
        if not (has_climbed and _is_doubtful(shortfall)):
            report(shortfall)
    return best[1]


def _is_doubtful(shortfall: Shortfall) -> bool:
    error, tol = shortfall.error or 0.0, shortfall.tol or 0.0
    return shortfall.kind is Kind.DERIVATIVE and error <= OF_A_DOUBTFUL_SLOPE * tol
