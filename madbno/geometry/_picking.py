"""A user's predicates, which pick the points of new parts."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array
from madbno._errors import GeometryError, place
from madbno.geometry._region import part_name

Where = Callable[[Array], ArrayLike]


class Picker:
    """It gives the number among `names` of the last predicate that holds at each point, or −1."""

    def __init__(self, parts: Mapping[str, Where]) -> None:
        if not isinstance(parts, Mapping):
            raise TypeError(
                f"parts must be a dict from names to functions of points, not {parts!r}"
            )
        self.names = [part_name(name) for name in parts]
        self._predicates = list(parts.values())
        for name, where in parts.items():
            if not callable(where):
                raise TypeError(f"parts[{name!r}] must be a function of points, not {where!r}")

    def __call__(self, points: Array) -> Array:
        found = np.full(len(points), -1)
        for i, where in enumerate(self._predicates if len(points) else ()):
            picked = np.asarray(where(points.copy()))
            if picked.dtype != bool or picked.shape not in ((), found.shape):
                raise ValueError(
                    f"the function for {self.names[i]!r} must return a boolean for each of "
                    f"{len(points)} points, not {picked.dtype} of shape {picked.shape}"
                )
            found[picked] = i
        return found

    def require_all(self, found: Array) -> None:
        """Refuse a name that none of these numbers has."""
        if len(missing := np.setdiff1d(np.arange(len(self.names)), found)):
            later = " that no later one takes" * int(missing[0] + 1 < len(self.names))
            raise GeometryError(
                f"the function for {self.names[missing[0]]!r} picks no point of the boundary{later}"
            )


def noisy(point: Array) -> GeometryError:
    """The error for predicates that change all over the place near a point."""
    return GeometryError(
        f"a function for a part changes from one point to the next near {place(point)}, as a test "
        "for equality does by rounding. Give it some slack"
    )


def changes(label: Callable[[Array], Array], lo: Array, hi: Array, steps: int = 54) -> Array:
    """By bisection, where between `lo` and `hi` the labels first differ from those at `lo`."""
    first = label(lo)
    for _ in range(steps):
        middle = (lo + hi) / 2
        is_same = (label(middle) == first).reshape(-1, *(1,) * (lo.ndim - 1))
        lo, hi = np.where(is_same, middle, lo), np.where(is_same, hi, middle)
    return (lo + hi) / 2
