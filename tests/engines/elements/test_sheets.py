"""Bodies of no thickness in 3D, against the disk's closed forms and published values."""

import numpy as np
import pytest
from cases import angles, circle, equation, error
from matplotlib.figure import Figure
from solids import FACES, PointSource, clear_points, cube, data_of, directions, sheet

import madbno as mb

SQUARE = np.array([(0, 0, 0.5), (1, 0, 0.5), (1, 1, 0.5), (0, 1, 0.5)]), [(0, 1, 2), (0, 3, 2)]


def disk(n=64):
    """A polygon with the unit disk's area."""
    rim = circle(angles(n)) * np.sqrt(2 * np.pi / n / np.sin(2 * np.pi / n))
    x = np.pad(rim, ((0, 1), (0, 1)))
    return mb.sheet(x, [(i, (i + 1) % n, n) for i in range(n)], "disk")


def spheroidal(x):
    """The oblate coordinates: sinh μ, and the cosine from the axis."""
    a = (x**2).sum(axis=1) - 1
    s = np.sqrt((a + np.hypot(a, 2 * x[:, 2])) / 2)
    return s, x[:, 2] / s


def saddle(n, name):
    u, v = np.meshgrid(*[np.linspace(-0.25, 0.25, n)] * 2)
    return mb.sheet(*sheet(0.5 + np.stack([u, v, 2 * u * v], axis=-1)), name)


def test_a_charged_disk():
    op = mb.learn(mb.Laplace(), disk().exterior(), clearance=0.1)
    sol, x = op.solve(1), clear_points(op)
    assert sol.flux("disk") == pytest.approx(8, rel=1e-3)
    assert abs(sol(x) - np.arctan2(1, spheroidal(x)[0]) * 2 / np.pi).max() < 1e-3
    r = np.linalg.norm(op.boundary.nodes, axis=1)
    assert error(sol.dudn[r < 0.7], 2 / np.pi / np.sqrt(1 - r[r < 0.7] ** 2)) < 0.05  # Both faces.
    assert sol.dudn @ (op.boundary.weights * r**2) == pytest.approx(16 / 3, rel=3e-3)
    # With 1 above and −1 below, u is the solid angle over 2π.
    assert op.solve(-op.boundary.normals[:, 2])([0, 0, 0.5]) == pytest.approx(
        1 - 0.5 / np.hypot(1, 0.5), abs=1e-3
    )


def test_the_added_mass_of_a_disk_and_the_flow_around_it(tmp_path):
    mb.learn(mb.Laplace(), disk().exterior(), neumann="disk").save(tmp_path / "op")
    op = mb.load(tmp_path / "op")
    x, up = clear_points(op, 300, 0.1), op.boundary.normals[:, 2]
    assert op.boundary.weights.sum() == pytest.approx(2 * np.pi)
    sol, (s, cosine) = op.solve([up, 1 + 0 * up]), spheroidal(x)
    exact = 2 / np.pi * cosine * (s * np.arctan2(1, s) - 1)
    assert abs(sol(x)[0] - exact).max() < 1e-3 * 2 / np.pi
    assert abs(op.plan(x)(0, mb.UniformField([0, 0, -1])) + x[:, 2] - exact).max() < 1e-3
    assert sol.u[0] @ (up * op.boundary.weights) == pytest.approx(8 / 3, rel=1e-3)
    # A flux of 1 out of each face is a uniform single layer.
    assert sol([0, 0, 0.5])[1] == pytest.approx(np.hypot(1, 0.5) - 0.5, rel=1e-3)
    step = 1e-5 * np.eye(3)
    slopes = (sol(x[:9, None] + step) - sol(x[:9, None] - step)) / 2e-5
    assert error(sol.gradient(x[:9]), slopes) < 1e-2


def test_a_flat_file_is_a_sheet_if_asked(tmp_path):
    """Read's capacitance of the unit square, 0.3667874."""
    nodes = "".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(SQUARE[0], 1))
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n{nodes}$EndNodes\n"
        "$Elements\n2\n1 2 2 7 1 1 2 3\n2 2 2 7 1 1 3 4\n$EndElements\n"
    )
    assert mb.read(tmp_path / "a.msh").dim == 2
    op = mb.learn(mb.Laplace(), mb.read(tmp_path / "a.msh", dim=3).exterior(), tol=1e-4)
    sol = op.solve(1)
    assert op.clearance == 0
    assert sol.flux("7") == pytest.approx(4 * np.pi * 0.3667874, rel=1e-4)
    assert sol.plot(Figure().add_subplot(), plane="y").images


def test_a_hard_disk_scatters_a_long_wave_as_rayleigh_says():
    """With Bouwkamp's next term, on the axis."""
    k = 0.3
    op = mb.learn(mb.Helmholtz(k), disk(32).exterior(), neumann="disk", tol=1e-2)
    far = op.solve(0, mb.PlaneWave([0, 0, 1])).far_field([[0, 0, 1], [0, 0, -1], [1, 0, 0]])
    assert error(far, 2 * k**2 / (3 * np.pi) * (1 + k**2 / 5) * np.array([1, -1, 0])) < 5e-3


@pytest.mark.parametrize(
    ("k", "neumann"),
    [(0, ()), pytest.param(3, ("baffle", "top"), marks=pytest.mark.slow), (0, ("baffle", *FACES))],
    ids=str,
)
def test_a_curved_sheet_in_a_box(k, neumann):
    domain = mb.box((0, 0, 0), (1, 1, 1)) - saddle(4, "baffle")
    op = mb.learn(equation(k), domain, neumann=neumann, tol=1e-2, clearance=0.08)
    u, x, boundary = PointSource(k, [1.8, 0.3, 1.4]), clear_points(op, 200), op.boundary
    level = (len(neumann) > 2) * u(boundary.nodes) @ boundary.weights / boundary.weights.sum()
    sol = op.solve(data_of(u, op, neumann))
    assert error(sol(x), u(x) - level) < 1e-2
    # What its faces give off leaves through the walls.
    sol = op.solve(
        boundary.mask("baffle")
        - (len(neumann) > 2) * boundary.mask("top") * (boundary.mask("baffle") @ boundary.weights)
    )
    total = sum(map(sol.flux, domain.parts))
    assert total == pytest.approx(-k * k * sol.integral(), abs=1e-2 * abs(sol.flux("baffle")))


def test_a_hard_sheet_and_a_body_are_reciprocal():
    domain = saddle(3, "baffle").exterior() - mb.box((0.3, 0.3, 0.85), (0.7, 0.7, 1.2), "block")
    op = mb.learn(mb.Helmholtz(4), domain, neumann="baffle", tol=1e-2, clearance=0.1)
    d = directions(6)
    far = op.solve(0, mb.PlaneWave(-d)).far_field(d)
    assert error(far, far.T) < 2e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mb.sheet(*cube()), "closed, so it is a body"),
        (lambda: mb.surface(*SQUARE), "use sheet"),
        (lambda: mb.sheet(directions(5), [(0, 1, 2), (0, 1, 3), (0, 1, 4)]), "not a manifold"),
        (lambda: mb.box((0, 0, 0), (1, 1, 1)) - mb.sheet(*SQUARE), "touches"),
        (lambda: mb.learn(mb.Laplace(), mb.sheet(*SQUARE)), "no inside"),
        (lambda: mb.learn(mb.Laplace(), disk().exterior(), robin={"disk": 1}), "no Robin"),
    ],
)
def test_bad_sheets_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("neumann", [(), ("baffle",)], ids=["held", "hard"])
def test_a_source_around_a_sheet(neumann):
    """u = x² + z³, whose Laplacian is 2 + 6z."""
    domain = mb.box((0, 0, 0), (1, 1, 1)) - saddle(2, "baffle")
    op = mb.learn(mb.Laplace(), domain, neumann=neumann, tol=1e-2, clearance=0.1)
    (x, _, z), normals = op.boundary.nodes.T, op.boundary.normals
    data = x**2 + z**3
    if neumann:
        slope = 2 * x * normals[:, 0] + 3 * z**2 * normals[:, 2]
        data = np.where(op.boundary.mask("baffle"), slope, data)
    points = clear_points(op, 100)
    sol = op.solve(data, lambda x: 2 + 6 * x[:, 2])
    assert error(sol(points), points[:, 0] ** 2 + points[:, 2] ** 3) < 2e-3


@pytest.mark.parametrize(("width", "flux"), [(1e-3, 9.7751), (1e-4, 8.821)])
def test_a_narrow_lead_beside_a_pad_carries_its_charge(width, flux):
    """The fluxes are extrapolated from constant panels, graded towards the rims."""
    pieces = (0, 1, 1), (1.5, 11.5, width)
    corners = [(x, y, 0) for a, b, w in pieces for x, y in [(a, 0), (b, 0), (b, w), (a, w)]]
    air = mb.sheet(corners, [(0, 1, 2), (0, 2, 3), (4, 5, 6), (4, 6, 7)]).exterior()
    sol = mb.learn(mb.Laplace(), air, tol=3e-4).solve(1)
    assert sol.flux("boundary") == pytest.approx(flux, rel=4e-4)
