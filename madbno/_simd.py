"""The instruction levels for which the C++ kernels are compiled."""

import os

LEVELS = ("baseline", "avx2", "avx512")


def highest_level() -> int:
    """The number of the highest that MADBNO_SIMD allows. The processor may run only a lower one."""
    cap = os.environ.get("MADBNO_SIMD") or LEVELS[-1]
    if cap not in LEVELS:
        raise ValueError(f"MADBNO_SIMD must be one of {', '.join(LEVELS)}, not {cap!r}")
    return LEVELS.index(cap)
