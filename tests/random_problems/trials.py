"""Solve a random problem, and measure every result against the exact one."""

import functools
from dataclasses import dataclass

import numpy as np
from cases import checked
from scipy.spatial import KDTree

import madbno as mb
from madbno.api._domain import mesh_of, region_of
from madbno.geometry._2d._outline import outward
from random_problems import features
from random_problems.problems import Problem
from random_problems.shapes import unit_vectors
from random_problems.vectors import VectorProblem


@dataclass
class Outcome:
    """Errors are on the scales of docs/accuracy.md."""

    kind: int | str
    seed: int
    problem: str
    tol: float
    estimate: float  # `sol.error`
    error: float  # Of u.
    warning: str  # From solving, or from evaluating.
    learning_warning: str
    silent: dict  # The errors of the plan, the fluxes and the integral, where they did not warn.
    warned: dict  # And where they did.

    @property
    def silent_misses(self):
        """The results that are off by more than `tol`, with no warning."""
        errors = {} if self.warning else {"u": self.error, **self.silent}
        return {name: error for name, error in errors.items() if not error <= self.tol}

    @property
    def is_low(self):
        """Whether the estimate is under a third of the error."""
        return self.estimate < self.error / 3

    @property
    def is_false_alarm(self):
        """Whether something warned, although its error is under a tenth of `tol`."""
        errors = [self.error] if self.warning else self.warned.values()
        return any(error < self.tol / 10 for error in errors)


def trial(kind, seed, by_default=False, derivatives=True):
    """The kind is 2, 3, "mesh", "curved", "features" or "vectors". `by_default` omits `tol`."""
    if kind == "vectors":
        return _of_vectors(seed, by_default)
    if kind == "features":
        return _with_a_feature(seed, by_default)
    problem = Problem(kind, seed)
    problem.tol = None if by_default else problem.tol
    dim = problem.dim
    op, learning_warning = checked(problem.learn)
    data, source, x = problem.data(op), problem.source(op), _points(problem, op)
    sol, warning = checked(lambda: op.solve(data, source))
    rule = _rule(op.boundary)
    exact, level = problem.u(x), 0.0
    at_points = functools.cache(lambda: checked(lambda: sol(x)))
    if problem.is_free and not problem.is_exterior:
        level = problem.u(rule[0]) @ rule[2] / rule[2].sum()
        if problem.singular_parts:  # The rule is too rough for its mean.
            level = np.median(exact - at_points()[0])
    size = np.abs(exact - level).max()
    if problem.offset:
        size = np.ptp(exact.real)

    # An operator on a mesh refines only for what it is asked, so the easy questions come first.
    results = {}
    if problem.is_mesh:
        few = np.random.default_rng(seed).choice(len(x), 1 + seed % 5)
        results["a few points"] = checked(
            lambda: np.abs(sol(x[few]) - exact[few] + level).max() / size
        )
    for part in set(op.domain.parts) - set(problem.singular_parts):
        on = region_of(op.domain).pieces_of([part])[rule[3]]
        points, normals, weights = (a[on] for a in rule[:3])
        flux = problem.dudn(points, normals) @ weights
        scale = max(abs(flux), size * weights.sum() / region_of(op.domain).frame.size)
        results[f"flux {part}"] = checked(lambda: abs(sol.flux(part) - flux) / scale)  # noqa: B023
    if dim == 2 and not (problem.is_exterior or problem.singular_parts):
        total = _integral(problem, rule, level)
        if total is not None:
            results["integral"] = checked(
                lambda: abs(sol.integral() - total) / (size * op.domain.measure)
            )
    found, beside_a_corner = at_points()
    if seed % 4 == 0:
        some = slice(None, None, max(len(x) // 100, 1))
        results["plan"] = checked(
            lambda: np.abs(op.plan(x[some])(data, source) - exact[some] + level).max() / size
        )
    if not problem.is_mesh:
        results |= _derivatives(problem, op, sol, x, rule, size)
    elif derivatives and seed % 6 == 4:  # They are dear.
        results |= _derivatives(problem, op, sol, x[::5], rule, size)
    error = np.abs(found - exact + level).max() / size
    warnings = warning or beside_a_corner, learning_warning
    return _outcome(kind, seed, str(problem), op, sol, error, *warnings, results)


def _with_a_feature(seed, by_default):
    units, body, feature, tol = features.drawn(seed)
    domain = body.domain if feature.hole is None else body.domain - feature.hole
    op, learning_warning = checked(
        lambda: mb.learn(mb.Laplace(), domain, tol=None if by_default else tol, **feature.options)
    )

    def u(x):
        return feature.f(units.to_unit(x) @ [1, 1j]).real

    data = dict.fromkeys(body.domain.parts, u) | feature.data
    sol, warning = checked(lambda: op.solve(data, feature.source))
    rng, nodes = np.random.default_rng(0), op.boundary.nodes
    steps = np.geomspace(1e-5, 1, 300) * np.exp(2j * np.pi * rng.random(300))
    z = np.concatenate(
        [rng.uniform(-1, 1, (1000, 2)) @ [1, 1j], *(a + steps for a in feature.spots)]
    )
    x = units.to_world(np.column_stack([z.real, z.imag]))
    x, z = x[domain.contains(x)], z[domain.contains(x)]
    exact, size = u(x), np.abs(u(nodes)).max()
    found, beside = checked(lambda: sol(x))
    a, slope = feature.coefficient(z).real, feature.slope(z).conj() / units.scale
    results = {
        "plan": checked(
            lambda: abs(op.plan(x[::9])(data, feature.source) - exact[::9]).max() / size
        ),
        "gradient": checked(
            lambda: abs(a * (sol.gradient(x) @ [1, 1j] - slope)).max() / abs(a * slope).max() / 10
        ),
    }
    if feature.flux is not None:
        parts = body.domain.parts
        results["flux"] = checked(
            lambda: (
                abs(sum(fluxes := [sol.flux(part) for part in parts]) - feature.flux)
                / (np.abs(fluxes).sum() + np.pi * size)
            )
        )
    name, error = f"{body.kind} with {feature.name}", abs(found - exact).max() / size
    return _outcome(
        "features", seed, name, op, sol, error, warning or beside, learning_warning, results
    )


def _of_vectors(seed, by_default):
    problem = VectorProblem(seed)
    problem.tol = None if by_default else problem.tol
    op, learning_warning = checked(problem.learn)
    field, data, x, dim = problem.field, problem.data(op), _points(problem, op), problem.dim
    sol, warning = checked(lambda: op.solve(data))
    region, (y, normals, weights, piece) = region_of(op.domain), _rule(op.boundary)
    length, mean = region.frame.size, weights / weights.sum()

    def rigid(points):
        """Translations, and then rotations."""
        d = (points - region.frame.center) / length
        turns = [d[:, ::-1] * [-1, 1]] if dim == 2 else [np.cross(e, d) for e in np.eye(3)]
        return np.array([*(e + 0 * d for e in np.eye(dim)), *turns])

    # The level that the manual states: no rigid motion, or no pressure, along the boundary.
    shares, pressure = np.zeros(3 * dim - 3), 0.0
    if problem.is_free and not problem.is_exterior:
        gram = np.einsum("kmi,lmi,m->kl", rigid(y), rigid(y), mean)
        shares = np.linalg.solve(gram, np.einsum("kmi,mi,m->k", rigid(y), field.u(y), mean))
    if field.ratio == 0.5 and not (problem.loaded or problem.is_exterior):
        pressure = -np.trace(field.stress(y), axis1=1, axis2=2) @ mean / dim

    def u(points):
        return field.u(points) - np.tensordot(shares, rigid(points), 1)

    def of_slopes(found, exact, points):
        errors = np.abs(found - exact).reshape(len(points), -1).max(axis=1) / field.shear
        if dim == 2:  # Less the rounding beside corners that docs/accuracy.md states.
            r = KDTree(region.outline.starts).query(points)[0]
            errors = (errors - 1e-12 * size / (r + 1e-100)).clip(0)
        return errors.max() / max(np.abs(exact).max() / field.shear, size / length) / 10

    size, some, nodes = np.abs(u(x)).max(), x[:: 4 if dim == 2 else 20], op.boundary.nodes
    found, beside = checked(lambda: sol(x))
    stress = field.stress(some) + pressure * np.eye(dim)
    traction = field.traction(nodes, op.boundary.normals) + pressure * op.boundary.normals
    results = {
        "stress": checked(lambda: of_slopes(sol.stress(some), stress, some)),
        "traction": checked(lambda: of_slopes(sol.traction, traction, nodes)),
    }
    if seed % 4 == 0:
        results["plan"] = checked(lambda: np.abs(op.plan(some)(data) - u(some)).max() / size)
    for part in op.domain.parts:
        w = weights * region.pieces_of([part])[piece]
        flux = (u(y) * normals).sum(axis=1) @ w
        force = -w @ (field.traction(y, normals) + pressure * normals)
        scale = max(np.abs(force).max(), field.shear * size * w.sum() / length)
        results[f"flux {part}"] = checked(lambda: abs(sol.flux(part) - flux) / size / w.sum())  # noqa: B023
        results[f"force {part}"] = checked(lambda: abs(sol.force(part) - force).max() / scale)  # noqa: B023
    error, warnings = np.abs(found - u(x)).max() / size, (warning or beside, learning_warning)
    return _outcome("vectors", seed, str(problem), op, sol, error, *warnings, results)


def _outcome(kind, seed, problem, op, sol, error, warning, learning_warning, results):
    return Outcome(
        kind=kind,
        seed=seed,
        problem=problem,
        tol=op.tol,
        estimate=float(sol.error),
        error=float(error),
        warning=warning,
        learning_warning=learning_warning,
        silent={name: float(error) for name, (error, said) in results.items() if not said},
        warned={name: float(error) for name, (error, said) in results.items() if said},
    )


def _derivatives(problem, op, sol, x, rule, size):
    """The errors of gradients and of ∂u/∂n over ten, and those of forces; with their warnings."""
    region, boundary = region_of(op.domain), op.boundary
    slope = size / region.frame.size
    x = x[:: 4 if problem.dim == 2 else 40]

    def relative(found, exact, points):
        errors = np.abs(found - exact).reshape(len(points), -1).max(axis=1)
        if problem.dim == 2:  # Less the rounding beside corners that docs/accuracy.md states.
            r = KDTree(region.outline.starts).query(points)[0]
            errors = (errors - 1e-12 * size / (r + 1e-100)).clip(0)
        return errors.max() / max(np.abs(exact).max(), slope) / 10

    exact = problem.gradient(x)
    results = {"gradient": checked(lambda: relative(sol.gradient(x), exact, x))}
    if problem.singular_parts:
        return results
    if problem.dim == 2 or not len(region.faces):
        dudn = problem.dudn(boundary.nodes, boundary.normals)
        results["dudn"] = checked(lambda: relative(sol.dudn, dudn, boundary.nodes))
    elif problem.is_mesh:  # Close to creases it is right only in the mean.
        misses = functools.cache(lambda: sol.dudn - problem.dudn(boundary.nodes, boundary.normals))
        smooth = np.cos((boundary.nodes - region.frame.center) @ [1, 2, -1] / region.frame.size + 1)
        weights = boundary.weights * smooth / boundary.weights.sum()
        scale = max(abs(problem.dudn(*rule[:2])) @ rule[2] / rule[2].sum(), slope)
        results["mean of dudn"] = checked(lambda: abs(misses() @ weights) / scale)
    for part in op.domain.parts[: 2 * (problem.k <= 0)]:
        points, normals, weights = (a[region.pieces_of([part])[rule[3]]] for a in rule[:3])
        g, kappa = problem.gradient(points), problem.k / problem.units.scale
        pressure = ((abs(g) ** 2).sum(axis=1) + abs(kappa * problem.u(points)) ** 2) / 2
        across = (g * normals).sum(axis=1, keepdims=True)
        force = weights @ (pressure[:, None] * normals - (g.conj() * across).real)
        scale = max(np.linalg.norm(force), slope**2 * weights.sum())
        results[f"force {part}"] = checked(lambda: abs(sol.force(part) - force).max() / scale)  # noqa: B023
    return results


def _rule(boundary):
    """Points, normals, weights and pieces; in 2D with many more points than the nodes."""
    mesh = mesh_of(boundary)
    if mesh.domain.dim == 3:
        fine = type(mesh)(mesh.domain, mesh.mesh, 12, [2 * n + 20 for n in mesh.grids], 1e-3)
        return fine.nodes, fine.normals, fine.weights, fine.piece
    panels = mesh.panels
    for _ in range(3):
        panels = panels.split(np.ones(len(panels), bool))[0]
    points, velocity, weights = panels.rule(16)
    normals = outward(velocity).reshape(-1, 2)
    return points.rounded(), normals, weights.ravel(), np.repeat(panels.edge, 16)


def _integral(problem, rule, level):
    """∫ u in polar coordinates about the centre, where u is smooth all the way to that."""
    if len(problem.bodies) > 1:
        return None
    points, normals, weights, _ = rule
    t, shares = np.polynomial.legendre.leggauss(48)
    away = points - problem.units.origin
    along = sum(
        share * r * (problem.u(problem.units.origin + r * away) - level)
        for r, share in zip((t + 1) / 2, shares / 2, strict=True)
    )
    return along @ (weights * (away * normals).sum(axis=1))


def _points(problem, op):
    """On the boundary between the nodes, at all depths beneath it, and all over the domain."""
    rng, domain = np.random.default_rng(0), op.domain
    points, normals, _, _ = _rule(op.boundary)
    chosen = rng.integers(len(points), size=3000)
    depth = region_of(domain).frame.size * np.append(np.zeros(2000), np.geomspace(1e-6, 1, 1000))
    x = [points[chosen] - depth[:, None] * normals[chosen]]
    x.append(rng.uniform(*region_of(domain).window, (1000, domain.dim)))
    for body in problem.bodies:
        if body.kind == "ball":
            axes = unit_vectors(np.vstack([np.eye(3), -np.eye(3)]))
            x.append(problem.units.to_world(body.center + body.outer * axes))
    x = np.vstack(x)
    return x[domain.contains(x)]
