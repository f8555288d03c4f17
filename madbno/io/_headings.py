"""The headings of a table's columns, and which of them name coordinates."""

import re

from madbno._errors import GeometryError

_UNIT = r"(?:\s*[(\[].*[)\]]|(?:\s+in\s+|[\s_/.,]+)(?:[nuµμmck]?m|in|inch|ft|deg|c|%))?"
_PLACE = r"(?:points?|pos|position|coords?|coordinates?|koordinate|node|vertex|value|axis)"
_OTHERS = {
    "x": "lon|lng|long|longitude|easting|points[:_]0",
    "y": "lat|latitude|northing|z/c|points[:_]1",
    "z": "points[:_]2",
}


def headings_of(words: list[str]) -> list[str]:
    """The headings in a line that spaces part: a unit in brackets belongs to the word before it."""
    headings: list[str] = []
    for word in words:
        if headings and word[:1] in ("(", "["):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def axes_of(headings: list[str]) -> dict[str, int]:
    """The columns of x, y and any z; or none, unless there are both x and y.

    The plainest heading wins: ``x (mm)`` before ``POINT_X``, ``lon`` and lastly ``x_upper``.
    """
    best: dict[str, list[int]] = {}
    for axis, others in _OTHERS.items():
        forms = [axis, rf"{_PLACE}[\s_.:-]*{axis}|{axis}[\s_.-]*{_PLACE}", others]
        if axis != "z":
            forms.append(rf"(?:{axis}|{others})(?:[\s_(\[].*|\d)|.*[\s_.]{axis}")
        for form in forms:
            pattern = re.compile(f"(?:{form}){_UNIT}", re.I)
            if columns := [i for i, text in enumerate(headings) if pattern.fullmatch(text)]:
                best[axis] = columns
                break
    if not {"x", "y"} <= set(best):
        return {}
    if best.get("z") == best["y"]:  # An airfoil's z/c.
        del best["z"]
    for axis, columns in best.items():
        if len(columns) > 1:
            first, second = (headings[i] for i in columns[:2])
            raise GeometryError(
                f"the columns {first!r} and {second!r} may both be {axis}. Head just one of them "
                f"with {axis}"
            )
    return {axis: columns[0] for axis, columns in best.items()}
