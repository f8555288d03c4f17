import runpy
from pathlib import Path

import mpmath
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import madbno as mb
from madbno.equations import _lossy
from madbno.equations._bessel import hankel
from madbno.equations._elementary import cis, decay, log, reduce_log
from madbno.equations._equation import kernel_of
from madbno.equations._yukawa import modified_bessel


@numba.njit
def compiled_hankel(x):
    return hankel(x * x, reduce_log(x * x))


@given(st.floats(1e-300, 1e300))
def test_log(x):
    assert log(reduce_log(x), 1.0) == pytest.approx(np.log(x), rel=1e-15, abs=1e-17)


@given(st.floats(0, 1e7))
def test_cis(x):
    assert abs(cis(x, 0.25) - complex(mpmath.expj(x) * mpmath.expjpi(-0.25))) < 3e-15


@given(st.floats(0, 1e300))
def test_decay(x):
    assert decay(x) == pytest.approx(np.exp(-x), rel=1e-15, abs=1e-286)


def test_modified_bessel_functions_to_1e_14():
    xs = np.concatenate([np.geomspace(1e-30, 600, 80), np.linspace(0.5, 5, 46)])
    for x in xs.astype(np.float32).astype(float):
        k0, k1 = modified_bessel(x * x, reduce_log(x * x))
        assert abs(k0 / mpmath.besselk(0, x) - 1) < 1e-14
        assert abs(k1 * x / mpmath.besselk(1, x) - 1) < 1e-14


@given(st.floats(-12, 2.7), st.floats(1e-12, np.pi - 1e-12))
def test_the_hankel_functions_of_a_complex_argument(power, angle):
    k = 10**power * np.exp(1j * angle)
    value, slope, _ = _lossy.lossy_2d(1.0, _lossy.prepare_2d(1.0, k), k)
    exact = mpmath.besselk(0, -1j * k), 1j * k * mpmath.besselk(1, -1j * k)
    for found, times_2_pi in zip((value, slope), exact, strict=True):
        assert abs(2 * np.pi * found / times_2_pi - 1) < 5e-14 + 3e-16 * abs(k)


def test_bessel_functions_to_1e_13():
    # Squares of these are exact, so the test sees the functions and not the rounding of x².
    xs = np.concatenate([np.geomspace(1e-30, 1e6, 150), np.linspace(0.05, 25, 400), [8.0]])
    for x in xs.astype(np.float32).astype(float):
        h0, h1 = compiled_hankel(x)
        exact0, exact1 = complex(mpmath.hankel1(0, x)), complex(mpmath.hankel1(1, x))
        assert abs(h0 - exact0) < 1e-13 * abs(exact0)
        assert abs(h1 * x - exact1) < 1e-13 * abs(exact1)
        if x < 1:  # Here Y dwarfs J.
            assert h0.real == pytest.approx(float(mpmath.besselj(0, x)), rel=1e-13)
            assert h1.real * x == pytest.approx(float(mpmath.besselj(1, x)), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("flags", "file"),
    [([], "madbno/equations/_coefficients.py"), (["--cpp"], "csrc/coefficients.hpp")],
)
def test_the_coefficients_are_what_the_script_writes(flags, file, capsys, monkeypatch):
    root = Path(__file__).parents[2]
    monkeypatch.setattr("sys.argv", ["coefficients.py", *flags])
    runpy.run_path(str(root / "tools/coefficients.py"), run_name="__main__")
    assert capsys.readouterr().out == (root / file).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("k", "kind", "message"),
    [
        (0, ValueError, "use Laplace"),
        (-1.1, ValueError, "positive"),
        (2.5 - 1j, ValueError, "Im k ≥ 0.*take the conjugate"),
        (complex(1, np.inf), ValueError, "finite"),
        (np.nan, ValueError, "finite"),
        (np.inf, ValueError, "finite"),
        (1e-200, ValueError, "between"),
        ("3", TypeError, "real number"),
        (True, TypeError, "real number"),
    ],
)
def test_odd_wavenumbers_are_refused(k, kind, message):
    with pytest.raises(kind, match=message):
        mb.Helmholtz(k)


def test_equations_are_values():
    assert mb.Helmholtz(np.float32(2)) == mb.Helmholtz(2 + 0j) == mb.Helmholtz(np.array(2))
    assert len({mb.Laplace(), mb.Laplace(), mb.Helmholtz(1)}) == 2


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("equation", [mb.Laplace(), mb.Helmholtz(3), mb.Yukawa(2)], ids=repr)
def test_a_kernel_describes_its_own_fundamental_solution(equation, dim):
    kernel = kernel_of(equation, dim).in_units_of(0.5)

    def radial(r):
        return kernel.radial(r * r, kernel.prepare(r * r, kernel.parameter), kernel.parameter)

    value, slope, bend = radial(0.7)
    assert dim * slope + bend == pytest.approx(-kernel.shift * value, abs=1e-14)  # ΔG = −c G
    assert isinstance(value, complex) == kernel.is_complex
    # Far away G′ / G tends to ik − κ.
    value, slope, _ = radial(300.0)
    assert 300 * slope / value == pytest.approx(complex(-kernel.decay, kernel.wavenumber), abs=0.01)
    assert kernel.rate == {"Laplace": 0, "Helmholtz": 1.5, "Yukawa": 1}[type(equation).__name__]
