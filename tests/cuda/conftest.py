"""Every kernel that a test launches must also fit in a GPU's registers."""

import re
import subprocess
from pathlib import Path

import psutil
import pytest
from numba import cuda

from madbno.summation import _cuda_compile

_checked = set()


def assembled(ptx, folder):
    """The report of the assembler that belongs to the compiler in use. An older one would fail."""
    arch = re.search(r"\.target (sm_\d+)", ptx)[1]
    if getattr(cuda, "implementation", None) == "NVIDIA":
        from cuda.core import Linker, LinkerOptions, ObjectCode

        options = LinkerOptions(arch=arch, ptxas_options=["-v"], verbose=True, no_cache=True)
        linker = Linker(ObjectCode.from_ptx(ptx.encode()), options=options)
        linker.link("cubin")
        return linker.get_info_log()

    nvvm = next(each.path for each in psutil.Process().memory_maps() if "libnvvm" in each.path)
    beside = (toolkit / "bin/ptxas" for toolkit in Path(nvvm).parents)
    ptxas = next((path for path in beside if path.exists()), "ptxas")
    (folder / "kernel.ptx").write_text(ptx)
    command = [ptxas, "-v", f"-arch={arch}", "kernel.ptx", "-o", "kernel.cubin"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr


@pytest.fixture(autouse=True)
def compiled(monkeypatch, tmp_path):
    """A function that gives the PTX of the kernels of a name that were launched in this test."""
    launched, jitted = set(), _cuda_compile._jitted
    monkeypatch.setattr(_cuda_compile, "_jitted", lambda f: launched.add(f) or jitted(f))

    def ptx_of(name=None):
        chosen = [jitted(f) for f in launched if name in (None, f.__name__)]
        return [kernel.inspect_asm(types) for kernel in chosen for types in kernel.overloads]

    yield ptx_of
    for ptx in set(ptx_of()) - _checked:
        _checked.add(ptx)
        report = assembled(ptx, tmp_path)
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report
