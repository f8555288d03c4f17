"""From right-hand sides to what an engine solves for, with incident fields and floating parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.engines._base import Engine, Field, TotalFieldEngine
from madbno.engines._floating import Floating
from madbno.engines._net_flux import net_flux
from madbno.engines._sharper import sharpened
from madbno.geometry._data import BoundaryData
from madbno.potentials._volume import SourceLike
from madbno.sources._free_fields import FreeField
from madbno.sources._incident import Incident
from madbno.sources._subtraction import IncidentAtNodes
from madbno.summation._densities import broadcast_rows


class Given(NamedTuple):
    """Right-hand sides for u − `offset`, at an engine's nodes and in its units."""

    data: BoundaryData
    f: SourceLike | None
    fields: Sequence[FreeField]
    offset: Array | None  # With batch axes that broadcast to the solutions'.


@dataclass(frozen=True, eq=False)
class Posed:
    """What an engine is to solve, and what is to be added to its solution."""

    data: BoundaryData
    f: SourceLike | None
    incident: Incident | None
    is_real: bool  # Whether u is real, although the incident field is not.
    totals: Array | None  # The fluxes through the floating parts, for each row of the data.
    offset: Array | None

    def __getstate__(self) -> dict[str, object]:
        """A user's function may not pickle, and the solutions have read it."""
        return self.__dict__ | ({"f": None} if callable(self.f) else {})

    def rows(self, batch: tuple[int, ...]) -> tuple[Array, Array]:
        """For each solution of a batch, its row of the data, and that of any incident field."""
        own = () if self.incident is None else self.incident.batch
        return broadcast_rows(self.data.batch, batch), broadcast_rows(own, batch)

    def offsets(self, batch: tuple[int, ...]) -> Array | None:
        """The offset of each solution of a batch, (b,), if any has one."""
        return None if self.offset is None else np.broadcast_to(self.offset, batch).ravel()


class Rung:
    """An engine with its floating parts. If it `may_refine`, a sharper one follows on demand."""

    def __init__(self, engine: Engine, may_refine: bool) -> None:
        self.engine = engine
        self.may_refine = may_refine
        capacitances = engine.capacitances
        self.floating = None if capacitances is None else Floating(engine, capacitances)
        self._sharper: list[Rung | None] = [] if may_refine else [None]

    def sharper(self) -> "Rung | None":
        """The next rung, which has the same nodes; or None if there is no sharper engine.

        Threads may each build it, and all take the first. An interrupt leaves nothing behind.
        """
        if not self._sharper:
            engine = sharpened(self.engine)
            self._sharper.append(None if engine is None else Rung(engine, True))
            del self._sharper[1:]
        return self._sharper[0]

    def upwards(self) -> Iterator["Rung"]:
        """The rungs from here on, each of which is built when it is reached."""
        rung: Rung | None = self
        while rung is not None:
            yield rung
            rung = rung.sharper()

    def posed(self, given: Given) -> Posed:
        """The engine's share of some right-hand sides."""
        data, f, fields, offset = given
        conditions, floating = self.engine.conditions, self.floating
        totals = wanted = net = None
        if floating is not None:
            totals, net = floating.totals(data), net_flux(conditions, data)
            data = floating.grounded(data)
        incident: Incident | None = None
        if fields or net is not None:
            if not self.engine.takes_incident_fields:
                raise ValueError("the paper's recipe takes only an f as its source")
            if isinstance(self.engine, TotalFieldEngine):
                incident = Incident(conditions, fields)
            else:
                incident = IncidentAtNodes(conditions, fields, net)
                data = incident.subtracted(data)
        if floating is not None and totals is not None:
            totals = wanted = totals[broadcast_rows(given.data.batch, data.batch)]
            if isinstance(incident, IncidentAtNodes):
                weights = conditions.floating * conditions.flux_weights
                own = incident.for_sums(True) @ weights.T
                wanted = wanted - own[broadcast_rows(incident.batch, data.batch)]
            batch = data.batch
            data = floating.resolved(data, wanted, f)
            totals = totals[broadcast_rows(batch, data.batch)]
        is_real = incident is not None and incident.is_real and given.data.values.dtype.kind != "c"
        return Posed(data, f, incident, is_real and self._is_real(f), totals, offset)

    def solved(self, posed: Posed) -> Field:
        """The engine's solutions."""
        if isinstance(self.engine, TotalFieldEngine):
            return self.engine.solve_in(posed.incident, posed.data, posed.f)
        return self.engine.solve(posed.data, posed.f)

    def _is_real(self, f: SourceLike | None) -> bool:
        if callable(f):
            f = f(self.engine.volume.nodes[:1].copy())
        return not np.iscomplexobj(f)  # type: ignore[arg-type]
