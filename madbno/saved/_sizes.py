"""The counts and indices in a saved operator, checked before any memory is taken for them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from madbno._arrays import Array

# The most that a degree of polynomials, or of spherical harmonics, can be. No arrays go with these,
# and no operator near them could have been learned.
_DEGREES = {"order": 100, "degree": 100, "grids": 2000}

# The keys of numbers that count what the arrays hold.
_COUNTS = ("count", "length")


def require_sound(record: dict[str, Any], size: int) -> None:
    """Refuse a record that counts or indexes more than a file of so many bytes can hold."""
    for key, item in _integers(record, ""):
        if isinstance(item, np.ndarray) or key in (*_DEGREES, *_COUNTS):
            most = _DEGREES.get(key, size)
            if (largest := np.max(item, initial=0)) > most:
                raise ValueError(f"its {key} is {largest:,}, and can be at most {most:,}")


def _integers(item: Any, key: str) -> Iterator[tuple[str, int | Array]]:
    if isinstance(item, dict):
        for name, value in item.items():
            yield from _integers(value, name)
    elif isinstance(item, list) and key != "series":  # The coefficients of curves are many.
        for value in item:
            yield from _integers(value, key)
    elif isinstance(item, int) or (isinstance(item, np.ndarray) and item.dtype.kind in "iu"):
        yield key, item
