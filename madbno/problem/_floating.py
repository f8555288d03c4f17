"""Floating parts, on which u is an unknown constant and the total flux is given.

They are learned as Dirichlet parts. With F the fluxes through them when they are held at 0, and C
the capacitance matrix, the constants V that give the fluxes Q solve V C = Q − F.
"""

import numpy as np
from scipy import linalg

from madbno._arrays import Array
from madbno.problem._conditions import Conditions


class Capacitances:
    """`fluxes`, (n, p), takes data at the nodes to the fluxes through the floating parts."""

    def __init__(self, conditions: Conditions, fluxes: Array) -> None:
        self.fluxes = fluxes
        self.matrix = conditions.floating @ fluxes
        # For each body that is held nowhere, which parts rise with its level.
        on_bodies = conditions.problem.floating_bodies[:, conditions.boundary.piece]
        self.free = (on_bodies @ conditions.floating.T > 0).astype(float)
        # From fluxes to constants, of which any such rise is left out.
        rest = linalg.null_space(self.free) if len(self.free) else np.eye(len(self.matrix))
        self.inverse = rest @ np.linalg.solve(rest.T @ self.matrix @ rest, rest.T)
