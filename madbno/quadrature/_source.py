"""Sources, in every form in which users give them, as polynomials on triangles."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_numbers
from madbno._errors import place
from madbno.geometry._data import Function, call, require_finite
from madbno.geometry._triangles import as_plane_points
from madbno.quadrature._elements import Elements
from madbno.quadrature._potential import Reduction
from madbno.quadrature._refinement import refined, size_of_potential
from madbno.quadrature._volume import Volume

SourceLike: TypeAlias = ArrayLike | Function


@dataclass(frozen=True, eq=False)
class Source:
    """A batch of sources, with one batch axis, on the volume's mesh or a finer one."""

    volume: Volume
    elements: Elements
    reduction: Reduction
    batch: tuple[int, ...]
    values: Array  # (b, triangles, nodes), as the user gave them.
    modes: Array  # The same, fitted, and in the units of the frame.
    errors: Array  # (b, triangles): what each adds to the error of the potential.
    error: Array  # (b,): all of it.
    peak: Array | None  # (b,): about the largest potential, if that had to be found.

    def size(self) -> Array:
        """About the largest potential of each."""
        if self.peak is not None:
            return self.peak
        return size_of_potential(self.volume, self.elements, self.values)

    def shortfall(self, row: int) -> str:
        """A sentence on why a source is not resolved, and the cures."""
        worst = self.elements.triangles.corners[self.errors[row].argmax()].mean()
        where = place(self.volume.domain._out_of_frame(as_plane_points(worst)))
        if self.peak is not None:
            return (
                f"The finest mesh does not resolve the source near {where}: it may jump there, or "
                "be singular or noisy. Loosen tol, or put the jump on the sides of a mesh of your "
                "own (triangulated)"
            )
        return (
            f"The nodes do not resolve the source near {where}. Give it as a function, which "
            "refines the mesh, or pass resolution= its shortest wavelength or feature (it is now "
            f"{2 * np.pi / self.volume.frequency:.2g})"
        )


def read_source(
    volume: Volume, source: SourceLike, name: str, tol: float, gain: float = 1.0
) -> Source:
    """A number, an array at the volume's nodes, or a function, for which the mesh is refined.

    Refinement aims at an error of `tol` relative to the potential. `gain` is the factor by
    which the problem amplifies an error that is spread out.
    """
    elements, peak = volume.elements, None
    if callable(source):
        first = call(source, volume.nodes, name)
        batch = first.shape[:-1]

        def sample(points: Array) -> Array:
            values = call(source, points.reshape(-1, 2), name)
            if values.shape[:-1] != batch:
                raise ValueError(
                    f"the function for {name} returned the batch shape {batch}, and then "
                    f"{values.shape[:-1]}; it must return (..., m) for any m points"
                )
            return values.reshape(math.prod(batch), *points.shape[:2])

        values = first.reshape(math.prod(batch), *elements.nodes.shape)
        elements, (values, modes, nearby, spread), peak = refined(volume, sample, values, tol, gain)
    else:
        array = _at_nodes(volume, source, name)
        batch = array.shape[:-1]
        values = array.reshape(math.prod(batch), *elements.nodes.shape)
        modes = elements.fit(values, volume.domain._per_unit**-2)
        nearby, spread = elements.errors(*elements.tails(modes))
        spread *= gain
    is_own = elements is not volume.elements
    reduction = volume.reduction_on(elements.triangles) if is_own else volume.reduction
    error = nearby.max(axis=1) + spread.sum(axis=1)
    return Source(volume, elements, reduction, batch, values, modes, nearby + spread, error, peak)


def _at_nodes(volume: Volume, source: ArrayLike, name: str) -> Array:
    if isinstance(source, dict):
        raise TypeError(f"{name} must be a number, a function or an array; it has no parts")
    array, count = as_numbers(source, name), len(volume.nodes)
    if array.ndim == 0:
        array = np.full(count, array)
    if array.shape[-1] != count:
        raise ValueError(
            f"{name} has shape {array.shape}, but must have shape (..., {count}), with a value "
            "for each node of the mesh along the last axis"
        )
    return require_finite(array, volume.nodes, name)
