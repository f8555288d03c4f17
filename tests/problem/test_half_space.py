"""Half spaces, against sums of the images of fundamental solutions."""

import itertools
import pickle

import numpy as np
import pytest
from numpy import pi
from scipy import special
from scipy.spatial.transform import Rotation

import madbno as mb

LAPLACE = mb.Laplace()
EQUATIONS = {"laplace": LAPLACE, "yukawa": mb.Yukawa(1.3), "helmholtz": mb.Helmholtz(2.1)}
GROUND, FLOOR = mb.half_space((0, 0), (0, 1)), mb.half_space((0, 0, 0), (0, 0, 1))
WALL, SIDE = mb.half_space((0, 0), (1, 0), "wall"), mb.half_space((0, 0, 0), (1, 0, 0), "wall")
SQUARE = [(0, 1, 2), (0, 2, 3)]


class Images:
    """Σ ±G(x, Ry), for planes through the origin across some axes, each with its sign."""

    def __init__(self, equation, pole, signs):
        self.equation, self.poles, self.signs = equation, [np.array(pole, float)], [1]
        for axis, sign in signs.items():
            self.poles += [np.where(np.arange(len(pole)) == axis, -y, y) for y in self.poles]
            self.signs += [sign * each for each in self.signs]

    def jet(self, x):
        away = np.asarray(x, float) - np.array(self.poles)[:, None]
        r = np.linalg.norm(away, axis=2)
        k = getattr(self.equation, "k", 0) or 1j * getattr(self.equation, "kappa", 0)
        if away.shape[2] == 3:
            g = np.exp(1j * k * r) / (4 * pi * r)
            slope = g * (1j * k - 1 / r)
        elif k:
            g, slope = 0.25j * special.hankel1(0, k * r), -0.25j * k * special.hankel1(1, k * r)
        else:
            g, slope = -np.log(r) / (2 * pi), -1 / (2 * pi * r)
        found = self.signs @ g, np.einsum("s,sm,smd->md", self.signs, slope / r, away)
        return found if np.real(k) else (found[0].real, found[1].real)

    def __call__(self, x):
        return self.jet(x)[0]

    def flux(self, op):
        return (self.jet(op.boundary.nodes)[1] * op.boundary.normals).sum(axis=1)


def around(domain, count=300):
    x = np.random.default_rng(0).uniform(-3, 3, (count, domain.dim))
    return x, domain.contains(x)


def assert_close(found, exact, tol):
    assert np.abs(found - exact).max() <= tol * np.abs(exact).max()


# The domain, a point within a body, and the axes across which it has planes.
BODIES = {
    "disk above": (lambda: GROUND - mb.disk((0.2, 1.3), 1), (0.3, 1.5), [1]),
    "disk through": (lambda: GROUND.difference(mb.disk((0, 0.3), 1)), (0.1, 0.6), [1]),
    "block on": (lambda: GROUND.difference(mb.rectangle((0, 0), (1, 2))), (0.5, 1), [1]),
    "in a corner": (
        lambda: GROUND.intersection(WALL).difference(mb.rectangle((-1, -1), (1, 1.5))),
        (0.5, 0.7),
        [1, 0],
    ),
    "sphere above": (lambda: FLOOR - mb.sphere((0, 0.2, 1.4), 1), (0.1, 0.2, 1.5), [2]),
    "sphere through": (lambda: FLOOR.difference(mb.sphere((0, 0, 0.4), 1)), (0, 0.1, 0.6), [2]),
    "box on": (lambda: FLOOR.difference(mb.box((0, 0, 0), (1, 1, 1))), (0.5, 0.5, 0.5), [2]),
    "post on": (
        lambda: FLOOR.difference(mb.cylinder((0, 0, 0), (0, 0, 1), 0.6)),
        (0, 0.1, 0.5),
        [2],
    ),
    "box through two": (
        lambda: FLOOR.intersection(SIDE).difference(mb.box((-1, 0, -1), (1, 1, 1))),
        (0.5, 0.5, 0.5),
        [2, 0],
    ),
}


def cases():
    """Every body meets every equation, and every condition on itself and on its first plane."""
    for i, body in enumerate(BODIES):
        for j, name in enumerate(EQUATIONS):
            is_rigid = (i + j) % 2 == 1 and (name != "laplace" or len(BODIES[body][1]) == 3)
            yield body, name, is_rigid, j == i % 3


@pytest.mark.parametrize(("body", "name", "is_rigid", "is_neumann"), list(cases()))
def test_bodies_above_on_and_through_planes(body, name, is_rigid, is_neumann):
    make, pole, axes = BODIES[body]
    domain, equation = make(), EQUATIONS[name]
    signs = dict(zip(axes, [1, -1] if is_rigid else [-1, 1], strict=False))
    u = Images(equation, pole, signs)
    rigid = [
        part for part, sign in zip(("plane", "wall"), signs.values(), strict=False) if sign > 0
    ]
    bodies = [part for part in domain.parts if part not in ("plane", "wall")]
    op = mb.learn(equation, domain, neumann=rigid + bodies * is_neumann)
    assert not op.boundary.mask("plane").any()
    assert (op.boundary.nodes[:, axes] > 0).all()

    sol = op.solve(u.flux(op) if is_neumann else u)
    x, inside = around(domain)
    assert np.array_equal(np.isnan(sol(x)), ~inside)
    size = np.abs(u(op.boundary.nodes)).max()
    assert np.abs(sol(x[inside]) - u(x[inside])).max() < op.tol * size
    assert_close(sol.gradient(x[inside][:20]), u.jet(x[inside][:20])[1], 10 * op.tol)
    on, weights = op.boundary.mask(bodies[0]), op.boundary.weights
    scale = np.abs(u.flux(op) * weights).sum()
    assert abs(sol.flux(bodies[0]) - u.flux(op)[on] @ weights[on]) < 2 * op.tol * scale


@pytest.mark.parametrize("body", ["disk through", "in a corner", "sphere above", "box on"])
def test_a_plane_may_lie_anywhere(body):
    make, pole, axes = BODIES[body]
    dim = len(pole)
    turn = Rotation.from_rotvec([0.3 * (dim - 2), -0.5 * (dim - 2), 0.7]).as_matrix()[:dim, :dim]
    shift = np.array([30.0, -20, 5])[:dim]
    u, domain = Images(LAPLACE, pole, dict.fromkeys(axes, -1)), make()
    op = mb.learn(LAPLACE, domain.moved(shift, turn))
    x, inside = around(domain)
    data = u((op.boundary.nodes - shift) @ turn)
    found = op.solve(data)(x @ turn.T + shift)
    assert np.array_equal(np.isnan(found), ~inside)
    assert np.abs(found[inside] - u(x[inside])).max() < op.tol * np.abs(data).max()


@pytest.mark.parametrize("height", [2, 1.1])
def test_a_sphere_above_a_grounded_plane(height):
    sol = mb.learn(LAPLACE, FLOOR - mb.sphere((0, 0, height), 1, "ball")).solve({"ball": 1})
    alpha = np.arccosh(height)
    exact = 4 * pi * np.sinh(alpha) * (1 / np.sinh(alpha * np.arange(1, 300))).sum()
    assert sol.flux("ball") == pytest.approx(exact, rel=1e-8)
    assert sol.flux("plane") == pytest.approx(-exact, rel=1e-8)


def test_a_floating_wire_its_charge_and_the_force_on_it():
    op = mb.learn(LAPLACE, GROUND - mb.disk((0, 2), 1, "wire"), floating="wire")
    sol = op.solve({"wire": [[3], [-1]], "plane": 0})
    assert_close(
        sol.u, np.outer([3, -1], np.ones(len(op.boundary))) * np.arccosh(2) / (2 * pi), 1e-8
    )
    assert_close(sol.flux("wire"), np.array([3, -1]), 1e-12)
    assert_close(sol.force("wire")[0], np.array([0, -9 / (4 * pi * 3**0.5)]), 1e-8)


def test_a_floating_hemisphere_on_a_plane_of_symmetry():
    domain = FLOOR.difference(mb.sphere((0, 0, 0), 1, "dome"))
    sol = mb.learn(LAPLACE, domain, neumann="plane", floating="dome").solve({"dome": 2 * pi})
    assert sol([0, 0, 2]) == pytest.approx(0.5, abs=1e-3)
    assert (sol.flux("dome"), sol.flux("plane")) == pytest.approx((2 * pi, 0))
    assert_close(sol.force("dome"), np.array([0, 0, pi / 2]), 2e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_boss_in_a_uniform_field(dim):
    up = np.eye(dim)[-1]
    ball = (mb.disk if dim == 2 else mb.sphere)(5 * up, 1)
    op = mb.learn(LAPLACE, mb.half_space(5 * up, up).difference(ball))
    sol = op.solve(0, mb.UniformField(2 * up))
    assert_close(sol.gradient(6 * up), 2 * dim * up, 10 * op.tol)
    assert sol(8 * up) == pytest.approx(6 - 6 / 3**dim, abs=2 * op.tol)
    assert sol.scattered(8 * up) == pytest.approx(-6 / 3**dim, abs=2 * op.tol)
    with pytest.raises(ValueError, match="must be normal to the grounded plane 'plane'"):
        op.solve(0, mb.UniformField(np.ones(dim)))


@pytest.mark.parametrize(
    ("name", "dim", "sign"), list(itertools.product(EQUATIONS, (2, 3), (-1, 1)))
)
def test_point_sources_above_a_bare_plane(name, dim, sign):
    equation, pole = EQUATIONS[name], np.array([0.3, 0.2, 0.7])[-dim:]
    op = mb.learn(equation, GROUND if dim == 2 else FLOOR, neumann=["plane"] * (sign > 0))
    other = pole + np.eye(dim)[0]
    sol = op.solve(source=mb.PointSources([pole, other], [[1, -1], [2, -2]]))
    u, v = (Images(equation, y, {dim - 1: sign}) for y in (pole, other))
    x, inside = around(op.domain)
    assert_close(sol(x[inside])[1], 2 * (u(x[inside]) - v(x[inside])), 1e-8)
    # The images are scattered, so that this is the reaction potential.
    u, v = (Images(equation, each.poles[1], {}) for each in (u, v))
    assert_close(sol.scattered([pole])[0], sign * (u([pole]) - v([pole])), 1e-8)
    if name == "helmholtz":
        d, r = np.array([0.6, 0, 0.8] if dim == 3 else [0.6, 0.8]), 1e7
        exact = sign * (u([r * d]) - v([r * d])) * r ** (dim / 2 - 0.5) * np.exp(-2.1j * r)
        assert_close(sol.far_field([d])[0], exact, 1e-5)


def test_a_dipole_and_its_image():
    op = mb.learn(mb.Helmholtz(2), GROUND, neumann="plane")
    y, p, step = np.array([0.2, 0.5]), np.array([0.6, -0.8]), 1e-5
    pair = op.solve(source=mb.PointSources([y + step * p, y - step * p], [0.5 / step, -0.5 / step]))
    dipole = op.solve(source=mb.PointSources(y, dipoles=p))
    for read in ("__call__", "scattered", "far_field"):
        assert_close(*(getattr(sol, read)([[1, 2], [-3, 0]]) for sol in (dipole, pair)), 1e-8)


def test_the_charge_on_the_plane_follows_from_gausss_law():
    op = mb.learn(LAPLACE, GROUND - mb.disk((0, 2), 1, "wire"))
    sol = op.solve(0, mb.PointSources([3, 1], 2))
    t, weights = np.polynomial.legendre.leggauss(200)
    x = 3 * np.tan(pi / 2 * t)
    total = -sol.gradient(np.column_stack([x, 0 * x]))[:, 1] @ (weights * pi / 6 * (9 + x**2))
    assert sol.flux("plane") == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_plane_wave_on_a_bump_against_the_series(sign):
    k, beta = 3.0, -1.1
    domain = mb.half_space((0, 0), (0, 2)).difference(mb.disk((0, 0), 1))
    op = mb.learn(mb.Helmholtz(k), domain, neumann=["plane"] * (sign > 0))
    sol = op.solve(0, mb.PlaneWave([np.cos(beta), np.sin(beta)]))
    theta, n = np.linspace(0, pi, 9), np.arange(-30, 31)[:, None]
    waves = np.exp(1j * n * (theta - beta)) + sign * np.exp(1j * n * (theta + beta))
    terms = -special.jv(n, k) / special.hankel1(n, k) * waves
    d = np.column_stack([np.cos(theta), np.sin(theta)])
    assert_close(sol.far_field(d), terms.sum(axis=0) * np.sqrt(2 / (1j * pi * k)), 1e-7)
    assert_close(
        sol.scattered(2 * d), (terms * 1j**n * special.hankel1(n, 2 * k)).sum(axis=0), 1e-8
    )
    assert np.isnan(sol.far_field([0, -1]))


def test_a_barrier_on_rigid_ground_is_half_of_a_screen():
    wave, x = mb.Helmholtz(4), [[1, 0.3], [2, 2], [-0.5, 0]]
    half = GROUND.difference(mb.slit([(0, -0.3), (0, 1)]))
    found = mb.learn(wave, half, neumann=half.parts).solve(0, mb.PointSources([-1, 0.2], 1))
    whole = mb.learn(wave, mb.slit([(0, -1), (0, 1)]).exterior(), neumann="boundary")
    assert_close(found(x), whole.solve(0, mb.PointSources([[-1, 0.2], [-1, -0.2]], 1))(x), 2e-8)


def test_a_sheet_that_stands_on_the_floor_is_half_of_one():
    corners = np.array([(0, 0, -1), (1, 0, -1), (1, 0, 1), (0, 0, 1)])
    plate = mb.sheet(corners, SQUARE)
    half = mb.learn(LAPLACE, FLOOR.difference(plate), neumann="plane").solve(1).flux("boundary")
    whole = mb.learn(LAPLACE, plate.exterior()).solve(1).flux("boundary")
    assert half == pytest.approx(whole / 2, rel=1e-3)


@pytest.mark.parametrize("order", [1, -1])
def test_a_piston_in_a_baffle_against_rayleighs_integral(order):
    t, weights = np.polynomial.legendre.leggauss(40)
    corners = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])[::order]
    y = np.column_stack([t.repeat(40), np.tile(t, 40), np.zeros(1600)])
    for domain, x, sites, areas in [
        (FLOOR.difference(mb.sheet(corners, SQUARE)), [0.3, 0, 1], y, np.kron(weights, weights)),
        (
            GROUND.difference(mb.slit([(-1, 0), (1, 0)][::order])),
            [0.3, 1],
            np.outer(t, [1, 0]),
            weights,
        ),
    ]:
        op = mb.learn(mb.Helmholtz(2), domain, neumann=domain.parts)
        assert (op.boundary.normals[:, -1] == -1).all()
        exact = 2 * Images(op.equation, x, {})(sites) @ areas
        assert op.solve(1)(x) == pytest.approx(exact, rel=op.tol)


def test_materials_are_cut_off_and_mirrored():
    """A half cylinder and a hemisphere of a dielectric have the uniform fields of whole ones."""
    for space, shape in ((GROUND, mb.disk((0, 0), 1)), (FLOOR, mb.sphere((0, 0, 0), 1))):
        up = np.eye(space.dim)[-1]
        buried = mb.Material(shape.moved(-3 * up), 9)
        op = mb.learn(LAPLACE, space, materials=[buried, mb.Material(shape, 4)])
        inside = space.dim / (space.dim + 3)
        assert op.solve(source=mb.UniformField(up))(0.5 * up) == pytest.approx(
            inside / 2, abs=op.tol
        )


def test_a_microstrip_is_half_of_a_symmetric_pair():
    layers = [mb.Material(mb.rectangle((-3, -1), (3, 1)), 4)]
    strips = [
        mb.rectangle((-1, y), (1, y + 0.2), name) for y, name in ((1, "strip"), (-1.2, "image"))
    ]
    half = mb.learn(LAPLACE, GROUND - strips[0], materials=layers, tol=1e-6)
    whole = mb.learn(LAPLACE, strips[0].exterior() - strips[1], materials=layers, tol=1e-6)
    exact = whole.solve({"strip": 1, "image": -1}).flux("strip")
    assert half.solve(np.ones(len(half.boundary))).flux("strip") == pytest.approx(exact, rel=2e-6)


def test_a_curved_body_in_a_material_that_it_crosses():
    space = SIDE.difference(mb.sphere((0, 0, 0), 1, "ball"))
    slab = mb.Material(mb.box((-9, -2, -0.5), (2, 2, 0.5)), 3)
    half = mb.learn(LAPLACE, space, neumann="wall", materials=slab, tol=1e-2)
    slab = mb.Material(mb.box((-2, -2, -0.5), (2, 2, 0.5)), 3)
    whole = mb.learn(LAPLACE, mb.sphere((0, 0, 0), 1, "ball").exterior(), materials=slab, tol=1e-2)
    assert half.solve(1).flux("ball") == pytest.approx(whole.solve(1).flux("ball") / 2, rel=1e-2)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_bounded_domain_with_a_plane_of_symmetry(dim):
    ends = -np.ones(dim), np.ones(dim)
    block = (mb.rectangle if dim == 2 else mb.box)(*ends, "wall")
    domain = block.intersection(GROUND if dim == 2 else FLOOR)
    assert (domain.parts, domain.measure) == (("wall", "plane"), pytest.approx(2 ** (dim - 1)))
    op = mb.learn(LAPLACE, domain, neumann="plane")
    assert (op.boundary.nodes[:, -1] > 0).all()
    sol, x = op.solve({"wall": lambda x: x[:, -1] ** 2}, 2), np.full(dim, 0.4)
    assert (sol(x), sol.flux("plane")) == pytest.approx((0.16, 0), abs=op.tol)
    assert sol.integral() == pytest.approx(2 ** (dim - 1) / 3, abs=4 * op.tol)
    f = np.full(len(op.source_nodes), 2.0)
    assert op.plan(x)(op.boundary.nodes[:, -1] ** 2, f) == pytest.approx(0.16, abs=op.tol)

    grounded = mb.learn(LAPLACE, block.difference(mb.half_space(0 * x, -np.eye(dim)[-1])))
    assert grounded.solve(lambda x: x[:, -1]).flux("plane") == pytest.approx(
        -domain.measure, op.tol
    )


def test_a_half_space_as_a_material_in_a_bounded_domain():
    layer = mb.Material(mb.half_space((0, 0.5), (0, -1)), 4)
    op = mb.learn(LAPLACE, mb.rectangle((0, 0), (1, 1)), neumann=["left", "right"], materials=layer)
    flux = op.solve({"top": 1, "bottom": 0, "left": 0, "right": 0}).flux("top")
    assert flux == pytest.approx(1.6, rel=1e-8)
    with pytest.raises(mb.GeometryError, match="would have no end"):
        mb.learn(LAPLACE, mb.whole_space(2), materials=layer)


def test_the_same_domain_by_other_operations():
    disk, x = mb.disk((0, 0.3), 1, "bump"), around(GROUND)[0]
    usual = GROUND.difference(disk)
    for other in (
        disk.exterior().intersection(GROUND),
        disk.exterior().difference(mb.half_space((5, 0), (0, -3))),
        usual.difference(mb.disk((7, -3), 1, "buried")),
    ):
        assert other.parts == usual.parts == ("bump", "plane")
        assert np.array_equal(other.contains(x), usual.contains(x))
    named = usual.with_parts({"top": lambda x: x[:, 1] > 1})
    assert set(named.parts) == {"bump", "top", "plane"}


@pytest.fixture(scope="module", params=["block on", "box on"])
def operator(request):
    make, pole, axes = BODIES[request.param]
    return mb.learn(LAPLACE, make(), neumann=make().parts[:-1]), Images(
        LAPLACE, pole, {axes[0]: -1}
    )


def test_plans(operator):
    op, u = operator
    x, inside = around(op.domain, 40)
    data = np.outer([1, -2], u.flux(op))
    values, gradient = op.plan(x.reshape(4, 10, -1), gradient=True)(data)
    assert np.array_equal(np.isnan(values[1].ravel()), ~inside)
    assert np.abs(values[1].ravel()[inside] + 2 * u(x[inside])).max() < op.tol * np.abs(data).max()
    assert_close(gradient[0].reshape(x.shape)[inside], u.jet(x[inside])[1], 10 * op.tol)
    assert np.isnan(op.plan(x[x[:, -1] < 0])(data)).all()


@pytest.mark.parametrize("body", ["disk through", "sphere above"])
def test_the_boundary_map(body):
    make, pole, axes = BODIES[body]
    op, u = mb.learn(LAPLACE, make(), tol=1e-6), Images(LAPLACE, pole, {axes[0]: -1})
    for found in (op(u), op.matrix @ u(op.boundary.nodes)):
        assert_close(found, u.flux(op), 10 * op.tol)


def test_modules_and_tensors(operator, device, to_the_host):
    import torch

    op, u = operator
    x, inside = around(op.domain, 20)
    plan, data = op.plan(x), np.outer(np.arange(1, 4), u.flux(op))
    given = torch.tensor(data, device=device, requires_grad=True)
    exact = np.where(inside, np.outer(np.arange(1, 4), u(x)), np.nan)
    for found in (plan(given.detach()), plan(given.detach(), check=False)):
        np.testing.assert_allclose(found.cpu().numpy(), exact, atol=op.tol * np.abs(data).max())
    found = mb.nn.Field(plan, check=False).to(device)(given)[:, inside]
    found.sum().backward()
    assert (given.grad * given).sum().item() == pytest.approx(found.sum().item(), rel=1e-9)
    with pytest.raises(ValueError, match="datum must be 0"):
        plan(dict.fromkeys(op.domain.parts, given[0, 0].detach()))


def test_saving_and_pickling(operator, tmp_path):
    op, u = operator
    op.save(tmp_path / "op.madbno")
    x, inside = around(op.domain, 20)
    for copy in (mb.load(tmp_path / "op.madbno"), pickle.loads(pickle.dumps(op))):
        assert copy.domain.parts == op.domain.parts
        assert np.array_equal(copy.boundary.nodes, op.boundary.nodes)
        assert np.array_equal(copy.domain.contains(x), inside)
        assert_close(copy.solve(u.flux(op))(x[inside]), u(x[inside]), 3 * op.tol)
    pole, axes = u.poles[0], op.domain.dim - 1
    again = mb.learn(mb.Yukawa(1), mb.load(tmp_path / "op.madbno").domain, neumann="plane")
    u = Images(again.equation, pole, {axes: 1})
    assert_close(again.solve(u)(x[inside]), u(x[inside]), 3 * op.tol)


def test_pictures_and_exports_end_at_the_plane(tmp_path):
    import matplotlib
    import meshio

    matplotlib.use("agg")
    from matplotlib import pyplot

    for domain in (GROUND - mb.disk((0, 2), 1), FLOOR - mb.sphere((0, 0, 2), 1)):
        sol = mb.learn(LAPLACE, domain, tol=1e-3).solve(1)
        image = sol.plot().images[0]
        assert image.get_extent()[2] == pytest.approx(0, abs=0.02)
        assert image.get_array().max() > 0.95
        assert [text.get_text() for text in domain.plot().get_legend().texts] == list(domain.parts)
        sol.plot(kind="boundary")
        pyplot.close("all")
        sol.export(tmp_path / "u.vtu")
        mesh = meshio.read(tmp_path / "u.vtu")
        x, cells = mesh.points[:, : domain.dim], mesh.cells[0].data
        assert abs(x[:, -1].min()) < 1e-15
        assert np.abs(mesh.point_data["u"][x[:, -1] < 1e-15]).max() < 1e-3
        volume = (
            np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])).sum() / (2, 6)[domain.dim - 2]
        )
        assert volume == pytest.approx(
            np.ptp(x, axis=0).prod() - (pi, 4 * pi / 3)[domain.dim - 2], 2e-3
        )


def test_layers_lie_on_the_bodies_alone():
    boundary = mb.learn(LAPLACE, GROUND - mb.disk((0, 2), 1)).boundary
    found = mb.layer_potential(
        LAPLACE, boundary, [[0, 5], [0, -2]], single=lambda x: 1 + 0 * x[:, 0]
    )
    assert found == pytest.approx(-np.log([3, 4]))
    with pytest.warns(mb.AccuracyWarning, match="do not resolve single"):
        mb.layer_potential(LAPLACE, boundary, [0, 5], single=lambda x: np.sign(x[:, 0] - 0.1))


def test_a_warning_names_the_users_own_place_and_part():
    op = mb.learn(LAPLACE, GROUND - mb.disk((0, 2), 1, "wire"))
    for angle in (0.5, 2.0, 4.0):
        data = np.abs((op.boundary.nodes - [0, 2]) @ [np.cos(angle), np.sin(angle)])
        with pytest.warns(mb.AccuracyWarning, match=r"near \(\S+, [\d.]+\), on part 'wire'"):
            op.solve(data)


TIP = mb.surface(
    [(0, 0, 0), (1, 0, 1), (0, 1, 1), (-1, -1, 1)], list(itertools.combinations(range(4), 3))
)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mb.half_space((0, 0), (0, 0)), "must not be the zero vector"),
        (lambda: mb.half_space((0, 0), (0, 0, 1)), "normal must be a point"),
        (lambda: mb.half_space(0, 1), "2 or 3 coordinates"),
        (lambda: GROUND - mb.disk((0, 0.5), 1), r"reaches to \(0, -0.5\).*difference"),
        (lambda: FLOOR - mb.box((0, 0, 0), (1, 1, 1)), "strictly above the plane"),
        (lambda: GROUND.difference(mb.disk((3, 1), 1)), r"touch.* \((3|2.99)"),
        (lambda: FLOOR.difference(mb.sphere((3, 0, 1), 1)), r"only just touches.*\(3, 0, 0\)"),
        (lambda: FLOOR.difference(TIP), r"touches itself.*\(0, 0, 0\)"),
        (lambda: GROUND.difference(mb.slit([(0, 0), (1, 1), (2, 0)])), "closes one off"),
        (lambda: GROUND.difference(mb.slit([(0, 1), (1, 0), (2, 1)])), r"at \(1, 0\)"),
        (
            lambda: GROUND.difference(mb.polygon([(0, 0), (2, 2), (4, 0), (3, 0), (2, 1), (1, 0)])),
            "is in 2 pieces",
        ),
        (lambda: GROUND.intersection(mb.half_space((0, 1), (0, -1))), "right angles"),
        (lambda: GROUND.union(mb.disk((0, 0), 1)), "no pit"),
        (lambda: GROUND.intersection(mb.disk((0, -5), 1)), "is empty"),
        (lambda: GROUND.intersection(FLOOR), "2D and 3D"),
        (lambda: mb.disk((0, 0), 1) - GROUND, "must be bounded"),
        (lambda: GROUND.with_parts({"a": lambda x: x[:, 0] > 0}), "lay a slit or a sheet"),
    ],
)
def test_bad_geometry_is_refused_with_its_place(make, message):
    with pytest.raises(mb.GeometryError, match=message):
        make()


def test_bad_conditions_are_refused():
    domain = GROUND.difference(mb.disk((0, 0), 1, "bump"))
    op = mb.learn(mb.Yukawa(1), domain)
    for call, message in [
        (lambda: mb.learn(LAPLACE, domain, robin={"plane": 1}), "takes no Robin"),
        (lambda: mb.learn(LAPLACE, domain, floating="plane"), "cannot float"),
        (lambda: mb.learn(LAPLACE, domain, floating="bump"), "'bump' touches 'plane'"),
        (lambda: op.solve({"bump": 0, "plane": 1}), "datum must be 0"),
        (lambda: op.solve({"plane": 0}), "no value for 'bump'"),
        (lambda: op.solve(0, 1), "needs a bounded domain"),
        (lambda: op.solve(0, mb.PointSources([3, -1], 1)), r"\(3, -1\) lies outside"),
        (lambda: op.solve(0).flux("plane"), "only for Laplace"),
        (lambda: op.solve(0).force("plane"), "no force"),
        (lambda: mb.volume_potential(LAPLACE, domain, 1, [0, 3]), "needs a bounded domain"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
