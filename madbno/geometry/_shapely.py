"""shapely, which is loaded on first use, so that point sums run on a machine without it."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["shapely"]


class _OnFirstUse:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that look through a module must not load it.
            raise AttributeError(name)
        found = vars(self)[name] = getattr(importlib.import_module("shapely"), name)
        return found


if TYPE_CHECKING:
    import shapely
else:
    shapely = _OnFirstUse()
