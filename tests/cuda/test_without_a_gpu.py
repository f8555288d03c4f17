import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import SHAPES, operator
from numba import cuda

import madbno as mb

pytestmark = pytest.mark.skipif(cuda.is_available(), reason="there is a GPU")


@pytest.mark.parametrize(
    ("which", "outcome"),
    [
        ("not slow", r"\d\d passed, 1 skipped"),
        pytest.param("slow", "2 passed", marks=pytest.mark.slow),
    ],
    ids=["short", "long"],
)
def test_the_kernels_pass_on_the_simulator(which, outcome):
    suite = Path(__file__).with_name("test_kernels.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", which, suite],
        env={**os.environ, "NUMBA_ENABLE_CUDASIM": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    assert re.search(outcome, done.stdout)


def test_cuda_says_that_there_is_none_and_auto_takes_the_cpu():
    x, laplace = [[0.5, 0.5]], mb.Laplace()
    calls = [
        lambda **options: mb.point_potential(laplace, [[0, 0]], x, [1], **options),
        lambda **options: mb.layer_potential(laplace, operator("square").boundary, x, 1, **options),
        lambda **options: mb.volume_potential(laplace, SHAPES["square"](), 1, x, **options),
    ]
    for call in calls:
        with pytest.raises(RuntimeError, match="backend='cuda' needs an NVIDIA GPU"):
            call(backend="cuda")
        with pytest.raises(ValueError, match="only backend='cuda' computes in float32"):
            call(dtype=np.float32)
        with pytest.raises(ValueError, match="float32 or float64, and not int64"):
            call(dtype=int)
        assert call(backend="auto") == call(backend="cpu")
