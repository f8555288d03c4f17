"""Repair closes what rounding opened, and keeps what the coordinates resolve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from solids import areas_of, cube, joined, sheet

import madbno as mb
from madbno.api._domain import region_of

TURN = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()


def plate(xs, ys, z=0.0):
    return sheet(np.array([[(x, y, z) for y in ys] for x in xs], float))


def pieces(*arguments):
    return region_of(mb.sheet(*arguments)).facets.shells().max() + 1


def rounded(x, digits):
    return np.array([float(f"{v:.{digits}g}") for v in x.ravel()]).reshape(x.shape)


@pytest.mark.parametrize("turn", [np.eye(3), TURN], ids=["plain", "turned"])
@pytest.mark.parametrize("width", [8e-6, 1e-6, 1e-8, 1e-10])
def test_a_narrow_lead_or_slot_stays(turn, width):
    pad = plate([0, 0.5], [0, width, 0.5])
    for start, count in (0.5, 1), (0.6, 2):
        x, cells = joined(pad, plate([start, 0.8, 1], [0, width]))
        names = ["pad"] * 4 + ["lead"] * 4
        found = areas_of(mb.sheet(x @ turn, cells, names))
        assert found == pytest.approx(
            {"pad": 0.5, "lead": 2 * (1 - start) * width}, rel=1e-4, abs=0
        )
        assert pieces(x @ turn, cells) == count
    left = plate([0, 0.5], [0, 0.3, 0.5])
    tapered = plate([0.5, 1], [0, 0.5])
    tapered[0][:2, 0] += [width / 3, width]
    for other in (
        plate([0.5 + width, 1], [0, 0.3, 0.5]),
        plate([0.5 + width, 1], [0.1, 0.2, 0.7]),
        plate([0, 0.5], [0, 0.3, 0.5], width),
        tapered,
    ):
        x, cells = joined(left, other)
        assert pieces(x @ turn, cells) == 2


def test_a_lead_in_single_precision_stays():
    x, cells = joined(plate([0.1, 0.7], [0, 1e-7, 0.3]), plate([0.7, 1.1], [0, 1e-7]))
    found = areas_of(mb.sheet(x.astype(np.float32), cells, ["pad"] * 4 + ["lead"] * 2))
    assert found["lead"] == pytest.approx(8e-8, rel=1e-5)


def test_a_sheet_that_is_all_lead_is_read(tmp_path):
    x, cells = plate([0, 1], [0, 1e-6])
    lines = [f"v {a} {b} {c}" for a, b, c in x] + [f"f {a} {b} {c}" for a, b, c in cells + 1]
    (tmp_path / "a.obj").write_text("\n".join(lines))
    assert areas_of(mb.read(tmp_path / "a.obj", dim=3))["boundary"] == pytest.approx(2e-6)


@given(st.integers(0, 10**6), st.floats(-15, -6.3), st.booleans())
def test_a_sheet_of_loose_triangles_with_noise_is_one_piece(seed, exponent, is_flat):
    x, cells = plate(*[np.linspace(0, 1, 4)] * 2)
    soup = x[cells].reshape(-1, 3)
    noise = np.random.default_rng(seed).uniform(-1, 1, soup.shape) * [1, 1, not is_flat]
    facets = region_of(mb.sheet(soup + 10**exponent * noise, np.arange(54).reshape(-1, 3))).facets
    assert (len(facets.vertices), len(facets)) == (16, 36)


@pytest.mark.parametrize("saved", [np.float32, lambda x: rounded(x, 6), lambda x: rounded(x, 8)])
def test_patches_whose_vertices_differ_along_a_rounded_seam_are_one_piece(saved):
    x, cells = joined(plate([0, 0.5], np.linspace(0, 1, 4)), plate([0.5, 1], np.linspace(0, 1, 5)))
    facets = region_of(mb.sheet(saved(x @ TURN), cells)).facets
    assert len(facets) == 2 * (6 + 8 + 3 + 2)


def test_a_typed_vertex_on_a_slanted_side_closes_its_crack():
    x = [(0, 0, 0), (3, 1, 0), (0, 1, 0), (3, 0, 0), (1, 0.333333, 0)]
    assert len(region_of(mb.sheet(x, [(0, 1, 2), (0, 3, 4), (4, 3, 1)])).facets) == 8


def test_a_weld_that_would_remove_a_small_body_is_refused():
    def loose(mesh, noise):
        soup = mesh[0][mesh[1]].reshape(-1, 3)
        soup += noise * np.random.default_rng(0).uniform(-1, 1, soup.shape)
        return soup, np.arange(36).reshape(-1, 3)

    kept = mb.surface(*joined(loose(cube(), 3e-6), cube(2, 1e-6)))
    assert region_of(kept).shell.max() == 1
    with pytest.raises(mb.GeometryError, match=r"would remove the narrow piece at \(2.0"):
        mb.surface(*joined(loose(cube(), 3e-6), loose(cube(2, 1e-6), 3e-7)))
