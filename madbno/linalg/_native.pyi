from collections.abc import Sequence

from madbno._arrays import Array

_Three = tuple[Array, Array, Array]
_Eliminated = tuple[Array, Array, Array, list[Array], Array, _Three]

def interpolative(
    blocks: Sequence[Array], sketch_rows: int, cutoff: Array | float, rounding: float, level: int
) -> _Three: ...
def eliminate_real(
    block: Array,
    children: Sequence[_Three],
    of_rows: _Three,
    of_columns: _Three,
    ridge: float,
    level: int,
) -> _Eliminated: ...
def eliminate_complex(
    block: Array,
    children: Sequence[_Three],
    of_rows: _Three,
    of_columns: _Three,
    ridge: float,
    level: int,
) -> _Eliminated: ...

class Steps:
    def __init__(self, steps: Sequence[tuple[Array, int, int]], length: int) -> None: ...
    def apply(self, work: Array, transposed: bool) -> None: ...
