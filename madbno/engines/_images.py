"""From a problem with planes that have no nodes, to the one that an engine solves, and back.

In a half space the engine's domain has the images of all bodies, whose data are those of the
originals: the same in a rigid plane, and the opposite in a grounded one. In a bounded domain the
engine has nodes on the planes, with the datum 0.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData, Function, call
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._image_nodes import OwnNodes
from madbno.geometry._planes import Planes, sign_of
from madbno.geometry._region import is_hidden, shown_name
from madbno.linalg._maps import Chain, LinearMap, SparseMatrix
from madbno.potentials._volume import Volume
from madbno.problem._conditions import Conditions
from madbno.problem._mirrors import Mirrors
from madbno.shortfalls._shortfall import Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.sources._incident import AnySource, split
from madbno.sources._mirrored import with_images


class Images:
    """`conditions` are the user's, and `inner` those with the images and the planes' nodes."""

    def __init__(self, inner: Conditions, mirrors: Mirrors) -> None:
        self.mirrors = mirrors
        self._inner = inner
        problem, image = inner.problem, np.zeros(len(inner.problem.rows), int)
        if len(mirrors.planes):
            domain = HalfSpace(mirrors.planes, problem.domain, problem.domain)
            floating = tuple(part for part in problem.floating if not is_hidden(part))
            rows = mirrors.after(problem.rows)
            problem, image = (
                replace(problem, domain=domain, rows=rows, floating=floating),
                domain.image,
            )
        self.boundary = OwnNodes(inner.boundary, problem.domain)
        self.conditions = Conditions(problem, self.boundary)
        self._image = image
        copies = self.boundary.to_images()
        signs = np.array([sign_of(k, mirrors.rigid) for k in mirrors.planes.images])
        # A floating part and its images in the rigid planes are one.
        factors = signs[image[inner.boundary.piece]] * np.where(
            inner.is_floating, mirrors.copies, 1
        )
        self.to_inner = SparseMatrix((sparse.diags_array(1.0 * factors) @ copies).T)
        # A piece of the original of each piece, or −1 on a plane.
        self._original = np.full(len(image), -1)
        has_one = np.diff(copies.indptr) > 0
        self._original[inner.boundary.piece[has_one]] = self.boundary.piece[
            copies.indices[copies.indptr[:-1][has_one]]
        ]

    def data(self, given: BoundaryData) -> BoundaryData:
        """The engine's data, from the user's."""
        boundary, planes = self._inner.boundary, self.mirrors.planes
        functions = []
        for name, pieces, function in given.functions:
            on = pieces[self._original] & (self._original >= 0)
            functions.append((name, on & (self._image == 0), function))
            for k in planes.images[1:]:
                sign = sign_of(k, self.mirrors.rigid)
                image = functools.partial(_image_of, function, name, planes, k, sign)
                functions.append((name, on & (self._image == k), image))
        functions = [each for each in functions if each[1].any()]
        found = replace(given, values=self.to_inner.apply(given.values), functions=functions)
        is_image = self._image[boundary.piece] > 0
        found.overwrite(found.values, boundary.nodes, np.where(is_image, boundary.piece, -1))
        return found

    def source(self, source: AnySource | None, volume: Volume) -> AnySource | None:
        """The engine's sources."""
        if not isinstance(domain := self.conditions.problem.domain, HalfSpace):
            return source
        f, fields = split(source, volume)
        mirrored = [with_images(field, domain, self.mirrors.rigid) for field in fields]
        return (mirrored if f is None else [*mirrored, f]) if fields else f

    def before(self, linear: LinearMap) -> LinearMap:
        """A map of the engine's data, and of any source after those, as one of the user's."""
        if not (more := linear.shape[0] - self._inner.width):
            return Chain(self.to_inner, linear)
        both = sparse.block_diag([self.to_inner.array, sparse.eye_array(more)])
        return Chain(SparseMatrix(sparse.csr_array(both)), linear)


@contextlib.contextmanager
def at_originals(planes: Planes) -> Iterator[None]:
    """Report shortfalls at the user's own places and parts, and not at their images."""

    def folded(shortfall: Shortfall) -> Shortfall:
        where, part = shortfall.where, shortfall.part
        return replace(
            shortfall,
            where=None if where is None else planes.folded(np.asarray(where)),
            part=part and shown_name(part),
            also=tuple(map(folded, shortfall.also)),
        )

    with collected_shortfalls() as shortfalls:
        yield
    for shortfall in shortfalls:
        report(folded(shortfall))


def _image_of(function: Function, name: str, planes: Planes, k: int, sign: int, x: Array) -> Array:
    return sign * call(function, planes.reflected(x, k), name)
