"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

OUTPUTS = (".npy", ".csv", ".vtu", ".png", ".json")

# It takes the place of a geometry file.
WHOLE_SPACE = "whole-space"

_EXAMPLES = """examples:
  madbno solve plate.msh --data left=1 --data 0 --neumann top -o u.png
  madbno learn wing.dat --smooth --exterior --helmholtz 10 -o wing.madbno
  madbno solve wing.madbno --data 0 --plane-wave 1,0 --far-field 360 -o far.json -o wave.png
  madbno solve whole-space --material rod.csv=3 --uniform-field 1,0 -o rod.png
  madbno solve cavity.geo --stokes 1 --data lid=1,0 --data 0 -o flow.png
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"madbno: error: {message} (see {self.prog} --help)\n")


def parser(version: str) -> argparse.ArgumentParser:
    """Flags may not be shortened, since a later flag would break that."""
    style: dict[str, Any] = {
        "allow_abbrev": False,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    top = _Parser(
        prog="madbno",
        description="Solve an elliptic equation on a shape.",
        epilog=_EXAMPLES,
        **style,
    )
    top.add_argument("--version", action="version", version=f"madbno {version}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, epilog=_EXAMPLES, **style
        )

    info = command("info", "show a file's parts and size, or with no file the back ends")
    info.add_argument("file", nargs="?", type=Path, help="a geometry file or a saved operator")
    _shape(info)

    learn = command("learn", "learn an operator, and save it")
    learn.add_argument("file", type=Path, help=f"a geometry file, or {WHOLE_SPACE}")
    learn.add_argument("-o", "--output", type=Path, required=True, help="the operator's file")
    learn.add_argument(
        "--nodes", type=Path, metavar="FILE", help="also write the boundary's nodes: .npy or .csv"
    )
    learn.add_argument(
        "--source-nodes",
        type=Path,
        metavar="FILE",
        help="also mesh, and write the nodes for sources",
    )
    _shape(learn)
    _problem(learn)

    solve = command("solve", "solve, from a geometry file or a saved operator")
    solve.add_argument(
        "file", type=Path, help=f"a geometry file, a saved operator, or {WHOLE_SPACE}"
    )
    solve.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="[PART=]VALUE",
        help="a number, an expression in x, y and z, or a .npy or .csv file of values at the "
        "nodes; without a part, for all the others. A vector has commas between its components",
    )
    solve.add_argument("--source", metavar="VALUE", help="f, in the same forms")
    for flag, form, summary in (
        ("--charge", "X,Y[,Z]=Q", "a point charge, or a force as FX,FY[,FZ]"),
        ("--dipole", "X,Y[,Z]=PX,PY[,PZ]", "a point dipole"),
        ("--plane-wave", "DX,DY[,DZ]", "an incident wave in this direction"),
        ("--uniform-field", "GX,GY[,GZ]", "an applied field with this gradient, row by row"),
    ):
        solve.add_argument(flag, action="append", default=[], metavar=form, help=summary)
    solve.add_argument(
        "--scattered",
        action="store_true",
        help="leave the fields of those out of .npy and .csv files and pictures",
    )
    solve.add_argument(
        "--far-field", type=int, metavar="N", help="add it to the JSON, for N directions in x and y"
    )
    solve.add_argument("--json", action="store_true", help="print the summary as JSON")
    solve.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        help=f"ends in one of {', '.join(OUTPUTS)}",
    )
    where = solve.add_mutually_exclusive_group()
    where.add_argument(
        "--points", type=Path, metavar="FILE", help="where to evaluate: .npy or .csv, (m, d)"
    )
    where.add_argument(
        "--grid",
        type=int,
        metavar="N",
        help="or on N points along each axis (default 100 in 2D, 30 in 3D)",
    )
    solve.add_argument(
        "--plane", metavar="AXIS[=LEVEL]", help="draw this slice in 3D, and not the surface"
    )
    _shape(solve)
    _problem(solve)
    return top


def _shape(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--smooth", action="store_true", help="lay splines or a smooth surface through the vertices"
    )
    command.add_argument("--exterior", action="store_true", help="take what lies outside the shape")
    command.add_argument(
        "--half-space",
        action="append",
        default=[],
        metavar="POINT=NORMAL[=PART]",
        help="keep the side of a plane that the normal points into, such as 0,0,0=0,0,1; it is "
        "grounded, or rigid with --neumann plane",
    )
    command.add_argument("--groups", action="store_true", help="make parts of the file's groups")
    command.add_argument(
        "--trusted", action="store_true", help="let a .geo script start programs and write files"
    )
    command.add_argument(
        "--dim", type=int, choices=(2, 3), help="3 takes a flat or open mesh as a sheet"
    )
    command.add_argument(
        "--part",
        action="append",
        default=[],
        metavar="NAME=TEST",
        help="a new part, such as 'inlet=x<0.1 & z>1'",
    )


def _problem(command: argparse.ArgumentParser) -> None:
    equation = command.add_mutually_exclusive_group()
    equation.add_argument(
        "--helmholtz", type=complex, metavar="K", help="solve Δu + k²u = f; k may be as 2.5+1j"
    )
    equation.add_argument("--yukawa", type=float, metavar="KAPPA", help="solve Δu − κ²u = f")
    equation.add_argument("--stokes", type=float, metavar="MU", help="flow of this viscosity")
    equation.add_argument(
        "--elasticity",
        metavar="YOUNG,POISSON[,stress]",
        help="a solid; in 2D in plane strain, unless stress is added",
    )
    command.add_argument("--coefficient", metavar="A", help="the a in ∇·(a∇u), 1 by default")
    command.add_argument(
        "--material",
        action="append",
        default=[],
        metavar="FILE=A[,EQUATION]",
        help="a shape with its own coefficient, and with laplace, helmholtz=K or yukawa=KAPPA if "
        "its equation differs; later ones lie on top",
    )
    command.add_argument(
        "--neumann",
        action="append",
        default=[],
        metavar="PART[,PART]",
        help="where the data are ∂u/∂n or the traction, and not u",
    )
    command.add_argument(
        "--slip",
        action="append",
        default=[],
        metavar="PART[,PART]",
        help="where the datum is u·n, and there is no tangential traction",
    )
    command.add_argument(
        "--floating",
        action="append",
        default=[],
        metavar="PART[,PART]",
        help="where u is an unknown constant, and the datum is the total flux; or a rigid body, "
        "whose datum is the force and the torque",
    )
    command.add_argument(
        "--periodic",
        action="append",
        default=[],
        metavar="PART,PART[,FACTOR]",
        help="a periodic pair, with any Bloch factor; the datum of the second is the jump of u",
    )
    command.add_argument(
        "--robin",
        action="append",
        default=[],
        metavar="PART=ALPHA",
        help="where the data are ∂u/∂n + αu",
    )
    command.add_argument(
        "--tol", type=float, help="the relative error (default 1e-8; 1e-3 on facets in 3D)"
    )
    command.add_argument("--resolution", type=float, help="the shortest wavelength of the data")
    command.add_argument(
        "--clearance", type=float, help="on a mesh, refine now for points this far from it"
    )
