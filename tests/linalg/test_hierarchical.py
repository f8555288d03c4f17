"""The hierarchical fit against dense least squares, on a kernel matrix that is written out here."""

import os
import pickle
from unittest import mock

import numpy as np
import pytest
from cases import angles, circle
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from madbno._simd import LEVELS
from madbno.linalg._cloud import Cloud
from madbno.linalg._hierarchical import Factoriser
from madbno.linalg._interpolative import interpolative
from madbno.linalg._kernel_matrix import Ball, labels_of
from madbno.linalg._sweep import Step, Sweep

RIDGE = 1e-7


class Logarithms:
    """Row i is `factors[i]` × ln |xᵢ − y|. The `extra` rows follow."""

    cutoff = 1e-3

    def __init__(self, x, y, factors, extra, leaf=24):
        self.row_points, self.column_points, self.leaf = x, y, leaf
        self.column_radii = np.zeros(len(y))
        self.factors = factors
        self.whole = np.vstack([factors[:, None] * self.kernel(x, y), extra])
        self.shape, self.dtype = self.whole.shape, self.whole.dtype
        self.row_labels = np.append(labels_of(*x.T), np.arange(len(extra), dtype=np.uint64))
        self.column_labels = labels_of(*y.T)
        self.entries_read = 0

    @staticmethod
    def kernel(x, y):
        return np.log(np.linalg.norm(x[:, None] - y, axis=2))

    def block(self, rows, columns):
        self.entries_read += len(rows) * len(columns)
        return self.whole[np.ix_(rows, columns)]

    def balls(self, center, radius):
        return [Ball(center, radius, 2 * radius + 1e-9)]

    def proxies(self, ball):
        return 80

    def on_circle(self, points, ball):
        around = ball.center + ball.outer * circle(angles(self.proxies(ball)))
        return [self.kernel(around, points), np.ones((1, len(points)))]

    def incoming(self, rows, ball):
        return [part * self.factors[rows] for part in self.on_circle(self.row_points[rows], ball)]

    def outgoing(self, columns, ball):
        return self.on_circle(self.column_points[columns], ball)


def wavy(count, rng, is_complex=False, extra=0, rows_each=2, leaf=24):
    def curve(n, depth):
        t = angles(n)
        return (1 + 0.2 * np.cos(5 * t) + depth)[:, None] * circle(t)

    x, y = curve(round(rows_each * count), 0), curve(count, rng.uniform(5, 25, count) / count)
    factors = np.exp(1j * x[:, 0]) if is_complex else 1 + x[:, 0] ** 2
    return Logarithms(x, y, factors, rng.normal(size=(extra, count)), leaf)


def objective(matrix, strengths, data):
    residual = np.linalg.norm(strengths @ matrix.whole.T - data, axis=1)
    return np.hypot(residual, RIDGE * np.linalg.norm(strengths, axis=1))


@given(
    seed=st.integers(0, 10**6),
    count=st.integers(3, 400),
    is_complex=st.booleans(),
    extra=st.integers(0, 2),
    rows_each=st.sampled_from([0.5, 1, 2.3]),
    leaf=st.sampled_from([4, 24, 60]),
    level=st.sampled_from(LEVELS),
)
def test_it_reaches_the_minimum_of_dense_least_squares(
    seed, count, is_complex, extra, rows_each, leaf, level
):
    rng = np.random.default_rng(seed)
    matrix = wavy(count, rng, is_complex, extra, rows_each, leaf)
    with mock.patch.dict(os.environ, MADBNO_SIMD=level):
        fit = Factoriser().factor(matrix, RIDGE)
    rough = rng.normal(size=matrix.shape[0]).astype(matrix.dtype)
    data = np.array([rough, matrix.whole @ rng.normal(size=count)])

    stacked = np.vstack([matrix.whole, RIDGE * np.eye(count)])
    best = np.linalg.lstsq(stacked, np.pad(data, [(0, 0), (0, count)]).T, rcond=0)[0].T
    strengths = fit.strengths(data)
    np.testing.assert_allclose(
        objective(matrix, strengths, data), objective(matrix, best, data), rtol=1e-2
    )
    residual = data - strengths @ matrix.whole.T
    wrong = np.linalg.norm(fit.unexplained(data) - residual, axis=1)
    assert (wrong < 0.05 * objective(matrix, best, data) + 1e-12 * np.linalg.norm(data)).all()

    outputs = rng.normal(size=(count, 3)).astype(matrix.dtype)
    np.testing.assert_allclose(rough @ fit.regress(outputs), strengths[0] @ outputs, rtol=1e-5)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 9), (9, 1), (33, 16), (17, 49), (90, 75), (600, 500)]
)
def test_the_skeleton_is_that_of_lapacks_pivots(shape, level, monkeypatch):
    monkeypatch.setenv("MADBNO_SIMD", level)
    rng, count = np.random.default_rng(0), min(shape)
    matrix = rng.normal(size=(shape[0], count)) * 0.5 ** np.arange(count)
    matrix = matrix @ rng.normal(size=(count, shape[1]))
    r, order = linalg.qr(matrix, mode="r", pivoting=True)
    found = interpolative(matrix, 1e-6, np.inf)
    assert found.skeleton.tolist() == order[: (abs(r.diagonal()) > 1e-6).sum()].tolist()
    missed = matrix[:, found.rest] - matrix[:, found.skeleton] @ found.weights
    assert np.linalg.norm(missed, axis=0).max(initial=0) <= 1e-6


def test_its_work_and_memory_are_linear():
    costs = []
    for count in (500, 2000):
        matrix = wavy(count, np.random.default_rng(0))
        costs.append([Factoriser().factor(matrix, RIDGE).nbytes, matrix.entries_read])
    assert (np.divide(*costs[::-1]) < 5.5).all()


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bits_do_not_depend_on_the_threads(threads, is_complex):
    matrix = wavy(700, np.random.default_rng(0), is_complex)
    data = np.random.default_rng(1).normal(size=(60, matrix.shape[0])).astype(matrix.dtype)
    found = []
    for count in (1, 3):
        threads(count)
        found.append(Factoriser().factor(matrix, RIDGE).strengths(data))
    np.testing.assert_array_equal(*found)


def test_only_the_boxes_near_a_change_are_factored_again():
    matrix = wavy(1500, np.random.default_rng(0))
    factoriser, shares = Factoriser(), []
    factoriser.factor(matrix, RIDGE, shares.append)
    assert factoriser.reused == 0
    assert shares == sorted(shares)
    assert shares[0] < shares[-1] == 1

    x, y = matrix.row_points, matrix.column_points
    finer = Logarithms(x, np.vstack([y, 1.001 * y[:20]]), matrix.factors, np.zeros((0, 1520)))
    fit = factoriser.factor(finer, RIDGE)
    assert factoriser.reused > 0.5
    assert finer.entries_read < 0.5 * matrix.entries_read
    data = np.random.default_rng(1).normal(size=(1, len(x)))
    afresh = Factoriser().factor(finer, RIDGE)
    assert objective(finer, fit.strengths(data), data) == pytest.approx(
        objective(finer, afresh.strengths(data), data), rel=1e-3
    )


@given(seed=st.integers(0, 10**6), batch=st.sampled_from([0, 1, 2, 70]), is_complex=st.booleans())
def test_a_sweep_is_the_product_of_its_steps(seed, batch, is_complex):
    rng, length = np.random.default_rng(seed), 30
    steps, product = [], np.eye(length)
    for _ in range(8):
        rows, columns = rng.integers(0, 9, 2)
        source, target = rng.permutation([rng.integers(0, 7), rng.integers(15, 22)])
        entries = rng.normal(size=(2, 9, 9))
        entries = entries[0] + 1j * entries[1] if is_complex and rng.random() < 0.5 else entries[0]
        one = np.eye(length, dtype=entries.dtype)
        if rng.random() < 0.4:
            steps.append(Step(np.triu(entries + 5 * np.eye(9))[:rows, :rows], target, target))
            one[target : target + rows, target : target + rows] = np.linalg.inv(steps[-1].matrix)
        else:
            steps.append(Step(entries[:rows, :columns], source, target))
            one[target : target + rows, source : source + columns] = steps[-1].matrix
        product = one @ product
    inputs, outputs = rng.permutation(length)[:20], rng.permutation(length)[:25]
    sweep = Sweep(steps, inputs, outputs, length, np.dtype(complex if is_complex else float))
    matrix = product[np.ix_(outputs, inputs)]
    x, y = rng.normal(size=(batch, 20)), rng.normal(size=(batch, 25))
    np.testing.assert_allclose(sweep.apply(x), x @ matrix.T, atol=1e-9)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(sweep)).transposed(y), y @ matrix, atol=1e-9
    )


@pytest.mark.parametrize(
    "step", [Step(np.ones((2, 3)), 2, 0), Step(np.ones((2, 1)), 0, 3), Step(np.ones((2, 3)), 0, 0)]
)
def test_a_step_outside_the_work_vector_is_refused(step):
    sweep = Sweep([step], np.arange(4), np.arange(4), 4, np.dtype(float))
    with pytest.raises(ValueError, match="outside the work vector"):
        sweep.apply(np.ones((1, 4)))


@given(seed=st.integers(0, 10**6), count=st.integers(0, 300), dim=st.sampled_from([2, 3]))
def test_a_cloud_finds_the_balls_within_reach(seed, count, dim):
    rng = np.random.default_rng(seed)
    centers, radii = rng.random((300, dim)), 0.1 * rng.random(300) ** 4
    owner, chosen = rng.integers(0, 3, 300), rng.permutation(300)[:count]
    chosen = chosen[np.argsort(centers[chosen, 0])]
    point, reach = rng.random(dim), 0.5 * rng.random()
    found, distances = Cloud(centers, radii, owner, chosen).near(point, reach, 1)
    exact = np.linalg.norm(centers - point, axis=1) - radii
    assert sorted(found) == sorted(i for i in chosen if exact[i] <= reach and owner[i] != 1)
    np.testing.assert_allclose(distances, exact[found], atol=1e-14)
