"""Values on a user's own mesh in 2D. Every warning is an error here."""

import pickle

import numpy as np
import pytest
import torch
from continua import relative
from scipy import integrate, special

import madbno as mb


def grid(n):
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2, indexing="ij"), -1).reshape(-1, 2)
    i = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).ravel()
    return x, np.vstack([np.c_[i, i + n + 1, i + n + 2], np.c_[i, i + 1, i + n + 2]])


# The vertices are shuffled, and the last is unused.
N = 4
ORDER = np.random.default_rng(0).permutation((N + 1) ** 2)
X = np.vstack([grid(N)[0][ORDER], [(7, 7)]])
CELLS = np.argsort(ORDER)[grid(N)[1]]
SQUARE = mb.triangulated(X, CELLS)
ON_THE_RIM = ((X == 0) | (X == 1)).any(axis=1)
ROUGH = np.random.default_rng(1).normal(size=len(X))
POINTS = np.array([[0.3, 0.1], [0.5, 0.5], [0.9, 0.02]])


@pytest.fixture(scope="module")
def op():
    return mb.learn(mb.Laplace(), SQUARE)


def sine_series(coefficients, x, y):
    """The harmonic function with these on the side y = 0, and 0 on the others."""
    k = np.pi * np.arange(1, len(coefficients) + 1)[:, None]
    decay = np.exp(-k * y) * np.expm1(-2 * k * (1 - y)) / np.expm1(-2 * k)
    return coefficients @ (np.sin(k * x) * decay)


def test_a_hat_and_a_step_meet_their_series(op):
    k = np.pi * np.arange(1, 2000)
    hat = (X == [0.25, 0]).all(axis=1)
    exact = sine_series(16 * np.sin(k / 4) * (1 - np.cos(k / 4)) / k**2, *POINTS.T)
    assert np.abs(op.solve(mb.VertexData(hat))(POINTS) - exact).max() < 1e-8
    step = np.isclose(X[CELLS].mean(axis=1), [5 / 12, 1 / 12]).all(axis=1)
    exact = sine_series(2 * (np.cos(k / 4) - np.cos(k / 2)) / k, *POINTS.T)
    sol = op.solve(mb.CellData(step))
    assert np.abs(sol(POINTS) - exact).max() < 1e-8
    with pytest.warns(mb.AccuracyWarning, match="diverge"):
        _ = sol.cell_flux


def test_rough_values_are_met_at_their_vertices_and_the_others_are_ignored(op):
    sol = op.solve(mb.VertexData(np.where(ON_THE_RIM, 293 + ROUGH, np.nan)))
    assert np.abs(sol(X[ON_THE_RIM]) - 293 - ROUGH[ON_THE_RIM]).max() < 3e-8
    assert not sol.vertex_flux[~ON_THE_RIM].any()
    assert abs(sol.cell_flux.sum()) + abs(sol.vertex_flux.sum()) < 1e-8


def test_the_vertex_fluxes_of_the_hats_are_a_stiffness_matrix(op):
    stiffness = op.solve(mb.VertexData(np.eye(len(X)))).vertex_flux
    assert np.abs(stiffness - stiffness.T).max() < 1e-8
    assert np.linalg.eigvalsh(stiffness).min() > -1e-9
    xy = X.prod(axis=1) * ON_THE_RIM
    assert xy @ stiffness @ xy == pytest.approx(2 / 3, rel=1e-8)


def test_the_fluxes_of_other_data_on_the_cells(op):
    sol = op.solve(lambda x: x[:, 0] ** 3, lambda x: 6 * x[:, 0])
    exact = 3 / N * ((X[CELLS, 0] == 1).sum(axis=1) == 2)
    assert np.abs(sol.cell_flux - exact).max() < 1e-7
    assert sol.vertex_flux @ X[:, 1] == pytest.approx(1.5, abs=1e-7)


def test_a_function_that_has_changed_is_not_read_again(op):
    level = 1
    sol = op.solve(lambda x: level * x[:, 0])
    level = 2
    with pytest.raises(ValueError, match="have changed"):
        _ = sol.vertex_flux


def test_the_nodes_of_the_operator_keep_their_results():
    corners = np.array([(0, 0), (0.3, 0), (2, 0), (2, 1), (0, 1), (0, 0)])[::-1]
    domain = mb.polygon(corners, ["left", "top", "right", "base", "base"])
    op = mb.learn(mb.Laplace(), domain, neumann="top", robin={"right": 2}, coefficient=3)
    assert np.array_equal(domain.vertices, corners)
    values, nodes = corners.prod(axis=1) + corners[:, 0], op.boundary.nodes
    u, gradient = nodes.prod(axis=1) + nodes[:, 0], nodes[:, ::-1] + [1, 0]
    flux = 3 * (gradient * op.boundary.normals).sum(axis=1)
    data = {"left": 0, "base": mb.VertexData(values), "top": mb.VertexData(3 * corners[:, 0])}
    data["right"] = (flux + 2 * u)[op.boundary.mask("right")]
    sol = op.solve(data)
    assert relative(sol.u, u) < 1e-8
    assert relative(sol.dudn, flux) < 1e-7
    is_held = op.boundary.mask("left") | op.boundary.mask("base")
    assert relative(op(data), np.where(is_held, flux, u)) < 1e-7
    assert sol.cell_flux == pytest.approx([-4.5, 6, 4.5, -5.865, -0.135], abs=1e-7)


def test_given_fluxes_in_an_exterior_among_materials():
    square = mb.polygon([(0, 0), (1, 0), (1, 1), (0.5, 1), (0, 1)]).moved((3, 0), 0.3)
    rod = mb.Material(mb.disk((0, 0), 1), 4)
    op = mb.learn(mb.Yukawa(1), square.exterior(), neumann="boundary", materials=rod, tol=1e-6)
    sol = op.solve(mb.CellData([1, 0, 4, -2, 0]))
    assert sol.cell_flux == pytest.approx([1, 0, 2, -1, 0], abs=1e-12)
    # By reciprocity, against the field of a charge.
    adjoint, x = op.solve(0, mb.PointSources([0.2, 0.1], 1)), square.vertices
    t, weights = special.roots_legendre(200)
    means = [
        adjoint(np.linspace(*x[side], 2).T.dot([1 - t, 1 + t]).T / 2) @ weights / 2
        for side in square.cells
    ]
    assert sol([0.2, 0.1]) == pytest.approx(means @ sol.cell_flux, abs=1e-6)


def potential(kappa, values, x):
    """∫ G f over the mesh, in polar coordinates about x, for a linear f on each triangle."""
    total = 0
    for corners, own in zip(X[CELLS], values, strict=True):
        level, *slope = np.linalg.solve(np.column_stack([np.ones(3), corners - x]), own)
        turn = np.sign(np.linalg.det(corners[1:] - corners[0]))
        for a, b in zip(corners - x, np.roll(corners, -1, axis=0) - x, strict=True):
            normal = turn * np.array([b[1] - a[1], a[0] - b[0]])

            def along(t, a=a, b=b, normal=normal, level=level, slope=slope):
                y = a + t * (b - a)
                z = kappa * np.hypot(*y)
                within = (1 - z * special.k1(z)) / (2 * np.pi * kappa**2)
                return within * (level * (y @ normal) / (y @ y) + normal @ slope)

            total += integrate.quad(along, 0, 1, epsabs=1e-12 / kappa**2, epsrel=1e-11, limit=200)[
                0
            ]
    return total


@pytest.mark.parametrize(
    ("kappa", "kind"), [(0.3, mb.VertexData), (5, mb.CellData), (100, mb.VertexData)]
)
def test_rough_sources_against_quadrature(kappa, kind):
    op = mb.learn(mb.Yukawa(kappa), SQUARE, tol=1e-6)
    f = ROUGH if kind is mb.VertexData else ROUGH[CELLS].sum(axis=1)
    values = f[CELLS] if kind is mb.VertexData else f[:, None].repeat(3, axis=1)
    x = np.array([0.52, 0.26])
    sol = op.solve(0, kind(f))
    # u = −∫ G f + ∮ G ∂u/∂n, whose second term is smooth on each cell.
    t, weights = special.roots_legendre(40)
    t, weights = (1 + t) / 2, weights / (2 * N)
    s = ((np.arange(N)[:, None] + t) / N).ravel()
    rest = 0
    for axis, level in np.ndindex(2, 2):
        y = np.insert(s[:, None], axis, level, axis=1)
        flux = (2 * level - 1) * sol.gradient(y)[:, axis]
        rest += special.k0(kappa * np.hypot(*(y - x).T)) * flux @ np.tile(weights, N) / (2 * np.pi)
    exact = rest - potential(kappa, values, x)
    assert abs(sol(x) - exact) < 1e-6 * np.abs(sol(X[:-1])).max()
    assert op.plan(x)(0, kind([f, 2 * f]))[1] == pytest.approx(2 * exact, rel=1e-4)


def test_the_net_flux_and_the_integral_under_a_source(op):
    sol = op.solve(mb.VertexData(ROUGH), [mb.VertexData(ROUGH), 2, mb.PointSources([0.4, 0.4], 1)])
    assert sol.vertex_flux.sum() == pytest.approx(ROUGH[CELLS].mean() + 1, abs=1e-7)
    torsion = op.solve(0, mb.CellData(np.full(len(CELLS), -4.0)))
    assert torsion.integral() == pytest.approx(0.1405770149551536, rel=1e-8)
    both = op.solve(0, [mb.VertexData(X[:, 0]), lambda x: -4 - x[:, 0]])
    assert both([0.5, 0.5]) == pytest.approx(torsion([0.5, 0.5]), rel=1e-8)


def test_plans_modules_and_files(tmp_path):
    mb.learn(mb.Laplace(), SQUARE, tol=1e-5).save(tmp_path / "a.madbno")
    op = mb.load(tmp_path / "a.madbno")
    assert np.array_equal(op.domain.vertices, X)
    assert np.array_equal(op.domain.cells, CELLS)
    values = np.array([ROUGH, X[:, 0]])
    exact = op.solve(mb.VertexData(values), mb.VertexData(values[::-1]))(POINTS)
    plan = pickle.loads(pickle.dumps(op)).plan(POINTS)
    assert relative(plan(mb.VertexData(values), mb.VertexData(values[::-1])), exact) < 2e-5
    assert relative(plan(mb.VertexData(X[:, 0])), POINTS[:, 0]) < 1e-5
    data, f = (torch.tensor(own.copy(), requires_grad=True) for own in (values, values[::-1]))
    assert torch.is_tensor(plan(mb.VertexData(data.detach())))
    u = mb.nn.Field(plan)(mb.VertexData(data), mb.VertexData(f))
    assert relative(u.detach().numpy(), exact) < 2e-5
    u[0, 1].backward()
    assert data.grad[0].sum().item() == pytest.approx(1, abs=1e-5)
    assert f.grad[0].sum().item() == pytest.approx(-0.0736713533, abs=1e-6)
    assert pickle.loads(pickle.dumps(op.solve(lambda x: x[:, 0])))(POINTS) == pytest.approx(
        POINTS[:, 0], abs=1e-5
    )


def test_a_flow_takes_vectors_at_the_vertices():
    domain = mb.polygon([(0, 0), (0.5, 0), (1, 0), (1, 1), (0, 1)], ["base"] * 2 + ["wall"] * 3)
    op = mb.learn(mb.Stokes(), domain, slip="base", tol=1e-6)
    strain = domain.vertices * [1, -1]
    sol = op.solve({"base": mb.VertexData(np.zeros(5)), "wall": mb.VertexData(strain)})
    assert relative(sol.u, op.boundary.nodes * [1, -1]) < 1e-6
    assert sol.cell_flux == pytest.approx([0, 0, 1, -1, 0], abs=1e-6)
    assert relative(op.plan(POINTS)(mb.VertexData(strain)), POINTS * [1, -1]) < 1e-6


def test_a_mesh_from_a_file_keeps_its_numbering(tmp_path):
    import meshio

    mesh = meshio.Mesh(np.pad(X, [(0, 0), (0, 1)]), [("triangle", CELLS)])
    meshio.write(tmp_path / "a.vtk", mesh)
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22", binary=False)
    for name in ("a.vtk", "a.msh"):
        domain = mb.read(tmp_path / name)
        assert np.array_equal(domain.vertices[: len(X) - 1], X[:-1])
        assert np.array_equal(np.unique(domain.cells), np.flatnonzero(ON_THE_RIM))


def test_what_does_not_fit_is_named(op):
    ring = mb.learn(
        mb.Laplace(),
        mb.polygon([(0, 0), (1, 0), (1, 1)]) - mb.disk((0.5, 0.2), 0.05, "pipe"),
        tol=1e-3,
    )
    disk = mb.learn(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-3)
    for call, message in [
        (
            lambda: op.solve(mb.VertexData([1, 2])),
            r"\(\.\.\., 26\), for the 26 rows of domain.vertices",
        ),
        (
            lambda: op.solve(0, mb.CellData(ROUGH)),
            r"\(\.\.\., 32\), for the 32 rows of domain.cells",
        ),
        (lambda: op.solve(mb.VertexData(np.nan * ROUGH)), "must be finite"),
        (lambda: disk.solve(mb.VertexData([1])), "VertexData needs a domain that has a mesh"),
        (lambda: disk.solve(1).vertex_flux, "vertex_flux needs a domain that has a mesh"),
        (lambda: mb.rectangle((0, 0), (1, 1)).cells, "needs a domain that has a mesh"),
        (lambda: ring.solve(mb.VertexData([1, 2, 3])), "'pipe' is not on the mesh"),
        (lambda: ring.solve(0, mb.VertexData([1, 2, 3])), "a domain from triangulated"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_short_step_on_a_coarse_mesh_rounds_the_tip_of_a_pyramid(tol):
    x = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)])
    mesh, kappa = mb.triangulated(x, [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]), 100
    sol = mb.learn(mb.Yukawa(kappa), mesh, tol=tol).solve(0, mb.VertexData([0, 0, 0, 0, -1e4]))
    assert np.abs(sol(x) - [0, 0, 0, 0, 1 - np.sqrt(8) / kappa]).max() < tol


def test_a_rough_source_on_a_sliver_meets_tol():
    x = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.4, 1e-4)])
    mesh = mb.triangulated(x, [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)])
    source = mb.VertexData([1, -1, 0, 0, 2])
    loose, tight = (mb.learn(mb.Yukawa(2), mesh, tol=tol).solve(0, source) for tol in (1e-3, 1e-6))
    assert relative(loose(POINTS), tight(POINTS)) < 1e-3
