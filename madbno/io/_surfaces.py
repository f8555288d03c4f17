"""Files of closed surfaces.

trimesh parses binary STL. OBJ and OFF are read here, since it cuts their polygons into fans, which
is wrong for one that is not convex.
"""

import io
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import as_points
from madbno._errors import GeometryError
from madbno.geometry._3d._polygons import triangles_of
from madbno.geometry._limits import MOST_TRIANGLES, require_at_most
from madbno.geometry._region import DEFAULT_PART, Region, as_indices, label_of
from madbno.io._options import Options, of_triangles
from madbno.io._ply import polygons_of_ply
from madbno.io._text import decoded, encoding_of, floats, integers


def read_stl(data: bytes, options: Options) -> Region:
    """Read an STL file. Its length tells a binary one, which may well begin with "solid"."""
    from trimesh.exchange import stl

    names = None
    count = int.from_bytes(data[80:84], "little")
    if len(data) >= 84 and 0 <= len(data) - 84 - 50 * count < 50:
        require_at_most(count, MOST_TRIANGLES, "triangles")
        meshes = [stl.load_stl_binary(io.BytesIO(data[: 84 + 50 * count]))] if count else []
    elif b"\0" in data and not encoding_of(data):
        raise GeometryError(
            f"the file is truncated, or no STL: its header counts {count:,} triangles, which take "
            f"{84 + 50 * count:,} bytes, and it has {len(data):,}"
        )
    else:
        written = decoded(data).replace("\xa0", " ")
        text = written.lower()
        names = _solids(written) if options.groups else None
        facets = re.findall(r"outer\s+loop(.*?)endloop", text, re.S)
        require_at_most(len(facets), MOST_TRIANGLES, "triangles")
        if "endsolid" not in re.sub(r"end\s+solid", "endsolid", text[text.rfind("endloop") + 1 :]):
            raise GeometryError("the file is truncated, or no STL: it does not end with endsolid")
        words = [facet.replace(",", ".").split() for facet in facets]
        if odd := [i for i, row in enumerate(words, 1) if len(row) != 12]:
            raise GeometryError(f"facet {odd[0]} does not have three vertices of three numbers")
        meshes = [{"vertices": floats([row[i] for row in words for i in range(12) if i % 4])}]
    vertices = np.reshape([mesh["vertices"] for mesh in meshes], (-1, 3))
    return of_triangles(vertices, np.arange(len(vertices)).reshape(-1, 3), names, options)


def _solids(text: str) -> list[str]:
    """For each facet, the name of its solid. Several that have none are numbered from 1."""
    first, *rest = re.split(
        r"(?im)(?:^|(?<=endsolid ))[ \t]*solid\b(.*?)(?=\bfacet\s+normal|$)", text
    )
    names = [name.strip().strip("\"'") for name in rest[::2]]
    if len(names) > 1:
        names = [name or str(i) for i, name in enumerate(names, 1)]
    return [
        name or DEFAULT_PART
        for name, body in zip(["", *names], [first, *rest[1::2]], strict=True)
        for _ in re.findall(r"(?i)outer\s+loop", body)
    ]


def read_obj(data: bytes, options: Options) -> Region:
    """Only its vertices and faces count, and any groups. A face in none is in its object."""
    vertices, faces = list[list[str]](), list[list[int]]()
    names: list[str] = []
    group = whole = ""
    # A backslash carries a line on, unless it ends a comment, or a path before a vertex or a face.
    text = re.sub(r"\\[ \t]*\n(?![ \t]*[vf]\s)", " ", re.sub(r"#.*", "", decoded(data)))
    for number, line in enumerate(text.split("\n"), 1):
        kind, *words = line.split() or [""]
        if kind in ("v", "f") and len(words) < 3:
            raise GeometryError(f"line {number} has too few numbers; is the file truncated?")
        if kind == "v":
            vertices.append(words[:3])
        elif kind == "o":
            group, whole = "", " ".join(words)
        elif kind == "g":
            group = (
                label_of(dict.fromkeys(words)) if words not in ([], ["default"], ["off"]) else ""
            )
        elif kind == "f":
            names.append(group or whole or DEFAULT_PART)
            indices = integers([word.partition("/")[0] for word in words], number)
            if 0 in indices:
                raise GeometryError(f"line {number} has the index 0, but they start at 1")
            faces.append([i - 1 if i > 0 else len(vertices) + i for i in indices])
    points = floats([word for row in vertices for word in row])
    return of_polygons(points, faces, options, names if options.groups else None)


def read_off(data: bytes, options: Options) -> Region:
    """The text form, with or without colours and normals."""
    lines = [
        (i, line.partition("#")[0].split()) for i, line in enumerate(decoded(data).split("\n"), 1)
    ]
    lines = [(i, words) for i, words in lines if words] or [(1, [""])]
    if not (found := re.fullmatch(r"(?:ST)?C?N?OFF(\d*)", lines[0][1][0], re.I)):
        raise GeometryError("the file does not begin with OFF")
    lines[0] = (lines[0][0], [*filter(None, [found[1]]), *lines[0][1][1:]])
    (number, counts), *lines = lines if lines[0][1] or len(lines) == 1 else lines[1:]
    points, polygons = integers([*counts, "", ""][:2], number)
    if min(points, polygons) < 0 or len(lines) < points + polygons:
        raise GeometryError(
            f"the file is truncated: it counts {points:,} vertices and {polygons:,} faces, and "
            f"has {len(lines):,} lines for them"
        )
    faces = []
    for i, (number, words) in enumerate(lines[: points + polygons]):
        needed = 3 if i < points else 1 + integers(words[:1], number)[0]
        if len(words) < needed:
            raise GeometryError(f"line {number} has too few numbers; is the file truncated?")
        faces += [integers(words[1:needed], number)] if i >= points else []
    return of_polygons(
        floats([word for _, words in lines[:points] for word in words[:3]]), faces, options
    )


def read_tri(data: bytes, options: Options) -> Region:
    """BrainVisa's surfaces: a count and the vertices, and then a count and the triangles.

    Each count follows a dash, and the indices start at 0. MNE's files have no dashes, start at 1,
    and may number their lines.
    """
    rows = [(i, line.split()) for i, line in enumerate(decoded(data).split("\n"), 1)]
    rows = [(i, words) for i, words in rows if words]
    has_dash = bool(rows) and rows[0][1][0] == "-"
    tables = []
    for what in ("vertices", "triangles"):
        number, words = rows[0] if rows else (0, [])
        if (words[:1] == ["-"]) != has_dash or not (len(words) == 1) ^ has_dash:
            raise GeometryError(
                f"the file is truncated, or no BrainVisa surface: it has no count of its {what}"
            )
        (count,) = integers(words[has_dash:][:1], number)
        table, rows = rows[1 : 1 + count], rows[1 + count :]
        if len(table) != count or any(len(words) < 3 for _, words in table):
            raise GeometryError(f"the file is truncated: it has fewer than its {count:,} {what}")
        tables.append([(i, words[len(words) in (4, 7) :][:3]) for i, words in table])
    first = 0 if has_dash else 1
    faces = [[i - first for i in integers(words, number)] for number, words in tables[1]]
    return of_polygons(floats([word for _, words in tables[0] for word in words]), faces, options)


def read_ply(data: bytes, options: Options) -> Region:
    """Read a PLY file, text or binary."""
    return of_polygons(*polygons_of_ply(data), options)


def of_polygons(
    vertices: ArrayLike,
    faces: Sequence[list[int]],
    options: Options,
    names: Sequence[str] | None = None,
) -> Region:
    """The region of a file's faces, each with any name."""
    require_at_most(sum(len(face) - 2 for face in faces), MOST_TRIANGLES, "triangles")
    if not faces:
        raise GeometryError("the file has no faces")
    points = as_points(np.reshape(vertices, (-1, 3)), "its vertices", (3,), GeometryError)
    indices = [min(max(i, -1), 2**62) for face in faces for i in face]
    as_indices(np.reshape(indices, (-1, 1)), "a face, counted from 0,", 1, len(points))
    triangles, owners = triangles_of(points, faces)
    return of_triangles(points, triangles, names and [names[i] for i in owners], options)
