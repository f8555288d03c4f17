"""Meshing with gmsh, which has one state for the whole process and changes more than its own."""

import contextlib
import ctypes
import locale
import os
import resource
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._errors import GeometryError
from madbno._threads import get_num_threads

_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1"

# Every option that bears on our meshes, since the host program may have set any.
_OPTIONS = {
    "General.Terminal": 0,
    "General.Verbosity": 1,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-14,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.AngleToleranceFacetOverlap": 1e-3,
    "Mesh.ElementOrder": 1,
    "Mesh.FlexibleTransfinite": 0,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshOnlyEmpty": 0,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.NbPartitions": 0,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.OptimizeThreshold": 0.3,
    "Mesh.RandomFactor": 1e-11,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 3,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.ToleranceEdgeLength": 0,
}

_lock = threading.Lock()

# A child must not inherit gmsh in the middle of a mesh.
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)


def triangulate(loops: Sequence[Array], size: float) -> Array:
    """The corners (n, 3) of triangles of about this size, in a polygon with holes.

    Points are complex numbers of order 1. The polygon's edges are not cut.
    """
    with gmsh_model({"Mesh.MeshSizeMax": size}) as gmsh:
        geo = gmsh.model.geo
        rings = []
        for loop in loops:
            ends = [geo.addPoint(z.real, z.imag, 0) for z in loop]
            lines = [geo.addLine(a, b) for a, b in zip(ends, ends[1:] + ends[:1], strict=True)]
            for line in lines:
                geo.mesh.setTransfiniteCurve(line, 2)
            rings.append(geo.addCurveLoop(lines))
        geo.addPlaneSurface(rings)
        return _generated(gmsh, 2) @ [1, 1j, 0]


def tetrahedra_inside(
    vertices: Array, triangles: Array, shell: Array, outer: Array, size: float
) -> Array:
    """The corners (n, 4, 3) of tetrahedra of about this size, inside closed surfaces.

    Each triangle has its shell, and the outer shell of its body.
    """
    options = {"Mesh.MeshSizeMax": size, "Mesh.MeshSizeExtendFromBoundary": 1}
    with gmsh_model(options) as gmsh:
        model = gmsh.model
        loops = {}
        for i in np.unique(shell).tolist():
            surface = model.addDiscreteEntity(2)
            cells = triangles[shell == i]
            used = np.unique(cells)
            model.mesh.addNodes(2, surface, used + 1, vertices[used].ravel())
            model.mesh.addElementsByType(surface, 2, [], cells.ravel() + 1)
            loops[i] = model.geo.addSurfaceLoop([surface])
        for i in np.unique(outer).tolist():
            cavities = np.setdiff1d(shell[outer == i], i).tolist()
            model.geo.addVolume([loops[j] for j in (i, *cavities)])
        return _generated(gmsh, 3)


def _generated(gmsh: Any, dim: int) -> Array:
    """The corners of the model's cells."""
    gmsh.model.geo.synchronize()
    try:
        gmsh.model.mesh.generate(dim)
    except Exception as cause:  # gmsh raises nothing narrower.
        raise GeometryError(f"gmsh could not mesh the domain: {cause}") from None
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    vertices = np.zeros((int(tags.max()) + 1, 3))
    vertices[tags] = coordinates.reshape(-1, 3)
    cells = gmsh.model.mesh.getElementsByType(2 if dim == 2 else 4)[1]
    if not len(cells):
        raise GeometryError("gmsh could not mesh the domain")
    return vertices[cells.reshape(-1, dim + 1)]


@contextlib.contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[Any]:
    """The gmsh module with an empty model of our own; the host's is put back afterwards."""
    gmsh = _load()
    with _lock, contextlib.ExitStack() as undo:
        if hasattr(gmsh.lib, "omp_get_max_threads"):
            undo.callback(gmsh.lib.omp_set_num_threads, gmsh.lib.omp_get_max_threads())
        if is_hosts := gmsh.isInitialized():
            if gmsh.model.list():
                undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            with _process_restored():
                gmsh.initialize([], readConfigFiles=False, interruptible=False)
            undo.callback(_finalize, gmsh)
        for name, value in {**_OPTIONS, **options}.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        if is_hosts:
            undo.callback(_set_box_size, gmsh, gmsh.option.getNumber("General.BoundingBoxSize"))
        gmsh.model.add("madbno")
        undo.callback(gmsh.model.remove)
        yield gmsh


def missing_gmsh(work: str, cause: str) -> ImportError:
    """The error for when importing gmsh failed for this cause."""
    if "No module named" not in cause and "sys.modules" not in cause:
        return ImportError(
            f"{work} needs gmsh, and gmsh cannot load a system library: {cause}. "
            f"On Debian and Ubuntu: apt-get install {_LIBRARIES}"
        )
    return ImportError(
        f"{work} needs gmsh, and gmsh is not installed: pip install gmsh. Where it has no wheel, "
        "take it from the system's packages, or bring a mesh in 2D with triangulated()"
    )


def _load() -> Any:
    # gmsh has a BLAS of its own, which starts a thread for each core as it loads.
    with _lock, contextlib.ExitStack() as undo:
        if "gmsh" not in sys.modules and "OPENBLAS_NUM_THREADS" not in os.environ:
            os.putenv("OPENBLAS_NUM_THREADS", str(get_num_threads()))
            undo.callback(os.unsetenv, "OPENBLAS_NUM_THREADS")
        try:
            import gmsh
        except (ImportError, OSError) as cause:
            raise missing_gmsh("meshing", str(cause)) from None
    return gmsh


def _set_box_size(gmsh: Any, size: float) -> None:
    """The box of the last model that changed sets the default size of every model's mesh."""
    gmsh.model.add("madbno")
    gmsh.model.geo.addPoint(0, 0, 0)
    gmsh.model.geo.addPoint(size * 2 / 3, size * 2 / 3, size / 3)
    gmsh.model.geo.synchronize()
    gmsh.model.remove()


def _finalize(gmsh: Any) -> None:
    # It would put back the SIGINT handler that an earlier session of the host's had saved.
    saved = getattr(gmsh, "prev_interrupt_handler", None)
    gmsh.prev_interrupt_handler = None
    try:
        gmsh.finalize()
    finally:
        gmsh.prev_interrupt_handler = saved


@contextlib.contextmanager
def _process_restored() -> Iterator[None]:
    """Undo what starting gmsh does to the environment, the locale, the stack and SIGPIPE."""
    libc = ctypes.CDLL(None)
    libc.getenv.restype = ctypes.c_char_p
    with contextlib.ExitStack() as undo:  # Each step runs, even if another fails.
        for name in (b"PATH", b"PYTHONPATH", b"HOME", b"FC_LANG"):
            if (value := libc.getenv(name)) is None:
                undo.callback(os.unsetenv, name)
            else:
                undo.callback(os.putenv, name, value)
        undo.callback(locale.setlocale, locale.LC_ALL, locale.setlocale(locale.LC_ALL))
        undo.callback(_set_stack_limit, resource.getrlimit(resource.RLIMIT_STACK))
        # Python's own signal functions work on the main thread only.
        action = ctypes.create_string_buffer(512)
        libc.sigaction(int(signal.SIGPIPE), None, action)
        undo.callback(libc.sigaction, int(signal.SIGPIPE), action, None)
        os.putenv("HOME", os.devnull)  # Or its toolkit would write a file of settings there.
        yield


def _set_stack_limit(limit: tuple[int, int]) -> None:
    """Set the limit where the system allows it. macOS refuses even the one that is in force."""
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_STACK, limit)
