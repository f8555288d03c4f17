"""New parts on flat faces."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from solids import CUBE_TRIANGLES, CUBE_VERTICES, areas_of, bumpy, cut_cube, sheet

import madbno as mb
from madbno.api._domain import region_of

BOX = mb.box((0, 0, 0), (1, 1, 1), "wall")


def disk(x, y, r):
    return lambda p: (p[:, 2] == 1) & (np.hypot(p[:, 0] - x, p[:, 1] - y) < r)


def patch(x0, y0, x1, y1):
    return lambda p: np.isclose(p[:, 2], 1) & ((p[:, :2] > (x0, y0)) & (p[:, :2] < (x1, y1))).all(1)


def assert_areas(domain, parts, expected, share=1e-5):
    cut = domain.with_parts(parts)
    found = areas_of(cut)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=share)
    assert sum(found.values()) == pytest.approx(sum(areas_of(domain).values()), rel=1e-12)
    facets = region_of(cut).facets
    if not facets.side.any():  # It is still closed, with no repair needed.
        again = mb.surface(facets.vertices, facets.triangles)
        assert len(region_of(again).facets) == len(facets)
        assert cut.measure == pytest.approx(domain.measure, rel=1e-12)
    return region_of(cut)


LENS = 2 * 0.2**2 * (np.pi / 3 - 0.75**0.5 / 2)
OVER = np.arccos(0.985)
CURVED = {
    "a disk": ({"a": disk(0.4, 0.5, 0.3)}, {"a": np.pi * 0.09}),
    "a spot": ({"a": disk(0.123, 0.8, 0.006)}, {"a": np.pi * 0.006**2}),
    "beside the rim": ({"a": disk(0.3003, 0.5, 0.3)}, {"a": np.pi * 0.09}),
    "touching the rim": ({"a": disk(0.5, 0.5, 0.5)}, {"a": np.pi / 4}),
    "a quarter": ({"a": disk(0, 0, 0.5)}, {"a": np.pi / 16}),
    "around a corner": ({"a": lambda p: np.linalg.norm(p, axis=1) < 0.4}, {"a": 0.12 * np.pi}),
    "just over an edge": (
        {"a": lambda p: np.linalg.norm(p - (0.0985, 0.51, 1), axis=1) < 0.1},
        {"a": 0.01 * (np.pi - OVER + np.sin(2 * OVER) / 2) + np.pi / 2 * (0.01 - 0.0985**2)},
    ),
    "a sliver over an edge": (
        {
            "a": lambda p: (
                (abs(p - (0.1, 0.5, 1)) < (0.2, 0.001, 0.002)).all(1) | disk(0.3, 0.5, 0.1)(p)
            )
        },
        {"a": 0.01 * np.pi + 0.002 * (0.2 + 0.002) + 0.001**3 / 0.3},
    ),
    "a spot among long stripes": (
        {"a": lambda p: (p[:, 2] == 1) & (p[:, 0] % 0.2 < 0.1), "b": disk(0.15, 0.5, 0.006)},
        {"a": 0.5, "b": np.pi * 0.006**2},
    ),
    "a thin ring": (
        {"a": disk(0.5, 0.5, 0.41), "b": disk(0.5, 0.5, 0.4)},
        {"a": np.pi * 0.0081, "b": np.pi * 0.16},
    ),
    "overlapping": (
        {"a": disk(0.4, 0.5, 0.2), "b": disk(0.6, 0.5, 0.2)},
        {"a": np.pi * 0.04 - LENS, "b": np.pi * 0.04},
    ),
    "touching each other": (
        {"a": disk(0.3, 0.5, 0.2), "b": disk(0.7, 0.5, 0.2)},
        {"a": np.pi * 0.04, "b": np.pi * 0.04},
    ),
    "an array": (
        {"a": lambda p: (p[:, 2] == 0) & (np.hypot(*(p[:, :2] % 0.2 - 0.1).T) < 0.05)},
        {"a": 25 * np.pi * 0.05**2},
    ),
}


@pytest.mark.parametrize("name", CURVED)
def test_curved_parts_have_their_areas(name):
    assert_areas(BOX, *CURVED[name], 5e-5)


@pytest.mark.parametrize(
    ("parts", "expected", "vertices"),
    [
        ({"a": patch(0.2, 0.3, 0.7, 0.4)}, {"a": 0.05}, 4),
        ({"a": lambda p: p[:, 2] > 0.999}, {"a": 1.004}, 4),
        ({"a": lambda p: p.sum(axis=1) < 0.1}, {"a": 0.015}, 3),
        ({"a": lambda p: p[:, 0] > p[:, 1]}, {"a": 3}, 0),
        ({"a": patch(0.1, 0.1, 0.5, 0.6), "b": patch(0.5, 0.2, 2, 0.4)}, {"a": 0.2, "b": 0.1}, 8),
        ({"a": lambda p: (p[:, 2] == 0) & ((p[:, 0] > 0.3) == (p[:, 1] > 0.6))}, {"a": 0.46}, 5),
    ],
)
def test_straight_cuts_are_exact_and_add_only_their_corners(parts, expected, vertices):
    assert len(assert_areas(BOX, parts, expected, 1e-9).facets.vertices) == 8 + vertices


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_any_polygon_on_a_turned_box_of_any_size(seed):
    rng = np.random.default_rng(seed)
    turn, scale = Rotation.random(random_state=seed).as_matrix(), 10 ** rng.uniform(-6, 6)
    outline = shapely.MultiPoint(rng.uniform(-0.2, 1.2, (6, 2))).convex_hull

    def where(p):
        p = (p / scale - 5) @ turn
        return (p[:, 2] > 1 - 1e-9) & shapely.contains_xy(outline, p[:, 0], p[:, 1])

    box = mb.surface((CUBE_VERTICES @ turn.T + 5) * scale, CUBE_TRIANGLES)
    area = outline.intersection(shapely.box(0, 0, 1, 1)).area * scale**2
    assert_areas(box, {"a": where}, {"a": area})


def test_a_part_is_cut_again_and_a_sheet_on_both_faces():
    once = BOX.with_parts({"a": disk(0.5, 0.5, 0.3)})
    assert_areas(once, {"b": disk(0.5, 0.5, 0.1)}, {"a": np.pi * 0.08, "b": np.pi * 0.01})
    plate = mb.sheet([(0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)], [(0, 1, 2), (0, 2, 3)])
    room = mb.box((-1, -1, -1), (2, 2, 2)) - plate
    region = assert_areas(room, {"a": disk(0, 0.5, 0.3)}, {"a": np.pi * 0.09})
    assert np.array_equal(region.faces.part, region.faces.part[region.faces.twin])


def test_only_fine_triangles_of_the_user_are_picked_by_their_centres():
    where = disk(0.47, 0.52, 0.3)
    fine = mb.surface(*cut_cube(lambda _: [np.linspace(0, 1, 17)] * 2))
    for domain, test in (fine, where), (mb.surface(*bumpy(1000)), lambda p: p[:, 2] > 0.3):
        old, new = region_of(domain).facets, region_of(domain.with_parts({"a": test})).facets
        assert np.array_equal(new.triangles, old.triangles)
        assert np.array_equal(new.part, test(old.vertices[old.triangles].mean(axis=1)))
    assert_areas(fine, {"a": disk(0.47, 0.52, 0.05)}, {"a": np.pi * 0.05**2})
    coarse = mb.surface(*cut_cube(lambda _: [np.linspace(0, 1, 4)] * 2))
    assert_areas(coarse, {"a": where}, {"a": np.pi * 0.09})


def test_a_band_around_long_facets():
    t = np.arange(24) * np.pi / 12
    points = np.array([[(np.cos(a), np.sin(a), z) for a in t] for z in (0, 3)])
    tube = mb.sheet(*sheet(points, (False, True)))
    band = {"a": lambda p: abs(p[:, 2] - 1.5 - 0.4 * p[:, 0]) < 0.25}
    assert_areas(tube, band, {"a": 2 * 0.5 * 48 * np.sin(np.pi / 24)}, 1e-8)


@pytest.mark.parametrize("share", [2, 20])
def test_a_test_that_rounding_decides_is_refused(share):
    with pytest.raises(mb.GeometryError, match="slack"):
        BOX.with_parts({"a": lambda p: p.sum(axis=1).view(np.int64) % 101 % share == 0})


def test_the_flux_of_a_round_driver():
    box = BOX.with_parts({"cone": disk(0.4, 0.5, 0.2)})
    op = mb.learn(mb.Laplace(), box.exterior(), neumann=box.parts, tol=1e-2, clearance=0.3)
    sol = op.solve({"cone": 1, "wall": 0})
    assert sol.flux("cone") == pytest.approx(0.04 * np.pi, rel=1e-4)
    assert sol([0.5, 0.5, 1000]) == pytest.approx(0.04 * np.pi / (4 * np.pi * 999.5), rel=1e-2)
