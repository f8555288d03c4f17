"""The tetrahedra on which a source is a polynomial, and the skin between them and the surface."""

import numpy as np

from madbno import _safety
from madbno._arrays import Array, dots, norms
from madbno.equations._equation import Kernel
from madbno.geometry._3d._region import Region3D
from madbno.geometry._3d._remesh import Remeshed
from madbno.geometry._3d._tetrahedra import volumes
from madbno.geometry._3d._vectors import areas, units
from madbno.polynomials import _simplex
from madbno.summation._densities import Densities
from madbno.summation._direct import direct_sum
from madbno.summation._points import Points

SKIN_DEGREE = 4


class Cells:
    """Tetrahedra with the nodes of one degree."""

    def __init__(self, corners: Array, degree: int) -> None:
        self.corners = corners
        self.degree = degree
        self.volumes = volumes(corners)
        local, weights = _simplex.rule(3, degree)
        self.nodes = _simplex.mapped(corners, local)
        self.weights = np.outer(self.volumes, weights)

    def values(self, modes: Array) -> Array:
        """The values at the nodes of polynomials with these modes."""
        return modes @ _simplex.modes(_simplex.rule(3, self.degree)[0], self.degree).T

    def size_of_potential(self, kernel: Kernel, values: Array) -> Array:
        """About the largest potential of each source, by the plain rule at a few places."""
        charges = values.reshape(len(values), *self.weights.shape) * self.weights
        mass = np.abs(charges).sum(axis=2) / np.cbrt(self.volumes)
        share = (mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300)).max(
            axis=0, initial=0.0
        )
        chosen = np.append(np.argsort(-share)[:12], np.arange(0, len(share), 1 + len(share) // 20))
        # The corners are as far from the nodes as may be.
        sites = Points(self.nodes.reshape(-1, 3)), Points(self.corners[chosen, 0])
        found = direct_sum(
            kernel, *sites, Densities(charges.reshape(len(charges), self.weights.size))
        )
        return np.abs(found[:, 0]).max(axis=1)


class Skin:
    """What lies between flat triangles and a round surface, with nodes halfway through it.

    That is a `sphere` for each; or else the curved faces over the skeletons `beneath`.
    """

    def __init__(
        self, domain: Region3D, corners: Array, sphere: Array, beneath: Remeshed | None = None
    ) -> None:
        self.corners = corners
        self.sphere = sphere
        self.beneath = beneath
        # Its volume over each unit of the triangles' area, and the height of that's centre.
        self.thickness, self._offset, self.nodes = (
            _to_spheres(domain, corners, sphere)
            if beneath is None
            else _to_faces(domain, corners, beneath)
        )
        self.weights = (
            self.thickness * _simplex.rule(2, SKIN_DEGREE)[1] * norms(areas(corners))[:, None]
        )

    def fit(self, values: Array, allowed: Array) -> tuple[Array, Array, Array]:
        """The values (b, nodes) that matter; the error on each triangle; and that all over."""
        f = values.reshape(len(values), *self.weights.shape)
        level = np.abs(f * self.thickness).max(axis=2)
        width = np.sqrt(norms(areas(self.corners)))
        matters = level.max(axis=1, initial=0.0) > 0.02 * allowed
        tail = np.abs(self.densities(values)[:, :, 0, -SKIN_DEGREE - 1 :]).max(axis=2)
        # Seen from outside the skin the layers err in the third order, and from within it in the
        # second. The skin of a hole, whose thickness is negative, is not in the domain.
        thickness = np.abs(self.thickness).max(axis=1)
        outside = level * thickness**2 / width / 2 + _safety.SKIN * tail * width
        errors = outside + level * np.maximum(self.thickness.max(axis=1), 0) / 2
        # The nodes on the sphere take a share of the error's ripples for a net flux.
        ripples = _safety.ALIASED_SKIN * (outside * width).sum(axis=1)
        left_out = np.abs(f * self.weights).sum(axis=(1, 2))
        return (
            values * matters[:, None],
            np.where(matters[:, None], errors, level),
            _safety.OF_A_CHARGE * np.where(matters, ripples, left_out),
        )

    def densities(self, values: Array) -> Array:
        """The modes of the single and the double layer that have the same first moments."""
        sigma = values.reshape(len(values), *self.weights.shape) * self.thickness
        return np.stack([sigma, sigma * self._offset], axis=2) @ _simplex.to_modes(2, SKIN_DEGREE)


def _to_spheres(domain: Region3D, corners: Array, sphere: Array) -> tuple[Array, Array, Array]:
    center = np.reshape([s.center for s in domain.spheres], (-1, 1, 3))[sphere]
    radius = np.reshape([s.radius for s in domain.spheres], (-1, 1))[sphere]
    away = _simplex.mapped(corners, _simplex.rule(2, SKIN_DEGREE)[0]) - center
    r = norms(away)
    slant = dots(units(away), units(areas(corners)[:, None]))
    middle = 0.75 * (radius + r) * (radius**2 + r**2) / (radius**2 + radius * r + r**2)
    thickness = (radius**3 - r**3) / (3 * r**2) * slant
    return thickness, (middle - r) * slant, center + units(away) * middle[..., None]


def _to_faces(domain: Region3D, corners: Array, beneath: Remeshed) -> tuple[Array, Array, Array]:
    """Each point moves straight to the true one, and Simpson's rule gives the volume it sweeps."""
    local = _simplex.rule(2, SKIN_DEGREE)[0]
    x, first, second, _ = domain.faces.shape.pieces(beneath.face, beneath.corners).on_each(local)
    step = x - _simplex.mapped(corners, local)
    a, b = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)[:, :, None]
    flat = np.cross(a, b)
    mean = (flat + np.cross(a + first, b + second) + np.cross(first, second)) / 6
    thickness = dots(step, mean) / norms(flat)
    is_across = thickness > norms(step) / 2  # Any other step might leave the domain.
    return thickness, dots(step, units(flat)) / 2, x - step / 2 * is_across[..., None]
