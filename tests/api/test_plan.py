import numpy as np
import pytest
from cases import angles, circle, cover, equation, error, grid, operator, wave
from hypothesis import given, settings
from hypothesis import strategies as st

import madbno as mb
from madbno.api._domain import region_of


def harmonics(x, count=200):
    a = np.random.default_rng(0).normal(size=(count, 2)) @ [2, 2j]
    return np.exp(a[:, None] * ((x @ [1, 1j]) - 0.5 - 0.5j)).real


def test_a_batch_on_a_grid():
    op, x = operator("square", tol=1e-8), grid()
    plan = op.plan(x)
    found, exact = plan(harmonics(op.boundary.nodes)), harmonics(x)
    assert (np.abs(found - exact).max(axis=1) < 1e-8 * np.abs(exact).max(axis=1)).all()
    assert plan.nbytes < 8 * len(x) * len(op.boundary) / 8


@pytest.mark.parametrize(
    ("shape", "k", "neumann"), [("L", 0, ()), ("pipe", 10, ("pipe", "top")), ("disk", 60, ())]
)
def test_plans_agree_with_solve_on_singular_data(shape, k, neumann):
    op = operator(shape, k, neumann, 1e-8)
    x = np.vstack([cover(op, 60), region_of(op.domain).outline.starts, [[9, 9]]])
    data = np.cos(np.random.default_rng(1).normal(size=(5, 2)) @ op.boundary.nodes.T) * (1 + 2j)
    sol, (values, gradients) = op.solve(data), op.plan(x, gradient=True)(data)
    assert np.isnan(values[:, -1]).all()
    assert np.isnan(gradients[:, -1]).all()
    assert error(values[:, :-1], sol(x[:-1])) < 1e-9
    exact = sol.gradient(x[:-1])
    agrees = np.abs(gradients[:, :-1] - exact) < 1e-7 * (np.abs(exact) + 1 + k)
    # Where the top meets a held side, these data make the gradient infinite.
    is_infinite = np.isin(x[:-1] @ [1, 1j], [1j, 2 + 1j]) & ("top" in neumann)
    assert agrees[:, ~is_infinite].all()


@settings(max_examples=10)
@given(st.integers(1, 3000), st.integers(1, 120), st.sampled_from([1, 1e-3, 1e-9, 0]))
def test_any_cloud(count, batch, spread):
    op = operator("square", tol=1e-8)
    x = 0.5 + spread * (np.random.default_rng(count).random((count, 2)) - 0.5)
    exact, nodes = harmonics(x, batch), harmonics(op.boundary.nodes, batch)
    assert np.abs(op.plan(x)(nodes) - exact).max() < 1e-8 * np.abs(nodes).max()


@pytest.mark.parametrize(
    "x", [0.999 * circle(angles(3000)), grid((-1, 0), (1, 0), 40), grid((2, 2), (3, 3), 20)]
)
def test_points_on_curves_or_all_outside(x):
    op, u = operator("disk"), wave(0)
    exact = np.where(op.domain.contains(x), u(x), np.nan)
    np.testing.assert_allclose(op.plan(x)(u), exact, atol=1e-10, rtol=0)


def test_memory_grows_no_faster_than_the_points():
    op = operator("square", tol=1e-8)
    small, large = (op.plan(grid(n=n)) for n in (100, 400))
    assert large.nbytes < 16 * small.nbytes
    assert large.nbytes < 400 * 400**2
    assert error(large(wave(0)), wave(0)(grid(n=400))) < 1e-8


def test_out():
    op, x = operator("square", tol=1e-8), grid(n=20).reshape(20, 20, 2)
    plan, data = op.plan(x, gradient=True), harmonics(op.boundary.nodes, 3)
    expected = plan(data)
    out = np.empty((3, 20, 20)), np.empty((2, 20, 20, 3)).T
    assert all(a is b for a, b in zip(plan(data, out=out), out, strict=True))
    assert all(np.array_equal(a, b) for a, b in zip(out, expected, strict=True))

    plan, out = op.plan(x), np.full((3, 20, 20), 7.0)
    with pytest.raises(ValueError, match=r"float64 of shape \(2, 20, 20\), not"):
        plan(data[:2], out=out)
    with pytest.raises(ValueError, match="complex128"):
        plan(data + 0j, out=out)
    with pytest.raises(TypeError, match="an array"):
        plan(data, out=(out, out))
    data[2, 5] = np.nan
    with pytest.raises(ValueError, match=r"NaN at .* in right-hand side 2"):
        plan(data, out=out)
    assert (out == 7).all()


def test_out_may_be_the_data():
    op = operator("disk")
    data = harmonics(op.boundary.nodes, 300) / 1e3
    plan = op.plan(op.boundary.nodes / 2)
    assert error(plan(data, out=data), harmonics(op.boundary.nodes / 2, 300) / 1e3) < 1e-9


def test_one_bad_right_hand_side_in_a_batch_is_found():
    op = operator("square", tol=1e-8)
    plan, data = op.plan([[0.5, 0.5]]), harmonics(op.boundary.nodes)
    for node in range(0, len(op.boundary), 23):
        spoilt = data.copy()
        spoilt[77, node] += 2e-7 * np.abs(data[77]).max()
        with pytest.warns(mb.AccuracyWarning, match="1 of 200 solutions"):
            plan(spoilt)


@pytest.mark.parametrize("k", [0, 3])
def test_a_single_right_hand_side_is_checked_like_a_batch(k):
    domain = mb.disk((0, 0), 1)
    op = mb.learn(equation(k), domain.exterior() if k else domain)
    x = np.array([[(0.5, 0.1), (2.0, 0.3)], [(-0.2, 0.7), (0.0, -1.5)]])
    plan, data = op.plan(x), np.cos(op.boundary.nodes[:, 0]).astype(complex if k else float)
    out = np.zeros((2, 2), data.dtype)
    assert plan(data, out=out) is out
    np.testing.assert_allclose(out, op.solve(data)(x), atol=1e-9)
    np.testing.assert_allclose(plan(data, out=out.T), op.solve(data)(x), atol=1e-9)
    with pytest.warns(mb.AccuracyWarning):
        plan(data + 1e-6 * np.sin(400 * op.boundary.nodes[:, 0]))
    for bad in (np.nan, np.inf):
        out[:] = 7
        with pytest.raises(ValueError, match="finite"):
            plan(np.append(data[1:], bad), out=out)
        assert (out == 7).all()


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("robin", [None, {"top": 1j}])
def test_a_few_right_hand_sides_give_what_many_do(robin, gradient):
    op = mb.learn(mb.Laplace(), mb.rectangle((0, 0), (1, 1)), robin=robin, tol=1e-6)
    x = np.array([(0.5, 0.1), (0.3, 0.6), (0.0, 0.4), (2.0, 0.3), (0.8, 0.8)])
    plan, nodes = op.plan(x, gradient), op.boundary.nodes
    real = np.cos(np.outer([1, 2, 3], nodes[:, 0] + nodes[:, 1]))
    for data in (real, real * (1 - 2j) + 1j * real[::-1], np.asfortranarray(real)):
        many = plan(np.tile(data, (700, 1)))
        for rows in (0, slice(3), None):
            index = np.s_[None, :3] if rows is None else rows
            few = plan(data[index])
            for ours, theirs in zip(few, many, strict=True) if gradient else [(few, many)]:
                assert (ours.shape, ours.dtype) == (theirs[index].shape, theirs.dtype)
                np.testing.assert_allclose(ours, theirs[index], atol=1e-9)
                ours[...] = 0
            again = plan(data[index], out=few)
            assert again[1] is few[1] if gradient else again is few
            np.testing.assert_allclose(again[0], many[0][index] if gradient else many[index][0])
    for node in range(0, len(nodes), 23):
        spoilt = real.copy()
        spoilt[2, node] += 1e-4 if robin is None or nodes[node, 1] < 1 else 1
        with pytest.warns(mb.AccuracyWarning, match="1 of 3 solutions"):
            plan(spoilt)


def test_a_small_call_may_write_over_its_data():
    op = operator("disk")
    plan, data = op.plan(0.5 * op.boundary.nodes), op.boundary.nodes[:, 0].copy()
    np.testing.assert_allclose(plan(data, out=data), 0.5 * op.boundary.nodes[:, 0], atol=1e-10)


def slow_data(x, count=300):
    a, b, phase = np.random.default_rng(2).uniform(-2, 2, (3, count, 1))
    return np.cos(a * x[:, 0] + b * x[:, 1] + 2 * phase)


def test_a_large_basis_is_compressed_only_for_many_rows(monkeypatch):
    monkeypatch.setattr("madbno.engines.mfs._compression._DEAR", 0)
    op, u = operator("L", 0, (), 1e-6), wave(0)
    x = grid(n=9)
    plan, data = op.plan(x, gradient=True), u(op.boundary.nodes)
    first, before = plan(np.tile(data, (200, 1))), plan.nbytes
    later = plan(np.tile(data, (300, 1)))
    assert plan.nbytes > before
    assert max(error(found[0][-1], u(x)) for found in (first, later)) < op.tol
    assert error(first[1][0], later[1][0]) < 10 * op.tol


@pytest.mark.parametrize(("shape", "k", "neumann"), [("L", 0, ()), ("pipe", 3, ("pipe", "top"))])
def test_a_large_batch_gives_what_small_ones_do(shape, k, neumann):
    """Rows like the earlier ones take the short form, and a chunk with another must not."""
    op = operator(shape, k, neumann, 1e-6)
    x = cover(op, 70)
    plan, nodes = op.plan(x), op.boundary.nodes
    data = slow_data(nodes) * (1 + 2j)
    data[200] *= 1e-12
    before = plan.nbytes
    plan(data)
    assert plan.nbytes == before  # One batch does not pay for the short form.
    plan(np.tile(data, (10, 1)))
    assert plan.nbytes > before
    data[100] += 1e-2 * np.cos(19 * nodes[:, 0])

    def differences():
        u, small = plan(data), np.vstack(list(map(plan, np.split(data, 3))))
        return np.linalg.norm(u - small, axis=1) / np.abs(u).max(axis=1)

    assert 1e-13 < differences().max() < 0.3 * op.tol
    assert differences()[100] < 1e-13
    plan(np.tile(data, (40, 1)))  # Enough to pay for a new one.
    assert differences()[100] > 1e-13
    assert differences().max() < 0.3 * op.tol
    plan = op.plan(x[::3], gradient=True)
    plan(np.tile(data, (10, 1)))
    gradient, small = plan(data)[1], np.vstack([plan(rows)[1] for rows in np.split(data, 3)])
    assert (
        np.abs(gradient - small).max(axis=(1, 2)) < 10 * op.tol * np.abs(small).max(axis=(1, 2))
    ).all()


@pytest.mark.parametrize("level", ["baseline", "avx2", "avx512"])
def test_many_points_in_any_order(level, monkeypatch):
    monkeypatch.setenv("MADBNO_SIMD", level)
    op = operator("square", tol=1e-4)
    x = np.vstack([grid(n=150), np.random.default_rng(0).uniform(-0.1, 1.1, (15_001, 2))])
    exact = np.where(op.domain.contains(x), harmonics(x, 37), np.nan)
    data = harmonics(op.boundary.nodes, 37)
    sizes = np.abs(data).max(axis=1, keepdims=True)
    np.testing.assert_allclose(op.plan(x)(data) / sizes, exact / sizes, atol=1e-4)


@pytest.mark.parametrize("unit", [1, 1 - 2j])
@pytest.mark.parametrize("count", [1, 5, 300])
def test_single_precision(count, unit):
    op, x = operator("square", tol=1e-5), grid(n=50 if count > 1 else 5)
    data = unit * slow_data(op.boundary.nodes, count)
    plan = op.plan(x, gradient=True, dtype=np.float32)
    for source in (None, 3.0):
        sol = op.solve(data, source)
        u, gradient = plan(data, source)
        assert u.dtype == gradient.dtype == (np.float32 if unit == 1 else np.complex64)
        assert error(u, sol(x)) < 0.3 * op.tol
        assert error(gradient, sol.gradient(x)) < 10 * op.tol
        assert plan(2 * data, out=(u, gradient))[0] is u
        assert error(u, 2 * op.solve(data)(x)) < 0.3 * op.tol


def test_single_precision_where_interpolation_amplifies_rounding():
    op = operator("L", 3, tol=1e-5)
    x, data = cover(op, 70), slow_data(op.boundary.nodes, 100)
    assert error(op.plan(x, dtype=np.float32)(data), op.plan(x)(data)) < 0.3 * op.tol


def test_what_single_precision_cannot_hold_is_refused():
    op, x = operator("square", tol=1e-5), grid(n=50)
    with pytest.raises(ValueError, match=r"too few digits for tol = 1e-08.*tol=1e-05"):
        operator("square", tol=1e-8).plan(x, dtype="f4")
    for dtype in (np.float16, int, "single precision"):
        with pytest.raises(TypeError, match="float32 or float64"):
            op.plan(x, dtype=dtype)
    plan, data = op.plan(x, dtype=np.float32), slow_data(op.boundary.nodes, 6)
    with pytest.raises(ValueError, match="out must be float32"):
        plan(data, out=np.empty((6, len(x))))
    out = plan(data * [[0], [1e-30], [1e30], [1], [1], [1]])
    assert error(out[1:3] / [[1e-30], [1e30]], op.solve(data[1:3])(x)) < op.tol
    kept = out.copy()
    for size in (1e-45, 1e-200, 1e40):
        with pytest.raises(ValueError, match="beyond the range of float32"):
            plan(data * [[1], [size], [1], [1], [1], [1]], out=out)
    assert np.array_equal(out, kept)


def test_a_batch_that_is_all_noisy_names_the_cause_and_its_worst_error():
    op = operator("square", tol=1e-8)
    plan, data = op.plan(grid(n=20)), slow_data(op.boundary.nodes)
    with pytest.warns(mb.AccuracyWarning, match="between 4 and 300 of 300 .* digits of float32"):
        plan(data.astype(np.float32))
    noise = np.random.default_rng(0).normal(size=data.shape) * 1e-6
    noise[123] *= 1e3
    with pytest.warns(mb.AccuracyWarning) as alone:
        worst = op.solve((data + noise)[123]).error
    with pytest.warns(mb.AccuracyWarning, match="noisy") as together:
        plan(data + noise)
    said = str(together[0].message).split("up to ")[1].split(",")[0]
    assert float(said) == pytest.approx(worst, rel=0.03)
    assert "noisy" in str(alone[0].message)
