"""A goal's results for a batch on one level, their estimated errors, and the panels to blame."""

from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.engines.elements._adjoint import Adjoint
from madbno.engines.elements._batch import Batch
from madbno.engines.elements._goals import Goal, Reading, Sizes
from madbno.engines.elements._level import Level, Solved
from madbno.engines.elements._mesh import Mesh
from madbno.engines.elements._refinement import sizes_by_degree
from madbno.linalg._backend import HOST, Backend

# The adjoint serves once there have been so many right-hand sides for each result; or so few, where
# batches are to follow. Its weights must be no more than so many for each coefficient, and in all.
_PER_RESULT = 1.5, 0.125
_PER_COEFFICIENT = 1500
_MOST_WEIGHTS = 2**27

# It cannot see an envelope. So the worst rows are solved as well, and show by what margin that is
# the larger; errors under the last share of `tol` show nothing. After so many rows, they are solved
# only if they come within the third share.
_WORST = 2
_COMPARED = 4
_UNSEEN = 0.5
_FAINT = 0.01

# Close to a panel, more is left after the last degree than further off: by this × the share seen.
_BESIDE_A_PANEL = 0.4

# The solutions that a refinement is made for, where solves are cheap, and where they are not.
_BLAMED = 12, 4

# The share of the tolerance that refinement aims at, and that which the integrals may take.
_AIM = 0.45
_OF_INTEGRALS = 0.5

# A term of the error is the product of the solution's local error and the adjoint's. So it falls
# by a factor if the first falls by about this power of that.
_POWER = 0.42

# The accuracy of the adjoint of points close to the panels, whose top modes are large.
_FOR_CLOSE_POINTS = 0.03

# What the least step of refinement divides a term by.
_LEAST_GAIN = 3.0


class Estimate(NamedTuple):
    """A goal's results for each row of a batch, and their largest relative error."""

    values: Array
    errors: Array
    sizes: Sizes


class Blame(NamedTuple):
    """How many times too large the errors of the panels are, and that of the integrals."""

    excess: Array
    of_integrals: float
    missing: int  # The results of the worst rows that miss.
    modes: Array  # Of the solutions that are worst,
    data: Array  # and of their data. Both are over the size of u.


def estimated(batch: Batch, goal: Goal, level: Level, tol: Array, keeps: bool) -> Estimate:
    """By solving for each row, or for each result if those are fewer. `tol` is that of each row."""
    reading = goal.on(level)
    if not _takes_adjoint(batch, goal, reading):
        return _by_solving(batch, goal, reading, keeps)
    found = _by_adjoint(batch, goal, reading)
    plain = found.errors.copy()
    found.errors[:] *= reading.margin
    # The sizes are only bounds, so a row that seems to miss is solved before it counts.
    order = np.argsort(-found.errors / tol)
    step, allowed = _WORST, tol
    if reading.envelope is not None:
        allowed = tol * _UNSEEN * (reading.compared >= _COMPARED)
    while len(order) and found.errors[order[0]] > allowed[order[0]]:
        rows, order = np.split(order, [step])
        errors = _by_solving(batch.only(rows), goal, reading, False).errors
        if reading.envelope is not None:
            reading.compared += len(rows)
            reading.margin = max(
                reading.margin, (errors / (plain[rows] + _FAINT * tol[rows])).max()
            )
            found.errors[order] = reading.margin * plain[order]
        found.errors[rows] = errors
        if (errors > tol[rows]).any():
            break
        step, allowed = 4 * step, tol
    return found


def _takes_adjoint(batch: Batch, goal: Goal, reading: Reading) -> bool:
    level, count = reading.level, reading.results.shape[1]
    reading.rows += len(batch)
    if batch.level is level:
        return False
    weights = Adjoint.size(level, count, batch.has_f(level))
    is_small = weights < min(_PER_COEFFICIENT * level.basis.size, _MOST_WEIGHTS)
    return is_small and reading.rows > _PER_RESULT[goal.for_batches] * count


def _by_solving(batch: Batch, goal: Goal, reading: Reading, keeps: bool) -> Estimate:
    found = []
    for rows, solved in batch.solved(reading.level, keeps):
        sizes = batch.sizes(rows, reading.level, solved.x)
        values, _, relative = read(goal, reading, solved, sizes)
        found.append((values[:, : goal.shown], relative.max(axis=1, initial=0.0), *sizes))
    values, errors, *both = map(np.concatenate, zip(*found, strict=True))
    return Estimate(values, errors, Sizes(*both))


def read(
    goal: Goal, reading: Reading, solved: Solved, sizes: Sizes, on: Backend = HOST
) -> tuple[Array, Array, Array]:
    """The results, and those of the difference over their scale; and their relative errors."""
    both = on.apply(reading.results, on.joined([solved.x, solved.difference], 0))
    values, errors = both[: len(solved.x)], both[len(solved.x) :]
    scale = goal.scale(values, sizes, on) + 1e-300
    relative = abs(errors) + goal.noise(reading.level, sizes)
    if (envelope := reading.envelope) is not None:
        errors[:, envelope.results] *= on.array(1 + _BESIDE_A_PANEL * envelope.shares)
        noise = sizes.whole[:, None] * on.array(envelope.noise)
        unseen = on.maximum(envelope.of(solved.difference, on), noise)
        relative[:, envelope.results] = on.maximum(abs(errors[:, envelope.results]), unseen)
    return values, errors / scale, relative / scale


def _by_adjoint(batch: Batch, goal: Goal, reading: Reading) -> Estimate:
    level, adjoint, has_f = reading.level, reading.adjoint, batch.has_f(reading.level)
    if adjoint is None or has_f > adjoint.with_f:
        adjoint = reading.adjoint = Adjoint(level, reading.results, has_f)
    found = (adjoint.apply(batch.loads(level, rows)) for rows in batch.chunks(level))
    values, errors = map(np.vstack, zip(*found, strict=True))
    sizes = batch.sizes(slice(None))
    relative = (errors + goal.noise(level, sizes)) / (goal.scale(values, sizes) + 1e-300)
    return Estimate(values[:, : goal.shown], relative.max(axis=1, initial=0.0), sizes)


def blamed(batch: Batch, goal: Goal, level: Level, errors: Array, tol: Array) -> Blame:
    """For the worst rows: by the adjoints of their worst result, and of all that miss."""
    reading, mesh = goal.on(level), level.mesh
    rows = np.argsort(-errors / tol)[: _BLAMED[not level.is_factored]]
    rows = rows[errors[rows] > _AIM * tol[rows]]
    batch, tol = batch.only(rows), tol[rows, None]
    solved = Solved(*map(np.vstack, zip(*(own for _, own in batch.solved(level)), strict=True)))
    sizes = batch.sizes(slice(None), level, solved.x)
    values, signed, relative = read(goal, reading, solved, sizes)
    allowed = np.broadcast_to(tol * (goal.scale(values, sizes) + 1e-300), values.shape)

    excess = np.zeros(len(mesh))
    if (envelope := reading.envelope) is not None:
        misses = relative[:, envelope.results] > _AIM * tol
        tops = sizes_by_degree(mesh, solved.difference @ level.system.in_modes)[
            :, np.arange(len(mesh)), mesh.degree
        ]
        for top, seen in zip(
            tops, misses * envelope.shares / allowed[:, envelope.results], strict=True
        ):
            at_vertices = np.zeros(len(mesh.vertices))
            np.maximum.at(
                at_vertices, mesh.triangles[envelope.panels[envelope.nearest]], seen[:, None]
            )
            shares = np.sort(at_vertices[mesh.triangles], axis=1) @ [0.4, 0.3, 0.3]
            excess = np.maximum(excess, top * shares / _AIM)

    shares = np.abs(signed) / tol
    phases = signed.conj() / (np.abs(signed) + 1e-300) / allowed
    chosen = [np.arange(shares.shape[1]) == shares.argmax(axis=1)[:, None], shares > 2 * _AIM]
    weights = np.vstack(
        [phases * own / np.maximum(own.sum(axis=1, keepdims=True), 1) for own in chosen]
    )
    is_new = np.append(shares.max(axis=1) > _AIM, chosen[1].sum(axis=1) > 1)
    of_integrals = float((goal.noise(level, sizes) / allowed).max())
    if envelope is not None:
        noise = np.outer(sizes.whole, envelope.noise) / allowed[:, envelope.results]
        of_integrals = max(of_integrals, float(noise.max()))
    if is_new.any():
        own = solved.rows(np.tile(np.arange(len(rows)), 2)[is_new])
        results = reading.results.transposed(weights[is_new])
        z, residuals = level.residuals(results, _FOR_CLOSE_POINTS * (envelope is not None))
        terms = residuals * own.top
        total = terms.sum(axis=1)
        modelled = np.abs(
            (z * level.system.quadrature_errors.apply(own.x)[:, : z.shape[1]]).sum(axis=1)
        )
        whole = np.abs((results * own.difference).sum(axis=1))
        of_integrals += float(np.maximum(modelled, whole - 2 * np.abs(total)).max())
        by_panel = np.abs(terms @ level.basis.shares)
        for own_terms, error in zip(by_panel, np.abs(total), strict=True):
            if error > _AIM:
                excess = np.maximum(excess, _reductions(own_terms, _AIM / error) ** _POWER)
        if envelope is not None:
            # A sum over many points may be mended by a few of them, so each marks a panel too.
            misses = shares[:, envelope.results].max(axis=0)
            beside = _largest_beside(mesh, by_panel.max(axis=0))[envelope.panels[envelope.nearest]]
            np.maximum.at(excess, beside, (misses > 2 * _AIM) * (misses / _AIM) ** _POWER)
    both = solved.x @ level.system.in_modes, level.data.to_modes.apply(batch.values[batch.row])
    return Blame(
        excess,
        of_integrals / _OF_INTEGRALS,
        int((relative > tol).sum(axis=1).max()),
        *(own / (sizes.whole[:, None] + 1e-300) for own in both),
    )


def _largest_beside(mesh: Mesh, terms: Array) -> Array:
    """For each panel, the one with the largest term among those that touch it."""
    order = np.argsort(terms)
    ranks = np.zeros(len(mesh.vertices), int)
    np.maximum.at(ranks, mesh.triangles[order], np.arange(len(mesh))[:, None])
    return order[ranks[mesh.triangles].max(axis=1)]


def _reductions(terms: Array, share: float) -> Array:
    """The divisor of each term that brings their sum down to a share of what it is.

    Those above a level are brought down to it, or by the least gain of a step if that is more.
    """
    aim = share * terms.sum()
    lo, hi = aim / len(terms) / 2, terms.max()
    for _ in range(14):
        level = np.sqrt(lo * hi)
        left = np.where(terms > level, np.minimum(terms / _LEAST_GAIN, level), terms)
        lo, hi = (lo, level) if left.sum() > aim else (level, hi)
    return np.where(terms > lo, np.maximum(terms / lo, 1.5), 0.0)
