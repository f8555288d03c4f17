"""Settings for the tests, and for the examples in docstrings."""

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _numpy_in_docstrings(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace["np"] = np
