"""Which of a refinement's attempts to keep."""

from typing import Generic, TypeVar

from madbno.solve._solver import Solver

L = TypeVar("L")


class Attempts(Generic[L]):
    """The layouts that were tried, and how each did. Their fits are too large to keep."""

    def __init__(self) -> None:
        self._tried: list[tuple[L, float, float]] = []

    def add(self, layout: L, solver: Solver) -> None:
        """Note the latest."""
        self._tried.append((layout, solver.validation.error, solver.estimator.amplification))

    def better_than_last(self, tol: float) -> L | None:
        """An earlier layout that is worth fitting again, if the last misses the tolerance.

        A coarse fit hides a resonance, and so seems better than it is. One that shows much less
        amplification than the last is therefore passed over.
        """
        _, error, amplification = self._tried[-1]
        trusted = [tried for tried in self._tried if 2 * tried[2] >= amplification]
        layout, least, _ = min(trusted or self._tried[-1:], key=lambda tried: tried[1])
        return layout if error > tol and least < 0.9 * error else None
