"""The conditions of a vector equation, as d scalar rows at each node.

A row reads one component of u, or of the traction times size / μ, so all data have the units of u.
The components are the Cartesian ones, except on a part that slips. There the first row reads u·n,
and the others the tangential traction. A floating part has rows of traction, of which only the
resultants count.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from madbno._arrays import Array, as_numbers, norms
from madbno._errors import IllPosedError
from madbno.equations._continuum import Moduli
from madbno.geometry._boundary import BoundaryMesh
from madbno.geometry._data import BoundaryData, Data, Function, read_data
from madbno.geometry._scan import Missed, scanned
from madbno.problem._conditions import Conditions
from madbno.problem._problem import Problem
from madbno.problem._rows import Rows
from madbno.summation._jets import Sites, jet, of_traction, rigid_motions
from madbno.summation._points import Points

# A rigid motion is free if the rows of u see less than this share of it.
_UNSEEN = 1e-9


def rows_on(problem: Problem, piece: Array) -> Rows:
    """The d rows of each of some points, one point after another."""
    domain = problem.domain
    has_slope = (problem.rows.has_slope | domain.pieces_of(problem.floating))[piece, None]
    is_tangential = domain.pieces_of(problem.slip)[piece, None] & (np.arange(domain.dim) > 0)
    has_slope = (has_slope | is_tangential).ravel()
    return Rows.at_one_site(1.0 * ~has_slope, domain.frame.size * has_slope)


def directions_on(problem: Problem, piece: Array, normals: Array) -> Array:
    """The direction of each of those rows, (m, d, d)."""
    dim = problem.domain.dim
    found = np.tile(np.eye(dim), (len(piece), 1, 1))
    n = normals[slips := problem.domain.pieces_of(problem.slip)[piece]]
    if dim == 2:
        found[slips] = np.stack([n, n[:, ::-1] * [-1, 1]], axis=1)
    else:
        first = np.cross(n, np.eye(3)[np.abs(n).argmin(axis=1)])
        first /= norms(first)[:, None]
        found[slips] = np.stack([n, first, np.cross(n, first)], axis=1)
    return found


def sites_of(directions: Sites, normals: Array, rows: Rows) -> Sites:
    """The sites of rows that weigh u and σn / μ along those directions."""
    e = directions.weights
    if not rows.has_slope.any():
        return directions.reading(e * rows.value[:, None])
    weights = of_traction(e, normals) * rows.slope[:, None]
    weights[:, : e.shape[1]] = e * rows.value[:, None]
    return directions.reading(weights)


class VectorConditions(Conditions):
    """The null vectors are those of the `free` rigid motions, and then that of any free pressure.

    The data must do no work in the former. For the latter they must have no net flow.
    """

    def __init__(self, problem: Problem, boundary: BoundaryMesh) -> None:
        self.problem, self.boundary = problem, boundary
        domain, dim = problem.domain, problem.domain.dim
        self.moduli = Moduli.of(problem.kernel.equation, dim)
        self.width, self.shape = dim * len(boundary), (len(boundary), dim)
        self.rows = rows_on(problem, boundary.piece)
        self.directions = directions_on(problem, boundary.piece, boundary.normals)
        self.is_seam = np.zeros(self.width, bool)
        self.is_held = self.rows.gives_u
        self.floating = np.zeros((0, self.width), bool)
        self.shares = np.repeat(boundary.weights / boundary.weights.sum(), dim)

        x = boundary.points.relative_to(domain.frame.center) / domain.frame.size
        rigid = self.in_rows(rigid_motions(x))
        may_move = len(rigid) if not domain.is_exterior else 2 * (dim == 2)
        seen = rigid[:may_move] * (self.is_held * np.sqrt(np.abs(self.shares)))
        _, values, vectors = (
            linalg.svd(seen.T, full_matrices=False) if may_move else (0, x[:0, 0], seen[:, :0])
        )
        # As combinations of `rigid_motions` about the centre, in units of the size.
        self.free = np.pad(vectors[values < _UNSEEN], [(0, 0), (0, len(rigid) - may_move)])
        self.is_closed = not (domain.is_exterior or problem.rows.has_slope.any())
        self.has_free_pressure = self.is_closed and self.moduli.is_incompressible
        self.outflow = self.in_rows(boundary.normals[None])[0] * self.is_held * self.shares
        self.null_vectors = self.free @ rigid * ~self.is_held
        self.net_fluxes = self.null_vectors * self.shares
        if self.has_free_pressure:
            self.null_vectors = np.vstack([self.null_vectors, self.in_rows(x[None]) * self.is_held])
            self.net_fluxes = np.vstack([self.net_fluxes, self.outflow])
        self.imbalances = self._dual(self.net_fluxes)

    @functools.cached_property
    def scalar(self) -> Conditions:
        """The conditions that `by_component` data belong to."""
        return Conditions(self.problem, self.boundary)

    @property
    def sites(self) -> Points:
        """The nodes, with the directions of their rows."""
        return Sites.at(self.boundary.points, self.directions)

    @functools.cached_property
    def known_sites(self) -> Sites:
        """What the rows read."""
        sites = Sites.at(self.boundary.points, self.directions)
        return sites_of(sites, self.boundary.normals.repeat(self.moduli.dim, axis=0), self.rows)

    @functools.cached_property
    def unknown_weights(self) -> Array:
        """The weights, (n, d, ·), of the traction where u is given, and elsewhere of u."""
        dim = self.moduli.dim
        of_u = jet(np.eye(dim), np.zeros((dim, dim)), 0.0)
        tractions = of_traction(np.eye(dim), self.boundary.normals[:, None])
        return np.where(self.gives_u[:, None, None], self.moduli.shear * tractions, of_u)

    @functools.cached_property
    def gives_u(self) -> Array:
        """Marks for the nodes at which all of u is given."""
        return np.asarray(self.is_held.reshape(-1, self.moduli.dim).all(axis=1))

    def in_rows(self, vectors: Array) -> Array:
        """Vectors at the nodes, (b, n, d), along the directions of the rows: (b, n d)."""
        if self.problem.slip:
            vectors = np.einsum("nij,bnj->bni", self.directions, vectors)
        return vectors.reshape(len(vectors), self.width)

    @functools.cached_property
    def from_users(self) -> sparse.csr_array | None:
        """The matrix that a user's array, (b, n d), is multiplied by; or None for the identity."""
        if self.is_held.all():
            return None
        slips = self.problem.domain.pieces_of(self.problem.slip)[self.boundary.piece]
        factors = np.where(self.is_held, 1.0, self.rows.slope / self.moduli.shear)
        factors *= self.is_held | ~slips.repeat(self.moduli.dim)
        blocks = self.directions * factors.reshape(len(slips), -1, 1)
        places = np.arange(len(slips) + 1)
        matrix = sparse.bsr_array((blocks.swapaxes(1, 2), places[:-1], places)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def read(self, data: Data | None) -> BoundaryData:
        """The user's data as rows. Their functions are those of `by_component`."""
        if data is None:
            raise TypeError("data may be left out only in the whole space; give 0 for none")
        domain, dim = self.problem.domain, self.moduli.dim
        if isinstance(data, Mapping) and self.problem.above is not None:
            data, name = dict(data), self.problem.above.planes.names[0]
            if callable(at_rest := data.pop(name, 0)) or _real(at_rest, name).any():
                raise ValueError(f"data[{name!r}] is for a wall at rest, and must be 0")
        if isinstance(data, Mapping):
            entries = [(f"data[{part!r}]", domain.pieces_of([part]), data[part]) for part in data]
        else:
            entries = [("data", np.ones(len(self.problem.rows), bool), data)]
        arrays = [self._at_nodes(*entry) for entry in entries]
        if not isinstance(data, Mapping) and np.isfinite(arrays[0]).all():
            batch, values = arrays[0].shape[:-2], arrays[0].reshape(-1, self.width)
        else:
            each = [array.swapaxes(-1, -2) for array in arrays]
            named = dict(zip(data, each, strict=True)) if isinstance(data, Mapping) else each[0]
            found = read_data(self.boundary, named)
            batch, values = found.batch[:-1], from_components(found.values, dim)
        if self.from_users is not None:
            values = np.ascontiguousarray(values @ self.from_users)
        functions = [own for entry in entries if callable(entry[2]) for own in self._of(*entry)]
        return BoundaryData(values, batch, functions)

    def missed(self, data: BoundaryData) -> Missed | None:
        """What the nodes miss of any functions."""
        if not data.functions:
            return None
        found = scanned(self.boundary, by_component(data.as_given(), self.moduli.dim))
        return Missed(*(from_components(own, self.moduli.dim) for own in found))

    def require_balance(self, data: BoundaryData, rows: Array, missed: Missed | None) -> None:
        """Refuse data that do not balance. `rows` numbers them for the message."""
        if not len(self.net_fluxes):
            return
        values, dim = data.values, self.moduli.dim
        net = values @ self.net_fluxes.T
        sizes = np.abs(values) + (0 if data.subtracted is None else np.abs(data.subtracted.values))
        counts = np.array(
            [~self.is_held] * len(self.free) + [self.is_held] * self.has_free_pressure
        )
        weights = (counts * np.abs(self.shares)).T
        allowed = max(self.problem.tol, 1e-12) * sizes @ weights
        allowed += 0 if missed is None else missed.peak @ weights
        for row in np.flatnonzero((np.abs(net) > allowed).any(axis=1)):
            # Data that the nodes do not resolve have an uncertain integral, and get a warning.
            own = (counts * values[row]).reshape(len(counts), -1, dim).swapaxes(1, 2)
            doubt = self.boundary.doubt(own.reshape(-1, len(self.boundary))).reshape(-1, dim)
            is_off = (
                np.abs(net[row]) > allowed[row] + doubt.sum(axis=1) / self.boundary.weights.sum()
            )
            if is_off.any():
                which = f" in right-hand side {rows[row]}" if rows[-1] else ""
                raise IllPosedError(self._imbalance(net[row], is_off, which))

    def _imbalance(self, net: Array, is_off: Array, which: str) -> str:
        measure, frame, dim = (
            self.boundary.weights.sum(),
            self.problem.domain.frame,
            self.moduli.dim,
        )
        if self.has_free_pressure and is_off[-1]:
            return (
                "with u·n given on the whole boundary as much must flow in as out, but the net "
                f"outflow is {measure * net[-1]:.10g}{which}. Balance it, or give the traction on "
                "some part"
            )
        wrench = net[: len(self.free)] @ self.free * (measure * self.moduli.shear / frame.size)
        wrench[np.abs(wrench) < 1e-9 * np.abs(wrench).max()] = 0.0
        force, torque = (
            ", ".join(f"{x:.6g}" for x in a) for a in (wrench[:dim], wrench[dim:] * frame.size)
        )
        if self.problem.domain.is_exterior:
            return (
                f"the loads have the net force ({force}){which}, and in the open plane u would "
                "grow without bound (Stokes' paradox). Balance them, or put a wall around"
            )
        return (
            f"nothing holds the body, so its loads must balance, but they have the net force "
            f"({force}) and the torque ({torque}) about its centre{which}. Balance them, or give u "
            "on some part"
        )

    def _at_nodes(self, name: str, pieces: Array, value: Any) -> Array:
        """One entry's vectors, (..., its nodes, d)."""
        boundary, dim = self.boundary, self.moduli.dim
        on = pieces[boundary.piece]
        count, domain = int(on.sum()), self.problem.domain
        slips = domain.pieces_of(self.problem.slip)[pieces].all()
        array = _called(value, boundary.nodes[on], name) if callable(value) else _real(value, name)
        if array.shape[-2:] == (len(boundary), dim) and not callable(value):
            return array if on.all() else array[..., on, :]
        if array.shape[-2:] in ((count, dim), (1, dim)) or array.shape == (dim,):
            return np.broadcast_to(array, (*array.shape[:-2], count, dim))
        if not array.ndim and not array:
            return np.zeros((count, dim))
        if slips and (not array.ndim or array.shape[-1] in (1, count)):
            return array[..., None] * boundary.normals[on]
        floats = [
            part for part in self.problem.floating if (domain.pieces_of([part]) == pieces).all()
        ]
        modes = 3 * dim - 3
        if floats and array.shape[-1:] == (modes,) and not callable(value):
            motions, weights = self.motions_of(floats[0]), boundary.weights[on]
            inertia = np.einsum("kni,lni,n->kl", motions, motions, weights)
            return np.tensordot(array @ np.linalg.inv(inertia), motions, 1)
        forms = f"0, one vector of {dim} numbers, or vectors (..., {count} or 1, {dim})"
        if callable(value):
            name, forms = (
                f"what the function for {name} returns",
                f"a vector for each point, (..., {count}, {dim})",
            )
        forms += "; or numbers for u·n" * bool(slips)
        forms += f"; or a force and a torque, (..., {modes})" * (
            bool(floats) and not callable(value)
        )
        got = f"has shape {array.shape}" if array.ndim else f"is the number {array}"
        raise ValueError(f"{name} {got}, but must be {forms}")

    def centroid_of(self, part: str) -> Array:
        """That of a part, from the domain's centre. It is that of what it encloses, if anything."""
        boundary, dim = self.boundary, self.moduli.dim
        on = boundary.mask(part)
        x, weights = (
            boundary.points[on].relative_to(self.problem.domain.frame.center),
            boundary.weights[on],
        )
        mean = weights @ x / weights.sum()
        pairs, pieces = self.problem.domain.neighbours(), self.problem.domain.pieces_of([part])
        if (pieces[pairs[:, 0]] != pieces[pairs[:, 1]]).any():
            return mean
        cones = weights * ((x - mean) * boundary.normals[on]).sum(axis=1)
        return mean + dim / (dim + 1) * cones @ (x - mean) / cones.sum()

    def motions_of(self, part: str) -> Array:
        """The `rigid_motions` about a part's centroid, at its nodes."""
        x = self.boundary.points[self.boundary.mask(part)]
        return rigid_motions(
            x.relative_to(self.problem.domain.frame.center) - self.centroid_of(part)
        )

    def _of(self, name: str, pieces: Array, value: Any) -> Iterator[tuple[str, Array, Function]]:
        """A user's function as that of the rows, for each kind of piece.

        Where the rows need the normal, the values at the nodes stand for it.
        """
        problem, dim = self.problem, self.moduli.dim
        slips, floats = (problem.domain.pieces_of(own) for own in (problem.slip, problem.floating))
        kinds = [
            (problem.rows.has_slope, problem.domain.frame.size / self.moduli.shear),
            (~(problem.rows.has_slope | slips | floats), 1.0),
        ]
        if slips[pieces].all():
            nodes = self.boundary.nodes[pieces[self.boundary.piece]][: dim + 2]
            if _called(value, nodes, name).shape[-1:] != (dim,):
                yield name, pieces, functools.partial(_as_rows, value, name, None)
        for marks, factor in kinds:
            if (marks & pieces).any():
                yield name, marks & pieces, functools.partial(_as_rows, value, name, factor)


def by_component(data: BoundaryData, dim: int) -> BoundaryData:
    """The rows as scalar data, whose last batch axis is the component."""
    count, width = data.values.shape
    values = data.values.reshape(count, width // dim, dim).swapaxes(1, 2)
    return BoundaryData(
        values.reshape(count * dim, width // dim), (*data.batch, dim), data.functions
    )


def from_components(values: Array, dim: int) -> Array:
    """The values (b d, m) of such data as rows, (b, m d)."""
    count, points = len(values) // dim, values.shape[1]
    return values.reshape(count, dim, points).swapaxes(1, 2).reshape(count, points * dim)


def _as_rows(function: Callable[[Array], Any], name: str, factor: float | None, x: Array) -> Array:
    """(..., d, m), from a function's vectors times a factor; or without one, from its u·n."""
    values = _called(function, x, name)
    if factor is None:
        return (values * np.ones(len(x)))[..., None, :] * np.eye(x.shape[1])[:, :1]
    return factor * (values * np.ones(x.shape)).swapaxes(-1, -2)


def _called(function: Callable[[Array], Any], points: Array, name: str) -> Array:
    return _real(function(points.copy()), f"what the function for {name} returns")


def _real(values: Any, name: str) -> Array:
    array = as_numbers(values, name)
    if np.iscomplexobj(array):
        raise ValueError(f"{name} must be real for Stokes and Elasticity")
    return array


def held(problem: Problem) -> Problem:
    """The problem with u given on its floating parts."""
    return replace(problem, floating=())
