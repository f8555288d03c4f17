"""Plans and operators on tensors. The contract of the engines has what holds for each of those."""

import functools
import pickle

import numpy as np
import pytest
import torch
from cases import error, grid, operator, wave
from solids import PointSource, cube, directions

import madbno as mb
from madbno.linalg import _torch_backend
from madbno.shortfalls._warning import collected_shortfalls

LAPLACE = mb.Laplace()


@functools.cache
def square():
    """A plan with a point outside, and 6 smooth data with the exact values at the others."""
    op, x = operator("square", 0, ("top",), 1e-5), grid(n=12)
    factors = np.arange(1.0, 7).reshape(2, 3, 1)
    plan = op.plan(np.vstack([x, [[2, 2]]]))
    return op, plan, factors * wave(0).data(op, ["top"]), factors * wave(0)(x)


def back(tensor):
    return tensor.cpu().numpy()


def test_tensors_on_the_host_take_its_kernels_and_come_back_as_tensors():
    op, plan, data, _ = square()
    assert np.array_equal(plan(torch.tensor(data)).numpy(), plan(data), equal_nan=True)
    assert np.array_equal(op(torch.tensor(data)).numpy(), op(data))
    out = np.empty((2, 3, 145))
    assert plan(torch.tensor(data), out=out) is out
    assert np.array_equal(out, plan(data), equal_nan=True)
    plan(np.random.default_rng(0).normal(size=data.shape), check=False)


def test_every_form_of_the_arguments(device, to_the_host):
    op, plan, data, exact = square()
    there = torch.tensor(data, device=device)
    parts = {part: there[..., op.boundary.mask(part)] for part in op.domain.parts}
    out = torch.empty((145, 3, 2), dtype=torch.float64, device=device).permute(2, 1, 0)
    assert plan(there, out=out) is out
    with torch.inference_mode(), torch.autocast(device):
        found = [plan(there.float()), plan((1j * there).conj()) * 1j]
    for u in (out, *found, plan(parts), plan(parts | {"top": data, "left": there})):
        assert u[..., -1].isnan().all()
        assert error(back(u[..., :-1]), exact) < op.tol
    assert not to_the_host
    assert plan(there[0, 0]).shape == (145,)
    assert plan(there[:0]).shape == (0, 3, 145)
    mixed = plan({part: own[0, 0] for part, own in parts.items()} | {"left": wave(0)})
    assert error(back(mixed[:-1]), exact[0, 0]) < op.tol
    assert b"ctorch" not in pickle.dumps((plan, op), 0)


def test_bad_arguments_get_the_hosts_messages(device, to_the_host):
    op, plan, data, _ = square()
    there = torch.tensor(data, device=device)
    for bad in (np.nan, np.inf):
        spoilt = there.clone()
        spoilt[1, 2, 4] = bad
        for call in (plan, op):
            with pytest.raises(ValueError, match=r"must be finite, .* in right-hand side 1, 2"):
                call(spoilt)
    with pytest.raises(ValueError, match=r"data has shape \(2, 3, 5\)"):
        plan(there[..., :5])
    with pytest.raises(ValueError, match="data has no value for"):
        plan({"top": there})
    with pytest.raises(ValueError, match=r"out must be float64 of shape \(2, 3, 145\)"):
        plan(there, out=there)
    with pytest.raises(TypeError, match=r"needs a gradient; use madbno\.nn"):
        plan(there.requires_grad_())


def test_a_plan_in_float32(device, to_the_host):
    op, _, data, exact = square()
    plan, there = op.plan(grid(n=12), dtype=np.float32), torch.tensor(data, device=device)
    assert plan(there).dtype == torch.float32
    assert error(back(plan(there)), exact) < op.tol
    assert not to_the_host
    with pytest.raises(ValueError, match="beyond the range of float32"):
        plan(1e-45 * there)


@pytest.mark.parametrize("k", [0, 2])
def test_sources_in_2d_are_checked_on_the_device(k, device, to_the_host):
    op, x = operator("square", k, ("top",), 1e-5), grid((0.1, 0), (0.9, 1), 12)
    plan, a = op.plan(x, gradient=True), np.array([1.0, 2.0])
    nodes, normals = op.boundary.nodes, op.boundary.normals
    data = np.where(op.boundary.mask("top"), np.cos(nodes @ a) * (normals @ a), np.sin(nodes @ a))
    f = np.outer([1, 1, 1], (k * k - 5) * np.sin(op.source_nodes @ a))
    u, gradient = plan(data, torch.tensor(f, device=device))
    assert not to_the_host
    assert error(back(u), np.tile(np.sin(x @ a), (3, 1))) < op.tol
    assert error(back(gradient[2]), np.outer(np.cos(x @ a), a)) < 100 * op.tol
    f[1] += np.sin(90 * op.source_nodes[:, 0])
    with pytest.warns(mb.AccuracyWarning, match="1 of 3 solutions .* source"):
        plan(data, torch.tensor(f, device=device))
    assert to_the_host == [1]


def test_the_device_clears_no_row_that_misses(device, to_the_host):
    """Waves and sources of every speed, against the exact solution."""
    op, x = operator("square", 0, ("top",), 1e-5), grid(n=12)
    plan, rng = op.plan(x), np.random.default_rng(0)
    nodes, normals, is_top = op.boundary.nodes, op.boundary.normals, op.boundary.mask("top")
    outcomes = set()
    for speed in np.geomspace(1, 200, 25):
        a = speed * directions(1, rng.integers(99))[0, :2]
        data = np.where(is_top, np.cos(nodes @ a) * (normals @ a), np.sin(nodes @ a))
        f = torch.tensor(-(a @ a) * np.sin(op.source_nodes @ a), device=device)
        to_the_host.clear()
        with collected_shortfalls():
            u = back(plan(data, f))
        assert to_the_host or error(u, np.sin(x @ a)) < op.tol
        outcomes.add(bool(to_the_host))
    assert outcomes == {False, True}


def test_a_singular_gradient_beside_a_corner_is_not_smoothed(device, to_the_host):
    op = operator("L", tol=1e-6)

    def z(x):
        return -((x - 1) @ [1, 1j]) * np.exp(-0.25j * np.pi)

    x = np.array([[1 - 1e-6, 1 - 1e-6]])
    data = torch.tensor((z(op.boundary.nodes) ** (2 / 3)).real, device=device)
    gradient = back(op.plan(x, gradient=True)(data)[1])
    assert np.hypot(*gradient.T) == pytest.approx(2 / 3 * abs(z(x)) ** (-1 / 3), rel=1e-2)


def test_floating_parts_a_coefficient_and_fluxes_that_do_not_balance(device, to_the_host):
    ring = mb.disk((0, 0), 1, name="rim") - mb.disk((0, 0), 0.5, name="hole")
    op = mb.learn(LAPLACE, ring, floating="hole", neumann="rim", coefficient=2.0, tol=1e-5)
    plan, totals = op.plan([[0.7, 0]]), torch.tensor([[1.0], [2.0]], device=device).double()
    data = {"hole": -2 * np.pi * totals, "rim": totals * torch.ones(len(op.boundary)).to(device)}
    on_host = {part: back(values) for part, values in data.items()}
    for call in (plan, op):
        assert error(back(call(data)), call(on_host)) < 1e-9
    assert not to_the_host
    with pytest.raises(mb.IllPosedError, match="in right-hand side 1"):
        plan(data | {"hole": -2 * np.pi})
    with pytest.raises(ValueError, match="the data vary along it"):
        plan(torch.tensor(op.boundary.nodes[:, 0].copy(), device=device))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_round_inclusion_in_a_uniform_field(dim, device, to_the_host):
    ball, center = mb.disk if dim == 2 else mb.sphere, np.zeros(dim)
    op = mb.learn(LAPLACE, ball(center, 1), materials=mb.Material(ball(center, 0.5), 3), tol=1e-6)
    plan = op.plan([0.2 * np.eye(dim)[0], np.full(dim, 5)], gradient=True)
    inside = dim / (dim + 2)
    slope = inside / (1 + (inside - 1) * 0.5**dim)
    data = torch.tensor(np.outer([1, 2j], op.boundary.nodes[:, 0]), device=device)
    u, gradient = plan(data)
    assert error(back(u[:, 0]), 0.2 * slope * np.array([1, 2j])) < op.tol
    assert error(back(gradient[0, 0]), slope * np.eye(dim)[0]) < 10 * op.tol
    assert error(back(op(data)), op(back(data))) < 1e-9
    assert not to_the_host
    data[1] = data[0].real.sign()
    with pytest.warns(mb.AccuracyWarning, match="1 of 2 solutions"):
        plan(data)
    assert to_the_host == [1]


def test_a_mesh_refines_for_a_few_rows_of_a_batch(device, to_the_host, monkeypatch):
    monkeypatch.setattr("madbno.engines.elements._preparation._CHEAP", 0)
    op = mb.learn(mb.Helmholtz(1), mb.surface(*cube()).exterior(), tol=3e-3, resolution=1)
    x = 0.5 + directions(20) * np.geomspace(0.9, 9, 20)[:, None]
    plan = op.plan(x)
    fields = [PointSource(1, 0.5 + 0.27 * away, radiates=True) for away in directions(100, 1)]
    before = repr(op)
    found = plan(torch.tensor(np.array([u(op.boundary.nodes) for u in fields]), device=device))
    assert max(map(error, back(found), [u(x) for u in fields])) < op.tol
    assert repr(op) != before
    assert sum(to_the_host) <= 16


def test_a_large_map_stays_in_stages_or_on_the_host(device, to_the_host, monkeypatch):
    op, _, data, exact = square()
    there = torch.tensor(data, device=device)
    monkeypatch.setattr(_torch_backend, "_MOST_BY_CHOICE", 0)
    monkeypatch.setattr(_torch_backend, "_MOST_ENTRIES", 1000)
    monkeypatch.setattr(_torch_backend, "_WORK", 1)
    monkeypatch.setattr("madbno.api._on_device._WORK", 1)
    assert error(back(op.plan(grid(n=12))(there)), exact) < op.tol
    assert not to_the_host
    again = pickle.loads(pickle.dumps(op))
    for check in (True, False):
        assert error(back(again(there, check=check)), op(data)) < 1e-9
    assert to_the_host == [2, 2]


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
class TestOnAGpu:
    @pytest.mark.parametrize("most", [0, 2**25], ids=["in stages", "dense"])
    def test_a_graph_captures_a_call_without_its_check(self, most, monkeypatch):
        monkeypatch.setattr(_torch_backend, "_MOST_BY_CHOICE", most)
        op, _, data, _ = square()
        plan = op.plan(np.vstack([grid((0.1, 0), (0.9, 1), 12), [[2, 2]]]), gradient=True)
        field, f = mb.nn.Field(plan, check=False).to("cuda"), np.cos(op.source_nodes[:, 0])
        given = [torch.zeros(a.shape, dtype=torch.float64, device="cuda") for a in (data, f)]

        def calls():
            return [
                *plan(given[0], check=False),
                *plan(*given, check=False),
                *field(*given),
                op(given[0], check=False),
            ]

        calls()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            found = calls()
        for tensor, values in zip(given, (data, f), strict=True):
            tensor.copy_(torch.tensor(values))
        graph.replay()
        with collected_shortfalls():
            exact = [*plan(data), *plan(data, f), *plan(data, f), op(data)]
        for each, wanted in zip(found, exact, strict=True):
            assert error(np.nan_to_num(back(each)), np.nan_to_num(wanted)) < 100 * op.tol

    def test_arrays_of_numba_come_back_as_such(self):
        from numba import cuda

        op, plan, data, exact = square()
        stream, out = cuda.stream(), cuda.device_array((2, 3, 145))
        there = cuda.to_device(data, stream)
        assert error(plan(there).copy_to_host()[..., :-1], exact) < op.tol
        assert error(op(there).copy_to_host(), op(data)) < 1e-9
        assert plan(there, out=out) is out
        assert error(out.copy_to_host()[..., :-1], exact) < op.tol
        with pytest.raises(TypeError, match="out must be on cuda:0"):
            plan(there, out=np.empty((2, 3, 145)))
