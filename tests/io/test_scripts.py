"""A gmsh script changes nothing outside its scratch folder, unless it is trusted."""

import subprocess
import sys

import pytest

import madbno as mb
from madbno.cli._main import main
from madbno.io import _gmsh_worker

SQUARE = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\n'


@pytest.fixture
def folder(tmp_path):
    """Its name would end a string in a script. Nothing in it may change."""
    folder = tmp_path / 'Ann\'s "plates" 100%'
    folder.mkdir()
    (folder / "notes.txt").write_text("mine")
    return folder


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.parent.rglob("*")}


def read(folder, script, **options):
    (folder / "a.geo").write_text(script)
    before = contents(folder)
    try:
        return mb.read(folder / "a.geo", **options)
    finally:
        assert options or contents(folder) == before


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ('SystemCall "touch @/ran";', "SystemCall"),
        ('System /* ; */ StrCat("touch ", "@/ran");', "System"),
        ("NonBlockingSystemCall 'touch @/ran';", "NonBlockingSystemCall"),
        ('OnelabRun("a", "touch @/ran");', "OnelabRun"),
        ('S2N[StrCat("System", "Call")] "touch @/ran";', "S2N"),
        ('Field[1] = ExternalProcess; Field[1].CommandLine = "touch @/ran";', "ExternalProcess"),
        ('Printf("a") > "@/ran";', "Printf"),
        ('name = "@/ran"; Printf("%g", (1 > 0)) >> name;', "Printf"),
        ('Save "@/ran.msh";', "Save"),
        ('Save "' + "../" * 40 + '@/ran.msh";', "Save"),
        ('View "a" {SP(0, 0, 0){1};}; Save View[0] "@/ran.pos";', "Save"),
        ('Print "@/ran.msh";', "Print"),
        ('CreateDir "@/ran";', "CreateDir"),
        ('General.LogFileName = "@/ran";', "LogFileName"),
        ('Plugin(Bubbles).OutputFile = "@/ran";', "OutputFile"),
        ('Printf("Exit;") > "a.geo.opt";', "Printf"),
    ],
    ids=lambda value: value[:16],
)
def test_a_statement_that_acts_is_refused_by_name(folder, statement, named):
    with pytest.raises(mb.GeometryError, match=rf"{named} on line 3 of a.geo.*trusted=True \(--"):
        read(folder, SQUARE + statement.replace("@", str(folder.parent)))


@pytest.mark.parametrize(
    "script",
    [
        'Include "other.txt";',
        'Merge StrCat("oth", "er.txt");',
        'Printf(\'SystemCall "touch @/ran";\') > "other.txt";\nInclude "other.txt";',
    ],
)
def test_so_is_one_in_a_file_that_is_included_merged_or_written(folder, script):
    (folder / "other.txt").write_text(f'SystemCall "touch {folder.parent}/ran";')
    with pytest.raises(mb.GeometryError, match=r"SystemCall on line 1 of other\.txt"):
        read(folder, SQUARE + script.replace("@", str(folder.parent)))


def test_an_ordinary_script_reads_writes_and_only_mentions_commands(folder):
    (folder / "sizes.txt").write_text("2 3")
    (folder / "side.geo").write_text("side = 5;")
    (folder / "side.geo.opt").write_text(f'SystemCall "touch {folder.parent}/ran";')
    script = """
        SetFactory("OpenCASCADE"); // SystemCall "a";
        Merge "side.geo";
        System = 1; Print.Width = 100;
        Macro Save
          sizes[] = ListFromFile("sizes.txt");
        Return
        Call Save;
        If (!FileExists("notes.txt"))
          SystemCall "touch ran";
        EndIf
        For i In {1:2}
          Printf("width%g = %g;", i, sizes[i - 1]) >> "widths.geo";
        EndFor
        Include "widths.geo";
        Rectangle(1) = {0, 0, 0, System * side * width1, width2};
        CreateDir "out"; Save "out/plate.brep"; Printf("lost") > "notes.txt";
        Delete {Surface{1};}
        plate[] = ShapeFromFile("out/plate.brep");
        Physical Curve("Save the SystemCall") = Boundary{Surface{plate[0]};};
        SetName "../elsewhere";
        Mesh 2; Save StrCat(StrPrefix(General.FileName), ".msh");
    """
    domain = read(folder, script)
    assert (domain.measure, domain.parts) == (pytest.approx(30), ("Save the SystemCall",))
    with pytest.raises(mb.GeometryError, match=r"line 24.*syntax error"):
        read(folder, script + "\nLine(1) = {1, ;")


def test_a_trusted_script_acts_as_it_would_in_gmsh(folder, monkeypatch, capsys):
    script = """
        SystemCall "echo 'side = 3;' > side.geo";
        Include "side.geo";
        SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, side, side};
        Printf("yours") > StrCat(CurrentDirectory, "notes.txt");
        Mesh 2; Save "a.msh";
    """
    assert read(folder, "\ufeff" + script, trusted=True).measure == pytest.approx(9)
    assert (folder / "notes.txt").read_text() == "yours\n"
    assert (folder / "a.msh").read_text().startswith("$MeshFormat")
    monkeypatch.chdir(folder)
    assert (main(["info", "a.geo"]), main(["info", "a.geo", "--trusted"])) == (1, 0)
    out, err = capsys.readouterr()
    assert ("area: 9" in out, "--trusted" in err) == (True, True)
    with pytest.raises(TypeError, match="True or False"):
        mb.read("a.geo", trusted="no")


@pytest.mark.parametrize(("shape", "dim"), [("Rectangle", 2), ("Box", 3)])
def test_the_scale_of_the_mesh_is_that_of_the_domain(folder, shape, dim):
    sides = ", ".join(["1000"] * dim)
    script = f'SetFactory("OpenCASCADE"); {shape}(1) = {{0, 0, 0, {sides}}};'
    assert read(folder, script + "Mesh.ScalingFactor = 2e-3;").measure == pytest.approx(2**dim)


def test_linux_itself_confines_the_worker(folder):
    program = """if True:
        import ctypes, os, runpy, subprocess, sys
        if sys.platform != "linux" or ctypes.CDLL(None).syscall(444, None, 0, 1) < 1:
            sys.exit(77)
        runpy.run_path(sys.argv[1])["_confine"](".")
        for act in ('open("in", "w")', 'open("../out", "w")', 'subprocess.run("/bin/true")'):
            try:
                print(bool(eval(act)))
            except PermissionError:
                print(False)
    """
    command = [sys.executable, "-c", program, _gmsh_worker.__file__]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this system has no Landlock")
    assert done.stdout.split() == ["True", "False", "False"], done.stderr
