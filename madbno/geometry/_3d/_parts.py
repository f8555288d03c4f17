"""New parts on a surface. Faces are cut, and a sphere that is cut becomes curved triangles."""

from dataclasses import replace

import numpy as np

from madbno._arrays import Array, spiral
from madbno.geometry._3d._curved_cuts import cut
from madbno.geometry._3d._face_cuts import picked
from madbno.geometry._3d._facets import NO_FACETS, Facets
from madbno.geometry._3d._region import Region3D
from madbno.geometry._frame import Frame
from madbno.geometry._picking import Picker

# The directions in which a sphere is searched.
_SAMPLES = 60_000


def with_parts(domain: Region3D, picker: Picker) -> Region3D:
    """The same region, with what is picked in new parts."""
    names = list(dict.fromkeys([*domain.names, *picker.names]))
    index = np.array([*map(names.index, picker.names), -1])
    facets = domain.facets
    is_curved = np.isin(domain.shell, domain.shell[facets.bulges.is_curved])
    flat = Region3D(facets.only(~is_curved), (), domain.names, False, domain.frame)
    groups = [picked(flat if facets.bulges else domain, picker)]
    for side in (0, 1):
        if len(own := facets.only(is_curved & (facets.side == side))):
            own, labels = _on_curved(replace(own, models=facets.models), picker, domain.frame)
            groups.append((own.with_backs(), np.tile(labels, 2)) if side else (own, labels))
    balls = []
    for ball in domain.balls:
        labels = picker(ball.center + ball.radius * spiral(_SAMPLES))
        if np.ptp(labels):
            frame = Frame(ball.center, np.full(3, 2 * ball.radius), 2 * ball.radius)
            groups.append(cut(ball.facets(), picker, frame))
        else:
            groups.append((NO_FACETS, labels[:1]))
            balls.append(ball._replace(part=ball.part if labels[0] < 0 else index[labels[0]]))
    picker.require_all(np.concatenate([labels for _, labels in groups]))
    facets = Facets.join(
        [replace(own, part=np.where(at < 0, own.part, index[at])) for own, at in groups]
    )
    used = np.unique(np.append(facets.part, [ball.part for ball in balls])).astype(int)
    return Region3D(
        replace(facets, part=np.searchsorted(used, facets.part)),
        [ball._replace(part=int(np.searchsorted(used, ball.part))) for ball in balls],
        [names[i] for i in used],
        domain.is_exterior,
    )


def _on_curved(facets: Facets, picker: Picker, frame: Frame) -> tuple[Facets, Array]:
    """A user's own triangles are picked whole, by their centres."""
    return (facets, picker(facets.shape.centers)) if facets.is_given else cut(facets, picker, frame)
