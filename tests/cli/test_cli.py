import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import madbno as mb
from madbno.cli._expressions import formula
from madbno.cli._main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plate.csv").write_text("x,y,part\n0,0,floor\n2,0,right\n2,1,roof\n0,1,left\n")

    def call(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_from_a_file_to_every_output_in_one_command(run):
    outputs = "-o u.npy -o u.csv -o u.vtu -o u.PNG"
    status, out, err = run(
        "solve plate.csv --neumann floor,roof --data right=4 --data 0 --source 2 "
        f"--tol 1e-6 --grid 5 {outputs}"
    )
    assert (status, err) == (0, "")
    assert out.startswith("Solution(Laplace(), error=")
    np.testing.assert_allclose(
        np.load("u.npy"), np.tile(np.linspace(0, 2, 5)[:, None] ** 2, 5), atol=1e-5
    )
    table = np.genfromtxt("u.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["u"], table["x"] ** 2, atol=1e-5)
    np.testing.assert_allclose(meshio.read("u.vtu").point_data["u"], table["u"])
    assert imread("u.PNG").std() > 0.1


def test_a_half_space_is_learned_saved_described_and_solved(run):
    where = "--exterior --half-space 0,0.5=0,1=sea --half-space 1,0=1,0 --neumann plane"
    assert run(f"learn plate.csv {where} --yukawa 1 --tol 1e-6 -o op.madbno")[::2] == (0, "")
    assert "plane: Neumann, 0 nodes\nsea: Dirichlet, 0 nodes" in run("info op.madbno")[1]
    Path("x.csv").write_text("3,1\n3,0.4\n")
    assert run("solve op.madbno --data 0 --charge 3,2=1 --points x.csv -o u.npy")[::2] == (0, "")
    plate = mb.rectangle((0, 0), (2, 1)).exterior()
    poles = mb.PointSources([(3, 2), (-1, 2), (3, -1), (-1, -1)], [1, 1, -1, -1])
    exact = mb.learn(mb.Yukawa(1), plate).solve(0, poles)([3, 1])
    np.testing.assert_allclose(np.load("u.npy"), [exact, np.nan], rtol=1e-5)
    assert "takes POINT=NORMAL" in run("solve plate.csv --half-space 0,0 --data 0")[2]


def test_a_smoothed_scan_is_learned_saved_and_solved(run):
    import trimesh

    trimesh.creation.icosphere(1).export("ball.stl")
    Path("at.csv").write_text("x,y,z\n2,0,0\n")
    assert run("learn ball.stl --smooth --exterior -o ball.madbno")[0] == 0
    assert run("solve ball.madbno --data 1 --points at.csv -o u.npy")[0] == 0
    assert np.load("u.npy") == pytest.approx(0.5, rel=1e-3)


def test_points_and_values_come_from_tables(run):
    assert run("learn plate.csv --tol 1e-6 --nodes nodes.csv -o op.madbno")[0] == 0
    x, y = np.loadtxt("nodes.csv", delimiter=",", skiprows=1).T
    Path("at.csv").write_text("Probes\nname;Y (m);X (m)\na;0,25;1,5\nb;0,5;1\n", "utf-16")
    floor = x[y < 1e-12]

    def solved(table, header="", flags="--data g.csv"):
        np.savetxt("g.csv", table, delimiter=",", header=header, comments="")
        status, _, err = run(f"solve op.madbno {flags} --points at.csv -o u.npy")
        return err if status else np.load("u.npy")

    at_x, at_y = np.array([[1.5, 1], [0.25, 0.5]])
    for found, expected in (
        (solved(x), at_x),
        (solved([x]), at_x),
        (solved([x, y]), [at_x, at_y]),
        (solved(np.c_[x, y], "first,second"), [at_x, at_y]),
        (solved(np.c_[x, y, x * y], "x,y,u"), at_x * at_y),
        (solved(np.c_[x, y], "u_real,u_imag"), at_x + 1j * at_y),
        (solved(floor, "u", "--data floor=g.csv --data x"), at_x),
    ):
        np.testing.assert_allclose(found, np.array(expected), atol=1e-5, strict=True)
    assert f"a row for each of the {len(x)} nodes" in solved(x[1:])
    assert "of g.csv is at" in solved(np.c_[x, y, x][::-1], "x,y,u")
    assert "g.csv: in line 3, 'nan' is not a number" in solved(np.insert(x[1:], 2, np.nan))
    Path("at.csv").write_text("1,0.5,7\n")
    assert "3 columns of coordinates" in solved(x)


def test_learn_once_and_solve_a_batch(run):
    assert (
        run("learn plate.csv --helmholtz 1 --robin left=-1j --tol 1e-6 --nodes x.npy -o op.madbno")[
            0
        ]
        == 0
    )
    assert "left: Robin, alpha = " in run("info op.madbno")[1]
    np.save("batch.npy", np.outer([1, 2], np.exp(-1j * np.load("x.npy")[:, 0])))
    np.save("points.npy", [[1.0, 0.5], [9, 9]])
    assert (
        run("solve op.madbno --data batch.npy --data left=0 --points points.npy -o u.npy")[0] == 0
    )
    np.testing.assert_allclose(np.load("u.npy"), np.outer([1, 2], [np.exp(-1j), np.nan]), atol=1e-6)
    status, _, err = run("solve op.madbno --data sin(1e9*x**2)")
    assert (status, err.count("\n"), err[:28]) == (0, 1, "madbno: warning: the solutio")
    assert "fixed by the saved operator" in run("solve op.madbno --data 0 --tol 1e-3")[2]
    assert "fixed by the saved operator" in run("solve op.madbno --data 0 --yukawa 0")[2]


def test_a_batch_of_sources(run):
    assert run("learn plate.csv --tol 1e-4 --source-nodes y.npy -o op.madbno")[0] == 0
    x, y = np.load("y.npy").T
    np.save("f.npy", np.outer([1, 2], 2 * (x * (x - 2) + y * (y - 1))))
    assert run("solve op.madbno --data 0 --source f.npy --grid 3 -o u.npy")[::2] == (0, "")
    np.testing.assert_allclose(np.load("u.npy")[:, 1, 1], [0.25, 0.5], rtol=1e-4)


@pytest.mark.parametrize(
    ("plane", "message"), [("w", "takes x, y or z"), ("z=9", "misses"), ("z=1j", "misses")]
)
def test_a_wrong_plane_is_refused_before_anything_is_written(run, tmp_path, plane, message):
    saved = shlex.quote(str(Path(__file__).parents[1] / "saved" / "1-solid.madbno"))
    assert message in run(f"solve {saved} --data 1 --plane {plane} -o u.npy -o u.png")[2]
    assert [path.name for path in tmp_path.iterdir()] == ["plate.csv"]


def test_the_readmes_command(run, tmp_path):
    root = Path(__file__).parents[2]
    (line,) = re.findall(
        r"^madbno (solve .*)", (root / "README.md").read_text(encoding="utf-8"), re.M
    )
    assert run(line.replace("examples", shlex.quote(str(root / "examples"))))[::2] == (0, "")
    assert imread(tmp_path / "plate.png").std() > 0.1


def test_info(run):
    assert run("info plate.csv")[1].splitlines() == [
        "dimension: 2",
        "area: 2",
        "bounds: (0, 0) to (2, 1)",
        "parts: floor, right, roof, left",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "madbno", "info"], capture_output=True, text=True, check=True
    )
    assert [line.split(":")[0] for line in done.stdout.splitlines()[:4]] == [
        "threads",
        "cpu",
        "tree",
        "cuda",
    ]


def test_help_goes_to_a_pipe_of_any_encoding(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    with pytest.raises(SystemExit, match="0"):
        main(["solve", "--help"])
    assert rb"\u0394u" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("info absent.stl", "absent.stl: No such file"),
        ("info absent.madbno", "No such file"),
        ("solve plate.csv --data left=1", "no --data for 'floor', 'right', 'roof'"),
        ("solve plate.csv --data lift=1 --data 0", "no part 'lift'; the parts are"),
        ("solve plate.csv --data 1 --data 2", "twice"),
        ("solve plate.csv --data z", "z is none of x, y"),
        ("solve plate.csv --data 1/0 --tol 1e-2", "must be finite"),
        ("solve plate.csv --data absent.npy", "No such file"),
        ("solve plate.csv --data 0 -o u.txt", "must end in one of"),
        ("solve plate.csv --data 0 -o absent/u.npy", "no such folder"),
        ("solve plate.csv --data 0 -o ./plate.csv", "would replace an input"),
        ("solve plate.csv --data 0 --grid 10000000", "GB"),
        ("solve plate.csv --data 0 --tol small", "invalid float"),
        ("solve plate.csv --data 0 --plane z -o u.npy -o u.png", "in 3D"),
        ("solve plate.csv --data 0 --plane z -o u.npy", "for a picture"),
        ("learn plate.csv -o op --nodes x.png", "must end in one of .npy, .csv"),
        ("learn plate.csv -o op --nodes x.npy --source-nodes ./x.npy", "given twice"),
        ("learn plate.csv --exterior -o op --source-nodes x.npy", "bounded domain"),
        ("learn plate.csv --helmholtz -1 -o op", "positive"),
        ("learn plate.csv --robin 3 -o op", "PART=ALPHA"),
        ("learn plate.csv -o plate.msh", "no name for an operator"),
    ],
)
def test_an_error_is_one_line(run, line, message, tmp_path):
    status, out, err = run(line)
    assert status != 0
    assert (out, err.count("\n"), err[:14]) == ("", 1, "madbno: error:")
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["plate.csv"]


def test_expressions():
    x = np.array([[1.0, 2, 3], [-2, 0.5, 0]])
    found = formula("-x^2 + 2*sin(pi*y)/e**z + atan2(y, x) + 1j*max(x, 0)", 3)(x)
    a, b, c = x.T
    np.testing.assert_allclose(
        found, -(a**2) + 2 * np.sin(np.pi * b) / np.exp(c) + np.arctan2(b, a) + [1j, 0]
    )
    assert formula("9^9^9", 2) == np.inf


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "open('a')",
        "[x]",
        "'a'",
        "lambda: 1",
        "sin(x, y)",
        "sin(x=1)",
        "x if y else 1",
        "",
        "(" * 500,
        "-" * 1999 + "1",
        "1" + "0" * 400,
    ],
    ids=lambda text: text[:16],
)
def test_only_arithmetic_is_worked_out(text):
    with pytest.raises(ValueError, match="cannot read the expression"):
        formula(text, 2)


def test_the_summary_as_text_and_as_json(run):
    line = "solve plate.csv --neumann floor,roof --data right=4 --data 0 --tol 1e-6"
    text = run(line + " -o summary.json")[1].splitlines()
    assert {"flux through right: 2", "flux through left: -2"} < set(text)
    assert re.fullmatch(r"u: from \S+ to 4", text[1])
    found = json.loads(run(line + " --json")[1])
    assert found == json.loads(Path("summary.json").read_text())
    assert found["flux"] == pytest.approx({"floor": 0, "right": 2, "roof": 0, "left": -2})
    assert found["range"] == pytest.approx({"of": "u", "min": 0, "max": 4}, abs=1e-6)
    assert 0 < found["error"] < found["tol"] == 1e-6
    status, out, err = run("solve plate.csv --data roof=1 --data 0 --tol 1e-3")
    assert (status, err, out.count("diverges")) == (0, "", 3)


def test_new_parts_floating_parts_and_point_sources(run):
    problem = "plate.csv --part 'pad=0.5<x<1.5 & y>0.99' --neumann roof --floating pad --tol 1e-5"
    assert run(f"learn {problem} -o op.madbno")[::2] == (0, "")
    assert "pad: floating" in run("info op.madbno")[1]
    sources = "--charge 1,0.5=2 --dipole 0.5,0.5=0.1,0 --source 1"
    flux = json.loads(run(f"solve op.madbno --data pad=3 --data 0 {sources} --json")[1])["flux"]
    assert flux["pad"] == 3
    assert sum(flux.values()) == pytest.approx(0, abs=1e-4)
    assert "needs 2 numbers" in run("solve op.madbno --data 0 --charge 1=2")[2]
    assert "is for --helmholtz" in run("solve op.madbno --data 0 --far-field 8 --json")[2]


def test_a_far_field_obeys_the_optical_theorem(run):
    problem = "plate.csv --exterior --helmholtz 2 --tol 1e-4 --data 0 --plane-wave 1,0"
    out = run(f"solve {problem} --far-field 60 --json --scattered --grid 3 -o u.npy")[1]
    values = json.loads(out)["far_field"]["values"]
    far = np.add(values["real"], 1j * np.array(values["imag"]))
    assert (abs(far) ** 2).mean() == pytest.approx(-(1j**0.5 * far[0]).real / np.pi**0.5, rel=1e-4)


def test_info_lists_the_groups_of_a_file(run):
    Path("a.obj").write_text(
        "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\ng a\nf 1 2 3\ng b\nf 1 2 4\nf 1 3 4\nf 2 3 4"
    )
    assert "parts: boundary\ngroups: a, b" in run("info a.obj")[1]
    assert run("info a.obj --groups")[1].endswith("parts: a, b\n")
