"""Dense LU factors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from cases import error

from madbno.linalg._dense_lu import DenseLU


def test_threads_share_the_factors_for_real_and_complex_rows():
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(400, 400)), rng.normal(size=(200, 3, 400)) * (1 + 2j)
    matrix += matrix.T
    inverse = DenseLU(matrix.copy(), rng.uniform(0.5, 2, 400))
    with ThreadPoolExecutor(4) as pool:
        found = np.array(list(pool.map(inverse.apply, rows @ matrix)))
    assert error(found, rows) < 1e-9
