from madbno._arrays import Array

def at_places(
    series: Array,
    derivative: Array,
    first: Array,
    lo: Array,
    hi: Array,
    chords: Array,
    edges: Array,
    parameters: Array,
    is_velocity: bool,
    /,
) -> Array: ...
def contains(
    boxes: Array,
    chords: Array,
    series: Array,
    derivative: Array,
    points: Array,
    slack: float,
    is_far_inside: bool,
    /,
) -> Array: ...
def nearest(
    boxes: Array, chords: Array, series: Array, derivative: Array, points: Array, /
) -> Array: ...
def clearance(
    boxes: Array,
    chords: Array,
    series: Array,
    derivative: Array,
    points: Array,
    normals: Array,
    limits: Array,
    extent: float,
    /,
) -> Array: ...
