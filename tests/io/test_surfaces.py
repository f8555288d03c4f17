import struct

import numpy as np
import pytest
import trimesh
from solids import cube

import madbno as mb

# A prism on an L, whose ends are polygons that a fan from their first corner does not cover.
OUTLINE = [(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0)]
VERTICES = [f"{x} {y} {z}" for z in (0, 0.1) for x, y in OUTLINE]
POLYGONS = [range(6), range(6, 12), *((i, (i + 1) % 6, 6 + (i + 1) % 6, 6 + i) for i in range(6))]
COUNTED = [" ".join(map(str, [len(polygon), *polygon])) for polygon in POLYGONS]
TEXTS = {
    "a.obj": [
        "mtllib absent.mtl",
        *(f"v {v} # a corner" for v in VERTICES),
        "vt 0 0",
        *("f " + " ".join(f"{i + 1}/1" for i in polygon) for polygon in POLYGONS[:4]),
        *("f " + " ".join(f"{i - 12}//1" for i in polygon) for polygon in POLYGONS[4:]),
    ],
    "a.OFF": ["OFF", "# a prism", "12 8 0", *VERTICES, *(f"{line} 255 0 0" for line in COUNTED)],
    "a.ply": [
        *("ply", "format ascii 1.0", "element vertex 12"),
        *(f"property float {axis}" for axis in "xyz"),
        *("element face 8", "property list uchar int vertex_indices", "end_header"),
        *VERTICES,
        *COUNTED,
    ],
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\n\n")]
)
def test_polygons_that_are_not_convex(tmp_path, name, encoding, end):
    (tmp_path / name).write_bytes(end.join(TEXTS[name]).encode(encoding))
    assert mb.read(tmp_path / name).measure == pytest.approx(0.3, rel=1e-14)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert mb.read(tmp_path / name, smooth=True).measure == pytest.approx(0.3, rel=1e-12)


def exported(kind):
    data = trimesh.Trimesh(*cube(1, 2)).export(file_type=kind)
    return data.encode() if isinstance(data, str) else data


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "ply", "off", "obj"])
def test_a_whole_file_is_read_and_any_part_of_it_is_refused(tmp_path, kind):
    path, data = tmp_path / f"cube.{kind[:3].upper()}", exported(kind)
    path.write_bytes(b"solid" + data[5:] if kind == "stl" else data)
    assert mb.read(path).measure == pytest.approx(8)
    for length in range(1, len(data.rstrip()) - 2, 13):
        path.write_bytes(data[:length])
        with pytest.raises(mb.GeometryError):
            mb.read(path)


def test_counts_are_not_believed(tmp_path):
    files = {
        "a.stl": bytes(80) + np.uint32(4e9).tobytes() + bytes(100),
        "a.off": b"OFF\n4000000000 4000000000 0\n0 0 0\n",
        "a.ply": exported("ply").replace(b"vertex 8", b"vertex 8000000000"),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
        with pytest.raises(mb.GeometryError, match="truncated"):
            mb.read(tmp_path / name)
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 99999999999999999999999\n")
    with pytest.raises(mb.GeometryError, match="has the index"):
        mb.read(tmp_path / "a.obj")


def binary_ply(order, comment=b"", newline=b"\n"):
    """The prism, with colours: its faces have six and four corners."""
    header = [
        *(b"ply", b"format binary_%s_endian 1.0" % {"<": b"little", ">": b"big"}[order]),
        *(b"comment " + comment, b"element vertex 12"),
        *(b"property double %c" % axis for axis in b"xyz"),
        *(b"property uchar red", b"element face 8", b"property list uchar int vertex_indices"),
        *(b"property float quality", b"end_header", b""),
    ]
    rows = [struct.pack(order + "3dB", *map(float, v.split()), 10) for v in VERTICES]
    rows += [struct.pack(f"{order}B{len(p)}if", len(p), *p, 0.5) for p in POLYGONS]
    return newline.join(header) + b"".join(rows)


def with_line(name, position, line):
    return "\n".join([*TEXTS[name][:position], line, *TEXTS[name][position:]]).encode()


ORDINARY = {
    "mixed.ply": binary_ply("<"),
    "big.ply": binary_ply(">"),
    "newline.ply": binary_ply("<") + b"\n",
    "windows.ply": binary_ply("<", newline=b"\r\n") + b"\r\n",
    "latin.ply": binary_ply("<", "créé à l'end_header\x85element".encode("latin-1")),
    "comment.ply": with_line("a.ply", 2, "comment converted from format binary_little_endian"),
    "comment.obj": with_line("a.obj", 1, "# from C:\\meshes\\"),
    "path.obj": with_line("a.obj", 1, "mtllib C:\\meshes\\"),
    "continued.obj": with_line("a.obj", 0, "").replace(b"f 1/1 ", b"f 1/1 \\\n"),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_what_other_programs_write(tmp_path, name):
    (tmp_path / name).write_bytes(ORDINARY[name])
    assert mb.read(tmp_path / name).measure == pytest.approx(0.3, rel=1e-14)


def test_a_binary_ply_that_is_longer_than_it_says(tmp_path):
    (tmp_path / "a.ply").write_bytes(binary_ply("<").replace(b"face 8", b"face 7"))
    with pytest.raises(mb.GeometryError, match="21 bytes follow"):
        mb.read(tmp_path / "a.ply")


@pytest.mark.parametrize(
    ("counts", "rows"),
    [
        (("- 8", "- 12 12 12"), lambda v, t: (np.hstack([v, v]), t)),
        (("8", "12"), lambda v, t: (v, t + 1)),
        (("8", "12"), lambda v, t: (np.c_[range(8), v], np.c_[range(12), t + 1])),
    ],
    ids=["BrainVisa", "MNE", "numbered"],
)
def test_the_surfaces_of_a_head(tmp_path, counts, rows):
    lines = [
        line
        for count, table in zip(counts, rows(*cube(1, 2)), strict=True)
        for line in [count, *(" ".join(map(str, row)) for row in table)]
    ]
    (tmp_path / "a.tri").write_text("\n".join(lines))
    assert mb.read(tmp_path / "a.tri").measure == pytest.approx(8)
    for kept in range(1, len(lines)):
        (tmp_path / "a.tri").write_text("\n".join(lines[:kept]))
        with pytest.raises(mb.GeometryError, match="truncated"):
            mb.read(tmp_path / "a.tri")
