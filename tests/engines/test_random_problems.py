"""A slice of what `make trust` runs by the thousand."""

import pytest
from random_problems import trial

QUICK = [(2, seed) for seed in range(24)] + [(3, seed) for seed in range(6)]
# A thin, weakly cooled plate amplifies the ripples that a source's fit leaves in its flux.
QUICK += [(2, 10146)]
# At a corner, the high modes of a source that a plan leaves out do far more than elsewhere.
QUICK += [(2, 20952)]
# On meshes. Among them are the level of a weakly cooled drum, absorbers in a plan, and
# the misfit of a flux beside a crease.
QUICK += [("mesh", seed) for seed in (1, 5, 8, 10, 15, 17, 19, 24, 37)]
# The flux into a small hole, and through parts that end on each other; data on a small body.
QUICK += [("mesh", seed) for seed in (111, 223)]
# Steep data at an eighth of a panel's width; points on creases under a flux.
QUICK += [("mesh", seed) for seed in (30001, 40032)]
# Stiff Robin parts beside a Dirichlet part.
QUICK += [("mesh", 55)]
# One point on a weak crease; points that see what the nodes miss of the data.
QUICK += [("mesh", 2003), ("mesh", 2011)]
# The flux into a small hole, which the errors of its double layer would spoil.
QUICK += [("mesh", 50038)]
# The flux through a weak Robin part beside a Dirichlet part.
QUICK += [("mesh", 50045)]
SLOW = [(2, seed) for seed in range(24, 100)] + [(3, seed) for seed in range(6, 20)]
SLOW += [("mesh", seed) for seed in (28, 224, *range(40, 50), 40001)]
# Points beside the corner of a panel of a high degree.
SLOW += [("mesh", 70261)]
# A point just off a held panel of a low degree, beside its side.
SLOW += [("mesh", 140076)]
# A flux that the nodes of a small hole barely resolve, at a corner of theirs.
SLOW += [("mesh", 50013)]
# Under a stiff α: what an iteration leaves at a corner of high degree; a peak at a fan's vertex.
SLOW += [("mesh", 50168), ("mesh", 50097)]
# On curved faces: with a source whose skin has negative weights, and some more.
QUICK += [("curved", 50004)]
SLOW += [("curved", seed) for seed in (50001, 50003, 50101, 50102)]
# A plan's source on a triangle that bulges. Forces: with data that the nodes barely resolve, under
# a stiff α, and up to a mixed corner at which u is smooth.
QUICK += [(2, seed) for seed in (80012, 81059, 81082, 81075, 81045)]
# What the nodes miss of an array of fluxes, amplified a thousand times.
QUICK += [(2, 81224)]
# One of each feature; then a net charge at a junction, which spoils u or ∇u beside it.
QUICK += [("features", seed) for seed in (1, 2, 3, 4, 5)]
SLOW += [("features", seed) for seed in (*range(6, 20), 35, 45)]
# The same, and the smooth misfit of the flux into a good conductor.
SLOW += [("features", seed) for seed in (1030, 1090, 1061)]
# Derivatives that come close to rounding.
SLOW += [(2, 83166)]
# The force on one side of a corner, at which a sharp fit's stress is huge noise.
QUICK += [(2, 100103)]
SLOW += [(2, 100130)]
# The net flux of an array on finer nodes; a cure with no row to blame.
QUICK += [(2, 100238), (2, 100124)]
# Ever sharper fits take up noise beside a re-entrant corner.
SLOW += [(2, 150903)]
QUICK += [("vectors", seed) for seed in (0, 5, 7, 8, 9, 10, 12, 13, 14, 15, 17)]
SLOW += [("vectors", seed) for seed in (1, 2, 3, 4, 6, 16, 20, 24, 28)]
# A smooth error of the stress beside a corner; the pressure in a clamped, nearly rigid volume.
QUICK += [("vectors", 160056), ("vectors", 160083)]
SLOW += [("vectors", 160067), ("vectors", 170139)]


@pytest.mark.parametrize(
    ("kind", "seed"), QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in SLOW]
)
def test_no_result_misses_its_tolerance_without_a_warning(kind, seed):
    outcome = trial(kind, seed)
    assert outcome.silent_misses == {}, outcome
    assert not outcome.is_low, outcome


@pytest.mark.slow
def test_the_errors_of_the_data_and_of_the_panels_add_up_within_the_tolerance():
    outcome = trial("mesh", 60016, derivatives=False)
    assert outcome.silent_misses == {}, outcome
    assert not outcome.is_low, outcome


@pytest.mark.parametrize("seed", [110050, 110465, 130125])
def test_the_default_tolerance_is_met_beside_holes(seed):
    """Poles within an ellipse; and a smooth misfit of the flux, which decays before the depths."""
    outcome = trial(2, seed, by_default=True)
    assert (outcome.warning, outcome.warned, outcome.silent_misses) == ("", {}, {})


@pytest.mark.parametrize("seed", [83009, pytest.param(83000, marks=pytest.mark.slow)])
def test_a_source_whose_potential_the_nodes_of_a_sphere_miss_is_cured(seed):
    outcome = trial(3, seed)
    assert (outcome.warning, outcome.silent_misses) == ("", {})
