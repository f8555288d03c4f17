"""The largest shapes that are taken, from files and from arrays."""

from madbno._errors import GeometryError

MOST_TRIANGLES = 500_000
MOST_VERTICES = 50_000  # Of an outline in 2D.


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse a shape that has more of something than a limit allows."""
    if count > limit:
        raise GeometryError(
            f"the shape is too large: it has {count:,} {what}; the limit is {limit:,}"
        )
