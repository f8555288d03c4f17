"""The meshes of other programs, which meshio reads from a tidied copy, in another process.

What it would misread without a word is refused here.
"""

import re
import tempfile
from pathlib import Path

from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._options import Options
from madbno.io._text import decoded
from madbno.io._workers import region_from, run

FORMATS = {
    ".bdf": "nastran",
    ".inp": "abaqus",
    ".mesh": "medit",
    ".nas": "nastran",
    ".vtk": "vtk",
    ".vtu": "vtu",
}

# Abaqus has a name for each physics. These are meshio's for the shapes, by the number of nodes.
_SOLID = r"(?:[ADE]|DC|EM)?C3D(\d+)[A-Z]*"
_FLAT = r"(?:CP[SE]|D?CAX|[AD]C2D|ACAX|[MR]3D|SFM3D|D?S|STRI)(\d)\w*"
_SURFACES = {"3": "S3", "4": "S4", "6": "STRI65", "8": "S8R", "9": "S9R5"}

# The sections of a Medit file that say where its boundary is.
_MEDIT = (
    *("Dimension", "Vertices", "Edges", "Triangles", "Quadrilaterals"),
    *("Tetrahedra", "Prisms", "Pyramids", "Hexahedra", "Hexaedra"),
)


def read_by_meshio(data: bytes, options: Options) -> Region:
    """The boundary of the cells of the highest dimension. With `groups`, lower ones name it."""
    kind = FORMATS[options.path.suffix.lower()]
    blocks: list[str] = []
    if kind == "abaqus":
        text, blocks = _abaqus(decoded(data))
        data = text.encode()
    elif kind in ("nastran", "medit"):
        data = (_nastran if kind == "nastran" else _medit)(decoded(data)).encode()
    elif kind == "vtu":
        _refuse(r"(?s)<Piece\b.*(<Piece)\b", data.decode("latin-1"), "has several pieces")
    elif not re.search(rb"(?i)\n\s*BINARY\s", data[:400]):
        data = decoded(data).strip().encode() + b"\n"
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, "input")).write_bytes(data)
        arguments = {"kind": kind, "dim": options.dim, "groups": options.groups, "blocks": blocks}
        found = run("meshio", copy, arguments)
    if "missing" in found:
        raise ImportError(f"reading this file needs meshio ({found['missing']})")
    if "error" in found:
        raise GeometryError(found["error"].replace(str(copy), "the file"))
    return region_from(found, options)


def _refuse(pattern: str, text: str, fault: str) -> None:
    if found := re.search(pattern, text):
        line = text.count("\n", 0, found.start(1)) + 1
        raise GeometryError(
            f"the file {fault} ({found[1].strip()} on line {line}), which is not supported. Export "
            "it as one plain mesh"
        )


def _abaqus(text: str) -> tuple[str, list[str]]:
    """The text with one block of nodes; and the name of each block of elements."""
    _refuse(r"(?im)^\s*(\*include|\*[^*\n]*,\s*input\s*=)", text, "includes another")
    _refuse(r"(?im)^\s*(\*(?:ngen|nfill|ncopy|nmap|elgen|elcopy))\b", text, "generates its mesh")
    _refuse(r"(?im)^\s*(\*system\s*\n[^*]|\*node.*system\s*=\s*[cs])", text, "has its own axes")
    _refuse(
        r"(?is)(?:\*part\b.*(?=\*part)|\*instance\b.*(?=\*instance))(\*\w+)", text, "is an assembly"
    )
    _refuse(r"(?im)^\s*(\*instance)\b.*\n(?:\*\*.*\n)*\s*[-+.\d]", text, "moves its part")
    lines = (line.strip() for line in text.split("\n"))
    tidy = "".join(f"{line}\n" for line in lines if line and not line.startswith("**"))
    nodes, elements, sets, names = "", "", "", []
    # An assembly's own nodes are reference points, with numbers of their own.
    before, _, assembly = re.sub(r"(?im)^\*end instance.*", "\0", tidy).partition("\0")
    for card in re.split(r"(?m)^\*", before + re.sub(r"(?im)^\*(node|element)", "*x", assembly))[
        1:
    ]:
        head, _, body = card.partition("\n")
        keyword, *rest = (word.strip() for word in head.split(","))
        given = {k.strip().upper(): v.strip(' "') for k, _, v in (w.partition("=") for w in rest)}
        if keyword.upper() == "NODE":
            nodes += re.sub(r"(?m),\s*$", "", body).strip() + "\n"
        elif keyword.upper() == "ELEMENT":
            kind = given.get("TYPE", "").upper()
            if found := re.fullmatch(_SOLID, kind):
                kind = f"C3D{found[1]}"
            elif found := re.fullmatch(_FLAT, kind):
                kind = _SURFACES.get(found[1], kind)
            elements += f"*ELEMENT, TYPE={kind}\n{body}"
            names.append(given.get("ELSET", ""))
        elif keyword.upper() == "ELSET" and re.fullmatch(r"[\d,\s]+", body):
            generate = ", GENERATE" * ("GENERATE" in given)
            sets += f"*ELSET, ELSET={given.get('ELSET')}{generate}\n{body}"
    return f"*NODE\n{nodes}{elements}{sets}", names


def _nastran(text: str) -> str:
    text = text.upper().expandtabs(8)
    if not re.search(r"(?m)^\s*ENDDATA", text):
        raise GeometryError("the file is truncated, or no Nastran mesh: it has no ENDDATA")
    _refuse(r"(?m)^(INCLUDE)", text, "includes another")
    _refuse(
        r"(?m)^(C(?:TRIA|QUAD|TETRA|HEXA|PENTA|PYRA)\w*\*)", text, "has elements in large fields"
    )
    for line in re.findall(r"(?m)^(?:GRID|GRDSET).*", text):
        width = 16 if line.startswith("GRID*") else 8
        axes = [*line.split(","), ""][2] if "," in line else line[8 + width : 8 + 2 * width]
        if axes.strip(" 0"):
            _refuse(rf"(?m)^({re.escape(line)})", text, "has its own axes")
    bulk = re.split(r"(?m)^\s*BEGIN\s+BULK.*", text)[-1]
    lines = [
        line for line in bulk.split("\n") if line.strip() and not line.lstrip().startswith("$")
    ]
    return "BEGIN BULK\n" + re.sub(r"(?m)^\s*ENDDATA", "ENDDATA", "\n".join(lines)) + "\n"


def _medit(text: str) -> str:
    """With every count on a line of its own, and as the version that is read in float64."""
    text = re.sub(r"#.*", "", text)
    if not re.search(r"MeshVersionFormatted\s", text):
        raise GeometryError("the file is no Medit mesh in text: it has no MeshVersionFormatted")
    sections = re.findall(r"\b([A-Za-z]\w{2,})\s+(\d+)((?:\s+[-+.\d][-+.\deE]*)*)", text)
    if not re.search(r"\bEnd\b", text):
        raise GeometryError("the file is truncated: it does not close with End")
    _refuse(
        r"\b((?:Tetrahedra|Triangles|Hexahedra|Quadrilaterals)[PQ]\d)", text, "is of higher order"
    )
    body = "".join(f"{key}\n{n}\n{rest.strip()}\n" for key, n, rest in sections if key in _MEDIT)
    return f"MeshVersionFormatted 2\n{body}End\n"
