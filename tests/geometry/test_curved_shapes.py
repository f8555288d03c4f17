"""Swept, combined, cut and smoothed shapes in 3D, against their exact volumes and areas."""

import numpy as np
import pytest
import trimesh
from numpy import pi
from scipy.spatial.transform import Rotation
from solids import areas_of, directions, joined

import madbno as mb

ORIGIN = (0, 0, 0)


def cube():
    return mb.box(ORIGIN, (1, 1, 1))


def ball():
    return mb.sphere(ORIGIN, 1)


def drilled():
    return cube().difference(mb.cylinder((0.5, 0.5, -1), (0.5, 0.5, 2), 0.2, "bore"))


def beyond(x):
    return mb.box((x, -5, -5), (x + 9, 5, 5), "cut")


def star():
    return mb.polar(lambda t: 1 + 0.2 * np.cos(3 * t))


def cone():
    return mb.revolve(mb.polygon([(0, 0), (1, 0), (0, 2)]))


VOLUMES = {
    "cylinder": (lambda: mb.cylinder(ORIGIN, (1, 2, 2), 0.5), 0.75 * pi),
    "wire": (lambda: mb.cylinder(ORIGIN, (0, 0, 1), 1e-3), 1e-6 * pi),
    "torus": (lambda: mb.revolve(mb.disk((2, 0), 1)), 4 * pi**2),
    "cone": (cone, 2 * pi / 3),
    "ball": (
        lambda: mb.revolve(mb.disk((0, 0), 1).intersection(mb.rectangle((0, -2), (2, 2)))),
        4 * pi / 3,
    ),
    "star": (lambda: mb.extrude(star() - mb.disk((0.1, 0), 0.3), 1, 0), (1.02 - 0.09) * pi),
    "tube": (lambda: mb.extrude(mb.disk((0, 0), 1) - mb.disk((0, 0), 0.99), 0, 1), 0.0199 * pi),
    "plate": (
        lambda: mb.extrude(mb.rectangle((0, 0), (9, 4)) - mb.disk((2, 2), 0.1), 0, 0.1),
        3.6 - 1e-3 * pi,
    ),
    "lentil": (lambda: mb.ellipsoid((0, 0, 1), (1, 0.02, 1.5)), 0.04 * pi),
    "needle": (lambda: mb.ellipsoid((0, 0, 1), (30, 1, 1)), 40 * pi),
    "drilled": (drilled, 1 - 0.04 * pi),
    "hemisphere": (lambda: ball().difference(beyond(0)), 2 * pi / 3),
    "lens": (lambda: ball().intersection(mb.sphere((1, 0, 0), 1)), 5 * pi / 12),
    "capsule": (lambda: mb.cylinder((0, 0, -2), ORIGIN, 1).union(ball()), 8 * pi / 3),
    "steinmetz": (
        lambda: mb.cylinder((-2, 0, 0), (2, 0, 0), 1).intersection(
            mb.cylinder((0, -2, 0), (0, 2, 0), 1)
        ),
        16 / 3,
    ),
    "half torus": (lambda: mb.revolve(mb.disk((2, 0), 1)).difference(beyond(0)), 2 * pi**2),
    "half ellipsoid": (lambda: mb.ellipsoid(ORIGIN, (2, 1, 0.5)).difference(beyond(0)), 2 * pi / 3),
    "cut twice, far away": (
        lambda: drilled().moved((1e3, 0, 0)).intersection(beyond(1000.5)),
        0.5 - 0.02 * pi,
    ),
    "cone on a slab": (lambda: cone().union(mb.box((-2, -2, -1), (2, 2, 0))), 2 * pi / 3 + 16),
    "cavity": (lambda: cube().difference(mb.sphere((0.5, 0.5, 0.5), 0.2)), 1 - 0.032 * pi / 3),
    "antenna": (
        lambda: mb.cylinder((0.5, 0.5, 1), (0.5, 0.5, 3), 0.005).union(cube()),
        1 + 5e-5 * pi,
    ),
    "boxes on a wall": (lambda: cube().union(mb.box((1, 0.5, 0), (2, 2, 1))), 2.5),
}


@pytest.mark.parametrize("name", VOLUMES)
def test_volumes(name):
    make, volume = VOLUMES[name]
    assert make().measure == pytest.approx(volume, rel=1e-7)


def test_parts_survive_with_their_areas():
    areas = areas_of(drilled().difference(mb.box((-1, -1, 0.5), (2, 2, 2), "cut")))
    lid = 1 - 0.04 * pi
    walls = dict.fromkeys(("left", "right", "front", "back"), 0.5)
    assert areas == pytest.approx(walls | {"bottom": lid, "cut": lid, "bore": 0.2 * pi}, rel=1e-6)


def test_a_profile_keeps_its_parts_but_for_the_axis():
    profile = mb.rectangle((0, 0), (1, 2))
    assert areas_of(mb.revolve(profile)) == pytest.approx(
        {"bottom": pi, "right": 4 * pi, "top": pi}
    )
    assert set(mb.extrude(profile, 0, 1).parts) == {*profile.parts, "start", "end"}
    assert mb.extrude(profile, 0, 1, "all").parts == ("all",)


def test_shells_of_a_mesh_that_share_a_wall_become_one_body():
    boxes = [
        trimesh.creation.box(bounds=b) for b in ([ORIGIN, (2, 1, 1)], [(0.5, 1, 0), (1, 2, 1)])
    ]
    body = mb.surface(*joined(*((box.vertices, box.faces) for box in boxes)))
    assert areas_of(body) == pytest.approx({"boundary": 13})


@pytest.mark.parametrize(
    ("where", "area"),
    [
        (lambda x: x[:, 2] > 0.5, pi),
        (lambda x: x[:, 2] > 0, 2 * pi),
        (lambda x: x @ [0.6, 0, 0.8] > 0.999, 0.002 * pi),
    ],
)
def test_a_sphere_with_a_cap_stays_round(where, area):
    body, x = ball().with_parts({"cap": where}), directions(300)
    assert areas_of(body) == pytest.approx({"boundary": 4 * pi - area, "cap": area}, rel=1e-6)
    assert body.contains(x).all()
    assert body.exterior().contains(x).all()
    assert not body.contains((1 + 1e-5) * x).any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [drilled, ball, star, lambda: mb.rectangle((0, 0), (2, 1))])
def test_a_moved_domain_holds_the_moved_points(make, seed):
    body, rng = make(), np.random.default_rng(seed)
    x, shift = rng.uniform(-1, 1.5, (500, body.dim)), rng.normal(size=body.dim)
    vector = rng.normal(size=3) * (1 if body.dim == 3 else np.array([0, 0, 1]))
    matrix = Rotation.from_rotvec(vector).as_matrix()[: body.dim, : body.dim]
    moved = body.moved(shift, matrix if body.dim == 3 else vector[2])
    assert (moved.parts, moved.measure) == (body.parts, pytest.approx(body.measure))
    assert (moved.contains(x @ matrix.T + shift) == body.contains(x)).all()


def test_a_smooth_surface_recovers_the_body_and_keeps_its_edges():
    mesh = trimesh.creation.icosphere(3)
    body = mb.surface(mesh.vertices * [2, 1, 0.5], mesh.faces, smooth=True)
    assert body.measure == pytest.approx(4 * pi / 3, rel=1e-5)
    mesh = trimesh.creation.cylinder(1, 2, sections=16)
    assert mb.surface(mesh.vertices, mesh.faces, smooth=True).measure == pytest.approx(
        2 * pi, rel=1e-4
    )
    mesh = trimesh.creation.box()
    assert mb.surface(mesh.vertices, mesh.faces, smooth=True).measure == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mb.cylinder(ORIGIN, ORIGIN, 1), "cylinder"),
        (lambda: mb.revolve(mb.disk((0.5, 0), 1)), r"x ≥ 0"),
        (lambda: mb.extrude(mb.disk((0, 0), 1).exterior(), 0, 1), "bounded"),
        (lambda: mb.extrude(ball(), 0, 1), "2D"),
        (lambda: cube().intersection(beyond(3)), "empty"),
        (lambda: ball().union(beyond(1)), "only just touch"),
        (lambda: cube().union(mb.box((1, 1, 0), (2, 2, 1))), r"\(1, 1, "),
        (
            lambda: ball().with_parts({"cap": lambda x: x[:, 2] > 0.5}).difference(beyond(0)),
            "name parts last",
        ),
    ],
)
def test_bad_geometry_is_refused(make, message):
    with pytest.raises(mb.GeometryError, match=message):
        make()


@pytest.mark.parametrize("rotation", [2 * np.eye(3), np.diag([1, 1, -1]), 0.3, np.eye(2)])
def test_only_a_rotation_turns(rotation):
    with pytest.raises(ValueError, match="rotation"):
        cube().moved(0, rotation)
