"""The report for a card: its rehearsal, its way with rows that fail, and its CUDA kernel."""

import argparse
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import gpu_report
import pytest

from safelqr_jax.numerics.xla import CUDA_GRAPHS
from safelqr_jax.rollouts.inner_loop import BLOCK
from safelqr_jax.simulation.accelerator import Tuning

BENCHMARKS = Path(gpu_report.__file__).parent


@pytest.mark.slow
def test_the_rehearsal_fills_every_row(tmp_path):
    line = [sys.executable, gpu_report.__file__, "--rehearse", "--out", "table.md"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-4000:]
    assert done.stdout == (tmp_path / "table.md").read_text("utf-8")
    rows = [text.split(" | ") for text in done.stdout.splitlines()[4:-2]]
    assert sorted(row[1] for row in rows) == sorted(row.title for row in gpu_report.ROWS)
    assert all(row[3].startswith("agrees") for row in rows)
    assert all(float(row[4]) > 0 < float(row[5]) for row in rows if row[0] == "| speed")


def row_that(fate, options, began, pipe):
    """In place of a row's process."""
    if fate.title == "crashes":
        os._exit(9)
    if fate.title != "hangs at once":
        pipe.send((False, {"result": "agrees"}))
        if fate.title == "dies waiting":
            os._exit(7)
        pipe.recv()
    if "hangs" in fate.title:
        time.sleep(600)
    pipe.send((True, {"rate": 1.0}))


def test_the_report_goes_on_past_rows_that_crash_or_hang(monkeypatch):
    out_of_time = {"fault": "FAILED: it ran out of time", "failed": True}
    died = {"fault": "FAILED: its process ended with the status 9", "failed": True}
    fates = {
        "crashes": died,
        "hangs at once": out_of_time,
        "dies waiting": died | {"result": "agrees", "fault": died["fault"].replace("9", "7")},
        "hangs when timed": out_of_time | {"result": "agrees"},
        "works": {"result": "agrees", "rate": 1.0},
    }
    rows = [gpu_report.ROWS[0]._replace(title=fate) for fate in fates]
    monkeypatch.setattr(gpu_report, "_work", row_that)
    monkeypatch.setattr(gpu_report, "TO_COMPILE", 30)
    monkeypatch.setattr(gpu_report, "TO_TIME", 3)
    options = argparse.Namespace(seconds=gpu_report.SECONDS)
    found = gpu_report.measured(rows, options, time.time() + 300)
    assert [(row.title, cells) for row, cells in found] == list(fates.items())
    late = gpu_report.measured(rows, options, time.time() + 2)
    assert {cells["fault"] for _, cells in late} == {"FAILED: no time was left to start it"}


def test_each_setting_repeats_the_rows_that_it_bears_on():
    options = argparse.Namespace(
        only=["speed", "2^14"], unrolled=[8, 10], length=[], lanes=[], graphs=["loop"]
    )
    assert [(row.arguments["plant"], *row.tuning) for row in gpu_report.chosen_rows(options)] == [
        ("tight",),
        ("laplacian",),
        ("tight", ("unrolled", 8), ("length", 192)),
        ("tight", ("unrolled", 10), ("length", 320)),
        ("tight", ("graphs", "loop")),
        ("laplacian", ("graphs", "loop")),
    ]
    default = Tuning()
    assert gpu_report._CALL == default.length == math.lcm(default.unrolled, BLOCK)
    assert {*gpu_report.SETTINGS} == {*Tuning._fields}
    assert {*gpu_report.SETTINGS["graphs"][0]} == {*CUDA_GRAPHS}


_KERNEL = """
import jax, numpy as np, rivals
from cuda_kernel import cuda_epoch, on_card
from safelqr_jax.problem.noise import Noise
from safelqr_jax.rollouts import streams

jax.config.update("jax_enable_x64", True)
runs, random = 5, np.random.default_rng(0)
source = streams.Source(np.uint64(0), np.arange(runs, dtype=np.uint64))
# The last run's box is so wide that often no control is safe.
width = np.array([0.01, 0.02, 0.03, 0.05, 0.8])
box = [1 - width, 1 + width] * 2
parameters = np.array([*rivals.plants(runs).T, *random.uniform(0.2, 0.6, (2, runs)), *box])
found = plain = np.zeros((rivals.STATE_ROWS, runs))
for start, stop, dither in ((0, 71, 0.3), (71, 200, 0.0)):
    found = cuda_epoch(on_card(found), on_card(parameters), stop - start, dither, start)
    found = found.copy_to_host()
    for now in np.arange(start, stop, dtype=np.uint64):
        words = jax.numpy.asarray(streams.bits(source, streams.NOISE, np.full(runs, now >> 1)))
        w = np.asarray(streams.noise_pairs(Noise(), words)[now & 1])
        coin = np.asarray(streams.coin(streams.coin_word(source, np.full(runs, now)), np.uint64(0)))
        plain = rivals.step(np, plain, parameters, w, dither * coin if dither else None)
np.testing.assert_allclose(found, plain, rtol=1e-5, atol=1e-4)
assert found[8].all() and found[9, -1] > 0
"""


def test_the_cuda_kernel_takes_numpys_steps_on_our_noise():
    settings = os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}
    line = [sys.executable, "-c", _KERNEL]
    done = subprocess.run(line, cwd=BENCHMARKS, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
