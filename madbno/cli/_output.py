"""The files that a solution is written to."""

from pathlib import Path

import numpy as np

from madbno import _plotting
from madbno._arrays import Array
from madbno._files import replacing
from madbno._memory import require_memory
from madbno.cli._expressions import formula
from madbno.geometry._domain import Domain
from madbno.solve._solution import Solution


def grid(domain: Domain, count: int | None) -> Array:
    """Points (count, ..., count, d) over the domain's box, with x along the first axis."""
    if count is None:
        count = 100 if domain.dim == 2 else 30
    if count < 2:
        raise ValueError(f"--grid must be at least 2, not {count}")
    require_memory(100.0 * count**domain.dim, "the grid", "Use a smaller --grid.")
    ticks = (np.linspace(lo, hi, count) for lo, hi in domain._window.T)
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)


def write_array(path: Path, array: Array) -> None:
    """As .npy."""
    with replacing(path) as file:
        np.save(file, array)


def write_table(path: Path, points: Array, u: Array) -> None:
    """A row for each point, and a column or two for each right-hand side."""
    x = points.reshape(-1, points.shape[-1])
    batch, columns = u.shape[: u.ndim - points.ndim + 1], dict(zip("xyz", x.T, strict=False))
    for index in np.ndindex(batch):
        name, values = "u" + "".join(f"_{i}" for i in index), u[index].ravel()
        parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
        columns |= parts if np.iscomplexobj(values) else {name: values}
    with replacing(path) as file:
        table = np.column_stack(list(columns.values()))
        np.savetxt(file, table, "%.17g", ",", header=",".join(columns), comments="")


def write_picture(path: Path, solution: Solution, dim: int, plane: str | None) -> None:
    """Of the first right-hand side."""
    _plotting.require_matplotlib()
    from matplotlib.figure import Figure

    is_surface, figure = dim == 3 and plane is None, Figure(figsize=(7, 5.2), layout="constrained")
    ax, first = (
        figure.add_subplot(projection="3d" if is_surface else None),
        (0,) * np.ndim(solution.error),
    )
    axis, _, level = (plane or "").partition("=")
    where = (axis, formula(level, 0)) if level else plane
    solution.plot(ax, kind="boundary" if is_surface else "field", plane=where, index=first)  # type: ignore[arg-type]
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)
