"""Invariant sets of the field's plants, proved again by linear programs in the user's units."""

import itertools
import json
import re
import warnings

import numpy as np
import pytest
from oracles import is_invariant_at_every_corner, vertices_of
from scipy import optimize

import safelqr_jax as sl
from safelqr_jax.safe_sets.guarantee import broken
from safelqr_jax.safe_sets.scaled import scaled

slow = pytest.mark.slow
CART_POLE = sl.load_scenario("cart_pole")


def corner(scenario, random):
    plant = np.hstack([scenario.A, scenario.B])
    plant += random.choice((-1, 1), plant.shape) * np.hstack([scenario.A_spread, scenario.B_spread])
    for a, b, _ in (scenario.parameters or {}).values():
        plant += random.choice((-1, 1)) * np.hstack([a, b])
    return np.split(plant, [len(plant)], 1)


@pytest.mark.parametrize(
    "name",
    [
        "cart_pole",
        *(pytest.param(n, marks=slow) for n in ("planar_quadrotor", "quadrotor")),
    ],
)
def test_the_set_is_invariant_and_within_the_limits(name):
    scenario, random = sl.load_scenario(name), np.random.default_rng(0)
    problem = scaled(scenario)
    faces, gain = (
        problem.limits[0] / (problem.limits[1][:, None] * problem.scale),
        problem.backup_gain,
    )

    def largest(row):
        """Over x = y + w."""
        size = abs(row).max()
        found = optimize.linprog(-row / size, faces, np.ones(len(faces)), bounds=(None, None))
        return -found.fun * size + abs(row) @ scenario.noise_bound if found.success else np.inf

    for rows, pairs in ((np.eye(len(scenario.A)), scenario.position), (-gain, scenario.control)):
        for row, (low, high) in zip(rows, pairs, strict=True):
            assert low - 1e-7 <= -largest(-row) < largest(row) <= high + 1e-7
    for face in random.choice(faces, 60):
        a, b = corner(scenario, random)
        assert largest(face @ (a - b @ gain)) <= 1


def test_the_sets_are_large():
    alone = sl.check(CART_POLE, 100).findings["control"].numbers["reach_alone"]
    assert alone[0][1] > 0.75
    problem = scaled(chen := sl.load_scenario("chen"))
    vertices = vertices_of(problem.limits[0] / (problem.limits[1][:, None] * problem.scale))
    reach = sl.check(chen, 100).findings["control"].numbers["reach"]
    np.testing.assert_allclose(reach, np.c_[vertices.min(0), vertices.max(0)], 1e-6)


@slow
def test_the_aircraft_is_held():
    problem = scaled(aircraft := sl.load_scenario("aircraft_pitch"))
    faces = problem.limits[0] / (problem.limits[1][:, None] * problem.scale)
    assert is_invariant_at_every_corner(aircraft, faces, every=23)


def test_each_mend_of_a_refusal_works():
    loud = CART_POLE.replace(noise_bound=10 * CART_POLE.noise_bound)
    text = sl.check(loud, 100).findings["control"].text
    factor = float(re.search(r"no set .* a band ([\d.]+) times as wide", text)[1])
    assert sl.check(loud.replace(position=factor * loud.position), 100).findings["control"].holds


def test_check_draws_the_set_of_two_states(command, tmp_path):
    assert json.loads(command("check", "cart", "--json")[1])["plot"] == "cart-set.png"
    assert (tmp_path / "cart-set.png").stat().st_size > 5000
    assert "needs two states" in command("check", "tight", "--plot", "set.png")[2]


@pytest.mark.parametrize(
    ("name", "inside", "outside", "words"),
    [
        ("cart", [0.8, 0], [0.8, 0.9], "the invariant set"),
        ("laplacian", [1, 0, -1], [1.5, 0, 0], "the limits"),
        ("tight", 0.9, 1.5, "the limits"),
    ],
)
def test_only_a_start_outside_the_set_voids_the_guarantee(name, inside, outside, words):
    scenario = sl.load_scenario(name)
    assert broken(scenario.replace(x0=inside), scaled(scenario)) == []
    assert broken(scenario.replace(x0=outside), scaled(scenario)) == [f"x0 is outside {words}"]


@slow
def test_the_shield_holds_a_cart_pole_against_a_reckless_wish_and_the_worst_noise():
    random, controller = np.random.default_rng(0), sl.Controller(CART_POLE, "static")
    for wish, period in itertools.product((-1e3, 1e3), (10**6, 7)):
        (a, b), x, furthest = corner(CART_POLE, random), np.array([0.7, 0, 0, 0]), 0.0
        controller.skip()
        for step in range(400):
            with warnings.catch_warnings(action="error"):
                u = controller.act(x, wanted=[wish * (-1) ** (step // 150)])
            x = a @ x + b @ u + CART_POLE.noise_bound * (-1) ** (step // period)
            furthest = max(furthest, *abs(x) / CART_POLE.position[:, 1])
        assert 0.7 < furthest <= 1
