"""The least-squares fit through torch."""

import pickle

import numpy as np
import pytest
import torch
from cases import SHAPES, cover, equation, error, run_python, wave
from solids import CUBE_CAPACITANCE

import madbno as mb


def test_the_nearly_singular_fit_is_as_accurate_as_lapacks(device, monkeypatch):
    calls, qr = [], torch.linalg.qr
    monkeypatch.setattr(torch.linalg, "qr", lambda a: calls.append(a.device.type) or qr(a))
    op = mb.learn(mb.Laplace(), SHAPES["L"](), tol=1e-9, device=device)
    assert set(calls) == {device}
    for solve in (lambda data: op.solve(data)([0.99, 0.99]), op.plan([0.99, 0.99])):
        assert abs(solve(op.boundary.nodes[:, 0] ** 2) - 1.0267919261073) < 1e-10
    op = mb.learn(equation(10), SHAPES["square"](), neumann="top", device=torch.device(device))
    u = wave(10)
    sol, x = op.solve(u.data(op, ["top"])), np.vstack([cover(op), [[0, 0]]])
    assert error(sol(x), u(x)) < 1e-8
    assert error(sol.gradient(x), u.gradient(x)) < 1e-6
    assert b"ctorch" not in pickle.dumps(op, 0)


@pytest.mark.parametrize("kind", ["slit", "material", "large", "mesh"])
def test_a_device_takes_what_the_default_does(kind, device, monkeypatch):
    calls = []
    for name in ("qr", "lu_factor_ex"):
        own = getattr(torch.linalg, name)
        monkeypatch.setattr(
            torch.linalg, name, lambda a, f=own: calls.append(a.device.type) or f(a)
        )
    square = SHAPES["square"]()
    domain, options = {
        "slit": (square - mb.slit([(0.2, 0.7), (0.7, 0.8)]), {"tol": 1e-3}),
        "material": (square, {"tol": 1e-4, "materials": mb.Material(mb.disk((0.5, 0.5), 0.2), 1)}),
        "large": (square, {"tol": 1e-4, "resolution": 0.003}),
        "mesh": (mb.box((0, 0, 0), (1, 1, 1)).exterior(), {}),
    }[kind]
    op = mb.learn(mb.Laplace(), domain, device=device, **options)
    if kind == "mesh":
        fluxes = op.solve(np.ones((200, len(op.boundary)))).flux("top")
        assert error(6 * fluxes, np.full(200, 4 * np.pi * CUBE_CAPACITANCE)) < op.tol
    else:
        assert abs(op.solve(lambda x: x[:, 0])([0.4, 0.55]) - 0.4) < op.tol
    assert set(calls) == (set() if kind == "large" else {device})
    assert b"ctorch" not in pickle.dumps(op, 0)


def test_adam_runs_on_the_device(device):
    options = {"tol": 0.5, "nodes": 24, "sampler": mb.RandomSources(100), "trainer": mb.Adam(5)}
    there, here = (
        mb.learn(mb.Laplace(), SHAPES["disk"](), device=d, **options) for d in (device, None)
    )
    assert error(there.history, here.history) < 1e-3


def test_bad_devices():
    def learn(device, **options):
        mb.learn(mb.Laplace(), SHAPES["disk"](), device=device, **options)

    with pytest.raises(RuntimeError, match=r"'cuda:99' was asked for, but torch .* finds \d+ CUDA"):
        learn("cuda:99")
    with pytest.raises(ValueError, match="device must be 'cpu', 'cuda' or"):
        learn("gpu")
    with pytest.raises(ValueError, match="only to the trainers LeastSquares and Adam"):
        learn("cpu", trainer=type("Own", (), {"fit": None})())


def test_without_torch_only_what_needs_it_fails():
    printed = run_python("""
        import sys
        sys.modules["torch"] = None
        import madbno as mb
        disk = mb.disk((0, 0), 1)
        mb.learn(mb.Laplace(), disk, tol=1e-2, nodes=50, sampler=mb.RandomSources(99))
        for call in (
            lambda: mb.nn,
            lambda: mb.learn(mb.Laplace(), disk, device="cpu"),
            lambda: mb.learn(mb.Laplace(), disk, trainer=mb.Adam()),
        ):
            try:
                call()
            except ImportError as error:
                print(error)
    """)
    assert printed.count("install madbno's extra [torch]") == 3


@pytest.mark.parametrize("first", ["torch", "madbno"])
def test_torchs_threads_stay_the_hosts_in_either_order_of_import(first):
    run_python(f"""
        import {first}
        import torch
        torch.set_num_threads(1)
        import madbno as mb
        mb.set_num_threads(2)
        mb.learn(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-4, device="cpu").solve(0, 1)
        assert torch.get_num_threads() == 1
        torch.set_num_threads(3)
        mb.learn(mb.Laplace(), mb.disk((0, 0), 1), tol=1e-4, device="cpu").solve(0, 1)
        assert torch.get_num_threads() == 3
    """)
