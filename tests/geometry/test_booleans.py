"""Unions, intersections, differences and new parts, against exact areas and solutions."""

import numpy as np
import pytest
import shapely
from cases import SHAPES, checked, cover, error, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from solids import SOLIDS, areas_of

import madbno as mb
from madbno.api._domain import region_of
from madbno.geometry._2d._meshing import edge_lengths

SQUARE, DISK = mb.rectangle((0, 0), (1, 1)), mb.disk((0, 0), 1, "arc")
TRUTH = {"union": np.logical_or, "intersection": np.logical_and, "difference": np.greater}


def lengths(domain):
    region = region_of(domain)
    return {part: edge_lengths(region)[region.pieces_of([part])].sum() for part in domain.parts}


def block(x0, y0, x1, y1, name="block"):
    return mb.rectangle((x0, y0), (x1, y1), name)


def stadium():
    ends = [mb.disk((x, 0), 1, "cap") for x in (0, 2)]
    return block(0, -1, 2, 1).union(ends[0]).union(ends[1])


RESULTS = {
    "half disk": (lambda: DISK.intersection(block(0, -2, 2, 2)), np.pi / 2, 2),
    "quarter": (lambda: DISK.intersection(SQUARE), np.pi / 4, 3),
    "lens": (lambda: DISK.intersection(mb.disk((1, 0), 1)), 2 * np.pi / 3 - 0.75**0.5, 2),
    "notch": (lambda: SQUARE.difference(mb.disk((0.5, 1), 0.25)), 1 - np.pi / 32, 6),
    "shared edge": (lambda: block(0, 0, 1, 1).union(block(1, 0, 2, 1)), 2, 4),
    "half an edge": (lambda: SQUARE.union(block(1, 0.2, 2, 0.7)), 1.5, 8),
    "flush cut": (lambda: SQUARE.difference(block(0.5, 0.5, 1, 1)), 0.75, 6),
    "touching": (lambda: SQUARE.difference(block(1, 0, 2, 1)), 1, 4),
    "stadium": (stadium, 4 + np.pi, 4),
    "inscribed": (lambda: block(-1, -1, 1, 1).union(DISK), 4, 4),
    "same": (lambda: DISK.union(DISK), np.pi, 1),
    "shared arc": (lambda: DISK.difference(DISK.intersection(SQUARE)), 0.75 * np.pi, 3),
    "hole": (lambda: block(-2, -2, 2, 2).difference(DISK), 16 - np.pi, 5),
    "new hole": (
        lambda: block(0, 0, 3, 3).difference(block(1, 1, 2, 4)).union(block(0, 2, 3, 3)),
        8,
        8,
    ),
    "by an exterior": (
        lambda: SQUARE.intersection(mb.disk((0, 0), 0.5).exterior()),
        1 - np.pi / 16,
        5,
    ),
    "graze": (lambda: DISK.difference(block(-1, 1 - 1e-8, 1, 2)), np.pi - 32**0.5 / 3e12, 2),
}


@pytest.mark.parametrize("name", RESULTS)
def test_areas_are_exact_and_no_corner_is_added(name):
    make, area, edges = RESULTS[name]
    domain = make()
    assert domain.measure == pytest.approx(area, rel=1e-13)
    assert len(region_of(domain).outline.edges) == edges


def test_each_stretch_keeps_its_name_and_a_shared_one_the_first():
    notched = SQUARE.difference(mb.disk((0.5, 1), 0.25, "notch"))
    sides = {"bottom": 1, "right": 1, "top": 0.5, "left": 1}
    assert lengths(notched) == pytest.approx(sides | {"notch": np.pi / 4})
    assert lengths(SQUARE.union(block(0.5, 0, 2, 1)))["block"] == pytest.approx(3)


@pytest.mark.parametrize("name", ["half disk", "lens", "notch", "stadium"])
def test_results_are_solved_to_the_default_tol(name, tmp_path):
    mb.learn(mb.Helmholtz(1), RESULTS[name][0]()).save(tmp_path / "op")
    op, u = mb.load(tmp_path / "op"), wave(1)
    x = cover(op, 10)
    assert error(op.solve(u)(x), u(x)) < 1e-8


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), operation=st.sampled_from(list(TRUTH)))
def test_polygons_on_a_grid_agree_with_shapely(seed, operation):
    """Corners and edges of the two often coincide."""
    rng = np.random.default_rng(seed)
    hulls = [shapely.MultiPoint(rng.integers(0, 5, (7, 2))).convex_hull for _ in range(2)]
    exact = getattr(hulls[0], operation)(hulls[1])
    pieces = [piece for piece in shapely.get_parts(exact) if piece.area]
    scale, origin = 10.0 ** rng.integers(-6, 6), rng.choice([0, 0.1, 1e3])
    a, b = (mb.polygon(scale * (origin + np.array(hull.exterior.coords))) for hull in hulls)
    if len(pieces) == 1 and pieces[0].boundary.is_simple:
        assert getattr(a, operation)(b).measure == pytest.approx(scale**2 * exact.area, rel=1e-10)
    else:
        with pytest.raises(mb.GeometryError, match=r"empty|pieces"):
            getattr(a, operation)(b)


@given(
    names=st.tuples(*[st.sampled_from(["blob", "spline", "disk", "ring", "L", "drop"])] * 2),
    seed=st.integers(0, 99),
    operation=st.sampled_from(list(TRUTH)),
)
def test_curved_results_hold_the_right_points(names, seed, operation):
    rng = np.random.default_rng(seed)
    a, b = SHAPES[names[0]](), SHAPES[names[1]]().union(mb.disk((0.6, 0.1), rng.uniform(0.5, 1)))
    x = rng.uniform(-2, 2, (4000, 2))
    try:
        result = getattr(a, operation)(b)
    except mb.GeometryError as fault:
        assert "pieces" in str(fault) or not TRUTH[operation](a.contains(x), b.contains(x)).any()  # noqa: PT017
    else:
        assert (result.contains(x) == TRUTH[operation](a.contains(x), b.contains(x))).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SQUARE.intersection(block(1, 0, 2, 1)), "intersection is empty"),
        (lambda: DISK.difference(DISK), "difference is empty"),
        (lambda: SQUARE.difference(block(0.4, -1, 0.6, 2)), "in 2 pieces"),
        (lambda: SQUARE.union(block(1, 1, 2, 2)), r"meet only at \(1, 1\)"),
        (lambda: block(-1, -2, 2, 2).difference(DISK), "touches itself"),
        (lambda: DISK.union(DISK.exterior()), "whole plane"),
        (lambda: SOLIDS["box"]().union(mb.disk((0, 0), 1)), "3D and 2D"),
        (lambda: SQUARE - DISK, "difference"),
        (lambda: DISK.with_parts({"cap": lambda x: x[:, 0] >= 1}), "'cap' picks no point"),
        (lambda: DISK.with_parts({"all": lambda x: np.hypot(*x.T) == 1}), "slack"),
        (lambda: SOLIDS["ball"]().with_parts({"cap": lambda x: x[:, 0] > 2}), "picks no point"),
        (lambda: SOLIDS["box"]().with_parts({"spot": lambda x: x.sum(1) <= 0}), "picks no point"),
    ],
)
def test_what_makes_no_domain_is_named(make, message):
    with pytest.raises(mb.GeometryError, match=message):
        make()


def test_edges_are_cut_where_a_predicate_changes():
    parts = {
        "inlet": lambda x: np.isclose(x[:, 0], 1),
        "heater": lambda x: (x[:, 1] == 0) & (abs(x[:, 0] - 0.5) < 0.3),
        "sensor": lambda x: np.hypot(x[:, 0] - 0.3, x[:, 1]) < 0.0006,
    }
    expected = {"bottom": 0.4, "heater": 0.5988, "sensor": 0.0012, "inlet": 1, "top": 1, "left": 1}
    assert lengths(SQUARE.with_parts(parts)) == pytest.approx(expected, rel=1e-11)
    with pytest.raises(ValueError, match="'a' must return a boolean"):
        SQUARE.with_parts({"a": lambda x: x[:, 0]})


@pytest.mark.parametrize("middle", [0, 0.4, 2])
def test_an_electrode_on_a_circle_has_its_harmonic_measure(middle):
    disk = DISK.with_parts(
        {"electrode": lambda x: x @ [np.cos(middle), np.sin(middle)] > np.cos(0.4)}
    )
    assert len(region_of(disk).outline.edges) == 2
    sol = mb.learn(mb.Laplace(), disk).solve({"electrode": 1, "arc": 0})
    z = np.array([0, 0.5j, 0.999 * np.exp(1j * middle)])
    seen = np.angle((np.exp(1j * (middle + 0.4)) - z) / (np.exp(1j * (middle - 0.4)) - z)) % (
        2 * np.pi
    )
    assert error(sol(z.view(float).reshape(-1, 2)), (seen - 0.4) / np.pi) < 1e-8


def test_a_mesh_gives_up_whole_triangles_and_a_sphere_that_is_not_cut_stays_round():
    parts = {"inlet": lambda x: x[:, 0] == 0, "gas": lambda x: abs(x - 0.5).max(axis=1) < 0.4}
    region = region_of(SOLIDS["bubble"]().with_parts(parts))
    assert region.parts == ("walls", "inlet", "gas")
    assert region.faces.area[region.pieces_of(["inlet"])[:-1]] == region.frame.scale**2
    assert region.measure == pytest.approx(1 - 4 / 3 * np.pi * 0.2**3, rel=1e-14)


@pytest.mark.parametrize(
    ("where", "share"),
    [
        *((lambda x, a=a: x[:, 2] > np.cos(a), (1 - np.cos(a)) / 2) for a in (0.02, 0.1, 1, 2)),
        (lambda x: (x > 0).all(axis=1), 1 / 8),
        (lambda x: abs(x[:, 0] - 0.3) < 0.02, 0.02),
    ],
)
def test_a_cut_sphere_keeps_its_volume_and_the_area_of_each_part(where, share):
    ball = SOLIDS["ball"]().with_parts({"patch": where})
    assert areas_of(ball)["patch"] == pytest.approx(4 * np.pi * share, rel=2e-4)
    assert ball.measure == pytest.approx(4 / 3 * np.pi, rel=1e-8)
    assert len(region_of(ball).facets) < 7000


@pytest.mark.parametrize(
    "degrees", [10, *(pytest.param(d, marks=pytest.mark.slow) for d in (5, 60))]
)
def test_a_vibrating_cap_on_a_rigid_sphere(degrees):
    """Against Legendre's series, on the axis."""
    a, k, c, n = 0.1, 2 * np.pi * 1000 / 343, np.cos(np.radians(degrees)), np.arange(40)

    def h(z, slope=False):
        return special.spherical_jn(n, z, slope) + 1j * special.spherical_yn(n, z, slope)

    v = (special.eval_legendre(np.maximum(n - 1, 0), c) - special.eval_legendre(n + 1, c)) / 2
    air = mb.sphere((0, 0, 0), a).exterior().with_parts({"cap": lambda x: x[:, 2] > a * c})
    options = {"clearance": 0.02} if degrees == 10 else {}
    op = mb.learn(mb.Helmholtz(k), air, neumann=["boundary", "cap"], **options)
    exact = (-v * h(1.2 * k) / (k * h(k * a, True))).sum()
    assert op.solve({"cap": 1, "boundary": 0})([0, 0, 1.2]) == pytest.approx(exact, rel=1e-3)


def test_a_jump_points_to_new_parts():
    op = mb.learn(mb.Laplace(), DISK, tol=1e-4, sampler=mb.GradedSources())
    assert "with_parts" in checked(lambda: op.solve(lambda x: x[:, 0] > 0.3))[1]
