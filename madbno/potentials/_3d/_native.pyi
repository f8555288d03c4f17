from collections.abc import Sequence

from madbno._arrays import Array

class Layers:
    def __init__(
        self,
        equation: str,
        k: complex,
        level: str,
        arrays: Sequence[Array],
        first: Array,
        node_count: Array,
        thickness: float,
        gap: float,
    ) -> None: ...
    def at_points(
        self, densities: Array, x: Array, factor: Array, direction: Array | None, out: Array
    ) -> None: ...
    def snap(self, x: Array) -> None: ...
    def add_corrections(
        self,
        x: Array,
        factor: Array,
        direction: Array | None,
        strengths: Array,
        fields: Array,
        transposed: bool,
    ) -> None: ...

class Galerkin:
    def __init__(
        self, layers: Layers, factor: Array, direction: Array | None, tol: float
    ) -> None: ...
    def integrate(self, lo: int, hi: int) -> None: ...
    def finish(self) -> None: ...
    def subtract_plain(self, lo: int, hi: int) -> None: ...
    def block(self, rows: Array, sources: Layers, columns: Array, out: Array) -> None: ...
    def add_product(self, given: Array, out: Array, transposed: bool) -> None: ...
    def nbytes(self) -> int: ...
