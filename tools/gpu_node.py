"""Build, test and time madbno on a machine that has a GPU and no network.

    python tools/gpu_node.py --pack 3.12   # beforehand, with a network: fills gpu-kit/
    python tools/gpu_node.py               # on that machine: writes build/gpu/report.md

The machine needs a compiler, NumPy, SciPy, Numba, numba-cuda, torch, pybind11, setuptools, pytest
and pytest-benchmark. The kit has the rest, which is unpacked under build/gpu and not installed.
"""

import argparse
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KIT = ROOT / "gpu-kit"
WORK = ROOT / "build" / "gpu"

CARRIED = (
    *("gmsh", "shapely", "psutil", "threadpoolctl", "tqdm"),
    *("hypothesis", "sortedcontainers", "pytest-xdist", "execnet"),
)
PLATFORMS = ("manylinux_2_28_x86_64", "manylinux_2_24_x86_64", "manylinux2014_x86_64")
# What gmsh links to, but every machine with a compiler has.
EVERYWHERE = re.compile(r"lib(c|m|dl|rt|pthread|stdc\+\+|gcc_s|gomp|z)\.so|ld-linux")

TESTS = (
    "tests/api/test_tensors.py",
    "tests/cuda",
    "tests/engines/mfs/test_devices.py",
    "tests/engines/test_contract.py",
    "tests/test_nn.py",
)


def pack(python: str) -> None:
    """Fill the kit with wheels for that version of Python, and with gmsh's system libraries."""
    shutil.rmtree(KIT, ignore_errors=True)
    options = ["--quiet", "--no-deps", "--only-binary=:all:", f"--python-version={python}"]
    options += [f"--platform={name}" for name in PLATFORMS]
    pip = [sys.executable, "-m", "pip", "download", "--dest", str(KIT)]
    subprocess.run([*pip, *options, *CARRIED], check=True)
    import gmsh

    linked = subprocess.run(["ldd", gmsh.libpath], check=True, capture_output=True, text=True)
    for name, path in re.findall(r"(\S+) => (/\S+)", linked.stdout):
        if not EVERYWHERE.search(name):
            shutil.copyfile(path, KIT / name)


def unpacked() -> dict[str, str]:
    """The environment in which the kit supplies whatever this machine lacks."""
    site = WORK / "site"
    shutil.rmtree(site, ignore_errors=True)
    site.mkdir(parents=True)
    paths = {"PYTHONPATH": [ROOT, site], "LD_LIBRARY_PATH": [KIT]}
    for wheel in KIT.glob("*.whl"):
        if not any(importlib.metadata.distributions(name=wheel.name.split("-")[0])):
            with zipfile.ZipFile(wheel) as archive:
                archive.extractall(site)
    for library in site.glob("*.data/data/lib/*.so*"):  # gmsh looks beside its module.
        library.rename(site / library.name)
    joined = {
        name: os.pathsep.join(filter(None, [os.environ.get(name), *map(str, folders)]))
        for name, folders in paths.items()
    }
    return os.environ | joined | {"PYTHONUNBUFFERED": "1"}


def stages(stand_in: bool, selection: str) -> dict[str, list[str]]:
    """The arguments of Python for each stage."""
    pytest = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", selection]
    pytest += ["-p", "stand_in"] if stand_in else []
    workers = str(min(len(os.sched_getaffinity(0)), 16))
    tests = ["-n", workers, "--dist", "worksteal", "--benchmark-skip", "-rsfE", "-m"]
    figures = ["benchmarks/test_cuda.py", f"--benchmark-json={WORK / 'benchmarks.json'}"]
    return {
        "device": ["-c", "import torch; print(torch.cuda.get_device_name())"],
        "build": ["setup.py", "--quiet", "build_ext", "--inplace"],
        "tests": [*pytest, *tests, "gpu and not exhaustive", *TESTS],
        "benchmarks": [*pytest, *figures],
    }


def run(stand_in: bool, selection: str, chosen: list[str]) -> bool:
    """Run the stages and write the report. Whether all passed."""
    env = unpacked()
    packages = ("numpy", "numba", "numba-cuda", "torch")
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    report = ["# madbno on a GPU", f"Python {sys.version.split()[0]}, {', '.join(versions)}"]
    has_passed = True
    for name, arguments in stages(stand_in, selection).items():
        if name not in chosen:
            continue
        start, log = time.perf_counter(), WORK / f"{name}.log"
        with log.open("w") as output:
            status = subprocess.run(
                [sys.executable, *arguments],
                cwd=ROOT,
                env=env | ({"OMP_NUM_THREADS": "1"} if name == "tests" else {}),
                stdout=output,
                stderr=subprocess.STDOUT,
            ).returncode
        verdict = f"FAILED, see {log}" if status else "passed"
        report.append(f"## {name}: {verdict}, in {time.perf_counter() - start:.0f} s")
        report.append(f"```\n{summary(log.read_text())}\n```")
        (WORK / "report.md").write_text("\n\n".join(report) + "\n")
        has_passed &= not status
        if status and name in ("device", "build"):
            break
    print(*report, sep="\n\n")
    return has_passed


def summary(log: str) -> str:
    """The figures, the tests that were skipped or failed, and the last line."""
    figures = re.search(r"= figures =+\n(.*?)\n[-=]{5}", log + "=====", re.DOTALL)
    lines = re.findall(r"^(?:SKIPPED|FAILED|ERROR) .*", log, re.MULTILINE)
    return "\n".join([*([figures[1]] if figures else []), *lines, *log.strip().split("\n")[-1:]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = list(stages(False, ""))
    parser.add_argument("--pack", metavar="VERSION", help="fill the kit for this Python, and stop")
    parser.add_argument("--stand-in", action="store_true", help="rehearse, with no GPU or timing")
    parser.add_argument("--only", nargs="+", choices=names, help="run just these stages")
    parser.add_argument("-k", default="", help="choose tests and benchmarks, as in pytest")
    given = parser.parse_args()
    if given.pack:
        pack(given.pack)
    else:
        usual = ["build", "tests"] if given.stand_in else names
        sys.exit(not run(given.stand_in, given.k, given.only or usual))
