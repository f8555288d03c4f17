from madbno._arrays import Array

SLACK: int

def interpolate(
    steps: Array,
    stored: int,
    skeletons: Array,
    slots: Array,
    late: Array,
    matrices: Array,
    top: Array,
    offsets: Array,
    out: Array,
    uncovered: float,
    adds: bool,
    bytes_of_a_slot: int,
    cap: int,
    /,
) -> None: ...
