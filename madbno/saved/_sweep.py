"""Version 2 of a saved operator: the factors of a hierarchical fit.

They are stored as the steps of a `Sweep`, and not as a tree. So a later way of factoring can use
the same record, and no later tuning can change what a file computes.
"""

import numpy as np

from madbno.linalg._sweep import Step, Sweep
from madbno.saved._archive import Joined, Record


def record_of_sweep(sweep: Sweep) -> Record:
    """A row of the table for each step, and the entries of all their matrices, row by row."""
    table = [
        (*matrix.shape, source, target, np.iscomplexobj(matrix))
        for matrix, source, target in sweep.steps
    ]
    return {
        "steps": np.array(table, np.int64).reshape(-1, 5),
        "entries": Joined([step.matrix.ravel().view(float) for step in sweep.steps]),
        "inputs": sweep.inputs.astype(np.int64),
        "outputs": sweep.outputs.astype(np.int64),
        "length": sweep.length,
        "is_complex": sweep.dtype.kind == "c",
    }


def sweep_from(record: Record) -> Sweep:
    """The sweep of `record_of_sweep`. Its matrices are views of the record's one array."""
    entries = record["entries"]
    length = record["length"]
    steps = []
    used = 0
    for rows, columns, source, target, is_complex in record["steps"].tolist():
        # The kernels that divide by a triangle do not check their bounds.
        is_within = 0 <= source <= length - columns and 0 <= target <= length - rows
        if not is_within or (source == target and rows != columns):
            raise ValueError("a step of its fit lies outside the work vector")
        dtype = np.dtype(complex if is_complex else float)
        count = rows * columns * dtype.itemsize // 8
        matrix = entries[used : used + count].view(dtype).reshape(rows, columns)
        steps.append(Step(matrix, source, target))
        used += count
    if used != len(entries):
        raise ValueError("its fit has more entries than its steps use")
    dtype = np.dtype(complex if record["is_complex"] else float)
    return Sweep(steps, record["inputs"], record["outputs"], length, dtype)
