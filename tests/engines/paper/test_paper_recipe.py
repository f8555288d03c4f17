"""Adam, the paper's sampler and its uniform nodes."""

import functools
import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import SHAPES, SIDES, Exact, cover, equation, error, grid, mask, wave

import madbno as mb
from madbno.api._domain import mesh_of, region_of
from madbno.api._operator import engine_of
from madbno.engines.paper import _adam
from madbno.engines.paper._batches import batches_of
from madbno.engines.paper._pairs import Pairs, random_points

SQUARE, LAPLACE = SHAPES["square"](), mb.Laplace()
FEW = mb.RandomSources(200)
INSIDE = grid((0.05, 0.05), (0.95, 0.95), 12)
LOGARITHM = Exact(lambda x, y: np.log((x - 3) ** 2 + (y - 4) ** 2))


def adam(nodes=24, sampler=FEW, neumann=(), progress=None, **options):
    trainer = mb.Adam(**{"epochs": 6, "batch_size": 64, "learning_rate": 1e-2, **options})
    return mb.learn(
        LAPLACE,
        SQUARE,
        neumann=neumann,
        tol=0.5,
        sampler=sampler,
        trainer=trainer,
        nodes=nodes,
        progress=progress,
    )


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.AccuracyWarning)
        return call(*arguments, **options)


def test_the_defaults_are_the_papers():
    assert mb.Adam() == mb.Adam(50_000, None, 1e-4, 1000, 1, 1, ())
    op = mb.learn(LAPLACE, SQUARE, sampler="paper", nodes="paper", tol=1e-2)
    assert np.allclose(op.boundary.weights, np.full(400, 0.01))
    assert [op.boundary.mask(side).sum() for side in SIDES] == [100] * 4
    assert error(op(LOGARITHM), LOGARITHM.dudn(op.boundary)) < 1e-3
    assert op.history.size == 0


@pytest.mark.parametrize("k", [0, 10])
def test_the_samples_are_normalised_solutions_with_sources_in_the_box(k):
    op = mb.learn(equation(k), SQUARE)
    pairs = Pairs(
        engine_of(op).conditions.problem, mesh_of(op.boundary), mb.RandomSources(300), None
    )
    assert np.allclose(np.abs(pairs.unknown).max(axis=1), 1)
    assert (pairs.known[:, 0] == 0).all() == (k == 0)
    assert np.median(np.abs(pairs.known @ op.matrix.T - pairs.unknown).max(axis=1)) < 1e-6
    sites = random_points(3000, region_of(SQUARE), np.random.default_rng(0)).rounded()
    assert np.abs(sites - 0.5).max(axis=1).min() >= 0.5007
    assert np.allclose([sites.min(axis=0), sites.max(axis=0)], [[-7], [7]], atol=0.02)


@pytest.mark.parametrize(
    ("k", "neumann"), [(0, ()), (0, ("left", "top")), (0, SIDES), (3, ("top",))]
)
def test_uniform_nodes_give_the_trapezoidal_rule_and_an_honest_error(k, neumann):
    op = mb.learn(
        equation(k), SQUARE, neumann=neumann, sampler=mb.RandomSources(1500), nodes=200, tol=1e-2
    )
    u, boundary = wave(k) if k else Exact(lambda x, y: (x - 0.5) * (y - 0.5)), op.boundary
    sol = op.solve(u.data(op, neumann))
    assert error(sol.dudn, u.dudn(boundary)) < 0.01 * op.tol
    x = grid((0.0201, 0.0201), (0.9799, 0.9799), 49)
    assert sol.error / 10 < error(sol(x), u(x)) < 1.5 * sol.error
    assert error(sol.gradient(INSIDE), u.gradient(INSIDE)) < 5 * op.tol
    assert abs(sol.integral() - u(op.source_nodes) @ op.source_weights) < 1e-3
    assert (
        abs(sol.flux("top") - u.dudn(boundary) @ (boundary.weights * mask(op, ["top"])))
        < 0.01 * op.tol
    )
    assert np.array_equal(
        op.plan(INSIDE, gradient=True)(u.data(op, neumann))[1], sol.gradient(INSIDE)
    )
    assert np.isnan(sol([2, 2]))
    with pytest.warns(mb.AccuracyWarning, match="within 0.02 of the boundary"):
        sol([0.11, 1e-4])


def test_uniform_nodes_take_sources_in_any_units_and_warn_of_a_finer_tol():
    scale, u = 1e-3, Exact(lambda x, y: (1e3 * x) ** 5 + 1e3 * y)
    domain = mb.rectangle((0, 0), (scale, scale))
    op = pickle.loads(
        pickle.dumps(mb.learn(LAPLACE, domain, sampler=mb.RandomSources(2000), nodes=200, tol=1e-5))
    )
    with pytest.warns(mb.AccuracyWarning, match="trapezoidal rule reach no further"):
        sol = op.solve(u, lambda x: 20e15 * x[:, 0] ** 3)
    assert error(sol(scale * INSIDE), u(scale * INSIDE)) < sol.error < 1e-2


def test_adam_learns_the_boundary_map():
    op = adam(epochs=400, sampler=mb.RandomSources(400))
    assert len(op.history) == 400
    assert op.history.min() < 1e-2 * op.history[0]
    assert error(op(LOGARITHM), LOGARITHM.dudn(op.boundary)) < 0.05
    assert np.abs(op.matrix @ np.ones(24)).max() < 1e-12


@pytest.mark.parametrize(("shape", "k", "neumann"), [("square", 0, ("top",)), ("disk", 2, ())])
def test_an_adam_operator_on_panels_is_an_ordinary_one_with_an_honest_error(shape, k, neumann):
    trainer, u = mb.Adam(150, learning_rate=3e-3, batch_size=250), wave(k) if k else LOGARITHM
    with pytest.warns(mb.AccuracyWarning, match="good only for data like its samples"):
        op = mb.learn(
            equation(k),
            SHAPES[shape](),
            neumann=neumann,
            tol=1e-3,
            trainer=trainer,
            sampler=mb.RandomSources(500),
        )
    assert type(op) is mb.Operator
    x, data = cover(op, 20), u.data(op, neumann)
    with pytest.warns(mb.AccuracyWarning, match="operator itself"):
        sol = op.solve(data)
    assert sol.error / 30 < error(sol(x), u(x)) < min(sol.error, 0.1)
    assert error(quietly(op, data), data @ op.matrix.T) < 1e-12
    assert error(np.where(mask(op, neumann), sol.u, sol.dudn), data @ op.matrix.T) < 1e-12
    assert error(quietly(op.plan(x), data), sol(x)) < 1e-4
    # Inside, it is Green's formula on what the network predicts.
    deep = region_of(op.domain).frame.center + 0.2 * grid((-1, -1), (1, 1), 3)
    green = mb.layer_potential(op.equation, op.boundary, deep, sol.dudn, -sol.u).real
    assert error(sol(deep), green) < 0.1 * sol.error


def test_the_papers_sampler_with_least_squares_is_exact_for_smooth_data_only():
    op = quietly(mb.learn, LAPLACE, SQUARE, sampler=mb.RandomSources(3000), tol=1e-6)
    x = cover(op, 15)
    assert error(op.solve(LOGARITHM)(x), LOGARITHM(x)) < 1e-6
    with pytest.warns(mb.AccuracyWarning):
        op.solve({"top": 1, "left": 0, "right": 0, "bottom": 0})


def plain_loop(trainer, pairs):
    """The paper's training as a textbook has it, in float64: the losses, and the last weights."""
    known, unknown = torch.tensor(pairs.known), torch.tensor(pairs.unknown)
    weight = torch.tensor(np.where(pairs.rows.has_slope, trainer.lambda2, trainer.lambda1))
    layers = [
        torch.tensor(w, dtype=torch.float64, requires_grad=True)
        for w in _adam._start(trainer, pairs).weights
    ]
    optimizer, history = torch.optim.Adam(layers, trainer.learning_rate), np.zeros(trainer.epochs)
    for epoch in range(trainer.epochs):
        order = np.random.default_rng([trainer.seed, epoch]).permutation(len(known))
        for batch in torch.tensor(order).split(trainer.batch_size):
            predicted = functools.reduce(torch.mm, layers, known[batch])
            loss = ((predicted - unknown[batch]).square() * weight).mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            history[epoch] += loss.item() * len(batch) / len(known)
    return history, functools.reduce(torch.mm, layers).detach().numpy()


@pytest.mark.parametrize(
    ("k", "neumann", "options", "form"),
    [
        (0, (), {}, "_Factored"),
        (10, ("top",), {"lambda2": 3, "batch_size": 450}, "_Factored"),
        (1, (), {"hidden": [30, 50], "epochs": 20}, "_Factored"),
        (0, ("top",), {"batch_size": 16, "epochs": 3}, "_Plain"),
    ],
)
def test_adam_follows_the_plain_loop(k, neumann, options, form):
    op = mb.learn(equation(k), SQUARE, neumann=neumann, sampler=FEW, nodes=120, tol=0.5)
    problem, boundary = engine_of(op).conditions.problem, mesh_of(op.boundary)
    pairs = Pairs(problem, boundary, mb.RandomSources(1000), None)
    trainer = mb.Adam(**{"epochs": 200, "batch_size": 250, "learning_rate": 1e-3, **options})
    batches = batches_of(pairs.known, pairs.unknown, trainer.batch_size, torch.tensor)
    assert type(batches).__name__ == form
    weights, history = _adam.train(trainer, pairs, "cpu", False)
    expected, last = plain_loop(trainer, pairs)
    assert history[-1] == history.min() < history[0] / 3
    assert np.allclose(history, expected, rtol=1e-4, atol=0)
    assert error(weights, last) < 1e-4


def test_the_best_epoch_is_kept():
    op = adam(epochs=30, learning_rate=0.3)
    best = int(op.history.argmin()) + 1
    assert best < 30
    assert np.array_equal(op.matrix, adam(epochs=best, learning_rate=0.3).matrix)


def test_the_lambdas_weigh_the_two_parts_of_the_loss():
    def loss(first, second):
        return adam(
            neumann="top", epochs=1, learning_rate=1e-30, lambda1=first, lambda2=second
        ).history[0]

    both, dirichlet, neumann = loss(1, 1), loss(1, 1e-20), loss(1e-20, 1)
    assert dirichlet + neumann == pytest.approx(both, rel=1e-5)
    assert loss(2, 5) == pytest.approx(2 * dirichlet + 5 * neumann, rel=1e-5)
    assert dirichlet > 2 * neumann


def test_hidden_layers_are_linear():
    assert np.linalg.matrix_rank(adam(hidden=[9, 3]).matrix, 1e-9) == 3


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, step, steps = tmp_path / "run.npz", torch.optim.Adam.step, []

    def interrupted(self):
        step(self)
        steps.append(None)
        if len(steps) == 14:  # In the fourth epoch, of four steps.
            raise KeyboardInterrupt

    whole = adam(hidden=[5])
    monkeypatch.setattr(torch.optim.Adam, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        adam(hidden=[5], checkpoint=path)
    resumed = adam(hidden=[5], checkpoint=str(path))
    assert len(steps) == 14 + 3 * 4
    assert np.array_equal(resumed.history, whole.history)
    assert np.array_equal(resumed.matrix, whole.matrix)
    assert list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_version_1_still_opens(tmp_path):
    path = tmp_path / "run.npz"
    path.write_bytes(Path(__file__).with_name("checkpoint-1.npz").read_bytes())
    with np.load(path) as saved:
        history = saved["history"]
    resumed = adam(12, checkpoint=path, epochs=8)
    assert np.array_equal(resumed.history[:6], history)
    assert error(resumed.matrix, adam(12, epochs=8).matrix) < 1e-3


def test_a_checkpoint_that_does_not_fit_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.npz"
    adam(checkpoint=path, epochs=1)
    good = path.read_bytes()
    for change, message in (
        ({"hidden": [3]}, "other settings"),
        ({"neumann": "top"}, "another problem"),
    ):
        with pytest.raises(ValueError, match=message):
            adam(checkpoint=path, **change)
    assert path.read_bytes() == good
    newer = io.BytesIO()
    np.savez(newer, version=2)
    flipped = good[:900] + bytes([good[900] ^ 1]) + good[901:]
    for content, message in (
        (b"", "damaged"),
        (good[:-40], "damaged"),
        (flipped, "damaged"),
        (newer.getvalue(), "newer"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            adam(checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(FileNotFoundError, match="folder"):
        adam(checkpoint=tmp_path / "missing" / "run.npz")


def test_progress_shows_when_asked_and_a_time_limit_ends_the_run(capsys):
    assert len(adam(epochs=10**9, seconds=1e-9).history) == 1
    assert capsys.readouterr() == ("", "")
    adam(progress=True)
    assert "6/6" in capsys.readouterr().err
    mb.learn(LAPLACE, SQUARE, tol=1e-3, progress=True)
    assert "basis functions, error" in capsys.readouterr().err


def test_the_hosts_torch_is_left_alone():
    state, plain = torch.get_rng_state(), adam()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert np.array_equal(adam().matrix, plain.matrix)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"epochs": 0}, ValueError, "epochs must be at least 1"),
        ({"batch_size": 1.5}, TypeError, "batch_size must be an integer"),
        ({"hidden": 200}, TypeError, "sequence of widths"),
        ({"lambda2": -1}, ValueError, "lambda2 must be positive"),
        ({"learning_rate": 1e30}, FloatingPointError, "diverged"),
        ({"nodes": 7}, ValueError, "4 edges need 2 nodes each"),
        ({"nodes": "gauss"}, ValueError, "only name for nodes is 'paper'"),
        ({"sampler": "random"}, ValueError, "only name for sampler is 'paper'"),
    ],
)
def test_bad_settings(options, kind, message):
    with pytest.raises(kind, match=message):
        adam(**options)
