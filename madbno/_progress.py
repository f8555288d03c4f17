"""Progress bars: on a terminal or in a notebook, and silent elsewhere."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Protocol

# Work that ends sooner shows no bar unless one is asked for.
_DELAY = 1.0


class Step(Protocol):
    """What is called as the work goes on."""

    def __call__(self, status: str, steps: int = 1, /) -> None:
        """Count so many steps as done, and show a few words on how the work stands."""


@contextlib.contextmanager
def progress_bar(
    show: bool | None, title: str, unit: str, total: int | None = None, done: int = 0
) -> Iterator[Step]:
    """A function to call after each step."""
    if not (_is_watched() if show is None else show):
        yield lambda status, steps=1: None
        return
    from tqdm.auto import tqdm

    delay = 0 if show else _DELAY
    with tqdm(desc=title, unit=unit, total=total, initial=done, delay=delay, miniters=0) as bar:

        def step(status: str, steps: int = 1) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update(steps)

        # The first step may itself be long.
        timer = threading.Timer(1.1 * _DELAY, bar.update, [0])
        timer.start()
        try:
            yield step
        finally:
            timer.cancel()
            timer.join()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", lambda: False)())
