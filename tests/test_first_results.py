"""What shortens or explains a wait: searching by differences, the cache, and the status line."""

import os
import re
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from scipy import optimize

import safelqr_jax as sl
from safelqr_jax import waiting
from safelqr_jax.numerics.projection import nearest
from safelqr_jax.numerics.pytrees import spread
from safelqr_jax.planning.differences import Trial, minimise
from safelqr_jax.planning.scalar_optima import searched
from safelqr_jax.problem.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 2, 3])
def test_differences_find_known_minima_inside_and_on_the_cube(size):
    random = np.random.default_rng(size)
    centre, width = random.uniform(-0.1, 1.1, (size, 50)), 10 ** random.uniform(-1.5, 0, (size, 50))

    def tried(lanes, points):
        z = (points - centre[:, lanes]) / width[:, lanes]
        wall = (points > np.maximum(centre[:, lanes], 0.55) + 0.02).any(0)
        return Trial(points, np.where(wall, np.inf, (np.exp(z) - z).sum(0)), 0 * z[0], None)

    best, converged = minimise(tried, np.full((size, 50), 0.5), np.full((size, 50), 0.003), 0.1)
    assert converged.all()
    np.testing.assert_allclose(best.point, np.clip(centre, 0, 1), atol=1e-3)
    assert (best.point[centre > 1] == 1).all()


@pytest.mark.slow
def test_the_search_passes_through_gains_that_a_coarse_mesh_cannot_cost():
    oven = sl.Scenario(
        a=(0.9985, 1.001), b=(0.0004, 0.005), r=7e-6, position=(-10, 10), control=(-20, 80),
        noise=sl.Noise("truncated_gaussian", 0.45, cutoff=5.0),
    )  # fmt: skip
    theta = 1.00062, 0.00083
    (gain,) = searched(scaled(oven), 1024, spread(theta, 1), np.array([8.5]))
    costs = [sl.exact_cost(oven, theta, gain * each, 1024, nodes=512) for each in (0.98, 1, 1.02)]
    assert np.argmin(costs) == 1


def test_a_direct_gradient_is_that_of_traced_code():
    tight = sl.load_scenario("tight")

    def cost(gain, b, r):
        return sl.exact_cost(tight.replace(r=r), (1.0, b), gain)

    point = np.array([0.4, 0.98, 7.0])
    differences = optimize.approx_fprime(point, lambda z: float(cost(*z)), 1e-7)
    np.testing.assert_allclose(jax.grad(cost, (0, 1, 2))(*point), differences, 1e-4)


def test_one_unknown_is_clipped_as_a_linear_program_says():
    random = np.random.default_rng(0)
    normals = random.normal(size=(5, 60)) * (random.uniform(size=(5, 60)) > 0.15)
    rows = np.stack([normals, random.normal(0.7, 1, (5, 60)), np.ones((5, 60))], axis=1)
    rows = np.concatenate([rows, spread(np.array([[1.0, 2, 0], [-1, 0.5, 0]]), 60)])
    found = jax.jit(lambda rows: nearest(rows, rows[:0], None, False))(rows)
    assert 10 < np.count_nonzero(found.slack) < 50
    for (normal, offset, give), v, slack in zip(rows.T, found.point[0], found.slack, strict=True):
        program = np.c_[normal, -give], offset, None, None
        least = optimize.linprog([0, 1], *program, [(None, None), (0, None)]).fun
        bounds = [(None, None), (least, least + 1e-12)]
        ends = [optimize.linprog([side, 0], *program, bounds).x[0] for side in (1, -1)]
        np.testing.assert_allclose([v, slack], [np.clip(0, *ends), least], atol=1e-7)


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
