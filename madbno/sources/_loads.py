"""The sources of a vector equation: u = w + h, where w is known in closed form.

A constant f has the particular solution wᵢ = (1 − 2ν) fᵢ xᵢ² / (4μ (1 − ν)), with
q = −ν f · x / (μ (1 − ν)). In a flow that is a pressure alone.
"""

import math
from typing import Any

import numpy as np

from madbno._arrays import Array, as_finite
from madbno._errors import place
from madbno.problem._vector_conditions import VectorConditions
from madbno.sources._free_fields import FreeField, PointSources, UniformField
from madbno.summation._densities import broadcast_rows
from madbno.summation._jets import Sites, jet
from madbno.summation._kelvin_sums import Columns, KelvinSum

# The share of the tolerance for the sums over many point forces.
_SUMS = 1e-3

NO_VARYING_FORCE = (
    "Stokes and Elasticity take no varying body force. A source is one vector, PointSources, a "
    "UniformField, or a list of those"
)


class Loads:
    """A user's source for a batch of data: body forces, linear fields and point forces, over μ.

    In the open plane each point force has an opposite one within a body, so that w stays bounded.
    """

    def __init__(self, conditions: VectorConditions, source: Any, batch: tuple[int, ...]) -> None:
        self._problem = problem = conditions.problem
        self._moduli = moduli = conditions.moduli
        domain, dim = problem.domain, moduli.dim
        is_list = isinstance(source, list | tuple) and (
            not source or any(isinstance(each, FreeField) or callable(each) for each in source)
        )
        forces, gradients, poles = [np.zeros(dim)], [np.zeros((dim, dim))], []
        for term in source if is_list else [source]:
            if isinstance(term, PointSources):
                poles.append(term._as_forces(dim))
            elif isinstance(term, UniformField):
                gradients.append(self._checked(term._as_matrices(dim)))
            elif isinstance(term, FreeField):
                raise ValueError(
                    f"a {type(term).__name__} does not solve {problem.kernel.equation}"
                )
            elif term is not None:
                forces.append(self._as_force(term))
        shapes = [f.shape[:-1] for f in forces] + [a.shape[:-2] for a in gradients]
        shapes += [a.shape[:-2] for pair in poles for a in pair]
        try:
            self.batch = np.broadcast_shapes(batch, *shapes)
        except ValueError:
            own = ", ".join(str(shape) for shape in shapes if shape)
            raise ValueError(
                f"the batch axes of the data {batch} and the source {own} do not broadcast"
            ) from None
        self._forces = self._flat(sum(forces[1:], forces[0]), 1) / moduli.shear
        self._gradients = self._flat(sum(gradients[1:], gradients[0]), 2) * domain.is_exterior
        self.poles = np.vstack([np.zeros((0, dim)), *(y.reshape(-1, dim) for y, _ in poles)])
        self.has_poles = len(self.poles) > 0
        # The points, (b or 1, s, d), and the forces, (b, s, d), of each group.
        self._groups = [
            (self._flat(y, 2) if y.ndim > 2 else y[None], self._flat(f, 2) / moduli.shear)
            for y, f in poles
        ]
        self._sinks: list[tuple[Array, Array]] = []
        if self.has_poles:
            self._require_inside()
        if self.has_poles and domain.is_exterior and dim == 2:
            sink = problem.sink(conditions.boundary)
            assert sink is not None
            net = sum(f.sum(axis=1, keepdims=True) for _, f in self._groups)
            self._sinks = [(sink[None, None], -np.asarray(net))]
            self.poles = np.vstack([self.poles, sink])

    def __len__(self) -> int:
        return math.prod(self.batch)

    def __bool__(self) -> bool:
        return bool(self.has_poles or self._forces.any() or self._gradients.any())

    def read(self, sites: Sites, rows: slice = np.s_[:]) -> Array:
        """What the sites read of w, (b, m). A pole adds nothing at its own point."""
        return self.of_free_fields(sites, rows) + self._of_the_rest(sites, rows)

    def of_free_fields(self, sites: Sites, rows: slice, as_given: bool = False) -> Array:
        """That of the linear fields and the point forces alone.

        Unless `as_given`, ln r is taken in the frame, where its offset costs no digits.
        """
        found = self._of_forces(self._groups, sites, rows, as_given)
        if self._gradients.any():
            g = self._gradients[rows]
            q = -self._moduli.lame * np.trace(g, axis1=1, axis2=2)
            x = sites.relative_to(wall.point) if (wall := self._problem.wall) else sites.rounded()
            found += sites.read(jet(x @ g.swapaxes(1, 2), g[:, None], q[:, None]))
        return found

    def at_poles(self, points: Array, rows: slice = np.s_[:]) -> Array:
        """Marks, (b, m), for the points at which w is infinite."""
        found = np.zeros((len(self._forces[rows]), len(points)), bool)
        for y, forces in self._groups:
            y, is_strong = np.broadcast_to(y, forces.shape)[rows], forces[rows].any(axis=2)
            for row, pole in np.argwhere(is_strong & np.isin(y[..., 0], points[:, 0])):
                found[row] |= (points == y[row, pole]).all(axis=1)
        return found

    def _of_the_rest(self, sites: Sites, rows: slice) -> Array:
        found = self._of_forces(self._sinks, sites, rows)
        if self._forces.any():
            ratio, f = self._moduli.ratio, self._forces[rows, None]
            x = sites.relative_to(self._problem.domain.frame.center)
            slopes = (1 - 2 * ratio) / (2 - 2 * ratio) * f * x
            q = -ratio / (1 - ratio) * (f * x).sum(axis=2)
            found += sites.read(jet(slopes * x / 2, slopes[..., None] * np.eye(x.shape[1]), q))
        return found

    def _of_forces(
        self, groups: list[tuple[Array, Array]], sites: Sites, rows: slice, as_given: bool = False
    ) -> Array:
        found = np.zeros((len(self._forces[rows]), len(sites)))
        scale = self._problem.domain.frame.scale if self._moduli.dim == 2 and not as_given else 1.0
        own = sites.scaled(scale) if groups else sites
        for y, forces in groups:
            each = (
                zip(y[rows], np.arange(len(found))[:, None], strict=True)
                if len(y) > 1
                else [(y[0], np.s_[:])]
            )
            for points, some in each:
                columns = Columns.at(self._moduli, points * scale, self._problem.wall)
                summed = KelvinSum(columns, own, _SUMS * self._problem.working_tol)
                found[some] += summed.apply(columns.strengths_of(forces[rows][some]))
        return found

    def _flat(self, array: Array, tail: int) -> Array:
        lead, shape = array.shape[:-tail], array.shape[-tail:]
        return array.reshape(math.prod(lead), *shape)[broadcast_rows(lead, self.batch)]

    def _as_force(self, term: Any) -> Array:
        dim = self._moduli.dim
        if callable(term):
            raise ValueError(NO_VARYING_FORCE)
        array = as_finite(term, "source")
        if not array.ndim and not array:
            return np.zeros(dim)
        if array.shape[-1:] != (dim,) or np.iscomplexobj(array):
            raise ValueError(
                f"a body force is a real vector, (..., {dim}), and not of shape {array.shape}. "
                + NO_VARYING_FORCE
            )
        if array.any() and self._problem.domain.is_exterior:
            raise ValueError("a body force needs a bounded domain, and this one is an exterior")
        return array

    def _checked(self, gradients: Array) -> Array:
        """A flow's gradients, less the trace that rounding gave them."""
        if not self._moduli.is_incompressible:
            return gradients
        dim, trace = self._moduli.dim, np.trace(gradients, axis1=-2, axis2=-1)
        if (np.abs(trace) > self._problem.tol * np.abs(gradients).max(axis=(-2, -1))).any():
            raise ValueError(
                "the medium is incompressible, so the gradient of a UniformField must have the "
                f"trace 0, not {trace.flat[np.abs(trace).argmax()]:g}"
            )
        if (wall := self._problem.wall) is not None:
            shear = (gradients @ wall.normal)[..., None] * wall.normal
            if np.abs(gradients - shear).max() > self._problem.tol * np.abs(gradients).max():
                raise ValueError("above a wall, a UniformField may vary only with the height")
        return gradients - trace[..., None, None] * np.eye(dim) / dim

    def _require_inside(self) -> None:
        domain, y = self._problem.space, self.poles
        if (is_on := np.abs(domain.distances(y)) <= 4 * domain.thickness).any():
            raise ValueError(
                f"the point force at {place(y[is_on][0])} lies on the boundary. Move it inside, or "
                "give it as a traction on a small part"
            )
        if not (inside := domain.contains(y)).all():
            raise ValueError(f"the point force at {place(y[~inside][0])} lies outside the domain")
