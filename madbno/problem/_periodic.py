"""Periodic pairs of parts: u(x + s) = β u(x) + the jump, and likewise the flux without a jump."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from madbno._arrays import as_numbers


class Pair(NamedTuple):
    """The `second` part is the `first` one shifted by s. β is Bloch's `factor`."""

    first: str
    second: str
    factor: complex = 1.0


def with_first_parts(pairs: Sequence[Pair], data: Any) -> Any:
    """A user's data, with a 0 in a dict for the parts that take none."""
    if not pairs or data is None:
        return data
    if not isinstance(data, Mapping):
        if callable(data) or ((given := as_numbers(data, "data")).size <= 2 and given.any()):
            raise ValueError(
                "one value or function for all parts is ambiguous in a periodic cell. Give a dict, "
                f"with the jump of u as data[{pairs[0].second!r}]"
            )
        return data
    for first, second, _ in pairs:
        if callable(own := data.get(first, 0)) or as_numbers(own, f"data[{first!r}]").any():
            raise ValueError(
                f"the periodic part {first!r} takes no data; give the jump of u as data[{second!r}]"
            )
    return dict.fromkeys((pair.first for pair in pairs), 0) | dict(data)
