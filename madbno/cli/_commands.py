"""What each command does."""

import importlib.metadata
import os
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from madbno._arrays import Array, as_targets
from madbno._errors import place
from madbno._threads import get_num_threads
from madbno.api._domain import Domain, region_of
from madbno.api._learn import learn as learn_operator
from madbno.api._load import load
from madbno.api._operator import Operator, engine_of
from madbno.api._shapes import read
from madbno.cli import _output
from madbno.cli._arguments import OUTPUTS
from madbno.cli._expressions import formula
from madbno.equations._helmholtz import Helmholtz
from madbno.equations._laplace import Laplace
from madbno.equations._yukawa import Yukawa
from madbno.geometry._region import listed
from madbno.io import _plotting
from madbno.io._read import SUFFIXES
from madbno.summation._tree import instruction_level

# These describe a problem, which a saved operator has fixed.
_OF_A_PROBLEM = (
    "smooth",
    "exterior",
    "helmholtz",
    "yukawa",
    "neumann",
    "robin",
    "tol",
    "resolution",
    "clearance",
)


def info(args: Namespace) -> None:
    """Describe a file, or the back ends."""
    if args.file is None:
        _back_ends()
        return
    domain, op = _opened(args)
    lo, hi = region_of(domain).frame.corners
    print(f"dimension: {domain.dim}")
    print(f"{('area', 'volume')[domain.dim - 2]}: {domain.measure:.12g}")
    print(f"bounds: {place(lo)} to {place(hi)}")
    print(f"parts: {', '.join(domain.parts)}")
    if op is not None:
        print(op)
        problem = engine_of(op).conditions.problem
        for part in domain.parts:
            piece = region_of(domain).pieces_of([part]).argmax()
            is_flux, alpha = problem.is_neumann[piece], problem.alpha[piece]
            kind = f"Robin, alpha = {alpha:g}" if alpha else "Neumann" if is_flux else "Dirichlet"
            print(f"{part}: {kind}, {op.boundary.mask(part).sum()} nodes")


def learn(args: Namespace) -> None:
    """Learn and save."""
    if args.output.suffix.lower() in (*SUFFIXES, *OUTPUTS):
        raise ValueError(f"{args.output} is no name for an operator; try the suffix .madbno")
    lists = list(filter(None, [args.nodes, args.source_nodes]))
    _require_suffixes(lists, (".npy",))
    _require_places([args.output, *lists], [args.file])
    if args.source_nodes and args.exterior:
        raise ValueError("--source-nodes needs a bounded domain; an exterior takes no source")
    op = _learned(args, _domain(args))
    source_nodes = op.source_nodes if args.source_nodes else None  # The mesh is saved too.
    op.save(args.output)
    if args.nodes:
        _output.write_array(args.nodes, op.boundary.nodes)
    if source_nodes is not None:
        _output.write_array(args.source_nodes, source_nodes)
    print(op)


def solve(args: Namespace) -> None:
    """Solve and write. All that can be checked is checked before learning."""
    suffixes = [path.suffix.lower() for path in args.output]
    _require_suffixes(args.output, OUTPUTS)
    values = [Path(text.partition("=")[2] or text) for text in (*args.data, args.source or "")]
    _require_places(args.output, [args.file, *filter(None, [args.points]), *values])
    if ".png" in suffixes:
        _plotting.require_matplotlib()
    elif args.plane is not None:
        raise ValueError("--plane is for a picture; add -o FILE.png")
    domain, op = _opened(args)
    data = _data(args.data, domain)
    source = None if args.source is None else _value(args.source, domain)
    plane = None if args.plane is None else _plane(args.plane, domain)
    points = _output.grid(domain, args.grid) if args.points is None else _array(args.points)
    as_targets(points, "--points", domain.dim)

    solution = (op or _learned(args, domain)).solve(data, source)
    u = solution(points) if {".npy", ".csv"} & set(suffixes) else np.zeros(0)
    for path, suffix in zip(args.output, suffixes, strict=True):
        if suffix == ".npy":
            _output.write_array(path, u)
        elif suffix == ".csv":
            _output.write_table(path, points, u)
        elif suffix == ".vtu":
            solution.export(path, None if args.points is None and args.grid is None else points)
        else:
            _output.write_picture(path, solution, domain.dim, plane)
    print(solution)


def _back_ends() -> None:
    from numba import cuda

    print(f"threads: {get_num_threads()}")
    print(f"cpu: Numba {importlib.metadata.version('numba')}")
    print(f"tree: C++, {instruction_level()}")
    print(f"cuda: {'available' if cuda.is_available() else 'no device'}")
    for name in ("gmsh", "torch", "matplotlib", "dask"):
        try:
            print(f"{name}: {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            print(f"{name}: not installed")


def _opened(args: Namespace) -> tuple[Domain, Operator | None]:
    """A geometry file, or a saved operator."""
    suffix = args.file.suffix.lower()
    if suffix in SUFFIXES or not (suffix in (".madbno", ".npz") or zipfile.is_zipfile(args.file)):
        return _domain(args), None
    values = {name: getattr(args, name, None) for name in _OF_A_PROBLEM}
    if given := [name for name, value in values.items() if value or isinstance(value, float)]:
        raise ValueError(
            f"--{given[0]} is fixed by the saved operator; learn a new one to change it"
        )
    op = load(args.file)
    return op.domain, op


def _domain(args: Namespace) -> Domain:
    domain = read(args.file, args.smooth)
    return domain.exterior() if args.exterior else domain


def _learned(args: Namespace, domain: Domain) -> Operator:
    equation = Laplace() if args.yukawa is None else Yukawa(args.yukawa)
    neumann = [
        part
        for text in args.neumann
        for part in ([text] if text in domain.parts else text.split(","))
    ]
    robin: dict[str, Any] = {}
    for part, _, alpha in (text.rpartition("=") for text in args.robin):
        if not part:
            raise ValueError(f"--robin takes PART=ALPHA, not {alpha!r}")
        robin[part] = formula(alpha, 0)
    return learn_operator(
        equation if args.helmholtz is None else Helmholtz(args.helmholtz),
        domain,
        neumann=neumann,
        robin=robin,
        tol=args.tol,
        resolution=args.resolution,
        clearance=args.clearance,
    )


def _data(texts: list[str], domain: Domain) -> Any:
    data: dict[str, Any] = {}
    for text in texts:
        part, _, value = ("", "", text) if os.path.isfile(text) else text.rpartition("=")
        if part in data:
            raise ValueError(f"--data is given twice for {repr(part) if part else 'all the parts'}")
        data[part] = _value(value, domain)
    rest = data.pop("", None)
    missing = region_of(domain).uncovered(data)
    if missing and rest is None:
        raise ValueError(
            f"no --data for {listed(missing)}; give PART=VALUE, or one VALUE for all the rest"
        )
    return data | dict.fromkeys(missing, rest) if data else rest


def _value(text: str, domain: Domain) -> Any:
    return _array(Path(text)) if text.lower().endswith(".npy") else formula(text, domain.dim)


def _plane(text: str, domain: Domain) -> tuple[str, float]:
    if domain.dim != 3:
        raise ValueError("--plane is for slices of a domain in 3D")
    name, has_level, rest = text.partition("=")
    if name not in ("x", "y", "z"):
        raise ValueError(f"--plane takes x, y or z, or a level such as z=0.5, and not {text!r}")
    lo, hi = region_of(domain).window[:, "xyz".index(name)]
    level = formula(rest, 0) if has_level else float(lo + hi) / 2
    if not isinstance(level, float) or not (region_of(domain).is_exterior or lo <= level <= hi):
        raise ValueError(f"the plane {text} misses the domain, whose {name} is in [{lo:g}, {hi:g}]")
    return name, level


def _array(path: Path) -> Array:
    with path.open("rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except (EOFError, SyntaxError, ValueError) as cause:
            raise ValueError(f"{path} is damaged, or is no .npy file of numbers: {cause}") from None


def _require_suffixes(outputs: list[Path], suffixes: tuple[str, ...]) -> None:
    for path in outputs:
        if path.suffix.lower() not in suffixes:
            choice = ("one of " if len(suffixes) > 1 else "") + ", ".join(suffixes)
            raise ValueError(f"the output {path} must end in {choice}")


def _require_places(outputs: list[Path], inputs: list[Path]) -> None:
    for path in outputs:
        if not path.absolute().parent.is_dir() or path.is_dir():
            fault = "it is a folder" if path.is_dir() else "there is no such folder"
            raise ValueError(f"cannot write {path}: {fault}")
        if any(path.name == other.name and path.resolve() == other.resolve() for other in inputs):
            raise ValueError(f"the output {path} would replace an input")
        if sum(path.resolve() == other.resolve() for other in outputs) > 1:
            raise ValueError(f"the output {path} is given twice")
