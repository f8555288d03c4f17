"""The steps that end every engine's estimate of an error."""

from collections.abc import Callable

import numpy as np

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import Missed
from madbno.problem._rows import Rows
from madbno.sources._forcing import ParticularTraces


def size_and_error(
    rows: Rows,
    data: BoundaryData,
    particular: ParticularTraces | None,
    on_surface: Array,
    at_probes: Array,
    local: Array | float,
    error_for: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """A lower bound on each solution's largest |u|, and its absolute error with the sources'.

    The solution without its sources has the values `on_surface` and `at_probes`, (b, points).
    `error_for` gives its error from its size, and `local` is the part of that which is surely
    reached somewhere. The true u differs from what was found by the error, whichever is larger.
    """
    given = rows.largest_u(data.values)
    found = np.abs(np.hstack([on_surface, at_probes])).max(axis=1)
    error = error_for(np.maximum(given, found))
    if particular is not None:
        given, found = particular.sizes(rows, at_probes, np.maximum(given, found))
        error = error + particular.error
    size = np.maximum.reduce([given, found - error, local - found, found / 100 + 1e-300])
    least, unseen = data.bounds()
    return np.maximum(size, least), error + unseen


def error_of_features(
    missed: Missed, effects: Array, local: Array, at_probes: Callable[[Array], Array]
) -> Array:
    """The error in u from what the nodes miss of functions, where that is more than `local`.

    `effects`, (b, n), are the errors that it causes nearby. The means that are missed act further
    off as data do: `at_probes` solves for those.
    """
    counts = effects > local[:, None]
    errors = (effects * counts).max(axis=1)
    if (some := counts.any(axis=1)).any():
        errors[some] += np.abs(at_probes((missed.mean * counts)[some])).max(axis=1)
    return errors
