import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import madbno as mb
from madbno.io import _text

POINTS = [(0, 0), (2.5, 0), (2.5, 1.25), (-0.5, 1.25)]
AREA = 3.4375


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def call(name, text, encoding="utf-8", **options):
        (folder / name).write_bytes(text.encode(encoding))
        return mb.read(folder / name, **options)

    return call


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("  ", "."), (" ", ",")]
    ),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([[], ["Pièce nº 12"], ["# made by hand", ""], ["NACA 23 012"]]),
    st.booleans(),
    st.sampled_from(["a.csv", "a.TXT", "a.Dat"]),
)
def test_a_list_of_points_however_it_was_saved(read, encoding, marks, end, title, header, name):
    rows = [marks[0].join(f"{x:.2f}".replace(".", marks[1]) for x in point) for point in POINTS]
    text = end.join([*title, *[f"x{marks[0]}y"] * header, *rows, ""])
    assert read(name, text, encoding).measure == pytest.approx(AREA)


@pytest.mark.parametrize(
    "text",
    [
        "id,Y (m),X (m)\n-,m,m\n1,0,0\n2,0,2.5\n3,1.25,2.5\n4,1.25,-0.5\n",
        '"0","0"\n"2,5","0"\n"2,5","1,25"\n"-0,5","1,25"\n',
        "0,0,7\n2.5,0,7\n2.5,1.25,7\n\u22120.5,1.25,7\n,,\n",
        "#NACA 0012\n######\n0 0\n2.5 0\n#9 9\n# 7 7\n2.5 1.25\n-0.5 1.25\n",
        "sep=;\n0;0;\n25D-1;0;\n2.5;1.25;\n-.5;1.25;",
        '"x" "y"\n"1" 0 0\n"2" 2.5 0\n"3" 2.5 1.25\n"4" -0.5 1.25\n',
        '"","x","y"\n"1",0,0\n"2",2.5,0\n"3",2.5,1.25\n"4",-0.5,1.25\n',
        "y,x\na,0,0\nb,0,2.5\nc,1.25,2.5\nd,1.25,-0.5\n",
        "A 0 0\nB 2.5 0\nC 2.5 1.25\nD -0.5 1.25\n",
        "id,x,y\n1,0,0\n2,2.5,0\n3,2.5,1.25\n4,-0.5,1.25\nTotal,4.5,2.5\n",
        "x\tnote\ty\n0\t\t0\n2.5\tfar end\t0\n2.5\t7\t1.25\n-0.5\t\t1.25\n",
        'x,y,note\n0,0,"the origin,\nas surveyed"\n2.5,0,a;\n2.5,1.25,\n-0.5,1.25,\n',
        "x,y\n0,0\n2.5,0\nx,y\n2.5,1.25\n-0.5,1.25\n",
        "0 0 % origin\n2.5\t0\n2.5 \t1.25\n-0.5\t\t1.25 # tip\n",
    ],
)
def test_columns_quotes_and_spellings(read, text):
    domain = read("a.csv", text)
    assert domain.measure == pytest.approx(AREA)
    assert domain.contains([2.4, 0.1])


def table(delimiter, points=POINTS, more=()):
    return "".join(delimiter.join(map(str, [*point, *more])) + "\n" for point in points)


@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(
        [
            *([], ["Eppler 387 9.06"], ["BW 05 02 09"], ["E 387"], ["2412"], ["12% thick"]),
            *(["4"], ["Plate", "4 points"], ["N = 4"], ["% Model: a", "% Nodes: 4"], ["! a"]),
        ]
    ),
    st.sampled_from(
        [
            *([], ["x", "y"], ["X (mm)", "Y (mm)"], ["POINT_X", "POINT_Y"], ["x[m]", "y[m]"]),
            *(["% x", "y"], ["xcoord", "ycoord"], ["Points:0", "Points:1"], ["r", "z"]),
        ]
    ),
    st.sampled_from(
        [
            *([], ["END"], ["", "Modified by hand, 2 times"], ["20 nov 2005"], ["10/01/03"]),
            ["cm0\t\t-0.013", "0.12\t-0.03->0.04", "0.9 0.1 -> 0.8 0.1"],
        ]
    ),
)
def test_titles_headings_and_notes_are_no_points(read, delimiter, titles, headings, notes):
    above = "".join(f"{line}\n" for line in [*titles, delimiter.join(headings)] if line)
    domain = read("a.txt", above + table(delimiter) + "\n".join(notes))
    assert domain.measure == pytest.approx(AREA)
    assert domain.contains([2.4, 0.1])


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize("own", ["x,y", "X (mm),Y (mm)", "POINT_X,POINT_Y", "x_mm,y_mm", "lon,lat"])
@pytest.mark.parametrize("other", ["x_err,y_err", "x displacement,y displacement", "u_x,u_y"])
def test_the_plainest_headings_are_the_coordinates(read, delimiter, own, other):
    small = np.array([(1, 1), (3, 1), (3, 2), (1, 2)]) / 100
    for head, columns in (f"{own},{other}", [POINTS, small]), (f"{other},{own}", [small, POINTS]):
        text = f"{head},z_err\n".replace(",", delimiter)
        text += table(delimiter, np.hstack([*columns, small[:, :1]]))
        assert read("a.csv", text).measure == pytest.approx(AREA)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("0,0\n1.500,0\n1.500,800\n0,800", 1200),
        ("0 0\n1.125 0\n1.125 2\n0 2", 2.25),
        ("0;0\n1,125;0\n1,125;2\n0;2", 2.25),
        ("0,000;0,000\n1,500;0,000\n1,500;800,000\n0,000;800,000", 1200),
        ("0;0\n1.500;0\n1.500;8000\n0;8000", 12_000),
    ],
)
def test_three_decimals_are_no_thousands_if_something_tells(read, text, area):
    assert read("a.csv", text).measure == pytest.approx(area)


OUTER, HOLE = [(0, 0), (4, 0), (4, 4), (0, 4)], [(1, 1), (1, 2), (2, 2), (2, 1)]


@pytest.mark.parametrize("turn", range(4))
@pytest.mark.parametrize("direction", [1, -1])
def test_further_loops_are_holes(read, turn, direction):
    hole = (HOLE[turn:] + HOLE[:turn])[::direction]
    for text in (
        table(" ", OUTER) + "\n" + table(" ", hole),
        table(" ", hole) + "# the outline\n" + table(" ", OUTER),
        "Loop 1\n" + table(" ", OUTER) + "Loop 2\n" + table(" ", hole),
        "4\n" + table(",", OUTER) + "4\n" + table(",", hole),
        table(",", [*OUTER, OUTER[0], *hole, hole[0]]),
        "x,y,ring\n" + table(",", OUTER, [0]) + table(",", hole, [1]),
        table(" ", OUTER) + "999.0 999.0\n" + table(" ", hole),
    ):
        assert read("a.txt", text).measure == pytest.approx(15)
    named = "x,y,part\n" + table(",", OUTER, ["rim"]) + table(",", hole, ["pin"])
    try:
        domain = read("a.csv", named)
    except mb.GeometryError as error:
        assert "may be 2 loops or stretches of one" in str(error)  # noqa: PT017
        domain = read("a.csv", named.replace("0,4,rim\n", "0,4,rim\n0,0,rim\n"))
    assert (domain.measure, domain.parts) == (pytest.approx(15), ("rim", "pin"))


def test_stretches_of_one_outline_are_no_loops(read):
    arc = np.exp(1j * np.linspace(0, 1.5 * np.pi, 40)).view(float).reshape(-1, 2)
    area = 39 * np.sin(1.5 * np.pi / 39) * (4 - 1) / 2
    for text in (
        table(" ", 2 * arc) + "\n" + table(" ", arc[::-1]),
        "x,y,part\n" + table(",", 2 * arc, ["out"]) + table(",", arc[::-1], ["in"]),
    ):
        assert read("a.txt", text).measure == pytest.approx(area)
    corner = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    text = "x,y,part\n" + table(",", corner[:3], ["a"]) + table(",", corner[3:], ["b"])
    assert read("a.csv", text).measure == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("вход", "cp1251"), ("流入境界", "shift_jis"), ("entrée", "cp1252"), ("Außenwand", "cp1252")],
)
def test_names_in_a_code_page(read, name, encoding):
    assert read("a.csv", "x;y;part\n" + table(";", more=[name]), encoding).parts == (name,)
    for wide in ("utf-16-le", "utf-32-le"):
        assert read("a.txt", f"{name}\n{table(' ')}", wide).measure == pytest.approx(AREA)


def test_a_column_names_the_parts(read):
    assert read("a.csv", "x,y,part\n0,0,floor\n1,0,wall\n1,1,\n0,1,wall\n").parts == (
        "floor",
        "wall",
        "boundary",
    )


def test_an_accent_is_the_same_however_it_is_encoded(read):
    assert read("a.csv", "0,0,s\xfcd\n1,0,su\u0308d\n1,1,s\xfcd").parts == ("s\xfcd",)


def airfoil():
    x = (1 - np.cos(np.linspace(0, np.pi, 21))) / 2
    y = 0.2 * np.sqrt(x) * (1 - x)
    upper, lower = ([f"{a:.6f} {b:.6f}" for a, b in zip(x, y * s, strict=True)] for s in (1, -0.5))
    return upper, lower, 1.5 * np.sum(np.diff(x) * (y[1:] + y[:-1]) / 2)


@pytest.mark.parametrize("name", ["foil.dat", "foil.txt"])
def test_airfoils_are_told_apart_by_content(read, name):
    upper, lower, area = airfoil()
    layouts = [
        ["LEDNICER 0012", *upper[::-1], *lower[1:]],
        ["SELIG", "21. 21.", "", *upper, "", *lower],
        ["wrong counts", "20.0 22.0", *upper, *lower],
        ["no counts", *upper, "", *lower],
        ["Upper side", *upper, "Lower side", *lower[1:]],
        ["MSES", "-2.0 3.0 -2.5 3.5", *upper[::-1], *lower[1:], "", "Polars:", "Re 1e5 0.3"],
        ["41 0", *upper[::-1], "", *lower[1:]],
    ]
    for lines in layouts:
        assert read(name, "\n".join(lines)).measure == pytest.approx(area, rel=1e-4)
    assert read(name, "\n".join(layouts[0]), smooth=True).measure == pytest.approx(0.08, rel=1e-3)
    for lines in layouts[:2]:
        with pytest.raises(mb.GeometryError, match="truncated"):
            read(name, "\n".join(lines[:-9]))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "x,y\n", "no line"),
        ("a.csv", "0,0\n1,0\n1,one\n0,1", "line 3, 'one' is not a number"),
        ("a.csv", "0,0\n1,0\n1,1\n0", "line 4.*truncated"),
        ("a.csv", "0,0O\n1,0\n1,1\n0,1", "line 1 is neither a title nor a point"),
        ("a.csv", "x,y\nn/a,0\n1,0\n1,1\n0,1", "line 2, 'n/a' is not a number"),
        ("a.csv", "x,y\n#DIV/0!,0\n1,0\n1,1\n0,1", "line 2, '#DIV/0!' is not"),
        ("a.csv", "0;0\n1;0\n#WERT!;#WERT!\n0;1", "line 3, '#WERT!' is not"),
        ("a.txt", "0 0\n1 0\n1 1\n#N/A 1", "line 4, '#N/A' is not"),
        ("a.txt", "NaN NaN\n1 0\n1 1\n0 1", "line 1, 'NaN' is not"),
        ("a.csv", "0,0\n1,0\n#######,1\n0,1", "line 3"),
        ("a.csv", "0,0\n1,0\n1,1\n(1),1", r"'\(1\)' is not a number"),
        ("a.csv", "0,0\n1,0\n1,nan\n0,1", "line 3"),
        ("a.csv", "0;0\n1,500;0\n1.5;1\n0;1", "thousands"),
        ("a.csv", 'x,y\n0,0\n"1,500",0\n"1,500",800\n0,800', "line 3, '1,500' may have a thous"),
        ("a.csv", "x;y\n0;0\n1.500;0\n1.500;800\n0;800", "thousands"),
        ("a.csv", "x;y\n0;0\n1,500;0\n1,500;800\n0;800", "thousands"),
        ("a.tsv", "1,125\t1,125\n2,125\t1,125\n2,125\t3,125", "thousands"),
        ("a.tsv", "0\t0\n1.125\t0\n1.125\t800\n0\t800", "thousands"),
        ("a.csv", "x;y\n0;0\n1 500;0\n1 500;800\n0;800", "line 3.*thousands"),
        ("a.csv", 'x,y\n0,0\n9,0\n9,9\n"1,000.5","2,000.5"', "line 5.*thousands"),
        ("a.csv", "x1,y1,x2,y2\n0,0,1,1\n4,0,2,1\n4,4,2,2", "'x1' and 'x2' may both be x"),
        ("a.csv", "x,y\n0,0\n1,5,0\n1,1\n0,1", "line 3.*decimal commas"),
        ("a.txt", "5\n0 0\n1 0\n1 1\n0 1", "line 1 has just the number 5, and 4 points"),
        ("a.txt", "0 0\n1 0\n1\n1 1\n0 1", "line 3"),
        ("a.txt", "0 0\n1 0\n1 1\n0,1 ;2", "line 4"),
        ("a.txt", "0.0 0.0\n1.0 0.0\n1.0 1.0\n0.5-0.5", "line 4"),
        ("a.txt", "63 412 wing section\n0 0\n1 0\n1 1", "line 1 may be a title or a point"),
        ("a.txt", "0 0\n1 0\n1 1\nRe Cl\n-9 9", "line 4 has text between the points"),
        ("a.txt", "0 1\n0 0\n1 0\n1 1\n\n3 1\n2 2\n3 2", "2 loops"),
        ("a.csv", "x,y,loop\n0,0,a\n1,0,a\n0,1,a\n5,5,b\n6,5,b\n5,6,b", "must be one piece"),
        ("a.csv", "0,0,0,0\n1,5,0,0\n1,5,1,0\n", "decimal commas"),
        ("a.csv", "0,0\n1,5,0\n1,5,1\n", "decimal commas"),
        ("a.csv", "1,0,0\n2,1,0\n3,1,1\n", "third column"),
        (
            "a.csv",
            "0,0\n1,1\n1,0\n0,1",
            r"a\.csv: the boundary crosses or touches itself at \(0.5, 0.5\)",
        ),
        ("a.csv", "0,0\n" * 60_000, "too large.*50,000"),
        ("a.csv", "PK\3\4" + "\0" * 30, "not text"),
        ("a.xlsx", "0,0", "none of .* .csv"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[0, 0], [1', "truncated"),
        ("a.geojson", '{"type": "Point", "coordinates": [0, 0]}', "holds 0"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[0, 0]]}', "not GeoJSON"),
        ("a.json", "[" * 100_000, "not GeoJSON"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named(read, name, text, message):
    with pytest.raises(mb.GeometryError, match=message):
        read(name, text)


def test_geojson_with_a_hole(read):
    rings = [[[*p, 9] for p in [*POINTS, POINTS[0]]], [[1, 0.5], [2, 0.5], [2, 1], [1, 0.5]]]
    polygon = {"type": "Polygon", "coordinates": rings}
    feature = {"type": "Feature", "geometry": {"type": "MultiPolygon", "coordinates": [rings]}}
    empty = {"type": "Feature", "geometry": None}
    for item in (polygon, feature, {"type": "FeatureCollection", "features": [empty, feature]}):
        assert read("a.GeoJSON", json.dumps(item), "utf-16").measure == pytest.approx(AREA - 0.25)
    with pytest.raises(mb.GeometryError, match="holds 2"):
        read("a.geojson", json.dumps({"type": "FeatureCollection", "features": [feature] * 2}))


def test_what_is_too_large_or_no_file_is_not_read(tmp_path):
    with (tmp_path / "huge.stl").open("wb") as file:
        file.truncate(_text.MOST_BYTES + 1)
    (tmp_path / "folder.obj").mkdir()
    for name, message in (("huge.stl", "limit is 128 MiB"), ("folder.obj", "folder")):
        with pytest.raises(mb.GeometryError, match=message):
            mb.read(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        mb.read(tmp_path / "absent.msh")


@pytest.mark.parametrize(
    "text",
    [
        "2 0\n1 0. 0. 0.\n2 1. 0. 0.\n3 0. 1. 0.\n4 0. 0. -1.\n0 0. 0. 0.\n"
        "1 2 3 3\n1 4 2 2\n1 3 4 4\n2 4 3 3\n0 0 0 0\n",
        'VARIABLES = "X" "Y" "Z"\nZONE N=4 E=4 F=FEPOINT\n0.0 0 0\n1.0 0 0\n0 1.0 0\n0 0 1.0\n'
        "1 2 3\n1 4 2\n1 3 4\n2 4 3\n",
    ],
    ids=["Nemoh", "Tecplot"],
)
def test_a_mesh_under_the_suffix_of_a_list_is_named_as_one(tmp_path, text):
    (tmp_path / "hull.dat").write_text(text)
    with pytest.raises(mb.GeometryError, match=r"a 3D mesh.*\.stl") as caught:
        mb.read(tmp_path / "hull.dat")
    assert "header" not in str(caught.value)
