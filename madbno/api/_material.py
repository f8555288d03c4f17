"""A material: a shape with a coefficient and an equation of its own."""

from collections.abc import Iterable
from dataclasses import dataclass

from madbno._arrays import as_finite
from madbno._errors import GeometryError
from madbno.api._domain import Domain, region_of
from madbno.api._shapes import disk, sphere
from madbno.equations._equation import Equation, as_equation, kernel_of
from madbno.geometry._booleans import within
from madbno.geometry._half_space import HalfSpace
from madbno.geometry._region import Region
from madbno.problem._media import Medium

# Beyond these, the squares of fluxes leave the range of float64.
_RANGE = 1e-100, 1e100


@dataclass(frozen=True)
class Material:
    """What fills a shape, for the `materials` of `learn`.

    Parameters
    ----------
    shape
        Any domain. It is clipped to the one that is solved on, and its parts play no role. It may
        touch or cross other materials and the boundary.
    coefficient
        The a in ∇·(a∇u) + a k²u = f: a permittivity, a conductivity, or one over a density. It may
        be complex.
    equation
        None keeps the domain's.

    Examples
    --------
    >>> import madbno as mb
    >>> rod = mb.Material(mb.disk((0, 0), 1), coefficient=3)
    >>> op = mb.learn(mb.Laplace(), mb.whole_space(2), materials=[rod])
    >>> op.solve(source=mb.UniformField([1, 0]))([[0.2, 0.1]]).round(7)
    array([0.1])
    """

    shape: Domain
    coefficient: complex = 1
    equation: Equation | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.shape, Domain):
            raise TypeError(f"the shape of a material must be a Domain, not {self.shape!r}")
        region = region_of(self.shape)
        if not region.parts:
            raise GeometryError("the whole space is no shape; give learn the coefficient instead")
        if region.is_thin.any():
            raise GeometryError(
                "the shape of a material has no slit or sheet; subtract that from the domain"
            )
        object.__setattr__(self, "coefficient", _as_coefficient(self.coefficient))
        if self.equation is not None:
            as_equation(self.equation)


def media_of(
    domain: Region, equation: Equation, coefficient: complex, materials: object
) -> tuple[list[Medium], list[Region]]:
    """The domain's own medium and those of the materials, checked; and the materials' shapes."""
    given = list(materials) if isinstance(materials, Iterable) else [materials]
    media = [Medium(kernel_of(equation, domain.dim), _as_coefficient(coefficient))]
    shapes = []
    for i, material in enumerate(given):
        if not isinstance(material, Material):
            raise TypeError(f"every material must be a Material, and number {i} is {material!r}")
        if material.shape.dim != domain.dim:
            raise GeometryError(
                f"materials[{i}] is in {material.shape.dim}D, and the domain in {domain.dim}D"
            )
        kernel = kernel_of(material.equation or equation, domain.dim)
        if (shape := _as_laid(region_of(material.shape), domain, i)) is not None:
            media.append(Medium(kernel, material.coefficient))
            shapes.append(shape)
    whole = domain.whole if isinstance(domain, HalfSpace) else domain
    if not shapes and not whole.parts:  # An engine needs some nodes, though nothing jumps there.
        radius = 1 / max(media[0].kernel.rate, 1.0)
        ball = (disk if domain.dim == 2 else sphere)(domain.frame.center, radius)
        return media * 2, [region_of(ball)]
    return media, shapes


def _as_laid(shape: Region, domain: Region, number: int) -> Region | None:
    """A material's shape as an engine takes it; or None if it lies beneath the domain's planes."""
    if isinstance(shape, HalfSpace) and domain.is_exterior:
        raise GeometryError(
            f"materials[{number}] is a half space, whose interface would have no end in this "
            "domain. Give it a finite size"
        )
    return domain.with_images(shape) if isinstance(domain, HalfSpace) else within(shape, domain)


def _as_coefficient(value: complex) -> float | complex:
    number = as_finite(value, "coefficient")
    if number.ndim or isinstance(value, bool):
        raise TypeError(f"coefficient must be one number, not {value!r}")
    if not number:
        raise ValueError("coefficient must not be 0; give an insulator as a hole with Neumann data")
    if not _RANGE[0] <= abs(number) <= _RANGE[1]:
        raise ValueError(f"coefficient must lie between {_RANGE[0]:g} and {_RANGE[1]:g} in size")
    return complex(number) if number.imag else float(number.real)
