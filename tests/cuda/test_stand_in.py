"""The stand-in driver reports the faults that it is there to find."""

import numpy as np
import pytest
from numba import cuda

from madbno.summation._cuda_arrays import largest
from madbno.summation._cuda_launch import launch
from madbno.summation._cuda_memory import Queue, empty
from madbno.summation._cuda_transfer import given

is_in_place = cuda.is_available() and "Stand-in" in str(cuda.gpus[0].name)
pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not is_in_place, reason="needs -p stand_in")]


def test_new_memory_is_nan_and_that_of_another_device_is_refused():
    with cuda.gpus[1]:
        array = cuda.device_array((1, 5))
    assert np.isnan(array.copy_to_host()).all()
    with Queue(0, 0), pytest.raises(RuntimeError, match="700"):
        largest(given(array, "array"))


def test_a_barrier_that_only_some_threads_reach_is_refused():
    def uneven(out):
        if cuda.threadIdx.x < out.size:
            cuda.syncthreads()

    with Queue(0, 0), pytest.raises(RuntimeError, match="719"):
        launch(uneven, 1, empty((5,)))
