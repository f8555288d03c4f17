"""Every CUDA kernel compiles for sm_80 without spilling registers. None is run here."""

import itertools
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from cases import equation
from numba import cuda, from_dtype, types

from madbno.equations._equation import kernel_of
from madbno.potentials._2d import _cuda_layers, _cuda_volume
from madbno.summation import _cuda, _cuda_arrays
from madbno.summation._cuda_compile import IS_SIMULATED

pytestmark = pytest.mark.skipif(
    IS_SIMULATED or not shutil.which("ptxas"), reason="needs the CUDA toolkit"
)

PRECISIONS = [np.float32, np.float64]


@pytest.fixture(autouse=True)
def sm_80(monkeypatch):
    """Numba asks the driver which GPU to compile device functions for."""
    device = SimpleNamespace(compute_capability=(8, 0))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: device)


def parameters(k, real):
    return [from_dtype(np.dtype(_cuda.value_type(t, bool(k.imag)))) for t in (np.float64, real)]


def array(dtype, ndim, layout="C"):
    return types.Array(from_dtype(np.dtype(dtype)), ndim, layout)


def compiled(kernel, signature, folder):
    ptx, _ = cuda.compile_ptx(kernel, signature, cc=(8, 0))
    (folder / "kernel.ptx").write_text(ptx)
    command = ["ptxas", "-v", "-arch=sm_80", "kernel.ptx", "-o", "kernel.cubin"]
    report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    spills = re.findall(r"(\d+) bytes spill", report)
    assert spills
    assert set(spills) == {"0"}, report
    return ptx


def direct(k, variant, folder):
    green, value = kernel_of(equation(k), variant.dim), variant.value
    signature = (
        parameters(k, variant.real)[1],
        *[array(float, 2)] * 2,
        array(value, 2),
        array(value, 3),
        array(int, 2),
        array(value, 2),
        array(value, 3),
    )
    ptx = compiled(_cuda.direct_kernel(green.prepare, green.radial, variant), signature, folder)
    assert ".shared" in ptx
    # In float32 only the splitting of the coordinates is in float64. The sine reduces a huge angle
    # with one product in it.
    assert variant.real is np.float64 or not re.search(r"(fma|div|sqrt|rcp)\S*\.f64", ptx)


@pytest.mark.parametrize("real", PRECISIONS)
@pytest.mark.parametrize("k", [0, 1, -1, 1j])
@pytest.mark.parametrize("dim", [2, 3])
def test_direct_sums_with_the_most_registers(dim, k, real, tmp_path):
    value = _cuda.value_type(real, True)
    direct(k, _cuda.CudaVariant(dim, True, True, True, _cuda.GROUP, real, value), tmp_path)


@pytest.mark.exhaustive
@pytest.mark.parametrize("real", PRECISIONS)
@pytest.mark.parametrize(
    ("k", "is_complex"), [(0, False), (0, True), (1, True), (-1, False), (-1, True), (1j, True)]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_every_variant_of_the_direct_sums(dim, k, is_complex, real, tmp_path):
    terms = [(True, False), (False, True), (True, True)]
    for given, gradient, group in itertools.product(terms, (False, True), (1, _cuda.GROUP)):
        value = _cuda.value_type(real, is_complex)
        direct(k, _cuda.CudaVariant(dim, *given, gradient, group, real, value), tmp_path)


CASES = [
    (0, False, np.float32),
    (1, True, np.float64),
    *(
        pytest.param(*case, marks=pytest.mark.exhaustive)
        for case in [
            (0, False, np.float64),
            (0, True, np.float32),
            (0, True, np.float64),
            (1, True, np.float32),
            (-1, False, np.float32),
            (-1, True, np.float64),
            (1j, True, np.float32),
        ]
    ),
]


@pytest.mark.parametrize(("k", "is_complex", "real"), CASES)
def test_layer_potentials(k, is_complex, real, tmp_path):
    green, value = kernel_of(equation(k), 2), _cuda.value_type(real, is_complex)
    tables = (array(complex, 2), *[array(float, 3)] * 3, *[array(float, 1)] * 2, array(float, 2))
    densities = [array(complex if is_complex else float, 3)] * 2
    signature = (
        *parameters(k, real),
        *[types.float64] * 2,
        *tables,
        *densities,
        array(int, 2),
        array(value, 2),
    )
    compiled(
        _cuda_layers.layer_kernel(green.prepare, green.radial, real, value), signature, tmp_path
    )


@pytest.mark.parametrize(("k", "is_complex", "real"), CASES)
def test_volume_potentials(k, is_complex, real, tmp_path):
    green, value = kernel_of(equation(k), 2), _cuda.value_type(real, is_complex)
    mesh = (array(complex, 2), array(int, 2), array(float, 2), array(complex, 2), array(float, 2))
    rules = (array(float, 4), array(float, 3), array(float, 2))
    data = (
        array(float, 2),
        array(complex if is_complex else float, 3),
        array(value, 3),
        types.int64,
    )
    kernel = _cuda_volume.volume_kernel(green.prepare, green.radial, green.logarithm, real, value)
    compiled(kernel, (*parameters(k, real), array(float, 1), *mesh, *rules, *data), tmp_path)


@pytest.mark.parametrize(("given", "wanted"), [(np.int32, np.float32), (np.complex64, complex)])
def test_the_kernels_for_any_array(given, wanted, tmp_path):
    copy = (array(given, 3, "A"), array(wanted, 1), array(np.int32, 1))
    compiled(_cuda_arrays.copy_kernel, copy, tmp_path)
    largest = (array(wanted, 2), types.int64, types.int64, array(float, 1))
    compiled(_cuda_arrays.largest_kernel, largest, tmp_path)
    block = (array(wanted, 3), array(float, 3), array(int, 1), array(wanted, 3))
    compiled(_cuda_arrays.block_kernel, block, tmp_path)
