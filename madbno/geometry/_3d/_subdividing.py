"""Curved facets that are cut into smaller ones, which keep their surface."""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno.geometry._3d._bulges import Bulges
from madbno.geometry._3d._curving import distortions
from madbno.geometry._3d._draping import LEAST_SHARE, MOST_TURN
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._splitting import split
from madbno.geometry._graph import edges_of

_MOST_ROUNDS = 16


def subdivided(facets: Facets, shares: Array) -> tuple[Facets, Array]:
    """The facets of a body or of one face after a `split`, and the parent of each.

    The new vertices move onto the surface.
    """
    vertices, triangles, parent = split(facets.vertices, facets.triangles, shares)
    pieces = facets.shape.pieces(parent, vertices[triangles])
    bulges, is_new = pieces.bulges.packed(), triangles >= len(facets.vertices)
    is_new &= bulges.is_curved[:, None]
    vertices[triangles[is_new]] = pieces.chords[is_new]
    terms = bulges.terms
    terms[:, 0] = 0
    for axis in (0, 1):
        n = np.arange(2, bulges.degree + 1)
        terms[:, 1 + axis] = -terms[:, n * (n + 1) // 2 + axis * n].sum(axis=1)
    curved = Bulges(bulges.row, terms, bulges.errors)
    return replace(
        facets,
        vertices=vertices,
        triangles=triangles,
        part=facets.part[parent],
        sheet=None,
        curved=curved,
    ), parent


def gentle(facets: Facets, for_shapes: bool = True) -> Facets:
    """The facets, cut until none turns sharply, nor if asked is much distorted."""
    for _ in range(_MOST_ROUNDS):
        turns, shares = distortions(facets.shape)
        is_bent = turns > 0.6 * turns.max(axis=1, keepdims=True)
        marks = (turns > MOST_TURN) | (is_bent & (shares < LEAST_SHARE)[:, None] & for_shapes)
        if not marks.any():
            break
        is_cut = np.bincount(edges_of(facets.triangles)[1], marks.ravel()) > 0
        facets = subdivided(facets, np.where(is_cut, 0.5, np.nan))[0]
    return facets
