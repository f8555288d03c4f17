"""A program that has gmsh read a file, and writes the boundary of what is in it as JSON.

It runs in a process of its own, since a script may do anything to gmsh and a damaged mesh may
crash it. To start quickly, it imports madbno only for curved surfaces. Unless a script is trusted,
Linux keeps the process from starting programs, and from changing anything outside the folder of its
output.

The result has one of: `curves`, as Chebyshev samples of their pieces; `sides`, as lists of
`vertices` from end to end; `polygons` of those, with any `further` nodes; or the `patches` of
curved triangles, which are in a file beside it. Each comes with the names of its groups.
"""

import ctypes
import json
import os
import struct
import sys
from typing import Any

import numpy as np

_TERMS = 14
_MOST_PIECES = 256

# The numbers of corners and of nodes of the surface elements of the second order.
_QUADRATIC = (3, 6), (4, 8), (4, 9)

# The last of gmsh's types of element that are of the first or second order.
_LAST_QUADRATIC = 19

# Over the size of a shape, the gap that is sewn up. IGES files have about eight digits.
_SEWN = 1e-6

# The numbers of Landlock's system calls; and by its version, the rights that it can withhold, apart
# from those to read. The lowest bit is the right to execute.
_NEW_RULES, _ADD_RULE, _RESTRICT = 444, 445, 446
_RIGHTS = {1: 0x1FF3, 2: 0x3FF3, 3: 0x7FF3}
_NO_NEW_PRIVILEGES = 38


def _names(gmsh: Any, dim: int, entity: int) -> tuple[str, ...]:
    # A group's tag has a minus sign if the group lists the entity with one.
    tags = sorted({abs(tag) for tag in gmsh.model.getPhysicalGroupsForEntity(dim, entity)})
    return tuple(gmsh.model.getPhysicalName(dim, tag) or str(tag) for tag in tags)


def _samples(gmsh: Any, curve: int) -> Any:
    """On the fewest equal pieces that are polynomials to rounding, as a spline's are."""
    (lo,), (hi,) = gmsh.model.getParametrizationBounds(1, curve)
    if gmsh.model.getType(1, curve) == "Line":
        return gmsh.model.getValue(1, curve, [lo, hi]).reshape(1, 2, 3)
    t = np.polynomial.chebyshev.chebpts2(_TERMS)
    last = np.linalg.inv(np.polynomial.chebyshev.chebvander(t, _TERMS - 1))[-2:]
    for count in range(1, _MOST_PIECES + 1):
        at = lo + (hi - lo) / count * (np.arange(count)[:, None] + (t + 1) / 2)
        x = gmsh.model.getValue(1, curve, at.ravel()).reshape(count, _TERMS, 3)
        if np.abs(last @ x).max() < 1e-14 * np.abs(x).max():
            break
    return x


def _curves(gmsh: Any) -> list[tuple[Any, tuple[str, ...]]]:
    """The curves that bound the surfaces: the physical ones, if there are any."""
    model = gmsh.model
    surfaces = [s for s in model.getEntities(2) if _names(gmsh, *s)] or model.getEntities(2)
    curves = model.getBoundary(surfaces, True, False) if surfaces else model.getEntities(1)
    return [(_samples(gmsh, abs(tag)), _names(gmsh, 1, abs(tag))) for _, tag in curves]


def _elements(gmsh: Any, dim: int) -> list[tuple[list[int], int, tuple[str, ...]]]:
    """The nodes of each, how many of them are corners, and its groups."""
    found = []
    for _, entity in gmsh.model.getEntities(dim):
        names = _names(gmsh, dim, entity)
        for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            _, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
            found += [(row, corners, names) for row in nodes.reshape(-1, count).tolist()]
    return found


def _rims(gmsh: Any, dim: int) -> list[tuple[list[int], int]]:
    """The sides or faces that belong to only one cell, and how many of their nodes are corners."""
    mesh = gmsh.model.mesh
    # gmsh 5 gave the older name to another function.
    of_faces = getattr(mesh, "getElementFaceNodesByType", mesh.getElementFaceNodes)
    found = dict[frozenset[int], tuple[list[int], int]]()
    for kind in mesh.getElementTypes(dim):
        tags, nodes = mesh.getElementsByType(kind)
        # Version 2.2 repeats a cell for each of its groups.
        own = np.unique(np.sort(nodes.reshape(len(tags), -1)), axis=0, return_index=True)[1]
        for corners in (2,) if dim == 2 else (3, 4):
            get = (
                mesh.getElementEdgeNodes
                if dim == 2
                else lambda k, primary, n=corners: of_faces(k, n, primary=primary)
            )
            # Faces of a higher order are taken by their corners, and gmsh crashes on some.
            is_coarse = dim == 3 and kind > _LAST_QUADRATIC
            whole, primary = (
                get(kind, primary=flag).reshape(len(tags), -1)[own] for flag in (is_coarse, True)
            )
            if primary.size:
                keys = np.sort(primary.reshape(-1, corners))
                _, first, uses = np.unique(keys, axis=0, return_index=True, return_counts=True)
                for row in whole.reshape(len(keys), -1)[first[uses == 1]].tolist():
                    key = frozenset(row[:corners])
                    if found.pop(key, None) is None:
                        found[key] = (row, corners)
    return list(found.values())


def _of_mesh(gmsh: Any, asked: int | None, scale: float = 1.0) -> dict[str, Any]:
    mesh = gmsh.model.mesh
    tags, coordinates, _ = mesh.getNodes()
    top = max((dim for dim in (1, 2, 3) if len(mesh.getElementTypes(dim))), default=0)
    if not top:
        raise ValueError("it holds no lines, surfaces or volumes")
    x = coordinates.reshape(-1, 3)
    if top == 1 and not _is_plane(x):
        raise ValueError("it holds only lines, and they do not lie in a plane of constant z")
    dim = 2 if top == 1 or (top == 2 and _is_plane(x) and asked != 3) else 3
    named: dict[frozenset[int], tuple[str, ...]] = {}
    lower = _elements(gmsh, dim - 1)
    for row, corners, names in lower:
        key = frozenset(row[:corners])
        named[key] = tuple(dict.fromkeys(named.get(key, ()) + names))
    rims = (
        _rims(gmsh, dim) if top == dim else {frozenset(r[:n]): (r, n) for r, n, _ in lower}.values()
    )
    rows = [
        (
            [row[0], *row[2:], row[1]] if dim == 2 else row[:corners],
            row[corners:] if dim == 3 and (corners, len(row)) in _QUADRATIC else [],
            named.get(frozenset(row[:corners]), ()),
        )
        for row, corners in rims
    ]
    order = np.argsort(tags)
    index = {tag: i for i, tag in enumerate(tags[order].tolist())}
    return {
        "vertices": (scale * x[order]).tolist(),
        "sides" if dim == 2 else "polygons": [([index[t] for t in a], own) for a, _, own in rows],
        "further": [[index[tag] for tag in nodes] for _, nodes, _ in rows],
    }


def _is_plane(x: Any, share: float = 1e-12) -> bool:
    return bool(np.ptp(x[:, 2]) <= share * np.ptp(x, axis=0).max())


def _on_surfaces(gmsh: Any) -> list[Any]:
    """Points all over every surface. One with a flat rim need not be flat."""
    found = []
    for _, surface in gmsh.model.getEntities(2):
        if gmsh.model.getType(2, surface) == "Plane":
            rim = gmsh.model.getBoundary([(2, surface)], False, False)
            found += [_samples(gmsh, abs(curve)) for _, curve in rim]
        else:
            lo, hi = gmsh.model.getParametrizationBounds(2, surface)
            shares = np.random.default_rng(0).uniform(0.01, 0.99, (200, 2))
            found.append(gmsh.model.getValue(2, surface, (lo + (hi - lo) * shares).ravel()))
    return found


def _solids(gmsh: Any, groups: bool) -> None:
    """Sew a CAD file's loose faces, join its solids where they touch, and name any groups."""
    model = gmsh.model
    if not model.getEntities(3) and len(model.getEntities(2)) > 1:
        size = np.linalg.norm(np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0))
        model.occ.healShapes(
            tolerance=_SEWN * size, fixDegenerated=False, fixSmallEdges=False, fixSmallFaces=False
        )
    elif len(volumes := model.getEntities(3)) > 1:
        model.occ.fragment(volumes, [])
    model.occ.synchronize()
    if not model.getEntities(1):
        raise ValueError("it holds no shape")
    is_flat = _is_plane(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), 1e-6)
    for dim, tag in model.getEntities(2) + model.getEntities(1) * is_flat if groups else ():
        model.addPhysicalGroup(dim, [tag], tag)


def _outer(gmsh: Any) -> tuple[list[tuple[int, int]], set[tuple[int, int]]]:
    """The volumes, which are the physical ones if there are any; and the surfaces around them."""
    model = gmsh.model
    volumes = [v for v in model.getEntities(3) if _names(gmsh, *v)] or model.getEntities(3)
    around = {(2, abs(tag)) for _, tag in model.getBoundary(volumes, True, False)}
    return volumes, around if volumes else set(model.getEntities(2))


def _is_curved(gmsh: Any, surfaces: set[tuple[int, int]]) -> bool:
    """Whether any of them, or of the curves around them, is."""
    model = gmsh.model
    curves = {abs(tag) for _, tag in model.getBoundary(list(surfaces), False, False)}
    kinds = {model.getType(*own) for own in surfaces} | {model.getType(1, tag) for tag in curves}
    return not kinds <= {"Plane", "Line"}


def _of_curved(gmsh: Any, surfaces: set[tuple[int, int]], output: str) -> dict[str, Any]:
    """Write the surfaces as curved triangles, and as a model if OpenCASCADE has them."""
    from madbno.geometry._3d._occ import read_surfaces

    facets = read_surfaces(gmsh, [tag for _, tag in surfaces])
    bulges = facets.bulges.packed()
    arrays = facets.vertices, facets.triangles, facets.part, bulges.row, bulges.terms, bulges.errors
    np.savez(f"{output}.npz", *arrays)
    names = {tag: _names(gmsh, 2, tag) for _, tag in surfaces}
    if surfaces <= set(gmsh.model.occ.getEntities(2)):
        gmsh.write(f"{output}.brep")
    return {"patches": names}


def _extracted(
    gmsh: Any, path: str, output: str, kind: str, dim: int | None, groups: bool = False
) -> dict[str, Any]:
    """The boundary in a file."""
    for option, value in (("Terminal", 0), ("AbortOnError", 2), ("NumThreads", 1)):
        gmsh.option.setNumber(f"General.{option}", value)
    gmsh.merge(path)
    model = gmsh.model
    if kind == "mesh":
        return _of_mesh(gmsh, dim)
    # gmsh applies it as it saves a mesh.
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    if kind == "cad":
        _solids(gmsh, groups)
    is_drawn = all("Discrete" not in model.getType(*entity) for entity in model.getEntities())
    if is_drawn and not model.getEntities(3) and dim != 3:
        curves = _curves(gmsh)
        points = [x for x, _ in curves] + _on_surfaces(gmsh)
        if curves and _is_plane(np.vstack([np.reshape(x, (-1, 3)) for x in points])):
            return {"curves": [((scale * x).tolist(), names) for x, names in curves]}
    if is_drawn and (outer := _outer(gmsh)[1]) and _is_curved(gmsh, outer):
        return _of_curved(gmsh, outer, output) | {"scale": scale}
    if is_drawn and (kind == "cad" or model.getEntities(3)):
        model.mesh.clear()
        model.mesh.generate(2)
    elif not len(model.mesh.getElementTypes(2)):
        model.mesh.generate(2)
    for inner in set(model.getEntities(2)) - _outer(gmsh)[1] if is_drawn else ():
        model.mesh.clear([inner])
    return _of_mesh(gmsh, dim, scale)


def _confine(folder: str) -> None:
    """Give up starting programs, and changing files outside a folder, where there is Landlock."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)

    def call(*values: int | bytes | None) -> int:
        return libc.syscall(*(ctypes.c_long(v) if isinstance(v, int) else v for v in values))

    if rights := _RIGHTS.get(min(call(_NEW_RULES, None, 0, 1), max(_RIGHTS))):
        rules = call(_NEW_RULES, struct.pack("Q", rights), 8, 0)
        call(_ADD_RULE, rules, 1, struct.pack("=Qi", rights & ~1, os.open(folder, os.O_PATH)), 0)
        libc.prctl(_NO_NEW_PRIVILEGES, *map(ctypes.c_long, (1, 0, 0, 0)))
        call(_RESTRICT, rules, 0)


def _start(gmsh: Any) -> None:
    """Initialise gmsh, whose toolkit would write a file of settings in the user's home."""
    home = os.environ.get("HOME")
    os.putenv("HOME", os.devnull)
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    os.unsetenv("HOME") if home is None else os.putenv("HOME", home)


def main(path: str, output: str, arguments: str) -> None:
    """Write the result, or an `error`, or why gmsh is `missing`."""
    options = json.loads(arguments)
    result: dict[str, Any]
    try:
        import gmsh
    except (ImportError, OSError) as cause:
        result = {"missing": str(cause)}
    else:
        try:
            if options.pop("confined"):
                _confine(os.path.dirname(output))
            _start(gmsh)
            result = _extracted(gmsh, path, output, **options)
        except Exception as cause:  # gmsh raises nothing narrower.
            result = {"error": str(cause)}
    with open(output, "w", encoding="utf-8") as file:
        json.dump(result, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
