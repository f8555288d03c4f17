"""The force on a part, by boundary elements.

Around a whole body, u is the body's own layers plus the field e of all else. Neither exerts a force
alone, so the force is that of u and e together less that of each (Lagally's theorem). It is linear
in the singular densities, and e is smooth, so it converges as a flux does. On any other part, and
with a volume source, the stress itself is integrated.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from madbno._arrays import Array, dots, norms
from madbno.engines._stress import Rule, scale_of_wrench, shortfall_of_wrench
from madbno.engines.elements._batch import Batch
from madbno.engines.elements._cell import layers_of
from madbno.engines.elements._goals import Goal, Reading, Sizes
from madbno.engines.elements._learner import Learner
from madbno.engines.elements._level import Level
from madbno.engines.elements._posing import Posed
from madbno.engines.elements._surface import Surface
from madbno.geometry._3d._boundary import user_points
from madbno.geometry._3d._vectors import units
from madbno.linalg._backend import HOST, Backend
from madbno.linalg._blocks import Block, BlockSum
from madbno.linalg._maps import ALL, Chain, LinearMap, Matrix, SparseMatrix
from madbno.polynomials import _panel_modes, _simplex
from madbno.potentials._3d._galerkin import Functions
from madbno.potentials._3d._panel_fields import PanelFields
from madbno.shortfalls._warning import report

# The points along each side of a panel's rule, beyond its degree. More are taken until two rules
# agree to this share of the tolerance.
_BEYOND = 1, 3, 7, 15
_AGREED = 0.3

# The error of the stress itself over its estimate, since its square converges slowly at an edge.
_OF_THE_STRESS = 2.5

# The most rows that are refined for, one after another.
_MOST_PILOTS = 8


def wrench_of(learner: Learner, posed: Posed, part: str) -> Array:
    """The wrench of each solution. The worst is refined for, until all meet the tolerance."""
    surface, rows = learner.surface, posed.rows
    is_own = surface.domain.pieces_of([part])
    shells = surface.domain.piece_shells
    is_body = posed.particular is None and bool(is_own[np.isin(shells, shells[is_own])].all())
    if not is_body and surface.is_sheet[is_own].any():
        raise ValueError(
            f"the stress at the rim of a sheet has no integral, so the force on {part!r} needs the "
            "whole sheet, and no volume source"
        )
    allowed = np.maximum(posed.tol, posed.errors)
    level, beyond, pilots = rows.level or learner.level, 0, 0
    while True:
        values, errors = _Stress(level, is_own, is_body, _BEYOND[beyond]).of(posed, part)
        worst = int((errors / allowed).argmax())
        if errors[worst] > allowed[worst] and pilots < _MOST_PILOTS:
            one = posed if len(rows) == 1 else posed.only(worst)
            goal = _Wrench(surface, one, part, is_body, _BEYOND[beyond])
            _, level, cause = learner.reached(one.rows, goal, allowed[[worst]], level)
            pilots = pilots + 1 if cause is None else _MOST_PILOTS
            continue
        if beyond + 1 < len(_BEYOND):
            finer, _ = _Stress(level, is_own, is_body, _BEYOND[beyond + 1]).of(posed, part)
            apart = np.abs(finer - values) / scale_of_wrench(
                surface.conditions, part, finer, _sizes(rows, level)
            )
            values, beyond = finer, beyond + 1
            if (apart.max(axis=1) > _AGREED * allowed).any():
                errors = np.maximum(errors, apart.max(axis=1))
                if beyond + 1 < len(_BEYOND):
                    continue
        report(shortfall_of_wrench(surface.problem, part, errors * (errors > allowed)))
        return values


def _sizes(rows: Batch, level: Level) -> Array:
    return np.concatenate(
        [rows.sizes(some, level, own.x).whole for some, own in rows.solved(level)]
    )


class _Jets(NamedTuple):
    """The jets of u and of e for one solution, each (m, 4)."""

    own: Array
    other: Array


class _Stress:
    """The maps from the coefficients to the jets of u and of e, at the nodes of a part's panels."""

    def __init__(self, level: Level, is_own: Array, is_body: bool, beyond: int) -> None:
        mesh, system = level.mesh, level.system
        self._level, self._surface, self._is_body = level, system.surface, is_body
        surface, scale = system.surface, system.surface.scale
        groups = [
            _on_panels(
                level, np.flatnonzero(is_own[mesh.face] & (mesh.degree == p)), p, p + 1 + beyond
            )
            for p in np.unique(mesh.degree[is_own[mesh.face]]).tolist()
        ]
        x, normals, weights, panel = (np.concatenate([own[i] for own in groups]) for i in range(4))
        cell = surface.problem.piece_cells[mesh.face[panel]]
        self.rule = Rule.on(surface.problem, x / scale, normals, weights / scale**2, cell)
        self._sites = replace(user_points(surface.domain, x), cell=cell)
        self.own: LinearMap = Chain(
            SparseMatrix(system.in_modes), SparseMatrix(sparse.hstack([own[4] for own in groups]))
        )
        self.other = (
            self._of_others(is_own[mesh.face], x, surface.cell[mesh.face[panel]])
            if is_body
            else self.own
        )
        self._factor = 1.0 if is_body else 0.5

    def of(self, posed: Posed, part: str) -> tuple[Array, Array]:
        """The wrenches, and their relative errors."""
        rows, rule, found = posed.rows, self.rule, []
        for some, solved in rows.solved(self._level):
            sizes = rows.sizes(some, self._level, solved.x).whole
            for row, x, d, size in zip(
                range(len(rows))[some], solved.x, solved.difference, sizes, strict=True
            ):
                own, other = (each[None] for each in self.jets(posed, row, x))
                changes = (
                    linear.apply(d[None]).reshape(own.shape) for linear in (self.own, self.other)
                )
                values = self._factor * rule.wrench(rule.tractions(own, other))
                errors = rule.wrench(
                    rule.tractions(next(changes), other) + rule.tractions(own, next(changes))
                )
                scale = scale_of_wrench(self._surface.conditions, part, values, size[None])
                found.append((values[0], (self.margin * np.abs(errors) / scale).max()))
        return np.array([values for values, _ in found]), np.array([error for _, error in found])

    @property
    def margin(self) -> float:
        """From the change in the paired wrench to the estimate of the error."""
        return 1.0 if self._is_body else self._factor * _OF_THE_STRESS

    def jets(self, posed: Posed, row: int, x: Array) -> _Jets:
        """Those of one row, whose coefficients are x."""
        rows = posed.rows
        own = self.own.apply(x[None]).reshape(-1, 4)
        if posed.particular is not None:
            w, points = posed.particular.only(row), self._sites.rounded()
            own = own + np.column_stack([w.at(points, False)[0], w.at(points, True)[0]])
        if not self._is_body:
            return _Jets(own, own)
        other = self.other.apply(x[None]).reshape(-1, 4)
        if rows.incident is not None:
            other = other + rows.incident.at(rows.incident_row[[row]], self._sites, True)[0].T
        return _Jets(own, other)

    def _of_others(self, is_own: Array, x: Array, cells: Array) -> LinearMap:
        system, surface = self._level.system, self._surface
        blocks = []
        for number, (cell, factors) in enumerate(system.each_cell()):
            sides, points = cell.sides * ~is_own, np.flatnonzero(cells == number)
            if sides.any() and len(points):
                layers, of_mesh = layers_of(system.mesh, sides, cell.layers.kernel, system.accuracy)
                functions = Functions(layers, system.in_modes @ of_mesh)
                for columns in ([0], [1, 2, 3])[not cell.layers.kernel.decay :]:
                    fields = PanelFields(functions, x[points], len(columns) > 1)
                    scaled = SparseMatrix.diagonal(factors * surface.scale ** (len(columns) > 1))
                    blocks.append(
                        Block(ALL, (4 * points[:, None] + columns).ravel(), Chain(scaled, fields))
                    )
        return BlockSum((system.basis.size, 4 * len(x)), blocks)


def _on_panels(
    level: Level, panels: Array, degree: int, order: int
) -> tuple[Array, Array, Array, Array, sparse.csc_array]:
    """A rule's points, normals, weights and panels; and the matrix from the modes to its jets."""
    mesh, surface = level.mesh, level.system.surface
    local, weights = _simplex.conical(2, order)
    values = _panel_modes.modes(local, degree + 1)
    count, fluxes = values.shape[1], int((mesh.modes.of_value - mesh.modes.of_flux)[panels[0]])
    slopes = values @ _panel_modes.slopes()[:, :count, :count].transpose(0, 2, 1)
    x, first, second, scaled = mesh.shape[panels].on_each(local)
    normals, stretch = units(scaled), norms(scaled)
    axes = np.stack([np.cross(second, normals), np.cross(normals, first)], axis=1)
    axes /= dots(np.cross(first, second), normals)[:, None, :, None]
    blocks = np.zeros((len(panels), len(local), 4, fluxes + count), surface.contrasts.dtype)
    outwards = (
        normals / (stretch * surface.contrasts[surface.cell[mesh.face[panels]], None])[..., None]
    )
    blocks[:, :, 0, fluxes:] = values
    blocks[:, :, 1:, fluxes:] = surface.scale * np.einsum("pjqi,jqm->pqim", axes, slopes)
    blocks[:, :, 1:, :fluxes] = surface.scale * np.einsum(
        "pqi,qm->pqim", outwards, values[:, :fluxes]
    )
    rows = np.broadcast_to(
        mesh.modes.of_flux[panels, None, None, None] + np.arange(fluxes + count), blocks.shape
    )
    starts = np.arange(0, blocks.size + 1, fluxes + count)
    matrix = sparse.csc_array(
        (blocks.ravel(), rows.ravel(), starts), (mesh.modes.count, len(starts) - 1)
    )
    weights = (np.outer(mesh.areas[panels], weights) * stretch).ravel()
    return x.reshape(-1, 3), normals.reshape(-1, 3), weights, panels.repeat(len(local)), matrix


class _Wrench(Goal):
    """The wrench of one solution, made linear about that solution on each level."""

    name = "the force"
    shown = 6

    def __init__(
        self, surface: Surface, posed: Posed, part: str, is_body: bool, beyond: int
    ) -> None:
        super().__init__(surface)
        self._posed, self._part, self._is_body, self._beyond = posed, part, is_body, beyond

    def _read(self, level: Level) -> Reading:
        stress = _Stress(
            level, self.surface.domain.pieces_of([self._part]), self._is_body, self._beyond
        )
        ((_, solved),) = self._posed.rows.solved(level)
        own, other = stress.jets(self._posed, 0, solved.x[0])
        weights = [stress.rule.paired(each).reshape(self.shown, -1) for each in (other, own)]
        self._wrench = (weights[0] @ own.ravel()).real[None] * (1.0 if self._is_body else 0.5)
        changes = stress.own.transposed(weights[0]) + stress.other.transposed(weights[1])
        return Reading(level, Matrix(stress.margin * changes.T))

    def scale(self, values: Array, sizes: Sizes, on: Backend = HOST) -> Array:
        return scale_of_wrench(self.surface.conditions, self._part, self._wrench, sizes.whole)
