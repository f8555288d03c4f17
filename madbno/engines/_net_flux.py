"""The net flux N from floating bodies in the open plane, for which u + (N / 2π) ln r tends to 0.

Engines find bounded solutions. So the logarithm is that of a charge within a body, which is taken
off as an incident field is.
"""

from collections.abc import Callable

import numpy as np

from madbno._arrays import Array
from madbno.geometry._data import BoundaryData
from madbno.linalg._blocks import Corrected
from madbno.linalg._maps import LinearMap
from madbno.problem._conditions import Conditions

# Below this share of all the fluxes, or below `tol`, they balance.
_ROUNDING = 1e-12


def takes_net_flux(conditions: Conditions) -> bool:
    """Whether an engine's problem does. Slits alone have no room for the charge."""
    return bool(len(conditions.problem.floating_bodies)) and conditions.problem.has_a_sink


def _weights(conditions: Conditions) -> Array:
    """Those that give N from the data, (n,)."""
    on = conditions.floating * np.abs(conditions.boundary.weights)
    means = (on / on.sum(axis=1, keepdims=True)).sum(axis=0)
    return means + conditions.flux_weights * conditions.rows.slope * ~conditions.is_seam


def net_flux(conditions: Conditions, data: BoundaryData) -> Array | None:
    """N with the batch axes of the data; or None if every row balances."""
    if not takes_net_flux(conditions):
        return None
    weights = _weights(conditions)
    net, gross = data.values @ weights, np.abs(data.values) @ np.abs(weights)
    is_balanced = np.abs(net) <= max(conditions.problem.tol / 10, _ROUNDING) * gross
    return None if is_balanced.all() else net.reshape(data.batch)


def with_net_flux(
    conditions: Conditions, linear: LinearMap, exact: Callable[[BoundaryData], Array]
) -> LinearMap:
    """A map that is right for balanced data, made so for all. `exact` gives one row's results."""
    unit = 1.0 * conditions.floating[:1]
    missing = exact(BoundaryData.plain(unit)) - linear.apply(unit)
    return Corrected(linear, _weights(conditions)[:, None], missing)
