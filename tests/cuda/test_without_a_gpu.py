import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import SHAPES, operator
from numba import cuda

import madbno as mb

pytestmark = pytest.mark.skipif(cuda.is_available(), reason="there is a GPU")


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("ptxas"), reason="needs Linux and the CUDA toolkit"
)
def test_the_kernels_pass_on_the_stand_in():
    options = ["-q", "-p", "no:cacheprovider", "-p", "stand_in", "-m", "gpu and not exhaustive"]
    command = [sys.executable, "-m", "pytest", *options, Path(__file__).parent]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"\n\d\d passed, 1 skipped, \d+ deselected", done.stdout)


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
