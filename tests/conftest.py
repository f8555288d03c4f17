import os
from pathlib import Path

import pytest
from hypothesis import settings

import madbno as mb

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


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
    """The longest single tests go first, so that no process is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in ("test_without_a_gpu", "test_faceted"))
