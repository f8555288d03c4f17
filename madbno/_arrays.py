"""Array types, and the checks that input passes once, at the public surface."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)

# Squared distances must not overflow.
_LARGEST_COORDINATE = 1e150


def frozen(array: Array) -> Array:
    """Make an array of our own read-only, and return it."""
    array.flags.writeable = False
    return array


def is_on_device(values: object) -> bool:
    """Whether something is an array on a GPU."""
    # torch raises an error from the interface of a tensor that needs a gradient.
    if isinstance(is_cuda := getattr(values, "is_cuda", None), bool):
        return is_cuda
    return hasattr(values, "__cuda_array_interface__")


def as_numbers(values: ArrayLike, name: str, error: type[ValueError] = ValueError) -> Array:
    """A float64 or complex128 array, which may still hold NaN."""
    if not isinstance(values, np.ndarray) and is_on_device(values):
        raise TypeError(f"{name} is on a GPU, but is needed on the host here")
    if getattr(values, "requires_grad", False):
        raise TypeError(
            f"{name} is a tensor that needs a gradient. Detach it; or for derivatives see "
            "madbno.nn: Field by the data, and of_polygon by the shape"
        )
    if np.ma.is_masked(values):
        raise error(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(values)
    except ValueError as cause:
        raise error(f"{name} is not a rectangular array of numbers: {cause}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be numbers, not {type(values).__name__} ({array.dtype})")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def as_finite(values: ArrayLike, name: str, error: type[ValueError] = ValueError) -> Array:
    """A float64 or complex128 array without NaN or infinity."""
    array = as_numbers(values, name, error)
    finite = np.isfinite(array)
    if not finite.all():
        index = tuple(int(i) for i in np.argwhere(~finite)[0])
        kind = "NaN" if np.isnan(array[index]) else "infinity"
        where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise error(f"{name} must be finite, but there is {kind}{where}")
    return array


def as_points(
    points: ArrayLike, name: str, dims: tuple[int, ...], error: type[ValueError] = ValueError
) -> Array:
    """A contiguous, finite (n, d) array, with d one of `dims`."""
    array = as_numbers(points, name, error)
    if array.shape == (0,):
        array = array.reshape(0, dims[0])
    if array.ndim != 2 or array.shape[1] not in dims:
        shapes = " or ".join(f"(n, {d})" for d in dims)
        raise error(f"{name} must have shape {shapes}, not {array.shape}")
    if array.dtype.kind == "c":
        raise error(f"{name} must be real coordinates, not complex numbers")
    if array.size and not -_LARGEST_COORDINATE <= array.min() <= array.max() <= _LARGEST_COORDINATE:
        as_finite(array, name, error)
        raise error(f"{name} must have coordinates below {_LARGEST_COORDINATE:g}")
    return np.require(array, float, ["C", "A"])


def as_targets(points: ArrayLike, name: str, dim: int) -> tuple[Array, tuple[int, ...]]:
    """Points of shape (..., d) as an (m, d) array, and the shape that their results take."""
    array = as_numbers(points, name)
    if array.ndim and array.shape[-1] == dim:
        return as_points(array.reshape(-1, dim), name, (dim,)), array.shape[:-1]
    return as_points(array, name, (dim,)), (0,)


def as_positive(value: object, name: str, error: type[ValueError] = ValueError) -> float:
    """A finite, positive float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not 0 < float(value) < np.inf:
        raise error(f"{name} must be positive and finite, not {value}")
    return float(value)


def as_count(value: object, name: str) -> int:
    """A positive integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def as_tolerance(tol: object) -> float:
    """A relative tolerance."""
    value = as_positive(tol, "tol")
    if value >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, not {tol}")
    return value


def norms(vectors: Array) -> Array:
    """Euclidean lengths along the last axis."""
    return np.sqrt(dots(vectors, vectors))


def dots(a: Array, b: Array) -> Array:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def largest_of_rows(rows: Array) -> Array:
    """The largest absolute value in each row, or 0 if it is empty. Real rows need no copy."""
    if np.iscomplexobj(rows):
        return np.abs(rows).max(axis=1, initial=0.0)
    return np.maximum(rows.max(axis=1, initial=0.0), -rows.min(axis=1, initial=0.0))


def named_fields(name: str, values: Array, ndim: int) -> dict[str, Array]:
    """A batch of fields with `ndim` axes as real ones, named as ``u_2`` or ``u_2_real``."""
    fields = dict[str, Array]()
    for index in np.ndindex(values.shape[:-ndim]):
        key = name + "".join(f"_{i}" for i in index)
        field = values[index]
        parts = {f"{key}_real": field.real, f"{key}_imag": field.imag}
        fields |= parts if np.iscomplexobj(field) else {key: field}
    return fields


def as_complex(results: Array) -> Array:
    """Join results that were found for real parts (the first half) and for imaginary parts."""
    return results[: len(results) // 2] + 1j * results[len(results) // 2 :]


def times_real(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, without NumPy's complex copy of a real matrix for complex rows."""
    if np.iscomplexobj(matrix) or not np.iscomplexobj(rows):
        return rows @ matrix
    if rows.ndim == 2 and len(rows) == 1:  # BLAS would copy the matrix for two rows.
        return rows.real.copy() @ matrix + 1j * (rows.imag.copy() @ matrix)
    return as_complex(np.concatenate([rows.real, rows.imag]) @ matrix)


def cross(a: Array, b: Array) -> Array:
    """a × b in 2D."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def real_if_possible(values: Array) -> Array:
    """The values, in a real type if none has an imaginary part."""
    return values if values.imag.any() else values.real.copy()


def spiral(count: int) -> Array:
    """Directions that are spread evenly: Fibonacci's lattice on the sphere."""
    z = 1 - (2 * np.arange(count) + 1) / count
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
