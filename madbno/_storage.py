"""Objects as one file of arrays and JSON, with no pickle.

The file is a zip archive. `header.json` holds `format`, `version`, `root` and `objects`, and
`arrays/<i>.npy` are NumPy arrays. Each object has a `kind` and the `fields` that its kind lists.
A value is JSON's own, or a dict whose one key says what it is; see `_Writer.value`.
"""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from madbno._arrays import Array
from madbno._files import replacing
from madbno._memory import require_memory

_FORMAT, VERSION = "madbno operator", 1


@dataclass(frozen=True)
class Kind:
    """A class that may be saved. Only these are ever made from a file."""

    type: type
    fields: list[str]
    if_built: list[str]  # Cached, but not to be worked out again by another version.


KINDS: dict[str, Kind] = {}


def save(root: object, path: Path) -> None:
    """Replace the file, or leave it as it was."""
    writer = _Writer()
    header = {"format": _FORMAT, "version": VERSION, "root": writer.value(root)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        text = json.dumps(header | {"objects": writer.objects})
        archive.writestr(zipfile.ZipInfo("header.json"), text)
        for i, array in enumerate(writer.arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{i}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: Path) -> object:
    """What `save` wrote, or a `ValueError` that says what is wrong with the file."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                require_memory(size, f"loading {path}", "Load it on a larger machine.")
                header = json.loads(archive.read("header.json"))
                if header["format"] != _FORMAT or (version := header["version"]) < 1:
                    raise ValueError("its header names another format")
                if version <= VERSION:
                    return _Reader(archive, header["objects"]).value(header["root"])
        except MemoryError:
            raise
        except Exception as cause:  # Damage can show as almost anything.
            raise ValueError(f"{path} is damaged, or is not a saved operator ({cause!r})") from None
    raise ValueError(
        f"{path} has format version {version}, and this madbno reads up to {VERSION}; "
        "it needs a newer madbno"
    )


class _Writer:
    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[Array] = []
        self._names = {kind.type: name for name, kind in KINDS.items()}
        self._seen: dict[int, tuple[object, dict[str, int]]] = {}

    def value(self, item: Any) -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if type(item) in (list, tuple):
            return {type(item).__name__: [self.value(member) for member in item]}
        if isinstance(item, slice):
            return {"slice": [self.value(item.start), self.value(item.stop)]}
        if isinstance(item, np.dtype):
            return {"dtype": item.name}
        if sparse.issparse(item):
            rows = sparse.csr_array(item)
            return {
                "sparse": [
                    self.value(a) for a in (rows.data, rows.indices, rows.indptr, rows.shape)
                ]
            }
        if id(item) not in self._seen:
            self._seen[id(item)] = item, self._stored(item)
        return self._seen[id(item)][1]

    def _stored(self, item: Any) -> dict[str, int]:
        if isinstance(item, np.ndarray):
            self.arrays.append(item)
            return {"array": len(self.arrays) - 1}
        if type(item) not in self._names:
            raise TypeError(
                f"the operator holds a {type(item).__name__}, which cannot be saved as arrays. "
                "One from a trainer of your own can only be pickled"
            )
        kind = KINDS[name := self._names[type(item)]]
        names = [*kind.fields, *(field for field in kind.if_built if field in vars(item))]
        fields = {field: self.value(getattr(item, field)) for field in names}
        self.objects.append({"kind": name, "fields": fields})
        return {"object": len(self.objects) - 1}


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, objects: list[dict[str, Any]]) -> None:
        self._archive, self._arrays, self._objects = archive, dict[int, Array](), list[object]()
        for entry in objects:
            kind, fields = KINDS[entry["kind"]], entry["fields"]
            if set(fields) - set(kind.if_built) != set(kind.fields):
                raise ValueError(f"a {entry['kind']} has the wrong fields")
            values = {name: self.value(field) for name, field in fields.items()}
            if issubclass(kind.type, tuple):
                item: object = kind.type(**values)
            else:
                vars(item := object.__new__(kind.type)).update(values)
            self._objects.append(item)

    def value(self, item: Any) -> Any:
        if not isinstance(item, dict):
            return item
        ((tag, content),) = item.items()
        if tag == "object":
            return self._objects[content]
        if tag == "array":
            if content not in self._arrays:
                self._arrays[content] = self._array(f"arrays/{content}.npy")
            return self._arrays[content]
        if tag == "dtype":
            return np.dtype({"float64": float, "complex128": complex}[content])
        members = [self.value(member) for member in content]
        if tag == "sparse":
            return sparse.csr_array(tuple(members[:3]), members[3])
        return slice(*members) if tag == "slice" else {"list": list, "tuple": tuple}[tag](members)

    def _array(self, name: str) -> Array:
        with self._archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # Only reading to the end has the checksum compared.
                raise ValueError(f"{name} is too long")
        return array
