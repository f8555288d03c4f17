"""From the data at the nodes to the given coefficients, and to the right-hand side f."""

import copy
import functools
import operator
from collections.abc import Callable

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines.elements._basis import Basis
from madbno.engines.elements._mesh import STRONG, Mesh
from madbno.engines.elements._system import System
from madbno.geometry._3d._vectors import in_triangles
from madbno.linalg._backend import Backend
from madbno.linalg._blocks import Block, BlockSum, EqualBlocks
from madbno.linalg._maps import ALL, Chain, LinearMap, SparseMatrix
from madbno.polynomials import _panel_modes, _simplex
from madbno.polynomials._panel_modes import SHAPE_DEGREES, SHAPE_PLACES, count

# The entries of the monomials that are held at once.
_WORK = 2**22

# The weight of a panel's mean in that fit, over that of its high modes.
_OF_THE_MEAN = 1e3


class DataMaps:
    """A floating part counts as held, with the data that it has beside its constant.

    `to_modes` gives the polynomial of each root on its panels, in their modes of u. Of that, a
    given flux keeps the modes of q. A given u is made continuous by `_projection`.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._basis = system.basis
        self._joined: tuple[Array, DataMaps] | None = None
        surface, boundary = system.surface, system.surface.boundary
        self._roots = surface.roots[~surface.is_seam[boundary.mesh.face[surface.roots]]]
        each = int(count(boundary.degree))
        self._nodes = (self._roots[:, None] * each + np.arange(each)).ravel()
        self._face = boundary.piece[self._nodes]
        self.restriction = _restriction(system.mesh, self._roots)
        self._of_nodes = Chain(
            EqualBlocks(len(self._roots), _panel_modes.to_modes(boundary.degree)),
            SparseMatrix(self.restriction),
        )

    @functools.cached_property
    def to_modes(self) -> LinearMap:
        """The density that each datum gives: t or u; and on a sheet, the sum or the jump."""
        surface = self._system.surface
        own = np.where(surface.is_held, 1.0, surface.contrasts[surface.cell] / surface.scale)
        return self._from_both_faces(own, np.where(surface.is_held, -own, own))

    @functools.cached_property
    def fine(self) -> LinearMap:
        """From `to_modes` to the given coefficients."""
        return _projection(self._basis, is_coarse=False)

    @functools.cached_property
    def coarse(self) -> LinearMap:
        """The same for the coarse mesh."""
        return _projection(self._basis, is_coarse=True)

    def joined(self, pairs: Array) -> "DataMaps":
        """The maps for which a given u is continuous between some pairs of faces, (k, 2), too."""
        if self._joined is None or self._joined[0] is not pairs:
            mesh, basis = self._system.mesh, self._basis
            face, base = mesh.face.repeat(3), [len(mesh.surface.is_held), 1]
            beside = np.sort(np.column_stack([face, face[mesh.other]])) @ base
            own = Basis(mesh, 0, mesh.is_cut & ~np.isin(beside, np.sort(pairs) @ base))
            slots, wider = (each.slots[:, each.unknowns :] for each in (basis, own))
            embedded = SparseMatrix(wider.T @ slots * (1 / abs(slots).sum(axis=0)))
            found = copy.copy(self)
            found.fine, found.coarse = (Chain(_projection(own, c), embedded) for c in (False, True))
            self._joined = pairs, found
        return self._joined[1]

    def top(self, modes: Array, given: Array, on: Backend) -> Array:
        """What stands for the error of the given coefficients: they, less the coarse mesh's.

        Away from singularities, that of a flux is scaled down by the slower of two falls: to its
        top degree, and to the next. A distant result would otherwise see a hundred times its error.
        """
        top = given - on.apply(self.coarse, modes)
        if (maps := self._falls) is None:
            return top
        sizes = on.apply(maps[0], abs(modes)).reshape(len(modes), 3, -1) + 1e-300
        falls = sizes[:, 1:] / on.maximum(sizes[:, 1:], sizes[:, :-1])
        return top * (1 - on.apply(maps[1], 1 - on.maximum(falls[:, 0], falls[:, 1])))

    @functools.cached_property
    def _falls(self) -> tuple[LinearMap, LinearMap] | None:
        """From the modes to three degrees around the top; and from panels to given fluxes."""
        mesh, basis = self._system.mesh, self._basis
        modes = mesh.modes
        is_chosen = ~mesh.surface.solves_flux[mesh.face] & (mesh.strengths < STRONG)
        if not (count := int(is_chosen.sum())):
            return None
        row = modes.degree - mesh.degree[modes.panel] + 1
        own = np.flatnonzero(is_chosen[modes.panel] & ~modes.is_flux & (row >= 0))
        places = own, row[own] * count + (np.cumsum(is_chosen) - 1)[modes.panel[own]]
        sums = sparse.coo_array((np.ones(len(own)), places), (modes.count, 3 * count))
        fluxes = (sparse.diags_array(1.0 * basis.is_flux) @ basis.shares)[basis.unknowns :]
        return SparseMatrix(sums), SparseMatrix(fluxes[:, np.flatnonzero(is_chosen)].T)

    @functools.cached_property
    def load(self) -> LinearMap | None:
        """From the data to f: Robin's datum, and on a sheet the mean of u or of ∂u/∂n."""
        surface, mesh = self._system.surface, self._system.mesh
        is_robin = surface.stiffness != 0
        if not (is_robin | surface.is_sheet).any():
            return None
        own = np.where(surface.is_held, 1.0, -surface.contrasts[surface.cell] / surface.scale)
        own = own * (is_robin + surface.is_sheet / 2)
        modes, is_held = mesh.modes, surface.is_held[mesh.face]
        tests = modes.flux_to_value(mesh.areas * is_held).T
        tests += sparse.diags_array((mesh.areas * ~is_held)[modes.panel] * ~modes.is_flux)
        tests = tests @ self._system.in_modes[: self._basis.unknowns].T
        return Chain(
            self._from_both_faces(own, np.where(surface.is_held, own, -own)), SparseMatrix(tests)
        )

    @functools.cached_property
    def totals(self) -> sparse.csr_array:
        """From the total flux through each floating part to f."""
        parts = len(self._system.surface.floating)
        return -self._system.surface.scale * sparse.eye_array(
            parts, self._basis.unknowns, k=self._basis.locals, format="csr"
        )

    def fitted_flux(self) -> LinearMap:
        """From the coefficients to ∂u/∂n at the nodes of the roots, as their polynomials fit it.

        So its weighted sum against any of those polynomials is that of the panels' own flux.
        """
        system = self._system
        surface, mesh = system.surface, system.mesh
        boundary = surface.boundary
        shares = mesh.areas / np.bincount(mesh.root, mesh.areas)[mesh.root]
        factors = shares * surface.scale / surface.contrasts[surface.cell[mesh.face]]
        fitted = system.in_modes @ mesh.modes.flux_to_value(factors) @ self.restriction.T
        values = _panel_modes.modes(_simplex.rule(2, boundary.degree)[0], boundary.degree).T
        places = sparse.csr_array(
            (1 / boundary.stretch[self._nodes], self._nodes, np.arange(len(self._nodes) + 1)),
            (len(self._nodes), len(boundary)),
        )
        return Chain(
            SparseMatrix(fitted), EqualBlocks(len(self._roots), values), SparseMatrix(places)
        )

    def misfits(self) -> list[sparse.csr_array]:
        """Two matrices from the data to what the panels lack of them, at the nodes.

        A given u, or its jump across a sheet, is held by the continuous functions. And all data act
        as far as the modes of q hold them.
        """
        system, face, restriction = self._system, self._face, self.restriction
        surface, mesh, modes = system.surface, system.mesh, system.mesh.modes
        boundary, to_modes = surface.boundary, _panel_modes.to_modes(surface.boundary.degree)
        roots = sparse.eye_array(len(self._roots))
        shares = (mesh.areas / np.bincount(mesh.root, mesh.areas)[mesh.root])[modes.panel]
        back = (restriction * shares).T @ sparse.kron(roots, np.linalg.inv(to_modes))
        forth = sparse.kron(roots, to_modes) @ restriction
        same, twin = sparse.eye_array(len(boundary), format="csr"), np.arange(len(boundary))
        is_thin = surface.is_sheet[face]
        if is_thin.any():
            twin[boundary.twins[0]] = boundary.twins[1]
        fronts, backs = same[self._nodes], same[twin[self._nodes]] * is_thin[:, None]
        is_given = surface.conditions.is_held[self._nodes]

        given = (
            sum(functools.reduce(operator.matmul, term) for term in _terms(self._basis, False))
            @ system.in_modes[self._basis.unknowns :]
        )
        lack = sparse.eye_array(len(face)) - forth @ given @ back
        of_u = (fronts - backs).T @ (lack * is_given) @ fronts
        lack = (
            sparse.eye_array(len(face))
            - (forth * (modes.degree <= mesh.degree[modes.panel])) @ back
        )
        of_q = (fronts + backs).T @ (lack * surface.conditions.takes_data[self._nodes]) @ fronts
        of_backs = (fronts - backs).T @ (lack * (is_thin & ~is_given)) @ backs
        return [sparse.csr_array(of_u), sparse.csr_array(of_q + of_backs)]

    def _from_both_faces(self, front: Array, back: Array) -> LinearMap:
        """The modes of a combination of the data, by face. Only a sheet has a back."""
        surface = self._system.surface
        boundary, face = surface.boundary, self._face
        nodes, own, factors = self._nodes, np.arange(len(face)), front[face]
        if len(thin := np.flatnonzero(surface.is_sheet[face])):
            twin = np.zeros(len(boundary), int)
            twin[boundary.twins[0]] = boundary.twins[1]
            nodes, own = np.append(nodes, twin[nodes[thin]]), np.append(own, thin)
            factors = np.append(factors, back[face[thin]])
        factors = factors * surface.in_modes_of_data[nodes]
        if (factors == 1).all() and np.array_equal(nodes, np.arange(len(boundary))):
            return self._of_nodes
        chosen = sparse.coo_array((factors, (nodes, own)), (len(boundary), len(face)))
        return Chain(SparseMatrix(chosen), self._of_nodes)


def _restriction(mesh: Mesh, roots: Array) -> sparse.csr_array:
    """From the modes of some roots to the modes of u on their panels."""
    nodes = mesh.surface.boundary
    each = int(count(nodes.degree))
    place = np.full(len(nodes.mesh), -1)
    place[roots] = each * np.arange(len(roots))
    start, modes = place[mesh.root], mesh.modes
    is_whole = (mesh.triangles == nodes.mesh.triangles[mesh.root]).all(axis=1)
    kept = np.flatnonzero(
        (is_whole & (start >= 0))[modes.panel] & ~modes.is_flux & (modes.index < each)
    )
    entries = [(np.ones(len(kept)), start[modes.panel[kept]] + modes.index[kept], kept)]

    degrees = np.minimum(mesh.degree + 1, nodes.degree) * (~is_whole & (start >= 0))
    for degree in np.setdiff1d(degrees, 0).tolist():
        local, weights = _simplex.conical(2, min((nodes.degree + degree) // 2 + 1, degree + 3))
        tests = _panel_modes.modes(local, degree) * weights[:, None]
        chosen = np.flatnonzero(degrees == degree)
        for own in np.array_split(chosen, 1 + len(chosen) * each * len(local) // _WORK):
            corners = in_triangles(
                nodes.mesh.vertices[nodes.mesh.triangles[mesh.root[own]]], mesh.corners[own]
            )
            moments = (
                _panel_modes.monomials(_simplex.mapped(corners, local), nodes.degree).reshape(
                    -1, len(local)
                )
                @ tests
            )
            blocks = _panel_modes.in_monomials(nodes.degree) @ moments.reshape(each, -1)
            i, j = np.nonzero(_degrees(each)[:, None] >= _degrees(tests.shape[1]))
            values = blocks.reshape(each, len(own), -1)[i, :, j]
            entries.append(
                (
                    values.ravel(),
                    (start[own] + i[:, None]).ravel(),
                    (modes.of_value[own] + j[:, None]).ravel(),
                )
            )
    values, *index = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, tuple(index)), (each * len(roots), modes.count))


def _degrees(modes: int) -> Array:
    return np.floor(np.sqrt(2 * np.arange(modes) + 0.25) - 0.5)


def _projection(basis: Basis, is_coarse: bool) -> LinearMap:
    """From the modes of the data to the given coefficients, for the mesh or the coarse one."""
    terms = [Chain(*map(SparseMatrix, factors)) for factors in _terms(basis, is_coarse)]
    return BlockSum(terms[0].shape, [Block(ALL, ALL, term) for term in terms])


def _terms(basis: Basis, is_coarse: bool) -> list[list[sparse.csr_array]]:
    """That map as a sum of products.

    A function of u gets the mean of what its panels would give it alone, in which the finer count
    for more. That spoils the moments, by which the data act far away. So the inner shapes then
    fit what is left, the low modes first; and on a panel that has none, the hats take its means.
    """
    mesh = basis.mesh
    modes, surface = mesh.modes, mesh.surface
    is_held = surface.is_held[mesh.face]
    given = slice(basis.unknowns, None)
    slots = basis.slots[:, given]
    degree = 1 + (mesh.coarse_degree if is_coarse else mesh.degree)
    if is_coarse:
        slots = slots @ sparse.diags_array(1.0 - basis.is_top[given])
    found = modes.flux_to_value(1.0 - surface.solves_flux[mesh.face]).T @ slots
    if not is_held.any():
        return [[found]]

    def by_slot(weights: Array) -> Array:
        return (weights * is_held)[modes.panel] * ~modes.is_flux

    def over(weights: Array) -> Array:
        return 1 / np.maximum(basis.sum_of(by_slot(weights))[given], 1e-300)

    def through(table: Callable[[int], Array], factors: Array, last: Array) -> sparse.csr_array:
        blocks = modes.blocks(table, degree, modes.of_value, modes.of_value, factors * is_held)
        return blocks @ (slots @ sparse.diags_array(last))

    weights = 4.0**mesh.degree / mesh.lengths**2
    found += through(to_shapes, weights, over(weights))
    factors = np.where(degree < 3, mesh.areas, 1.0)
    moments = through(
        _to_moments, factors, np.where(basis.is_hat[given], over(mesh.areas / 3), 1.0)
    )
    left = sparse.eye_array(slots.shape[1]) - basis.in_modes[given] @ moments
    return [[found, left], [moments]]


@functools.cache
def to_shapes(degree: int) -> Array:
    """From the modes of u on a panel to its shapes."""
    return np.linalg.inv(_panel_modes.shapes()[: count(degree), : count(degree)])


@functools.cache
def _to_moments(degree: int) -> Array:
    """From the modes of a misfit to the inner shapes that fit it, or to its means with hats."""
    shapes = _panel_modes.shapes()
    if degree < 3:
        return shapes[:3, :3].T
    inner = np.flatnonzero((SHAPE_PLACES >= 3) & (degree >= SHAPE_DEGREES))
    found = np.zeros((count(degree), count(degree)))
    weights = 1 + _OF_THE_MEAN * 0.03 ** _panel_modes.MODE_DEGREES[: count(degree)]
    found[:, inner] = weights[:, None] * np.linalg.pinv(shapes[inner, : count(degree)] * weights)
    return found
