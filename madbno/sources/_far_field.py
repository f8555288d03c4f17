"""The far field of an outgoing wave, by Green's formula on a circle or a sphere around the bodies.

    F(d) = c ∮ (u ∂e/∂n − e ∂u/∂n) ds,    e(y) = exp(−ik d · y),

where n points outwards, and c is exp(iπ/4) / √(8πk) in 2D and 1 / 4π in 3D.

An error in u on the boundary radiates, at worst, as a charge does. The far field of a small hard
body is far weaker than that, so it has fewer right digits than u.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from madbno._arrays import Array, norms
from madbno._memory import rows_at_once
from madbno._safety import RADIATED
from madbno.polynomials import _harmonics
from madbno.problem._conditions import Conditions
from madbno.shortfalls._shortfall import Kind, Shortfall, tighter
from madbno.shortfalls._warning import report
from madbno.sources._free_fields import waves
from madbno.sources._incident import Incident
from madbno.summation._points import Points

# The radius over that of the bodies; and its most radians beyond them, in multiples of the digits.
_RADIUS = 2.0
_BEYOND = 1.0

# The number of further directions in which the size of F is sought.
_PROBES = 32

# The error in F, over its largest value, above which it warns; or `tol`, if that is larger.
_MOST_ERROR = 1e-2


def far_field(
    conditions: Conditions, u: Callable[[Array, bool], Array], directions: Array, error: Array
) -> Array:
    """F, (b, m), from a function of points that gives u, or its gradient if asked.

    `error`, (b,), is the absolute error of u.
    """
    problem = conditions.problem
    frame = problem.domain.frame
    k, rate = problem.kernel.parameter, problem.kernel.rate
    digits = math.log(100 / problem.working_tol)
    boundary = conditions.boundary
    reach = float((norms(boundary.nodes - frame.center) + boundary.spacing).max())
    radius = min(_RADIUS * reach, reach + _BEYOND * digits / rate)
    if problem.kernel.decay:  # u falls, and e grows, on the way out.
        radius = min(radius, max(reach + 1 / problem.kernel.decay, 1.2 * reach))
    # The highest harmonics of u and of e.
    of_u, of_e = (x + 0.6 * digits ** (2 / 3) * x ** (1 / 3) for x in (rate * reach, rate * radius))
    most = (6.0 if problem.kernel.decay else 1.5) * digits
    degree = math.ceil(of_u + min(digits / math.log(radius / reach), most) + of_e + 6)
    if problem.domain.dim == 2:
        angles = 2 * np.pi * np.arange(degree) / degree
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
        weights = np.full(degree, radius / degree * (np.pi / 2 / k) ** 0.5 * 1j**0.5)
    else:
        normals, weights = _harmonics.grid(degree // 2)
        weights = weights * radius**2 / (4 * np.pi)
    y = Points(np.broadcast_to(frame.center, normals.shape), radius * normals)
    values = u(y.rounded(), False) * weights
    slopes = np.einsum("bmi,mi->bm", u(y.rounded(), True), normals) * weights
    count = len(directions)
    probes = np.linspace(0, len(normals), _PROBES, endpoint=False).astype(int)
    directions = np.concatenate([directions, normals[probes]])
    found = np.empty((len(values), len(directions)), complex)
    step = rows_at_once(len(normals), 1024)
    for some in (slice(lo, lo + step) for lo in range(0, len(directions), step)):
        e = waves(-k * directions[some], y).T
        found[:, some] = -1j * k * (values @ (e * (normals @ directions[some].T))) - slopes @ e
    dim = problem.domain.dim
    error = RADIATED[dim] * error * _of_a_charge(dim, k, reach)
    if problem.kernel.decay:  # F is measured from the origin.
        error = error * np.exp(problem.kernel.decay * (directions @ frame.center).max())
    report(_shortfall(error, abs(found).max(axis=1), problem.tol))
    return np.ascontiguousarray(found[:, :count])


def of_point_sources(incident: Incident, directions: Array) -> Array:
    """F, (b, m), of the point sources in the outermost material: c Σ (q − ik d · p) e."""
    rows = np.arange(len(incident))
    found = np.zeros((len(rows), len(directions)), complex)
    for term in incident.terms:
        if (
            term.compartment
            or (sources := term.sources(incident.rows_of(term.field, rows))) is None
        ):
            continue
        y, (charges, dipoles) = sources
        k = term.kernel.parameter
        c = 1 / (4 * np.pi) if term.kernel.dim == 3 else (1j / (8 * np.pi * k)) ** 0.5
        e = c * np.exp(-1j * k * (y @ directions.T))
        if charges is not None:
            found += (charges[:, None] @ e)[:, 0]
        if dipoles is not None:
            found -= 1j * k * ((dipoles.transpose(0, 2, 1) @ e) * directions.T).sum(axis=1)
    return found


def _of_a_charge(dim: int, k: complex, radius: float) -> float:
    """|F| of a charge whose |u| is 1 at that radius."""
    if dim == 3:
        return radius * math.exp(k.imag * radius)
    return math.sqrt(2 / np.pi / abs(k)) / abs(special.hankel1(0, k * radius))


def _shortfall(error: Array, largest: Array, tol: float) -> Shortfall | None:
    """A shortfall if some far fields are lost in the error of u."""
    allowed = max(tol, _MOST_ERROR)
    if not (is_lost := (error > allowed * largest) & (largest > 0)).any():
        return None
    worst = (error[is_lost] / largest[is_lost]).max()
    cure = tighter(tol, worst * tol / allowed)
    return Shortfall(Kind.WEAK_FAR_FIELD, cure=cure, error=worst, tol=allowed)
