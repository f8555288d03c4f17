"""Two stand-in GPUs, for `pytest -p stand_in` on Linux.

Numba's dispatcher, its device arrays and NVIDIA's compiler run as they would on a GPU, and talk to
`driver.cpp` in place of the driver. What that launches is the LLVM code from which the PTX was
made, compiled for the host. So it checks types, arguments, indices, barriers and the choice of
device. It counts calls, and knows nothing of speed, of warps, or of how a GPU rounds.
"""

import contextlib
import ctypes
import os
import re
import subprocess
import tempfile
from pathlib import Path

import llvmlite.binding as llvm
import numba

COUNTED = ("allocations", "uploads", "downloads", "launches", "waits for the device")

# The compiled kernels, whose code lives as long as these do.
_engines = []


def pytest_load_initial_conftests():
    """Build the driver and put it in place, before Numba has looked for one."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "libcuda.so.1"))
        # The fortified `longjmp` refuses to change stacks.
        flags = "-std=c++17 -O1 -Wall -Wextra -Wconversion -Werror -U_FORTIFY_SOURCE -shared -fPIC"
        source = Path(__file__).with_name("driver.cpp")
        command = [os.environ.get("CXX", "c++"), *flags.split(), source, "-ldl", "-o", path]
        subprocess.run([*command, "-Wl,-soname,libcuda.so.1"], check=True)
        # Whoever now asks for libcuda.so.1 gets the one that is loaded.
        driver = ctypes.CDLL(path)
        numba.config.CUDA_DRIVER = path
        from numba import cuda
        from numba.cuda.dispatcher import _Kernel

        assert [gpu.name[:8] for gpu in cuda.gpus] in (["Stand-in"] * 2, [b"Stand-in"] * 2)

    bind = _Kernel.bind

    def bind_for_the_host(kernel):
        bind(kernel)
        entry, kinds = _for_the_host(kernel.entry_name, kernel._codelibrary.llvm_strs, driver)
        driver.stand_in_register(kernel.entry_name.encode(), ctypes.c_void_p(entry), kinds.encode())

    _Kernel.bind = bind_for_the_host


@contextlib.contextmanager
def counted():
    """A dict that gets how often each of `COUNTED` happened within, and the streams in use."""
    driver = ctypes.CDLL("libcuda.so.1")
    counts = (ctypes.c_long * len(COUNTED)).in_dll(driver, "stand_in_counts")
    streams = ctypes.c_uint64.in_dll(driver, "stand_in_streams")
    counts[:], streams.value, found = [0] * len(COUNTED), 0, {}
    yield found
    found.update(zip(COUNTED, counts, strict=True))
    found["streams"] = {stream for stream in range(64) if streams.value >> stream & 1}


def _for_the_host(name, texts, driver):
    """The address of a function that runs one thread, and a letter for each of its parameters."""
    module, *others = (llvm.parse_assembly(_without_nvvm(text)) for text in texts)
    for other in others:
        module.link_in(other)
    types = [str(argument.type) for argument in module.get_function(name).arguments]
    module.link_in(llvm.parse_assembly(_unpacking(name, types)))

    libm = ctypes.CDLL("libm.so.6")
    for function in module.functions:
        if function.is_declaration and not function.name.startswith("llvm."):
            short = function.name.removeprefix("__nv_")
            found = getattr(driver, f"stand_in_{short}", None) or getattr(libm, short)
            llvm.add_symbol(function.name, ctypes.cast(found, ctypes.c_void_p).value)

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(opt=1)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    # The threads run one by one, so a light optimisation saves more time than it takes.
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes.getModulePassManager().run(module, passes)
    _engines.append(llvm.create_mcjit_compiler(module, machine))
    _engines[-1].finalize_object()
    kinds = "".join("p" if kind.startswith("ptr") or "*" in kind else "v" for kind in types)
    return _engines[-1].get_function_address("one_thread"), kinds


def _without_nvvm(text):
    """The code with the GPU's registers and barriers as calls to the driver."""
    from numba.cuda.cudadrv import nvvm

    text = nvvm.llvm_replace(text)  # It writes out the atomic operations.
    text = re.sub(r"(?m)^(target (triple|datalayout)|!nvvm).*$|\bptx_kernel\b", "", text)
    for name, bits in (("float", 32), ("double", 64)):
        own = f"@__nv_rough_inverse_root{bits}"
        text, count = re.subn(rf'asm +"rsqrt\.approx\.ftz\.f{bits} [^"]*", "[^"]*"\s*', own, text)
        text += f"\ndeclare {name} {own}({name})\n" * bool(count)
    text = re.sub(r"llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x", r"__nv_\1", text)
    text = re.sub(r"llvm\.nvvm\.read\.ptx\.sreg\.(tid|ctaid)\.([yz])", r"__nv_\1_\2", text)
    return re.sub(r"llvm\.nvvm\.barrier[.\w]*", "__nv_barrier", text)


def _unpacking(name, types):
    """A function that calls the kernel with what an array of pointers points to."""
    lines = [f'declare void @"{name}"({", ".join(types)})', "define void @one_thread(ptr %all) {"]
    for i, kind in enumerate(types):
        lines += [
            f"%slot{i} = getelementptr ptr, ptr %all, i32 {i}",
            f"%address{i} = load ptr, ptr %slot{i}",
            f"%value{i} = load {kind}, ptr %address{i}",
        ]
    values = ", ".join(f"{kind} %value{i}" for i, kind in enumerate(types))
    return "\n".join([*lines, f'call void @"{name}"({values})', "ret void", "}"])
