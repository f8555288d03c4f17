import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cases import SHAPES, error, green, run_python
from scipy import special
from solids import CUBE_CAPACITANCE, FACES, SOLIDS, PointSource, directions, flux_of

import madbno as mb
from madbno.api._operator import engine_of

SAVED = Path(__file__).parent

OPERATORS = {
    "mixed": lambda: mb.learn(
        mb.Yukawa(2), SHAPES["pipe"](), neumann="top", robin={"pipe": 2j}, tol=1e-4
    ),
    "free": lambda: mb.learn(mb.Laplace(), SHAPES["blob"](), neumann="boundary", tol=1e-4),
    "exterior": lambda: mb.learn(mb.Laplace(), SHAPES["disk"]().exterior(), device="cpu"),
    "uniform": lambda: mb.learn(mb.Helmholtz(1), SHAPES["disk"](), nodes=60, tol=0.5),
    "mapped": lambda: mb.learn(
        mb.Laplace(), SHAPES["disk"](), sampler=mb.RandomSources(2000), tol=0.5
    ),
    "large": lambda: mb.learn(mb.Helmholtz(2), SHAPES["L"](), neumann="boundary", tol=1e-8),
    "solid": lambda: mb.learn(mb.Laplace(), SOLIDS["bubble"](), neumann="bubble", tol=1e-2),
    "elements": lambda: mb.learn(
        mb.Helmholtz(3), SOLIDS["cube"](), robin={"boundary": 2}, tol=1e-2, clearance=0.01
    ),
}


def answers(op):
    x = op.boundary.nodes[::37] - 0.15 * op.boundary.normals[::37]
    data = (
        op.boundary.normals[:, 0]
        if engine_of(op).conditions.problem.has_null_space
        else op.boundary.nodes[:, 0] ** 2
    )
    source = (
        None
        if op.domain.measure == np.inf
        else op.source_nodes[:, 1] * (not engine_of(op).conditions.problem.has_null_space)
    )
    sol = op.solve(data, source)
    found = [
        sol(x),
        sol.gradient(x),
        sol.error,
        sol.flux(op.domain.parts[-1]),
        op(data),
        op.plan(x)(data),
    ]
    return np.concatenate([np.ravel(values) for values in found])


@pytest.mark.parametrize("name", OPERATORS)
def test_a_loaded_operator_gives_the_same_answers(tmp_path, name):
    op = OPERATORS[name]()
    op.save(tmp_path / "early")
    before = answers(op)
    op.save(tmp_path / "late")
    early, late = map(mb.load, sorted(tmp_path.iterdir()))
    assert repr(late) == repr(op)
    # Boundary elements may iterate where they had factors. They have refined for these answers by
    # now, and the later file keeps that.
    slack = 1e-11 + op.tol / 10 * bool(op.clearance)
    np.testing.assert_allclose(answers(early), before, rtol=1e-9, atol=slack)
    again = answers(op) if op.clearance else before
    np.testing.assert_allclose(answers(late), again, rtol=1e-9, atol=slack)


def test_in_a_fresh_process_without_the_functions_that_made_it(tmp_path):
    op = mb.learn(mb.Laplace(), mb.polar(lambda t: 1 + 0.1 * np.cos(3 * t)), tol=1e-6)
    op.save(tmp_path / "op")
    with np.load(tmp_path / "op", allow_pickle=False) as archive:
        assert {np.asarray(archive[name]).dtype.kind for name in archive} <= set("bifcS")
    printed = run_python(f"""
        import madbno as mb
        print(mb.load({str(tmp_path / "op")!r}).solve(lambda x: (x**2).sum(axis=1), 4)([0.3, 0.4]))
    """)
    assert float(printed) == pytest.approx(0.25, abs=1e-6)


# Each file was saved by the release that brought its version, and is never made again.
# They are far coarser than `learn` makes them, to be small. By name: Robin's α on each part where
# the flux is given, the number of nodes, and that of source nodes if the mesh was saved.
FILES = {
    "1-mixed": ({"boundary": 0, "pipe": 2j}, 200, 2565),
    "1-meshed": ({}, 128, None),
    "1-exterior": ({}, 64, None),
    "1-uniform": ({}, 60, None),
    "1-mapped": ({}, 96, None),
    "1-solid": ({"bubble": 0}, 176, 30410),
    "1-jumps": ({}, 60, None),
    "2-wave": ({}, 96, None),
    "2-gap": ({}, 196, None),
    "2-faces": ({}, 40, None),
    "3-scatterer": ({"hull": 0}, 180, None),
    "3-fins": ({}, 180, None),
    "4-slit": ({"slit": 0}, 240, None),
    "4-sheets": ({"screen": 0}, 160, None),
}


@pytest.mark.parametrize("name", FILES)
def test_files_of_every_version_still_open(name):
    op, (fluxes, nodes, source_nodes) = mb.load(SAVED / f"{name}.madbno"), FILES[name]
    boundary, dim = op.boundary, op.domain.dim
    assert len(boundary) == nodes
    assert len(op.history) == (3000 if name == "1-uniform" else 0)

    k = getattr(op.equation, "k", -getattr(op.equation, "kappa", 0))
    center = np.full(dim, 0.1 if op.domain.measure == np.inf else 3.0)
    r = np.linalg.norm(boundary.nodes - center, axis=1)
    u, slope, _ = green(k, r, dim)
    dudn = slope * ((boundary.nodes - center) * boundary.normals).sum(axis=1) / r
    data, unknown = u + 0j, dudn + 0j
    for part, alpha in fluxes.items():
        on = boundary.mask(part)
        data[on], unknown[on] = (dudn + alpha * u)[on], u[on]
    x = boundary.nodes - 0.15 * boundary.normals
    x = x[op.domain.contains(x)]
    exact = green(k, np.linalg.norm(x - center, axis=1), dim)[0]
    assert error(op.solve(data)(x), exact) < op.tol
    assert error(op.plan(x)(data), exact) < op.tol
    assert error(op(data), unknown) < 5 * op.tol

    if source_nodes:
        assert len(op.source_nodes) == source_nodes
        assert op.source_weights.sum() == pytest.approx(op.domain.measure, rel=op.tol)
        data = boundary.nodes[:, 0] ** 2 + 0j
        for part, alpha in fluxes.items():
            on = boundary.mask(part)
            data[on] = 2 * boundary.nodes[on, 0] * boundary.normals[on, 0] + alpha * data[on]
        source = 2 - (k * op.source_nodes[:, 0]) ** 2
        assert error(op.solve(data, source)(x), x[:, 0] ** 2) < op.tol


def test_the_zones_around_a_jump_in_a_file_of_version_1():
    """A regular tetrahedron with one face at 1 has u = 1/4 at its centre."""
    op = mb.load(SAVED / "1-jumps.madbno")
    sol = op.solve({"lid": 1, "wall": 0})
    assert sol([0, 0, 0]) == pytest.approx(1 / 4, abs=0.01)
    # Beside the middle of an edge, u is linear in the angle between the faces.
    assert sol([0.499, 0, 0]) == pytest.approx(1 / 2, abs=0.05)
    with pytest.warns(mb.AccuracyWarning, match="diverges"):
        sol.flux("lid")


def test_the_fins_and_the_absorbers_in_files_of_version_3():
    sol = mb.load(SAVED / "3-fins.madbno").solve(dict.fromkeys(FACES, 0) | {"top": 1})
    assert sol([0.5, 0.5, 0.5]) == pytest.approx(1 / 6, abs=1e-4)
    # k = 5.3 is near the lowest eigenfrequency within the cube, 5.44.
    op, u = mb.load(SAVED / "3-scatterer.madbno"), PointSource(5.3, [0.1] * 3, radiates=True)
    x = 2 * directions(20)
    assert error(op.solve(flux_of(u, op.boundary))(x), u(x)) < 0.03


def test_the_floating_part_in_a_file_of_version_4():
    sol = mb.load(SAVED / "4-floating.madbno").solve({"wire": 2 * np.pi, "boundary": 0})
    assert sol([[1, 0], [0, 1.5]]) == pytest.approx(np.log([2, 2 / 1.5]), rel=1e-2)


def test_the_lossy_wave_in_a_file_of_version_5():
    sol = mb.load(SAVED / "5-lossy.madbno").solve(1)
    assert sol([0, 0]) == pytest.approx(1 / special.jv(0, 2.5 + 1j), rel=1e-2)


@pytest.mark.parametrize(
    ("name", "inside"), [("5-rod", 1 / 2), ("5-sphere", 3 / 5), ("5-facets", 0.604)]
)
def test_the_materials_in_files_of_version_5(name, inside):
    """Bodies with three times the coefficient around them. The icosahedron's is from a fine fit."""
    op = mb.load(SAVED / f"{name}.madbno")
    along = np.eye(op.domain.dim)[0]
    sol = op.solve(source=mb.UniformField(along))
    assert sol.gradient(0.1 * along)[0] == pytest.approx(inside, rel=0.02)


def test_the_refined_mesh_in_a_file_of_version_6():
    op = mb.load(SAVED / "6-cube.madbno")
    before = repr(op)
    assert op.solve(1).flux("boundary") == pytest.approx(4 * np.pi * CUBE_CAPACITANCE, rel=op.tol)
    assert repr(op) == before


def test_the_curved_faces_in_a_file_of_version_6():
    op = mb.load(SAVED / "6-cylinder.madbno")
    x = op.boundary.nodes[op.boundary.mask("side")]
    assert np.hypot(x[:, 0], x[:, 1]) == pytest.approx(1, rel=1e-8)
    u = PointSource(0, (0.1, 0, 0.5))
    assert op.solve(u)([2, 0, 1]) == pytest.approx(u(np.array([2, 0, 1])), rel=op.tol)


OTHERS = ["4-floating", "5-lossy", "5-rod", "5-sphere", "6-cube", "6-cylinder"]
MIGRATED = ["3-scatterer", "3-fins", "4-sheets", "5-facets"]


@pytest.mark.parametrize("name", MIGRATED)
def test_older_boundary_elements_keep_their_problem_and_their_nodes(tmp_path, name):
    old, new = SAVED / f"{name}.madbno", tmp_path / "op"
    mb.load(old).save(new)
    with np.load(old) as before, np.load(new) as after:
        first, second = (json.loads(archive["header.json"]) for archive in (before, after))
    assert (first["equation"], first["degree"]) == (second["equation"], second["degree"])
    first, second = mb.load(old), mb.load(new)
    assert repr(first) == repr(second)
    np.testing.assert_array_equal(first.boundary.nodes, second.boundary.nodes)


@pytest.mark.parametrize("name", sorted({*FILES, *OTHERS} - {*MIGRATED}))
def test_saving_again_gives_the_same_keys_and_arrays(tmp_path, name):
    old, new = SAVED / f"{name}.madbno", tmp_path / "op"
    mb.load(old).save(new)
    with np.load(old) as before, np.load(new) as after:
        newest = json.loads(before["header.json"]) | {"version": 6}
        assert json.loads(after["header.json"]) == newest
        for member in set(before) - {"header.json"}:
            np.testing.assert_array_equal(after[member], before[member], strict=True)


def test_a_damaged_or_newer_file_is_named(tmp_path):
    path = tmp_path / "op"
    mb.load(SAVED / "1-mapped.madbno").save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    flipped = bytearray(whole)
    flipped[whole.index(max(members.values(), key=len)[-64:])] ^= 1
    for data in (b"", b"text", whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="op is damaged, or is not a saved operator"):
            mb.load(path)
    header = json.loads(members["header.json"])
    changes = [
        ({"version": 99}, "version 99.*newer madbno"),
        ({"equation": {"name": "Popen", "arguments": {}}}, "damaged"),
        ({"format": "another"}, "not a saved operator"),
    ]
    for change, message in changes:
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in (members | {"header.json": json.dumps(header | change)}).items():
                archive.writestr(name, data)
        with pytest.raises(ValueError, match=message):
            mb.load(path)


@pytest.mark.parametrize(("column", "change"), [(0, 1), (2, 10**6), (3, -(10**6))])
def test_steps_that_do_not_fit_their_file_are_damage(tmp_path, column, change):
    with (
        zipfile.ZipFile(SAVED / "2-wave.madbno") as old,
        zipfile.ZipFile(tmp_path / "op", "w") as new,
    ):
        for name in set(old.namelist()) - {"fit/steps.npy"}:
            new.writestr(name, old.read(name))
        steps = np.load(old.open("fit/steps.npy"))
        steps[3, column] += change
        with new.open("fit/steps.npy", "w") as member:
            np.save(member, steps)
    with pytest.raises(ValueError, match="op is damaged"):
        mb.load(tmp_path / "op")


def with_member(tmp_path, source, name, change):
    with zipfile.ZipFile(SAVED / f"{source}.madbno") as old:
        members = {own: old.read(own) for own in old.namelist()}
    with zipfile.ZipFile(tmp_path / "op", "w") as new:
        for own, data in (members | {name: change(members[name])}).items():
            new.writestr(own, data)
    return tmp_path / "op"


def huge_shape(_):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    )
    return header.getvalue()


@pytest.mark.parametrize(
    ("source", "name", "change"),
    [
        ("2-wave", "fit/entries.npy", huge_shape),
        ("1-jumps", "stations/cell.npy", lambda data: data[:-8] + b"\x7f" * 8),
        *(
            (source, "header.json", lambda data, key=key: data.replace(key, key + b"9999999"))
            for source, key in (
                ("2-wave", b'"length": '),
                ("2-wave", b'"order": '),
                ("1-jumps", b'"count": '),
                ("5-sphere", b'"grids": ['),
            )
        ),
    ],
)
def test_a_huge_size_is_damage(tmp_path, source, name, change):
    with pytest.raises(ValueError, match="op is damaged"):
        mb.load(with_member(tmp_path, source, name, change))


def test_a_huge_member_is_damage_and_a_packed_archive_is_not(tmp_path):
    with (
        zipfile.ZipFile(SAVED / "2-wave.madbno") as old,
        zipfile.ZipFile(tmp_path / "packed", "w", zipfile.ZIP_DEFLATED) as packed,
        zipfile.ZipFile(tmp_path / "op", "w") as huge,
    ):
        for name in old.namelist():
            packed.writestr(name, old.read(name))
            huge.writestr(name, old.read(name))
        huge.getinfo("fit/entries.npy").file_size = 2**50
    assert mb.load(tmp_path / "packed").tol == mb.load(SAVED / "2-wave.madbno").tol
    with pytest.raises(ValueError, match=r"op is damaged.*declares"):
        mb.load(tmp_path / "op")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    op, path = mb.load(SAVED / "1-mapped.madbno"), tmp_path / "op"
    path.write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        op.save(path)
    engine_of(op).system.fit = object()
    with pytest.raises(TypeError, match="trainer of your own"):
        op.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("op", "old")]
