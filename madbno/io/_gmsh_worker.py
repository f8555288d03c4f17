"""A program that has gmsh read a file, and writes the boundary of what is in it as JSON.

It runs in a process of its own, since a script may do anything to gmsh and a damaged mesh may
crash it. It imports nothing of madbno, to start quickly.

The result has one of: `curves`, as Chebyshev samples of their pieces; `sides`, as lists of
`vertices` from end to end; or `polygons` of those. Each comes with the names of its groups.
"""

import json
import sys
from collections import Counter
from typing import Any

import numpy as np

_TERMS = 14
_MOST_PIECES = 256

# The flat triangles that stand for a surface element of the second order, by its number of nodes.
_QUARTERS = {
    6: [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
    8: [(0, 4, 7), (4, 1, 5), (5, 2, 6), (6, 3, 7), (4, 5, 6), (4, 6, 7)],
    9: [(0, 4, 7), (4, 1, 5), (5, 2, 6), (6, 3, 7), (4, 5, 8), (5, 6, 8), (6, 7, 8), (7, 4, 8)],
}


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
    return [(_samples(gmsh, abs(tag)).tolist(), _names(gmsh, 1, abs(tag))) for _, tag in curves]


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
    found = dict[frozenset[int], tuple[list[int], int]]()
    for kind in mesh.getElementTypes(dim):
        tags, nodes = mesh.getElementsByType(kind)
        # Version 2.2 repeats a cell for each of its groups.
        own = np.unique(np.sort(nodes.reshape(len(tags), -1)), axis=0, return_index=True)[1]
        for corners in (2,) if dim == 2 else (3, 4):
            get = (
                mesh.getElementEdgeNodes
                if dim == 2
                else lambda k, primary, n=corners: mesh.getElementFaceNodes(k, n, primary=primary)
            )
            whole, primary = (
                get(kind, primary=flag).reshape(len(tags), -1)[own] for flag in (False, True)
            )
            if primary.size:
                keys = np.sort(primary.reshape(-1, corners))
                _, first, uses = np.unique(keys, axis=0, return_index=True, return_counts=True)
                for row in whole.reshape(len(keys), -1)[first[uses == 1]].tolist():
                    key = frozenset(row[:corners])
                    if found.pop(key, None) is None:
                        found[key] = (row, corners)
    return list(found.values())


def _of_mesh(gmsh: Any) -> dict[str, Any]:
    mesh = gmsh.model.mesh
    tags, coordinates, _ = mesh.getNodes()
    top = max((dim for dim in (1, 2, 3) if len(mesh.getElementTypes(dim))), default=0)
    if not top:
        raise ValueError("it holds no lines, surfaces or volumes")
    x = coordinates.reshape(-1, 3)
    if top == 1 and not _is_plane(x):
        raise ValueError("it holds only lines, and they do not lie in a plane of constant z")
    dim = 2 if top == 1 or (top == 2 and _is_plane(x)) else 3
    named: dict[frozenset[int], tuple[str, ...]] = {}
    lower = _elements(gmsh, dim - 1)
    for row, corners, names in lower:
        key = frozenset(row[:corners])
        named[key] = tuple(dict.fromkeys(named.get(key, ()) + names))
    rims = (
        _rims(gmsh, dim) if top == dim else {frozenset(r[:n]): (r, n) for r, n, _ in lower}.values()
    )
    pieces = []
    for row, corners in rims:
        shapes = (
            [[0, *range(2, len(row)), 1]]
            if dim == 2
            else _QUARTERS.get(len(row) if len(row) > corners else 0, [range(corners)])
        )
        pieces += [
            ([row[i] for i in shape], named.get(frozenset(row[:corners]), ())) for shape in shapes
        ]
    index = {tag: i for i, tag in enumerate(Counter(tag for row, _ in pieces for tag in row))}
    order = np.argsort(tags)
    used = order[np.searchsorted(tags[order], np.array(list(index), tags.dtype))]
    pieces = [([index[tag] for tag in row], names) for row, names in pieces]
    return {"vertices": x[used].tolist(), "sides" if dim == 2 else "polygons": pieces}


def _is_plane(x: Any) -> bool:
    return bool(np.ptp(x[:, 2]) <= 1e-12 * np.ptp(x, axis=0).max())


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


def _extracted(gmsh: Any, path: str) -> dict[str, Any]:
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    for option, value in (("Terminal", 0), ("AbortOnError", 2), ("NumThreads", 1)):
        gmsh.option.setNumber(f"General.{option}", value)
    gmsh.merge(path)
    if path.endswith(".geo"):
        model = gmsh.model
        is_drawn = all("Discrete" not in model.getType(*entity) for entity in model.getEntities())
        if is_drawn and not model.getEntities(3):
            curves = _curves(gmsh)
            points = [x for x, _ in curves] + _on_surfaces(gmsh)
            if curves and _is_plane(np.vstack([np.reshape(x, (-1, 3)) for x in points])):
                return {"curves": curves}
        if is_drawn and model.getEntities(3):
            model.mesh.clear()
            model.mesh.generate(2)
            volumes = [v for v in model.getEntities(3) if _names(gmsh, *v)] or model.getEntities(3)
            outer = {(2, abs(tag)) for _, tag in model.getBoundary(volumes, True, False)}
            for dim, tag in set(model.getEntities(2)) - outer:
                model.mesh.clear([(dim, tag)])
        elif not len(model.mesh.getElementTypes(2)):
            model.mesh.generate(2)
    return _of_mesh(gmsh)


def main(path: str, output: str) -> None:
    """The result, or an `error`, or why gmsh is `missing`."""
    result: dict[str, Any]
    try:
        import gmsh
    except (ImportError, OSError) as cause:
        result = {"missing": str(cause)}
    else:
        try:
            result = _extracted(gmsh, path)
        except Exception as cause:  # gmsh raises nothing narrower.
            result = {"error": str(cause)}
    with open(output, "w", encoding="utf-8") as file:
        json.dump(result, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
