"""Materials, and what follows from them for the cells of a partition."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.equations._equation import Kernel
from madbno.geometry._graph import components
from madbno.geometry._partition import Partition

# From this contrast with all around it on, a group of cells needs its own balance of fluxes.
_ISLAND = 8.0


@dataclass(frozen=True)
class Medium:
    """a L u = f, for the coefficient a and the L of the kernel."""

    kernel: Kernel
    coefficient: float | complex = 1.0


class Island(NamedTuple):
    """Cells in which u is held nowhere, among cells that conduct far less.

    A small error in the flux on their side would shift u in them by the contrast times as much. So
    their level is found from the fluxes on the other side, which must balance any sources.
    """

    cells: Array  # Which they are.
    around: float  # The largest |a| next to them, or 0 if they are a whole body.


def compartments_of(partition: Partition, media: list[Medium]) -> Array:
    """A number for each cell, the same for neighbours of equal media. The first cell's is 0."""
    kinds = np.array([media.index(medium) for medium in media])
    first, second = _neighbours(partition)
    is_same = kinds[first] == kinds[second]
    return components(len(media), first[is_same], second[is_same])


def islands_of(partition: Partition, contrasts: Array, is_held: Array) -> list[Island]:
    """The islands with independent balances, largest first, given which cells hold u."""
    sizes = np.abs(contrasts)
    first, second = _neighbours(partition)
    found: list[Island] = []
    for level in np.unique(sizes):
        is_high = sizes >= level
        is_link = is_high[first] & is_high[second]
        label = components(len(sizes), first[is_link], second[is_link])
        for own in (label == each for each in np.unique(label[sizes == level])):
            around = float(sizes[second[own[first] & ~own[second]]].max(initial=0.0))
            if not is_held[own].any() and sizes[own].max() > _ISLAND * around:
                found.append(Island(own, around))

    # Nothing flows into the rest of an island, so if that is closed in, one balance is implied.
    is_open = np.isin(np.arange(len(sizes)), partition.cell[partition.origin >= 0])
    implied = set()
    for i, island in enumerate(found):
        within = [j for j in range(i + 1, len(found)) if (island.cells & found[j].cells).any()]
        rest = island.cells & ~np.any([found[j].cells for j in within], axis=0)
        if within and not (is_open[rest].any() or (rest[first] & ~island.cells[second]).any()):
            implied.add(within[0])
    return [island for i, island in enumerate(found) if i not in implied]


def _neighbours(partition: Partition) -> tuple[Array, Array]:
    """The cells on the two sides of each piece of a seam."""
    is_seam = partition.across >= 0
    return partition.cell[is_seam], partition.across[is_seam]
