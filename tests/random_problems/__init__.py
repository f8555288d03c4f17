"""Seeded random problems with exact solutions, and what madbno makes of them.

`trial(kind, seed)` solves one and measures it. The tests run a few, and tools/trust.py thousands.
"""

from random_problems.trials import Outcome, trial

__all__ = ["Outcome", "trial"]
