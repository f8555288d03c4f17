"""Materials in 3D that touch each other, conductors and the boundary."""

import numpy as np
import pytest
from cases import error
from numpy import pi

import madbno as mb

SIDES = ["left", "right", "front", "back"]
ORIGIN = (0, 0, 0)


def capacitor(*layers):
    materials = [mb.Material(mb.box(lo, hi), a) for lo, hi, a in layers]
    op = mb.learn(mb.Laplace(), mb.box(ORIGIN, (1, 1, 1)), neumann=SIDES, materials=materials)
    return op, {"top": 1, "bottom": 0} | dict.fromkeys(SIDES, 0)


@pytest.mark.parametrize(
    ("layers", "exact"),
    [
        ([(ORIGIN, (1, 1, 0.5), 4)], 1.6),
        ([((-1, -1, -1), (2, 2, 0.5), 4)], 1.6),
        ([(ORIGIN, (0.25, 1, 1), 5)], 2.0),
        ([(ORIGIN, (1, 1, 0.75), 2), (ORIGIN, (1, 1, 0.25), 10)], 1 / 0.525),
        ([((0, 0, 0.5), (1, 1, 0.501), 1e-3)], 1 / 1.999),
    ],
    ids=["series", "clipped", "parallel", "later on top", "film"],
)
def test_layered_capacitors(layers, exact):
    op, data = capacitor(*layers)
    assert op.solve(data).flux("top") == pytest.approx(exact, rel=1e-3)


def test_the_field_in_two_layers_and_in_a_saved_operator(tmp_path):
    op, data = capacitor((ORIGIN, (1, 1, 0.5), 4))
    op.save(tmp_path / "layers.madbno")
    x = np.random.default_rng(0).uniform(size=(40, 3))
    for own in (op, mb.load(tmp_path / "layers.madbno")):
        sol = own.solve(data)
        assert error(sol(x), np.interp(x[:, 2], [0, 0.5, 1], [0, 0.2, 1])) < 1e-3
        assert error(sol.gradient(x)[:, 2], np.where(x[:, 2] < 0.5, 0.4, 1.6)) < 1e-2
        assert error(sol.dudn, 1.6 * own.boundary.normals[:, 2]) < 1e-2


def test_a_half_filled_spherical_capacitor():
    shell = mb.sphere(ORIGIN, 2, "outer") - mb.sphere(ORIGIN, 1, "inner")
    op = mb.learn(mb.Laplace(), shell, materials=mb.Material(mb.box((-3, -3, -3), (3, 3, 0)), 5))
    assert op.solve({"inner": 1, "outer": 0}).flux("inner") == pytest.approx(24 * pi, rel=1e-3)


@pytest.mark.parametrize("decades", range(3))
def test_a_film_between_plates_costs_no_panel_for_each_thickness(decades):
    """Beyond a A / d there is a fringe, which at a square edge grows as (2a / π) ln(1 / d).

    Its first value is ours at a tenth of the tolerance.
    """
    gap = 0.04 / 10**decades
    bottom = mb.box((-5.6, -5.6, -0.49), (5.6, 5.6, 0), "bottom")
    top = mb.box((-5, -5, gap), (5, 5, gap + 0.15), "top")
    film = mb.Material(mb.box((-5, -5, 0), (5, 5, gap)), 6.78)
    op = mb.learn(mb.Laplace(), bottom.exterior() - top, coefficient=4.1, materials=film)
    exact = 678 / gap + 458 + 40 * 4.1 * 2 / pi * np.log(10**decades)
    assert op.solve({"top": 1, "bottom": 0}).flux("top") == pytest.approx(exact, rel=1e-3)
    assert len(op.boundary) < 10_000


@pytest.mark.parametrize(
    ("domain", "shapes"),
    [
        (mb.box(ORIGIN, (1, 1, 1)), [mb.sphere((1, 0.5, 0.5), 0.3)]),
        (mb.whole_space(3), [mb.box(ORIGIN, (1, 1, 1)), mb.box((1, 0, 0), (3, 1, 1))]),
        (mb.whole_space(3), [mb.sphere(ORIGIN, 1), mb.sphere((1, 0, 0), 1)]),
    ],
)
def test_a_faint_contrast_changes_a_uniform_field_only_faintly(domain, shapes):
    materials = [mb.Material(shape, 1 + (i + 1) * 1e-4) for i, shape in enumerate(shapes)]
    op, x = (
        mb.learn(mb.Laplace(), domain, materials=materials),
        np.random.default_rng(0).uniform(size=(20, 3)),
    )
    given = (lambda x: x[:, 0], None) if domain.parts else (None, mb.UniformField((1, 0, 0)))
    assert error(op.solve(*given)(x), x[:, 0]) < 1e-3


@pytest.mark.parametrize(
    ("domain", "shapes"),
    [
        (mb.whole_space(3), [mb.sphere(ORIGIN, 1), mb.sphere((2, 0, 0), 1)]),
        (mb.sphere(ORIGIN, 2), [mb.sphere((1, 0, 0), 1)]),
    ],
)
def test_bodies_that_touch_in_one_point_are_refused(domain, shapes):
    with pytest.raises(mb.GeometryError, match=r"just touch, at \((0\.99|1|2)"):
        mb.learn(mb.Laplace(), domain, materials=[mb.Material(shape, 2) for shape in shapes])
