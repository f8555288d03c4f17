import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from solids import FACES, SOLIDS, cube, cut_cube, directions, joined, prism, sheet, torus

import madbno as mb
from madbno.api._domain import region_of
from madbno.geometry._3d._remesh import remeshed
from madbno.geometry._3d._repair import twins
from madbno.geometry._3d._vectors import areas, sides
from madbno.polynomials import _simplex
from madbno.polynomials._simplex_rules import RULES


def test_boxes_and_spheres():
    box, ball = mb.box((0, 0, 0), (2, 1, 3)), mb.sphere((1, 0.5, 1), 0.25, "ball")
    assert (box.dim, box.parts, box.measure) == (3, FACES, pytest.approx(6))
    holed = box - ball
    assert holed.measure == pytest.approx(6 - np.pi / 48)
    assert repr(holed).endswith("'top', 'ball'), holes=1)")
    points = [(0, 0, 0), (2, 0.5, 3), (1, 0.5, 1.25), (1, 0.5, 1.2), (2 + 1e-12, 0.5, 1)]
    assert holed.contains(points).tolist() == [True, True, True, False, False]
    assert box.exterior().contains(points).tolist() == [True, True, False, False, True]
    assert ball.exterior().measure == np.inf


def test_the_faces_of_a_box_are_named_by_axis():
    faces = region_of(mb.box((0, 0, 0), (1, 2, 3))).faces
    expected = np.repeat(np.eye(3), 2, axis=0) * np.tile([-1, 1], 3)[:, None]
    assert np.array_equal(faces.normals[np.argsort(faces.part)], expected)


@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1.0, 1e6]), st.sampled_from([0.0, 1e6]))
def test_a_soup_of_triangles_gives_the_hull(seed, scale, shift):
    rng = np.random.default_rng(seed)
    hull = ConvexHull(directions(20, seed) * [1, 2, 0.5])
    soup = hull.points[rng.permuted(hull.simplices, axis=1)].reshape(-1, 3)
    soup = (soup + 1e-13 * rng.normal(size=soup.shape) + shift) * scale
    domain = mb.surface(soup, np.arange(len(soup)).reshape(-1, 3))
    assert domain.measure == pytest.approx(hull.volume * scale**3, rel=1e-8, abs=0)
    x = rng.uniform(-1, 1, (100, 3))
    inside = (x @ hull.equations[:, :3].T + hull.equations[:, 3] < 0).all(axis=1)
    assert np.array_equal(domain.contains((x + shift) * scale), inside)


CUTS = {
    "grids that differ from face to face": lambda i: [np.linspace(0, 1, 2 + i)] * 2,
    "slivers": lambda _: [[0, 1e-7, 0.5, 0.5001, 1]] * 2,
}


@pytest.mark.parametrize("ticks", CUTS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_how_the_faces_are_cut_does_not_matter(ticks, dtype):
    vertices, triangles = cut_cube(CUTS[ticks])
    turned = Rotation.from_rotvec([0.3, -0.5, 0.8]).apply(vertices)
    if dtype is np.float32 and ticks == "slivers":
        turned = vertices
    domain = mb.surface(turned.astype(dtype), triangles)
    assert domain.measure == pytest.approx(1, rel=1e-6)
    assert (len(region_of(domain).faces), len(region_of(domain).faces.ends)) == (6, 12)


def test_triangles_without_area_and_repeated_ones_are_dropped():
    vertices, triangles = cube()
    vertices = np.vstack([vertices, [(0.5, 0, 0), (7, 7, 7)]])
    extra = [(0, 8, 4), (1, 1, 2), triangles[0], triangles[1][::-1]]
    domain = mb.surface(vertices, np.vstack([triangles, extra]), ["a"] * 12 + ["b"] * 4)
    assert (domain.measure, domain.parts) == (pytest.approx(1), ("a",))


def test_handles_cavities_and_several_bodies():
    assert not SOLIDS["torus"]().contains([0, 0, 0])
    domain = mb.surface(*joined(cube(0, 5), cube(1, 3), cube(2, 1), cube(7, 1)))
    assert domain.measure == pytest.approx(125 - 27 + 1 + 1)
    inside = domain.contains(np.outer([0.5, 1.5, 2.5, 6, 7.5], [1, 1, 1]))
    assert inside.tolist() == [True, False, True, False, True]
    assert len(np.unique(region_of(domain).piece_bodies)) == 3


def klein_bottle():
    vertices, triangles = torus(6, 4)
    seam = (triangles >= 20).any(axis=1)[:, None] & (triangles < 4)
    return vertices, np.where(seam, -triangles % 4, triangles)


FAULTS = [
    (
        lambda: mb.surface(cube()[0], cube()[1][1:]),
        r"not closed: it has 3 open edges; one runs from \(",
    ),
    (
        lambda: mb.surface(*joined(cube(), cube((1, 1, 0)))),
        r"4 triangles share the edge from \(1, 1, 0\)",
    ),
    (lambda: mb.surface(*joined(cube(), cube(1))), r"two sheets meet at the point \(1, 1, 1\)"),
    (
        lambda: mb.surface(*joined(cube(), cube((0.3, 0.4, 0.6)))),
        r"crosses or touches itself at \(",
    ),
    (lambda: mb.surface(*klein_bottle()), "only one side"),
    (lambda: mb.surface(cube()[0] * [1, 1, np.nan], cube()[1]), "NaN at index"),
    (lambda: mb.surface(cube()[0], cube()[1] + 1), "the index 8"),
    (lambda: mb.surface(cube()[0], []), "at least 4"),
    (lambda: mb.surface(*cube(), ["a", "b"]), "2 names for 12 triangles"),
    (lambda: mb.box((0, 0, 0), (1, 0, 1)), "must be below"),
    (lambda: mb.box((0, 0), (1, 1)), r"a point \(x, y, z\)"),
    (lambda: mb.sphere((0, 0, 0), -1), "positive"),
    (lambda: mb.sphere((1e9, 0, 0), 1e-9), "cannot hold"),
    (lambda: SOLIDS["box"]() - mb.disk((0, 0), 1), "in 3D cannot have a hole in 2D"),
    (
        lambda: SOLIDS["box"]() - mb.sphere((0.5, 0.5, 0.25), 0.25),
        r"touches the boundary near \(0.5, 0.5, 0\)",
    ),
    (lambda: SOLIDS["box"]() - mb.sphere((3, 3, 3), 1), "lies outside"),
    (lambda: SOLIDS["box"]() - mb.box((0.5, 0.4, 0.3), (2, 0.6, 0.7)), "crosses or touches"),
    (lambda: SOLIDS["ball"]() - SOLIDS["box"](), "crosses or touches"),
    (
        lambda: SOLIDS["ball"]() - mb.sphere((0.6, 0, 0), 0.5),
        r"touches the boundary near \(1, 0, 0\)",
    ),
    (lambda: SOLIDS["shell"]() - mb.sphere((0.1, 0, 0), 0.7), "surrounds the earlier one"),
    (lambda: SOLIDS["shell"]().exterior(), "one piece"),
    (lambda: mb.sphere((0, 0, 0), 9) - SOLIDS["shell"](), "island"),
]


@pytest.mark.parametrize(("make", "message"), FAULTS)
def test_faults_are_named_and_placed(make, message):
    with pytest.raises(mb.GeometryError, match=message):
        make()


def washer():
    t = np.arange(30) * np.pi / 15
    rings = [
        np.column_stack([r * np.cos(t), r * np.sin(t), z + 0 * t])
        for r, z in ((1, 0), (1, 0.1), (0.3, 0.1), (0.3, 0))
    ]
    return sheet(np.array(rings), (True, True))


def blade():
    return prism(
        [(0, 0), (1, 0), (0.999, 0.002), (0.5, 0.001), (0.6, 0.5)],
        [(0, 1, 3), (1, 2, 3), (0, 3, 4)],
    )


@pytest.mark.parametrize("mesh", [washer, blade, torus])
@pytest.mark.parametrize("longest", [10, 0.1])
def test_a_new_mesh_is_closed_and_bounds_the_same_volume(mesh, longest):
    domain = mb.surface(*mesh())
    found = remeshed(region_of(domain).faces, lambda x: np.full(len(x), longest))
    volume = (
        (areas(found.corners) * found.corners[:, 0]).sum() / 3 / region_of(domain).frame.scale ** 3
    )
    assert volume == pytest.approx(domain.measure, rel=1e-10)
    assert sides(found.corners).max() < 1.5 * longest
    ends = found.triangles.ravel()
    assert np.array_equal(
        ends[twins(found.triangles)], np.roll(found.triangles, -1, axis=1).ravel()
    )


@pytest.mark.parametrize(("dim", "degree"), RULES)
def test_the_rules_integrate_monomials(dim, degree):
    from scipy.special import factorial

    local, weights = _simplex.rule(dim, degree)
    powers = _simplex.exponents(dim, _simplex.exactness(dim, degree))
    exact = factorial(powers).prod(axis=1) * factorial(dim) / factorial(powers.sum(axis=1) + dim)
    assert np.abs(weights @ (local[:, None] ** powers).prod(axis=2) - exact).max() < 1e-13
    assert min(weights.min(), local.min(), 1 - local.sum(axis=1).max()) > 0


def test_the_rules_are_what_their_script_finds():
    tool = runpy.run_path(str(Path(__file__).parents[2] / "tools/simplex_rules.py"))
    for dim, degree in (2, 3), (2, 8), (3, 4):
        found = tool["orbits"](tool["rule"](dim, degree))
        np.testing.assert_allclose(found, RULES[dim, degree][1], atol=1e-7)
