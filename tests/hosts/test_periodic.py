"""Periodic cells, against Bloch's waves, lattice sums and published arrays of cylinders."""

import json
import pickle

import numpy as np
import pytest
from scipy.special import k0

import madbno as mb
from madbno.cli._main import main

BOTH = [("left", "right"), ("bottom", "top")]
SQUARE = mb.rectangle((0, 0), (1, 1))
POINTS = np.random.default_rng(0).random((30, 2))
CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1)]


def bloch(k, phases, domain=SQUARE):
    pairs = [(*pair, np.exp(1j * phase)) for pair, phase in zip(BOTH, phases, strict=True)]
    return mb.learn(mb.Helmholtz(k), domain, periodic=pairs)


def row_of_charges(x, y):
    """The potential of charges at y + (n, 0), and its complex derivative."""
    z = np.pi * ((x - y) @ [1, 1j])
    return np.log(np.abs(np.sin(z))), np.pi / np.tan(z)


@pytest.fixture(scope="module")
def array():
    disk = mb.Material(mb.disk((0.5, 0.5), np.sqrt(0.5 / np.pi)), 10)
    return mb.learn(mb.Laplace(), SQUARE, periodic=BOTH, materials=disk)


def test_an_array_of_cylinders_has_its_conductivity(array):
    sol = array.solve({"right": 1, "top": 0})
    assert sol.flux("right") == pytest.approx(2.4154673802, rel=1e-8)
    assert abs(sol.flux("top")) < 1e-8
    assert sol([1, 0.3]) - sol([0, 0.3]) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("centres", [[(0.5, 0.5)], CORNERS])
def test_close_cylinders_may_cross_the_sides(centres):
    disks = [mb.Material(mb.disk(x, np.sqrt(0.7 / np.pi)), 50) for x in centres]
    sol = mb.learn(mb.Laplace(), SQUARE, periodic=BOTH, materials=disks).solve(
        {"right": 1, "top": 0}
    )
    assert sol.flux("right") == pytest.approx(6.3359209117, rel=1e-8)


def test_insulating_and_conducting_arrays_obey_kellers_theorem():
    holes = SQUARE
    for x in (0, 1):
        holes = holes.difference(mb.disk((x, 0.45), 0.3, "hole"))
    data = {"right": 1, "top": 0, "hole": 0}
    low = mb.learn(mb.Laplace(), holes, periodic=BOTH, neumann="hole").solve(data)
    whole = SQUARE - mb.disk((0.32, 0.5), 0.3, "hole")  # The right side is close to its image.
    high = mb.learn(mb.Laplace(), whole, periodic=BOTH, floating="hole").solve(data)
    assert -low.flux("left") == pytest.approx(low.flux("right"), rel=1e-8)
    assert low.flux("right") * high.flux("right") == pytest.approx(1, rel=2e-8)


def test_one_direction_with_wavy_sides_and_data_on_the_walls():
    cell = mb.polygon(
        [(0, 0), (1, 0), (1.3, 0.4), (1, 1), (0, 1), (0.3, 0.4)],
        ["wall", "right", "right", "wall", "left", "left"],
    )

    def exact(x):
        return row_of_charges(x, (0.2, -0.3))[0] + 2 * x[:, 0]

    op = mb.learn(mb.Laplace(), cell, periodic=BOTH[:1])
    x = POINTS[cell.contains(POINTS)]
    sol = op.solve({"wall": exact, "right": 2})
    assert np.abs(sol(x) - exact(x)).max() < 1e-8 * 4
    slope = row_of_charges(x, (0.2, -0.3))[1] + 2
    assert np.abs(sol.gradient(x) @ [1, -1j] - slope).max() < 1e-6


@pytest.mark.parametrize(
    "k", [1.25, 3, 12, np.pi * np.sqrt(2)]
)  # The square resonates at the last.
def test_a_bloch_wave_answers_its_source(k):
    a = np.array([1.0, 0.7])
    sol = bloch(k, a).solve(0, lambda x: np.exp(1j * x @ a))
    assert np.abs(sol(POINTS) * (k**2 - a @ a) - np.exp(1j * POINTS @ a)).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("k", [1.0001, 1.001, 1.003])
def test_close_to_a_band_the_estimate_covers_the_error(k):
    a = np.array([0.6, 0.8])
    with pytest.warns(mb.AccuracyWarning):
        sol = bloch(k, a).solve(0, lambda x: np.exp(1j * x @ a))
    assert np.abs(sol(POINTS) * (k**2 - 1) - np.exp(1j * POINTS @ a)).max() < sol.error < 1e-3


def test_a_wavenumber_on_a_band_is_refused():
    with pytest.raises(mb.IllPosedError, match="band"):
        bloch(1.0, [0.6, 0.8])


def test_a_point_source_has_the_sum_of_its_images():
    op, y = mb.learn(mb.Yukawa(4), SQUARE, periodic=BOTH), np.array([0.3, 0.6])
    images = y + np.stack(np.meshgrid(*[np.arange(-8, 9)] * 2), -1).reshape(-1, 2)
    exact = k0(4 * np.linalg.norm(POINTS[:, None] - images, axis=2)).sum(axis=1) / (2 * np.pi)
    sol = op.solve(0, mb.PointSources([y], [1.0]))
    assert np.abs(sol(POINTS) - exact).max() < 1e-8 * np.abs(exact).max()


def test_a_periodic_channel_has_poiseuilles_flow():
    sol = mb.learn(mb.Stokes(), SQUARE, periodic=BOTH[:1]).solve(0, (-2, 0))
    y = POINTS[:, 1]
    assert np.abs(sol(POINTS) - np.outer(y * (1 - y), [1, 0])).max() < 1e-8 / 4
    assert sol.flux("right") == pytest.approx(1 / 6, rel=1e-8)


def test_a_flow_through_posts_has_the_drag_of_sangani_and_acrivos():
    cell = SQUARE - mb.disk((0.5, 0.5), np.sqrt(0.1 / np.pi), "post")
    sol = mb.learn(mb.Stokes(), cell, periodic=BOTH).solve(0, (-1, 0))
    assert 1 / sol.flux("right") == pytest.approx(24.83, abs=0.005)
    assert sol.force("post") == pytest.approx([0.9, 0], abs=1e-8)


def test_jumps_of_a_displacement_strain_a_solid_evenly():
    op = mb.learn(mb.Elasticity(1, 0.25), SQUARE, periodic=BOTH)
    sol = op.solve({"right": (1, 0.5), "top": (0.2, -1)})
    assert np.abs(sol.gradient(POINTS) - [[1, 0.2], [0.5, -1]]).max() < 1e-7


def test_batches_plans_and_files_agree(array, tmp_path):
    jumps = np.array([[1.0, 0], [0.5, -2]])
    data = jumps @ [array.boundary.mask("right"), array.boundary.mask("top")]
    sol = array.solve(data)
    array.save(tmp_path / "cell.npz")
    for op in (array, mb.load(tmp_path / "cell.npz"), pickle.loads(pickle.dumps(array))):
        assert np.abs(op.plan(POINTS)(data) - sol(POINTS)).max() < 1e-8
    assert np.abs(array(data) - sol.u).max() < 1e-8
    assert sol.flux("top") == pytest.approx([0, -2 * 2.4154673802], abs=5e-8)


def test_a_jump_between_flat_walls_is_a_staircase():
    sol = mb.learn(mb.Laplace(), SQUARE, periodic=BOTH[:1]).solve(
        {"right": 1, "top": 0, "bottom": 0}
    )
    plain = mb.learn(mb.Laplace(), SQUARE).solve(
        {"left": -0.5, "right": 0.5, "top": 0, "bottom": 0}
    )
    assert np.abs(sol(POINTS) - plain(POINTS)).max() < 1e-8


def test_a_source_that_the_sides_do_not_resolve_warns():
    op = mb.learn(mb.Yukawa(4), SQUARE, periodic=BOTH)
    with pytest.warns(mb.AccuracyWarning) as caught:
        op.solve(0, mb.PointSources([(0.003, 0.4)], [1.0]))
    assert any("periodic conditions" in str(own.message) for own in caught)


def test_what_has_no_meaning_is_refused(array):
    with pytest.raises(mb.IllPosedError, match="must balance"):
        array.solve(0, 1.0)
    with pytest.raises(ValueError, match="'left' takes no data"):
        array.solve({"left": 1, "right": 1, "top": 0})
    with pytest.raises(ValueError, match="ambiguous"):
        array.solve(lambda x: x[:, 0])
    with pytest.raises(mb.IllPosedError, match="as much must flow in as out"):
        mb.learn(mb.Stokes(), SQUARE, periodic=BOTH).solve({"right": (1, 0), "top": 0})
    with pytest.raises(ValueError, match="no matrix"):
        _ = array.matrix
    with pytest.raises(mb.GeometryError, match="must be 'left' shifted"):
        mb.learn(mb.Laplace(), SQUARE, periodic=[("left", "top")])
    with pytest.raises(ValueError, match="has another condition"):
        mb.learn(mb.Laplace(), SQUARE, periodic=BOTH, neumann="top")
    with pytest.raises(ValueError, match="in 2D"):
        mb.learn(mb.Laplace(), mb.box((0, 0, 0), (1, 1, 1)), periodic=BOTH)
    bitten = SQUARE.difference(mb.disk((0, 0.5), 0.2, "body"))
    bitten = bitten.difference(mb.disk((1, 0.5), 0.2, "body"))
    with pytest.raises(ValueError, match="touches"):
        mb.learn(mb.Laplace(), bitten, periodic=BOTH, floating="body")


def test_the_command_line_takes_pairs(tmp_path, capsys):
    (tmp_path / "cell.csv").write_text("0,0\n2,0\n2,1\n0,1\n")
    parts = ["--part", "left=x<1e-9", "--part", "right=x>1.999999999", "--neumann", "boundary"]
    data = ["--periodic", "left,right", "--data", "right=1", "--data", "boundary=0", "--json"]
    main(["solve", str(tmp_path / "cell.csv"), *parts, *data])
    assert json.loads(capsys.readouterr().out)["flux"]["right"] == pytest.approx(0.5, rel=1e-8)
