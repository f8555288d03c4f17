"""A record of JSON values and arrays as one file, with no pickle.

The file is a zip archive. `header.json` holds `format`, `version` and the record. In place of an
array it has ``{"array": name}``, where the name is that of a .npy file in the archive.
"""

import json
import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from madbno._arrays import Array
from madbno._files import read_array, replacing
from madbno._memory import require_memory
from madbno.saved._sizes import require_sound

Record = dict[str, Any]
T = TypeVar("T")

_FORMAT = "madbno operator"
_NEWEST = 6

# A user may have packed the archive again. Factors do not shrink by this much.
_MOST_PACKING = 50


@dataclass(frozen=True)
class Joined:
    """Arrays of float64, or of pairs of them, that are saved flat as one, without a joined copy."""

    parts: list[Array]


def write(record: Record, path: Path) -> None:
    """Replace the file, or leave it as it was."""
    arrays: dict[str, Array | Joined] = {}
    header = {"format": _FORMAT, "version": _NEWEST, **_without_arrays(record, (), arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                if isinstance(array, Joined):
                    _write_joined(member, array.parts)
                else:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def _write_joined(member: IO[bytes], parts: list[Array]) -> None:
    shape = (sum(part.nbytes // 8 for part in parts),)
    header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    for part in parts:
        member.write(part.tobytes())


def read(path: Path, build: Callable[[Record], T]) -> T:
    """What `build` makes of the record, or a `ValueError` that says what is wrong with the file."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = _size_of(archive, path.stat().st_size)
                header = json.loads(archive.read("header.json"))
                if header["format"] != _FORMAT or (version := header["version"]) < 1:
                    raise ValueError("its header names another format")
                if version <= _NEWEST:
                    require_memory(size, f"loading {path}", "Load it on a larger machine.")
                    record = _with_arrays(header, archive)
                    require_sound(record, size)
                    return build(record)
        except MemoryError:
            raise
        except Exception as cause:  # Damage can show as almost anything.
            raise ValueError(
                f"{path} is damaged, or is not a saved operator ({type(cause).__name__}: {cause})"
            ) from cause
    raise ValueError(
        f"{path} has format version {version}, and this madbno reads up to {_NEWEST}; "
        "it needs a newer madbno"
    )


def _size_of(archive: zipfile.ZipFile, on_disk: int) -> int:
    """The bytes that the members declare, if a file of this length can hold them."""
    size = sum(member.file_size for member in archive.infolist())
    is_packed = any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist())
    if size > (_MOST_PACKING if is_packed else 1) * on_disk:
        raise ValueError(f"it declares {size:,} bytes, and has {on_disk:,}")
    return size


def _without_arrays(item: Any, keys: tuple[str, ...], arrays: dict[str, Array | Joined]) -> Any:
    """JSON's own values. The arrays are put aside, under the keys that lead to them."""
    if isinstance(item, np.generic):
        item = item.item()
    if isinstance(item, dict):
        return {key: _without_arrays(value, (*keys, key), arrays) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_without_arrays(value, (*keys, str(i)), arrays) for i, value in enumerate(item)]
    if isinstance(item, np.ndarray | Joined) or (
        isinstance(item, float) and not math.isfinite(item)
    ):
        name = "/".join(keys) + ".npy"
        arrays[name] = item if isinstance(item, Joined) else np.asarray(item)
        return {"array": name}
    return item


def _with_arrays(item: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(item, list):
        return [_with_arrays(value, archive) for value in item]
    if not isinstance(item, dict):
        return item
    if "array" not in item:
        return {key: _with_arrays(value, archive) for key, value in item.items()}
    with archive.open(item["array"]) as member:
        array = read_array(member, archive.getinfo(item["array"]).file_size)
        if member.read(1):  # Only reading to the end has the checksum compared.
            raise ValueError(f"{item['array']} is too long")
    return array if array.ndim else array.item()
