"""The factors by which what is measured becomes an estimate of an error.

Nothing checks an estimate afterwards, so a factor that is too small gives a wrong answer without a
warning, and one that is too large a false alarm. All were set on the random problems of
tools/trust.py, on other seeds than those of the tests and of the counts in docs/accuracy.md. After
changing one, run `make trust`.
"""

# THE MISFIT ON THE BOUNDARY

# The largest misfit over the largest at the check points, in 2D.
BETWEEN_CHECKS_2D = 1.8

# In 3D the ratio of the misfit between the fit's points to that on them is measured on test data,
# multiplied by the margin, and kept within the range. Where ∂u/∂n is given beside a crease, misfits
# at all distances from the crease add up, and the ratio is at least the last number.
BETWEEN_MARGIN_3D = 1.15
BETWEEN_RANGE_3D = (1.25, 4.0)
BETWEEN_WITH_FLUX_3D = 2.1

# The largest misfit over the largest at the check points, in 3D.
BETWEEN_CHECKS_3D = 1.25

# The error of a panel's interpolant over its last two coefficients, at most: that of √r at r = 0.
TAIL_TO_ERROR = 6.0

# The mean of that error along the boundary, over the mean of its size. The problem amplifies it.
OF_AN_ARRAY = 0.1

# The harmonics of data on a sphere are taken to fall at least as exp(−SLOWEST_FALL × degree).
SLOWEST_FALL = 0.25

# The weight of misfits that add up with random signs, beside those that add up in step.
AT_RANDOM = 0.5

# In 3D, the error inside over what the misfit of the fluxes at the nodes causes there.
BY_NODES = 2.0

# The error in u under a narrow spot of ∂u/∂n, over its mean on a node's patch × the patch's width.
UNDER_A_SPOT = 2.0

# The share of a flux's error that is left after its correction by the adjoint solution, in 2D.
AFTER_CORRECTION = 0.01

# The error of ∇u on the boundary, by dimension: over the slope of the misfit at the check points;
# and over the misfit / the spacing of the collocation points.
OF_A_SLOPE = {2: 3.5, 3: 3.0}

# Those factors are about this many times the usual ratio, so that a doubt is settled by a sharper
# fit. Once that has been tried, a warning needs an estimate this many times too large.
OF_A_DOUBTFUL_SLOPE = 3.0

# The singular term that an error holds at a corner, which no misfit shows, over the error of u.
OF_A_SINGULAR_TERM = 1.5

# The net charge at a junction of materials, over the largest misfit of a flux close to it.
OF_A_JUNCTION = 4.0

# That error in 3D, over the misfit along a crease / the distance from the crease.
BESIDE_A_CREASE = 0.7

# The error of a force, over that of u × the variation of a ∇u along the part.
OF_A_FORCE = 1.0

# The share of the largest error in u that radiates to the far field as a charge does, by
# dimension. These are two to three times the most that a few small bodies showed.
RADIATED = {2: 0.3, 3: 0.05}

# SOURCES, by dimension

# What a cell's fit misses, over its last coefficients, at most. More is a hidden feature.
HIDDEN = {2: 200.0, 3: 30.0}

# The error of the potential on a cell, over the last coefficients of its fit, in units of
# length × height / degree² in 2D, and of (6 × width / degree)² in 3D.
NEARBY = {2: 0.5, 3: 0.004}

# The error of a cell's integral, over those coefficients × its measure, if they do not fall.
EVERYWHERE = 0.02

# Where the fall of the coefficients leaves more than this share of that error, the source is rough,
# and the error is measured.
ROUGH = 0.06

# The error of the potential from a measured error in the integral of the source, before it is
# amplified; and from cells whose errors have random signs, over their root sum of squares.
OF_A_CHARGE = 0.5
OF_RANDOM_CELLS = 2.0

# A mode of high degree grows in the bulge of a curved side, and so has a net charge. This is the
# potential over the sum of those charges' sizes.
OF_A_BULGE = 0.3

# A problem's Green's function over that of free space is a sum of three terms, with these weights:
# 1; the amplification of all data; and that of the fluxes × size^(d − 1) / the boundary's measure.
OF_SOURCES = (0.3, 0.2, 3.0)

# The share of a ripple in the flux of the potential that the boundary's nodes take for a net flux.
ALIASED = 0.03

# The error of the potential's quadrature, over the tolerance that it is given.
QUADRATURE = 1e-3

# The error of the potential on a sphere's skin, over the last coefficients of its layer × the
# triangle's width; and the net flux that the nodes make of it, over that error × the width.
SKIN = 0.03
ALIASED_SKIN = 0.1

# The error in u from a point source between the nodes, over what they are reckoned to miss of it.
OF_A_HIDDEN_SOURCE = 2.0

# BOUNDARY ELEMENTS

# The share of what the nodes miss of the data on one triangle that counts at every point.
OF_THE_DATA_AFAR = 0.25

# What they miss of a flux counts so many times more at points close to its triangle.
OF_A_FLUX_CLOSE_BY = 2.2

# What they miss of u, over the gap between two triangles' polynomials at a shared corner: if those
# are linear, so that all miss an even curvature alike; and otherwise.
OF_A_GAP = 1.4, 0.5

# The error of interpolation on a triangle over the next coefficients that its last ones foretell.
OF_NEXT_MODES = 2.0

# STOKES AND ELASTICITY

# The largest misfit over the largest at the check points.
BETWEEN_KELVIN_CHECKS = 1.8

# The error of ∇u and of the pressure over that of u: on the boundary, times the spacing of the
# charges; and inside, times the distance from the boundary.
OF_KELVIN_SLOPES = 6.0, 2.0

# The error of ∫ u·n ds over what the last Legendre coefficients foretell.
OF_A_VOLUME = 3.0

# The error of the rule for the mean of u·n of a fit, over tol × max |u|.
OF_AN_OUTFLOW = 1e-3

# The error of a slope beside a corner, over the least change from one scale to the next.
OF_AN_EXTRAPOLATION = 3.0

# OTHER ENGINES

# Where a junction's singular term is still t at the closest charges, the error is about the first
# number × t², or the second × t × the change of u around it there. That is so for a checkerboard.
BEYOND_REACH = 10.0, 200.0

# For series on spheres: the error over the sum of the harmonics that the last ones foretell, over
# the misfit where two spheres are closest, and that which rounding leaves of the data.
OF_NEXT_HARMONICS = 2.0
BETWEEN_SPHERES = 3.0
SERIES_ROUNDING = 3e-14
