"""The files that a solution is written to."""

from pathlib import Path

import numpy as np

from madbno._arrays import Array, named_fields
from madbno._files import replacing
from madbno._memory import require_memory
from madbno.api._domain import Domain, region_of
from madbno.api._solution import Solution
from madbno.io import _plotting


def grid(domain: Domain, count: int | None) -> Array:
    """Points (count, ..., count, d) over the domain's box, with x along the first axis."""
    if count is None:
        count = 100 if domain.dim == 2 else 30
    if count < 2:
        raise ValueError(f"--grid must be at least 2, not {count}")
    require_memory(100.0 * count**domain.dim, "the grid", "Use a smaller --grid.")
    ticks = (np.linspace(lo, hi, count) for lo, hi in region_of(domain).window.T)
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)


def write_array(path: Path, array: Array) -> None:
    """Write an array as .npy."""
    with replacing(path) as file:
        np.save(file, array)


def write_points(path: Path, points: Array) -> None:
    """Write points (m, d) as .npy, or as a table."""
    if path.suffix.lower() == ".csv":
        write_table(path, points, np.zeros((0, len(points))))
    else:
        write_array(path, points)


def write_text(path: Path, text: str) -> None:
    """Write one line."""
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


def write_table(path: Path, points: Array, u: Array, is_vector: bool = False) -> None:
    """A row for each point, and a column for each real component of each right-hand side."""
    x = points.reshape(-1, points.shape[-1])
    batch = u.shape[: u.ndim - points.ndim + 1 - is_vector]
    columns = dict(zip("xyz", x.T, strict=False))
    if is_vector:
        for name, own in named_fields("u", u.reshape(batch + x.shape), 2).items():
            columns |= {f"{name}_{axis}": each for axis, each in zip("xyz", own.T, strict=False)}
    else:
        columns |= named_fields("u", u.reshape(*batch, len(x)), 1)
    with replacing(path) as file:
        table = np.column_stack(list(columns.values()))
        np.savetxt(file, table, "%.17g", ",", header=",".join(columns), comments="")


def write_picture(
    path: Path, solution: Solution, dim: int, plane: tuple[str, float] | None, scattered: bool
) -> None:
    """Draw the first solution of a batch to a file."""
    _plotting.require_matplotlib()
    from matplotlib.figure import Figure

    is_surface = dim == 3 and plane is None
    figure = Figure(figsize=(7, 5.2), layout="constrained")
    ax = figure.add_subplot(projection="3d" if is_surface else None)
    first = (0,) * np.ndim(solution.error)
    solution.plot(
        ax,
        kind="boundary" if is_surface else "field",
        plane=plane,
        index=first,
        scattered=scattered,
    )
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)
