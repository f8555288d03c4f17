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


def pytest_collection_modifyitems(items):
    """One process starts in 3D and the other in 2D, so that they compile different kernels."""
    items.sort(key=lambda item: item.path.stem != "test_faceted")
