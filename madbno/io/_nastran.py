"""Nastran's bulk data, in small, large and free fields.

meshio drops the element cards that it lacks, and takes a shell's further fields for nodes.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array, norms
from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._cells import CORNERS, Block, groups_of, numbered, of_cells
from madbno.io._options import Options
from madbno.io._text import decoded, integers, refuse, unsupported

# The shape of each element, and the field of each of its nodes, in VTK's order. The first two
# fields are the element's number and its property's.
_ELEMENTS = {
    name: (shape, [2 + i for i in nodes])
    for names, shape, nodes in (
        ("CROD CTUBE CBAR CBEAM", "line", range(2)),
        ("CONROD", "line", (-1, 0)),
        ("CBEAM3", "line", range(3)),
        ("CTRIA1 CTRIA2 CTRIA3 CTRIA3K CTRIAR CTRMEM CPLSTN3 CPLSTS3 CTRAX3", "triangle", range(3)),
        ("CTRIA6 CTRIAX CPLSTN6 CPLSTS6 CTRAX6", "triangle", range(6)),
        ("CTRIAX6", "triangle", (0, 2, 4, 1, 3, 5)),
        ("CQUAD1 CQUAD2 CQUAD4 CQUAD4K CQUADR CQDMEM CSHEAR", "quad", range(4)),
        ("CPLSTN4 CPLSTS4 CQUADX4", "quad", range(4)),
        ("CQUAD CQUAD8 CQUAD9 CQUADX CQUADX8 CPLSTN8 CPLSTS8", "quad", range(8)),
        ("CTETRA", "tetra", range(10)),
        ("CPYRAM CPYRA", "pyramid", range(13)),
        ("CPENTA", "wedge", (*range(9), 12, 13, 14, 9, 10, 11)),
        ("CHEXA", "hexahedron", (*range(12), *range(16, 20), *range(12, 16))),
    )
    for name in names.split()
}

# Every element's card begins with C. Of the others that do, these are known to fill no space:
# axes, springs, masses, joints, loads, boundary conditions and aerodynamic panels.
_SHAPELESS = re.compile(
    r"C(ORD|ELAS|DAMP|MASS|ONM|BUSH|GAP|VISC|FAST|WELD|SEAM|AERO|ONV|HBDY|AABSF|BARAO|SET|SUP|LOAD"
    r"|REEP|YAX|YJOIN|YSUP|AMPBLL|SSCHD|NGRNT|MFREE|ONTRLT|INTC|ONVERT|END$)"
)


class _Card(NamedTuple):
    name: str
    line: int
    fields: list[str]

    def field(self, i: int) -> str:
        return self.fields[i] if i < len(self.fields) else ""

    def integers(self, indices: list[int]) -> list[int]:
        """The whole numbers in some fields, with 0 for a blank."""
        return integers([self.field(i) or "0" for i in indices], self.line)

    def reals(self, first: int, count: int) -> list[float]:
        """The numbers in a run of fields. An exponent may lack its letter, as in 1.5-3."""
        words = [self.field(i) or "0" for i in range(first, first + count)]
        try:
            return [float(re.sub(r"(?<=[\d.])(D|(?=[-+]))", "E", word)) for word in words]
        except ValueError:
            raise GeometryError(
                f"the {self.name} on line {self.line} should hold numbers: {' '.join(words)!r}"
            ) from None


def read_nastran(data: bytes, options: Options) -> Region:
    """The region that the elements fill. A group is the number of a property."""
    text = decoded(data).upper().replace("\xa0", " ")
    refuse(r"(?m)^ *(INCLUDE)\b", text, "includes another")
    refuse(r"(?m)^ *(BEGIN[ \w]*SUPER)", text, "has superelements")
    if not (end := re.search(r"(?m)^[ \t]*ENDDATA", text)):
        raise GeometryError("the file is truncated, or no Nastran mesh: it has no ENDDATA")
    start = re.search(r"(?m)^[ \t]*BEGIN\s+BULK.*|^[ \t]*CEND\b.*(?![\s\S]*BEGIN\s+BULK)", text)
    skipped = text[: start.end()] if start else ""
    cards: dict[str, list[_Card]] = {}
    for card in list(_cards(text[len(skipped) : end.start()], skipped.count("\n") + 1)):
        cards.setdefault(card.name, []).append(card)
    for name, (card, *_) in cards.items():
        if name.startswith("C") and name not in _ELEMENTS and not _SHAPELESS.match(name):
            raise unsupported("has an unknown kind of element", name, card.line)
        if name.startswith(("=", "EGRID", "GRIDG")):
            raise unsupported("generates its mesh", name, card.line)

    labels, points = _nodes(cards)
    blocks = []
    for name in filter(cards.__contains__, _ELEMENTS):
        shape, fields = _ELEMENTS[name]
        rows = np.array([card.integers([0, 1, *fields]) for card in cards[name]])
        if len(short := np.flatnonzero((rows[:, 2 : 2 + CORNERS[shape]] <= 0).any(axis=1))):
            raise GeometryError(f"the {name} on line {cards[name][short[0]].line} lacks a corner")
        # A property that is left blank has the element's number.
        tags = np.where(rows[:, 1] > 0, rows[:, 1], rows[:, 0]) * (name != "CONROD")
        blocks.append(Block(shape, numbered(labels, rows[:, 2:]), groups_of(tags)))
    return of_cells(points, blocks, options)


def _cards(text: str, first: int) -> Iterator[_Card]:
    """The cards, whose fields grow as their continuations are read."""
    card = _Card("", first, [])
    marked: dict[str, _Card] = {}  # By the marks that their continuations begin with.
    for number, line in enumerate(text.split("\n"), first):
        if not (line := line.partition("$")[0].rstrip().expandtabs(8)):
            continue
        is_free = "," in line[:80]
        head = line.partition(",")[0].strip() if is_free else line[:8].strip()
        count = 4 if "*" in head else 8
        if is_free:
            words = [word.strip() for word in line.split(",")[1:]]
            is_marked = len(words) == count + 1 and not words[-1].isdecimal()
            is_marked |= bool(re.fullmatch(r"[+*]([A-Z_].*)?", words[-1]))
            mark = words.pop() if is_marked else ""
        else:
            words = [line[i : i + 64 // count].strip() for i in range(8, 72, 64 // count)]
            mark = line[72:80].strip()
        if head[:1].isdecimal():  # A free line may go on with no mark.
            words.insert(0, head)
        elif head[:1] in "+*":
            card = marked.pop(head[1:], card)
        elif not re.fullmatch(r"[\w=()]+ *\*?", head) and re.match(r"GRID|C[A-Z]", head):
            raise GeometryError(
                f"line {number} is neither in columns of 8 or 16 nor parted by commas: {line!r}"
            )
        else:
            card = _Card(head.rstrip("* "), number, [])
            yield card
        card.fields.extend([*words, *[""] * (count - len(words))])
        if mark := mark.lstrip("+*"):
            marked[mark] = card


def _nodes(cards: dict[str, list[_Card]]) -> tuple[list[int], Array]:
    """The label of each node, and its place in the basic system."""
    grids = cards.get("GRID", [])
    labels = [card.integers([0])[0] for card in grids]
    points = np.array([card.reals(2, 3) for card in grids]).reshape(-1, 3)
    default = cards["GRDSET"][0] if "GRDSET" in cards else None
    owners = [default if default and not card.field(1) else card for card in grids]
    numbers = np.array([card.integers([1])[0] for card in owners], int)
    systems = {
        card.integers([0])[0]: card
        for name in ("CORD2R", "CORD2C", "CORD2S")
        for card in cards.get(name, ())
    }
    for number in np.unique(numbers).tolist():
        own = numbers == number
        points[own] = _in_basic(points[own], number, systems, owners[own.argmax()])
    _, first, index = np.unique(labels, return_index=True, return_inverse=True)
    if len(moved := np.flatnonzero((points != points[first[index]]).any(axis=1))):
        card = grids[moved[0]]
        raise GeometryError(f"line {card.line} puts the node {card.field(0)} in a second place")
    return labels, points


def _in_basic(x: Array, number: int, systems: dict[int, _Card], user: _Card) -> Array:
    """Points of a rectangular, cylindrical or spherical system, in the basic one."""
    if not number:
        return x
    if number not in systems:
        raise unsupported("has its own axes, and no CORD2 card for them", user.name, user.line)
    card = systems[number]
    if card.name != "CORD2R":  # From r, θ and z; or from r, θ and φ. Angles are in degrees.
        r, theta, phi = x[:, 0], *np.radians(x[:, 1:].T)
        if card.name == "CORD2C":
            x = np.column_stack([r * np.cos(theta), r * np.sin(theta), x[:, 2]])
        else:
            across = r * np.sin(theta)
            x = np.column_stack([across * np.cos(phi), across * np.sin(phi), r * np.cos(theta)])
    others = {key: value for key, value in systems.items() if key != number}
    given = np.reshape(card.reals(2, 9), (3, 3))
    origin, on_z, in_xz = _in_basic(given, card.integers([1])[0], others, card)
    y = np.cross(on_z - origin, in_xz - origin)
    if not y.any():
        raise GeometryError(f"the three points of the {card.name} on line {card.line} are in line")
    axes = np.array([np.cross(y, on_z - origin), y, on_z - origin])
    return origin + x @ (axes / norms(axes)[:, None])
