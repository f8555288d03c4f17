import numpy as np
import pytest

import madbno as mb
from madbno.api._domain import region_of
from madbno.io import _gmsh_files

PLATE = """
Point(1) = {0, 0, 0, .5}; Point(2) = {3, 0, 0, .5};
Point(3) = {3, 2, 0, .5}; Point(4) = {0, 2, 0, .5};
Point(5) = {1, 1, 0}; Point(6) = {1.5, 1, 0, .15}; Point(7) = {1, 1.5, 0, .15};
Point(8) = {.5, 1, 0, .15}; Point(9) = {1, .5, 0, .15};
Point(10) = {2.2, .5, 0, .5}; Point(11) = {2.2, 1.5, 0, .5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Line(9) = {10, 11};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {-4, -3, -2, -1}; Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
Curve{9} In Surface{1};
Physical Curve("entrée") = {4}; Physical Curve(7) = {2}; Physical Curve("hole") = {5:8};
Physical Curve("ends") = {2, 4}; Physical Curve("inside") = {9};
Physical Surface("a") = {1}; Physical Surface("b") = {1};
"""
PARTS = {"entrée", "7", "hole", "ends", "boundary"}

BLOCK = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1}; Coherence;
Physical Surface("left") = {1}; Physical Surface("between") = {2}; Physical Volume(1) = {1, 2};
Mesh.MeshSizeMin = 0.6;
"""


def mesh_of(folder, script, dim, **options):
    from madbno.geometry._gmsh import gmsh_model

    (folder / "made.geo").write_text(script + "\n", encoding="utf-8")
    settings = {
        "Mesh.MeshSizeFromPoints": 1,
        "Mesh.MeshSizeExtendFromBoundary": 1,
        "Geometry.Tolerance": 1e-8,
    }
    with gmsh_model(settings | {f"Mesh.{name}": value for name, value in options.items()}) as gmsh:
        gmsh.merge(str(folder / "made.geo"))
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(folder / "made.msh"))
    return folder / "made.msh"


def test_a_script_keeps_its_curves_and_writes_nothing(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/plate.geo").write_text(PLATE + 'Mesh 2; Save "inner.msh";', encoding="utf-8")
    (tmp_path / "MAIN.GEO").write_text(
        'Include "parts/plate.geo";\r\nSave "outer.msh";', encoding="utf-16"
    )
    before = sorted(tmp_path.rglob("*"))
    domain = mb.read(tmp_path / "MAIN.GEO")
    assert sorted(tmp_path.rglob("*")) == before
    assert domain.measure == pytest.approx(6 - np.pi / 4, rel=1e-13)
    assert set(domain.parts) == PARTS

    op = mb.learn(mb.Laplace(), domain, tol=1e-6)
    assert np.array_equal(
        op.boundary.mask("ends"), op.boundary.mask("7") | op.boundary.mask("entrée")
    )
    logarithm = dict.fromkeys(domain.parts, lambda x: np.log(np.hypot(*(x - 1).T)))
    assert op.solve(logarithm).flux("hole") == pytest.approx(-2 * np.pi, rel=1e-6)
    assert op.solve({"ends": 1, "hole": 1, "boundary": 1})([2, 1]) == pytest.approx(1)
    with pytest.raises(ValueError, match="differs from another part's, and they overlap at"):
        op.solve({"ends": 1, "7": 2, "hole": 1, "boundary": 1})


@pytest.mark.parametrize(
    ("version", "binary", "order", "quadrilaterals"),
    [(2.2, 0, 1, 0), (2.2, 1, 2, 1), (4.1, 0, 2, 0), (4.1, 1, 1, 1), (4.1, 0, 3, 0)],
)
def test_meshes_in_the_plane(tmp_path, version, binary, order, quadrilaterals):
    path = mesh_of(
        tmp_path,
        PLATE,
        2,
        MshFileVersion=version,
        Binary=binary,
        ElementOrder=order,
        RecombineAll=quadrilaterals,
    )
    domain = mb.read(path)
    assert set(domain.parts) == PARTS
    polygon = 6 - 3 * np.sin(np.pi / 12)
    assert domain.measure == pytest.approx(polygon if order == 1 else 6 - np.pi / 4, rel=2e-6)
    assert len(region_of(domain).outline.edges) == 4 + 24
    if order == 1:
        assert mb.read(path, smooth=True).measure == pytest.approx(6 - np.pi / 4, rel=1e-6)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(mb.GeometryError, match="truncated"):
        mb.read(path)


def test_a_mesh_of_lines_alone_and_a_spline(tmp_path):
    script = PLATE.replace('Physical Curve("inside") = {9};', "Physical Curve(80) = {1, 3};")
    assert mb.read(mesh_of(tmp_path, script, 1)).measure == pytest.approx(
        6 - 3 * np.sin(np.pi / 12)
    )
    points = "Point(1) = {0, 0, 0}; Point(2) = {1, 1, 0}; Point(3) = {2, 0, 0};"
    (tmp_path / "a.geo").write_text(points + "Bezier(1) = {1:3}; Line(2) = {3, 1};")
    assert mb.read(tmp_path / "a.geo").measure == pytest.approx(2 / 3, rel=1e-12)


@pytest.mark.parametrize(
    "options",
    [None, {"ElementOrder": 2, "Binary": 1}, {"SubdivisionAlgorithm": 2, "MshFileVersion": 2.2}],
)
def test_volumes_give_their_outer_surface(tmp_path, options):
    path = mesh_of(tmp_path, BLOCK, 3, **options or {})
    domain = mb.read(path if options else tmp_path / "made.geo")
    assert (domain.measure, domain.parts, len(region_of(domain).faces)) == (
        pytest.approx(2),
        ("left", "boundary"),
        6,
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geo", "Point(1) = {0, 0, 0};\nLine(1) = {1, ;", "line 2.*syntax error"),
        ("a.geo", "Exit;", "calls Exit"),
        ("a.geo", 'Include "a.geo";', "includes itself"),
        (
            "a.geo",
            "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};",
            r"is open at \(",
        ),
        ("a.msh", "Point(1) = {0, 0, 0};", r"does not begin with \$MeshFormat"),
        (
            "a.msh",
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9000000000\n$EndNodes\n",
            "counts 9,000,000,000",
        ),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(mb.GeometryError, match=message):
        mb.read(tmp_path / name)


def test_a_script_that_never_ends_and_a_gmsh_that_does_not_load(tmp_path, monkeypatch):
    (tmp_path / "a.geo").write_text("Sleep 1000;")
    with monkeypatch.context() as patch:
        patch.setattr(_gmsh_files, "MOST_SECONDS", 1)
        with pytest.raises(mb.GeometryError, match="limit of 1 s"):
            mb.read(tmp_path / "a.geo")
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"libGLU.*apt-get"):
        mb.read(tmp_path / "a.geo")


SQUARE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
"""


@pytest.mark.parametrize("version", [None, 2.2, 4.1])
def test_an_entity_with_a_minus_sign_stays_in_its_group(tmp_path, version):
    def read(script, dim):
        path = mesh_of(tmp_path, script, dim, MshFileVersion=version or 4.1)
        return mb.read(path if version else tmp_path / "made.geo")

    domain = read(SQUARE + 'Physical Curve("hot") = {2, -3}; Physical Surface(9) = {-1};', 2)
    sol = mb.learn(mb.Laplace(), domain, tol=1e-4).solve({"hot": 1, "boundary": 0})
    assert sol([0.5, 0.5]) == pytest.approx(0.5, abs=1e-4)
    assert read(BLOCK.replace('"left") = {1}', '"left") = {-1}'), 3).parts == ("left", "boundary")


BOWL = """
Point(1) = {0, 0, 0, .4}; Point(2) = {1, 0, 0, .4}; Point(3) = {0, 1, 0, .4};
Point(4) = {-1, 0, 0, .4}; Point(5) = {0, -1, 0, .4}; Point(6) = {0, 0, -1, .4};
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4}; Circle(10 + i) = {2 + i, 1, 6};
EndFor
For i In {0:3}
  Curve Loop(10 + i) = {1 + i, 10 + (i + 1) % 4, -(10 + i)};
  Surface(10 + i) = {10 + i} In Sphere {1};
EndFor
"""
DOME = """
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1, 0, Pi / 2}; Delete {Volume{1}; Surface{2};}
"""


def test_a_curved_surface_with_a_flat_rim_is_no_disk(tmp_path):
    for script in (BOWL, BOWL + "Mesh 2;", DOME):
        (tmp_path / "a.geo").write_text(script)
        with pytest.raises(mb.GeometryError, match="surface is not closed"):
            mb.read(tmp_path / "a.geo")
    lid = 'Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface("lid") = {1};'
    (tmp_path / "a.geo").write_text(BOWL + lid)
    domain = mb.read(tmp_path / "a.geo")
    assert (domain.dim, domain.measure) == (3, pytest.approx(2 * np.pi / 3, rel=1e-7))
    (tmp_path / "a.geo").write_text(SQUARE.replace("Plane Surface", "Surface"))
    assert mb.read(tmp_path / "a.geo").measure == pytest.approx(1)


@pytest.mark.parametrize(("order", "share"), [(1, 0.1), (2, 1e-3)])
def test_a_mesh_of_the_second_order_keeps_its_curves(tmp_path, order, share):
    script = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.4;'
    ball = mb.read(mesh_of(tmp_path, f"{script} Mesh.ElementOrder = {order};", 3))
    assert share / 10 < 1 - ball.measure / (4 * np.pi / 3) < share
    if order == 2:
        flux = mb.learn(mb.Laplace(), ball.exterior()).solve(1).flux("boundary")
        assert flux == pytest.approx(4 * np.pi, rel=1e-3)


def test_what_is_flat_is_said_to_be_taken_as_2d_and_a_wire_is_not_flattened(tmp_path):
    squares = "Rectangle(1) = {0, 0, 1, 1, 1}; Rectangle(2) = {2, 0, 1, 1, 1};"
    path = mesh_of(tmp_path, 'SetFactory("OpenCASCADE");' + squares, 2)
    with pytest.raises(mb.GeometryError, match="taken as 2D, and a domain must be one piece"):
        mb.read(path)
    wire = SQUARE.replace("{1, 1, 0}", "{1, 1, 0.5}").replace("Plane Surface(1) = {1};", "")
    with pytest.raises(mb.GeometryError, match="do not lie in a plane"):
        mb.read(mesh_of(tmp_path, wire, 1))


@pytest.mark.parametrize(
    "script",
    [
        'Include StrCat(CurrentDirectory, "../parts/square1.geo");',
        'name = Sprintf("../parts/square%g.geo", 1);\nInclude Str(name);',
    ],
)
def test_a_script_may_compute_the_names_of_the_files_that_it_includes(tmp_path, script):
    for folder in ("main", "parts"):
        (tmp_path / folder).mkdir()
    save = '\nMesh 2; Save StrCat(CurrentDirectory, "a.msh");\n'
    (tmp_path / "parts/square1.geo").write_text(SQUARE + save)
    (tmp_path / "main/a.geo").write_text(script + save)
    before = sorted(tmp_path.rglob("*"))
    assert mb.read(tmp_path / "main/a.geo").measure == pytest.approx(1)
    assert sorted(tmp_path.rglob("*")) == before
    (tmp_path / "parts/square1.geo").unlink()
    with pytest.raises(mb.GeometryError, match=f"open file '{tmp_path}/main/../parts/square1.geo"):
        mb.read(tmp_path / "main/a.geo")
