import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cases import SHAPES, operator
from numba import cuda

import madbno as mb
from madbno.summation import _cuda_arrays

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


class OnGpu:
    """An array of another library, whose address the stand-in driver below takes for its GPU's."""

    def __init__(self, device):
        self.__cuda_array_interface__ = {"data": (1000 + device, False)}


@pytest.fixture
def two_gpus(monkeypatch):
    """The list of the GPUs that were made current."""
    entered = []

    def attribute(out, which, address):
        out._obj.value = address.value - 1000
        return int(which != 9 or address.value < 1000)

    @contextlib.contextmanager
    def gpu(index):
        entered.append(index)
        yield

    driver = SimpleNamespace(cuPointerGetAttribute=attribute)
    monkeypatch.setattr(_cuda_arrays, "_driver", lambda: driver)
    monkeypatch.setattr(cuda, "gpus", [gpu(0), gpu(1)])
    monkeypatch.setattr(cuda, "is_available", lambda: True)
    monkeypatch.setattr(cuda, "synchronize", lambda: None)
    return entered


def test_a_call_runs_on_the_gpu_of_its_arrays(two_gpus):
    with _cuda_arrays.Transfer(np.ones(3), OnGpu(1), None, OnGpu(1)).running():
        assert two_gpus == [1]
    with pytest.raises(ValueError, match="several GPUs, cuda:0 and cuda:1"):
        mb.point_potential(mb.Laplace(), OnGpu(0), OnGpu(1), [1])
    with pytest.raises(ValueError, match="not in the memory of any GPU"):
        mb.point_potential(mb.Laplace(), OnGpu(-1), [[0, 0]], [1])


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
