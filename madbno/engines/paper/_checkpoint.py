"""The state of an Adam run between two epochs, and its file.

The file is a NumPy .npz archive without pickles. Version 1 holds `version`; `settings` and
`summary`, which identify the run; `history`, the loss of each epoch; `steps`; and for layer i the
arrays `weights_i`, `mean_i` and `square_i` (Adam's two averages) and `best_i`.
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madbno._arrays import Array
from madbno._files import replacing

_VERSION = 1
_BY_LAYER = ("weights", "mean", "square", "best")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Each of the first four has an array for every layer."""

    weights: list[Array]
    mean: list[Array]
    square: list[Array]
    best: list[Array]
    steps: int
    history: Array
    settings: Array  # Those that must not change during a run.
    summary: Array  # Of the training data.

    def write(self, path: Path) -> None:
        """Replace the file, or leave it as it was."""
        arrays = {f"{name}_{i}": a for name in _BY_LAYER for i, a in enumerate(getattr(self, name))}
        arrays |= {
            name: getattr(self, name) for name in ("steps", "history", "settings", "summary")
        }
        with replacing(path) as file:
            np.savez(file, version=_VERSION, **arrays)

    def continued_from(self, path: Path) -> "Checkpoint":
        """What the file holds, if it comes from the run of which this is the start."""
        cure = "Delete it, or give another path"
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                saved = {name: np.asarray(archive[name]) for name in archive.files}
            version = int(saved["version"])
            if version == _VERSION:
                layers = range(sum(name.startswith("weights_") for name in saved))
                weights, mean, square, best = (
                    [saved[f"{name}_{i}"] for i in layers] for name in _BY_LAYER
                )
                rest = saved["history"], saved["settings"], saved["summary"]
                found = Checkpoint(weights, mean, square, best, int(saved["steps"]), *rest)
        except (
            zipfile.BadZipFile,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            NotImplementedError,
        ) as cause:
            raise ValueError(f"{path} is damaged, or no checkpoint ({cause!r}). {cure}") from None
        if version != _VERSION:
            raise ValueError(f"{path} has format version {version}; it needs a newer madbno")
        if not np.array_equal(found.settings, self.settings):
            raise ValueError(f"{path} is from a run with other settings or other nodes. {cure}")
        if not np.allclose(found.summary, self.summary, rtol=1e-4, atol=0):
            raise ValueError(f"{path} is from a run on another problem or other samples. {cure}")
        return found
