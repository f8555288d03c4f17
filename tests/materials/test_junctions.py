"""Materials in 2D that touch one another or cross the boundary."""

import numpy as np
import pytest
from cases import error

import madbno as mb
from madbno.geometry._2d._junctions import least_exponent
from madbno.linalg._hierarchical import Factoriser

L = mb.Laplace()
ELECTRODES = {"left": 0, "right": 1, "top": 0, "bottom": 0}


def between_electrodes(corner, materials, **options):
    box = mb.rectangle((0, 0), corner)
    return mb.learn(L, box, neumann=["top", "bottom"], materials=materials, **options)


@pytest.mark.parametrize(("contrast", "bound", "tol"), [(4, 1e-7, None), (100, 1e-5, 1e-5)])
def test_a_checkerboard_conducts_as_the_geometric_mean(contrast, bound, tol):
    squares = [mb.Material(mb.rectangle((i, i), (i + 1, i + 1)), 3 * contrast) for i in (0, 1)]
    sol = between_electrodes((2, 2), squares, coefficient=3, tol=tol).solve(ELECTRODES)
    assert sol.flux("right") == pytest.approx(3 * contrast**0.5, rel=bound)
    assert sol([1, 1]) == pytest.approx(0.5, abs=bound)


def test_boxes_part_charges_that_crowd_closer_than_coordinates_resolve(monkeypatch):
    leaves, factor = [], Factoriser.factor

    def watched(self, *arguments):
        fit = factor(self, *arguments)
        leaves.extend(len(box.columns) for box in self._tree.leaves)
        return fit

    monkeypatch.setattr(Factoriser, "factor", watched)
    squares = [mb.Material(mb.rectangle((i, i), (2 * i + 1, i + 1)), 100) for i in (0, 1)]
    between_electrodes((3, 2), squares, tol=1e-5)
    assert 0 < max(leaves) < 300


def test_a_checkerboard_beyond_float64_warns_at_any_tol():
    squares = [mb.Material(mb.rectangle((i, i), (i + 1, i + 1)), 1e6) for i in (0, 1)]
    with pytest.warns(mb.AccuracyWarning, match="let them overlap"):
        op = between_electrodes((2, 2), squares, tol=0.05)
    with pytest.warns(mb.AccuracyWarning, match="above tol"):
        op.solve(ELECTRODES)


@pytest.mark.parametrize("contrast", [4, 100, 1e4])
def test_the_exponent_of_a_checkerboard_is_kelloggs(contrast):
    found = least_exponent((np.pi / 2,) * 4, (1, 1 / contrast) * 2, None)
    assert found == pytest.approx(4 / np.pi * np.arctan(contrast**-0.5), rel=1e-4)


@pytest.mark.parametrize("a", [5, 1e6, 1e-6])
def test_layers_in_series_with_and_without_a_source(a):
    op = between_electrodes((3, 1), [mb.Material(mb.rectangle((1, -1), (2, 2)), a)])
    sol = op.solve(ELECTRODES)
    assert sol.flux("right") == pytest.approx(1 / (2 + 1 / a), rel=1e-8)
    assert sol.integral() == pytest.approx(1.5, abs=1e-8)
    flux = np.median(sol.dudn[op.boundary.mask("left")])
    assert flux == pytest.approx(-1 / (2 + 1 / a), abs=1e-8)
    sol = op.solve(0, -1.0)
    assert sol.flux("right") == pytest.approx(-1.5, rel=1e-7)
    assert sol([1.5, 0.3]) == pytest.approx(1 + 0.125 / a, rel=1e-7)


def test_later_materials_lie_on_top_and_neumann_data_are_fluxes():
    layers = [mb.Material(mb.rectangle((x, 0), (3, 1)), a) for x, a in ((1, 7), (0.5, 2), (2, 5))]
    box = mb.rectangle((0, 0), (3, 1))
    op = mb.learn(L, box, neumann=["top", "bottom"], robin={"right": 2}, materials=layers)
    resistance = 0.5 + 1.5 / 2 + 1 / 5
    sol = op.solve(ELECTRODES)
    assert sol([3, 0.5]) == pytest.approx(resistance / (1 + 2 * resistance), rel=1e-8)


def test_each_material_has_its_equation_and_the_source_is_not_scaled():
    """u = cos 2x on the left and 1 + x² on the right, times cos y, meet with no slope."""
    right = mb.Material(mb.rectangle((0, -1), (2, 2)), 5, mb.Yukawa(1.5))
    box = mb.rectangle((-1, 0), (1, 1))
    op = mb.learn(mb.Helmholtz(1.0), box, coefficient=2, materials=right, tol=1e-6)

    def u(x):
        return np.where(x[:, 0] < 0, np.cos(2 * x[:, 0]), 1 + x[:, 0] ** 2) * np.cos(x[:, 1])

    def f(x):
        return np.where(x[:, 0] < 0, -8 * u(x), 5 * (2 * np.cos(x[:, 1]) - 3.25 * u(x)))

    x = np.array([[-0.5, 0.3], [0.5, 0.6], [0, 0.5], [1e-4, 0.99]])
    assert error(op.solve(u, f)(x), u(x)) < 1e-6
    found, slopes = op.plan(x, gradient=True)(u, f(op.source_nodes))
    assert error(found, u(x)) < 1e-6
    assert error(slopes[:, 1], -u(x) * np.tan(x[:, 1])) < 1e-4


def test_a_microstrip():
    """The value is that of hp finite elements, which the slow test below finds again."""
    assert microstrip() == pytest.approx(MICROSTRIP, rel=1e-6)


MICROSTRIP = 19.8141532


def microstrip():
    domain = mb.rectangle((-3, 0), (3, 3), "shield") - mb.slit([(-0.5, 1), (0.5, 1)], "strip")
    op = mb.learn(L, domain, materials=[mb.Material(mb.rectangle((-4, -1), (4, 1)), 9.8)])
    return op.solve({"strip": 1, "shield": 0}).flux("strip")


@pytest.mark.slow
def test_the_microstrips_value_by_hp_finite_elements():
    import skfem
    from skfem.helpers import dot, grad

    layers = 0.2 ** np.arange(1, 11)
    x = np.unique([0, 1.5, 3, *(0.5 - layers), 0.5, *(0.5 + 2 * layers)])
    y = np.unique([0, 0.5, 1.5, 2, 3, *(1 - layers), 1, *(1 + layers)])
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(x, y), skfem.ElementQuadP(6))
    form = skfem.BilinearForm(lambda u, v, w: np.where(w.x[1] < 1, 9.8, 1) * dot(grad(u), grad(v)))
    matrix = form.assemble(basis)
    strip = basis.get_dofs(lambda p: (p[1] == 1) & (p[0] < 0.5))
    shield = basis.get_dofs(lambda p: (p[1] == 0) | (p[1] == 3) | (p[0] == 3))
    u = basis.zeros()
    u[strip.nodal["u"]] = 1
    u = skfem.solve(*skfem.condense(matrix, x=u, D=np.append(strip.all(), shield.all())))
    assert 2 * u @ matrix @ u == pytest.approx(MICROSTRIP, rel=5e-7)


def test_a_slit_may_cross_an_interface():
    """Along the field, an insulating slit changes nothing."""
    box = mb.rectangle((0, 0), (2, 1)) - mb.slit([(0.6, 0.4), (1.5, 0.4)], "crack")
    half = mb.Material(mb.rectangle((1, 0), (2, 1)), 4)
    op = mb.learn(L, box, neumann=["top", "bottom", "crack"], materials=half, tol=1e-6)
    assert op.solve(ELECTRODES | {"crack": 0}).flux("right") == pytest.approx(0.8, rel=1e-6)


def test_three_curved_materials_that_overlap_obey_reciprocity():
    disks = [
        mb.Material(mb.disk(c, 0.6), a) for c, a in (((0, 0), 4), ((0.5, 0.1), 0.3), ((1, 1), 9))
    ]
    op = mb.learn(L, mb.disk((0, 0), 1.2), materials=disks, tol=1e-6, resolution=0.15)
    y = np.array([[-0.35, 0], [0.6, 0.1], [-0.3, -0.85]])
    green = op.solve(0, mb.PointSources(y[:, None], 1))(y)
    upper = np.triu_indices(3, 1)
    assert error(green[upper], green.T[upper]) < 1e-5


def test_a_half_plane_of_material_gives_an_image_charge():
    def u(x):
        own, image = (np.log(np.hypot(x[:, 0], x[:, 1] - y)) / (-2 * np.pi) for y in (0.4, -0.4))
        return np.where(x[:, 1] > 0, own - 0.6 * image, 0.4 * own)

    domain = mb.rectangle((-1, -1), (1, 1))
    op = mb.learn(L, domain, materials=mb.Material(mb.rectangle((-2, -2), (2, 0)), 4))
    x = np.array([[0.3, 0.2], [0.5, -0.5], [0.1, 0]])
    assert error(op.solve(u, mb.PointSources([0, 0.4], 1))(x), u(x)) < 1e-8


def test_an_exterior_may_be_a_material_and_a_conductor_may_float():
    ring = mb.disk((0, 0), 3, "shield") - mb.disk((0, 0), 1, "core")
    op = mb.learn(L, ring, floating="core", materials=mb.Material(mb.disk((0, 0), 2).exterior(), 5))
    sol = op.solve({"shield": 0, "core": 2 * np.pi})
    assert sol([1, 0]) == pytest.approx(np.log(2) + np.log(1.5) / 5, rel=1e-8)


def test_many_inclusions_take_the_hierarchical_fit():
    """By Keller's theorem, swapping the two conductivities of a square array inverts its own."""
    centers = [(i + 0.5, j + 0.5) for i in range(4) for j in range(4)]
    found = []
    for a in (20, 1 / 20):
        op = between_electrodes(
            (4, 4), [mb.Material(mb.disk(c, 0.35), a) for c in centers], tol=1e-6
        )
        assert op._engine.inner.system.is_hierarchical
        found.append(op.solve(ELECTRODES).flux("right"))
    assert found[0] > 1.9
    assert found[0] * found[1] == pytest.approx(1, rel=1e-6)


def test_disks_that_touch_at_a_point_are_solved_or_warn():
    disks = [mb.Material(mb.disk((x, 0), 1), 2) for x in (-1, 1)]
    swapped = [mb.Material(disk.shape, 0.5) for disk in disks]
    found = []
    for axis, materials in enumerate((disks, swapped)):
        op = mb.learn(L, mb.whole_space(2), materials=materials, tol=1e-3)
        sol = op.solve(source=mb.UniformField(np.eye(2)[axis]))
        found.append(300 * sol.scattered(300 * np.eye(2)[axis]))
    assert found[0] == pytest.approx(-found[1], rel=2e-3)  # Keller's theorem again.
