import functools
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cases import SHAPES, error, run_python
from solids import SOLIDS

import madbno as mb
from madbno import _storage

SAVED = Path(__file__).with_name("saved")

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
    "solid": lambda: mb.learn(mb.Laplace(), SOLIDS["bubble"](), neumann="bubble", tol=1e-2),
}


def answers(op):
    x = op.boundary.nodes[::37] - 0.15 * op.boundary.normals[::37]
    data = op.boundary.normals[:, 0] if op._model.problem.floats else op.boundary.nodes[:, 0] ** 2
    source = (
        None
        if op.domain.measure == np.inf
        else op.source_nodes[:, 1] * (not op._model.problem.floats)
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
    for loaded in map(mb.load, sorted(tmp_path.iterdir())):
        assert repr(loaded) == repr(op)
        np.testing.assert_allclose(answers(loaded), before, rtol=1e-9, atol=1e-11)
    assert_nothing_is_left_out(op, set())


def assert_nothing_is_left_out(item, seen):
    """A new attribute is a new format version."""
    if isinstance(item, list | tuple):
        for member in item:
            assert_nothing_is_left_out(member, seen)
    elif (kind := _storage.KINDS.get(type(item).__name__)) and id(item) not in seen:
        seen.add(id(item))
        for name, value in vars(item).items():
            if name in kind.fields + kind.if_built:
                assert_nothing_is_left_out(value, seen)
            else:
                assert isinstance(getattr(type(item), name, None), functools.cached_property), name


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


@pytest.mark.parametrize("name", ["plane-1.madbno", "space-1.madbno"])
def test_files_of_version_1_still_open(name):
    op = mb.load(SAVED / name)
    x = np.array([[0.5, 0.25, 0.1], [0.1, 0.6, 0.2]])[:, : op.domain.dim]
    sol = op.solve(lambda y: y[:, 0] + (y**2).sum(axis=1), 2 * op.domain.dim)
    assert error(sol(x), x[:, 0] + (x**2).sum(axis=1)) < op.tol
    assert sum(map(sol.flux, op.domain.parts)) == pytest.approx(
        2 * op.domain.dim * op.domain.measure, rel=op.tol
    )
    assert error(op.plan(x)(op.boundary.nodes[:, 0]), x[:, 0]) < op.tol


def test_a_damaged_or_newer_file_is_named(tmp_path):
    whole, path = (SAVED / "plane-1.madbno").read_bytes(), tmp_path / "op"
    with zipfile.ZipFile(SAVED / "plane-1.madbno") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    flipped = bytearray(whole)
    flipped[whole.index(max(members.values(), key=len)[-64:])] ^= 1
    for data in (b"", b"text", whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="op is damaged, or is not a saved operator"):
            mb.load(path)
    header = json.loads(members["header.json"])
    changes = [
        ({"version": 2}, "version 2.*newer madbno"),
        ({"objects": [{"kind": "Popen", "fields": {}}]}, "damaged"),
    ]
    for change, message in changes:
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in (members | {"header.json": json.dumps(header | change)}).items():
                archive.writestr(name, data)
        with pytest.raises(ValueError, match=message):
            mb.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    op, path = mb.load(SAVED / "plane-1.madbno"), tmp_path / "op"
    path.write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        op.save(path)
    op._model.fit = object()
    with pytest.raises(TypeError, match="trainer of your own"):
        op.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("op", "old")]
