"""All that we want to know from a GPU, in one table and at most eight minutes.

    python benchmarks/gpu_report.py                  # in a clone; the package need not be installed
    python benchmarks/gpu_report.py --rehearse       # at small sizes, on a virtual device
    python benchmarks/gpu_report.py --only speed 65,536 --unrolled 8 16 --graphs none loop

Each row has a process of its own, so one that fails or hangs stops no other. Rows compile side by
side, and are then timed one at a time. This process never starts JAX.
"""

import argparse
import contextlib
import math
import multiprocessing
import os
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

from harness import heading

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

SECONDS, TO_COMPILE, TO_TIME = 460, 240, 45
"""For the whole report, for a row until it is ready to be timed, and for timing it."""
_CALL = 192
"""The default length of a call, which is the shortest for the default kernel."""
SETTINGS: dict[str, tuple[Any, str]] = {
    "unrolled": (range(2, 65, 2), "the steps in a kernel with one state: even, and up to 64"),
    "length": (range(_CALL, 2**15, _CALL), f"the steps in a call of it: a multiple of {_CALL}"),
    "lanes": (range(256, 2**22, 256), "the lanes with one state: a multiple of 256"),
    "graphs": (("none", "body", "loop"), "a loop's part in one CUDA graph: none, body or loop"),
}
"""Fields of the accelerator's `Tuning`, each with its possible values."""
_REHEARSED = {"lanes": 512, "unrolled": 2}
_HEAD = (
    "| kind | row | runs × T | regret against the CPU's | first result, s | million steps/s "
    "| times the rivals' | peak MB, card and host |\n|---|---|---|---|---|---|---|---|"
)


class Row(NamedTuple):
    """`function` is one of `gpu_rows`. A size is (runs, horizon), as their powers of two."""

    kind: str
    title: str
    size: tuple[int, int]
    rehearsed: tuple[int, int]
    function: str
    arguments: dict[str, Any]
    tuning: tuple[tuple[str, Any], ...] = ()

    @property
    def race(self) -> tuple[str, int]:
        """Rates with the same plant and runs are compared. A slow rival has a shorter horizon."""
        return self.arguments.get("plant", "tight"), self.size[0]


def _on(plant: str, learner: str, **more: Any) -> dict[str, Any]:
    return {"plant": plant, "learner": learner, **more}


_TIGHT, _LAPLACIAN = _on("tight", "large_noise"), _on("laplacian", "ellipsoid")
_QUADROTOR = {"plant": "quadrotor"}
_AGREEMENT = [
    ("`ellipsoid` on `tight`", (8, 17), (4, 10), "agreement", _on("tight", "ellipsoid")),
    ("`ellipsoid` on `laplacian`", (8, 12), (4, 10), "agreement", _LAPLACIAN),
    ("`static` on a slow plant", (8, 17), (4, 12), "agreement", _on("slow", "static")),
    ("`membership` on `bounded`", (8, 17), (4, 10), "agreement", _on("bounded", "membership")),
    ("float32", (8, 17), (4, 10), "agreement", _TIGHT | {"precision": "float32"}),
    ("`jit(vmap(rollout))`", (12, 12), (4, 7), "rollout", _on("tight", "ellipsoid")),
    ("a gradient in K on `tight`", (8, 10), (2, 4), "gradient", {"plant": "tight"}),
    ("a gradient in K on `laplacian`", (8, 8), (2, 4), "gradient", {"plant": "laplacian"}),
    ("the LQR of `quadrotor` in float32", (0, 10), (0, 10), "single_precision", _QUADROTOR),
    ("a sweep, killed and resumed", (8, 16), (4, 10), "sweep", {}),
]
_RIVALS = [
    ("plain scan", (8, 16), (8, 10), "rival", {"name": "scan"}),
    ("plain scan", (16, 14), (9, 10), "rival", {"name": "scan"}),
    ("CUDA kernel", (8, 20), (2, 10), "rival", {"name": "cuda"}),
    ("CUDA kernel", (16, 14), (3, 10), "rival", {"name": "cuda"}),
    ("`vmap` of a rollout on `laplacian`", (12, 9), (4, 6), "rollout", _LAPLACIAN),
    ("the CPU on `laplacian`", (12, 14), (4, 9), "speed", _LAPLACIAN | {"device": "cpu"}),
]
_SPEED = [
    ("`large_noise` on `tight`", (2, 26), (2, 12), "speed", _TIGHT),
    ("`large_noise` on `tight`", (8, 20), (4, 10), "speed", _TIGHT),
    ("`large_noise` on `tight`", (16, 14), (9, 8), "speed", _TIGHT),
    ("`ellipsoid` on `laplacian`", (12, 14), (4, 9), "speed", _LAPLACIAN),
    ("`ellipsoid` on `cart_pole`", (12, 12), (4, 7), "speed", _on("cart_pole", "ellipsoid")),
]
ROWS = [
    Row(kind, *each)
    for kind, rows in (("agreement", _AGREEMENT), ("rival", _RIVALS), ("speed", _SPEED))
    for each in rows
]


def chosen_rows(options: argparse.Namespace) -> list[Row]:
    """Each setting repeats the rows of speed that it bears on, with only itself changed."""
    varied = [
        row._replace(
            title=", ".join([row.title, *(f"{key} = {each}" for key, each in tuning)]),
            tuning=tuning,
        )
        for name in SETTINGS
        for tuning in (_tuning(name, value) for value in getattr(options, name))
        for row in ROWS
        if row.kind == "speed" and (row.race[0] == "tight" or name in ("lanes", "graphs"))
    ]
    return [
        row
        for row in ROWS + varied
        if all(word in f"{row.kind} {row.title} {_size(row.size)}" for word in options.only)
    ]


def _tuning(name: str, value: Any) -> tuple[tuple[str, Any], ...]:
    """A call holds whole kernels and whole blocks of 64 steps."""
    if name != "unrolled":
        return ((name, value),)
    whole = math.lcm(value, 64)
    return (name, value), ("length", -(-_CALL // whole) * whole)


def _size(powers: tuple[int, int]) -> str:
    return f"{2 ** powers[0]:,} × 2^{powers[1]}"


def _work(row: Row, options: argparse.Namespace, began: float, pipe: Connection) -> None:
    """The row's process. It sends whether it has ended, and its cells so far."""

    def alone(cells: dict[str, Any]) -> None:
        pipe.send((False, cells))
        pipe.recv()

    os.setpgrp()  # so that whatever it starts is stopped with it
    if row.kind == "speed" and not options.rehearse:  # a first result has no cache to draw on
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    try:
        import gpu_rows

        tuning = (_REHEARSED if options.rehearse else {}) | dict(row.tuning)
        card = gpu_rows.Card("cpu:1" if options.rehearse else options.device, tuning, began, alone)
        card.set_up()
        size = [2**power for power in (row.rehearsed if options.rehearse else row.size)]
        cells = getattr(gpu_rows, row.function)(card, *size, **row.arguments)
    except Exception as error:
        if row.function != "named":
            traceback.print_exc()
        cells = _failed(f"{type(error).__name__}: {error}")
    pipe.send((True, cells))


def _failed(why: str) -> dict[str, Any]:
    return {"fault": f"FAILED: {' '.join(why.replace('|', '/').split())[:240]}", "failed": True}


class _Running:
    """A row's process, and the cells that it has sent."""

    def __init__(self, row: Row, options: argparse.Namespace) -> None:
        context = multiprocessing.get_context("spawn")
        (self.pipe, theirs), self.row, self.cells = context.Pipe(), row, {}
        self.process = context.Process(target=_work, args=(row, options, time.time(), theirs))
        self.process.start()
        theirs.close()

    def has_ended(self, seconds: float = 0) -> bool:
        """Waits for its next message. If that does not come, the row has failed."""
        ended, cells = True, _failed("it ran out of time")
        try:
            if self.pipe.poll(seconds):
                ended, cells = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            cells = _failed(f"its process ended with the status {self.process.exitcode}")
        self.cells |= cells
        if ended:
            self.stop()
        return ended

    def stop(self) -> None:
        if self.process.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.kill()
        self.process.join()


def measured(
    rows: list[Row], options: argparse.Namespace, end: float
) -> Iterator[tuple[Row, dict[str, Any]]]:
    """Starts them all, and yields each as it ends."""

    def left(seconds: float, reserve: float = 0) -> float:
        return max(min(seconds * options.seconds / SECONDS, end - reserve - time.time()), 0)

    # A row that is slow to compile must leave time for timing the others.
    if not (patience := left(TO_COMPILE, TO_TIME)):
        yield from ((row, _failed("no time was left to start it")) for row in rows)
        return
    started, until = [_Running(row, options) for row in rows], time.time() + patience
    compiling, ready = {each.pipe: each for each in started}, []
    try:
        while compiling:
            for pipe in wait(list(compiling), max(until - time.time(), 0)) or list(compiling):
                if (running := compiling.pop(pipe)).has_ended():
                    yield running.row, running.cells
                else:
                    ready.append(running)
        for running in sorted(ready, key=started.index):
            with contextlib.suppress(OSError):  # it may have died while it waited
                running.pipe.send(None)
            running.has_ended(left(TO_TIME))
            yield running.row, running.cells
    finally:
        for running in started:
            running.stop()


def waves(rows: list[Row]) -> Iterator[list[Row]]:
    """A core for each row; but three where the first result is timed."""
    cores = len(os.sched_getaffinity(0))
    for timed, most in ((False, cores), (True, max(cores // 3, 2))):
        alike = [row for row in rows if (row.kind == "speed") == timed]
        yield from (alike[first : first + most] for first in range(0, len(alike), most))


def line(row: Row, cells: dict[str, Any], rivals: list[tuple[Row, float]], rehearsed: bool) -> str:
    rate, first, memory = (cells.get(name) for name in ("rate", "first", "memory"))
    ratios = [
        f"{rival.title.partition(' on ')[0]} {rate / theirs:.3g}"
        for rival, theirs in rivals
        if rate and row.kind == "speed" and rival.race == row.race
    ]
    texts = (
        row.kind,
        row.title,
        _size(row.rehearsed if rehearsed else row.size),
        "; ".join(cells[name] for name in ("result", "fault") if name in cells),
        f"{first:.0f}" if first and row.kind == "speed" else "",
        f"{rate / 1e6:,.{0 if rate > 1e8 else 3 if rate < 1e6 else 1}f}" if rate else "",
        "; ".join(ratios),
        f"{memory[0]:,.0f} and {memory[1]:,.0f}" if memory else "",
    )
    return f"| {' | '.join(texts)} |"


def report(options: argparse.Namespace) -> int:
    began, rivals, failed = time.time(), [], 0
    end = began + options.seconds
    ((_, card),) = measured([Row("", "", (), (), "named", {})], options, end)
    if card.get("failed"):
        sys.exit(card["fault"])
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("w", encoding="utf-8") as file:

        def say(text: str) -> None:
            for stream in (file, sys.stdout):
                print(text, file=stream, flush=True)

        name = "A rehearsal, which says nothing of a GPU" if options.rehearse else card["result"]
        say(f"{name}. {heading()}.\n\n{_HEAD}")
        for wave in waves(chosen_rows(options)):
            for row, cells in measured(wave, options, end):
                say(line(row, cells, rivals, options.rehearse))
                failed += cells["failed"]
                if row.kind == "rival" and not cells["failed"]:
                    rivals.append((row, cells["rate"]))
        say(f"\nThe report took {time.time() - began:.0f} s. Rows that failed or differ: {failed}.")
    return int(failed > 0)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--device", default="gpu:0", help="the card; by default %(default)s")
    add("--rehearse", action="store_true", help="small sizes on a virtual device, with no card")
    add("--out", type=Path, default=Path("results/gpu-report.md"), help="by default %(default)s")
    add("--only", nargs="+", default=[], metavar="WORD", help="the rows that have all these words")
    add("--seconds", type=float, help=f"for the whole report; {SECONDS}, or 3600 in a rehearsal")
    for name, (allowed, meaning) in SETTINGS.items():
        add(f"--{name}", type=type(allowed[0]), nargs="+", default=[], help=meaning)
    options = parser.parse_args()
    if options.seconds is None:
        options.seconds = 3600 if options.rehearse else SECONDS
    for name, (allowed, meaning) in SETTINGS.items():
        if not all(each in allowed for each in getattr(options, name)):
            parser.error(f"--{name}: expected {meaning}")
    if not (rows := chosen_rows(options)):
        parser.error("--only: no row has all these words. Try agreement, rival, speed or a plant")
    for name in SETTINGS:
        if getattr(options, name) and not any(
            row.tuning and row.tuning[0][0] == name for row in rows
        ):
            parser.error(f"--{name}: bears on none of the rows that --only chose")
    # Rows share the card, so none may take most of its memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if options.rehearse:
        os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
        os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        return report(options)


if __name__ == "__main__":
    sys.exit(main())
