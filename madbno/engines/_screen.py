"""Screens: a plan or a boundary map with its check, in a form that runs on a GPU.

A screen clears the right-hand sides that meet the tolerance. It says nothing about the others,
which the engine then takes on the host, where it refines, warns or refuses.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from madbno.linalg._backend import Backend, Values
from madbno.problem._conditions import Conditions


class Screening(NamedTuple):
    """The results for some right-hand sides, with 0 at points outside the domain."""

    results: list[Values]  # (b, ·) each: u and then any gradient, or the boundary map.
    excess: Values  # (b,). A row is clear if this is 0 or less, and so not if it is NaN.


class Screen(ABC):
    """It holds the maps that it gives to a backend."""

    width: int  # About the most numbers in any of its work arrays, for each right-hand side.
    refines = False  # Whether the engine may have a finer screen after it has taken a suspect.

    @abstractmethod
    def run(self, on: Backend, data: Values, f: Values | None) -> Screening:
        """For data (b, n), and a source (b, q) if the screen was made for one."""


def inadmissible(conditions: Conditions, on: Backend, data: Values) -> Values:
    """An excess for data that vary along a floating part, or whose fluxes may not balance."""
    problem, floating = conditions.problem, conditions.floating
    first = floating.argmax(axis=1)
    terms = []
    if len(floating):
        part, node = np.nonzero(floating)
        totals = data[:, first[part]]
        terms.append(abs(data[:, node] - totals) - 1e-12 * abs(totals))
    bodies = problem.floating_bodies[:, conditions.boundary.piece]
    of_floating = bodies * conditions.flux_weights * conditions.rows.slope
    of_floating[:, first] = bodies[:, first]
    weights = np.vstack([conditions.net_fluxes, of_floating]).T
    if weights.size:
        gross = on.times(abs(data), abs(weights))
        terms.append(abs(on.times(data, weights)) - max(problem.tol, 1e-12) * gross)
    return on.largest(on.joined(terms).clip(min=0.0))
