"""The meshes of Nastran, Abaqus and VTK, in the forms in which programs and people write them."""

import base64
import zlib

import meshio
import numpy as np
import pytest
from solids import CUBE_VERTICES, areas_of

import madbno as mb

STRIP = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 1)]
GRIDS = "".join(f"GRID,{i},,{x}.,{y}.,0.\n" for i, (x, y) in enumerate(STRIP, 1))
HEXAHEDRON = [0, 4, 6, 2, 1, 5, 7, 3]


@pytest.fixture
def read(tmp_path):
    def call(name, text, **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return mb.read(tmp_path / name, **options)

    return call


def bulk(cards):
    return f"SOL 101\nCEND\nTITLE = a, b\nBEGIN BULK\n{cards}\nENDDATA 58e050da\n"


def small(name, *fields, width=8, mark=""):
    """A card in fixed fields, whose continuations begin with a mark or with blanks."""
    count = 64 // width
    rows = [fields[i : i + count] for i in range(0, len(fields), count)]
    heads = [name] + [mark] * len(rows)
    return "".join(
        f"{head:8}{''.join(f'{field:>{width}}' for field in row)}\n"
        for head, row in zip(heads, rows, strict=False)
    )


@pytest.mark.parametrize(
    "card",
    [
        "CQUAD4,2,1,2,5,6,3,30.,0.1",
        "CQUAD4,2,1,2,5,6,3,7,,+A\n+A,,,1.,1.,1.,1.",
        *(f"{name},2,1,2,5,6,3" for name in ("CQUAD", "CQUAD8", "CQUADR", "CPLSTN4", "cshear")),
        "CTRIA3,2,1,2,5,6,45.\nCTRIAR\t3\t1\t2\t6\t3\t5 $ a note, with a comma",
        small("CQUAD4", 2, "", 2, 5, 6, 3, "0.", "", "", "", ".1", ".1", ".1", ".1"),
        small("CQUAD4*", 2, 1, 2, 5, 6, 3, width=16, mark="*"),
        "CQUAD4,2,1,2,5,6,3\nCQUAD4,3,2,5,6,3,2\nCONM2,4,1,,1.\nCELAS1,5,1,1,1\nRBE2,6,1,123,2",
    ],
)
def test_no_nastran_shell_is_lost_and_no_angle_is_a_node(read, card):
    assert read("a.bdf", bulk(f"{GRIDS}CQUAD4,1,1,1,2,3,4\n{card}")).measure == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "corners", "edges", "volume"),
    [
        ("CTETRA", [0, 4, 2, 1], "01 12 20 03 13 23", 1 / 6),
        ("CPYRAM", [0, 4, 6, 2, 1], "01 12 23 30 04 14 24 34", 1 / 3),
        ("CPENTA", [0, 4, 2, 1, 5, 3], "01 12 20 03 14 25 34 45 53", 1 / 2),
        ("CHEXA", HEXAHEDRON, "01 12 23 30 04 15 26 37 45 56 67 74", 1),
    ],
)
@pytest.mark.parametrize("mark", ["", "+"])
def test_nastran_solids_with_all_some_or_no_middle_nodes(read, name, corners, edges, volume, mark):
    x = CUBE_VERTICES[corners]
    x = np.vstack([x, *(x[[int(a), int(b)]].mean(axis=0) for a, b in edges.split())])
    grids = "".join(
        small("GRID*", i, "", *(f"{10 * v:.1f}-1" for v in p), width=16, mark="*")
        for i, p in enumerate(x, 1)
    )
    for kept in (1, 2, 99):
        nodes = [i if i <= len(corners) or i % kept == 0 else "" for i in range(1, len(x) + 1)]
        card = small(name, 1, 1, *nodes, mark=mark)
        assert read("a.nas", bulk(grids + card)).measure == pytest.approx(volume)


def test_nastran_nodes_in_turned_and_cylindrical_systems(read):
    systems = "CORD2R,1,,5.,0.,0.,5.,0.,1.\n,5.,1.,0.\nCORD2C,2,1,0.,0.,0.,0.,0.,1.,+\n+,1.,0.,0.\n"
    grids = "GRDSET,,2\nGRID,1,0,5.,0.,0.\nGRID,2,1,2.,0.,0.\nGRID,3,,3.,90.,0.\n"
    domain = read("a.bdf", bulk(f"{systems}{grids}CTRIA3,1,1,1,2,3"))
    assert domain.measure == pytest.approx(3)
    assert domain.contains([[2.1, 0.01], [4.99, 1.9]]).all()


NODES = "*NODE\n" + "".join(f"{i},{x},{y}\n" for i, (x, y) in enumerate(STRIP[:4], 1))
SQUARE = f"{NODES}*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n"
SIDES = "11,1,2\n12,2,3\n13,3,4\n"


@pytest.mark.parametrize(
    "sets",
    [
        f"*ELEMENT,TYPE=T2D2\n{SIDES}*ELSET,ELSET=hot\n11,12\n*Elset, elset=HOT\n13,",
        f"*ELEMENT,TYPE=B21,ELSET=hot\n{SIDES[:7]}*ELEMENT,TYPE=R2D2\n{SIDES[7:]}"
        "*ELSET,ELSET=hot,\nGENERATE\n12,13",
        f"*ELEMENT,TYPE=T2D2,ELSET=a\n{SIDES[:14]}*ELEMENT,TYPE=T2D2\n{SIDES[14:]}"
        "*ELSET,ELSET=hot\nA, 13",
    ],
)
def test_an_abaqus_set_grows_each_time_it_is_named(read, sets):
    op = mb.learn(mb.Laplace(), read("a.inp", SQUARE + sets, groups=True), tol=1e-2)
    assert op.boundary.weights[op.boundary.mask("hot")].sum() == pytest.approx(3)


def test_abaqus_lists_a_middle_node_between_the_ends_and_may_collapse_a_brick(read):
    lines = "5,0.5,-0.3\n*ELEMENT,TYPE=T2D3\n1,1,5,2\n*ELEMENT,TYPE=T2D2\n2,2,3\n3,3,4\n4,4,1\n"
    assert read("a.inp", NODES + lines).measure == pytest.approx(1.2)
    nodes = "".join(f"{i},{x},{y},{z}\n" for i, (x, y, z) in enumerate(CUBE_VERTICES, 1))
    bricks = "*ELEMENT,TYPE=C3D8R\n1,1,5,7,7,\n2,6,8,8\n2,1,1,7,3,2,2,8,4\n*ELEMENT,TYPE=MASS\n9,1"
    assert read("a.inp", f"*NODE\n{nodes}{bricks}").measure == pytest.approx(1)


QUADS = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4)]


def legacy(dataset, sections, is_binary):
    """A file from the head, the numbers and their type for each section."""
    data = f"# vtk DataFile Version 4.2\ncube\n{('ASCII', 'BINARY')[is_binary]}\n"
    data = f"{data}DATASET {dataset}\n".encode()
    for head, numbers, code in [("POINTS 8 float", CUBE_VERTICES, ">f4"), *sections]:
        array = np.array(numbers, code).ravel()
        body = array.tobytes() if is_binary else " ".join(map(str, array)).encode()
        data += head.encode() + b"\n" + body + b"\n"
    return data


@pytest.mark.parametrize("is_binary", [False, True])
def test_legacy_polydata_in_both_layouts_and_voxels(read, is_binary):
    strip = [("TRIANGLE_STRIPS 1 5", [4, 1, 5, 3, 7], ">i4")]
    more = [
        ("CELL_DATA 6\nSCALARS CellEntityIds int 1\nLOOKUP_TABLE default", [0] * 5 + [7], ">i4"),
        ("POINT_DATA 8\nNORMALS lines float", CUBE_VERTICES, ">f4"),
    ]
    for polygons in (
        [("POLYGONS 5 25", np.insert(QUADS, 0, 4, axis=1), ">i4")],
        [
            ("POLYGONS 6 20\nOFFSETS vtktypeint64", range(0, 21, 4), ">i8"),
            ("CONNECTIVITY vtktypeint64", QUADS, ">i8"),
        ],
    ):
        data = legacy("POLYDATA", polygons + strip + more, is_binary)
        assert areas_of(read("a.vtk", data, groups=True)) == pytest.approx({"7": 1, "boundary": 5})
    voxel = [("CELLS 1 9", [8, *range(8)], ">i4"), ("CELL_TYPES 1", [11], ">i4")]
    assert read("a.vtk", legacy("UNSTRUCTURED_GRID", voxel, is_binary)).measure == pytest.approx(1)
    voxel[1] = ("CELL_TYPES 1", [72], ">i4")
    with pytest.raises(mb.GeometryError, match=r"Lagrange cells.*not supported"):
        read("a.vtk", legacy("UNSTRUCTURED_GRID", voxel, is_binary))
    grid = legacy("STRUCTURED_GRID\nDIMENSIONS 2 2 2", [], is_binary)
    assert read("a.vtk", grid).measure == pytest.approx(1)


def test_a_legacy_grid_along_the_axes(read):
    head = "# vtk DataFile Version 2.0\n\nASCII\nDATASET "
    image = "STRUCTURED_POINTS\nDIMENSIONS 3 4 5\nORIGIN 0 0 0\nSPACING 0.5 1 2\n"
    axes = "X_COORDINATES 3 float\n0 1 3\nY_COORDINATES 2 float\n1 3\nZ_COORDINATES 1 float\n0"
    assert read("a.vtk", head + image).measure == pytest.approx(24)
    assert read("a.vtk", f"{head}RECTILINEAR_GRID\n{axes}").measure == pytest.approx(6)


@pytest.mark.parametrize("encoding", ["raw", "base64"])
def test_xml_polydata_as_paraview_saves_it(read, encoding):
    arrays, appended = [], b""
    for name, kind, numbers in (
        ("Points", "Float32", CUBE_VERTICES),
        ("connectivity", "Int64", [*QUADS, (1, 5, 7, 3)]),
        ("offsets", "Int64", range(4, 25, 4)),
    ):
        plain = np.array(numbers, kind.lower()).tobytes()
        packed = zlib.compress(plain)
        head = np.array([1, 32768, len(plain), len(packed)], "<u8").tobytes()
        arrays.append(
            f'<DataArray Name="{name}" type="{kind}" format="appended" offset="{len(appended)}"/>'
        )
        appended += b"".join(map(bytes if encoding == "raw" else base64.b64encode, (head, packed)))
    start = (
        '<VTKFile type="PolyData" header_type="UInt64" compressor="vtkZLibDataCompressor">'
        f'<PolyData><Piece NumberOfPoints="8" NumberOfPolys="6"><Points>{arrays[0]}</Points><Polys>'
        f'{arrays[1]}{arrays[2]}</Polys></Piece></PolyData><AppendedData encoding="{encoding}">\n _'
    )
    data = start.encode() + appended + b"\n</AppendedData></VTKFile>"
    assert read("a.vtp", data).measure == pytest.approx(1)
    for length in range(1, len(data) - 30, 23):
        with pytest.raises(mb.GeometryError, match=r"truncated|not text"):
            read("a.vtp", data[:length])


@pytest.mark.parametrize(
    "options", [{"binary": False}, {"compression": None}, {"compression": "lzma"}]
)
def test_a_grid_as_meshio_saves_it(tmp_path, options):
    meshio.Mesh(CUBE_VERTICES, [("hexahedron", [HEXAHEDRON])]).write(tmp_path / "a.vtu", **options)
    assert mb.read(tmp_path / "a.vtu").measure == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.bdf", bulk(GRIDS + "CQUAD4,1,1,1,2,3,4\nCRAC2D,2,1,2,5,6,3"), "CRAC2D on line 12"),
        ("a.bdf", bulk(GRIDS + "CQUAD4,1,1,1,2,3,4\n=,*1,=,*1"), "generates its mesh"),
        ("a.bdf", bulk(GRIDS + "CQUAD4,1,1,1,2,3,9"), "the node 9"),
        ("a.bdf", bulk(GRIDS + "CQUAD4,1,1,1,2,3"), "line 11 lacks a corner"),
        ("a.bdf", bulk(GRIDS + "CQUAD4 1 1 1 2 3 4"), "line 11 is neither in columns"),
        ("a.bdf", bulk(GRIDS + "GRID,1,,7.,0.,0.\nCTRIA3,1,1,1,2,3"), "node 1 in a second place"),
        ("a.inp", SQUARE + "*ELEMENT,TYPE=U12\n2,1,2,3", "U12 on line 8"),
        ("a.inp", NODES + "*ELEMENT,TYPE=CPS3\n2,1,2,3,4", "more nodes than an element CPS3"),
    ],
    ids=lambda value: value[-16:],
)
def test_what_is_not_read_is_named_and_not_called_damage(read, name, text, message):
    with pytest.raises(mb.GeometryError, match=message) as caught:
        read(name, text)
    assert "damaged" not in str(caught.value).partition(": ")[2]
