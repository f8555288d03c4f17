"""Materials in 3D that are not concentric spheres."""

import numpy as np
import pytest
from cases import error
from layered import in_a_plane_wave, in_a_uniform_field, scattered_points

import madbno as mb
from madbno.api._operator import engine_of
from madbno.engines.elements._level import Level

L = mb.Laplace()
ORIGIN = (0, 0, 0)


def cube(half, name="boundary"):
    return mb.box([-half] * 3, [half] * 3, name=name)


def test_two_good_conductors_in_a_field_against_their_image_series():
    """Two equal conducting spheres in contact or apart: the moment, by bispherical coordinates."""
    spheres = [mb.Material(mb.sphere((x, 0, 0), 1), 1e12) for x in (-1.25, 1.25)]
    sol = mb.learn(L, mb.whole_space(3), materials=spheres).solve(source=mb.UniformField([0, 1, 0]))
    # Across the axis each dipole has an image dipole, and no net charge.
    place, moment, total = 0.0, 1.0, 0.0
    for _ in range(60):
        total += 2 * moment
        place, moment = 1 / (2.5 - place), -moment / (2.5 - place) ** 3
    assert -sol.scattered([0, 1e5, 0]) * 1e10 == pytest.approx(total, rel=1e-7)
    assert np.abs(sol.gradient([[1.25, 0.3, 0], [-0.5, 0, 0.1]])).max() < 1e-9


@pytest.mark.parametrize(
    "equation", [L, mb.Helmholtz(np.pi / 2), mb.Yukawa(2), mb.Helmholtz(2 + 1j)]
)
def test_an_off_centre_sphere_of_the_same_material_changes_nothing(equation):
    """At k = π/2 the outer sphere alone would have a resonance, which the hole removes."""
    domain = mb.sphere(ORIGIN, 2) - mb.sphere((-0.9, 0, 0), 0.3, "hole")
    inclusion = mb.Material(mb.sphere((0.6, 0.2, 0), 0.5))
    op = mb.learn(equation, domain, materials=inclusion, tol=1e-6)
    k = getattr(equation, "k", 1j * getattr(equation, "kappa", 0))

    def exact(x):
        r = np.linalg.norm(x[:, None] - [[-0.9, 0.05, 0], [4, 1, 1]], axis=2)
        found = np.exp(1j * k * r) / r @ [1, 3]
        return found if k.real and k.imag else found.real

    x = scattered_points(3, 1.9)
    x = x[domain.contains(x)]
    sol = op.solve(exact)
    assert error(sol(x), exact(x)) < min(3 * sol.error + 1e-9, 1e-6)


@pytest.mark.parametrize("a", [1e-6, 4, 1e6])
def test_charges_among_spheres_obey_reciprocity_and_gauss(a):
    spheres = [
        mb.Material(mb.sphere((0.9, 0, 0), 0.6), a),
        mb.Material(mb.sphere((-0.9, 0, 0), 0.5), 3, mb.Laplace()),
    ]
    op = mb.learn(L, mb.sphere(ORIGIN, 2.5), materials=spheres, tol=1e-5)
    y = np.array([[0.9, 0.1, 0.1], [-0.9, 0, 0.2], [0, 1.3, 0]])
    sol = op.solve(0, mb.PointSources(y[:, None], 1))
    upper = np.triu_indices(3, 1)
    assert error(sol(y)[upper], sol(y).T[upper]) < 1e-5
    np.testing.assert_allclose(sol.flux("boundary"), -1, rtol=1e-8)


@pytest.mark.parametrize("a", [5, 1e6, 1e-6])
def test_a_spherical_capacitor_with_two_layers(a):
    domain = mb.sphere(ORIGIN, 3, "out") - mb.sphere(ORIGIN, 1, "in")
    layer = mb.Material(mb.sphere(ORIGIN, 2), a)
    resistance = (0.5 / a + 1 / 6) / (4 * np.pi)
    sol = mb.learn(L, domain, materials=layer, tol=1e-5).solve({"in": 1, "out": 0})
    assert sol.flux("in") * resistance == pytest.approx(1, rel=1e-8)
    within = 1 * 28 / 3 - (7 / 3 - 1.5) / (a * resistance * np.pi)
    assert sol.integral() == pytest.approx(np.pi * within + (2.5 - 19 / 9) / resistance, rel=1e-7)
    sol = mb.learn(L, domain, materials=layer, floating="in", tol=1e-5).solve({"in": 1, "out": 0})
    assert sol([1, 0, 0]) == pytest.approx(resistance, rel=1e-8)


def test_a_dielectric_cube_has_its_known_polarisability():
    """The fit of Sihvola, Ylä-Oijala, Järvenpää and Avelin (2004) is good to 1e-3."""
    a = 4.0
    fit = 3.6442 * (a - 1) * np.polyval([1, 4.83981, 5.54742, 1.6383], a)
    fit /= np.polyval([1, 8.0341, 19.3534, 15.4349, 3.6442], a)
    op = mb.learn(L, mb.whole_space(3), materials=mb.Material(cube(1), a), tol=3e-3, clearance=0.3)
    far = op.solve(source=mb.UniformField([1, 0, 0])).scattered([100, 0, 0])
    assert -far * 4 * np.pi * 1e4 / 8 == pytest.approx(fit, rel=4e-3)


@pytest.mark.parametrize("a", [1e6, 1e-6])
def test_a_high_contrast_on_a_mesh_acts_as_a_conductor_or_an_insulator(a):
    options = {"tol": 1e-2, "clearance": 0.4}
    sides = ["front", "back", "bottom", "top"]
    box, data = mb.box((-2, -2, -2), (2, 2, 2)), dict.fromkeys(sides, 0) | {"left": 0, "right": 1}
    body = mb.box((-1.2, -1, -1), (0.6, 1, 1), name="body")
    x = np.array([[1.4, 0, 0], [-0.3, 1.5, 0.2], [-0.3, 0, 0]])
    sol = mb.learn(L, box, neumann=sides, materials=mb.Material(body, a), **options).solve(data)
    kinds = {"neumann": sides, "floating": "body"} if a > 1 else {"neumann": [*sides, "body"]}
    limit = mb.learn(L, box - body, **kinds, **options).solve(data | {"body": 0})
    assert error(sol(x[:2]), limit(x[:2])) < 5e-3
    assert sol.flux("right") == pytest.approx(limit.flux("right"), rel=5e-3)
    assert sol(x[2]) == pytest.approx(
        limit([0.6, 0, 0]) if a > 1 else 0.42, abs=3e-3 if a > 1 else 0.1
    )


def test_a_held_island_on_a_mesh_keeps_its_flux():
    domain = cube(2, "out") - cube(0.5, "in")
    op = mb.learn(L, domain, materials=mb.Material(cube(1), 1e6), tol=1e-2, clearance=0.25)
    sol = op.solve({"in": 1, "out": 0})
    plain = mb.learn(L, cube(2, "out") - cube(1, "in"), tol=1e-2, clearance=0.25)
    limit = plain.solve({"in": 1, "out": 0})
    assert sol.flux("in") == pytest.approx(limit.flux("in"), rel=5e-3)
    assert sol.integral() == pytest.approx(limit.integral() + 7, rel=5e-3)


def round_mesh(radius, count=150):
    """With the volume of the sphere."""
    from scipy.spatial import ConvexHull

    from madbno._arrays import spiral

    hull = ConvexHull(spiral(count))
    return mb.surface(hull.points * radius * np.cbrt(4 * np.pi / 3 / hull.volume), hull.simplices)


@pytest.mark.parametrize(("a", "k"), [((0.5, 1), (2.0, np.pi)), ((2, 1), (2 + 0.5j, 1.5))])
def test_a_faceted_fluid_sphere_has_no_false_resonance(a, k):
    ball = mb.Material(round_mesh(1), a[0], mb.Helmholtz(k[0]))
    op = mb.learn(mb.Helmholtz(k[1]), mb.whole_space(3), materials=ball, tol=1e-2, clearance=0.3)
    x = np.array([[0.2, 0.1, 0.3], [1.6, 0, 0], [-1, 1.5, 0]])
    assert (
        error(op.solve(source=mb.PlaneWave([1, 0, 0]))(x), in_a_plane_wave(x, [1], a, k, 15)) < 5e-3
    )


def test_a_sphere_beside_a_mesh_becomes_one_and_the_iteration_agrees(monkeypatch):
    layers = [mb.Material(round_mesh(1), 3), mb.Material(mb.sphere(ORIGIN, 0.5), 0.1)]
    monkeypatch.setattr(Level, "_factored", lambda *_: None)
    op = mb.learn(L, mb.whole_space(3), materials=layers, tol=2e-2, clearance=0.2)
    x = np.array([[0.2, 0.1, 0], [0.75, 0, 0], [1.5, 0.3, 0]])
    found = op.solve(source=mb.UniformField([1, 0, 0]))(x)
    assert error(found, in_a_uniform_field(x, (0.5, 1), (0.1, 3, 1))) < 5e-3
    assert not engine_of(op).learner.level.is_factored


def test_a_jump_in_the_data_around_a_material():
    """By symmetry u is 1/6 at the centre, whatever the inner cube is made of."""
    box = mb.box((-2, -2, -2), (2, 2, 2))
    op = mb.learn(L, box, materials=mb.Material(cube(0.8), 20), tol=2e-2, clearance=0.5)
    sol = op.solve(dict.fromkeys(box.parts, 0) | {"top": 1})
    assert sol(ORIGIN) == pytest.approx(1 / 6, rel=5e-3)
    assert sol.integral() == pytest.approx(64 / 6, rel=5e-3)


def test_shared_hidden_and_distant_surfaces_are_no_interfaces():
    core, ball = mb.sphere(ORIGIN, 0.7), mb.sphere(ORIGIN, 1)
    shapes = {mb.sphere(ORIGIN, 0.3): 9, ball - core: 2, core: 5, mb.sphere((9, 0, 0), 1): 7}
    materials = [mb.Material(*pair) for pair in shapes.items()]
    op = mb.learn(L, mb.sphere(ORIGIN, 2), materials=materials, tol=1e-4)
    x = scattered_points(3, 1.9)
    sol = op.solve(
        lambda x: in_a_uniform_field(x[:1] * 0 + [2, 0, 0], (0.7, 1), (5, 2, 1)).real * x[:, 0] / 2
    )
    assert error(sol(x), in_a_uniform_field(x, (0.7, 1), (5, 2, 1))) < 1e-8
    whole = mb.learn(L, ball, neumann=[], materials=mb.Material(ball, 4), tol=1e-4)
    assert whole.solve(0, mb.PointSources(ORIGIN, 1))([0.5, 0, 0]) == pytest.approx(1 / 16 / np.pi)


def test_a_volume_source_and_a_sheet_are_refused():
    op = mb.learn(L, mb.sphere(ORIGIN, 2), materials=mb.Material(mb.sphere(ORIGIN, 1), 2), tol=1e-2)
    for call in (
        lambda: op.solve(0, 1.0),
        lambda: op.source_nodes,
        lambda: op.plan([ORIGIN])(0, 1.0),
    ):
        with pytest.raises(ValueError, match="no source f"):
            call()
    sheet = mb.sheet([(0, 0, 2), (1, 0, 2), (0, 1, 2)], [(0, 1, 2)])
    with pytest.raises(mb.GeometryError, match="sheet takes no materials"):
        mb.learn(L, sheet.exterior(), materials=mb.Material(cube(1), 2))


def test_an_insulated_box_with_an_island_obeys_reciprocity():
    def at(x):
        return mb.box((x - 0.5, -0.5, -0.5), (x + 0.5, 0.5, 0.5))

    materials = [mb.Material(at(1), 1e6), mb.Material(at(-1), 1e-3)]
    op = mb.learn(L, cube(2), neumann="boundary", materials=materials, tol=2e-2, clearance=0.3)
    y = np.array([[1, 0, 0], [0, 1.2, 0]])
    green = op.solve(-1 / 96, mb.PointSources(y[:, None], 1))(y)
    assert green[0, 1] == pytest.approx(green[1, 0], rel=2e-3)


def test_spheres_far_from_the_origin_in_si_units():
    center, radius, vacuum = np.array([1e-2, -2e-2, 0]), 1e-6, 8.854e-12
    drop = mb.Material(mb.sphere(center, radius), 80 * vacuum)
    op = mb.learn(L, mb.whole_space(3), coefficient=vacuum, materials=drop, tol=1e-5)
    inside = op.solve(source=mb.UniformField([1, 0, 0])).gradient(center)
    np.testing.assert_allclose(inside, [3 / 82, 0, 0], atol=1e-8)
