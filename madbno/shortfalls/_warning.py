"""Where a shortfall goes: to whoever collects them, and otherwise to the user as a warning."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator

from madbno._errors import AccuracyWarning
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._wording import in_words

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

_AT_A_JUMP = Kind.ON_A_JUMP, Kind.GRADIENT_AT_A_JUMP

_collected: contextvars.ContextVar[list[Shortfall]] = contextvars.ContextVar("collected")


def report(shortfall: Shortfall | None) -> None:
    """Pass on what a check found. A warning points at the caller's line outside the package."""
    if shortfall is None:
        return
    if (collected := _collected.get(None)) is not None:
        collected.append(shortfall)
        return
    frame = inspect.currentframe()
    level = 1
    own = _PACKAGE, contextlib.__file__
    while frame and frame.f_back is not None and frame.f_code.co_filename.startswith(own):
        frame = frame.f_back
        level = level + 1
    warnings.warn(in_words(shortfall), AccuracyWarning, stacklevel=level)


@contextlib.contextmanager
def collected_shortfalls() -> Iterator[list[Shortfall]]:
    """Gather those that this thread reports. `catch_warnings` would affect every thread."""
    shortfalls: list[Shortfall] = []
    token = _collected.set(shortfalls)
    try:
        yield shortfalls
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def apart_from_jumps(least: float = 0.0) -> Iterator[None]:
    """For points that madbno chose: drop the shortfalls at jumps, and errors under the `least`."""
    with collected_shortfalls() as shortfalls:
        yield
    for each in shortfalls:
        if each.kind not in _AT_A_JUMP and (each.error is None or each.error > least):
            report(each)
