"""The error of a solution's derivatives, estimated from the slope of its misfit.

The error of ∇u solves the equation too, so it is largest on the boundary. There its size is that of
the misfit in ∂u/∂n where a flux is given, and that of the misfit's derivative along the boundary
where u is. A least-squares misfit changes its sign from one charge to the next, at the spacing h.
So at the distance d it has fallen at least as a dipole's gradient, (h / (h + d))^dim.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from madbno import _safety
from madbno._arrays import Array
from madbno._memory import rows_at_once
from madbno.engines._derivatives import OF_A_DERIVATIVE, least_slope, shortfall_of_derivatives
from madbno.engines.mfs._estimate import SIZES, ResidualSketch
from madbno.engines.mfs._system import System
from madbno.geometry._data import BoundaryData
from madbno.shortfalls._shortfall import Shortfall
from madbno.summation._points import Points

# The sums of misfits in a sketch.
_GROUPS = 16


class Seen(NamedTuple):
    """For each row of a misfit, the share of it that some points see in a ∇u, and which of them."""

    shares: Array
    point: Array


class Slopes(ABC):
    """Rows of errors in ∇u on the boundary, at `x` from the domain's centre."""

    # The multiple of each row that acts as a charge does, and so falls more slowly.
    _as_a_charge: Array | float = 0.0
    _least_share: Array | float = 0.0  # That which does not fall at all.

    def __init__(self, system: System, x: Array, spacing: Array, piece: Array) -> None:
        self.system = system
        self.x = x
        self._spacing = spacing
        self._contrasts = np.abs(system.problem.piece_contrasts[piece])

    @abstractmethod
    def of(self, known: Array, strengths: Array, size: Array) -> Array:
        """The absolute values of the rows, (b, rows), for solutions of some size."""

    @abstractmethod
    def mixed(self, mix: Array) -> tuple[Array, Array]:
        """Sums (rows, k) of the signed rows, as matrices for the strengths and for the data."""

    def contrasts_at(self, sites: Points) -> Array:
        """|a| at some points."""
        problem = self.system.problem
        if not problem.has_materials:
            return np.ones(len(sites))
        return np.abs(problem.contrasts)[problem.cells_at(sites)]

    def seen_from(self, sites: Points) -> Seen:
        """A row among unlike materials counts with the lesser a."""
        domain = self.system.problem.domain
        x, contrasts = sites.relative_to(domain.frame.center), self.contrasts_at(sites)
        seen = Seen(np.zeros(len(self.x)), np.zeros(len(self.x), int))
        for contrast in np.unique(contrasts):
            own = np.flatnonzero(contrasts == contrast)
            distance, nearest = KDTree(x[own], balanced_tree=False).query(self.x)
            # A point may lie between two rows.
            ratios = self._spacing / np.maximum(self._spacing / 2 + distance, self._spacing)
            shares = np.maximum(ratios, self._as_a_charge) * ratios ** (domain.dim - 1)
            shares = shares.clip(self._least_share, 1.0)
            shares *= _safety.OF_A_SLOPE[domain.dim] * np.minimum(self._contrasts, contrast)
            is_more = shares > seen.shares
            seen.shares[is_more], seen.point[is_more] = shares[is_more], own[nearest[is_more]]
        return seen

    def sketch(self, sites: Points, seen: Seen) -> ResidualSketch:
        """The sketch that clears the derivatives at some points, in units of u."""
        system = self.system
        problem = system.problem
        length = problem.domain.frame.size / np.abs(problem.contrasts).min()
        rows = np.arange(len(self.x))
        mix = np.zeros((len(rows), _GROUPS))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
        mix[rows, rows % _GROUPS] = signs * seen.shares * length / OF_A_DERIVATIVE
        of_basis, of_data = self.mixed(mix)
        # Those of the points that are nearest to the boundary have the largest derivatives.
        candidates = np.unique(seen.point)
        probes = sites[candidates[np.linspace(0, len(candidates) - 1, SIZES).astype(int)]]
        slopes = system.basis.components(probes, np.arange(SIZES) % problem.domain.dim)
        columns = system.regress(np.hstack([of_basis, slopes * self.contrasts_at(probes) * length]))
        columns[:, :-SIZES] += of_data
        held = np.flatnonzero(~system.conditions.rows.has_slope)[::3]
        return ResidualSketch(columns, held, problem.tol)


class SlopeCheck:
    """The check of the derivatives at fixed points, for many right-hand sides."""

    def __init__(self, slopes: Slopes, sites: Points) -> None:
        self._slopes = slopes
        self._seen = slopes.seen_from(sites)
        self._contrasts = slopes.contrasts_at(sites)
        self.sketch = slopes.sketch(sites, self._seen)

    def suspects(self, known: Array) -> Array:
        """The rows of data that the sketch does not clear, the likeliest to miss first."""
        return self.sketch.suspects(self.sketch.screen(BoundaryData.plain(known)))

    def shortfall(
        self, known: Array, size: Array, derivatives: Callable[[Array], Array]
    ) -> Shortfall | None:
        """That of the first suspects that miss. `derivatives` gives those of rows, (b, m, ·)."""
        slopes, suspects = self._slopes, self.suspects(known)
        problem, step = (
            slopes.system.problem,
            rows_at_once(len(slopes.x) + len(self._contrasts), 64),
        )
        for rows in (suspects[lo : lo + step] for lo in range(0, len(suspects), step)):
            misfits = slopes.of(known[rows], slopes.system.strengths(known[rows]), size[rows])
            sizes = np.linalg.norm(derivatives(rows), axis=2) * self._contrasts
            least = np.maximum(least_slope(problem, size[rows]), sizes.max(axis=1))
            errors, worst = largest_errors(misfits, self._seen, sizes, least)
            where = slopes.x[worst] + problem.domain.frame.center
            if shortfall := shortfall_of_derivatives(problem, errors, where):
                return shortfall
        return None


def largest_errors(rows: Array, seen: Seen, slopes: Array, least: Array) -> tuple[Array, Array]:
    """Each solution's largest relative error, and the row that causes it.

    The error is relative to |a ∇u| at the point that sees it, (b, m), or to a larger `least`.
    """
    errors = rows * seen.shares / np.maximum(slopes[:, seen.point], least[:, None])
    return errors.max(axis=1), errors.argmax(axis=1)
