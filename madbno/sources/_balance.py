"""The compatibility condition: where u is held nowhere, the fluxes must balance the sources."""

from collections.abc import Sequence

import numpy as np

from madbno._arrays import Array
from madbno._errors import IllPosedError, place
from madbno.geometry._data import BoundaryData
from madbno.geometry._region import listed
from madbno.geometry._scan import Missed
from madbno.problem._conditions import Conditions
from madbno.sources._forcing import ParticularTraces

# An imbalance of so many times the tolerance of floating parts' fluxes is no error of the user's.
IMBALANCE = 3.0


def require_balance(
    conditions: Conditions,
    data: BoundaryData,
    rows: Array,
    particular: ParticularTraces | None,
    missed: Missed | None,
    charges: tuple[Array, Array] | None = None,
) -> None:
    """Refuse Neumann data (b, n) with a net flux; `rows` numbers them for the message.

    `charges` are the sums of any that the data do not hold, and of their sizes, (b, bodies).
    """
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
    if charges is not None:
        net, allowed = net + charges[0], allowed + conditions.problem.tol * charges[1]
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
        has_charges = taken is not None or (charges is not None and charges[1].any())
        due = "zero" if particular is None and not has_charges else "that of the source"
        imbalance = net[row, body] * conditions.problem.media[0].coefficient
        raise IllPosedError(
            f"with ∂u/∂n given on the whole boundary its integral must be {due}, but the imbalance "
            f"is {imbalance:.10g}{which}. Balance the flux, or give u on some part"
        )


def require_floating_balance(
    conditions: Conditions, values: Array, totals: Array, net: Array, gross: Array
) -> None:
    """Refuse a net flux of data and charges from a body that only floating parts hold."""
    problem = conditions.problem
    on = problem.floating_bodies[:, conditions.boundary.piece]
    parts = on @ conditions.floating.T > 0
    weights = (on * conditions.flux_weights * conditions.rows.slope).T
    net = net + values @ weights + totals @ parts.T
    scale = gross + np.abs(values) @ np.abs(weights) + np.abs(totals) @ parts.T
    scale += (
        conditions.rows.largest_u(values)[:, None]
        * (on @ conditions.boundary.weights)
        / problem.domain.frame.size
    )
    doubt = conditions.boundary.doubt(values * conditions.rows.slope)[:, None]
    refuse_floating_imbalance(
        problem.floating, parts, net, IMBALANCE * max(problem.tol, 1e-12) * scale + doubt
    )


def refuse_floating_imbalance(
    names: Sequence[str], parts: Array, net: Array, allowed: Array
) -> None:
    """Raise if a net flux (b, bodies) is too large. Each body's floating parts are marked."""
    if (bad := np.argwhere(np.abs(net) > allowed)).size:
        row, body = bad[0]
        which = f" in right-hand side {row}" if len(net) > 1 else ""
        own = listed(np.compress(parts[body], names).tolist())
        raise IllPosedError(
            f"with u given nowhere, the fluxes through {own} must balance any others and the "
            f"sources, but the imbalance is {net[row, body]:.6g}{which}. "
            "Balance them, or give u on some part"
        )
