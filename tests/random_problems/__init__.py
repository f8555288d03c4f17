"""Seeded random problems with exact solutions, and what madbno makes of them.

`trial(dim, seed)` solves one and measures it. The tests use seeds below 1000, and
tools/trust.py the others.
"""

from random_problems.trials import Outcome, trial

__all__ = ["Outcome", "trial"]
