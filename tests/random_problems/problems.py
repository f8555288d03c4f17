"""A random shape, equation, condition, tolerance and exact solution, put together."""

import numpy as np
from cases import equation

import madbno as mb
from madbno.api._domain import region_of
from madbno.geometry._3d._remesh import remeshed
from random_problems import fields
from random_problems.curved import CURVED, MODELLED
from random_problems.shapes import BODIES, HOLES, MESHES, Units, log_uniform, unit_vectors


class Problem:
    """`k`, `alpha` and `field` are in unit coordinates; the methods are in the user's."""

    def __init__(self, kind, seed):
        """The kind is 2 or 3 dimensions, "mesh" for bodies of many facets, or "curved"."""
        self.is_mesh, self.is_curved = kind in ("mesh", "curved"), kind == "curved"
        self.dim = 3 if self.is_mesh else kind
        self.rng = np.random.default_rng([4 + self.is_curved if self.is_mesh else kind, seed])
        self._draw_shape()
        self._draw_equation()
        self._draw_conditions()
        self._draw_field()
        self.clearance = (
            log_uniform(self.rng, 0.02, 0.15) if self.is_mesh and seed % 3 == 0 else 0.0
        )
        self._draw_material()
        is_bounded = self.dim == 2 or not self.is_exterior
        self.offset = self.k == 0 and is_bounded and not self.is_free and seed % 3 == 1
        if self.offset:
            size = np.abs(self.u(self._on_the_boundary())).max()
            self.field = fields.added([self.field, fields.constant()], [1, 293 * size])

    def learn(self):
        scale = self.units.scale
        return mb.learn(
            equation(self.k / scale),
            self.domain,
            neumann=[part for part, alpha in self.alpha.items() if alpha == 0],
            robin={part: alpha / scale for part, alpha in self.alpha.items() if alpha},
            tol=self.tol,
            clearance=self.clearance * scale or None,
            materials=[mb.Material(body.domain) for body in self.inclusions],
        )

    def u(self, x):
        return self.field.u(self.units.to_unit(x))

    def dudn(self, x, normals):
        return (self.gradient(x) * normals).sum(axis=1)

    def gradient(self, x):
        return self.field.gradient(self.units.to_unit(x)) / self.units.scale

    def f(self, x):
        return self.field.f(self.units.to_unit(x)) / self.units.scale**2

    def data(self, op):
        """For each part, a function where that is possible and drawn, or else an array."""
        found = {}
        for body in self.bodies:
            sign = 1 if body is self.bodies[0] and not self.is_exterior else -1
            for part in body.domain.parts:
                on = op.boundary.mask(part)
                if self.as_functions and (body.normal or part not in self.alpha):
                    found[part] = lambda x, part=part, body=body, sign=sign: self._given(
                        part, x, body.normal and sign * body.normal(self.units.to_unit(x))
                    )
                else:
                    found[part] = self._given(part, op.boundary.nodes[on], op.boundary.normals[on])
        return found

    def source(self, op):
        if self.field.f is None:
            return None
        return self.f if self.source_as_function else self.f(op.source_nodes)

    def __str__(self):
        shape = " - ".join(["all"] * self.is_exterior + [body.kind for body in self.bodies])
        alphas = [self.alpha.get(part) for part in self.domain.parts]
        conditions = " ".join("D" if a is None else f"{a:.1g}" if a else "N" for a in alphas)
        source = "function" if self.source_as_function else "array"
        return (
            f"{shape}; k {self.k:.3g}; {conditions}; scale {self.units.scale:.0e}; "
            f"{'functions' if self.as_functions else 'arrays'}"
            + f"; source {source}" * (self.field.f is not None)
            + f"; clearance {self.clearance:.2g}" * bool(self.clearance)
            + "".join(f"; a {body.kind} of material" for body in self.inclusions)
            + "; offset" * bool(self.offset)
            + "; singular" * bool(self.singular_parts)
        )

    def _given(self, part, x, normals):
        if part not in self.alpha:
            return self.u(x)
        return self.dudn(x, normals) + self.alpha[part] / self.units.scale * self.u(x)

    def _direction(self):
        """Often an axis, along which a grid may be blind."""
        if self.rng.random() < 0.3:
            return self.rng.choice([-1, 1]) * np.eye(self.dim)[self.rng.integers(self.dim)]
        return unit_vectors(self.rng.normal(size=self.dim))

    def _draw_shape(self):
        rng, dim = self.rng, self.dim
        scale = log_uniform(rng, 1e-6, 1e6) if rng.random() < 0.5 else 1.0
        self.units = Units(scale, scale * rng.choice([0, 1, 30]) * rng.normal(size=dim))
        bodies, holes = (MESHES, MESHES) if self.is_mesh else (BODIES[dim], HOLES[dim])
        bodies, holes = (CURVED, CURVED) if self.is_curved else (bodies, holes)
        body = rng.choice(bodies)(rng, self.units, np.zeros(dim), 1.0, "a")
        self.bodies, self.domain = [body], body.domain
        # Outside edges and thin plates, learning takes minutes.
        is_quick = body.inner > 0.1 if dim == 2 else body.kind == "ball"
        is_quick |= self.is_mesh and body.inner > 0.25
        self.is_exterior = bool(is_quick and rng.random() < (0.5 if self.is_mesh else 0.2))
        if self.is_exterior:
            self.domain = body.domain.exterior()
        if is_quick and rng.random() < 0.3:
            if self.is_exterior:
                center, radius = (body.outer + 1.2) * self._direction(), rng.uniform(0.2, 0.7)
            else:
                center = body.inner * rng.uniform(0, 0.3) * self._direction()
                radius = body.inner * rng.uniform(0.1, 0.45)
            self.bodies.append(rng.choice(holes)(rng, self.units, center, radius, "b"))
            self.domain -= self.bodies[1].domain

    def _draw_material(self):
        """It is the domain's own, since only then is the solution known on facets."""
        rng, body, self.inclusions = self.rng, self.bodies[0], []
        if self.is_mesh and len(self.bodies) == 1 and self.field.f is None and rng.random() < 0.4:
            center = self.is_exterior * (body.outer + 1.2) * self._direction()
            radius = rng.uniform(0.3, 0.7) * (1 if self.is_exterior else body.inner)
            if self.is_curved and body.kind not in ("capped_ball", "scan") and rng.random() < 0.7:
                center = body.inner * self._direction()  # It mostly crosses the boundary.
            kinds = MODELLED if self.is_curved else MESHES
            self.inclusions.append(rng.choice(kinds)(rng, self.units, center, radius, "m"))

    def _draw_equation(self):
        rng = self.rng
        is_faceted = self.dim == 3 and self.bodies[0].kind != "ball"
        self.k = rng.choice([0, 0, 1, 1, -1]) * log_uniform(rng, 0.03, 20 if self.dim == 2 else 5)
        finest = 1e-11 if self.dim == 2 else 3e-4 if is_faceted else 1e-8
        self.tol = float(f"{log_uniform(rng, finest, 1e-2 if is_faceted else 2e-3):.0e}")

    def _draw_conditions(self):
        """The α of each part on which u is not given."""
        rng, self.alpha = self.rng, {}
        # A body that is held nowhere, and cooled weakly, amplifies errors most.
        is_weak = rng.random() < 0.25
        for part in self.domain.parts:
            odds = [0, 0.3, 0.7] if is_weak else [0.4, 0.25, 0.35]
            kind = rng.choice(["Dirichlet", "Neumann", "Robin"], p=odds)
            if kind == "Neumann":
                self.alpha[part] = 0
            elif kind == "Robin":
                size = log_uniform(rng, 1e-4, 0.1 if is_weak else 1e4)
                absorbs = self.k > 0 and rng.random() < 0.4
                self.alpha[part] = size * (-1j if absorbs else 1)
        is_free = len(self.alpha) == len(self.domain.parts) and not any(self.alpha.values())
        self.is_free = is_free and self.k == 0
        self.as_functions, self.source_as_function = rng.random(2) < 0.5

    def _draw_field(self):
        rng, k, dim, body = self.rng, self.k, self.dim, self.bodies[0]
        self.singular_parts, terms = (), []
        for inside in self.bodies[not self.is_exterior :]:
            first, second = (
                fields.charge(k, inside.center + reach * self._direction(), self.is_exterior)
                for reach in inside.inner * rng.uniform(0, 0.5, 2)
            )
            # In 2D a Laplace solution stays bounded only without a net charge.
            neutral = self.is_exterior and dim == 2 and k == 0
            terms.append(fields.added([first, second], [1, -1 if neutral else rng.normal()]))
        if not self.is_exterior:
            away = body.outer + log_uniform(rng, 0.4 if body.kind == "ball" else 0.15, 3)
            terms.append(fields.charge(k, away * self._direction(), False))
            terms.append(fields.free_wave(rng, k, dim, 6 if dim == 2 else 2))
            if rng.random() < 0.5:
                terms.append(fields.forced_wave(rng, k, dim, 8 if dim == 2 else 3))
                if rng.random() < 0.4:
                    at = body.inner * rng.random() * self._direction()
                    terms.append(fields.bump(rng, k, at, 0.15 if dim == 2 else 0.6))
            if body.corners and rng.random() < 0.5:
                terms += self._singular(body.corners[rng.integers(len(body.corners))])
        if k == 0 and not self.is_free and (dim == 2 or not self.is_exterior):
            terms.append(fields.constant())
        x = self.units.to_unit(self._on_the_boundary())
        x = x if self.is_exterior else np.vstack([x, x[:: 1 + len(x) // 20] / 2 + 0.01])
        x = x[self.domain.contains(self.units.to_world(x))]
        weights = [rng.normal() / max(np.abs(term.u(x)).max(), 1e-3) for term in terms]
        self.field = fields.added(terms, log_uniform(rng, 1e-3, 1e3) * np.array(weights))

    def _on_the_boundary(self):
        region = region_of(self.domain)
        if not self.is_mesh:
            return region.drawing()[2]
        if self.is_curved:
            return region.facets.shape.centers
        size = region.frame.size * region.frame.scale
        mesh = remeshed(region.faces, lambda x: np.full(len(x), size / 10))
        return region.frame.to_world(mesh.corners.mean(axis=1))

    def _singular(self, corner):
        """None under a Robin condition, or where the branch cut would enter the domain."""
        before, vertex, after, parts = corner
        sides = unit_vectors(np.array([vertex - before, after - vertex]))
        outward = unit_vectors((sides[:, ::-1] * [1, -1]).sum(axis=0))
        cut = vertex + np.geomspace(1e-3, 3, 200)[:, None] * outward
        if any(map(self.alpha.get, parts)) or self.domain.contains(self.units.to_world(cut)).any():
            return []
        self.singular_parts = parts
        return [fields.at_corner(self.k, before, vertex, after, [p in self.alpha for p in parts])]
