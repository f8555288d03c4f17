import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cases import SHAPES, operator, run_python
from numba import cuda
from solids import of_box

import madbno as mb
from madbno.summation import _cuda_arrays

pytestmark = pytest.mark.skipif(cuda.is_available(), reason="there is a GPU")


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("ptxas"), reason="needs Linux and the CUDA toolkit"
)
def test_the_kernels_pass_on_the_stand_in():
    options = ["-q", "-p", "no:cacheprovider", "-p", "stand_in", "-m", "gpu and not exhaustive"]
    command = [sys.executable, "-m", "pytest", *options, Path(__file__).parent]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"\n\d\d passed, \d+ deselected", done.stdout)


def test_numbas_simulator_runs_the_kernels_too():
    code = """
        import madbno as mb
        box = mb.box((0, 0, 0), (1, 1, 1))
        print(mb.point_potential(mb.Laplace(), [[0, 0, 0]], [0, 0, 2], [8], backend="cuda"))
        print(mb.volume_potential(mb.Laplace(), box, 1, [9, 2, 1], 1e-3, backend="cuda"))
    """
    found = run_python(code, env={**os.environ, "NUMBA_ENABLE_CUDASIM": "1"}).split()
    exact = [1 / np.pi, *of_box(np.array([[9, 2, 1]]))]
    assert list(map(float, found)) == pytest.approx(exact, rel=1e-4)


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


def test_the_lazy_conjugate_and_negative_of_a_tensor_are_read(monkeypatch):
    import torch

    def in_memory(tensor):
        """What the array interface shows: the numbers as they are stored."""
        stored = torch.empty(0, dtype=tensor.dtype).set_(tensor.untyped_storage())
        return stored.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).numpy()

    monkeypatch.setattr(_cuda_arrays, "is_on_device", lambda _: True)
    monkeypatch.setattr(cuda, "as_cuda_array", in_memory)
    stream = SimpleNamespace(synchronize=lambda: None)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    q = torch.tensor([1 + 2j, 3 - 4j])
    assert in_memory(q.conj()).tolist() == [1 + 2j, 3 - 4j]
    assert _cuda_arrays.given(q.conj(), "q").tolist() == [1 - 2j, 3 + 4j]
    assert _cuda_arrays.given(q.conj().imag, "q").tolist() == [-2, 4]
