"""Real problems with materials, on one thread: a protein in water, and EEG beside OpenMEEG."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import madbno as mb
from madbno.api._domain import region_of

pytestmark = [
    pytest.mark.skipif("MADBNO_GEOMETRY_DIR" not in os.environ, reason="no geometry"),
]
FOLDER = Path(os.environ.get("MADBNO_GEOMETRY_DIR", ""))

SOLVATION = f"""
import time, warnings, numpy as np, madbno as mb
mb.set_num_threads(1)
warnings.simplefilter("error", mb.AccuracyWarning)
atoms = np.loadtxt({str(FOLDER / "1bpi.pqr")!r}, usecols=(5, 6, 7, 8), comments=None)
places, charges = atoms[:, :3], atoms[:, 3]

def energy(charges):
    reaction = op.solve(source=mb.PointSources(places, charges)).scattered(places)
    return 2 * np.pi * 332.0637 * (reaction * charges).sum(axis=-1)

start = time.perf_counter()
protein = mb.Material(mb.read({str(FOLDER / "1bpi.vert")!r}), 4, mb.Laplace())
op = mb.learn(mb.Yukawa(0.125), mb.whole_space(3), coefficient=80, materials=protein, **OPTIONS)
print(energy(charges), time.perf_counter() - start)
"""

BATCHES = """
for _ in range(2):
    start = time.perf_counter()
    energy(charges * np.random.default_rng(0).uniform(0.5, 1.5, (500, len(charges))))
    print((time.perf_counter() - start) / 500)
"""


def test_the_solvation_energy_of_a_protein(benchmark, report, fresh_process):
    code = SOLVATION.replace("**OPTIONS", "tol=1e-2") + BATCHES
    gigabytes, (energy, seconds, first, later) = benchmark.pedantic(
        fresh_process, (code,), rounds=1
    )
    refined = fresh_process(SOLVATION.replace("**OPTIONS", "tol=2e-3"))[1][0]
    error = abs(energy / refined - 1)
    report(seconds=seconds, gigabytes=gigabytes, first=first, later=later, error=error)
    report(energy=energy, refined=refined)
    assert error < 1e-2


def head():
    """The skin and both sides of the skull; 1000 dipoles a centimetre within; 64 electrodes."""
    meshes = []
    for name in ("outer_skin", "outer_skull", "inner_skull"):
        lines = (FOLDER / f"{name}.tri").read_text().splitlines()
        meshes.append((np.loadtxt(lines[1:643])[:, :3], np.loadtxt(lines[644:], int)))
    rng, brain = np.random.default_rng(0), region_of(mb.surface(*meshes[2]))
    places = rng.uniform(*brain.frame.corners, (6000, 3))
    places = places[brain.contains(places) & (brain.distances(places) > 0.01)][:1000]
    skin = meshes[0][0]
    electrodes = rng.permutation(skin[skin[:, 2] > brain.frame.center[2]])[:64]
    return meshes, places, rng.normal(size=places.shape), electrodes


def ours(meshes, places, moments, electrodes, **options):
    skin, skull, brain = (mb.surface(*mesh) for mesh in meshes)
    layers = [mb.Material(skull, 1 / 80), mb.Material(brain, 1)]
    op = mb.learn(mb.Laplace(), skin, neumann="boundary", materials=layers, **options)
    return op.solve(0, mb.PointSources(places[:, None], dipoles=moments[:, None]))(electrodes)


def by_openmeeg(meshes, places, moments, electrodes):
    """Its adjoint method, which solves once for each electrode and inverts nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        om = pytest.importorskip("openmeeg")
    with threadpool_limits(1):
        geometry = om.make_nested_geometry(meshes[::-1], [1, 1 / 80, 1])
        dipoles = om.Matrix(np.asfortranarray(np.hstack([places, moments])))
        sensors = om.Sensors(om.Matrix(np.asfortranarray(electrodes)), geometry)
        matrices = om.HeadMat(geometry), om.Head2EEGMat(geometry, sensors)
        return om.GainEEGadjoint(geometry, dipoles, *matrices).array().T


def test_an_eeg_lead_field(benchmark, report):
    problem = head()
    refined = ours(*problem, tol=5e-3)
    refined -= refined.mean(axis=1, keepdims=True)

    def error(found):
        apart = found - found.mean(axis=1, keepdims=True) - refined
        return np.linalg.norm(apart) / np.linalg.norm(refined)

    times, theirs = [], []

    def peer():
        start = time.perf_counter()
        theirs.append(by_openmeeg(*problem))
        times.append(time.perf_counter() - start)

    found = benchmark.pedantic(lambda: ours(*problem, tol=5e-2), setup=peer, rounds=2)
    seconds = benchmark.stats["min"]
    report(seconds=seconds, peer=min(times), error=error(found), peers_error=error(theirs[0]))
    assert error(found) < 1.1 * error(theirs[0])
