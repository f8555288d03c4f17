"""Stokes flow and linear elasticity: ∇·σ = f, for a vector u.

With the shear modulus or the viscosity μ, and Poisson's ratio ν, which is ½ in a flow,

    σ = μ (∇u + ∇uᵀ − q I),    (1 − 2ν) q = −2ν ∇·u.

Their fundamental solutions are Kelvin's, which are made of the Laplace kernel.
"""

import numbers
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from madbno._arrays import Array, as_positive
from madbno.equations._equation import Equation, Kernel
from madbno.equations._laplace import Laplace

# Beyond these, stresses leave the range of float64.
_RANGE = 1e-100, 1e100


class Continuum(Equation):
    """An equation for a velocity or a displacement."""

    @property
    @abstractmethod
    def _shear(self) -> float:
        """μ."""

    @property
    @abstractmethod
    def _ratio(self) -> float:
        """ν, or in plane stress the ν / (1 + ν) that gives the same equations."""

    @property
    def _is_plane_stress(self) -> bool:
        return False

    def _kernel(self, dim: int) -> Kernel:
        if self._is_plane_stress and dim != 2:
            raise ValueError(f"plane stress is for 2D, and this is in {dim}D")
        scalar = Laplace()._kernel(dim)
        return replace(scalar, equation=self, components=dim, null_vectors=Kernel.null_vectors)

    def _in_units_of(self, length: float) -> "Continuum":
        return self


@dataclass(frozen=True)
class Stokes(Continuum):
    """Creeping flow: μ Δu − ∇p = f and ∇·u = 0.

    Parameters
    ----------
    viscosity
        The dynamic viscosity μ.
    """

    viscosity: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "viscosity", _as_modulus(self.viscosity, "viscosity"))

    @property
    def _shear(self) -> float:
        return self.viscosity

    @property
    def _ratio(self) -> float:
        return 0.5


@dataclass(frozen=True)
class Elasticity(Continuum):
    """Small displacements of an isotropic solid: ∇·σ = f, with Hooke's law.

    Parameters
    ----------
    young
        Young's modulus.
    poisson
        Poisson's ratio, above −1 and up to ½.
    plane
        In 2D, ``"strain"`` for a long body, or ``"stress"`` for a thin plate.
    """

    young: float
    poisson: float
    plane: str = "strain"

    def __post_init__(self) -> None:
        object.__setattr__(self, "young", _as_modulus(self.young, "young"))
        if isinstance(self.poisson, bool) or not isinstance(self.poisson, numbers.Real):
            raise TypeError(f"poisson must be a real number, not {self.poisson!r}")
        object.__setattr__(self, "poisson", float(self.poisson))
        if not -1 < self.poisson <= 0.5:
            raise ValueError(f"poisson must be above −1 and at most 0.5, not {self.poisson}")
        if self.plane not in ("strain", "stress"):
            raise ValueError(f"plane must be 'strain' or 'stress', not {self.plane!r}")

    @property
    def _shear(self) -> float:
        return self.young / (2 + 2 * self.poisson)

    @property
    def _ratio(self) -> float:
        return self.poisson / (1 + self.poisson * self._is_plane_stress)

    @property
    def _is_plane_stress(self) -> bool:
        return self.plane == "stress"


@dataclass(frozen=True)
class Moduli:
    """μ and ν in so many dimensions. In plane stress the third direction carries no stress."""

    shear: float
    ratio: float
    dim: int
    is_plane_stress: bool = False

    @classmethod
    def of(cls, equation: Equation, dim: int) -> "Moduli":
        """Those of a `Continuum`."""
        assert isinstance(equation, Continuum)
        equation._kernel(dim)  # For its error, if there is none.
        return cls(equation._shear, equation._ratio, dim, equation._is_plane_stress)

    @property
    def is_incompressible(self) -> bool:
        """Whether ∇·u = 0."""
        return self.ratio == 0.5

    @property
    def lame(self) -> float:
        """λ / μ, for which q = −(λ / μ) ∇·u. It is taken as 0 where it would be infinite."""
        return 0.0 if self.is_incompressible else 2 * self.ratio / (1 - 2 * self.ratio)


def in_three_dimensions(stress: Array, pressure: Array) -> Array:
    """Stresses (..., d, d) as (..., 3, 3). In 2D, σ_zz follows from the mean pressure."""
    if stress.shape[-1] == 3:
        return stress
    found = np.zeros((*pressure.shape, 3, 3))
    found[..., :2, :2] = stress
    with np.errstate(invalid="ignore"):  # At a point force.
        found[..., 2, 2] = -3 * pressure - stress[..., 0, 0] - stress[..., 1, 1]
    return found


def von_mises(stress: Array) -> Array:
    """√(3 s : s / 2), for the deviators s of stresses (..., 3, 3)."""
    with np.errstate(invalid="ignore"):
        mean = np.trace(stress, axis1=-2, axis2=-1)[..., None, None] / 3
        return np.sqrt(1.5 * ((stress - mean * np.eye(3)) ** 2).sum(axis=(-2, -1)))


def _as_modulus(value: object, name: str) -> float:
    number = as_positive(value, name)
    if not _RANGE[0] <= number <= _RANGE[1]:
        raise ValueError(f"{name} must lie between {_RANGE[0]:g} and {_RANGE[1]:g}, not {number}")
    return number
