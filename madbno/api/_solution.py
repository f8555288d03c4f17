"""A solution, or a batch of them."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite, as_targets, cross, frozen, named_fields
from madbno._threads import blas_threads
from madbno.api._asked import Asked
from madbno.engines._base import OF_A_PICTURE, UserField, VectorField
from madbno.equations._continuum import Elasticity, in_three_dimensions, von_mises
from madbno.geometry._cells import cells_of
from madbno.geometry._mesh_data import NO_MESH, CellData, MeshData, VertexData
from madbno.io import _views
from madbno.io._vtu import write_vtu
from madbno.problem._conditions import Conditions
from madbno.shortfalls._warning import apart_from_jumps
from madbno.sources._free_fields import as_directions


class Solution:
    """What `Operator.solve` returns. The batch axes of the data lead in every result.

    For `Stokes` and `Elasticity`, u has a last axis of d components, and entry [i, j] of its
    gradient is ∂uᵢ/∂xⱼ. The flux is then ∫ u·n ds, and forces are those of the stress σ.
    """

    def __init__(
        self,
        conditions: Conditions,
        field: UserField,
        asked: Asked | None = None,
        is_on_mesh: bool = False,
    ) -> None:
        self._asked = asked
        self._is_on_mesh = is_on_mesh  # Whether its nodes follow a mesh, and are not the user's.
        self._conditions = conditions
        self._domain = conditions.problem.space
        self._field = field

    def __call__(self, points: ArrayLike) -> Array:
        """u at points (m, d), as (..., m): right up to and on the boundary, and NaN outside.

        At a point source it is infinite.
        """
        return self._at(points, self._field.values)

    def gradient(self, points: ArrayLike) -> Array:
        """∇u at points (m, d), as (..., m, d), and NaN outside.

        It is checked to 10 `tol` of its largest value. At a corner where ∇u is infinite, the result
        is merely large.
        """
        return self._at(points, self._field.gradient)

    def pressure(self, points: ArrayLike) -> Array:
        """The pressure, (..., m), of `Stokes`; or of `Elasticity` the mean one, −tr σ / 3.

        It is checked as `gradient` is. One that nothing fixes has mean zero along the boundary, or
        is zero far away.
        """
        return self._at(points, self._of_vectors("pressure").pressure)

    def stress(self, points: ArrayLike) -> Array:
        """The stress σ, (..., m, d, d), of `Stokes` or `Elasticity`, checked as `gradient` is."""
        return self._at(points, self._of_vectors("stress").stress)

    def scattered(self, points: ArrayLike) -> Array:
        """u less the fields that its `PointSources`, `PlaneWave` and `UniformField` have alone.

        Each is the field in a space that is filled with the material that holds its source. What is
        left is finite at a point source, where it is the reaction potential.
        """
        return self._at(points, self._field.scattered)

    def far_field(self, directions: ArrayLike) -> Array:
        """The F, (..., m), for which the scattered wave is F exp(ikr) / r^((d − 1)/2) far away.

        `directions` are vectors (m, d) of any length, and r is the distance from the origin.
        For a point source within a material, it is that of the whole wave that gets out.
        With boundary elements it is right to `tol` of its own largest value. Otherwise a weak far
        field has fewer right digits than u, and warns if it may have under two.
        """
        if not self._field.conditions.problem.radiates:
            raise ValueError("only a solution of Helmholtz in an exterior has a far field")
        vectors = as_directions(directions, "directions", (self._domain.dim,))
        with blas_threads():
            found = self._field.far_field(vectors.reshape(-1, self._domain.dim))
        return found.reshape(self._field.batch + vectors.shape[:-1])

    @property
    def u(self) -> Array:
        """u at the boundary's nodes, (..., n)."""
        return self._trace(is_flux=False)

    @property
    def dudn(self) -> Array:
        """∂u/∂n at the boundary's nodes, (..., n)."""
        if isinstance(self._field, VectorField):
            raise ValueError("a solution of Stokes or Elasticity has a traction in place of dudn")
        return self._trace(is_flux=True)

    @property
    def traction(self) -> Array:
        """σn at the boundary's nodes, (..., n, d), for `Stokes` and `Elasticity`."""
        self._of_vectors("traction")
        return self._trace(is_flux=True)

    def motion(self, part: str) -> Array:
        """That of a floating part, (..., 3 or 6): u at its centroid, followed by its rotation."""
        field, floating = self._of_vectors("motion"), self._conditions.problem.floating
        if part not in floating:
            self._domain.pieces_of([part])  # For its error, if there is no such part.
            raise ValueError(f"the part {part!r} has no motion, since it is not floating")
        found = field.motion(part)
        return found.reshape(field.batch + found.shape[1:])

    @property
    def error(self) -> Array:
        """An estimate of the largest error in u over its range or size, for each right-hand side.

        With boundary elements it covers some deep points, and all that have been asked for so far.
        """
        return frozen((self._field.error + self._field.other_error).reshape(self._field.batch))[()]

    def flux(self, part: str) -> Array:
        """∫ ∂u/∂n ds over a part, accurate also where it ends at a singular corner.

        It is checked to `tol`, relative to itself or to max |u| × |part| / size, whichever is
        larger. Where u jumps at an end of the part the integral diverges, and a warning says so.
        """
        self._domain.pieces_of([part])  # For its error, if there is no such part.
        with blas_threads():
            return self._field.flux(part).reshape(self._field.batch)[()]

    @property
    def vertex_flux(self) -> Array:
        """∫ φᵢ ∂u/∂n ds, (..., v), for the hat function φᵢ of each of `Domain.vertices`.

        It is 0 off the boundary. They sum to the flux, and are checked to 10 `tol` of the largest.
        For `VertexData` that are the identity matrix, they are the stiffness matrix of the region.
        """
        return self._on_mesh(VertexData, "vertex_flux")

    @property
    def cell_flux(self) -> Array:
        """The flux out through each of `Domain.cells`, (..., c), checked as `vertex_flux` is."""
        return self._on_mesh(CellData, "cell_flux")

    def force(self, part: str) -> Array:
        """What the medium exerts on a part, (..., d): −∫ T n ds, for Maxwell's stress.

        T is a (∇u ∇u − (|∇u|² + κ²u²) I / 2), with the coefficient a as the permittivity. For a
        complex u it is the real part of that, with one factor of each product conjugated. It is
        checked to `tol`, relative to itself or to a (range / size)² × |part|, whichever is larger.

        Examples
        --------
        >>> import madbno as mb
        >>> op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (2, 1)), neumann=["left", "right"])
        >>> sol = op.solve({"bottom": 0, "top": 3, "left": 0, "right": 0})
        >>> print(sol.force("bottom")[1].round(7), sol.torque("bottom").round(7))
        9.0 9.0
        """
        return self._wrench(part)[..., : self._domain.dim]

    def torque(self, part: str, about: ArrayLike = 0) -> Array:
        """The torque of that stress about a point or the origin: (..., 3), or in 2D (...)."""
        dim, point = self._domain.dim, as_finite(about, "about")
        if np.iscomplexobj(point) or (point.shape != (dim,) and (point.ndim or point)):
            raise ValueError(f"about must be a point of {dim} coordinates, not {about!r}")
        wrench, arm = self._wrench(part), self._conditions.problem.domain.frame.center - point
        if dim == 2:
            return (wrench[..., 2] + cross(arm, wrench[..., :2]))[()]
        return wrench[..., 3:] + np.cross(arm, wrench[..., :3])

    def integral(self) -> Array:
        """∫ u over the domain, for each right-hand side.

        Its error is that of the mean of u: up to `error` × max |u| × the domain's measure.
        """
        if self._domain.is_exterior:
            raise ValueError("the integral needs a bounded domain, and this one is an exterior")
        with blas_threads():
            return self._field.integral().reshape(self._field.batch)[()]

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "field",
        plane: str | tuple[str, float] | None = None,
        index: int | tuple[int, ...] | None = None,
        scattered: bool = False,
        **options: Any,
    ) -> Any:
        """Draw u, or its real part, on these matplotlib axes or on new ones; returns the axes.

        A flow shows its speed and its streamlines. A solid shows von Mises' stress, on the deformed
        shape unless that is a slice.

        Parameters
        ----------
        kind
            ``"field"`` is u over the domain, and in 3D on a slice. ``"boundary"`` is u and ∂u/∂n
            along it, and in 3D u on the surface, for which axes need ``projection="3d"``.
        plane
            Of the slice: an axis, for the plane across its middle, or a pair as ``("z", 0.5)``.
        index
            Which right-hand side of a batch.
        scattered
            Draw `scattered` in place of u, in a field or on a surface.
        options
            `cmap`, `vmin` and `vmax` for a surface; a field takes any of ``imshow``. By default a
            wave has diverging colours about zero, and the peaks at point sources are cut off.
        """
        one = Solution(
            self._conditions, self._field.only(_row(self._field.batch, index)).for_viewing()
        )
        problem = self._field.conditions.problem
        is_solid = isinstance(problem.kernel.equation, Elasticity)
        shown = _views.Shown(
            equation=self._conditions.problem.kernel.equation,
            boundary=self._conditions.boundary,
            domain=self._domain,
            with_seams=problem.domain,
            interfaces=problem.interface_fronts,
            values=one.scattered if scattered else one,
            visible=OF_A_PICTURE,
            traces=lambda: (one.u, one._trace(is_flux=True)),
            stress=one._von_mises if is_solid and not scattered else None,
            is_scattered=scattered,
            is_complex=self._field.dtype.kind == "c",
            is_wave=any(kernel.is_complex for kernel in problem.kernels),
            has_poles=self._field.has_poles and not scattered,
        )
        return _views.plot_solution(ax, shown, kind, plane, options)

    def export(self, path: str | os.PathLike[str], points: ArrayLike | None = None) -> None:
        """Write u and ∇u to a .vtu file for ParaView: on a mesh of the domain, or at points.

        `Stokes` and `Elasticity` add the pressure, the stress in three dimensions, and von Mises'
        stress. Each member of a batch is a field of its own, and so are real and imaginary parts.
        All are checked, apart from points of the mesh at a jump, where there is no one value.
        """
        if Path(path).suffix.lower() != ".vtu":
            raise ValueError(f"a solution is exported as .vtu, and not as {Path(path).name!r}")
        domain = self._domain
        if points is None:
            x, cells = cells_of(domain)
        else:
            x = as_targets(points, "points", domain.dim)[0]
            cells = np.arange(len(x))[:, None]
        with apart_from_jumps() if points is None else contextlib.nullcontext():
            if isinstance(field := self._field, VectorField):
                own = field.apart_from_corners() if points is None else field
                fields = Solution(self._conditions, own)._vector_fields(x)
            else:
                fields = named_fields("u", self(x), 1)
                fields |= named_fields("gradient", self.gradient(x), 2)
        write_vtu(Path(path), x, cells, fields)

    def __repr__(self) -> str:
        batch = f", batch={self._field.batch}" if self._field.batch else ""
        error = np.max(self.error, initial=0.0)
        return f"Solution({self._conditions.problem.kernel.equation}{batch}, error={error:.1e})"

    def _at(self, points: ArrayLike, read: Callable[[Array], Array]) -> Array:
        x, shape = as_targets(points, "points", self._domain.dim)
        with blas_threads():
            found = read(x)
        return found.reshape(self._field.batch + shape + found.shape[2:])

    def _on_mesh(self, kind: type[MeshData], name: str) -> Array:
        if self._asked is None:
            raise ValueError(NO_MESH.format(name).partition(". Give")[0])
        with blas_threads():
            found = self._asked.fluxes(kind)
        return found.reshape(self._field.batch + found.shape[1:])

    def _vector_fields(self, x: Array) -> dict[str, Array]:
        pressure = self.pressure(x)
        stress = in_three_dimensions(self.stress(x), pressure)
        return (
            named_fields("u", self(x), 2)
            | named_fields("gradient", self.gradient(x), 3)
            | named_fields("pressure", pressure, 1)
            | named_fields("stress", stress, 3)
            | named_fields("von_mises", von_mises(stress), 1)
        )

    def _von_mises(self, x: Array) -> Array:
        return von_mises(in_three_dimensions(self.stress(x), self.pressure(x)))

    def _of_vectors(self, result: str) -> VectorField:
        if not isinstance(self._field, VectorField):
            raise ValueError(f"only a solution of Stokes or Elasticity has a {result}")
        return self._field

    def _wrench(self, part: str) -> Array:
        self._domain.pieces_of([part])  # For its error, if there is no such part.
        with blas_threads():
            wrench = self._field.wrench(part)
        return wrench.reshape(*self._field.batch, wrench.shape[1])

    def _trace(self, is_flux: bool) -> Array:
        with blas_threads():
            own = self._asked if self._is_on_mesh and self._asked else self._field
            values = own.trace(is_flux)
        return values.reshape(self._field.batch + values.shape[1:])


def _row(batch: tuple[int, ...], index: int | tuple[int, ...] | None) -> int:
    """The row of the flattened batch that a user's index picks."""
    try:
        (row,) = np.arange(math.prod(batch)).reshape(batch)[() if index is None else index].ravel()
    except (IndexError, ValueError):
        raise ValueError(
            f"index must pick one of the batch of shape {batch}, and is {index}"
        ) from None
    return int(row)
