"""The errors and the warning that madbno raises."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator

_PACKAGE = os.path.dirname(__file__) + os.sep

_collected: contextvars.ContextVar[list[str]] = contextvars.ContextVar("collected")


class GeometryError(ValueError):
    """A shape does not bound a domain. The message says what is wrong, and where."""


class IllPosedError(ValueError):
    """A problem has no solution, or no unique one."""


class AccuracyWarning(UserWarning):
    """A result misses its tolerance."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's line outside the package."""
    if (messages := _collected.get(None)) is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's accuracy warnings. `catch_warnings` would affect every thread."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def place(point: Iterable[float]) -> str:
    """A point, as messages write it."""
    coordinates = list(point)
    rounding = 1e-13 * max(map(abs, coordinates))
    return "(" + ", ".join(f"{x:.10g}" if abs(x) > rounding else "0" for x in coordinates) + ")"
