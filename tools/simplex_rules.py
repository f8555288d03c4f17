"""Write madbno/polynomials/_simplex_rules.py: the nodes on triangles and tetrahedra in 3D.

They start as Isaac's recursive nodes, which interpolate well. Newton's method then moves them,
and raises the degree to which they integrate step by step.

    python tools/simplex_rules.py > rules.py && mv rules.py madbno/polynomials/_simplex_rules.py
"""

import numpy as np

from madbno.polynomials._gauss import gauss
from madbno.polynomials._simplex import exponents, modes

# By dimension and degree of interpolation, the degree to which the nodes integrate.
EXACT = {
    2: {1: 2, 2: 4, 3: 5, 4: 7, 5: 8, 6: 10, 8: 13, 10: 15, 12: 17},
    3: {2: 3, 3: 5, 4: 6, 5: 7, 6: 8},
}


def recursive(index: tuple[int, ...]) -> np.ndarray:
    """The barycentric coordinates of one of Isaac's nodes."""
    if len(index) == 1:
        return np.ones(1)
    total = sum(index)
    shares = (1 + gauss(total + 1)[0][[total - n for n in index]]) / 2
    on_faces = [np.insert(recursive(index[:i] + index[i + 1 :]), i, 0) for i in range(len(index))]
    return shares @ on_faces / shares.sum()


def rule(dim: int, degree: int) -> np.ndarray:
    """The barycentric coordinates of the nodes."""
    exact = EXACT[dim][degree]
    nodes = np.array([recursive((*e, degree - sum(e))) for e in exponents(dim, degree).tolist()])
    weights = np.sqrt(nodes.prod(axis=1))
    weights /= weights.sum()
    # Steps are taken in the logarithms, which keeps the nodes inside and the weights positive.
    for target in range(degree // 2 + 1, exact + 1):
        for _ in range(60):
            values = modes(nodes[:, :dim], target)
            residual = weights @ values - np.eye(values.shape[1])[0]
            if np.abs(residual).max() < (1e-14 if target == exact else 1e-3):
                break
            nudged = nodes + 1e-7 * nodes.T[..., None] * (np.eye(dim + 1)[:, None] - nodes)
            slopes = (modes(nudged[..., :dim], target) - values) / 1e-7
            jacobian = np.concatenate([values[None], slopes]) * weights[:, None]
            jacobian = jacobian.reshape(-1, len(residual))
            damping = (0.01 * residual @ residual + 1e-16) * np.eye(len(residual))
            step = jacobian @ np.linalg.solve(jacobian.T @ jacobian + damping, -residual)
            factors = np.exp(step).reshape(dim + 2, -1)
            weights = weights * factors[0]
            nodes = nodes * factors[1:].T
            nodes /= nodes.sum(axis=1, keepdims=True)
    return nodes


def orbits(nodes: np.ndarray) -> np.ndarray:
    """One node of each symmetric set. Means take out the asymmetry that rounding has left."""
    ranked = np.sort(nodes, axis=1)
    together = np.abs(ranked[:, None] - ranked).max(axis=2) < 1e-7
    found = np.array([ranked[members].mean(axis=0) for members in np.unique(together, axis=0)])
    equal = np.abs(found[:, :, None] - found[:, None]) < 1e-7
    found = (equal * found[:, None]).sum(axis=2) / equal.sum(axis=2)
    return found[np.lexsort(found.T[::-1])]


def main() -> None:
    """Print the module."""
    print('"""Nodes on a triangle and a tetrahedron. Written by tools/simplex_rules.py.\n')
    print(
        "For each dimension and degree: the degree to which they integrate, and their barycentric"
    )
    print(
        "coordinates, which stand for their permutations too. Saved operators rely on these nodes."
    )
    print('"""\n')
    print("RULES: dict[tuple[int, int], tuple[int, list[tuple[float, ...]]]] = {")
    for dim, degrees in EXACT.items():
        for degree, exact in degrees.items():
            print(f"    ({dim}, {degree}): ({exact}, [")
            for node in orbits(rule(dim, degree)):
                print(f"        ({', '.join(f'{x:.17f}' for x in node)}),")
            print("    ]),")
    print("}  # fmt: skip")


if __name__ == "__main__":
    main()
