"""One box of the hierarchical QR factorisation: its inner unknowns are eliminated.

A box has the columns J and the rows I that its children left, and its own. Two interpolative
decompositions say how it meets the rest of the matrix A:

    A[outside, J] ≈ A[outside, J′] T,        A[I, outside] ≈ P A[I′, outside].

So the outside sees only T times the box's strengths, and acts on it only through the field f at the
rows I′. An orthogonal Q splits the box's unknowns into x, which T sees, and y, which it does not.
Being orthogonal, Q leaves the ridge λ² (‖x‖² + ‖y‖²) as it is. A QR factorisation then takes y out:

    ‖D_y y + D_x x + U f − g‖² + λ² ‖y‖²
        = ‖R y + S (x, f) − E₁ g‖² + ‖D x + U′ f − E₂ g‖² + a constant.

The first term is made zero by y, once x and f are known. The second is all that the parent gets.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno._simd import highest_level
from madbno.linalg import _native
from madbno.linalg._boxes import Box
from madbno.linalg._interpolative import Interpolative
from madbno.linalg._sweep import Step, Sweep


class Reduced(NamedTuple):
    """What a box hands to its parent: the equations D x + U f ≈ g, and the strengths V x of J′."""

    d: Array
    u: Array
    v: Array


class Factors(NamedTuple):
    """What a solve needs of a box, whose vector is z = (y, x, f)."""

    kept: Array  # E₁
    passed: Array  # E₂
    triangle: Array  # R
    across: Array  # −S
    to_children: list[Array]  # From z to the (x, f) of each child.
    to_own: Array  # From (y, x) to the strengths of its own columns.

    @property
    def nbytes(self) -> int:
        """The memory held."""
        matrices = (self.kept, self.passed, self.triangle, self.across, self.to_own)
        return sum(matrix.nbytes for matrix in (*matrices, *self.to_children))


def eliminate(
    block: Array,
    children: Sequence[Reduced],
    of_rows: Interpolative,
    of_columns: Interpolative,
    ridge: float,
) -> tuple[Factors, Reduced]:
    """Eliminate the inner unknowns of a box, given A[I, J].

    The children's rows and columns come first in I and J, and then the box's own.
    """
    run = _native.eliminate_complex if block.dtype.kind == "c" else _native.eliminate_real
    e, triangle, across, to_children, to_own, reduced = run(
        block, children, of_rows, of_columns, ridge, highest_level()
    )
    return Factors(
        e[: len(triangle)], e[len(triangle) :], triangle, across, to_children, to_own
    ), Reduced(*reduced)


def sweeps(
    boxes: list[Box], factors: dict[Box, Factors], shape: tuple[int, int], dtype: np.dtype[Any]
) -> tuple[Sweep, Sweep]:
    """The steps of a solve, and those of its first half. Children come before their parents.

    The first half goes up the tree with the data, and gives all the E₁ g. The second goes down it
    with the unknowns.
    """
    inputs = np.empty(shape[0], np.intp)
    outputs = np.empty(shape[1], np.intp)
    # Each box has three stretches of the work vector: its data g, its z, and its own strengths.
    starts = {}
    length = 0
    for box in boxes:
        own = factors[box]
        g = length
        z = g + own.kept.shape[1]
        strengths = z + sum(own.across.shape)
        length = strengths + len(box.columns)
        inputs[box.rows] = np.arange(z - len(box.rows), z)
        outputs[box.columns] = np.arange(strengths, length)
        starts[box] = g, z, strengths

    up = []
    kept = []
    down = []
    for box in boxes:
        own = factors[box]
        g, z, strengths = starts[box]
        filled = g
        steps = [
            Step(own.across, z + len(own.triangle), z),
            Step(own.triangle, z, z),
            Step(own.to_own, z, strengths),
        ]
        for child, to_child in zip(box.children, own.to_children, strict=True):
            below = factors[child]
            up.append(Step(below.passed, starts[child][0], filled))
            steps.append(Step(to_child, z, starts[child][1] + len(below.triangle)))
            filled += len(below.passed)
        up.append(Step(own.kept, g, z))
        kept.append(np.arange(z, z + len(own.kept)))
        down.append(steps)
    up = [step for step in up if step.matrix.size]
    whole = up + [step for steps in reversed(down) for step in steps if step.matrix.size]
    return (
        Sweep(whole, inputs, outputs, length, dtype),
        Sweep(up, inputs, np.concatenate(kept), length, dtype),
    )
