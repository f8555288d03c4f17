"""What each command does."""

import importlib.metadata
import math
import os
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from madbno._arrays import Array, as_count, as_targets
from madbno._errors import place
from madbno._threads import get_num_threads
from madbno.api._domain import Domain, region_of
from madbno.api._learn import learn as learn_operator
from madbno.api._load import load
from madbno.api._operator import Operator, problem_of
from madbno.api._shapes import half_space, read, whole_space
from madbno.cli import _input, _output
from madbno.cli._arguments import OUTPUTS, WHOLE_SPACE
from madbno.cli._expressions import formula, predicate, vector
from madbno.cli._materials import materials
from madbno.cli._summary import Summary
from madbno.equations._continuum import Continuum, Elasticity, Stokes
from madbno.equations._equation import Equation
from madbno.equations._helmholtz import Helmholtz
from madbno.equations._laplace import Laplace
from madbno.equations._yukawa import Yukawa
from madbno.geometry._region import DEFAULT_PART, listed
from madbno.io import _plotting
from madbno.io._read import SUFFIXES, WITH_GROUPS
from madbno.sources._free_fields import PlaneWave, PointSources, UniformField
from madbno.summation._tree import instruction_level

# These describe a problem, which a saved operator has fixed.
_OF_A_PROBLEM = (
    "smooth",
    "exterior",
    "half_space",
    "groups",
    "dim",
    "part",
    "floating",
    "helmholtz",
    "yukawa",
    "stokes",
    "elasticity",
    "slip",
    "periodic",
    "coefficient",
    "material",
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
    if op is None and args.file.suffix.lower() in WITH_GROUPS and not args.groups:
        groups = read(args.file, args.smooth, dim=args.dim, groups=True).parts
        if groups != (DEFAULT_PART,):
            print(f"groups: {', '.join(groups)} (--groups makes them parts)")
    if op is not None:
        print(op)
        problem = problem_of(op)
        for i, medium in enumerate(problem.given_media):
            name = f"material {i}" if i else "domain"
            print(f"{name}: {medium.kernel.equation}, coefficient {medium.coefficient:g}")
        for part in problem.domain.parts if problem.above else domain.parts:
            piece = problem.domain.pieces_of([part]).argmax()
            is_flux, alpha = problem.rows.has_slope[piece], problem.rows.stiffness[piece]
            kind = f"Robin, alpha = {alpha:g}" if alpha else "Neumann" if is_flux else "Dirichlet"
            kind = (
                "floating" if part in problem.floating else "slip" if part in problem.slip else kind
            )
            kind = "periodic" if any(part in pair[:2] for pair in problem.periodic) else kind
            print(f"{part}: {kind}, {op.boundary.mask(part).sum()} nodes")


def learn(args: Namespace) -> None:
    """Learn and save."""
    if args.output.suffix.lower() in (*SUFFIXES, *OUTPUTS):
        raise ValueError(f"{args.output} is no name for an operator; try the suffix .madbno")
    lists = list(filter(None, [args.nodes, args.source_nodes]))
    _require_suffixes(lists, (".npy", ".csv"))
    _require_places([args.output, *lists], [args.file, *_material_files(args)])
    if args.source_nodes and args.exterior:
        raise ValueError("--source-nodes needs a bounded domain; an exterior takes no source")
    op = _learned(args, _domain(args))
    source_nodes = op.source_nodes if args.source_nodes else None  # The mesh is saved too.
    op.save(args.output)
    if args.nodes:
        _output.write_points(args.nodes, op.boundary.nodes)
    if source_nodes is not None:
        _output.write_points(args.source_nodes, source_nodes)
    print(op)


def solve(args: Namespace) -> None:
    """Solve and write. All that can be checked is checked before learning."""
    suffixes = [path.suffix.lower() for path in args.output]
    _require_suffixes(args.output, OUTPUTS)
    values = [Path(text.partition("=")[2] or text) for text in (*args.data, args.source or "")]
    values += _material_files(args)
    _require_places(args.output, [args.file, *filter(None, [args.points]), *values])
    if ".png" in suffixes:
        _plotting.require_matplotlib()
    elif args.plane is not None:
        raise ValueError("--plane is for a picture; add -o FILE.png")
    domain, op = _opened(args)
    is_vector = isinstance(op.equation if op else _equation(args), Continuum)
    pairs = problem_of(op).periodic if op else [text.split(",") for text in args.periodic]
    data = _data(args.data, domain, is_vector, [pair[0] for pair in pairs])
    source = _source(args, domain, is_vector)
    directions = _directions(args, domain, op)
    plane = None if args.plane is None else _plane(args.plane, domain)
    if args.points is None:
        points = _output.grid(domain, args.grid)
    else:
        points = _input.points(args.points, domain.dim)
    as_targets(points, "--points", domain.dim)

    op = op or _learned(args, domain)
    if args.points is None:  # Around any materials in an exterior.
        points = _output.grid(Domain(problem_of(op).space), args.grid)
    solution = op.solve(_input.at_nodes(data, op), _input.at_source_nodes(source, op))
    summary = Summary.of(op, solution, directions)
    field = solution.scattered if args.scattered else solution
    u = field(points) if {".npy", ".csv"} & set(suffixes) else np.zeros(0)
    for path, suffix in zip(args.output, suffixes, strict=True):
        if suffix == ".npy":
            _output.write_array(path, u)
        elif suffix == ".csv":
            _output.write_table(path, points, u, is_vector)
        elif suffix == ".vtu":
            solution.export(path, None if args.points is None and args.grid is None else points)
        elif suffix == ".json":
            _output.write_text(path, summary.json())
        else:
            _output.write_picture(path, solution, domain.dim, plane, args.scattered)
    print(summary.json() if args.json else "\n".join([repr(solution), *summary.lines()]))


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
            f"--{given[0].replace('_', '-')} is fixed by the saved operator; learn a new one to "
            "change it"
        )
    op = load(args.file)
    return op.domain, op


def _domain(args: Namespace) -> Domain:
    if str(args.file) == WHOLE_SPACE:
        shapes = _material_files(args)
        if not (shapes or args.dim):
            raise ValueError(f"{WHOLE_SPACE} needs a --material, or --dim")
        domain = whole_space(args.dim or read(shapes[0], trusted=args.trusted).dim)
    else:
        domain = read(
            args.file, args.smooth, dim=args.dim, groups=args.groups, trusted=args.trusted
        )
    for name, has_test, test in (text.partition("=") for text in args.part):
        if not has_test or {"<", ">"} & set(name):
            raise ValueError(f"--part takes NAME=TEST, such as 'inlet=x<0.1', not {name!r}")
        domain = domain.with_parts({name: predicate(test, domain.dim)})
    domain = domain.exterior() if args.exterior else domain
    for point, *others in (text.split("=", 2) for text in args.half_space):
        if not others:
            raise ValueError(f"--half-space takes POINT=NORMAL, such as 0,0=0,1, not {point!r}")
        x, normal = (vector(text, domain.dim, "--half-space") for text in (point, others[0]))
        side = half_space(x, normal, *others[1:])
        domain = side.intersection(domain) if domain.parts else side
    return domain


def _material_files(args: Namespace) -> list[Path]:
    return [Path(text.partition("=")[0]) for text in getattr(args, "material", ())]


def _equation(args: Namespace) -> Equation:
    if args.elasticity is not None:
        words = args.elasticity.split(",")
        if len(words) not in (2, 3):
            raise ValueError(f"--elasticity takes YOUNG,POISSON[,stress], not {args.elasticity!r}")
        return Elasticity(formula(words[0], 0), formula(words[1], 0), *map(str.strip, words[2:]))
    if args.stokes is not None:
        return Stokes(args.stokes)
    if args.helmholtz is not None:
        return Helmholtz(args.helmholtz)
    return Laplace() if args.yukawa is None else Yukawa(args.yukawa)


def _learned(args: Namespace, domain: Domain) -> Operator:
    neumann, floating, slip = (
        [part for text in texts for part in ([text] if text in domain.parts else text.split(","))]
        for texts in (args.neumann, args.floating, args.slip)
    )
    coefficient: Any = 1 if args.coefficient is None else formula(args.coefficient, 0)
    pairs: list[Any] = [text.split(",", 2) for text in args.periodic]
    robin: dict[str, Any] = {}
    for part, _, alpha in (text.rpartition("=") for text in args.robin):
        if not part:
            raise ValueError(f"--robin takes PART=ALPHA, not {alpha!r}")
        robin[part] = formula(alpha, 0)
    return learn_operator(
        _equation(args),
        domain,
        neumann=neumann,
        robin=robin,
        tol=args.tol,
        resolution=args.resolution,
        clearance=args.clearance,
        floating=floating,
        slip=slip,
        periodic=[(*own[:2], *(formula(factor, 0) for factor in own[2:])) for own in pairs],
        coefficient=coefficient,
        materials=materials(args.material, args.smooth, args.trusted),
    )


def _source(args: Namespace, domain: Domain, is_vector: bool) -> Any:
    dim = domain.dim
    fields: list[Any] = [PlaneWave(vector(text, dim, "--plane-wave")) for text in args.plane_wave]
    shape = (dim,) * (1 + is_vector)
    for text in args.uniform_field:
        entries = vector(text, math.prod(shape), "--uniform-field")
        fields.append(UniformField(np.reshape(entries, shape)))
    for flag, texts in (("--charge", args.charge), ("--dipole", args.dipole)):
        for point, _, strength in (text.partition("=") for text in texts):
            if not strength:
                raise ValueError(f"{flag} takes POINT=STRENGTH, not {point!r}")
            q, p = (
                (formula(strength, 0, is_vector), None)
                if flag == "--charge"
                else (None, vector(strength, dim, flag))
            )
            fields.append(PointSources(vector(point, dim, flag), q, p))
    f = None if args.source is None else _value(args.source, domain, is_vector)
    return [*fields, f] if fields else f


def _directions(args: Namespace, domain: Domain, op: Operator | None) -> Array | None:
    """Those of any far field."""
    if args.far_field is None:
        return None
    is_wave = args.helmholtz is not None if op is None else isinstance(op.equation, Helmholtz)
    if not (is_wave and region_of(domain).is_exterior):
        raise ValueError("--far-field is for --helmholtz with --exterior")
    if not (args.json or any(path.suffix.lower() == ".json" for path in args.output)):
        raise ValueError("--far-field goes into the JSON; add --json or -o FILE.json")
    angles = np.linspace(0, 2 * np.pi, as_count(args.far_field, "--far-field"), endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles][: domain.dim])


def _data(texts: list[str], domain: Domain, is_vector: bool, without: list[str]) -> Any:
    data: dict[str, Any] = {}
    for text in texts:
        part, _, value = ("", "", text) if os.path.isfile(text) else text.rpartition("=")
        if part in data:
            raise ValueError(f"--data is given twice for {repr(part) if part else 'all the parts'}")
        data[part] = _value(value, domain, is_vector)
    rest = data.pop("", None)
    missing = region_of(domain).uncovered([*data, *without])
    if missing and rest is None:
        raise ValueError(
            f"no --data for {listed(missing)}; give PART=VALUE, or one VALUE for all the rest"
        )
    return data | dict.fromkeys(missing, rest) if data else rest


def _value(text: str, domain: Domain, is_vector: bool) -> Any:
    if _input.is_file(text):
        return _input.values(Path(text), is_vector)
    return formula(text, domain.dim, is_vector)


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
