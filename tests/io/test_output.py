import io

import meshio
import numpy as np
import pytest
from cases import SHAPES, error, operator
from matplotlib.figure import Figure
from solids import SOLIDS, solid_operator

import madbno as mb


def axes(projection=None):
    return Figure().add_subplot(projection=projection)


def drawn(ax):
    """The pixels that have a value, and their places."""
    (image,) = ax.images
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    y, x = (np.nonzero(~values.mask) + np.array([[0.5], [0.5]])) / np.array(values.shape)[:, None]
    ax.figure.canvas.draw()
    return values.compressed(), np.column_stack(
        [left + x * (right - left), bottom + y * (top - bottom)]
    )


@pytest.mark.parametrize(
    ("domain", "projection"), [(SHAPES["pipe"](), None), (SOLIDS["bubble"](), "3d")]
)
def test_a_domain_shows_its_parts(domain, projection):
    ax = axes(projection)
    assert domain.plot(ax) is ax
    assert tuple(text.get_text() for text in ax.get_legend().get_texts()) == domain.parts
    with pytest.raises(ValueError, match="projection"):
        domain.plot(axes(None if projection else "3d"))


def test_the_names_of_parts_are_drawn_as_they_are():
    names = ["$x^$", "_wall", r"cost $5 to \$6"]
    domain = mb.polygon([(0, 0), (1, 0), (0, 1)], names)
    solution = mb.learn(mb.Laplace(), domain, tol=1e-3).solve(1)
    for ax in domain.plot(axes(None)), solution.plot(axes(None), kind="boundary"):
        assert [text.get_text() for text in ax.get_legend().texts] == names
        ax.figure.savefig(io.BytesIO())


def test_a_field_is_clipped_to_the_domain():
    op = operator("pipe", tol=1e-4)
    sol = op.solve(np.outer([1, 2 + 1j], op.boundary.nodes @ [1, 3]), source=0)
    values, x = drawn(sol.plot(axes(), index=1, cmap="magma"))
    assert op.domain.contains(x * (1 - 1e-12) + 1e-13).all()
    assert error(values, 2 * x @ [1, 3]) < 5e-3
    (line, *_) = sol.plot(axes(), kind="boundary", index=0).lines
    np.testing.assert_allclose(
        line.get_ydata()[op.boundary.mask("bottom")],
        op.boundary.nodes[op.boundary.mask("bottom"), 0],
    )
    for options, message in (
        ({}, "index must pick"),
        ({"index": 2}, "index"),
        ({"index": 0, "kind": "x"}, "kind"),
        ({"index": 0, "plane": "z"}, "3D"),
        ({"index": 0, "plane": "z", "kind": "boundary"}, "for slices"),
    ):
        with pytest.raises(ValueError, match=message):
            sol.plot(axes(), **options)


def test_slices_and_surfaces():
    sol = solid_operator("ball").solve(lambda x: x @ [1, 2, 3])
    values, x = drawn(sol.plot(axes(), plane=("y", 0.6)))
    assert np.linalg.norm(x, axis=1).max() == pytest.approx(0.8, abs=0.01)
    assert error(values, x @ [1, 3] + 1.2) < 2e-2
    ax = sol.plot(axes("3d"), kind="boundary")
    assert ax.figure.axes[1].get_ylim() == pytest.approx((-(14**0.5), 14**0.5), rel=1e-2)
    with pytest.raises(ValueError, match="misses the domain"):
        sol.plot(axes(), plane=("x", 2))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("exterior", [False, True])
def test_vtu_files_hold_the_field_on_a_mesh(tmp_path, dim, exterior, monkeypatch):
    monkeypatch.setattr("madbno.geometry._cells._POINTS", 1000)
    body = SHAPES["disk"]() if dim == 2 else SOLIDS["ball"]()
    op = mb.learn(mb.Laplace(), body.exterior() if exterior else body, tol=1e-6)
    sol = op.solve(np.outer([1, 1j], op.boundary.nodes[:, 0]))
    sol.export(tmp_path / "u.vtu")
    mesh = meshio.read(tmp_path / "u.vtu")
    x, corners = mesh.points, mesh.points[mesh.cells[0].data][..., :dim]
    measure = np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / (2, 6)[dim - 2]
    assert measure == pytest.approx(4**dim - body.measure if exterior else body.measure, rel=0.02)
    assert (
        error(mesh.point_data["u_1_imag"], x[:, 0] / np.linalg.norm(x, axis=1) ** (dim * exterior))
        < 1e-6
    )
    assert (
        exterior
        or error(mesh.point_data["gradient_0_real"], np.tile([1.0, 0, 0], (len(x), 1))) < 1e-4
    )
    op.solve(2).export(tmp_path / "u.vtu", op.boundary.nodes[:5])
    assert meshio.read(tmp_path / "u.vtu").point_data["u"] == pytest.approx([2] * 5)
    with pytest.raises(ValueError, match=r"\.vtu"):
        sol.export(tmp_path / "u.csv")


def test_a_wave_has_a_title_diverging_colours_and_the_exact_outline():
    wedge = mb.polygon([(0, 0), (1, -0.03), (1, 0.03)])
    sol = mb.learn(mb.Helmholtz(5), wedge.exterior(), tol=1e-2).solve(0, mb.PlaneWave([1, 1]))
    ax = sol.plot(axes(), scattered=True)
    (image,), (outline,) = ax.images, ax.collections
    assert (ax.get_title(), image.get_cmap().name) == ("Helmholtz, k = 5", "RdBu_r")
    assert image.norm.vmin == -image.norm.vmax
    assert abs(np.vstack(outline.get_segments())).sum(axis=1).min() < 1e-15
    values, x = drawn(ax)
    assert abs(values[::997] - sol.scattered(x[::997]).real).max() < 0.05


def test_a_point_source_does_not_take_all_the_colours():
    sol = operator("disk", tol=1e-4).solve(0, mb.PointSources([0, 0], dipoles=[1, 0]))
    (image,) = sol.plot(axes()).images
    assert image.get_cmap().name == "viridis"
    assert 1 < image.norm.vmax < 3  # The nearest samples reach 30.
