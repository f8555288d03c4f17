"""A random problem of Stokes flow or elasticity."""

import numpy as np
from continua import Field, pole, wave

import madbno as mb
from random_problems.curved import egg
from random_problems.shapes import BODIES, HOLES, Units, ball, log_uniform, unit_vectors


class VectorProblem:
    """One in eight is in 3D. Parts are held or loaded, and the bodies' poles have a net force."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([7, seed])
        self.dim = dim = 3 if seed % 8 == 7 else 2
        scale = log_uniform(rng, 1e-6, 1e6) if rng.random() < 0.5 else 1.0
        self.units = Units(scale, scale * rng.choice([0, 1, 30]) * rng.normal(size=dim))
        modulus, poisson = log_uniform(rng, 1e-4, 1e12), rng.choice([0.4999, *rng.random(3) - 0.5])
        plane = str(rng.choice(["strain", "stress"][: 4 - dim]))
        solid = mb.Elasticity(modulus, poisson, plane)
        self.equation = solid if rng.random() < 0.5 else mb.Stokes(modulus)
        self._draw_shape()
        finest = 1e-10 if dim == 2 else 1e-6 if self.bodies[0].kind == "ball" else 1e-3
        self.tol = float(f"{log_uniform(rng, finest, 1e-3 if dim == 2 else 3e-3):.0e}")
        parts = self.domain.parts
        self.loaded = [part for part in parts if rng.random() < 0.4]
        self.is_free = len(self.loaded) == len(parts) and not (self.is_exterior and dim == 3)
        self.as_functions = rng.random() < 0.5
        self._draw_field()

    def learn(self):
        return mb.learn(self.equation, self.domain, neumann=self.loaded, tol=self.tol)

    def data(self, op):
        found, nodes, normals = {}, op.boundary.nodes, op.boundary.normals
        for part in op.domain.parts:
            on = op.boundary.mask(part)
            if part in self.loaded:
                found[part] = self.field.traction(nodes[on], normals[on])
            else:
                found[part] = self.field.u if self.as_functions else self.field.u(nodes[on])
        return found

    def __str__(self):
        shape = " - ".join(["all"] * self.is_exterior + [body.kind for body in self.bodies])
        conditions = " ".join("N" if part in self.loaded else "D" for part in self.domain.parts)
        given = "functions" if self.as_functions else "arrays"
        return f"{shape}; {self.equation}; {conditions}; scale {self.units.scale:.0e}; {given}"

    def _direction(self):
        return unit_vectors(self.rng.normal(size=self.dim))

    def _draw_shape(self):
        rng, dim = self.rng, self.dim
        kinds = BODIES[2] if dim == 2 else (ball, ball, egg)
        body = rng.choice(kinds)(rng, self.units, np.zeros(dim), 1.0, "a")
        self.bodies = [body]
        self.is_exterior = bool(body.inner > 0.1 and rng.random() < (0.2 if dim == 2 else 0.6))
        self.domain = body.domain.exterior() if self.is_exterior else body.domain
        if body.inner > 0.1 and rng.random() < 0.35:
            if self.is_exterior:
                center, radius = (body.outer + 1.2) * self._direction(), rng.uniform(0.2, 0.7)
            else:
                center = body.inner * rng.uniform(0, 0.3) * self._direction()
                radius = body.inner * rng.uniform(0.1, 0.45)
            self.bodies.append(rng.choice(HOLES[dim])(rng, self.units, center, radius, "b"))
            self.domain -= self.bodies[1].domain

    def _draw_field(self):
        rng, dim, body, terms = self.rng, self.dim, self.bodies[0], []

        def add(harmonic, y, f, c):
            terms.append((harmonic, self.units.to_world(y), f, c))

        for inside in self.bodies[not self.is_exterior :]:
            first, second = rng.normal(size=(2, dim))
            # In the open plane a solution stays bounded only without a net force.
            for f in (first, -first if self.is_exterior and dim == 2 else second):
                y = inside.center + inside.inner * rng.uniform(0, 0.5) * self._direction()
                add(pole, y, f, inside.inner * rng.normal())
        if not self.is_exterior:
            away = body.outer + log_uniform(rng, 0.15 if dim == 2 else 0.6, 3)
            add(pole, away * self._direction(), rng.normal(size=dim), rng.normal())
            axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
            k = rng.uniform(0, 4 if dim == 2 else 1.5) * (axes[0] + 1j * axes[1])
            size = 0.2 * np.exp(-abs(k).max())
            add(wave(k), np.zeros(dim), size * rng.normal(size=dim), size * rng.normal())
        self.field = Field(self.equation, terms, self.units.scale)
