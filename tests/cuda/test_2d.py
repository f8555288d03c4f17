"""Layer and volume potentials in 2D on a GPU, against closed forms and the CPU."""

import pickle

import numpy as np
import pytest
from cases import (
    SHAPES,
    circle,
    equation,
    error,
    of_rectangle,
    operator,
    wave,
)
from numba import cuda

import madbno as mb
from madbno.api._domain import region_of

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not cuda.is_available(), reason="needs a GPU")]

BOUND = {np.float64: 1e-12, np.float32: 2e-5}


@pytest.mark.parametrize(
    ("shape", "k", "real"),
    [
        ("square", 0, np.float64),
        ("square", 2, np.float32),
        ("disk", 2, np.float64),
    ],
)
def test_greens_formula_at_any_distance(shape, k, real):
    op, u = operator(shape, k, tol=1e-4 if real is np.float32 else 1e-8), wave(k)
    boundary, steps = op.boundary, np.array([[-0.4], [-1e-3], [-1e-11], [0], [1e-11], [2]])
    x = np.vstack(
        [boundary.nodes[37] + steps * boundary.normals[37], region_of(op.domain).outline.starts[:1]]
    )
    factors = np.array([[1], [2], [3], [4], [5j]])
    sigma, mu = factors * u.dudn(boundary), cuda.to_device(-factors * u(boundary.nodes))
    found = mb.layer_potential(op.equation, boundary, x, sigma, mu, dtype=real).copy_to_host()
    assert error(found, factors * u(x) * op.domain.contains(x)) < 10 * BOUND[real]
    single = mb.layer_potential(op.equation, boundary, x[:2], 1.0, backend="cuda", dtype=real)
    assert error(single, mb.layer_potential(op.equation, boundary, x[:2], 1.0)) < BOUND[real]


def test_potentials_of_a_lossy_wave():
    op, x = operator("square", 2 + 1j, tol=1e-4), np.array([[0.3, 0.999], [2, 1]])
    found = mb.layer_potential(op.equation, op.boundary, x, 1.0, 2j, backend="cuda")
    assert error(found, mb.layer_potential(op.equation, op.boundary, x, 1.0, 2j)) < 1e-11
    on_gpu, on_cpu = (
        mb.VolumePotential(op.equation, op.domain, x, tol=1e-4, backend=b) for b in ("cuda", "cpu")
    )
    f = on_cpu.nodes[:, 0] ** 2
    assert error(on_gpu(f), on_cpu(f)) < 1e-6


@pytest.mark.parametrize("real", BOUND)
def test_a_constant_on_a_rectangle_at_the_worst_places(real):
    domain, tol = mb.rectangle((0, 0), (3, 0.6)), 1e-4 if real is np.float32 else 1e-8
    reduction = mb.VolumePotential(mb.Laplace(), domain, [0, 0], tol=tol)._volume.reduction
    z = reduction.arcs.at(np.array([np.polynomial.legendre.leggauss(reduction.order)[0][5], 1]))[3]
    x = np.vstack(
        [
            region_of(domain).frame.to_world(np.column_stack([z.real, z.imag])),
            [[0, 0], [1, 0.31], [4, 1]],
        ]
    )
    found = mb.volume_potential(mb.Laplace(), domain, 1, x, tol, backend="cuda", dtype=real)
    assert found.dtype == real
    assert error(found, of_rectangle(x, hi=(3, 0.6))) < 10 * BOUND[real]


def test_sources_on_the_device_with_gradients_on_curved_triangles():
    domain = mb.curve(lambda t: circle(t) * [1, 0.15])
    x, options = np.array([[0.3, 0.05], [0.0, 0.15], [1.2, 0.1]]), {"tol": 1e-3}
    on_cpu = mb.VolumePotential(mb.Helmholtz(2), domain, x, **options)
    potential = mb.VolumePotential(mb.Helmholtz(2), domain, x, backend="cuda", **options)
    f = np.exp(1j * on_cpu.nodes[:, 0])
    found = pickle.loads(pickle.dumps(potential))(cuda.to_device(f), gradient=True)
    for value, exact in zip(found, on_cpu(f, gradient=True), strict=True):
        assert error(value.copy_to_host(), exact) < 1e-9


def test_sources_are_refined_or_reported():
    domain, x = mb.rectangle((0, 0), (3, 0.3)), [[1.0, 0.1]]
    potential = mb.VolumePotential(mb.Laplace(), domain, x, tol=1e-3, backend="cuda")

    def f(y):
        return np.exp(-((y - [1.1, 0.15]) ** 2).sum(axis=1) / 0.02**2) * np.arange(1, 6)[:, None]

    assert error(potential(f), mb.volume_potential(mb.Laplace(), domain, f, x)) < 1e-3
    with pytest.warns(mb.AccuracyWarning, match=r"do not resolve the source near \(1"):
        potential(cuda.to_device(f(potential.nodes)[0]))
    with pytest.raises(ValueError, match=r"f has shape \(3,\)"):
        potential(cuda.to_device(np.ones(3)))


def test_yukawa_outside_a_body_and_on_a_rectangle():
    yukawa, x = mb.Yukawa(1.5), [[1.0, 0.0], [1 - 1e-9, 0.0], [0.6, 0.81], [0.2, 0.1]]
    boundary = mb.learn(yukawa, SHAPES["disk"]().exterior(), tol=1e-2).boundary
    for potential, arguments in (
        (mb.layer_potential, (boundary, x, 1.0, 2.0)),
        (mb.volume_potential, (mb.rectangle((0, 0), (2, 0.2)), 1.0, x, 1e-4)),
    ):
        assert (
            error(potential(yukawa, *arguments, backend="cuda"), potential(yukawa, *arguments))
            < 1e-8
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize("real", BOUND)
@pytest.mark.parametrize("k", [0, 2, -2, 2 + 1j])
def test_every_variant_for_complex_data(k, real):
    boundary, x = operator("disk", tol=1e-4).boundary, [[0.3, 0.1], [1, 0], [2, 1]]
    for potential, arguments in (
        (mb.layer_potential, (boundary, x, 1 + 2j, 3j)),
        (mb.volume_potential, (SHAPES["disk"](), 1 + 2j, x, 1e-4)),
    ):
        found = potential(equation(k), *arguments, backend="cuda", dtype=real)
        assert error(found, potential(equation(k), *arguments)) < max(BOUND[real], 1e-8)
