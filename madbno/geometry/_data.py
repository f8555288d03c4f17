"""Values on a boundary, in every form in which users give them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_numbers
from madbno._errors import place
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._region import BARE, listed
from madbno.shortfalls._shortfall import Shortfall

Function: TypeAlias = Callable[[Array], ArrayLike]
Data: TypeAlias = ArrayLike | Function | Mapping[str, ArrayLike | Function]


@dataclass(frozen=True, eq=False)
class Subtracted:
    """What an incident field took off each row of some data."""

    values: Array  # (b, n)
    size: Array  # Its largest value on the boundary. A solution counts as at least so large.
    error: Array  # In u, from what the nodes cannot see of it.
    row: Array  # Among the incident fields.
    cause: Callable[[int], Shortfall | None]  # Why the field of such a row may be at fault.

    def __getitem__(self, rows: Array | slice) -> "Subtracted":
        names = ("values", "size", "error", "row")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """Checked values at the nodes, with one batch axis, and the functions behind any of them."""

    values: Array
    batch: tuple[int, ...]
    functions: list[tuple[str, Array, Function]]  # Its name in messages, its pieces, itself.
    subtracted: Subtracted | None = None

    def __getstate__(self) -> dict[str, object]:
        """A user's function may not pickle."""
        return self.__dict__ | {"functions": []}

    def __getitem__(self, rows: Array | slice) -> "BoundaryData":
        """Some rows. The `batch` stays, since any functions still give all."""
        taken = None if self.subtracted is None else self.subtracted[rows]
        return replace(self, values=self.values[rows], subtracted=taken)

    def as_given(self, values: Array | None = None) -> "BoundaryData":
        """With the user's own values. Those here were `values` before a source's were taken off."""
        values = self.values if values is None else values.astype(self.values.dtype, copy=False)
        if self.subtracted is not None:
            values = values + self.subtracted.values
        return replace(self, values=values, subtracted=None)

    def called(self, values: Array | None) -> Array | None:
        """What any functions gave at the nodes, if something was taken off that; see `as_given`."""
        is_changed = values is not None or self.subtracted is not None
        return self.as_given(values).values if is_changed and self.functions else None

    def bounds(self) -> tuple[Array | float, Array | float]:
        """The least size and the least error of each row's solution."""
        return (
            (0.0, 0.0) if self.subtracted is None else (self.subtracted.size, self.subtracted.error)
        )

    @classmethod
    def plain(cls, values: Array) -> "BoundaryData":
        """Values (b, n) with no functions behind them."""
        return cls(values, (len(values),), [])

    def overwrite(self, values: Array, points: Array, piece: Array) -> None:
        """Put the functions' values into (b, m) `values`, at points on the given pieces (or −1)."""
        for name, pieces, function in self.functions:
            if (chosen := pieces[piece] & (piece >= 0)).any():
                found = np.broadcast_to(
                    call(function, points[chosen], name), (*self.batch, chosen.sum())
                )
                values[:, chosen] = found.reshape(len(values), chosen.sum())


def interpolated_or_called(
    data: BoundaryData,
    given: Array | None,
    interpolated: Callable[[Array], Array],
    points: Array,
    piece: Array,
) -> Array:
    """The data at some points: from their functions, or else by an interpolation from the nodes.

    `given` is what the functions gave at the nodes, if something was taken off that.
    """
    if given is None or not data.functions:
        values = interpolated(data.values)
        data.overwrite(values, points, piece)
        return values
    values = interpolated(given).astype(data.values.dtype)
    data.overwrite(values, points, piece)
    return values + interpolated(data.values - given)


def read_data(boundary: BoundaryMesh, data: Data, name: str = "data") -> BoundaryData:
    """A number, a function of points, an array at the nodes, or a dict of these by part."""
    domain = boundary.domain
    n = len(boundary)
    entries: list[tuple[str, Array, ArrayLike | Function]]
    if isinstance(data, Mapping):
        entries = [(f"{name}[{part!r}]", domain.pieces_of([part]), data[part]) for part in data]
        is_bare = domain.marked(BARE)
        for label, pieces, value in entries:
            if is_bare[pieces].any() and (callable(value) or as_numbers(value, label).any()):
                raise ValueError(f"{label} is for the plane of a half space, whose datum must be 0")
        entries = [own for own in entries if not is_bare[own[1]].all()] or [(name, is_bare, 0.0)]
        if missing := domain.uncovered(data):
            raise ValueError(
                f"{name} has no value for {listed(missing)}; "
                f"it needs one for each of the parts {listed(domain.parts)}"
            )
    else:
        entries = [(name, np.ones(len(domain.piece_parts), bool), data)]

    masks = [pieces[boundary.piece] for _, pieces, _ in entries]
    blocks = [
        _at_nodes(boundary, mask, value, label)
        for mask, (label, _, value) in zip(masks, entries, strict=True)
    ]
    try:
        batch = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    except ValueError:
        shapes = ", ".join(f"{e[0]} {p.shape[:-1]}" for e, p in zip(entries, blocks, strict=True))
        raise ValueError(f"the batch axes do not broadcast: {shapes}") from None
    if len(blocks) == 1:
        values = blocks[0]
    else:
        values = np.empty((*batch, n), np.result_type(*{block.dtype for block in blocks}))
        is_set = np.zeros(n, bool)
        for mask, block, (label, _, _) in zip(masks, blocks, entries, strict=True):
            if (twice := is_set[mask]).any() and (
                values[..., mask & is_set] != block[..., twice]
            ).any():
                where = place(boundary.nodes[mask & is_set][0])
                raise ValueError(
                    f"{label} differs from another part's, and they overlap at {where}"
                )
            values[..., mask] = block
            is_set = is_set | mask
    functions = [(label, pieces, value) for label, pieces, value in entries if callable(value)]
    return BoundaryData(values.reshape(math.prod(batch), n), batch, functions)


def _at_nodes(boundary: BoundaryMesh, mask: Array, value: ArrayLike | Function, name: str) -> Array:
    """One entry's values, (..., nodes in the mask)."""
    nodes = boundary.nodes[mask]
    n = len(boundary)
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
