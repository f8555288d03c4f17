"""Writing a file whole or not at all, and reading an array only if all of it is there."""

import contextlib
import errno
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` once it is complete."""
    given = path
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "this is a folder or a device, and not a file", str(given))
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        error.filename = str(given)
        raise
    finally:
        draft.unlink(missing_ok=True)


def read_array(file: IO[bytes], size: int) -> NDArray[Any]:
    """The array in a .npy file of so many bytes. NumPy would allocate whatever its header says."""
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if (needed := math.prod(shape) * dtype.itemsize) > size:
        raise ValueError(f"an array of shape {shape} takes {needed:,} bytes, and has {size:,}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
