"""The errors and the warning that madbno raises."""

from collections.abc import Iterable


class GeometryError(ValueError):
    """A shape does not bound a domain. The message says what is wrong, and where."""


class IllPosedError(ValueError):
    """A problem has no solution, or no unique one."""


class AccuracyWarning(UserWarning):
    """A result misses its tolerance."""


def place(point: Iterable[float]) -> str:
    """A point, as messages write it."""
    coordinates = list(point)
    rounding = 1e-13 * max(map(abs, coordinates))
    return "(" + ", ".join(f"{x:.10g}" if abs(x) > rounding else "0" for x in coordinates) + ")"


def wrong_shape(name: str, shape: tuple[int, ...], tail: tuple[int, ...]) -> str:
    """The message for an array whose last axes should be others."""
    return f"{name} has shape {shape}, but must have shape (..., {', '.join(map(str, tail))})"
