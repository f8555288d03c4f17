"""The stand-in driver reports the faults that it is there to find."""

import numpy as np
import pytest
from numba import cuda

from madbno.summation._cuda_arrays import zero_kernel
from madbno.summation._cuda_compile import launch

is_in_place = cuda.is_available() and "Stand-in" in str(cuda.gpus[0].name)
pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not is_in_place, reason="needs -p stand_in")]


def test_new_memory_is_nan_and_that_of_another_device_is_refused():
    with cuda.gpus[1]:
        array = cuda.device_array(5)
    assert np.isnan(array.copy_to_host()).all()
    with pytest.raises(Exception, match="700"):
        launch(zero_kernel, 1, array)


def test_a_barrier_that_only_some_threads_reach_is_refused():
    def uneven(out):
        if cuda.threadIdx.x < out.size:
            cuda.syncthreads()

    with pytest.raises(Exception, match="719"):
        launch(uneven, 1, cuda.device_array(5))
