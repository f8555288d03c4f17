"""How the kernels of potentials share out their results: to each thread a target and a few rows."""

import numpy as np

from madbno._jit import inline
from madbno.summation._cuda_compile import BLOCK, GROUP
from madbno.summation._cuda_memory import DeviceArray


def real_type(array: DeviceArray) -> type:
    """The precision of an array of results."""
    return np.finfo(array.dtype).dtype.type


def value_type_of(array: DeviceArray) -> type:
    """The type of its entries."""
    return array.dtype.type


def blocks_of_groups(out: DeviceArray) -> int:
    """The blocks for results (b, m, ...), if a thread has one target and a `GROUP` of rows."""
    return -(-out.shape[1] // BLOCK) * -(-out.shape[0] // GROUP)


@inline
def row_and_target(block: int, thread: int, targets: int) -> tuple[int, int]:
    """A thread's first row and its target, which may be past the end, in `blocks_of_groups`."""
    blocks = (targets + BLOCK - 1) // BLOCK
    return block // blocks * GROUP, block % blocks * BLOCK + thread
