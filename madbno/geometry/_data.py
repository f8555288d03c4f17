"""Values on a boundary, in every form in which users give them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_numbers
from madbno._errors import place
from madbno.geometry._boundary import Boundary
from madbno.geometry._domain import listed

Function: TypeAlias = Callable[[Array], ArrayLike]
Data: TypeAlias = ArrayLike | Function | Mapping[str, ArrayLike | Function]


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """Checked values at the nodes, with one batch axis, and the functions behind any of them."""

    values: Array
    batch: tuple[int, ...]
    functions: list[tuple[str, Array, Function]]  # Its name in messages, its edges, itself.

    @classmethod
    def plain(cls, values: Array) -> "BoundaryData":
        """Values (b, n) with no functions behind them."""
        return cls(values, (len(values),), [])

    def overwrite(self, values: Array, points: Array, edge: Array) -> None:
        """Put the functions' values into (b, m) `values`, at points on the given edges (or −1)."""
        for name, edges, function in self.functions:
            if (chosen := edges[edge] & (edge >= 0)).any():
                found = np.broadcast_to(
                    call(function, points[chosen], name), (*self.batch, chosen.sum())
                )
                values[:, chosen] = found.reshape(len(values), chosen.sum())


def read_data(boundary: Boundary, data: Data, name: str = "data") -> BoundaryData:
    """A number, a function of points, an array at the nodes, or a dict of these by part."""
    domain, n = boundary._domain, len(boundary)
    entries: list[tuple[str, Array, ArrayLike | Function]]
    if isinstance(data, Mapping):
        entries = [(f"{name}[{part!r}]", domain._edges_of([part]), data[part]) for part in data]
        if missing := [part for part in domain.parts if part not in data]:
            raise ValueError(
                f"{name} has no value for {listed(missing)}; "
                f"it needs one for each of the parts {listed(domain.parts)}"
            )
    else:
        entries = [(name, np.ones(len(domain._edge_parts), bool), data)]

    masks = [edges[boundary._edge] for _, edges, _ in entries]
    pieces = [
        _at_nodes(boundary, mask, value, label)
        for mask, (label, _, value) in zip(masks, entries, strict=True)
    ]
    try:
        batch = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
    except ValueError:
        shapes = ", ".join(f"{e[0]} {p.shape[:-1]}" for e, p in zip(entries, pieces, strict=True))
        raise ValueError(f"the batch axes do not broadcast: {shapes}") from None
    if len(pieces) == 1:
        values = pieces[0]
    else:
        values = np.empty((*batch, n), np.result_type(*{piece.dtype for piece in pieces}))
        for mask, piece in zip(masks, pieces, strict=True):
            values[..., mask] = piece
    functions = [(label, edges, value) for label, edges, value in entries if callable(value)]
    return BoundaryData(values.reshape(math.prod(batch), n), batch, functions)


def _at_nodes(boundary: Boundary, mask: Array, value: ArrayLike | Function, name: str) -> Array:
    """One entry's values, (..., nodes in the mask)."""
    nodes, n = boundary._nodes[mask], len(boundary)
    if callable(value):
        return call(value, nodes, name)
    array = as_numbers(value, name)
    if array.ndim == 0:
        array = np.full(len(nodes), array)
    elif array.shape[-1] == n != len(nodes):
        array = array[..., mask]
    elif array.shape[-1] != len(nodes):
        own = f", or (..., {len(nodes)}) for the part's own" if len(nodes) != n else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but must have shape (..., {n}), with a value for "
            f"each node of the boundary along the last axis{own}"
        )
    return require_finite(array, nodes, name)


def call(function: Function, points: Array, name: str) -> Array:
    """A function's values, (..., m)."""
    values = as_numbers(function(points.copy()), f"what the function for {name} returns")
    if values.ndim == 0:
        values = np.full(len(points), values)
    if values.shape[-1] != len(points):
        raise ValueError(
            f"the function for {name} returned shape {values.shape} for points of shape "
            f"{points.shape}; it must return (..., {len(points)}), a value for each point"
        )
    return require_finite(values, points, name)


def require_finite(values: Array, points: Array, name: str) -> Array:
    """The values (..., m) at these points, if none is NaN or infinite."""
    finite = np.isfinite(values)
    if not finite.all():
        *batch, node = (int(i) for i in np.argwhere(~finite)[0])
        kind = "NaN" if np.isnan(values[(*batch, node)]) else "infinite"
        row = f" in right-hand side {', '.join(map(str, batch))}" if batch else ""
        raise ValueError(f"{name} must be finite, but is {kind} at {place(points[node])}{row}")
    return values
