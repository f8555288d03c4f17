"""Groups, CAD shapes, molecular surfaces, and the meshes of other programs."""

import meshio
import numpy as np
import pytest
from cases import run_python
from solids import areas_of

import madbno as mb

CORNERS = np.vstack([np.zeros(3), np.eye(3)])
FACES = np.array([(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)])


def lines(rows, start=""):
    return "".join(f"{start}{' '.join(map(str, row))}\n" for row in rows)


def read(tmp_path, name, text, **options):
    (tmp_path / name).write_text(text)
    return mb.read(tmp_path / name, **options)


def stl(name, triangles):
    facets = (
        f"facet normal 0 0 0\nouter loop\n{lines(t, 'vertex ')}endloop\nendfacet\n"
        for t in triangles
    )
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"


@pytest.mark.parametrize(
    ("names", "parts"), [(("Anode 1", "solid cathode"),) * 2, (("", ""), ("1", "2"))]
)
def test_the_solids_of_an_stl_are_parts_if_asked(tmp_path, names, parts):
    text = "".join(stl(name, (1 + i) * CORNERS[FACES] + 3 * i) for i, name in enumerate(names))
    assert read(tmp_path, "a.stl", text).parts == ("boundary",)
    found = areas_of(read(tmp_path, "a.stl", text, groups=True))
    assert found == pytest.approx(
        dict(zip(parts, np.array([1, 4]) * (1.5 + 0.75**0.5), strict=True))
    )


def test_the_groups_of_an_obj_may_overlap_and_fall_back_on_the_object(tmp_path):
    heads = ["", "o my body\n", "g lid wet\n", "g wet\n"]
    text = lines(CORNERS, "v ") + "".join(
        head + lines([face + 1], "f ") for head, face in zip(heads, FACES, strict=True)
    )
    expected = {"boundary": 0.5, "my body": 0.5, "lid": 0.5, "wet": 0.5 + 0.75**0.5}
    assert areas_of(read(tmp_path, "a.obj", text, groups=True)) == pytest.approx(expected)
    assert read(tmp_path, "a.obj", text).parts == ("boundary",)


def test_dim_takes_a_flat_surface_as_a_region_and_refuses_what_cannot_be(tmp_path):
    assert read(
        tmp_path, "a.stl", stl("a", CORNERS[FACES[:1]] + 1), dim=2
    ).measure == pytest.approx(0.5)
    with pytest.raises(mb.GeometryError, match="one z"):
        read(tmp_path, "a.stl", stl("a", CORNERS[FACES]), dim=2)
    with pytest.raises(mb.GeometryError, match="dim=3 is asked for"):
        read(tmp_path, "a.csv", "0,0\n1,0\n0,1\n", dim=3)
    with pytest.raises(ValueError, match="dim must be"):
        mb.read(tmp_path / "a.csv", dim=1)


@pytest.mark.parametrize("header", ["", "# MSMS\n#count #sphere density probe_r\n4 1 1.00 1.50\n"])
def test_msms_surfaces_are_two_files(tmp_path, header):
    with pytest.raises(mb.GeometryError, match=r"a\.face is not beside it"):
        read(
            tmp_path,
            "a.vert",
            header + lines([(*x, 0.0, 0.0, 1.0, 0, 1, 2, "N_ARG") for x in CORNERS]),
        )
    faces = [(*face, 1, 1) for face in FACES + 1]
    assert read(tmp_path, "a.face", header + lines(faces)).measure == pytest.approx(1 / 6)
    assert mb.read(tmp_path / "a.vert").measure == pytest.approx(1 / 6)
    with pytest.raises(mb.GeometryError, match="truncated" if header else "not closed"):
        read(tmp_path, "a.face", header + lines(faces[:3]))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A drilled plate in each CAD format, and meshes of every kind of cell as gmsh writes them."""
    folder = tmp_path_factory.mktemp("exported")
    run_python(
        """
        import gmsh
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        occ, model = gmsh.model.occ, gmsh.model
        def write(stem, suffixes):
            for suffix in suffixes.split():
                gmsh.write(f"{stem}.{suffix}")
            gmsh.clear()
        drills = (10, 2.3, 2), (60, 30, 20)
        holes = [(3, occ.addCylinder(x, y, 0, 0, 0, 10, r)) for x, y, r in drills]
        occ.cut([(3, occ.addBox(0, 0, 0, 100, 60, 10))], holes)
        occ.synchronize()
        write("plate", "step iges brep")
        occ.addBox(0, 0, 0, 1, 1, 1), occ.synchronize()
        write("cube", "iges")
        occ.addBox(0, 0, 0, 1, 1, 1), occ.addBox(1, 0.2, 0.2, 1, 0.5, 0.5)
        occ.synchronize()
        write("pair", "step")
        occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0.5, 0, 0, 1, 1))])
        occ.synchronize()
        write("washer", "step")
        kinds = ("tetra", 1, 0), ("tetra", 2, 0), ("wedge", 1, 1), ("hex", 2, 2)
        kinds += ("wedge", 2, 1), ("tetra", 3, 0), ("wedge", 3, 1)
        for name, order, recombined in kinds:
            base = occ.addRectangle(0, 0, 0, 2, 1)
            occ.extrude([(2, base)], 0, 0, 3, [2] * bool(recombined), recombine=bool(recombined))
            occ.synchronize()
            if recombined == 2:
                model.mesh.setRecombine(2, base), model.mesh.setTransfiniteSurface(base)
            model.addPhysicalGroup(2, [base], 7, "floor"), model.addPhysicalGroup(3, [1], 1)
            options = {"MeshSizeMin": 1, "SecondOrderIncomplete": 1, "SaveElementTagType": 2}
            for option, value in options.items():
                gmsh.option.setNumber(f"Mesh.{option}", value)
            model.mesh.generate(3), model.mesh.setOrder(order)
            write(f"{name}{order}", ["vtk inp bdf mesh", "vtk inp bdf", "msh"][order - 1])
        """,
        cwd=folder,
    )
    (folder / "plate.geo").write_text('Merge "plate.step";')
    return folder


@pytest.mark.parametrize("suffix", ["step", "iges", "brep", "geo"])
def test_cad_shapes_keep_their_surfaces(exported, suffix):
    plate = mb.read(exported / f"plate.{suffix}", groups=suffix == "step")
    assert plate.measure == pytest.approx(60_000 - 4040 * np.pi, rel=1e-7)
    assert len(plate.parts) == (8 if suffix == "step" else 1)


@pytest.mark.parametrize(
    ("name", "written", "saved"),
    [("Kühlkörper", "cp1252", None), ("放熱板", "shift_jis", None), ("Gehäuse", "cp1252", "utf-8")],
)
def test_an_iges_file_keeps_its_columns_whatever_its_names(
    exported, tmp_path, name, written, saved
):
    """Its header counts bytes. An editor that saves it again keeps the characters."""
    first, *lines, last = (exported / "cube.iges").read_bytes().splitlines()
    own = b"%dH%s," % (len(name.encode(written)), name.encode(written))
    head = b"1H,,1H;," + 4 * own + b"32,308,15,308,15," + own + b"1.,1,2HIN,1,0.1,13H200101.120000;"
    rows = [b"%-72sG%7d" % (head[i : i + 72], 1 + i // 72) for i in range(0, len(head), 72)]
    rest = [line for line in lines if line[72:73] != b"G"]
    data = b"\r\n".join([first, *rows, *rest, b"%s%7d%s" % (last[:9], len(rows), last[16:])])
    (tmp_path / "a.igs").write_bytes(data.decode(written).encode(saved) if saved else data)
    assert mb.read(tmp_path / "a.igs").measure == pytest.approx(25.4**3)


def test_a_part_is_cut_out_of_triangles_that_the_user_never_saw(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.08;'
    block = read(tmp_path, "a.geo", script).with_parts({"a": lambda x: x[:, 0] > 0.53})
    assert areas_of(block)["a"] == pytest.approx(1 + 4 * 0.47)


def test_cad_solids_that_touch_are_one_and_flat_faces_keep_their_curves(exported, tmp_path):
    assert sum(areas_of(mb.read(exported / "pair.step")).values()) == pytest.approx(8)
    assert mb.read(exported / "washer.step").measure == pytest.approx(3 * np.pi, rel=1e-12)
    for suffix in ("step", "iges", "brep"):
        with pytest.raises(mb.GeometryError, match=r"truncated|cannot read|damaged"):
            read(tmp_path, f"a.{suffix}", (exported / f"plate.{suffix}").read_text()[:3000])


@pytest.mark.parametrize(
    "name",
    [
        "tetra1.bdf",
        "tetra1.mesh",
        "tetra2.inp",
        "tetra2.vtk",
        "wedge1.bdf",
        "wedge1.vtk",
        "hex2.inp",
        "hex2.bdf",
        "wedge2.vtk",
        "tetra3.msh",
        "wedge3.msh",
    ],
)
def test_volume_meshes_give_their_boundary_and_its_groups(exported, name, tmp_path):
    block = mb.read(exported / name, groups=True)
    assert block.measure == pytest.approx(6, rel=1e-6)
    assert areas_of(block) == pytest.approx(
        {"floor" if name[-3:] in ("inp", "msh") else "7": 2, "boundary": 20}
    )
    text = (exported / name).read_text()
    with pytest.raises(mb.GeometryError):
        read(tmp_path, name, text[: len(text) // 3])


def test_a_flat_mesh_of_the_second_order_keeps_its_curved_side(tmp_path):
    x = [(0, 0), (1, 0), (0, 1), (0.5, -0.15), (0.5, 0.5), (0, 0.5)]
    meshio.Mesh(np.pad(x, ((0, 0), (0, 1))), [("triangle6", [range(6)])]).write(tmp_path / "a.vtu")
    assert mb.read(tmp_path / "a.vtu").measure == pytest.approx(0.6)


NODES = "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(CORNERS, 1))
TETRA = "*Element, type=DC3D4\n1, 1, 2, 3, 4\n"


def test_abaqus_nodes_may_come_in_blocks_and_an_assembly_may_add_its_own(tmp_path):
    nodes = NODES.replace("3,", "** more\n*Node\n3,")
    assembly = "*Assembly\n*Instance, name=a, part=a\n*End Instance\n*Node\n1, 9, 9, 9\n"
    text = f"*Part, name=a\n*Node\n{nodes}{TETRA}*End Part\n{assembly}"
    assert read(tmp_path, "a.inp", text).measure == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("inp", f"*Part\n*Node\n{NODES}{TETRA}*End Part\n" * 2, "assembly"),
        ("inp", f"*Node\n{NODES}{TETRA}*Instance, name=a\n1, 0, 0\n", "moves its part"),
        ("inp", "*Include, input=other.inp", "includes another"),
        ("inp", f"*Node, system=C\n{NODES}{TETRA}", "own axes"),
        ("bdf", "GRID,1,2,1.,0.,0.\nENDDATA", "own axes"),
        ("bdf", "GRID    1       2       1.      0.      0.\nENDDATA", "own axes"),
        ("bdf", "BEGIN BULK\n", "ENDDATA"),
        ("vtu", '<VTKFile type="PolyData"><Piece/><Piece/></VTKFile>', "several pieces"),
        ("vtk", "no mesh", "damaged"),
        ("mesh", "MFEM mesh v1.0", "no Medit mesh"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, suffix, text, message, capfd):
    with pytest.raises(mb.GeometryError, match=message):
        read(tmp_path, f"a.{suffix}", text)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "volume", "share"),
    [
        ("1bpi.vert", 7711.8298, 1e-8),
        ("inner_skull.tri", 1.5781955e-3, 1e-7),
        ("multibody.stl", 0.0074232205, 1e-7),
        # Extrapolated from flat meshes. OpenCASCADE's own quadrature gives 4e-4 too much.
        pytest.param("featuretype.STEP", 190447.76, 2e-6, marks=pytest.mark.slow),
    ],
)
def test_files_from_other_projects(geometry_dir, name, volume, share):
    domain = mb.read(geometry_dir / name, groups=True)
    assert domain.measure == pytest.approx(volume, rel=share)
    assert name != "multibody.stl" or set(domain.parts) == {"bodyA", "bodyB"}
