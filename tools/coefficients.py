"""Write the polynomial coefficients of the elementary and Bessel functions.

    python tools/coefficients.py > madbno/equations/_coefficients.py
    python tools/coefficients.py --cpp > csrc/coefficients.hpp

Each polynomial interpolates its function at Chebyshev points in 50-digit arithmetic, which
is within a small factor of the best approximation. Degrees are the lowest that keep the
error near 1e-15.
"""

import sys
from collections.abc import Callable

import mpmath as mp

BESSEL_SPLIT = 8
MODIFIED_SPLIT = 2

Function = Callable[[mp.mpf], mp.mpf]


def interpolate(f: Function, lo: mp.mpf, hi: mp.mpf, degree: int) -> list[float]:
    """Monomial coefficients, highest first, of the Chebyshev interpolant of f on [lo, hi]."""
    n = degree + 1
    xs = [(lo + hi) / 2 + (hi - lo) / 2 * mp.cospi(mp.mpf(2 * i + 1) / (2 * n)) for i in range(n)]
    vandermonde = mp.matrix([[x**j for j in range(degree, -1, -1)] for x in xs])
    return [float(c) for c in mp.lu_solve(vandermonde, mp.matrix([f(x) for x in xs]))]


def small(f: Function, degree: int) -> list[float]:
    """An even f(x), x < BESSEL_SPLIT, as a polynomial in u = 2 (x / BESSEL_SPLIT)² − 1."""
    return interpolate(lambda u: f(BESSEL_SPLIT * mp.sqrt((u + 1) / 2)), -mp.mpf(1), 1, degree)


def large(f: Function, degree: int) -> list[float]:
    """An even f(x), x > BESSEL_SPLIT, as a polynomial in 1 / x²."""
    return interpolate(lambda w: f(1 / mp.sqrt(w)), 0, mp.mpf(1) / BESSEL_SPLIT**2, degree)


def envelope(order: int, x: mp.mpf) -> mp.mpc:
    """P + iQ, where Hₙ(x) = (P + iQ) exp(i(x − nπ/2 − π/4)) / √x."""
    return mp.hankel1(order, x) * mp.sqrt(x) * mp.expj(-(x - order * mp.pi / 2 - mp.pi / 4))


def regular(order: int, x: mp.mpf) -> mp.mpf:
    """Yₙ(x) without its logarithm and its pole."""
    singular = mp.log(x * x) * mp.besselj(order, x) / mp.pi - order * 2 / (mp.pi * x)
    return mp.bessely(order, x) - singular


def modified(order: int) -> dict[str, tuple[str, list[float]]]:
    """The tables for Iₙ and Kₙ, each over xⁿ."""

    def first(x2: mp.mpf) -> mp.mpf:
        return mp.besseli(order, mp.sqrt(x2)) / mp.sqrt(x2) ** order

    def second(x2: mp.mpf) -> mp.mpf:
        singular = (2 * order - 1) * mp.log(x2) / 2 * first(x2) + order / x2
        return mp.besselk(order, mp.sqrt(x2)) / mp.sqrt(x2) ** order - singular

    def far(u: mp.mpf) -> mp.mpf:
        x = 2 * MODIFIED_SPLIT / (u + 1)
        return mp.besselk(order, x) * mp.exp(x) * mp.sqrt(x)

    n = "₀₁"[order]
    over = " / x" * order
    return {
        f"I{order}": (
            f"I{n}(x){over} in x², for x < MODIFIED_SPLIT",
            interpolate(first, 0, MODIFIED_SPLIT**2, 8),
        ),
        f"K{order}": (
            f"K{n}(x){over} in x², less its logarithm and pole",
            interpolate(second, 0, MODIFIED_SPLIT**2, 8),
        ),
        f"K{order}_LARGE": (
            f"K{n}(x) exp(x) √x in 2 MODIFIED_SPLIT / x − 1",
            interpolate(far, -mp.mpf(1), 1, 21),
        ),
    }


def on_a_half_disk(
    f: Callable[[mp.mpc], mp.mpc], at_zero: mp.mpf, degree: int
) -> list[list[float]]:
    """The real numerator and denominator of a rational interpolant of f, for |u| ≤ 1, Re u ≥ 0.

    Its points lie on the rim, and crowd towards the branch point at 0.
    """
    rows, values = [], []
    for i in range(degree):
        t = (mp.mpf(2 * i + 1) / (2 * degree)) ** mp.mpf("1.4")
        u = 2j * t if t < 0.5 else mp.expjpi(1 - t)
        value = f(u)
        powers = [u**j for j in range(degree, 0, -1)]
        for part in (mp.re, mp.im):
            rows.append([part(x) for x in powers + [-value * power for power in powers]])
            values.append(part(value - at_zero))
    found = [float(c) for c in mp.lu_solve(mp.matrix(rows), mp.matrix(values))]
    return [[*found[:degree], float(at_zero)], [*found[degree:], 1.0]]


def of_complex_argument(order: int) -> dict[str, tuple[str, list[float]]]:
    """The tables for Kₙ(z), where Re z ≥ 0. Those in z² are Taylor's series."""

    def far(u: mp.mpc) -> mp.mpc:
        z = MODIFIED_SPLIT / u
        return mp.besselk(order, z) * mp.exp(z) * mp.sqrt(z)

    terms = range(12, -1, -1)
    first = [1 / (mp.factorial(j) * mp.factorial(j + order) * 2 ** (2 * j + order)) for j in terms]
    logs = [mp.ln2 + (mp.digamma(j + 1) + mp.digamma(j + order + 1)) / 2 for j in terms]
    second = [(-1) ** order * a * b for a, b in zip(first, logs, strict=True)]
    above, below = on_a_half_disk(far, mp.sqrt(mp.pi / 2), 12)
    n, over = "₀₁"[order], " / z" * order
    return {
        f"I{order}_SERIES": (f"I{n}(z){over} in z²", list(map(float, first))),
        f"K{order}_SERIES": (
            f"K{n}(z){over} in z², less its logarithm and pole",
            list(map(float, second)),
        ),
        f"K{order}_ABOVE": (f"The numerator of K{n}(z) exp(z) √z in MODIFIED_SPLIT / z", above),
        f"K{order}_BELOW": ("Its denominator", below),
    }


def tables() -> dict[str, tuple[str, list[float]]]:
    """Every table, by name, with what it approximates."""
    atanh_top = (3 - 2 * mp.sqrt(2)) ** 2
    angle_top = (mp.pi / 2) ** 2
    return {
        "LOG": (
            "2 atanh(s) / s in s², for |s| ≤ 3 − 2√2",
            interpolate(lambda z: 2 * mp.atanh(mp.sqrt(z)) / mp.sqrt(z), 0, atanh_top, 6),
        ),
        "SIN": (
            "sin(y) / y in y², for |y| ≤ π/2",
            interpolate(lambda z: mp.sinc(mp.sqrt(z)), 0, angle_top, 7),
        ),
        "COS": (
            "cos(y) in y², for |y| ≤ π/2",
            interpolate(lambda z: mp.cos(mp.sqrt(z)), 0, angle_top, 8),
        ),
        "EXP": ("exp(y), for |y| ≤ ln(2) / 2", interpolate(mp.exp, -mp.ln2 / 2, mp.ln2 / 2, 11)),
        "J0": ("J₀(x) in u = 2 (x / BESSEL_SPLIT)² − 1", small(lambda x: mp.besselj(0, x), 14)),
        "Y0": ("Y₀(x) − ln(x²) J₀(x) / π in u", small(lambda x: regular(0, x), 14)),
        "J1": ("J₁(x) / x in u", small(lambda x: mp.besselj(1, x) / x, 14)),
        "Y1": (
            "(Y₁(x) − ln(x²) J₁(x) / π + 2 / πx) / x in u",
            small(lambda x: regular(1, x) / x, 14),
        ),
        "P0": (
            "P₀ in 1 / x², where Hₙ(x) = (Pₙ + iQₙ) exp(i(x − nπ/2 − π/4)) / √x",
            large(lambda x: envelope(0, x).real, 9),
        ),
        "Q0": ("x Q₀ in 1 / x²", large(lambda x: x * envelope(0, x).imag, 9)),
        "P1": ("P₁ in 1 / x²", large(lambda x: envelope(1, x).real, 9)),
        "Q1": ("x Q₁ in 1 / x²", large(lambda x: x * envelope(1, x).imag, 9)),
        **modified(0),
        **modified(1),
        "ATAN": (
            "atan(t) / t in t², for |t| ≤ tan(π/8)",
            interpolate(lambda z: mp.atan(mp.sqrt(z)) / mp.sqrt(z), 0, mp.tan(mp.pi / 8) ** 2, 10),
        ),
        **of_complex_argument(0),
        **of_complex_argument(1),
    }


def main() -> None:
    """Print the Python module, or with --cpp the C++ header."""
    title = "Polynomial coefficients, highest first. Written by tools/coefficients.py."
    if "--cpp" in sys.argv:
        print(f"// {title}\n#pragma once\n\n// clang-format off")
        print(f"constexpr double BESSEL_SPLIT = {float(BESSEL_SPLIT)};")
        print(f"constexpr double MODIFIED_SPLIT = {float(MODIFIED_SPLIT)};")
        table = "\n// {}\nconstexpr double {}[] = {{\n{}}};"
    else:
        print(f'"""{title}"""\n\nBESSEL_SPLIT = {float(BESSEL_SPLIT)}')
        print(f"MODIFIED_SPLIT = {float(MODIFIED_SPLIT)}")
        table = "\n# {}\n{} = (\n{})"
    with mp.workdps(50):
        for name, (meaning, values) in tables().items():
            print(table.format(meaning, name, "".join(f"    {value!r},\n" for value in values)))


if __name__ == "__main__":
    main()
