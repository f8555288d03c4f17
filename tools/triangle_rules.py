"""Write madbno/polynomials/_triangle_rules.py: nodes that both interpolate and integrate well.

The method is Vioreanu and Rokhlin's. The eigenvalues of the product with z, projected onto the
polynomials of a degree, are as many as those and lie inside the triangle. Newton's method then
moves them until they are a quadrature rule of far higher degree.

    python tools/triangle_rules.py > rules.py && mv rules.py madbno/polynomials/_triangle_rules.py
"""

import numpy as np

from madbno.geometry._2d._triangles import barycentric
from madbno.polynomials._gauss import gauss
from madbno.polynomials._triangle import modes_at

# The degree of interpolation, and the degree up to which its nodes integrate exactly.
DEGREES = {8: 14, 10: 17, 12: 20, 14: 24, 16: 27}


def product_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes of a square, collapsed onto the triangle, and their weights, of sum 1."""
    t, w = gauss(order)
    rest = (1 - t[:, None]) / 2
    return (t * rest + 1j * (2 / 3 - rest)).ravel(), (w[:, None] * w * rest).ravel() / 2


def eigenvalues(degree: int) -> np.ndarray:
    """The first guess, found on an equilateral triangle."""
    local, weights = product_rule(degree + 2)
    modes = modes_at(degree, local)
    z = local.real + 1j * np.sqrt(3) * local.imag
    found = np.linalg.eigvals((modes.T * weights * z) @ modes)
    return found.real + 1j * found.imag / np.sqrt(3)


def rule(degree: int, exact: int) -> np.ndarray:
    """Nodes that integrate up to the degree `exact`, reached one degree at a time."""
    z = eigenvalues(degree)
    w = np.sqrt(barycentric(z).prod(axis=1))
    w /= w.sum()
    # Steps are measured on the equilateral triangle, which keeps the nodes symmetric.
    directions = (1, 1j / np.sqrt(3))
    for target in range(degree // 2, exact + 1):
        for _ in range(100):
            modes = modes_at(target, z)
            residual = w @ modes - np.eye(modes.shape[1])[0]
            slopes = [
                (modes_at(target, z + 1e-6 * d) - modes_at(target, z - 1e-6 * d)) / 2e-6
                for d in directions
            ]
            jacobian = np.vstack([modes, *(slope / degree for slope in slopes)]).T * np.tile(w, 3)
            normal = jacobian @ jacobian.T
            # Levenberg and Marquardt's damping, which fades with the residual.
            normal += (0.01 * np.linalg.norm(residual) ** 2 + 1e-15) * np.eye(len(normal))
            step = (jacobian.T @ np.linalg.solve(normal, -residual)).reshape(3, -1)
            w = w * np.exp(step[0])
            z = z + np.dot(directions, step[1:]) / degree
            if np.abs(residual).max() < 1e-13:
                break
        else:
            raise RuntimeError(f"no rule of degree {target} from the nodes of degree {degree}")
    return z


def orbits(z: np.ndarray) -> np.ndarray:
    """The two smallest barycentric coordinates of one node from each set of symmetric ones."""
    found: list[np.ndarray] = []
    for node in np.sort(barycentric(z), axis=1)[:, :2]:
        if all(np.abs(node - other).max() > 1e-6 for other in found):
            found.append(node)
    return np.array(sorted(map(tuple, found)))


def main() -> None:
    """Print the module."""
    print('"""Nodes on a triangle, by degree. Written by tools/triangle_rules.py.\n')
    print("Each is two barycentric coordinates, and stands for their permutations too.")
    print('Saved operators rely on these nodes.\n"""\n')
    print("ORBITS = {")
    for degree, exact in DEGREES.items():
        print(f"    {degree}: (")
        for first, second in orbits(rule(degree, exact)):
            print(f"        ({first:.10f}, {second:.10f}),")
        print("    ),")
    print("}")


if __name__ == "__main__":
    main()
