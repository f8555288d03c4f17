"""A scratch folder that mirrors the paths of the real ones, in which a gmsh script runs.

A file is copied in when the script asks for it. What the script saves there is thrown away.
"""

import contextlib
import os
import stat
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from madbno._errors import GeometryError
from madbno.io._geo_script import ASK, READS, ROOT, RUNS, WAIT, Rewriter, Statement
from madbno.io._text import contents, decoded

# gmsh's `MergeFile` takes a file as data by its suffix, in one case, or by its first bytes. It runs
# any other as a script.
_DATA = ".stl .iges .igs .step .stp .xao .unv .vtk .wrl .mesh .off .med .bdf .nas .dat .ply .cgns"
_DATA_SUFFIXES = {*_DATA.split(), *_DATA.upper().split(), ".brep", ".brp", ".rle", ".p3d", ".neu"}
_DATA_HEADS = b"$MeshFormat", b"$Comments", b"$NO", b"$PostFormat", b"$View"

# gmsh keeps each one open, and a process may have 1024 files.
_MOST_INCLUDES = 500


class Mirror:
    """Copies of files, each at its own absolute path below a `root`."""

    def __init__(self, scratch: Path, is_trusted: bool) -> None:
        self.root = scratch / "mirror"
        self._pipes = scratch / "ask", scratch / "wait"
        for pipe in self._pipes:
            os.mkfifo(pipe)
        self._rewriter = Rewriter(is_trusted)
        self._includes = 0

    @property
    def environment(self) -> dict[str, str]:
        """The variables that the copies of scripts need."""
        return dict(zip((ROOT, ASK, WAIT), map(str, (self.root, *self._pipes)), strict=True))

    def script(self, data: bytes, path: Path) -> Path:
        """The rewritten copy, in UTF-8, of the script at an absolute path."""
        copy = self._place(f"{self.root}{path}")
        assert copy is not None
        self._rewrite(data, copy)
        return copy

    @contextlib.contextmanager
    def serving(self, stop: Callable[[], None]) -> Iterator[None]:
        """Answer the script while it runs. At a refusal, `stop` it, and raise that in the end."""
        failures: list[Exception] = []
        is_over = threading.Event()

        def serve() -> None:
            # Opening a pipe waits for its other end, so both sides keep in step.
            ask, wait = self._pipes
            while not is_over.is_set() and (request := os.fsdecode(ask.read_bytes())):
                number, _, name = request.removesuffix("\n").partition(" ")
                try:
                    self._answer(self._rewriter.statements[int(number)], name)
                except Exception as failure:
                    failures.append(failure)
                    return stop()
                wait.read_bytes()

        server = threading.Thread(target=serve, name="madbno-geo", daemon=True)
        server.start()
        try:
            yield
        finally:
            is_over.set()
            while server.is_alive():
                for pipe in self._pipes:
                    os.close(os.open(pipe, os.O_RDWR | os.O_NONBLOCK))
                server.join(0.01)
            if failures:
                raise failures[0]

    def _answer(self, statement: Statement, name: str) -> None:
        """Make the mirror ready for what a statement is about to do, or refuse that."""
        if statement.keyword in RUNS:
            raise statement.refusal("starts a program")
        real = name.removeprefix(str(self.root))
        copy = self._place(name)
        if statement.keyword in READS:
            if copy is None:
                raise GeometryError(
                    f"line {statement.line} of {statement.file} names no file: {real}"
                )
            self._fetch(Path(real), copy, statement.keyword == "Include")
        elif copy is None or copy.suffix.lower() == ".opt":  # gmsh runs any beside what it merges.
            raise statement.refusal(f"writes {real}")
        elif _is_rewritten(copy):  # It may still be running, and must not change under gmsh.
            copy.unlink()

    def _fetch(self, real: Path, copy: Path, is_script: bool) -> None:
        self._includes += is_script or real.suffix.lower() == ".geo"
        if self._includes > _MOST_INCLUDES:
            raise GeometryError(f"the script includes itself, or over {_MOST_INCLUDES} others")
        # A trusted script may have changed the real file.
        if _is_rewritten(copy) and not self._rewriter.is_trusted:
            return
        source = copy if copy.exists() and not self._rewriter.is_trusted else real
        if not source.exists():  # gmsh says so.
            return
        try:
            data = contents(source) if source.stat().st_size else b"\n"
            if is_script or not (copy.suffix in _DATA_SUFFIXES or data.startswith(_DATA_HEADS)):
                self._rewrite(data, copy)
            else:
                copy.write_bytes(data)
        except GeometryError as cause:
            raise GeometryError(f"in {real}, {cause}") from None

    def _rewrite(self, data: bytes, copy: Path) -> None:
        text = self._rewriter(decoded(data), copy.name)
        copy.unlink(missing_ok=True)
        copy.write_text(text + "\n", encoding="utf-8")
        copy.chmod(stat.S_IRUSR)

    def _place(self, name: str) -> Path | None:
        """The path that a name leads to, with its folders made; or None if it leaves the mirror."""
        if not name.startswith(f"{self.root}/"):
            return None
        path = self.root
        for step in Path(name).relative_to(self.root).parts:
            if step == ".." and path == self.root:
                return None
            path.mkdir(exist_ok=True)
            path = path.parent if step == ".." else path / step
        return path


def _is_rewritten(copy: Path) -> bool:
    """Whether a file is the checked copy of a script. Those alone are read-only."""
    return copy.is_file() and not copy.stat().st_mode & stat.S_IWUSR
