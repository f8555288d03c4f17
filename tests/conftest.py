import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

import madbno as mb

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Numba's compiler makes so many objects that the collector would take a sixth of its time.
gc.set_threshold(20_000, 20, 100)


@pytest.fixture
def geometry_dir():
    folder = os.environ.get("MADBNO_GEOMETRY_DIR")
    if not folder:
        pytest.skip("MADBNO_GEOMETRY_DIR is not set")
    return Path(folder)


@pytest.fixture
def threads():
    yield mb.set_num_threads
    mb.set_num_threads(None)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    """A device of torch."""
    import torch

    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return request.param


@pytest.fixture
def to_the_host(device, monkeypatch):
    """Tensors take the path of a GPU on any device. This lists the rows that leave it."""
    from madbno.api import _on_device

    rows, uploaded = [], _on_device._uploaded

    def counted(found, there):
        rows.append(len(found[0] if isinstance(found, tuple) else found))
        return uploaded(found, there)

    monkeypatch.setattr(_on_device.OnDevice, "_computes_on", staticmethod(lambda _: True))
    monkeypatch.setattr(_on_device, "_uploaded", counted)
    # NumPy would read a tensor of the CPU's by itself, but none of a GPU's.
    monkeypatch.setattr(
        "torch.Tensor.__array__", lambda *_, **__: pytest.fail("NumPy read a tensor")
    )
    return rows


def pytest_collection_modifyitems(items):
    """One process starts in 3D and the other in 2D, so that they compile different kernels."""
    items.sort(key=lambda item: item.path.stem != "test_faceted")
