"""Builds the C++ extensions; everything else is in pyproject.toml.

MADBNO_BUILD=strict turns warnings into errors, and MADBNO_BUILD=check does so without optimising.
MADBNO_BUILD=sanitize also adds the address and undefined-behaviour sanitizers, and runs the 8-lane
kernels on AVX2, so that any x86-64 machine tests them.
"""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

MODE = os.environ.get("MADBNO_BUILD", "")
IS_X86 = sysconfig.get_platform().endswith("x86_64")

# No -ffast-math: it would undo argument reductions, and change the host's handling of subnormals.
FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-ffp-contract=fast",
    "-fvisibility=hidden",
    "-pthread",
    "-Wno-psabi",
]
# The vector kernels read one scratch space as doubles, vectors and packs.
HOT = ["-fno-strict-aliasing"]
LINK = ["-pthread"]
LEVELS = {"baseline": (2, [])}
if IS_X86:
    FLAGS += ["-DMADBNO_X86"]
    LEVELS |= {"avx2": (4, ["-mavx2", "-mfma"]), "avx512": (8, ["-mavx512f", "-mfma"])}
if MODE in ("strict", "check", "sanitize"):
    FLAGS += ["-Wall", "-Wextra", "-Wshadow", "-Werror"]
if MODE == "check":
    FLAGS += ["-O0"]
if MODE == "sanitize":
    LINK += ["-fsanitize=address,undefined"]
    FLAGS += [*LINK, "-fno-sanitize-recover=all", "-O1", "-g1", "-D_GLIBCXX_ASSERTIONS"]
    # These checks would force every vector temporary into memory: a hundred times slower.
    HOT += ["-fno-sanitize-address-use-after-scope", "-fno-sanitize=null,object-size,vptr"]
    if IS_X86:
        FLAGS += ["-DMADBNO_EMULATE_AVX512"]
        LEVELS["avx512"] = (8, LEVELS["avx2"][1])


def extension(name: str, folder: str) -> Extension:
    """The module that is made of a folder's files."""
    sources, headers = (sorted(map(str, Path(folder).glob(f"*.{end}"))) for end in ("cpp", "hpp"))
    return Extension(name, sources, depends=headers)


class BuildLevels(build_ext):
    """Compiles the hot file once for each instruction level, and the files in parallel."""

    def finalize_options(self) -> None:
        """Build the modules side by side too, since each ends on one long file."""
        super().finalize_options()
        self.parallel = self.parallel or True

    def build_extension(self, ext: Extension) -> None:
        """Compile every object, and link them."""
        hot = next((source for source in ext.sources if Path(source).name == "hot.cpp"), "")
        jobs = [(source, "", []) for source in ext.sources if source != hot]
        for name, (lanes, flags) in LEVELS.items() if hot else ():
            jobs.append(
                (hot, name, [*HOT, f"-DMADBNO_LEVEL={name}", f"-DMADBNO_LANES={lanes}", *flags])
            )
        includes = ["-isystem", pybind11.get_include()]

        def compile_one(source: str, folder: str, flags: list[str]) -> str:
            output = os.path.join(self.build_temp, folder)
            return self.compiler.compile([source], output, extra_postargs=FLAGS + includes + flags)[
                0
            ]

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_one, *zip(*jobs, strict=True)))
        path = self.get_ext_fullpath(ext.name)
        self.compiler.link_shared_object(objects, path, extra_postargs=LINK, target_lang="c++")


setup(
    ext_modules=[
        extension("madbno.summation._fmm", "csrc"),
        extension("madbno.geometry._2d._native", "csrc/outline"),
        extension("madbno.linalg._native", "csrc/linalg"),
        extension("madbno.linalg._interpolation", "csrc/nested"),
        extension("madbno.potentials._3d._native", "csrc/elements"),
    ],
    cmdclass={"build_ext": BuildLevels},
)
