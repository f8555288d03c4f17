from madbno._arrays import Array

def levels() -> list[str]: ...
def laplace_fields(
    level: int,
    dim: int,
    has_charges: bool,
    has_dipoles: bool,
    parameter: float,
    sources: Array,
    targets: Array,
    charges: Array,
    dipoles: Array,
    out: Array,
    lo: int,
    hi: int,
    /,
) -> None: ...

class Tree:
    def __init__(
        self,
        equation: str,
        k: complex,
        closest: float,
        sources: Array,
        targets: Array,
        tol: float,
        for_batches: bool,
        level: int,
        threads: int,
    ) -> None: ...
    def apply(
        self,
        charges: Array | None,
        dipoles: Array | None,
        potential: Array,
        gradient: Array | None,
        threads: int,
    ) -> dict[str, float]: ...
    def work(self) -> tuple[float, float]: ...
    def width(self) -> float: ...
