"""The engine and the plans of a problem with planes that have no nodes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.engines._base import Allocate, CheckedMap, Engine, PlanSpec
from madbno.engines._image_field import ImageField
from madbno.engines._images import Images, at_originals
from madbno.engines._screen import Screen, Screening
from madbno.engines._total import TotalEngine
from madbno.geometry._data import BoundaryData
from madbno.geometry._half_space import HalfSpace
from madbno.linalg._backend import Backend, Values
from madbno.linalg._maps import Chain, LinearMap, Select, SparseMatrix, WithMatrix
from madbno.problem._mirrors import Mirrors
from madbno.sources._incident import AnySource, split


class ImageEngine(Engine):
    """An engine for the problem with its images, as the user sees it."""

    def __init__(self, total: TotalEngine, mirrors: Mirrors) -> None:
        self.inner = total.inner
        self._total = total
        self._images = images = Images(total.conditions, mirrors)
        self.conditions = images.conditions
        self.volume = total.volume
        self._own = Select(total.conditions.width, images.boundary.index)
        self._screens = _Screens(images, [self._own])

    @property
    def summary(self) -> str:
        old, new = (f"nodes={len(c.boundary)}," for c in (self._total.conditions, self.conditions))
        return self._total.summary.replace(old, new)

    def solve(self, data: BoundaryData, source: AnySource | None) -> ImageField:
        images = self._images
        with at_originals(images.mirrors.planes):
            found = self._total.solve(images.data(data), images.source(source, self.volume))
        return ImageField(images, found, split(source, self.volume)[1])

    def unknown(self, data: BoundaryData) -> Array:
        with at_originals(self._images.mirrors.planes):
            return self._own.apply(self._total.unknown(self._images.data(data)))

    def boundary_map(self) -> LinearMap:
        with at_originals(self._images.mirrors.planes):
            linear = self._total.boundary_map()

        def matrix() -> Array:
            return self._images.to_inner.array @ self._own.apply(linear.matrix())

        return WithMatrix(self._images.before(linear), self._own, matrix)

    def screen(self, rows: int) -> Screen | None:
        return self._screens.around(self._total.screen(rows), False)

    def plan(self, points: Array, spec: PlanSpec) -> "ImagePlan":
        return ImagePlan(self._total, self._images, points, spec)


class ImagePlan(CheckedMap):
    """The engine's plan for the points that lie beneath no plane."""

    def __init__(self, total: TotalEngine, images: Images, points: Array, spec: PlanSpec) -> None:
        domain = images.conditions.problem.domain
        is_above = (
            domain.is_above(points) if isinstance(domain, HalfSpace) else np.ones(len(points), bool)
        )
        self._above = above = np.flatnonzero(is_above)
        self._images = images
        with at_originals(images.mirrors.planes):
            self._inner = total.plan(points[above], replace(spec, shape=(len(above),)))
        inside = np.zeros(len(points), bool)
        inside[above] = self._inner.inside
        super().__init__(images.conditions, total.volume, spec, inside)
        placed = sparse.eye_array(len(points), format="csr")[above]
        vectors = sparse.kron(placed, sparse.eye_array(spec.dim), format="csr")
        self._placed = [] if is_above.all() else [placed, vectors][: 1 + spec.gradient]
        self._screens = _Screens(images, list(map(SparseMatrix, self._placed)))

    @property
    def nbytes(self) -> int:
        return self._inner.nbytes + self._above.nbytes

    def apply(self, data: BoundaryData, source: AnySource | None, allocate: Allocate) -> None:
        images, count = self._images, len(self._above)
        pairs: list[tuple[Array, Array]] = []

        def above(batch: tuple[int, ...], dtype: np.dtype[Any]) -> list[Array]:
            for out, width in zip(allocate(batch, dtype), (1, self.spec.dim), strict=False):
                own = np.empty((len(out), count, width), out.dtype)
                pairs.append((out.reshape(len(out), self.spec.count, width), own))
            return [own.reshape(len(own), own[0:1].size) for _, own in pairs]

        with at_originals(images.mirrors.planes):
            given = images.data(data), images.source(source, self.volume)
            self._inner.apply(*given, above if self._placed else allocate)
        for out, own in pairs:
            out[...] = np.nan
            out[:, self._above] = own

    def linear_map(self, with_source: bool) -> LinearMap:
        with at_originals(self._images.mirrors.planes):
            linear = self._images.before(self._inner.linear_map(with_source))
        if not self._placed:
            return linear
        return Chain(linear, SparseMatrix(sparse.block_diag(self._placed, format="csr")))

    def screen(self, rows: int, with_source: bool) -> Screen | None:
        return self._screens.around(self._inner.screen(rows, with_source), with_source)


class _Screens:
    """It keeps the screens around the engine's latest ones. Any maps `after` follow the results."""

    def __init__(self, images: Images, after: list[LinearMap]) -> None:
        self._maps = images.to_inner, after
        self._kept: dict[bool, _ImageScreen] = {}

    def around(self, inner: Screen | None, with_source: bool) -> Screen | None:
        if inner is None:
            return None
        if (kept := self._kept.get(with_source)) is None or kept.inner is not inner:
            kept = self._kept[with_source] = _ImageScreen(inner, *self._maps)
        return kept


class _ImageScreen(Screen):
    def __init__(self, inner: Screen, before: LinearMap, after: list[LinearMap]) -> None:
        self.inner, self._before, self._after = inner, before, after
        self.width, self.refines = inner.width, inner.refines

    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        results, excess = self.inner.run(on, on.apply(self._before, data), f)
        return Screening(list(map(on.apply, self._after, results)) or results, excess)
