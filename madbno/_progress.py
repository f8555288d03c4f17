"""Progress bars: on a terminal or in a notebook, and silent elsewhere."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

# Work that ends sooner shows no bar unless one is asked for.
_DELAY = 1.0


@contextlib.contextmanager
def progress_bar(
    show: bool | None, title: str, unit: str, total: int | None = None, done: int = 0
) -> Iterator[Callable[[str], None]]:
    """A function to call after each step, with a few words on how it stands."""
    if not (_is_watched() if show is None else show):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, unit=unit, total=total, initial=done, delay=0 if show else _DELAY) as bar:

        def step(status: str) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update()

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
