"""The single layer of a linear density on a flat triangle, in closed form.

G is a power series Σ c_q R^q from q = −1 on, with c_{q+2} = −shift c_q / (q + 2)(q + 3). With z
the target's height, and d its distance inside each side, the integrals of R^q over the triangle
and along the sides follow from

    (q + 2) I_q = Σ d L_q + q z² I_{q−2},    (q + 3) L_{q+2} = [l R^{q+2}] + (q + 2)(d² + z²) L_q.
"""

import math

from madbno._arrays import Array
from madbno._jit import compiled
from madbno.geometry._3d._vectors import (
    Vector,
    along,
    cross,
    dot,
    length,
    minus,
    solid_angle,
    times,
    vector,
)

# A target on the surface is put this far inside, which keeps the logarithms of the sides finite.
_INSIDE = 1e-11

# The columns of the scratch array, which has a row for each side.
_TANGENT, _OUTWARD, _D, _FROM, _TO, _R_FROM, _R_TO, _L, _P_FROM, _P_TO = 0, 3, *range(6, 14)
_G, _LG, _F, COLUMNS = range(14, 18)


@compiled
def hats(
    corners: Array,
    x: Vector,
    factor: float,
    direction: Vector,
    series: tuple[int, complex, complex],
    surface_tol: float,
    work: Array,
    out: Array,
) -> None:
    """Add factor × u + direction · ∇u to `out`, for the density that is 1 at each corner.

    `series` is the first q, its c_q, and the shift; only the real part of every second term is
    summed. Within `surface_tol` of the plane, x counts as being behind it.
    """
    q, coefficient, shift = series
    modulus = math.sqrt(shift.real**2 + shift.imag**2)
    a = minus(vector(corners[0]), x)
    b = minus(vector(corners[1]), x)
    e = minus(vector(corners[2]), x)
    normal = cross(minus(b, a), minus(e, a))
    twice = length(normal)
    normal = times(1.0 / twice, normal)
    z = -dot(a, normal)
    if abs(z) < max(surface_tol, _INSIDE):
        lift = z + _INSIDE
        a = along(a, lift, normal)
        b = along(b, lift, normal)
        e = along(e, lift, normal)
        z = -_INSIDE
    ends = (a, b, e, a)
    reach = 0.0
    for i in range(3):
        side = minus(ends[i + 1], ends[i])
        w = work[i]
        tangent = times(1.0 / length(side), side)
        outward = cross(tangent, normal)
        w[_TANGENT], w[_TANGENT + 1], w[_TANGENT + 2] = tangent
        w[_OUTWARD], w[_OUTWARD + 1], w[_OUTWARD + 2] = outward
        d = dot(ends[i], outward)
        start = dot(ends[i], tangent)
        stop = dot(ends[i + 1], tangent)
        first = length(ends[i])
        last = length(ends[i + 1])
        w[_D], w[_FROM], w[_TO], w[_R_FROM], w[_R_TO] = d, start, stop, first, last
        w[_G] = 0.0
        w[_LG] = 0.0
        w[_F] = 0.0
        reach = max(reach, first)
        if q == 0:
            w[_L], w[_P_FROM], w[_P_TO] = stop - start, first * first, last * last
            continue
        w[_P_FROM], w[_P_TO] = first, last
        if start >= 0.0:
            w[_L] = math.log((last + stop) / (first + start))
        elif stop <= 0.0:
            w[_L] = math.log((first - start) / (last - stop))
        else:
            w[_L] = math.log((last + stop) * (first - start) / (d * d + z * z))

    # ∫ G, ∂/∂z of it, and q z I_{q−2}; along the sides ∫ G, ∫ l G and ∫ F, where F′ = R G.
    whole = 0.0
    rising = 0.0
    lower = solid_angle(a, b, e, -z * twice) if q else 0.0
    term = 1.0
    while True:
        c = coefficient.real
        over = 1.0 / (q + 2)
        area = z * lower
        for i in range(3):
            w = work[i]
            area += w[_D] * w[_L]
            w[_G] += c * w[_L]
            w[_LG] += c * over * (w[_P_TO] - w[_P_FROM])
            rim = w[_TO] * w[_P_TO] - w[_FROM] * w[_P_FROM]
            w[_L] = (rim + (q + 2) * (w[_D] ** 2 + z * z) * w[_L]) / (q + 3)
            w[_F] += c * over * w[_L]
            w[_P_FROM] *= w[_R_FROM] ** 2
            w[_P_TO] *= w[_R_TO] ** 2
        whole = whole + c * area * over
        rising = rising + c * lower
        lower = z * area
        ratio = 1.0 / ((q + 2) * (q + 3))
        q = q + 2
        coefficient = coefficient * shift * -ratio
        term = term * modulus * ratio * reach * reach
        if term < 1e-13:
            break

    for opposite in range(3):
        w = work[opposite]
        steep = (w[_TO] - w[_FROM]) / twice
        slope = times(-steep, vector(w[_OUTWARD:]))
        at_foot = steep * w[_D]
        u = at_foot * whole
        up = at_foot * rising
        gradient = times(whole, slope)
        for i in range(3):
            w = work[i]
            outward = vector(w[_OUTWARD:])
            across = dot(slope, outward)
            u = u + across * w[_F]
            up = up + z * across * w[_G]
            on_side = (at_foot + across * w[_D]) * w[_G] + dot(slope, vector(w[_TANGENT:])) * w[_LG]
            gradient = along(gradient, -on_side, outward)
        out[(opposite + 2) % 3] += factor * u + dot(direction, along(gradient, up, normal))
