"""Files of closed surfaces.

trimesh parses STL and PLY. OBJ and OFF are read here, since it cuts their polygons into fans, which
is wrong for one that is not convex.
"""

import io
import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_points
from madbno._errors import GeometryError
from madbno.formats._text import MOST_TRIANGLES, decoded, encoding_of, require_at_most
from madbno.geometry._domain import Domain, as_indices
from madbno.geometry._space._polygons import triangles_of
from madbno.geometry._space._shapes import surface


def read_stl(data: bytes) -> Domain:
    """Its length tells a binary file, whose header may well begin with "solid"."""
    from trimesh.exchange import stl

    count = int.from_bytes(data[80:84], "little")
    if len(data) >= 84 and 0 <= len(data) - 84 - 50 * count < 50:
        require_at_most(count, MOST_TRIANGLES, "triangles")
        meshes = [stl.load_stl_binary(io.BytesIO(data[: 84 + 50 * count]))] if count else []
    elif encoding_of(data) == "utf-8-sig" and b"\0" in data:
        raise GeometryError(
            f"the file is truncated, or no STL: its header counts {count:,} triangles, which take "
            f"{84 + 50 * count:,} bytes, and it has {len(data):,}"
        )
    else:
        text = decoded(data).lower().replace("\xa0", " ")
        facets = re.findall(r"outer\s+loop(.*?)endloop", text, re.S)
        require_at_most(len(facets), MOST_TRIANGLES, "triangles")
        if "endsolid" not in re.sub(r"end\s+solid", "endsolid", text[text.rfind("endloop") + 1 :]):
            raise GeometryError("the file is truncated, or no STL: it does not end with endsolid")
        words = [facet.replace(",", ".").split() for facet in facets]
        if odd := [i for i, row in enumerate(words, 1) if len(row) != 12]:
            raise GeometryError(f"facet {odd[0]} does not have three vertices of three numbers")
        meshes = [{"vertices": _floats([row[i] for row in words for i in range(12) if i % 4])}]
    vertices = np.reshape([mesh["vertices"] for mesh in meshes], (-1, 3))
    return surface(vertices, np.arange(len(vertices)).reshape(-1, 3))


def read_obj(data: bytes) -> Domain:
    """Only its vertices and faces count."""
    vertices, faces = list[list[str]](), list[list[int]]()
    for number, line in enumerate(decoded(data).replace("\\\n", " ").split("\n"), 1):
        kind, *words = line.partition("#")[0].split() or [""]
        if kind in ("v", "f") and len(words) < 3:
            raise GeometryError(f"line {number} has too few numbers; is the file truncated?")
        if kind == "v":
            vertices.append(words[:3])
        elif kind == "f":
            indices = _integers([word.partition("/")[0] for word in words], number)
            if 0 in indices:
                raise GeometryError(f"line {number} has the index 0, but they start at 1")
            faces.append([i - 1 if i > 0 else len(vertices) + i for i in indices])
    return _of_polygons(_floats([word for row in vertices for word in row]), faces)


def read_off(data: bytes) -> Domain:
    """The text form, with or without colours and normals."""
    lines = [
        (i, line.partition("#")[0].split()) for i, line in enumerate(decoded(data).split("\n"), 1)
    ]
    lines = [(i, words) for i, words in lines if words] or [(1, [""])]
    if not (found := re.fullmatch(r"(?:ST)?C?N?OFF(\d*)", lines[0][1][0], re.I)):
        raise GeometryError("the file does not begin with OFF")
    lines[0] = (lines[0][0], [*filter(None, [found[1]]), *lines[0][1][1:]])
    (number, counts), *lines = lines if lines[0][1] or len(lines) == 1 else lines[1:]
    points, polygons = _integers([*counts, "", ""][:2], number)
    if min(points, polygons) < 0 or len(lines) < points + polygons:
        raise GeometryError(
            f"the file is truncated: it counts {points:,} vertices and {polygons:,} faces, and "
            f"has {len(lines):,} lines for them"
        )
    faces = []
    for i, (number, words) in enumerate(lines[: points + polygons]):
        needed = 3 if i < points else 1 + _integers(words[:1], number)[0]
        if len(words) < needed:
            raise GeometryError(f"line {number} has too few numbers; is the file truncated?")
        faces += [_integers(words[1:needed], number)] if i >= points else []
    return _of_polygons(_floats([word for _, words in lines[:points] for word in words[:3]]), faces)


def read_ply(data: bytes) -> Domain:
    """Text or binary."""
    from trimesh.exchange import ply

    if not re.search(rb"format\s+binary", data[:1000]):
        data = "\n".join(filter(None, map(str.strip, decoded(data).split("\n")))).encode() + b"\n"
    header, end, body = data.partition(b"end_header")
    if not (header.lower().startswith(b"ply") and end):
        raise GeometryError("the file is truncated, or no PLY: it has no whole header")
    counts = {name: int(n) for name, n in re.findall(rb"^element\s+(\w+)\s+(\d+)", header, re.M)}
    require_at_most(counts.get(b"face", 0), MOST_TRIANGLES, "faces")
    if sum(counts.values()) > (len(body) if b"binary" in header else body.count(b"\n") - 1):
        raise GeometryError("the file is truncated: it has fewer elements than its header counts")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of NumPy's, about text that is no number.
            mesh = ply.load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
        vertices, raw = mesh["vertices"], mesh["metadata"]["_ply_raw"]
        if b"binary" not in header:  # As written, and not rounded to the declared float32.
            vertices = _as_written(header, body, counts, vertices)
        table = raw["face"]["data"]
        (name,) = (key for key in raw["face"]["properties"] if key.startswith("vertex_ind"))
        faces = table[name]["f1"] if b"binary" in header else table[name]
    except Exception as cause:  # trimesh raises nothing narrower.
        raise GeometryError(
            f"the file is truncated, has no faces, or is binary with polygons of several sizes "
            f"({cause!r})"
        ) from None
    return _of_polygons(vertices, [np.asarray(face, int).ravel().tolist() for face in faces])


def _as_written(header: bytes, body: bytes, counts: dict[bytes, int], rounded: Array) -> Array:
    names = re.findall(rb"^property\s+\w+\s+(\w+)", header.split(b"element vertex")[1], re.M)
    if next(iter(counts)) != b"vertex" or names[:3] != [b"x", b"y", b"z"]:
        return rounded
    return np.array([line.split()[:3] for line in body.split(b"\n")[1 : 1 + len(rounded)]], float)


def _of_polygons(vertices: ArrayLike, faces: Sequence[list[int]]) -> Domain:
    require_at_most(sum(len(face) - 2 for face in faces), MOST_TRIANGLES, "triangles")
    if not faces:
        raise GeometryError("the file has no faces")
    points = as_points(np.reshape(vertices, (-1, 3)), "its vertices", (3,), GeometryError)
    indices = [min(max(i, -1), 2**62) for face in faces for i in face]
    as_indices(np.reshape(indices, (-1, 1)), "a face, counted from 0,", 1, len(points))
    return surface(points, triangles_of(points, faces)[0])


def _floats(words: list[str]) -> Array:
    try:
        return np.array([word.replace(",", ".") for word in words], float)
    except ValueError as cause:
        raise GeometryError(f"a coordinate is not a number: {cause}") from None


def _integers(words: list[str], line: int) -> list[int]:
    try:
        return list(map(int, words))
    except ValueError:
        raise GeometryError(f"line {line} should hold whole numbers: {' '.join(words)!r}") from None
