"""What a plan or a boundary map tells the code that runs it on a GPU, which is loaded on demand."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from madbno._arrays import Array, is_on_device
from madbno._torch import is_tensor
from madbno.engines._screen import Screen
from madbno.linalg._maps import LinearMap
from madbno.potentials._volume import Volume
from madbno.problem._conditions import Conditions


class Job(NamedTuple):
    """A plan, or a boundary map."""

    conditions: Conditions
    volume: Volume
    shapes: Sequence[tuple[int, ...]]  # Of each result, for one right-hand side.
    outside: Array  # The points whose results are NaN.
    screen: Callable[[int, bool], Screen | None]  # For so many rows, and whether with a source.
    linear_map: Callable[[bool], LinearMap]
    single_range: tuple[float, float] | None = None  # The sizes that results in float32 may have.


def has_tensor(argument: Any) -> bool:
    """Whether an argument is a tensor or an array on a GPU, or is a dict or a list with one."""
    if isinstance(argument, Mapping):
        return any(map(_is_one, argument.values()))
    if type(argument) in (list, tuple):
        return any(not isinstance(each, float | int) and _is_one(each) for each in argument)
    return _is_one(argument)


def _is_one(value: object) -> bool:
    return is_tensor(value) or is_on_device(value)
