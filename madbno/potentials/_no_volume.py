"""What stands in for the volume potential where there is none."""

from typing import NoReturn

from madbno._arrays import Array
from madbno.geometry._region import Region
from madbno.potentials._volume import AtTargets, Source, SourceLike, Volume


class NoVolume(Volume):
    """A volume that refuses every source f, for a `reason`."""

    def __init__(self, domain: Region, reason: str) -> None:
        self.domain = domain
        self.tol = 0.0
        self._reason = reason

    @property
    def nodes(self) -> Array:
        self._refuse()

    @property
    def weights(self) -> Array:
        self._refuse()

    def read(self, source: SourceLike, name: str, tol: float, gain: float = 1.0) -> Source:
        self._refuse()

    def at(self, centered: Array) -> AtTargets:
        self._refuse()

    def _refuse(self) -> NoReturn:
        """Raise the error that gives the reason."""
        raise ValueError(self._reason)
