"""What shortens or explains a wait: the cache, and the status line."""

import os
import re
import subprocess
import sys
import threading

import pytest

import safelqr_jax as sl
from safelqr_jax import waiting

pytestmark = pytest.mark.usefixtures("x64")


def test_a_long_wait_says_what_it_is_for_and_a_short_one_nothing(monkeypatch):
    lines, shown = [], threading.Event()

    def display(text):
        lines.append(text)
        if "compiling" in text:
            shown.set()

    monkeypatch.setattr(waiting, "PATIENCE", 600.0)
    with waiting.doing("Simulating", display):
        assert lines == []
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    with (
        waiting.doing("Simulating", display),
        waiting.doing("stepping"),
        waiting.doing("compiling"),
    ):
        assert shown.wait(60)
    assert any(line.startswith("Simulating: compiling (") for line in lines)
    assert lines[-1] == ""


def test_only_a_terminal_hears_of_a_wait(monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    monkeypatch.setattr(waiting, "_in_terminal", lambda text: "Simulating" in text and heard.set())

    def run(progress):
        sl.simulate(sl.load_scenario("tight"), ["static"], [64], 2, progress=progress)

    watchers = []
    run(lambda _: watchers.extend(waiting._watchers))
    assert watchers == []
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(lambda _: heard.wait(60))
    assert heard.is_set()


@pytest.mark.slow
def test_a_second_process_finds_all_that_it_needs_in_the_cache(tmp_path):
    program = """
import jax, safelqr_jax as sl
sl.use_compilation_cache()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rsplit("/")[-1]))
tight = sl.load_scenario("tight")
sl.simulate(tight, ["static"], [64], 2)
jax.grad(sl.exact_cost, 2)(tight, (1.0, 1.0), 0.5)
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""
    settings = {k: v for k, v in os.environ.items() if not re.search("_CACHE_", k)}
    settings |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    (asked, first), (_, second) = (
        map(int, subprocess.check_output([sys.executable, "-c", program], env=settings).split())
        for _ in range(2)
    )
    assert first < asked == second
