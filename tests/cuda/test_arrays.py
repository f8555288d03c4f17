"""Arrays on one GPU or two: other libraries', empty ones, and those that are pickled."""

import ctypes
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from cases import SHAPES, cloud, error, operator
from numba import cuda
from solids import SOLIDS, boundary_of

import madbno as mb
from madbno.summation._cuda_driver import device_at
from madbno.summation._cuda_memory import DeviceArray

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not cuda.is_available(), reason="needs a GPU")]

IS_STAND_IN = cuda.is_available() and "Stand-in" in str(cuda.gpus[0].name)
LAPLACE = mb.Laplace()
DOMAINS = {2: SHAPES["square"], 3: SOLIDS["box"]}


class Foreign:
    """An array of another library, such as CuPy: `view` of a copy of `array` on the device."""

    def __init__(self, array, view=lambda a: a, stream=1):
        self.owner, seen = cuda.to_device(array), view(array)
        start = self.owner.__cuda_array_interface__["data"][0]
        address = start + seen.ctypes.data - array.ctypes.data if seen.size else 0
        self.__cuda_array_interface__ = {
            "shape": seen.shape,
            "strides": seen.strides,
            "typestr": seen.dtype.str,
            "data": (address, False),
            "version": 3,
            "stream": stream,
        }


def device_of(array):
    return device_at(array.__cuda_array_interface__["data"][0])


@pytest.fixture
def downloads(monkeypatch):
    """The sizes of the arrays that were copied to the host."""
    sizes, copy = [], DeviceArray.to_host
    monkeypatch.setattr(DeviceArray, "to_host", lambda a: sizes.append(a.size) or copy(a))
    return sizes


@pytest.fixture
def second_gpu():
    if len(cuda.gpus) < 2:
        pytest.skip("needs two GPUs")

    def there(array):
        with cuda.gpus[1]:
            return cuda.to_device(array)

    return there


def test_device_arrays_stay_there_and_choose_the_backend(downloads):
    y, x, q, _ = cloud(2, 9, 6, (2, 3))
    x, q = x.reshape(2, 3, 2).astype(np.float32), np.round(5 * q).astype(np.int32)
    arrays = [cuda.to_device(a) for a in (np.asfortranarray(y), x, q)]
    u, gradient = mb.point_potential(LAPLACE, *arrays, gradient=True)
    assert downloads == [5]
    assert (type(u), gradient.shape) == (type(arrays[0]), (2, 3, 2, 3, 2))
    assert error(u.copy_to_host(), mb.point_potential(LAPLACE, y, x, q)) < 1e-13
    with pytest.raises(TypeError, match="sources is on a GPU"):
        mb.point_potential(LAPLACE, *arrays, backend="tree")


def test_densities_in_3d_stay_on_the_device(downloads):
    boundary = boundary_of(SOLIDS["bubble"]())
    ones = cuda.to_device(np.ones((2, len(boundary))))
    u = mb.layer_potential(LAPLACE, boundary, [[0.1, 0.2, 0.3], [2, 2, 2]], double=ones)
    assert max(downloads) < len(boundary) / 10
    assert error(u.copy_to_host(), np.array([[-1, 0]] * 2)) < 1e-9


@pytest.mark.parametrize(
    "view",
    [
        lambda q: q[::-1, ::-1],
        lambda q: np.broadcast_to(q[1], q.shape),
        lambda q: q[2],
        lambda q: q[:0],
    ],
    ids=["reversed", "broadcast", "row", "empty"],
)
def test_arrays_of_other_libraries_in_any_layout(view):
    y, x, q, _ = cloud(3, 70, 9, (5,))
    found = mb.point_potential(LAPLACE, y, Foreign(x, lambda a: a[4]), Foreign(q, view))
    exact = mb.point_potential(LAPLACE, y, x[4], view(q))
    assert found.shape == exact.shape
    assert np.allclose(found.copy_to_host(), exact, rtol=1e-12, atol=0)


def test_memory_of_the_host_is_refused():
    q = np.ones(1)
    claimed = SimpleNamespace(__cuda_array_interface__=q.__array_interface__)
    with pytest.raises(ValueError, match="not in the memory of any GPU"):
        mb.point_potential(LAPLACE, [[0, 0]], [[1, 0]], claimed)


@pytest.mark.parametrize("dim", [2, 3])
def test_an_empty_batch_of_sources_and_no_targets(dim):
    potential = mb.VolumePotential(LAPLACE, DOMAINS[dim](), np.ones((3, dim)), tol=1e-3)
    count = len(potential.nodes)
    for f in (
        cuda.device_array((2, 0, count)),
        Foreign(np.ones((2, 1, count)), lambda a: a[:, :0]),
    ):
        u, gradient = potential(f, gradient=True)
        assert (u.shape, gradient.shape) == ((2, 0, 3), (2, 0, 3, dim))
        assert cuda.is_cuda_array(u)
    nowhere = mb.VolumePotential(LAPLACE, DOMAINS[dim](), np.ones((0, dim)), tol=1e-3)
    assert nowhere(cuda.to_device(np.ones((2, count)))).shape == (2, 0)


@pytest.mark.parametrize("dim", [2, 3])
def test_targets_on_the_device_are_pickled_as_they_were_given(dim):
    x = np.random.default_rng(0).random((2, 2, dim))
    given = cuda.to_device(x)
    potential = mb.VolumePotential(LAPLACE, DOMAINS[dim](), given, tol=1e-3)
    given.copy_to_device(0 * x)
    exact = mb.volume_potential(LAPLACE, DOMAINS[dim](), 1, x)
    assert error(pickle.loads(pickle.dumps(potential))(1), exact) < 1e-3
    assert error(potential(1).copy_to_host(), exact) < 1e-3


def test_a_call_runs_on_the_gpu_of_its_arrays(second_gpu):
    y, x, q, _ = cloud(4, 70, 9)
    found = mb.point_potential(LAPLACE, second_gpu(y), x, q)
    assert (device_of(found), int(cuda.current_context().device.id)) == (1, 0)
    assert error(found.copy_to_host(), mb.point_potential(LAPLACE, y, x, q)) < 1e-13
    with pytest.raises(ValueError, match="several GPUs, cuda:0 and cuda:1"):
        mb.point_potential(LAPLACE, second_gpu(y), cuda.to_device(x), q)


@pytest.mark.parametrize("dim", [2, 3])
def test_potentials_follow_their_data_from_gpu_to_gpu(dim, second_gpu):
    x = np.random.default_rng(1).random((3, dim))
    potential = mb.VolumePotential(LAPLACE, DOMAINS[dim](), x, tol=1e-3)
    boundary = operator("square", tol=1e-4).boundary if dim == 2 else boundary_of(DOMAINS[dim]())
    f = potential.nodes[:, 0].copy()
    for device, there in ((0, cuda.to_device), (1, second_gpu), (0, cuda.to_device)):
        u = potential(there(f))
        layer = mb.layer_potential(LAPLACE, boundary, there(x), double=-1.0)
        assert device_of(u) == device_of(layer) == device
        assert error(u.copy_to_host(), potential(f)) < 1e-5
        assert error(layer.copy_to_host(), np.ones(3)) < 1e-7
    tied = mb.VolumePotential(LAPLACE, DOMAINS[dim](), second_gpu(x), tol=1e-3)
    assert device_of(tied(f)) == 1
    with pytest.raises(ValueError, match="several GPUs"):
        tied(cuda.to_device(f))


@pytest.fixture
def as_tensor(monkeypatch):
    """A function that puts an array on the GPU, and one that fetches a tensor from there.

    The stand-in's memory is the host's, so there a CPU tensor in it can pass for a CUDA one.
    """
    import torch

    if not IS_STAND_IN:
        if not torch.cuda.is_available():
            pytest.skip("needs a build of torch for CUDA")
        with torch.cuda.stream(torch.cuda.Stream()):
            yield lambda a: torch.tensor(a, device="cuda"), lambda t: t.cpu().numpy()
        return

    class OnStandIn(torch.Tensor):
        is_cuda, device = True, torch.device("cuda", 0)

    owners = []

    def viewed(array):
        owners.append(array)
        address = array.__cuda_array_interface__["data"][0]
        memory = np.frombuffer((ctypes.c_char * array.nbytes).from_address(address), array.dtype)
        return torch.from_numpy(memory.reshape(array.shape)).as_subclass(OnStandIn)

    def allocated(shape, dtype, device):
        return viewed(cuda.device_array(shape, str(dtype).removeprefix("torch.")))

    def resolved(tensor):
        return viewed(cuda.to_device(tensor.as_subclass(torch.Tensor).numpy(force=True)))

    OnStandIn.resolve_conj = OnStandIn.resolve_neg = resolved
    monkeypatch.setattr(torch, "empty", allocated)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=7))
    yield lambda a: viewed(cuda.to_device(a)), torch.Tensor.numpy


def test_torch_tensors_come_back_as_tensors(as_tensor):
    there, back = as_tensor
    y, x, q, _ = cloud(3, 100, 70, (9,))
    u = mb.point_potential(LAPLACE, y, there(x), there(q.T.copy()).T)
    assert u.is_cuda
    assert error(back(u), mb.point_potential(LAPLACE, y, x, q)) < 1e-12


def test_the_lazy_conjugate_and_negative_of_a_tensor_are_read(as_tensor):
    there, back = as_tensor
    y, x, q, _ = cloud(3, 10, 7, (), complex)
    for lazy, exact in ((there(q).conj(), q.conj()), (there(q).conj().imag, -q.imag)):
        found = mb.point_potential(LAPLACE, y, x, lazy)
        assert error(back(found), mb.point_potential(LAPLACE, y, x, exact)) < 1e-12
    with pytest.raises(TypeError, match="charges needs a gradient"):
        mb.point_potential(LAPLACE, y, x, there(q).requires_grad_())
    with pytest.raises(TypeError, match="floats of 32 or 64 bits, not float16"):
        mb.point_potential(LAPLACE, y, x, there(q.real.astype(np.float16)))


@pytest.mark.skipif(not IS_STAND_IN, reason="the stand-in counts")
@pytest.mark.parametrize(("n", "launches"), [(100, 1), (1000, 2)])
def test_a_sum_allocates_its_result_and_downloads_its_verdict_on_the_callers_stream(
    n, launches, as_tensor
):
    from stand_in import counted

    for there, stream in ((as_tensor[0], 7), (lambda a: Foreign(a, stream=2), 2)):
        arrays = list(map(there, cloud(3, n, 70)[:3]))
        first = [mb.point_potential(LAPLACE, *arrays) for _ in range(2)][1]
        with cuda.defer_cleanup(), counted() as counts:
            second = mb.point_potential(LAPLACE, *arrays)
        assert first is not second
        assert counts == {
            "allocations": 1,
            "uploads": 0,
            "downloads": 1,
            "launches": launches,
            "waits for the device": 0,
            "streams": {stream},
        }


@pytest.mark.skipif(IS_STAND_IN, reason="the stand-in has no concurrent streams")
def test_calls_follow_their_own_stream_and_wait_for_no_other(as_tensor):
    import torch

    there, back = as_tensor
    y, x, q, _ = cloud(3, 1000, 70)
    potential = mb.VolumePotential(LAPLACE, DOMAINS[2](), x, tol=1e-3)
    points, other = (there(y), there(x)), torch.cuda.Stream()
    for call, values in (
        (lambda a: mb.point_potential(LAPLACE, *points, a), there(q)),
        (potential, there(potential.nodes[:, 0])),
    ):
        exact, late = back(call(values)), 0 * values
        torch.cuda._sleep(1)
        torch.cuda.synchronize()
        with cuda.defer_cleanup():
            with torch.cuda.stream(other):
                torch.cuda._sleep(2 * 10**9)
            torch.cuda._sleep(10**7)
            late.copy_(values)
            found = call(late)
        assert not other.query()
        assert np.array_equal(back(found), exact)


def test_threads_sum_side_by_side():
    y, x, q, _ = cloud(3, 300, 70, (8,))
    exact = mb.point_potential(LAPLACE, y, x, q)
    with ThreadPoolExecutor(1 if IS_STAND_IN else 4) as pool:
        found = pool.map(lambda row: mb.point_potential(LAPLACE, y, x, row, backend="cuda"), q)
        assert error(np.array(list(found)), exact) < 1e-12
