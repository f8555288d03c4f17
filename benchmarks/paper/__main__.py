"""Reproduce Wu, Wu and Lu (arXiv 2601.11222): train everything, and write tables and plots.

The output folder keeps each run, and Adam's checkpoints, so a second call goes on where the first
one stopped.
"""

import argparse
import json
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from jobs import jobs, run
from report import write_report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/paper"))
    parser.add_argument("--seconds", type=float, default=120, help="for each deep network")
    parser.add_argument("--full", action="store_true", help="50,000 epochs for those too")
    parser.add_argument("--only", default="", help="a regular expression for the runs' names")
    parser.add_argument("--tiny", action="store_true", help="only to see that everything runs")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    given = parser.parse_args()
    settings = argparse.Namespace(
        seconds=None if given.full or given.tiny else given.seconds,
        epochs=2 if given.tiny else 50_000,
        samples=40 if given.tiny else 10_000,
        tests=5 if given.tiny else 50,
        repeats=1 if given.tiny else 3,
        tols=[1e-2] if given.tiny else [1e-2, None],
        cells=3 if given.tiny else 10,
        device=given.device,
        out=str(given.out),
    )
    given.out.mkdir(parents=True, exist_ok=True)
    paths = {job: given.out / f"{job}.json" for job in jobs(settings)}

    def is_done(path):
        return path.exists() and json.loads(path.read_text())["settings"] == vars(settings)

    def keep(job, results):
        draft = paths[job].with_suffix(".draft")
        draft.write_text(json.dumps({"settings": vars(settings), "results": results}))
        draft.replace(paths[job])
        print(job, *(f"{name}: {r['dudn']:.2e}" for name, r in results.items()), flush=True)

    left = [job for job, path in paths.items() if re.search(given.only, job) and not is_done(path)]
    if given.workers == 1:
        for job in left:
            keep(job, run(job, settings))
    else:
        with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn")) as pool:
            futures = {pool.submit(run, job, settings): job for job in left}
            for future in as_completed(futures):
                keep(futures[future], future.result())
    if all(map(is_done, paths.values())):
        results = {job: json.loads(path.read_text())["results"] for job, path in paths.items()}
        write_report(results, settings, given.out)


if __name__ == "__main__":
    main()
