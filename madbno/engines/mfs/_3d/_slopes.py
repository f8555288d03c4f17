"""The slope of the misfit in 3D: its rows, each over the distance on which it changes."""

import numpy as np
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import Array, dots, norms
from madbno.engines.mfs._3d._misfit import Misfit3D
from madbno.engines.mfs._slopes import Seen, Slopes
from madbno.geometry._data import BoundaryData
from madbno.problem._zones import Zones
from madbno.summation._points import Points

# A point counts as at least this far from a crease, in the frame.
_CLOSEST = 1e-12


class Slopes3D(Slopes):
    """Beside a crease the lines of charge come closer than any spacing.

    A point at the distance r from it sees the misfit along that crease over r, unless that misfit
    is narrower than r.
    """

    def __init__(self, misfit: Misfit3D, zones: Zones) -> None:
        self._frame, rows = misfit.system.problem.domain.frame, misfit.collocation
        spacing = rows.length / self._frame.scale
        super().__init__(misfit.system, rows.x / self._frame.scale, spacing, rows.piece)
        self._misfit = misfit
        self._factors = misfit.safety_factor / (zones.shown(rows.x) * spacing)

    def of(self, known: Array, strengths: Array, size: Array) -> Array:
        return np.abs(self._misfit.of(BoundaryData.plain(known), strengths)) * self._factors

    def mixed(self, mix: Array) -> tuple[Array, Array]:
        return self._misfit.mixed(mix * self._factors[:, None])

    def seen_from(self, sites: Points) -> Seen:
        seen, rows, problem = (
            super().seen_from(sites),
            self._misfit.collocation,
            self._misfit.system.problem,
        )
        if not len(along := np.flatnonzero(rows.crease >= 0)):
            return seen
        faces, x = problem.domain.faces, sites.relative_to(self._frame.center) * self._frame.scale
        crease = rows.crease[along[KDTree(rows.x[along]).query(x)[1]]]
        away, tangents = x - faces.vertices[faces.ends[crease, 0]], faces.tangents[crease]
        t = np.clip(dots(away, tangents), 0, faces.lengths[crease])
        r = np.maximum(norms(away - t[:, None] * tangents), _CLOSEST)
        # Points within a factor of ten of each other are taken together.
        decade = np.floor(np.log10(r))
        for own in (np.flatnonzero(decade == d) for d in np.unique(decade[r < problem.spacing])):
            distance, nearest = KDTree(x[own]).query(rows.x[along])
            is_near = distance < problem.spacing
            ratios = rows.length[along] / r[own[nearest]]
            shares = _safety.BESIDE_A_CREASE * is_near * ratios * np.minimum(ratios, 1.0)
            is_more = shares > seen.shares[along]
            seen.shares[along[is_more]], seen.point[along[is_more]] = (
                shares[is_more],
                own[nearest[is_more]],
            )
        return seen
