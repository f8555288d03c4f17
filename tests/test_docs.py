"""The examples, and the code in the README and the manual, run and are right."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import madbno as mb

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


def test_elements_that_are_coupled_to_the_open_plane_converge_at_the_second_order():
    found = runpy.run_path(str(ROOT / "examples/coupling.py"))
    coarse, fine = found["errors"][1:]
    assert 3.6 < coarse / fine < 4.4
    assert found["far"] == pytest.approx(1 / 3, abs=2e-3)


EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "coupling")
# Those with a picture in the manual, and the tolerance of each.
GALLERY = {
    "capacitance_matrix": 1e-8,
    "scattering": 1e-6,
    "airfoil": 1e-4,
    "cavity": 1e-8,
    "stress_concentration": 1e-5,
    "stiffest_shaft": 1e-5,
    "added_mass": 1e-3,
    "solvation": 1e-8,
    "lead_field": 1e-8,
}


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda p: p.stem)
def test_examples_print_small_errors(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script))
    errors = re.findall(r"error\D+(\d[\d.]*e[-+]\d+)", capsys.readouterr().out)
    assert errors
    assert max(map(float, errors)) < GALLERY.get(script.stem, 1e-8)
    assert (tmp_path / f"{script.stem}.png").exists() == (script.stem in ("demo", *GALLERY))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "files", "printed"),
    [
        ("solvation", ["1bpi.vert", "1bpi.pqr"], r"energy -35[1-4]\.\d"),
        ("lead_field", ["outer_skin.tri", "outer_skull.tri", "inner_skull.tri"], r"\(1000, 64\)"),
    ],
)
def test_examples_on_real_files(
    script, files, printed, geometry_dir, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, *(str(geometry_dir / name) for name in files)])
    runpy.run_path(str(ROOT / f"examples/{script}.py"))
    assert re.search(printed, capsys.readouterr().out)


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda p: p.stem)
def test_pages_run_and_print_what_they_say(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code(page), str(page), "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code(page), re.M)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_each_entry_of_the_gallery_has_its_picture():
    entries = (ROOT / "docs/gallery.md").read_text(encoding="utf-8").split("\n## ")[1:]
    pictures = [re.search(r"!\[.*\]\((\w+)\.png\)", entry)[1] for entry in entries]
    assert sorted(pictures) == sorted(GALLERY)


def test_every_link_leads_to_a_file_and_a_heading():
    others = ["CONTRIBUTING.md", "CHANGELOG.md", "csrc/README.md", "madbno/saved/README.md"]
    for page in [*PAGES, *(ROOT / name for name in others)]:
        links = re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page.name, name, anchor)


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = set(mb.__all__)
    for kind in (mb.Domain, mb.Boundary, mb.Operator, mb.Solution, mb.Plan):
        names |= {name for name in vars(kind) if not name.startswith("_")}
    assert [name for name in sorted(names) if not re.search(rf"[`.]{name}\b", manual)] == []
