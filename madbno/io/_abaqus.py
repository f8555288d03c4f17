"""The nodes, elements and sets of an Abaqus or CalculiX input file.

meshio knows few of the names of elements, and loses members of a set that is named twice.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from madbno._errors import GeometryError
from madbno.geometry._region import Region
from madbno.io._cells import Block, numbered, of_cells
from madbno.io._options import Options
from madbno.io._text import decoded, floats, integers, refuse, unsupported

# Abaqus has a name for each physics. For each family: how its names give a number, and by that
# number the shape and the order of its nodes.
_LINE, _CURVE = ("line", range(2)), ("line", (0, 2, 1))
_FAMILIES: dict[str, dict[int, tuple[str, Sequence[int]]]] = {
    r"(?:(?:[ADE]|DC|EM|Q)?C3D|Q3D|SC|CSS|COH3D)(\d+)": {
        **{n: ("tetra", range(n)) for n in (4, 10)},
        **{n: ("pyramid", range(n)) for n in (5, 13)},
        **{n: ("wedge", range(n)) for n in (6, 15)},
        **{n: ("hexahedron", range(min(n, 20))) for n in (8, 20, 27)},
    },
    r"(?:CP[SE]G?|(?:[AD]|DC)?CG?AX|(?:[AD]|DC|EM)C2D|COH2D|[FMR]3D|SFM3D|D?S|STRI)(\d)5?": {
        **{n: ("triangle", range(n)) for n in (3, 6)},
        **{n: ("quad", range(min(n, 8))) for n in (4, 8, 9)},
    },
    r"(?:T[23]D|RB?2D|RB3D|F2D|[FR]AX|[AD]C1D|DCC1D)(\d)": {2: _LINE, 3: _CURVE},
    r"(?:B[23]|PIPE[23]|FRAME(?=[23]D)|D?SAX|M(?:G)?AX)(\d)": {1: _LINE, 2: _CURVE, 3: _LINE},
}
_SHAPELESS = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|D?GAP|DCOUP|ITS")

# gmsh puts every element in a set named after its entity, beside the user's groups.
_AUTOMATIC = re.compile(r"(?:Line|Surface|Volume)\d+")


class _Card(NamedTuple):
    keyword: str
    line: int
    given: dict[str, str]  # Its parameters.
    rows: list[tuple[int, list[str]]]  # The number and the words of each line of data.


def read_abaqus(data: bytes, options: Options) -> Region:
    """The region that the elements fill. A group is a set of elements."""
    text = decoded(data)
    refuse(r"(?im)^ *(\*include|\*[^*\n]*,\s*input\s*=)", text, "includes another")
    refuse(r"(?im)^ *(\*(?:ngen|nfill|ncopy|nmap|elgen|elcopy))\b", text, "generates its mesh")
    labels: list[int] = []
    coordinates: list[str] = []
    elements: list[tuple[str, list[list[int]]]] = []
    sets: dict[str, tuple[str, list[int | range]]] = {}
    for card in _of_the_part(list(_cards(text))):
        members: list[int | range] = []
        if card.keyword == "NODE":
            for number, words in card.rows:
                labels += integers(words[:1], number)
                coordinates += [word.upper().replace("D", "E") or "0" for word in words[1:4]]
                coordinates += ["0"] * (4 - len(words))
        elif card.keyword == "ELEMENT" and (found := _elements(card)):
            elements.append(found)
            members += [row[0] for row in found[1]]
        elif card.keyword == "ELSET":
            members += _members(card, sets)
        if card.keyword in ("ELEMENT", "ELSET") and (name := card.given.get("ELSET")):
            sets.setdefault(name.upper(), (name, []))[1].extend(members)

    groups: dict[int, list[str]] = {row[0]: [] for _, rows in elements for row in rows}
    for name, members in sets.values() if options.groups else ():
        for member in members:
            span = member if isinstance(member, range) else (member,)
            for label in span if len(span) < len(groups) else filter(span.__contains__, groups):
                groups.get(label, []).append(name)
    blocks = []
    for shape, rows in elements:
        names = (groups[row[0]] for row in rows)
        kept = [tuple([n for n in own if not _AUTOMATIC.fullmatch(n)] or own) for own in names]
        blocks.append(Block(shape, numbered(labels, np.array(rows)[:, 1:]), kept))
    return of_cells(floats(coordinates).reshape(-1, 3), blocks, options)


def _cards(text: str) -> Iterator[_Card]:
    """The keywords, whose rows grow as they are read."""
    card = _Card("", 0, {}, [])
    goes_on = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line.strip(",") or line.startswith("**"):
            continue
        words = [word.strip() for word in line.rstrip(",").split(",")]
        if line.startswith("*"):
            card = _Card(" ".join(words.pop(0)[1:].upper().split()), number, {}, [])
            yield card
        elif not (goes_on and re.search("=|^GENERATE$", line, re.I)):
            card.rows.append((number, words))
            goes_on = False
            continue
        for key, _, value in (word.partition("=") for word in words):
            card.given[key.strip().upper()] = value.strip(' "')
        goes_on = line.endswith(",")


def _of_the_part(cards: list[_Card]) -> Iterator[_Card]:
    """The cards of the one part, without the nodes and elements that an assembly adds to it."""
    seen = set()
    for card in cards:
        if card.keyword in ("PART", "INSTANCE") and card.keyword in seen:
            raise unsupported("is an assembly", f"*{card.keyword}", card.line)
        seen.add(card.keyword)
    seen.clear()
    for card in cards:
        seen.add(card.keyword)
        is_curved = card.keyword == "NODE" and card.given.get("SYSTEM", "R").upper() != "R"
        if is_curved or (card.keyword == "SYSTEM" and card.rows):
            raise unsupported("has its own axes", f"*{card.keyword}", card.line)
        if card.keyword == "INSTANCE" and card.rows:
            raise unsupported("moves its part", "*INSTANCE", card.line)
        if "END INSTANCE" not in seen or card.keyword == "ELSET":
            yield card


def _elements(card: _Card) -> tuple[str, list[list[int]]] | None:
    """The shape of a block, and the label and the nodes of each element; or None for no shape."""
    kind = card.given.get("TYPE", "").upper()
    if _SHAPELESS.match(kind) or not card.rows:
        return None
    for pattern, shapes in _FAMILIES.items():
        if (found := re.fullmatch(pattern + r"(?:[A-Z]+5?)?", kind)) and int(found[1]) in shapes:
            shape, order = shapes[int(found[1])]
            break
    else:
        raise unsupported("has an unknown kind of element", kind or "no TYPE", card.line)
    rows: list[list[int]] = []
    row: list[int] = []
    for number, words in card.rows:
        row += integers([word or "0" for word in words], number)
        if len(row) > 1 + max(int(found[1]), len(order) + (shape == "line")):  # A beam's axis.
            raise GeometryError(f"line {number} has more nodes than an element {kind} takes")
        if len(row) > len(order):
            rows.append([row[0], *(row[1 + i] for i in order)])
            row = []
    if row:
        raise GeometryError(f"line {number} has too few nodes for {kind}; is the file truncated?")
    return shape, rows


def _members(card: _Card, sets: dict[str, tuple[str, list[int | range]]]) -> Iterator[int | range]:
    """The labels that a card lists or generates, and those of the earlier sets that it names."""
    for number, words in card.rows:
        if "GENERATE" in card.given:
            first, last, step = [*integers(words, number), 1, 1][:3]
            yield range(first, min(last, 2**62) + 1, max(step, 1))
            continue
        for word in filter(None, words):
            name = word.strip('"').upper()
            name = name if name in sets else name.partition(".")[2] or name  # After an instance's.
            if name.isdecimal():
                yield int(name)
            elif name in sets:
                yield from dict.fromkeys(sets[name][1])
