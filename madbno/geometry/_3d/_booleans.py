"""Unions, intersections and differences in 3D. Surfaces that do not meet stay or go whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno.geometry._3d._arrangement import arranged
from madbno.geometry._3d._contact import contact, require_no_pinch
from madbno.geometry._3d._facets import Facets
from madbno.geometry._3d._region import Region3D, Sphere
from madbno.geometry._3d._repair import require_manifold
from madbno.geometry._region import TRUTH


def combined(operation: str, first: Region3D, second: Region3D) -> Region3D:
    """The result of one of the operations. A surface that both share keeps the first's name."""
    if operation == "difference" and second.is_thin.all() and not second.is_exterior:
        return first.without([second])
    if first.is_thin.any() or second.is_thin.any():
        raise GeometryError(f"{operation}() takes no shape with a sheet; subtract the sheets last")
    truth, both = TRUTH[operation], (first, second)
    is_exterior = bool(truth[int(first.is_exterior), int(second.is_exterior)])
    if contact([own.without_spheres.facets for own in both]) is None:
        facets, balls = _whole_shells(truth, both)
    else:
        found = arranged(both, lambda inside: truth[tuple(inside.astype(int))] - 1)
        if found.facets.bulges:
            require_no_pinch(found.facets, f"the {operation}")
        facets, balls = (
            replace(found.facets, part=found.facets.part + found.owner * len(first.names)),
            [],
        )
    return assembled(f"the {operation}", facets, balls, [*first.names, *second.names], is_exterior)


def united(bodies: Sequence[Region3D]) -> Region3D:
    """The union of many bounded regions."""
    facets, _, _, owner = arranged(bodies, lambda inside: np.where(inside.any(axis=0), 0, -1))
    starts = np.cumsum([0, *(len(body.names) for body in bodies)])
    names = [name for body in bodies for name in body.names]
    return assembled(
        "the union", replace(facets, part=facets.part + starts[owner]), [], names, False
    )


def assembled(
    what: str, facets: Facets, balls: list[Sphere], labels: Sequence[str], is_exterior: bool
) -> Region3D:
    """The region behind some surfaces, with the labels that those use, once it is checked."""
    if not len(facets) + len(balls):
        raise GeometryError(f"{what} is {'all of space' if is_exterior else 'empty'}")
    used = np.union1d(facets.part, [ball.part for ball in balls]).astype(int)
    names = list(dict.fromkeys(labels[i] for i in used))
    index = np.array([names.index(label) if label in names else -1 for label in labels])
    try:
        if (is_solid := facets.side == 0).any():
            require_manifold(facets.only(is_solid))
    except GeometryError as cause:
        raise GeometryError(f"{what} touches itself, or is in pieces that touch: {cause}") from None
    balls = [ball._replace(part=int(index[ball.part])) for ball in balls]
    region = Region3D(replace(facets, part=index[facets.part]), balls, names, is_exterior)
    if is_exterior and (island := region.island()) is not None:
        raise GeometryError(f"{what} must be one piece, but the body at {island} is another")
    return region


def _whole_shells(truth: Array, both: tuple[Region3D, Region3D]) -> tuple[Facets, list[Sphere]]:
    meshes, balls = [], []
    for side, (own, other) in enumerate((both, both[::-1])):
        outer, inner = (truth.T if side else truth)[:, other.contains(own.marks).astype(int)]
        is_kept, first = inner != outer, side * len(both[0].names)
        facets = own.facets.reversed(outer[own.shell]).only(is_kept[own.shell])
        # The models of shells that were dropped do no harm, since their sides are then alike.
        models = own.facets.models if facets.bulges else ()
        meshes.append(replace(facets, part=facets.part + first, models=models))
        for i, ball in enumerate(own.balls, len(is_kept) - len(own.balls)):
            sign = -ball.sign if outer[i] else ball.sign
            balls += [ball._replace(sign=sign, part=ball.part + first)] * int(is_kept[i])
    return Facets.join(meshes), balls
