"""Derivatives by the vertices of a polygon, against differences and the laws of scaling."""

import numpy as np
import pytest

import madbno as mb

torch = pytest.importorskip("torch")

ELL = np.array([(0, 0), (2, 0), (2, 1), (1, 1.1), (0.9, 2), (0, 2)], float)
FLAT = np.array([(0, 0), (1, 0), (2, 0), (2, 1), (0, 1.2)], float)
KITE = np.array([(0, -0.5), (-0.4, 0), (0, 0.6), (0.3, 0.1)])  # Clockwise.


def named(*names):
    return lambda x: mb.polygon(x, names)


def wave(x):
    return np.sin(x[:, 0] + 2 * x[:, 1])


CASES = {
    "torsion": (ELL, (mb.Laplace(), 0, -2), {}),
    "functions": (ELL, (mb.Yukawa(2), wave, wave), {"at": (0.5, 0.6)}),
    "resistor": (
        ELL,
        (mb.Laplace(), {"in": 1, "out": 0, "wall": 0}),
        {
            "flux": "in",
            "neumann": "wall",
            "shape": named(*["wall", "in", "wall", "wall", "out", "wall"]),
        },
    ),
    "half an electrode": (
        FLAT,
        (mb.Laplace(), {"in": wave, "out": 0, "wall": wave}),
        {"flux": "out", "neumann": "wall", "shape": named(*["in", "wall", "wall", "out", "wall"])},
    ),
    "fin": (
        FLAT,
        (mb.Yukawa(1), {"hot": 1, "air": wave}),
        {"flux": "air", "robin": {"air": 3}, "shape": named(*["air", "air", "air", "air", "hot"])},
    ),
    "side of a square": (
        FLAT,
        (mb.Laplace(), wave),
        {"flux": "a", "shape": named(*["b", "a", "a", "b", "b"])},
    ),
    "cable": (
        KITE,
        (mb.Laplace(), {"boundary": 1, "shield": 0}),
        {"flux": "shield", "shape": lambda x: mb.disk((0, 0), 0.7, "shield") - mb.polygon(x)},
    ),
    "scatterer": (
        KITE,
        (mb.Helmholtz(4), 0, mb.PlaneWave((1, 0))),
        {"at": (1, 0.3), "neumann": "boundary", "shape": lambda x: mb.polygon(x).exterior()},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_derivative_agrees_with_differences(name):
    vertices, problem, options = CASES[name]

    def result(x):
        return (mb.nn.of_polygon(x, *problem, **options) * (1 + 2j)).real

    x = torch.tensor(vertices, requires_grad=True)
    result(x).backward()
    step = 1e-3 * torch.tensor(np.random.default_rng(1).uniform(-1, 1, vertices.shape))
    near, far = (result(x.detach() + k * step) - result(x.detach() - k * step) for k in (1, 2))
    scale = (x.grad * step).abs().sum()
    assert abs((x.grad * step).sum() - (8 * near - far) / 12) < 1e-6 * scale


def test_torsion_grows_as_the_fourth_power_and_does_not_feel_a_shift():
    x = torch.tensor(ELL, dtype=torch.float32, requires_grad=True)
    value = mb.nn.of_polygon(x, mb.Laplace(), 0, -2)
    value.backward()
    assert value.dtype == x.grad.dtype == torch.float32
    assert (x.grad * x).sum().item() == pytest.approx(4 * value.item(), rel=1e-6)
    assert x.grad.sum(dim=0).abs().max() < 1e-6


def test_an_infinite_derivative_warns():
    x = torch.tensor(FLAT, requires_grad=True)
    shape = named(*["a", "b", "b", "b", "b"])
    with pytest.warns(mb.AccuracyWarning) as caught:
        mb.nn.of_polygon(x, mb.Laplace(), {"a": 1, "b": 0}, flux="a", shape=shape).backward()
    assert any("derivative by the vertices" in str(own.message) for own in caught)


def test_what_has_no_derivative_is_refused():
    x = torch.tensor(KITE, requires_grad=True)
    with pytest.raises(TypeError, match="of_polygon by the shape"):
        mb.polygon(x)
    with pytest.raises(TypeError, match="numbers or functions"):
        mb.nn.of_polygon(x, mb.Laplace(), np.zeros(100))
    with pytest.raises(ValueError, match="point within the domain"):
        mb.nn.of_polygon(x, mb.Laplace(), 0, at=(5, 5))
    with pytest.raises(mb.GeometryError, match="not on the boundary"):
        mb.nn.of_polygon(x, mb.Laplace(), 1, shape=lambda x: mb.polygon(2 * x)).backward()
