"""The order of an airfoil's points, in Selig's or Lednicer's layout."""

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError


def joined_sides(points: Array, breaks: Array) -> Array | None:
    """The outline, if the points are two sides that each run from the nose, as Lednicer's do.

    A row of counts may come first. `breaks` are the points that follow a blank line or a title.
    """
    counts, rest = points[0], points[1:]
    if len(rest) > 3 and (counts == counts.round()).all() and counts.min() >= 2:
        (back,) = np.nonzero(np.diff(rest[:, 0]) < -0.5 * np.ptp(rest[:, 0]))
        if len(back) == 1 and counts.sum() == len(rest):
            return _around(rest, back[0] + 1)
        if counts.min() > 1.5 * np.abs(rest).max() and rest[0, 0] == rest[:, 0].min():
            raise GeometryError(
                f"the airfoil's header counts {counts[0]:.0f} and {counts[1]:.0f} points, but "
                f"there are {len(rest)}, in {len(back) + 1} runs; is the file truncated?"
            )
    x = points[:, 0]
    (back,) = np.nonzero(np.diff(x) < 0)
    if len(back) != 1 or not 3 <= (second := back[0] + 1) < len(x) - 1:
        return None
    is_whole = max(abs(x[second] - x[0]), abs(x[second - 1] - x[-1])) < 0.05 * np.ptp(x)
    if (points[second] == points[0]).all() or (second in breaks and is_whole):
        return _around(points, second)
    return None


def require_whole(points: Array) -> None:
    """Refuse Selig's layout, from the tail at x = 1 to the nose and back, if it ends early."""
    x = points[:, 0]
    if len(x) <= 8 or abs(x[0] - 1) >= 1e-2 or x.min() <= -0.05 or abs(points[:, 1]).max() >= 0.3:
        return
    if x[0] == x.max() and x[0] - x[-1] > max(0.02, 1.5 * norms(np.diff(points, axis=0)).max()):
        raise GeometryError(
            f"the airfoil starts at x = {x[0]:g} and ends at x = {x[-1]:g}, so the file seems "
            "truncated. If it is whole, repeat its first point at the end"
        )


def _around(points: Array, second: int) -> Array:
    return np.vstack([points[second - 1 :: -1], points[second:]])
