"""The flag --material."""

from typing import Any

from madbno.api._material import Material
from madbno.api._shapes import read
from madbno.cli._expressions import formula
from madbno.equations._equation import Equation
from madbno.equations._helmholtz import Helmholtz
from madbno.equations._laplace import Laplace
from madbno.equations._yukawa import Yukawa


def materials(texts: list[str], smooth: bool, trusted: bool) -> list[Material]:
    """From texts such as ``skull.stl=0.0125`` or ``water.csv=80,yukawa=0.125``."""
    found = []
    for text in texts:
        path, _, rest = text.partition("=")
        coefficient, _, equation = rest.partition(",")
        if not (path and coefficient):
            raise ValueError(f"--material takes FILE=A or FILE=A,EQUATION, not {text!r}")
        a: Any = formula(coefficient, 0)
        found.append(
            Material(
                read(path, smooth, trusted=trusted), a, _equation(equation) if equation else None
            )
        )
    return found


def _equation(text: str) -> Equation:
    name, _, value = text.partition("=")
    if text == "laplace":
        return Laplace()
    if name not in ("helmholtz", "yukawa") or not value:
        raise ValueError(
            f"the equation of a --material is laplace, helmholtz=K or yukawa=KAPPA, not {text!r}"
        )
    rate: Any = formula(value, 0)
    return Helmholtz(rate) if name == "helmholtz" else Yukawa(rate)
