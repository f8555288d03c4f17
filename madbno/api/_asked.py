"""A user's arguments of `solve`, kept for the results that need an engine on the user's mesh."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._torch import is_tensor
from madbno.api._hosted import Hosted
from madbno.engines._base import Engine, UserField
from madbno.geometry._mesh_data import MeshData
from madbno.problem._conditions import Conditions
from madbno.sources._incident import boundary_data

# A function is compared with what it was at about so many points.
_SAMPLES = 256


class Asked:
    """It has copies of the arrays. A function must still give what it gave for the `engine`."""

    def __init__(self, hosted: Hosted, engine: Engine, data: Any, source: Any) -> None:
        self._hosted = hosted
        self._engine = engine
        self._data, self._source = _copied(data), _copied(source)
        self._samples: list[Array] | None = self._sampled()
        self._solved: tuple[Conditions, UserField, bool] | None = None

    def __getstate__(self) -> dict[str, object]:
        """A function may not pickle."""
        lost = {"_data": None, "_source": None, "_samples": None}
        return self.__dict__ | (lost if self._samples else {})

    def solved(self) -> tuple[Conditions, UserField]:
        """The solutions on the mesh, and their engine's conditions."""
        if self._solved is None:
            self._require_unchanged()
            engine, data, source, may_jump = self._hosted.posed(self._data, self._source)
            field = engine.solve(boundary_data(engine.conditions, data), source)
            assert isinstance(field, UserField)
            self._solved = engine.conditions, field, may_jump
        return self._solved[:2]

    def trace(self, is_flux: bool) -> Array:
        """That of those solutions, at the operator's own nodes."""
        self._require_unchanged()
        return self._hosted.trace(self.solved()[1], self._data, is_flux)

    def fluxes(self, kind: type[MeshData]) -> Array:
        """Those of the vertices or of the cells."""
        field = self.solved()[1]
        assert self._solved is not None
        return self._hosted.fluxes(field, kind, self._solved[2])

    def _sampled(self) -> list[Array]:
        boundary, calls = self._engine.conditions.boundary, []
        for part, own in (
            self._data.items() if isinstance(self._data, dict) else [(None, self._data)]
        ):
            if callable(own):
                calls.append(
                    (own, boundary.nodes if part is None else boundary.nodes[boundary.mask(part)])
                )
        terms = self._source if isinstance(self._source, list) else [self._source]
        calls += [(own, self._engine.volume.nodes) for own in terms if callable(own)]
        return [np.array(own(x[:: 1 + len(x) // _SAMPLES].copy())) for own, x in calls]

    def _require_unchanged(self) -> None:
        if self._samples is None or not all(map(np.array_equal, self._samples, self._sampled())):
            raise ValueError(
                "this result needs the functions that solve was given, and those have changed or "
                "were left behind by pickle. Read it sooner, or give arrays"
            )


def _copied(argument: Any) -> Any:
    if isinstance(argument, Mapping):
        return {key: _copied(value) for key, value in argument.items()}
    if type(argument) in (list, tuple):
        return list(map(_copied, argument))
    if isinstance(argument, MeshData):
        return type(argument)(_copied(argument.values))
    if is_tensor(argument):
        return argument.numpy(force=True).copy()
    return copy.copy(argument) if isinstance(argument, np.ndarray) else argument
