"""Junctions: the edges at which three faces or more meet, where materials touch."""

import numpy as np

from madbno._arrays import Array, dots
from madbno.engines.elements._surface import Surface
from madbno.geometry._exponents import least_exponent


def exponents_at(surface: Surface, ends: Array, face: Array, edge: Array) -> Array:
    """The λ in r^λ for some half edges, with their ends (k, 2, 3), which share each `edge`."""
    faces, middles = surface.domain.faces, ends.mean(axis=1)
    tangents = faces.tangents_over(face, middles, ends[:, 1] - ends[:, 0])
    normals = faces.normals_over(face, middles)
    inwards = np.cross(normals, tangents)
    _, first, edge = np.unique(edge, return_index=True, return_inverse=True)
    lead = first[edge]
    across = np.cross(tangents[lead], inwards[lead])
    angles = np.arctan2(dots(inwards, across), dots(inwards, inwards[lead])) % (2 * np.pi)
    angles[first] = 0
    # Turning on about the first tangent, a wedge lies beyond a face that runs the same way.
    cell = np.where(dots(tangents, tangents[lead]) > 0, surface.beyond[face], surface.cell[face])
    order = np.lexsort((angles, edge))
    found = np.empty(len(first))
    for i, ring in enumerate(np.split(order, np.cumsum(np.bincount(edge))[:-1])):
        wedges, ends_have_flux = np.diff(angles[ring], append=2 * np.pi), None
        if (cell[ring] < 0).any():
            start = int(cell[ring].argmin()) + 1
            ring, wedges = np.roll(ring, -start), np.roll(wedges, -start)[:-1]
            ends_have_flux = not surface.is_held[face[ring[0]]], not surface.is_held[face[ring[-1]]]
        a = np.abs(surface.contrasts[cell[ring[: len(wedges)]]])
        found[i] = least_exponent(tuple(wedges.round(2)), tuple(a / a.max()), ends_have_flux)
    return found[edge]
