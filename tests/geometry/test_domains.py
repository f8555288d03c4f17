import pickle
from itertools import pairwise

import numpy as np
import pytest
import shapely
from cases import L_VERTICES, SHAPES, angles, circle
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import madbno as mb
from madbno.api._domain import region_of

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def corner_angles(domain):
    found = region_of(domain).outline.angles()
    return np.sort(np.degrees(found[np.abs(found - np.pi) > 1e-4]))


def through_vertices(vertices):
    closed = np.vstack([vertices, vertices[0]])
    knots = np.linspace(0, 1, len(closed)) ** 1.1 * 2 * np.pi
    return lambda t: np.column_stack([np.interp(t, knots, column) for column in closed.T])


@pytest.mark.parametrize(
    ("make", "area", "corners"),
    [
        (SHAPES["L"], 3, [90] * 5 + [270]),
        (SHAPES["pipe"], 2 - 0.04 * np.pi, [90] * 4),
        (SHAPES["star"], np.pi * (0.65**2 + 0.02), []),
        (SHAPES["drop"], 8 / 3, [90]),
        (lambda: mb.curve(lambda t: circle(-t) * [3, 0.1]), 0.3 * np.pi, []),
        (lambda: mb.curve(through_vertices(L_VERTICES)), 3, [90] * 5 + [270]),
        (lambda: mb.polar(lambda t: 1 / np.abs(circle(t + 0.3)).max(axis=1)), 4, [90] * 4),
        (lambda: mb.polar(lambda t: 1 - np.cos(t)), 1.5 * np.pi, [360]),
        (lambda: mb.curve(lambda t: circle(t) ** 3), 3 * np.pi / 8, [0] * 4),
        (lambda: mb.polar(lambda t: 1 + 0.01 * np.sin(100 * t)), np.pi * (1 + 5e-5), []),
        (lambda: mb.disk((1e6, -1e6), 1), np.pi, []),
        (lambda: mb.disk((0, 0), 1e-9), np.pi * 1e-18, []),
    ],
)
def test_area_and_corners(make, area, corners):
    domain = make()
    assert domain.dim == 2
    assert domain.measure == pytest.approx(area, rel=1e-12, abs=0)
    assert corner_angles(domain) == pytest.approx(corners, abs=0.02)


def test_a_cubic_spline_as_a_curve_has_no_corners():
    t = np.linspace(0, 2 * np.pi, 24)
    spline = CubicSpline(t, circle(t % (2 * np.pi)) * [2, 1], bc_type="periodic")
    domain = mb.curve(spline)
    assert len(region_of(domain).outline.edges) == 1
    assert domain.measure == pytest.approx(shapely.Polygon(spline(angles(200_000))).area, rel=1e-8)


def test_parts():
    assert SHAPES["pipe"]().parts == ("bottom", "right", "top", "left", "pipe")
    assert mb.polygon(SQUARE, "wall").parts == ("wall",)
    assert mb.polygon(SQUARE, np.array(["a", "b", "a", "b"])).parts == ("a", "b")
    assert mb.disk((0, 0), 1).parts == ("boundary",)


@pytest.mark.parametrize(
    ("vertices", "names"),
    [
        (SQUARE, "abcd"),
        (SQUARE[::-1], "cbad"),
        ([*SQUARE, SQUARE[0]], "abcd"),
        ([*SQUARE, SQUARE[0]], "abcdx"),
        ([SQUARE[0], SQUARE[1], *SQUARE[1:]], "axbcd"),
        ([SQUARE[0], SQUARE[1], *SQUARE[1:], (0, 1e-17)], "axbcd"),
    ],
)
def test_untidy_vertices_give_the_clean_answer(vertices, names):
    domain = mb.polygon(vertices, list(names))
    assert sorted(domain.parts) == list("abcd")
    op = mb.learn(mb.Laplace(), domain, neumann=["a", "c"], tol=1e-6)
    assert op.solve({"a": 0, "b": 1, "c": 0, "d": 0})([0.3, 0.9]) == pytest.approx(0.3, abs=1e-6)


@given(st.integers(0, 10**6), st.integers(4, 40))
def test_contains_agrees_with_shapely(seed, count):
    rng = np.random.default_rng(seed)
    vertices = (rng.uniform(8, 24, (count, 1)) * circle(angles(count))).round(1)
    points = np.vstack([rng.uniform(-25, 25, (500, 2)), vertices, vertices + np.array([0.37, 0])])
    exact = shapely.distance(shapely.Polygon(vertices), shapely.points(points)) < 1e-14
    assert np.array_equal(mb.polygon(vertices).contains(points), exact)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-8, 1e-12])
def test_contains_is_exact_on_curves(gap):
    t = np.append(np.random.default_rng(0).uniform(0, 2 * np.pi, 2000), angles(256))
    domain = mb.polar(lambda t: 0.65 + 0.2 * np.sin(5 * t)) - mb.disk((0, 0), 0.2)
    for radius, outwards in ((0.65 + 0.2 * np.sin(5 * t), 1), (0.2 + 0 * t, -1)):
        for shift, inside in ((-gap, True), (0, True), (gap, False)):
            assert (
                domain.contains((radius + outwards * shift)[:, None] * circle(t)) == inside
            ).all()


def test_smooth_polygons_converge_at_sixth_order():
    errors = [abs(mb.polygon(circle(angles(n)), smooth=True).measure - np.pi) for n in (16, 32)]
    assert errors[1] < errors[0] / 60 < 1e-7


def test_smooth_polygons_keep_real_corners_and_straight_sides():
    half = mb.polygon(circle(np.linspace(0, np.pi, 30)), ["arc"] * 29 + ["base"], smooth=True)
    assert corner_angles(half) == pytest.approx([90, 90], abs=0.01)
    assert half.measure == pytest.approx(np.pi / 2, rel=1e-7)
    assert mb.polygon(L_VERTICES, smooth=True).measure == pytest.approx(3)
    named = mb.polygon(circle(angles(40)), ["a"] * 7 + ["b"] * 20 + ["a"] * 13, smooth=True)
    assert len(region_of(named).outline.edges) == 2
    assert len(corner_angles(named)) == 0


@pytest.mark.parametrize(("name", "area"), [("naca0012", 0.08209490235), ("e387", 0.05728486385)])
def test_airfoils(geometry_dir, name, area):
    points = np.loadtxt(geometry_dir / f"{name}_selig.dat", skiprows=1)
    assert mb.polygon(points).measure == pytest.approx(area, rel=1e-9)
    smooth = mb.polygon(points, smooth=True)
    assert smooth.measure == pytest.approx(area, rel=3e-3)
    assert (
        region_of(smooth).outline.starts[:, 0] > 0.99
    ).all()  # Corners only at the trailing edge.


def test_domains_pickle_without_their_functions():
    domain = pickle.loads(pickle.dumps(SHAPES["ring"]()))
    assert domain.contains([[0.5, 0], [0, 0]]).tolist() == [True, False]


def test_later_changes_to_the_input_do_not_matter():
    vertices = np.array(SQUARE, float)
    domain = mb.polygon(vertices)
    vertices *= 5
    assert (domain - mb.disk((0.5, 0.5), 0.1)).measure == pytest.approx(1 - 0.01 * np.pi)


def unit(*holes):
    domain = mb.rectangle((0, 0), (1, 1))
    for hole in holes:
        domain -= hole
    return domain


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mb.polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), r"crosses .* at \(1, 1\)"),
        (lambda: mb.polygon([(0, 0), (4, 0), (4, 2), (2, 0), (0, 2)]), r"itself at \(2, 0\)"),
        (lambda: mb.polygon([(0, 0), (1, 0), (2, 0)]), "touches itself"),
        (lambda: mb.polygon([(0, 0), (1, np.nan), (0, 1)]), r"NaN at index \(1, 1\)"),
        (lambda: mb.polygon([(0, 0), (1, 0)]), "at least 3"),
        (lambda: mb.polygon([(0, 0), (1, 0), (1, 0), (0, 0)]), "3 distinct"),
        (lambda: mb.polygon(np.zeros((4, 3))), r"shape \(n, 2\)"),
        (lambda: mb.polygon(SQUARE, ["a", "b"]), "2 names for the polygon's 4 edges"),
        (lambda: mb.rectangle((0, 0), (1, 0)), "must be below"),
        (lambda: mb.disk((0, 0), -1), "radius must be positive"),
        (lambda: mb.disk((0, np.nan), 1), "center .* NaN"),
        (lambda: mb.disk((0, 0, 0), 1), r"point \(x, y\)"),
        (lambda: mb.polar(np.cos), "negative at t = 3.14"),
        (lambda: mb.polar(lambda t: 1 + t), "not closed"),
        (lambda: mb.polar(lambda t: 1 + (abs(t - 2) < 1)), "jumps.* at t = [13]"),
        (lambda: mb.polar(lambda t: np.where(t > 3, np.nan, 1)), "NaN or infinite at t = 3"),
        (lambda: mb.polar(lambda t: 0), "no extent"),
        (lambda: mb.curve(lambda t: circle(t).T), r"shape \(\d+, 2\)"),
        (lambda: mb.curve(lambda t: circle(t).astype(np.float32)), "smooth=True"),
        (lambda: mb.curve(lambda t: np.column_stack([np.cos(t), np.sin(2 * t)])), "crosses"),
        (lambda: mb.curve(lambda t: circle(2 * t)), "crosses"),
        (lambda: unit(mb.disk((1, 0.5), 0.25)), r"crosses or touches .* \(1, 0.[27]"),
        (lambda: unit(mb.disk((0.5, 0.25), 0.25)), r"touches .* \(0.[45]"),
        (lambda: unit(mb.disk((0.3, 0.5), 0.2), mb.disk((0.6, 0.5), 0.2)), r"at \(0.4[45]"),
        (lambda: unit(mb.disk((3, 3), 0.1)), r"through \(3.1, 3\) lies outside"),
        (lambda: unit(mb.disk((0, 0), 9)), "lies outside"),
        (lambda: unit(mb.disk((0.5, 0.5), 0.3), mb.disk((0.5, 0.5), 0.1)), "lies outside"),
        (lambda: unit(mb.disk((0.5, 0.5), 0.1), mb.disk((0.5, 0.5), 0.3)), "surrounds"),
        (lambda: unit(mb.disk((0.5, 0.5), 0.3) - mb.disk((0.5, 0.5), 0.1)), "island"),
    ],
)
def test_bad_shapes_say_what_and_where(make, message):
    with pytest.raises(mb.GeometryError, match=message):
        make()


@pytest.mark.parametrize("center", [1, 2.3456, 2 * np.pi - 0.0011])
@pytest.mark.parametrize("background", [0, 0.1])
def test_a_narrow_notch_in_a_curve_is_found(center, background):
    def outline(notch):
        return mb.polar(lambda t: 1 + background * np.cos(3 * t) - notch((t - center) / 1e-3))

    r, whole = 1 + background * np.cos(3 * center), np.pi * (1 + background**2 / 2)
    wedge = outline(lambda s: 0.2 * np.maximum(0, 1 - abs(s)))
    assert whole - wedge.measure == pytest.approx(1e-3 * (0.2 * r - 0.04 / 3), rel=1e-6)
    dent = outline(lambda s: 1e-6 * np.exp(-25 * s**2))
    assert whole - dent.measure == pytest.approx(2e-10 * r * np.sqrt(np.pi), rel=1e-3)


def rounded_plate(corners, on_arc, on_side=1, radius=0.3):
    """The outline of a 3 × 1 plate with some corners rounded, and its area."""
    loop = []
    for i, corner in enumerate(np.array([(3, 1), (0, 1), (0, 0), (3, 0)])):
        t = np.linspace(i, i + 1, on_arc) * np.pi / 2
        center = corner - radius * np.sign(corner - 0.5)
        loop.append(center + radius * circle(t) if i < corners else corner[None])
    sides = [np.linspace(a[-1], b[0], on_side + 1)[1:-1] for a, b in pairwise([*loop, loop[0]])]
    vertices = np.vstack([part for pair in zip(loop, sides, strict=True) for part in pair])
    return vertices, 3 - corners * radius**2 * (1 - np.pi / 4)


@pytest.mark.parametrize("on_arc", [5, 9, 33, 129])
@pytest.mark.parametrize(("corners", "on_side"), [(1, 1), (2, 1), (4, 1), (1, 3), (4, 20)])
def test_straight_sides_beside_a_fillet_stay_straight(corners, on_arc, on_side):
    vertices, area = rounded_plate(corners, on_arc, on_side)
    for direction in (1, -1):
        domain = mb.polygon(vertices[::direction], smooth=True)
        assert domain.measure == pytest.approx(area, abs=2e-2 / on_arc**3)
        assert region_of(domain).frame.extent == pytest.approx([3, 1], abs=1e-12)


def test_a_chamfer_stays_one():
    domain = mb.polygon([(0, 0), (2, 0), (2, 0.9), (1.9, 1), (0, 1)], smooth=True)
    assert domain.measure == pytest.approx(1.995, abs=1e-12)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(6, 40))
def test_a_spline_keeps_to_its_polygon_however_uneven_the_points(seed, count):
    rng = np.random.default_rng(seed)
    t = np.cumsum(np.exp(rng.uniform(-5, 0, count)))
    t = np.unique(np.append(t / t[-1] * 2 * np.pi, [1.1, 3.2, 5.3]))
    steps = np.diff(t, append=t[0] + 2 * np.pi)
    vertices = (1 + 0.1 * steps.min() * rng.normal(size=(len(t), 1))) * circle(t)
    straight, smooth = (mb.polygon(vertices, smooth=flag) for flag in (False, True))
    # Between the polygon and the circle, give or take half of what lies between those.
    room = np.pi - straight.measure
    assert straight.measure - room / 2 < smooth.measure < np.pi + room / 2


def test_uneven_points_on_a_smooth_curve_make_no_corner():
    t = np.cumsum(np.tile([1, 4, 1, 1, 3, 4], 8))
    domain = mb.polygon(circle(t / t[-1] * 2 * np.pi) * [2, 1], smooth=True)
    assert len(region_of(domain).outline.edges) == 1
    assert domain.measure == pytest.approx(2 * np.pi, rel=1e-4)


def test_a_list_of_holes_is_the_holes_one_by_one():
    holes = [mb.disk((x, 0.5), 0.1, f"hole{i}") for i, x in enumerate((0.2, 0.5, 0.8))]
    square = mb.polygon(SQUARE)
    at_once, in_turn = square - holes, square - holes[0] - holes[1] - holes[2]
    assert at_once.parts == in_turn.parts
    assert at_once.measure == pytest.approx(1 - 0.03 * np.pi)
    x = np.random.default_rng(0).random((500, 2))
    np.testing.assert_array_equal(at_once.contains(x), in_turn.contains(x))
    assert (square - iter(holes)).measure == at_once.measure
    assert (square - []).measure == square.measure


@pytest.mark.parametrize(
    ("last", "kind", "message"),
    [
        (lambda: mb.disk((0.35, 0.5), 0.1), mb.GeometryError, "crosses or touches"),
        (lambda: mb.disk((0.95, 0.5), 0.1), mb.GeometryError, "crosses or touches"),
        (lambda: mb.disk((3, 0.5), 0.1), mb.GeometryError, "lies outside"),
        (lambda: mb.disk((0.3, 0.5), 0.01), mb.GeometryError, "lies outside"),
        (lambda: mb.disk((0.3, 0.5), 0.2), mb.GeometryError, "surrounds the earlier one"),
        (lambda: mb.sphere((0, 0, 0), 1), mb.GeometryError, "cannot have a hole in 3D"),
        (lambda: 7, TypeError, "number 1 is 7"),
    ],
)
def test_a_bad_hole_in_a_list_is_named(last, kind, message):
    with pytest.raises(kind, match=message):
        mb.polygon(SQUARE) - [mb.disk((0.3, 0.5), 0.1), last()]


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda n: mb.polygon(np.arange(2.0 * n).reshape(n, 2)), 50_000),
        (lambda n: mb.slit(np.arange(2.0 * n).reshape(n, 2)), 50_000),
        (lambda n: mb.triangulated(np.eye(3, 2), np.zeros((n, 3), int)), 500_000),
        (lambda n: mb.surface(np.eye(3), np.zeros((n, 3), int)), 500_000),
        (lambda n: mb.sheet(np.eye(3), np.zeros((n, 3), int)), 500_000),
    ],
)
def test_the_limits_on_files_hold_for_arrays(make, limit):
    with pytest.raises(mb.GeometryError, match=f"too large.*the limit is {limit:,}"):
        make(limit + 1)
