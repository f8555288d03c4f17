"""Fit, check and refine, until the tolerance is met or no longer comes closer."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from madbno._memory import available_bytes
from madbno._progress import Step, progress_bar
from madbno.engines._solver import CheckedEngine
from madbno.shortfalls._shortfall import Kind, Shortfall
from madbno.shortfalls._warning import report

Layout = TypeVar("Layout", bound=Sized)


class Attempt(Protocol):
    """A fit that has been validated. Each method adds where it is at fault."""

    @property
    def engine(self) -> CheckedEngine:
        """The engine that it makes."""


A = TypeVar("A", bound=Attempt)


class Stop(NamedTuple):
    """The end of refinement, with the limit that it met, if any."""

    limit: Shortfall | None = None

    @classmethod
    def at_size(cls, what: str, most: float) -> "Stop":
        """The stop where a finer mesh, sheet or fit would have too many unknowns."""
        return cls(Shortfall(Kind.SIZE_LIMIT, facts={"what": what, "most": most}))

    @classmethod
    def at_memory(cls, what: str, needed: float) -> "Stop":
        """The stop where a finer mesh or fit would need too many bytes."""
        return cls(Shortfall(Kind.MEMORY_LIMIT, facts={"what": what, "gigabytes": needed / 1e9}))


class Refinement(ABC, Generic[Layout, A]):
    """The steps that differ between methods. The length of a layout is the size of its basis."""

    most_refinements: int

    @abstractmethod
    def report_to(self, show: Callable[[float], None]) -> None:
        """Tell this function how far each factoring has come."""

    @abstractmethod
    def first(self) -> Layout:
        """The layout that the shape and the data's resolution call for."""

    @abstractmethod
    def attempt(self, layout: Layout) -> A:
        """Fit and validate."""

    @abstractmethod
    def margin(self, layout: Layout) -> float:
        """The share of `tol` that test data must meet, since a user's data may be harder."""

    @abstractmethod
    def finer(self, layout: Layout, attempt: A) -> Layout | Stop:
        """The next layout, unless it is unlikely to help or would cost too much."""

    def obstacle(self, layout: Layout) -> Shortfall | None:
        """A flaw of the layout that no refinement mends, if it has one."""
        return None


class _Tried(NamedTuple):
    """How an attempt did. Its fit is too large to keep."""

    error: float
    amplification: float


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Layout, A]):
    """The best attempt and its layout, with any limit that refinement met."""

    layout: Layout
    attempt: A
    limit: Shortfall | None

    @property
    def error(self) -> float:
        """The error on test data."""
        return self.attempt.engine.solver.validation.error

    @property
    def meets_tol(self) -> bool:
        """Whether the error on test data is within the tolerance."""
        return self.error <= self.attempt.engine.solver.problem.tol

    def accepted(self) -> A:
        """The attempt, with a warning if it misses the tolerance."""
        if not self.meets_tol:
            report(self.attempt.engine.solver.own_shortfall(self.limit))
        return self.attempt


def adapt(refinement: Refinement[Layout, A], progress: bool | None) -> Outcome[Layout, A]:
    """Refine for as long as that is needed, and helps."""
    with progress_bar(progress, "learning", "fit") as step:
        refinement.report_to(lambda share: step(f"factoring, {share:.0%}", 0))
        layout, attempt, limit = _best(refinement, step)
    return Outcome(layout, attempt, refinement.obstacle(layout) or limit)


def _best(refinement: Refinement[Layout, A], step: Step) -> tuple[Layout, A, Shortfall | None]:
    layouts = [refinement.first()]
    attempt = _well_posed(refinement.attempt(layouts[0]))
    tried = [_outcome(attempt)]
    tol = attempt.engine.conditions.problem.tol
    limit = None
    for _ in range(refinement.most_refinements):
        layout = layouts[-1]
        step(f"{len(layout):,} basis functions, error {tried[-1].error:.1e}")
        if tried[-1].error <= refinement.margin(layout) * tol or refinement.obstacle(layout):
            break
        finer = refinement.finer(layout, attempt)
        if isinstance(finer, Stop):
            limit = finer.limit
            break
        del attempt  # Only one fit is in memory at a time.
        fitted = None
        with contextlib.suppress(MemoryError):
            fitted = _well_posed(refinement.attempt(finer))
        if fitted is None:
            limit = Stop.at_memory("fit", available_bytes()).limit
            best = _better_than_last(tried, tol)
            layout = layouts[-1 if best is None else best]
            return layout, refinement.attempt(layout), limit
        attempt, fitted = fitted, None
        layouts.append(finer)
        tried.append(_outcome(attempt))

    if (better := _better_than_last(tried, tol)) is None:
        return layouts[-1], attempt, limit
    del attempt
    return layouts[better], refinement.attempt(layouts[better]), Shortfall(Kind.FINER_IS_WORSE)


def _well_posed(attempt: A) -> A:
    attempt.engine.solver.require_well_posed()
    return attempt


def _outcome(attempt: Attempt) -> _Tried:
    solver = attempt.engine.solver
    return _Tried(solver.validation.error, solver.amplification)


def _better_than_last(tried: list[_Tried], tol: float) -> int | None:
    """An earlier attempt that is worth fitting again, if the last misses the tolerance.

    A coarse fit hides a resonance, and so seems better than it is. One that shows much less
    amplification than the last is therefore passed over.
    """
    last = tried[-1]
    trusted = [i for i, each in enumerate(tried) if 2 * each.amplification >= last.amplification]
    best = min(trusted, key=lambda i: tried[i].error, default=len(tried) - 1)
    return best if last.error > tol and tried[best].error < 0.9 * last.error else None
