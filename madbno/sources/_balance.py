"""The compatibility condition: where u is held nowhere, the fluxes must balance the sources."""

import numpy as np

from madbno._arrays import Array
from madbno._errors import IllPosedError, place
from madbno.geometry._data import BoundaryData
from madbno.geometry._scan import Missed
from madbno.problem._conditions import Conditions
from madbno.sources._forcing import ParticularTraces


def require_balance(
    conditions: Conditions,
    data: BoundaryData,
    rows: Array,
    particular: ParticularTraces | None,
    missed: Missed | None,
) -> None:
    """Refuse Neumann data (b, n) with a net flux; `rows` numbers them for the message."""
    values = data.values
    weights = conditions.net_fluxes.T
    spans = np.abs(weights) if np.iscomplexobj(weights) or conditions.is_seam.any() else weights
    net = values @ weights
    sizes = (
        np.abs(values)
        if particular is None
        else np.abs(particular.given) + np.abs(particular.given - values)
    )
    unit = conditions.problem.domain.frame.size ** (conditions.problem.domain.dim - 2)
    largest = np.abs(conditions.problem.contrasts).max()
    unit *= largest
    if (taken := data.subtracted) is not None:
        sizes = sizes + np.abs(taken.values)
    allowed = max(conditions.problem.tol, 1e-12) * (sizes @ spans)
    if taken is not None:
        allowed += 10 * taken.error[:, None] * unit
    # Data that the nodes do not resolve have an uncertain integral, and get a warning later.
    if len(doubtful := np.flatnonzero((np.abs(net) > allowed).any(axis=1))):
        allowed[doubtful] += largest * conditions.boundary.doubt(values[doubtful])[:, None]
    if missed is not None:
        allowed += missed.peak @ np.abs(weights)
    if particular is not None:
        allowed += 10 * particular.error[:, None] * unit
    if (bad := np.argwhere(np.abs(net) > allowed)).size:
        row, body = bad[0]
        which = f" in right-hand side {rows[row]}" if rows[-1] else ""
        if not conditions.null_vectors[body].all():
            node = conditions.boundary.nodes[conditions.null_vectors[body].argmax()]
            which += f" on the body at {place(node)}"
        due = "zero" if particular is None and taken is None else "that of the source"
        imbalance = net[row, body] * conditions.problem.media[0].coefficient
        raise IllPosedError(
            f"with ∂u/∂n given on the whole boundary its integral must be {due}, but the imbalance "
            f"is {imbalance:.10g}{which}. Balance the flux, or give u on some part"
        )
