"""Solve random problems with exact solutions, and count how often the error estimate misleads.

`make trust` runs this, and `ARGS="--help"` lists its options. The problems are those of
tests/random_problems. The status is 1 if any result missed its tolerance without a warning.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from random_problems import Outcome, trial

# Lower seeds are those of the tests, and those on which madbno/_safety.py was set.
FIRST_SEED = 50_000

NAMES = {
    2: "2D",
    "features": "2D, with features",
    3: "3D",
    "mesh": "3D, on meshes",
    "curved": "3D, curved",
    "vectors": "Stokes and elasticity",
}


def faults(outcome: Outcome) -> list[str]:
    """The ways in which the estimate misled."""
    found = [f"silent miss of {name}, {e:.1e}" for name, e in outcome.silent_misses.items()]
    if outcome.is_low:
        found.append("low estimate")
    if outcome.is_false_alarm:
        found.append("false alarm")
    return found


def summary(kind: int | str, outcomes: list[Outcome]) -> str:
    """A row of the table in docs/accuracy.md."""
    ratios = [o.estimate / o.error for o in outcomes]
    cells = [
        NAMES[kind],
        len(outcomes),
        sum(bool(o.warning or o.warned) for o in outcomes),
        sum(bool(o.silent_misses) for o in outcomes),
        sum(o.is_low for o in outcomes),
        sum(o.is_false_alarm for o in outcomes),
        ", ".join(f"{r:.2g}" for r in np.quantile(ratios, [0, 0.5, 0.99])),
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    """Print each fault as it is found, and then the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--in-2d", type=int, default=2000, metavar="N", help="problems in 2D")
    parser.add_argument(
        "--with-features",
        type=int,
        default=1000,
        metavar="N",
        help="in 2D with materials, slits, floating parts or close sources",
    )
    parser.add_argument("--in-3d", type=int, default=200, metavar="N", help="problems in 3D")
    parser.add_argument("--on-meshes", type=int, default=300, metavar="N", help="on facets")
    parser.add_argument("--curved", type=int, default=200, metavar="N", help="on curved faces")
    parser.add_argument("--vectors", type=int, default=600, metavar="N", help="flows and solids")
    parser.add_argument("--default-tol", action="store_true", help="in place of a random one")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--log", type=Path, help="a file for every outcome, as lines of JSON")
    options = parser.parse_args()

    counts = {
        2: options.in_2d,
        "features": options.with_features,
        3: options.in_3d,
        "mesh": options.on_meshes,
        "curved": options.curved,
        "vectors": options.vectors,
    }
    kinds = [kind for kind, count in counts.items() for _ in range(count)]
    seeds = [options.first_seed + i for count in counts.values() for i in range(count)]
    outcomes = []
    with contextlib.ExitStack() as stack:
        log = options.log and stack.enter_context(options.log.open("w", encoding="utf-8"))
        pool = stack.enter_context(ProcessPoolExecutor(options.processes, get_context("spawn")))
        stack.callback(pool.shutdown, cancel_futures=True)
        for o in pool.map(trial, kinds, seeds, [options.default_tol] * len(seeds)):
            outcomes.append(o)
            if log:
                print(json.dumps(dataclasses.asdict(o)), file=log, flush=True)
            if found := faults(o):
                print(
                    f"trial({o.kind!r}, {o.seed}): {'; '.join(found)}. tol {o.tol:g}, estimate "
                    f"{o.estimate:.1e}, error {o.error:.1e}. {o.problem}",
                    flush=True,
                )

    print(
        "\n| | Problems | Warned | Silent misses | Low estimates | False alarms "
        "| Estimate over error: least, median, 99th percentile |\n" + "|---" * 7 + "|"
    )
    for kind, count in counts.items():
        if count:
            print(summary(kind, [o for o in outcomes if o.kind == kind]))
    return int(any(o.silent_misses for o in outcomes))


if __name__ == "__main__":
    sys.exit(main())
