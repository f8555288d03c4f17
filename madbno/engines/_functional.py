"""A result of a solution as a linear functional."""

from dataclasses import dataclass

from madbno._arrays import Array


@dataclass(eq=False)
class Functional:
    """J(u) = c · `of_strengths` + g · `of_data`, for a solution with strengths c and data g.

    The error of u solves the problem whose data are the misfit r. So that of J is ∮ r z, where z
    solves the adjoint problem for J. `CheckedSolver.error_of` estimates that integral.
    """

    of_strengths: Array  # (s,)
    of_data: Array | None = None  # (n,), if J has been corrected for the misfit.
    # The functional whose z weighs the misfit, if a correction has left less than J's own.
    remainder: Array | None = None
    gain: float = 0.0  # About the change in J from an error of 1 in u that no misfit shows.
    is_singular: bool = False  # Whether z grows as 1/r at some crease.
    influence: Array | None = None  # What the solver made of z, once it has been needed.

    @property
    def adjoint_source(self) -> Array:
        """The right-hand side of the adjoint problem, (s,)."""
        return self.of_strengths if self.remainder is None else self.remainder
