"""Grown sets, beside an iteration from the limits inwards that shares no code with them."""

import itertools
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import corner_plants, is_invariant_at_every_corner, least_excess, vertices_of
from scipy import spatial

import safelqr_jax as sl
from safelqr_jax.plants.matrix.region import Bounds, MatrixRegion
from safelqr_jax.problem.scaled import as_stated
from safelqr_jax.safe_sets import bands, growth, proof, search
from safelqr_jax.safe_sets.constraints import Constraints
from safelqr_jax.safe_sets.scaled import scaled
from safelqr_jax.safe_sets.uncertainty import Channels, face_terms

CHEN, CART = sl.load_scenario("chen"), sl.load_scenario("cart")
LEEMAN = sl.MatrixScenario(
    [[1, 1], [0, 1]], [0.5, 1], noise="uniform", noise_bound=0.3, R=100, position=(-5, 5),
    control=(-3, 3),
)  # fmt: skip


def random_plant(seed):
    """Two states and one input, with entries or a parameter unknown, and limits off centre."""
    random = np.random.default_rng(seed)
    a = np.eye(2) + random.normal(size=(2, 2)) * random.choice([0.1, 0.3, 0.6])
    b = random.normal(size=(2, 1)) * random.choice([0.3, 1])
    fields = {
        "A_spread": 0.04 * random.random((2, 2)) * (random.random((2, 2)) < 0.6),
        "B_spread": 0.15 * random.random((2, 1)) * abs(b),
    }
    if seed % 2:
        fields["parameters"] = {"p": (0.03 * random.normal(size=(2, 2)), 0.1 * b)}
    return sl.MatrixScenario(
        a,
        b,
        noise="uniform",
        noise_bound=random.uniform(0.005, 0.05, 2),
        position=random.uniform(1, 4, (2, 2)) * [-1, 1],
        control=random.uniform(1, 3, 2) * [-1, 1],
        **fields,
    )


def largest_area(scenario):
    """Of the positions with a safe control, by vertices. 0 if the setpoint is not among them."""
    plants, eye = corner_plants(scenario), np.eye(3)
    pairs = np.vstack([scenario.position, scenario.control])
    box = np.vstack([eye / pairs[:, [1]], eye / pairs[:, [0]]])
    faces, area = box[[0, 1, 3, 4], :2], np.inf
    for _ in range(400):
        room = 1 - abs(faces) @ scenario.noise_bound
        if room.min() <= 1e-9:
            return 0.0
        rows = np.vstack([*(faces / room[:, None] @ plants), box])
        lifted = spatial.HalfspaceIntersection(
            np.c_[rows, -np.ones(len(rows))], np.zeros(3), qhull_options="QJ"
        )
        hull = spatial.ConvexHull(lifted.intersections[:, :2], qhull_options="C-1e-6")
        if hull.volume > area * (1 - 1e-6):
            break
        faces, area = hull.equations[:, :2] / -hull.equations[:, 2:], hull.volume
    return area


def control_finding(scenario):
    return sl.check(scenario, 1000).findings["control"]


def faces_of(scenario):
    """In the user's units, with the bound 1."""
    problem = scaled(scenario)
    return problem.limits[0] / (problem.limits[1][:, None] * problem.scale)


@pytest.mark.parametrize(("scenario", "least"), [(CHEN, 57), (CART, 4.1), (LEEMAN, 84.3)])
def test_the_published_plants_are_served_from_nearly_everywhere(scenario, least):
    area = control_finding(scenario).numbers["feasible_volume"]
    assert area >= least
    assert scenario is CART or area <= largest_area(scenario) * (1 + 1e-4)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5])
def test_a_random_plant_gets_the_most_possible_or_a_proof_of_none(seed, monkeypatch):
    monkeypatch.setattr(bands, "mends", lambda *_: "")
    scenario = random_plant(seed)
    most, found = largest_area(scenario), control_finding(scenario)
    if most == 0:
        assert found.numbers["none_exists"]
        assert "it is proved that no set" in found.text
    else:
        assert 0.95 * most <= found.numbers["feasible_volume"] <= most * (1 + 1e-4)
        assert is_invariant_at_every_corner(scenario, faces_of(scenario))


@pytest.mark.parametrize("name", ["cart", "chen", "lorenzen"])
def test_a_set_contains_that_of_the_release_before(name):
    vertices = json.loads((Path(__file__).parents[1] / "stored/3/safe-sets.json").read_text())[name]
    scenario = sl.load_scenario(name)
    assert (faces_of(scenario) @ np.transpose(vertices)).max() <= 1 + 1e-6
    assert is_invariant_at_every_corner(scenario, faces_of(scenario))


def test_the_feasible_positions_are_those_where_a_linear_program_finds_a_control():
    numbers, faces = control_finding(CHEN).numbers, faces_of(CHEN)
    served = np.array(numbers["feasible_faces"])
    corners = vertices_of(served)
    np.testing.assert_allclose(numbers["feasible_reach"], np.c_[corners.min(0), corners.max(0)])
    for x in np.vstack([0.999 * corners, 1.001 * corners]):
        exists = (abs(x) <= CHEN.position[:, 1]).all() and least_excess(CHEN, faces, x) <= 0
        assert exists == ((served @ x).max() <= 1)


def test_the_set_grows_further_for_a_start():
    slow = sl.MatrixScenario(
        [[1, 0.1], [0, 1]], [0, 0.1], noise="uniform", noise_bound=0.001,
        position=[(-100, 100), (-1, 1)], control=(-1, 1),
    )  # fmt: skip
    start = np.array([90, 1])
    assert (np.array(control_finding(slow).numbers["feasible_faces"]) @ start).max() > 1
    assert "broken" not in sl.check(slow.replace(x0=start), 1000).findings
    assert "broken" in sl.check(slow.replace(x0=[99.9, 1]), 1000).findings


@pytest.mark.slow
def test_lorenzen_runs_from_its_authors_start():
    scenario = sl.load_scenario("lorenzen").replace(x0=[3, 6])
    with warnings.catch_warnings(action="error", category=sl.SafeLQRWarning):
        result = sl.simulate(scenario, ["membership"], [256], 32)
    assert result.infeasible_steps.sum() == result.violations.sum() == 0


def test_the_proof_of_a_grown_set_agrees_with_brute_force():
    random, faces, verdicts = np.random.default_rng(0), faces_of(CHEN), []
    for _ in range(40):
        change = 1 + random.normal(0, 0.01, 4) * (random.random(4) < 0.4)
        other = CHEN.replace(
            B_spread=CHEN.B_spread * change[0],
            noise_bound=CHEN.noise_bound * change[1],
            control=CHEN.control * change[2],
        )
        problem = as_stated(other, None)
        natural = faces * change[3] * problem.state_units * problem.scale
        control = growth.controls(problem.natural(), natural)
        polytope = natural, np.ones(len(faces))
        verdicts.append(proof.is_control_invariant(problem.natural(), 0.0, polytope, control))
        assert verdicts[-1] == is_invariant_at_every_corner(other, faces * change[3])
    assert 5 < sum(verdicts) < 35


def test_none_exists_is_said_only_with_a_proof(monkeypatch):
    monkeypatch.setattr(bands, "mends", lambda *_: "")
    # The noise of 0.4 is doubled before an input of 0.5 can meet it, so the plant is lost.
    lost = sl.MatrixScenario(
        np.diag([2, 0.5]), [1, 0], noise="uniform", noise_bound=0.4, position=(-9, 9),
        control=(-0.5, 0.5),
    )  # fmt: skip
    assert control_finding(lost).numbers["none_exists"]
    natural, held = (as_stated(each, None).natural() for each in (lost, CHEN))
    outer = growth.outer_bounds(Constraints(natural, 0.0))
    assert proof.has_no_safe_set(natural, 0.0, outer)
    assert not proof.has_no_safe_set(natural, 0.0, outer[:-1])
    assert not proof.has_no_safe_set(natural, 0.0, outer[-1:])
    assert not search.none_exists(held, 0.0)
    monkeypatch.setattr(search, "first_sets", lambda *_: iter(()))
    missed = control_finding(CHEN.replace(R=1.2345))
    assert (missed.holds, missed.numbers["none_exists"]) == (False, False)
    assert "no set was found, though one may exist" in missed.text


def test_a_users_gain_is_tried_first_and_check_says_what_came_of_it():
    used = control_finding(CART.replace(backup_gain=[2.16, 2.97]))
    np.testing.assert_allclose(used.numbers["gain"], [[2.16, 2.97]])
    assert used.numbers["feasible_volume"] > 4.1
    weak = control_finding(CART.replace(backup_gain=[0.01, 0.1]))
    assert weak.holds
    assert "No set was found for limits.backup_gain" in weak.text
    easy = sl.MatrixScenario(0.5, 1, noise="uniform", position=(-3, 3), backup_gain=0.2)
    assert "limits.backup_gain is not needed" in control_finding(easy).text
    for change, words in (
        ({"backup_gain": [1, 2, 3]}, "1 × 2"),
        ({"backup_gain": [-1, 0]}, "a pole of size"),
        ({"backup_gain": [np.nan, 1]}, "NaN"),
        ({"backup_gain": [2, 3], "position": None}, "serves only a band"),
    ):
        with pytest.raises(sl.InputError, match=f"limits.backup_gain: .*{words}"):
            CART.replace(**change)


@pytest.mark.parametrize("name", ["lorenzen", "aircraft_pitch", "cart_pole"])
def test_each_face_is_bounded_by_its_worst_corner(name):
    scenario, random = sl.load_scenario(name), np.random.default_rng(0)
    problem, states = as_stated(scenario, None), len(scenario.A)
    faces, z = random.normal(size=(9, states)), random.normal(size=len(problem.units))
    centre = np.hstack([scenario.A, scenario.B])
    terms = [np.hstack(each[:2]) for each in scenario.parameters.values()]
    signs = np.array(list(itertools.product((-1, 1), repeat=len(terms))))
    worst = (faces @ np.tensordot(signs, terms, 1) @ z).max(0)
    worst += abs(faces) @ np.hstack([scenario.A_spread, scenario.B_spread]) @ abs(z)
    np.testing.assert_allclose(abs(face_terms(problem, faces) @ z).sum(1), worst)
    e, h, s = Channels.of_parameters(problem)
    assert (abs(faces @ e) @ h @ abs(s @ z) >= worst * (1 - 1e-12)).all()
    with jax.enable_x64():
        region = MatrixRegion.of(problem.unknowns, problem.unknowns.box)
        filtered = region.worst_case(faces, z[:states])(z[states:], Bounds()).value
        np.testing.assert_allclose(filtered, faces @ centre @ z + worst)


def test_free_inputs_and_free_states_are_reported_rightly():
    band = {"noise": "uniform", "noise_bound": 0.1, "position": [(-9, 9), (-np.inf, np.inf)]}
    free = control_finding(sl.MatrixScenario(np.eye(2) / 2, np.eye(2), **band)).numbers
    np.testing.assert_allclose(free["feasible_reach"], band["position"])
    assert "feasible_volume" not in free
    held = sl.MatrixScenario(np.diag([1.2, 0.5]), [1, 0], control=(-1, 1), **band)
    numbers = control_finding(held).numbers
    assert numbers["feasible_reach"][1][1] == pytest.approx(2 * numbers["reach"][1][1])
    box = np.ptp(numbers["feasible_reach"], 1).prod()
    assert 0.999 * box < numbers["feasible_volume"] <= box
