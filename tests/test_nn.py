"""The torch modules, against the plans and operators that they wrap."""

import copy
import functools
import pickle

import numpy as np
import pytest
import torch
from cases import SHAPES, cover, equation, error, grid, operator, wave
from solids import bump

import madbno as mb


@functools.cache
def mixed():
    """A plan with gradients, a corner and a point outside, its module, and smooth inputs."""
    op = operator("square", 2, ("top",), 1e-5)
    plan = op.plan(np.vstack([grid(n=20), [[2, 2]]]), gradient=True)
    factors = np.array([[1, 2j, -1], [3, 1 + 1j, 0]])[..., None]
    return (
        plan,
        mb.nn.Field(plan, check=False),
        factors * wave(2).data(op, ["top"]),
        np.cos(op.source_nodes @ [1, 2]),
    )


def close(found, exact, bound):
    found = found.detach().cpu().numpy()
    assert np.array_equal(np.isnan(found), np.isnan(exact))
    assert error(np.nan_to_num(found), np.nan_to_num(exact)) < bound


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_field_is_its_plan_on_any_device_in_any_precision(device, dtype):
    plan, _, data, f = mixed()
    field = mb.nn.Field(plan, check=False).to(device, dtype)
    for given, source in (
        (data, None),
        (data.real, None),
        (data.real, f),
        (data[0, 0].real, 1j * f),
    ):
        tensors = [None if a is None else torch.tensor(a, device=device) for a in (given, source)]
        (u, gradient), exact = field(*tensors), plan(given, source)
        assert (u.real.dtype, u.is_complex(), u.device.type) == (
            dtype,
            np.iscomplexobj(exact[0]),
            device,
        )
        close(u, exact[0], 1e-5)
        # In float32 the data's rounding is a jump at each corner.
        clear = np.s_[..., 21:379, :] if dtype == torch.float32 else np.s_[...]
        close(gradient[clear], exact[1][clear], 1e-3)
    assert {b.dtype for b in field.buffers() if b.is_floating_point()} == {dtype}
    assert field(torch.zeros(0, data.shape[-1], device=device))[1].shape == (0, 401, 2)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # By torch's forward mode.
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck_for_data_and_sources(dtype):
    _, field, data, f = mixed()
    generator = torch.Generator().manual_seed(0)
    bases = [torch.tensor(np.array([a, a**2, a**3])).to(dtype) for a in (data[0, 0].real, f)]
    weights = [
        torch.randn(2, 3, dtype=dtype, generator=generator, requires_grad=True) for _ in bases
    ]

    def some(*inputs):
        u, gradient = field(*inputs)
        return u[..., 25:400:70], gradient[..., 25:400:70, :]

    def combined(*weights):
        return some(*(w @ basis for w, basis in zip(weights, bases, strict=False)))

    assert torch.autograd.gradcheck(combined, weights, check_forward_ad=True)
    assert torch.autograd.gradcheck(combined, weights[:1])
    assert torch.autograd.gradgradcheck(combined, weights[:1], fast_mode=True)
    nodal = [basis[0].clone().requires_grad_() for basis in bases]
    assert torch.autograd.gradcheck(some, nodal, fast_mode=True)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_a_checked_field_has_the_same_derivatives(device):
    op = operator("disk", tol=1e-8)
    x = torch.tensor(op.boundary.nodes.T, device=device)
    field = mb.nn.Field(op.plan([[0.1, 0.2], [0.9, 0.3]], gradient=True)).to(device)
    weights = torch.tensor([[1.0, 2], [-1, 0.5]], dtype=x.dtype, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: field(293 + w @ x), weights, check_forward_ad=True)
    close(torch.vmap(field)(x)[0], np.array([[0.1, 0.9], [0.2, 0.3]]), 1e-8)


def test_points_outside_get_no_gradient_and_vmap_works():
    _, field, data, _ = mixed()
    given = torch.tensor(data.real, requires_grad=True)
    field(given)[0].nansum().backward()
    assert given.grad.isfinite().all()
    close(torch.vmap(field)(given.detach())[0], field(given)[0].detach().numpy(), 1e-13)


def test_a_field_keeps_the_plans_compression():
    op = operator("square", tol=1e-8)
    plan = op.plan(grid(n=150).reshape(150, 150, 2))
    field = pickle.loads(pickle.dumps(copy.deepcopy(mb.nn.Field(plan, check=False))))
    assert (
        sum(b.nbytes for b in field.buffers())
        < 1.6 * plan.nbytes
        < 8 * 150**2 * len(op.boundary) / 5
    )
    data = wave(0)(op.boundary.nodes)
    # Unlike the plan, the module takes off the mean of the data, which the fit returns to 1e-11.
    close(field(torch.tensor(data)), plan(data), 1e-11)


def test_a_field_and_its_gradient_are_the_same_in_every_run(device):
    plan, _, data, source = mixed()
    field = mb.nn.Field(plan, check=False).to(device)
    runs = []
    for _ in range(3):
        given = [torch.tensor(a, device=device, requires_grad=True) for a in (data, source)]
        u = field(*given)[0][..., :-1]
        runs.append([u, *torch.autograd.grad(u.abs().sum(), given)])
    assert all(map(torch.equal, runs[0] + runs[0], runs[1] + runs[2]))


def test_a_plan_that_sums_its_last_skeleton_becomes_a_matrix(monkeypatch):
    monkeypatch.setattr("madbno.engines.mfs._compression.available_bytes", lambda: 0)
    op = operator("disk", 2, tol=1e-4)
    plan, data = op.plan(cover(op, 8)), wave(2)(op.boundary.nodes)
    close(mb.nn.Field(plan, check=False)(torch.tensor(data)), plan(data), 1e-6)


def test_a_pure_neumann_field_fixes_the_constant_with_a_source():
    op = operator("disk", neumann=("boundary",), tol=1e-5)
    x = cover(op, 8)
    data, f = (torch.full((len(a),), v) for a, v in ((op.boundary, -2.0), (op.source_nodes, -4.0)))
    close(mb.nn.Field(op.plan(x), check=False)(data, f), 1 - (x * x).sum(axis=1), 1e-5)


def test_a_field_on_uniform_nodes():
    op = mb.learn(mb.Laplace(), SHAPES["disk"](), sampler=mb.RandomSources(500), nodes=99, tol=0.1)
    plan, data = op.plan([[0.1, 0.2], [3, 3]], gradient=True), wave(0)(op.boundary.nodes)
    for found, exact in zip(
        mb.nn.Field(plan, check=False)(torch.tensor(data)), plan(data), strict=True
    ):
        close(found, exact, 1e-9)


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_the_boundary_map(device, factor):
    op, u = operator("disk", 2, tol=1e-4), wave(2)
    module = mb.nn.BoundaryMap(op, check=False).to(device)
    data = torch.tensor(factor * u(op.boundary.nodes), device=device, requires_grad=True)
    close(module(data.expand(2, 3, -1))[1, 2], factor * u.dudn(op.boundary), 1e-4)
    assert torch.autograd.gradcheck(module, data, fast_mode=True)
    assert module.float()(data).real.dtype == torch.float32


@pytest.mark.parametrize("setting", ["autocast", "high", "medium"])
def test_modules_keep_their_precision_whatever_the_host_allows(device, setting):
    plan, _, data, _ = mixed()
    op = operator("square", 2, ("top",), 1e-5)
    before = torch.get_float32_matmul_precision()
    for module in (mb.nn.Field(plan, check=False), mb.nn.BoundaryMap(op, check=False)):
        module.to(device, torch.float32)
        given = torch.tensor(np.tile(data.real[0], (32, 1)), device=device, requires_grad=True)

        def both_ways(module=module, given=given):
            found = module(given)
            found = (found[0] if isinstance(found, tuple) else found).nan_to_num()
            return found, *torch.autograd.grad(found.sum(), given)

        usual = both_ways()
        try:
            torch.set_float32_matmul_precision("highest" if setting == "autocast" else setting)
            with torch.autocast(device, enabled=setting == "autocast"):
                found = both_ways()
        finally:
            torch.set_float32_matmul_precision(before)
        # The boundary map differentiates, and so amplifies the rounding of float32 itself.
        gain = 1 if isinstance(module, mb.nn.Field) else abs(op.matrix).sum(axis=1).max() / 10
        for value, wanted in zip(found, usual, strict=True):
            close(value, wanted.detach().cpu().numpy(), 3e-6 * gain)


def test_checks_and_bad_input():
    op = operator("disk", 2, tol=1e-4)
    plan, rough = op.plan([0, 0]), torch.tensor(np.sin(400 * op.boundary.nodes[:, 0]))
    for module in (mb.nn.Field(plan, check=True), mb.nn.BoundaryMap(op, check=True)):
        with pytest.warns(mb.AccuracyWarning, match="do not resolve the data"):
            module(rough)
        with pytest.raises(
            ValueError, match=rf"shape \(3,\), but must have shape \(..., {len(rough)}"
        ):
            module(torch.ones(3))
        with pytest.raises(TypeError, match="data must be a tensor"):
            module(rough.numpy())
        with pytest.raises(ValueError, match="data is on cpu, and the module on meta"):
            module.to("meta")(rough)
    with pytest.raises(TypeError, match=r"what Operator\.plan returns"):
        mb.nn.Field(op, check=False)


@functools.cache
def solid(shape):
    """An operator in 3D, and its k and the parts with a given flux."""
    domain, k, neumann = {
        "box": (mb.box((3, 0, 0), (4, 0.8, 0.6)), 2, ("top",)),
        "ball": (mb.sphere((3.5, 0.4, 0.3), 0.5, "wall"), 0, ("wall",)),
    }[shape]
    return mb.learn(equation(k), domain, neumann=neumann, tol=1e-2), k, neumann


@pytest.mark.parametrize("shape", ["box", "ball"])
def test_a_field_takes_sources_in_3d(shape):
    op, k, neumann = solid(shape)
    boundary, y = op.boundary, op.source_nodes
    x = np.vstack([y[:: len(y) // 8], boundary.nodes[:2], y[5] + 1e-9, [(9, 9, 9)]])
    plan = op.plan(x, gradient=True)
    field = mb.nn.Field(plan, check=False).float()

    # A wave is mostly the polynomial's share, and a bump that reaches the wall the integral's.
    a, center, width = np.array([2, 1, -1]), np.array([3.7, 0.5, 0.4]), 0.25
    hill, less = bump(center, width, k)

    def exact(x):
        slopes = np.cos(x @ a)[:, None] * a, -2 * (x - center) / width**2 * hill(x)[:, None]
        return np.array([np.sin(x @ a), hill(x)]), np.array(slopes)

    u, slopes = exact(boundary.nodes)
    data = np.where(boundary.mask(neumann[0]), (slopes * boundary.normals).sum(axis=2), u)
    level = u @ boundary.weights / boundary.weights.sum() * (shape == "ball")
    f = torch.tensor(np.array([(k**2 - 6) * np.sin(y @ a), -less(y)]), requires_grad=True)
    found, gradient = field(torch.tensor(data), f)
    assert found[:, -1].isnan().all()
    u, slopes = exact(x[:-1])
    for row, bound in enumerate((2e-4, 5e-3)):
        close(found[row, :-1], u[row] - level[row], bound)
        close(gradient[row, :-1], slopes[row], 4 * bound)

    # The map is linear, so its derivative along f is the result for f alone.
    found[1, 3].backward()
    alone = field(torch.zeros(len(boundary)), f[1])[0][3]
    assert (f.grad * f).sum().item() == pytest.approx(alone.item(), rel=1e-4)


def test_materials_in_3d_say_that_they_take_no_source():
    ball = mb.sphere((0, 0, 0), 1)
    core = mb.Material(mb.sphere((0, 0, 0), 0.5), coefficient=2.0)
    op = mb.learn(mb.Laplace(), ball, materials=[core], tol=1e-2)
    with pytest.raises(ValueError, match="materials and the whole space take no source f"):
        mb.nn.Field(op.plan([0, 0, 0]), check=False)(torch.ones(len(op.boundary)), torch.ones(5))
