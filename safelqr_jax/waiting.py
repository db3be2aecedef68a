"""Says what a long wait is for, in a terminal or a notebook. A script's output stays clean.

Code marks its work with `doing`. Once the outermost such work has lasted `PATIENCE`, a thread keeps
one line up to date, and takes it away at the end.
"""

import contextlib
import itertools
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator

PATIENCE, _TICK = 2.0, 0.2
"""In seconds."""

Display = Callable[[str], None]
"""Replaces the line. An empty text removes it."""

_lock = threading.Lock()
_work: dict[int, str] = {}
_tickets = itertools.count()
_watchers: list["_Watcher"] = []


@contextlib.contextmanager
def doing(what: str, display: Display | None = None) -> Iterator[None]:
    """Also a decorator. The outermost work may bring a `display` of its own."""
    with _lock:
        if not _work and (display := display or _display()) is not None:
            _watchers.append(_Watcher(display))
        _work[ticket := next(_tickets)] = what
    try:
        yield
    finally:
        with _lock:
            del _work[ticket]
            watcher = _watchers.pop() if _watchers and not _work else None
        if watcher is not None:
            watcher.finish()


class _Watcher(threading.Thread):
    def __init__(self, display: Display) -> None:
        super().__init__(name="safelqr-waiting", daemon=True)
        self._display, self._began, self._finished = display, time.monotonic(), threading.Event()
        self.start()

    def run(self) -> None:
        shown, pause = "", PATIENCE
        while not self._finished.wait(pause):
            pause, work = _TICK, list(_work.values())
            # The outermost work says what was asked for, and the innermost what it needs now.
            ends = ": ".join(dict.fromkeys(filter(None, work[:1] + work[-1:])))
            if (text := f"{ends} ({time.monotonic() - self._began:.0f} s)") != shown and ends:
                self._display(shown := text)
        if shown:
            self._display("")

    def finish(self) -> None:
        self._finished.set()
        self.join()


def _display() -> Display | None:
    if multiprocessing.parent_process() is not None:  # workers would write over each other
        return None
    if "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _in_notebook()
    return _in_terminal if sys.stderr is not None and sys.stderr.isatty() else None


def _in_terminal(text: str) -> None:
    # The cursor goes back to the line's start, so that a warning overwrites the line.
    print(f"\r\x1b[K{text[:79]}\r", end="", file=sys.stderr, flush=True)


def _in_notebook() -> Display:
    handle = sys.modules["IPython"].display.DisplayHandle()
    shown: list[str] = []

    def show(text: str) -> None:
        (handle.update if shown else handle.display)({"text/plain": text} if text else {}, raw=True)
        shown.append(text)

    return show
