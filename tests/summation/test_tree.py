"""The treecode against direct sums, which test_point_potential.py holds to SciPy's."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import circle, equation, error, run_python
from hypothesis import given
from hypothesis import strategies as st

import madbno as mb
from madbno.equations._equation import kernel_of
from madbno.summation import _fmm
from madbno.summation._backends import uses_tree
from madbno.summation._tree import instruction_level

SIZES = {2: 6000, 3: 12000}

slow = pytest.mark.slow


def lattice(dim, n):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * dim), axis=-1).reshape(-1, dim)


def cloud(kind, dim, n=None, seed=0):
    """Points about one unit across."""
    rng, n = np.random.default_rng(seed), n or SIZES[dim]
    normal, t = rng.normal(size=(n, dim)), rng.uniform(0, 2 * np.pi, n)
    if kind == "uniform":
        return rng.random((n, dim))
    if kind == "surface":
        return normal / np.linalg.norm(normal, axis=1, keepdims=True) / 2
    if kind == "curve":
        return np.column_stack(
            [circle(t) * (0.4 + 0.1 * np.cos(7 * t))[:, None], np.sin(3 * t) / 3]
        )[:, :dim]
    if kind == "clusters":
        return rng.random((3, dim))[rng.integers(0, 3, n)] + normal * 10 ** rng.uniform(
            -9, -1, (n, 1)
        )
    if kind == "line":
        return np.outer(t / 7, np.eye(dim)[0])
    assert kind == "lattice"
    points = lattice(dim, 17 if dim == 3 else 65)
    return np.vstack([points, np.repeat(points[[len(points) // 2]], 200, axis=0)])


def densities(points, dtype=float):
    rng = np.random.default_rng(1)
    q, p = rng.normal(size=(len(points), 2)), rng.normal(size=(*points.shape, 2))
    mix = [1, 1j if dtype is complex else 0]
    return q @ mix, p @ mix


def check(k, y, x, tol, dtype=float, far=True):
    """Charges, dipoles and their gradients, each on its own scale."""
    tree, some = mb.PointTree(equation(k), y, x, tol=tol), slice(None, None, 1 + len(x) // 300)
    pairs, translations = tree._tree.core().work()
    assert not far or (translations and pairs < 0.8 * len(x) * len(y))
    q, p = densities(y, dtype)
    for given_densities in ((q, None), (None, p)):
        u, gradient = mb.point_potential(
            equation(k), y, x[some], *given_densities, gradient=True, backend="cpu"
        )
        found = tree(*given_densities, gradient=True)
        assert found[0].dtype == u.dtype
        assert error(tree(*given_densities)[some], u) < tol
        assert error(found[0][some], u) < tol
        assert error(found[1][some], gradient) < tol


@pytest.mark.parametrize(
    ("dim", "k", "kind"),
    [
        pytest.param(dim, k, kind, marks=[slow] * (dim == 3 and (i + bool(k)) % 2))
        for dim in (2, 3)
        for k in (0, 10)
        for i, kind in enumerate(["uniform", "curve", "surface", "clusters"])
    ],
)
def test_tolerance_sweep(dim, k, kind):
    y = cloud(kind, dim)
    for tol in (1e-3, 1e-6, 1e-9, 1e-12):
        check(k, y, y, tol)


@pytest.mark.parametrize("kappa", [1e-8, 3, 40, 3000])
@pytest.mark.parametrize("dim", [2, 3])
def test_yukawa_from_weak_to_strong_screening(dim, kappa):
    y, x = cloud("uniform", dim, 6000), cloud("surface", dim, 3000) + 1.6
    for tol in (1e-4, 1e-11):
        check(-kappa, y, y, tol, far=tol > 1e-5 and kappa < 1000)
        # Between distant clouds the sum is tiny, and must still be right in its own digits.
        check(-min(kappa, 200), y, x, tol, far=False)


@pytest.mark.parametrize(
    "k", [2.5 + 1e-8j, 1e-6 + 1e-7j, 12 + 5j, -6 + 1j, 7j, 40 + 40j, 900 + 800j]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_lossy_waves_from_weak_to_strong_damping(dim, k):
    y, x = cloud("uniform", dim, 5000), cloud("surface", dim, 2000) + 1.6
    for tol in (1e-4, 1e-11):
        check(k, y, y, tol, complex, far=tol > 1e-5 and abs(k) < 50)
    if abs(k) < 100:
        check(k, y, x, 1e-9, complex, far=False)


@pytest.mark.parametrize("kind", ["lattice", "line"])
@pytest.mark.parametrize("k", [0, 5])
@pytest.mark.parametrize("dim", [2, 3])
def test_degenerate_clouds(dim, k, kind):
    y = cloud(kind, dim)
    for tol in (1e-4, 1e-11):
        check(k, y, y, tol, far=tol > 1e-5)


@pytest.mark.parametrize(("dim", "k"), [(2, 0), (2, 5), (3, 0), pytest.param(3, 5, marks=slow)])
def test_heaps_on_the_very_corners_of_the_boxes(dim, k):
    def root_width(y):
        return mb.PointTree(equation(k), y, y, tol=tol)._tree.core().width()

    n, last = (30000 if dim == 3 else 9600), np.ones((1, dim))
    for tol in (1e-4, 1e-11):
        width = root_width(np.vstack([np.zeros((n, dim)), last]))
        heaps = lattice(dim, 9) * width
        y = np.vstack([np.resize(heaps[heaps.max(axis=1) < 1], (n, dim)), last])
        assert root_width(y) == width
        check(k, y, y, tol, far=tol > 1e-5)


@pytest.mark.parametrize("k", [0, 4])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_pair_that_serves_both_its_points_gives_each_its_own_field(dim, k):
    # In another order the targets are not the sources, and each pair is summed both ways.
    y = cloud("clusters", dim, 5000)
    q = densities(y, complex)[0]
    mutual, plain = (
        mb.PointTree(equation(k), y, x, tol=1e-13)(q, gradient=True) for x in (y, y[::-1])
    )
    for found, exact in zip(mutual, plain, strict=True):
        assert error(found, exact[::-1]) < 1e-13


@pytest.mark.parametrize("dim", [2, 3])
def test_apart_from_the_sources_no_near_field_hides_the_error(dim):
    y, x = cloud("uniform", dim), cloud("surface", dim) + 1.1
    for k, tol in ((0, 1e-5), (20, 1e-10)):
        check(k, y, x, tol, complex)


@pytest.mark.parametrize(
    ("dim", "k"),
    [
        (2, 1e-40),
        (2, 1e-8),
        (2, 200 * np.pi),
        (2, 900),
        (3, 1e-8),
        pytest.param(3, 20 * np.pi, marks=slow),
    ],
)
def test_helmholtz_from_low_to_high_frequency(dim, k):
    y, x = cloud("uniform", dim, 25000), cloud("uniform", dim, 25000, seed=2)
    for tol in (1e-4, 1e-11):
        check(k, y, x, tol, complex, far=dim == 2 or tol > 1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_past_its_range_it_sums_directly_but_still_translates_within_clusters(dim):
    y = np.vstack([cloud("uniform", dim, 1000), 0.5 + 1e-5 * cloud("uniform", dim)])
    check(1e5, y, y, 1e-8)


@pytest.mark.parametrize("level", ["baseline", "avx2", "avx512"])
@pytest.mark.parametrize("k", [0, 60, -20])
@pytest.mark.parametrize("dim", [2, 3])
def test_every_instruction_level(dim, k, level, monkeypatch):
    if level not in _fmm.levels():
        pytest.skip(f"this processor has no {level}; `make sanitize` emulates it")
    monkeypatch.setenv("MADBNO_SIMD", level)
    assert instruction_level() == level
    check(k, cloud("surface", dim, 4000), cloud("curve", dim, 4000), 1e-12, far=dim == 2)
    check(k / 10, cloud("uniform", dim), cloud("uniform", dim), 1e-5)


def test_an_unknown_level_is_refused(monkeypatch):
    monkeypatch.setenv("MADBNO_SIMD", "sse9")
    with pytest.raises(ValueError, match="MADBNO_SIMD must be one of baseline"):
        mb.PointTree(mb.Laplace(), [[0, 0]], [[1, 1]])


@given(
    st.sampled_from([2, 3]),
    st.integers(1, 3000),
    st.integers(1, 3000),
    st.integers(-30, 30),
    st.sampled_from([0, 1, 1e6, 1e13]),
)
def test_any_size_scale_and_origin(dim, n, m, power, shift):
    y, x = ((cloud("uniform", dim, c, seed) + shift) * 10.0**power for seed, c in enumerate((n, m)))
    check(0, y, x, 1e-7, far=False)
    check(7 / 10.0**power, y, x, 1e-7, far=False)


@pytest.mark.parametrize("dim", [2, 3])
def test_equal_points_and_no_points(dim):
    same, none = np.full((200_000, dim), 0.3), np.empty((0, dim))
    tree = mb.PointTree(mb.Laplace(), same, same)
    assert tree._tree.core().work() == (0, 0)
    assert not tree(np.ones(len(same))).any()
    for gap in (1.0, 1e-16):
        y = np.vstack([same[:3000], same[:3000] + gap])
        check(0, y, y, 1e-10, far=False)
    assert np.array_equal(mb.PointTree(mb.Helmholtz(1), none, same[:5])([]), np.zeros(5))
    assert mb.PointTree(mb.Laplace(), same[:5], none)(np.ones((2, 5)), gradient=True)[1].shape == (
        2,
        0,
        dim,
    )
    assert tree(np.empty((0, len(same)))).shape == (0, len(same))


@pytest.mark.parametrize("k", [0, 3])
def test_batches_of_strided_float32_and_read_only_arrays(k):
    rng = np.random.default_rng(0)
    y = np.asfortranarray(cloud("uniform", 2).astype(np.float32))[::2]
    q = rng.normal(size=(len(y), 3, 2)).astype(np.float32).T
    p = np.broadcast_to(densities(y, complex)[1], (3, len(y), 2))
    y.flags.writeable = False
    found, exact = (
        mb.point_potential(equation(k), y, y[::-1], q, p, gradient=True, backend=b)
        for b in ("tree", "cpu")
    )
    assert found[0].shape == (2, 3, len(y))
    assert max(map(error, found, exact)) < 1e-12


@pytest.mark.parametrize("level", ["baseline", "avx512"])
@pytest.mark.parametrize(("dim", "k"), [(2, 0), (2, 40), (2, -40), (3, 0), (3, 4), (3, -4)])
def test_a_batch_shares_its_direct_sums(dim, k, level, threads, monkeypatch):
    monkeypatch.setenv("MADBNO_SIMD", level)
    rng = np.random.default_rng(0)
    y = cloud("clusters", dim, 1500)
    y[1] = y[0]
    tree = mb.PointTree(equation(k), y, y, tol=1e-6)
    for count, has_dipoles, gradient in ((4, True, True), (5, True, False), (20, False, dim == 2)):
        q = rng.normal(size=(count, len(y))) * (1 + 2j * (k > 0))
        p = rng.normal(size=(count, *y.shape)) if has_dipoles else None
        exact = mb.point_potential(equation(k), y, y[::7], q, p, gradient=gradient, backend="cpu")
        threads(1)
        found = tree(q, p, gradient=gradient)
        threads(2)
        again = tree(q, p, gradient=gradient)
        for ours, same, theirs in (
            zip(found, again, exact, strict=True) if gradient else [(found, again, exact)]
        ):
            assert error(ours[:, ::7], theirs) < 1e-6
            assert np.array_equal(ours, same)


def test_bad_input():
    y = cloud("uniform", 3, 10)
    with pytest.raises(ValueError, match="targets must be finite, but there is NaN"):
        mb.PointTree(mb.Laplace(), y, y * np.nan)
    with pytest.raises(ValueError, match=r"targets must have shape \(n, 3\)"):
        mb.PointTree(mb.Laplace(), y, y[:, :2])
    with pytest.raises(ValueError, match="charges must be finite"):
        mb.PointTree(mb.Laplace(), y, y)(np.full(10, np.nan))
    with pytest.warns(mb.AccuracyWarning, match="reaches about 1e-14"):
        mb.point_potential(mb.Laplace(), y, y, y[:, 0], tol=1e-16, backend="tree")


@pytest.mark.parametrize(("dim", "k"), [(2, 0), (3, 4)])
def test_results_depend_on_no_threads_and_no_later_change(dim, k, threads):
    y = cloud("clusters", dim, 40000)
    q, p = densities(y)
    threads(1)
    tree = mb.PointTree(equation(k), y, y, tol=1e-4)
    serial = [tree(q, p), tree(q, None)]
    y[:] = 0
    threads(3)
    tree = pickle.loads(pickle.dumps(tree))
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(list(pool.map(tree, [q] * 4, [p, None] * 2)), serial * 2)


def test_ctrl_c_ends_a_long_call():
    # Past the tree's range this is 10¹² direct pairs, which would take an hour: the process has a
    # time limit. The timer can only fire if the GIL is released.
    printed = run_python("""
        import os, signal, threading
        import numpy as np
        import madbno as mb

        # A job that a script starts in the background inherits an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        y = np.random.default_rng(0).random((10**6, 3))
        tree = mb.PointTree(mb.Helmholtz(1e6), y, y, tol=1e-12)
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            tree(np.ones(len(y)))
        except KeyboardInterrupt:
            print("interrupted")
    """)
    assert printed == "interrupted\n"


@pytest.mark.parametrize("k", [0, 10])
@pytest.mark.parametrize("dim", [2, 3])
def test_auto_takes_the_tree_for_large_sums_only(dim, k):
    green = kernel_of(equation(k), dim)
    assert uses_tree("auto", green, 10**5, 10**5, 1, 1e-6)
    assert not uses_tree("auto", green, 200, 200, 1, 1e-6)
    assert not uses_tree("auto", green, 10, 10**6, 1, 1e-6)
    assert not uses_tree("auto", green, 3000, 3000, 1000, 1e-6)
    assert not uses_tree("auto", green, 10**5, 10**5, 1, 1e-16)
