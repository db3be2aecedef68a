"""No guarantee without its proof, however large a limit is."""

import itertools
import sys

import numpy as np
import pytest
from scipy import optimize, spatial

import safelqr_jax as sl
from safelqr_jax.plants.scalar.assumptions import safe_control
from safelqr_jax.problem.scaled import as_stated
from safelqr_jax.safe_sets import bands, exact, free_states, growth, one_step, proof
from safelqr_jax.safe_sets.closed_form_search import ClosedFormSearch
from safelqr_jax.safe_sets.scaled import _scaled_matrices, scaled

TROLLEY = sl.MatrixScenario(
    [[1, 0.25], [0, 0.96]], [0, 0.25], B_spread=[[0], [0.02]], noise="uniform",
    noise_bound=[0.01, 0.04], position=[(-1, 1), (-2, 2)], control=(-1.5, 1.5),
)  # fmt: skip
HUGE = [1e17, 1e10, 1e20, sys.float_info.max]


def test_a_row_is_implied_just_when_a_linear_program_says_so():
    random, unbounded = np.random.default_rng(0), 0
    for _ in range(150):
        units = 10 ** random.uniform(-6, 6, 4)
        faces, bounds, row = (
            random.normal(size=(7, 4)),
            random.uniform(1, 3, 7),
            random.normal(size=4),
        )
        found = optimize.linprog(-row, faces, bounds, bounds=(None, None))
        ends = (
            [10 ** random.uniform(0, 40)]
            if found.status
            else [-found.fun * 0.99999, -found.fun * 1.00001]
        )
        verdicts = [proof.implies((faces * units, bounds), row * units, end) for end in ends]
        assert verdicts == [False, True][: len(ends)]
        unbounded += found.status != 0
    assert 10 < unbounded < 140


def by_brute_force(scenario, faces, bounds, gain):
    """Every vertex, corner of the noise and corner of Θ, in the user's units."""
    vertices = spatial.HalfspaceIntersection(np.c_[faces, -bounds], np.zeros(2)).intersections
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    x = (vertices[:, None] + signs * scenario.noise_bound).reshape(-1, 2)
    u = -x @ gain.T
    following = np.vstack([x @ a.T + u @ b.T for a in scenario.a for b in scenario.b])
    checks = (x, scenario.position[:, 1]), (u, scenario.control[:, 1])
    inside = all((abs(values) <= end + 1e-9).all() for values, end in checks)
    return inside and (following @ faces.T <= bounds + 1e-9).all()


def test_the_proof_of_a_set_agrees_with_brute_force():
    held = next(bands._held(as_stated(TROLLEY, None), 0.0, None, None))  # before it grows
    random, verdicts = np.random.default_rng(0), []
    faces, bounds = held.limits[0], held.limits[1] * held.scale
    for _ in range(60):
        change = 1 + random.normal(0, 0.02, 6) * (random.random(6) < 0.3)
        other = TROLLEY.replace(
            B_spread=TROLLEY.B_spread * change[0] ** 10,
            noise_bound=TROLLEY.noise_bound * change[1],
            position=TROLLEY.position * change[2],
            control=TROLLEY.control * change[3],
        )
        problem, gain, ends = (
            as_stated(other, None),
            held.backup_gain * change[4],
            bounds * change[5],
        )
        x, u = problem.state_units, problem.input_units
        given = (faces * x, ends / problem.scale), gain * x / u[:, None]
        verdicts.append(proof.is_invariant(problem.natural(), 0.0, *given))
        assert verdicts[-1] == by_brute_force(other, faces, ends, gain)
    assert 10 < sum(verdicts) < 50


def test_a_set_that_fails_its_proof_is_never_used(monkeypatch):
    def too_large(*given):
        found, programs = polytope(*given)
        return found and found._replace(bounds=1.1 * found.bounds), programs

    polytope, grown, other = exact.polytope, growth.grown, TROLLEY.replace(R=1.2344)
    monkeypatch.setattr(growth, "grown", lambda *given: grown(*given) / 1.001)
    assert scaled(other) == next(bands._held(as_stated(other, None), 0.0, None, None))
    monkeypatch.setattr(exact, "polytope", too_large)
    monkeypatch.setattr(ClosedFormSearch, "largest", lambda _: None)
    monkeypatch.setattr(growth, "from_the_limits", lambda _: [np.r_[np.eye(2), -np.eye(2)]])
    monkeypatch.setattr(bands, "mends", lambda *_: "")
    with pytest.raises(sl.InputError, match="no set was found"):
        scaled(TROLLEY.replace(R=1.2345))


@pytest.mark.parametrize("fault", ["none", "a vertex is lost", "a ray is lost", "the solver errs"])
def test_one_step_is_not_taken_on_the_solvers_word(fault, monkeypatch):
    pair = sl.MatrixScenario(
        np.diag([1.1, 0.5]), np.eye(2), noise="uniform", position=[(-3, 3), (-np.inf, 4)]
    )
    problem = as_stated(pair, None).natural()
    positions = one_step.reachable(problem, 0.0)
    if fault == "a vertex is lost":
        kept = positions.vertices[:, 0] < 0.99 * positions.vertices[:, 0].max()
        positions = positions._replace(vertices=positions.vertices[kept])
    elif fault == "a ray is lost":
        positions = positions._replace(rays=positions.rays[:0])
    elif fault == "the solver errs":
        monkeypatch.setattr(one_step, "minimisers", lambda costs, *_: 0 * costs)
    assert one_step.is_enough(problem, 0.0, positions) == (fault == "none")


LIMITS = {
    "speed": lambda end: {"position": [(-1, 1), (-end, end)]},
    "position": lambda end: {"position": [(-end, end), (-1, 1)]},
    "control": lambda end: {"control": (-end, 1.5)},
    "output": lambda end: {"C": [[1, 1]], "output": (-end, end)},
    "face": lambda end: {"faces": [[1, 1]], "bounds": [end]},
    "no band": lambda end: {"position": None, "expected_position": [(-1, 1), (-end, end)]},
}


@pytest.mark.parametrize("kind", LIMITS)
def test_a_huge_limit_has_the_set_and_the_verdict_of_none(kind):
    def finding(end):
        found = sl.check(TROLLEY.replace(**LIMITS[kind](end)), 1000).findings["control"]
        return found.holds, found.numbers.get("cause"), found.numbers.get("reach_alone", [])

    *verdict, reach = finding(np.inf)
    for end in HUGE[1:] if kind != "speed" else HUGE:
        *same, its_reach = finding(end)
        assert same == verdict
        np.testing.assert_allclose(its_reach, reach, rtol=1e-9)


@pytest.mark.parametrize(("pole", "steps"), [(1.0, 2**20), (1.001, 2**14), (0.5, 2**40)])
def test_a_far_limit_is_out_of_reach_just_when_the_worst_run_falls_short(pole, steps):
    problem = as_stated(TROLLEY.replace(A=[[pole, 0.25], [0, 0.96]]), None)
    # The speed is kept within 1, and is read with its noise.
    each = 0.25 * 1.04 + pole * 0.01
    furthest = each * (steps if pole == 1 else (pole**steps - 1) / (pole - 1))
    kept = np.array([[0, 1.0], [0, -1]]) * problem.state_units, np.ones(2) / problem.scale
    for share in (0.99, 1.01):
        far = np.eye(2)[:1] * problem.state_units, np.array([share * furthest / problem.scale])
        assert free_states.stay_harmless(problem.natural(), 0.0, kept, far, steps) == (share > 1)


def unstable(end, **more):
    limits = {"noise": "uniform", "noise_bound": 0.01, "position": [(-end, end), (-1, 1)]}
    return sl.MatrixScenario(np.diag([1.5, 0.5]), np.eye(2), **limits | more)


def test_a_huge_limit_that_an_unstable_plant_can_reach_is_not_left_out():
    weak = unstable(
        1e20, position=None, expected_position=[(-1e20, 1e20), (-1, 1)], control=(-1, 1)
    )
    assert sl.check(weak, 1000).findings["control"].holds is False
    problem = scaled(unstable(1e20))
    assert problem.band_is_held
    assert 1e5 < problem.limits[1].max() < 1e9
    scalar = sl.load_scenario("tight").replace(expected_position=(-1e15, 1e15), control=(-1, 1))
    assert sl.check(scalar, 1000).findings["control"].holds is False


@pytest.mark.slow
def test_a_huge_limit_that_can_be_reached_gets_a_set():
    found = sl.check(unstable(1e13, control=(-1, 1)), 1000).findings["control"]
    assert found.holds
    assert 1.5 < found.numbers["reach"][0][1] < 2  # past 1 / (1.5 − 1) it is lost
    found = sl.check(TROLLEY.replace(position=[(-1e6, 1e6), (-1, 1)]), 1000).findings["control"]
    assert found.holds
    assert found.numbers["reach"][0][1] > 20


@pytest.mark.slow
def test_the_shield_keeps_its_band_beside_a_huge_limit():
    _scaled_matrices.cache_clear()
    controller = sl.Controller(TROLLEY.replace(**LIMITS["speed"](1e20)), "static")
    x, furthest = np.zeros(2), 0.0
    for step in range(200):
        side = 1 - step // 25 % 2 * 2
        u = controller.act(x, wanted=[1.5 * side])
        x = TROLLEY.A @ x + TROLLEY.b[0] @ u + side * TROLLEY.noise_bound
        furthest = max(furthest, abs(x[0]))
    assert 0.95 < furthest <= 1
    assert controller.infeasible_steps == 0


def test_with_one_state_a_huge_limit_is_like_none_and_is_kept():
    def one_sided(end):
        return sl.load_scenario("tight").replace(expected_position=(-1, end))

    plain, *huge = (
        sl.simulate(one_sided(end), ["large_noise"], [512], 4) for end in (np.inf, 1e20)
    )
    np.testing.assert_allclose(huge[0].regret, plain.regret, rtol=1e-9)
    assert scaled(one_sided(HUGE[-1])) == scaled(one_sided(np.inf))
    assert sl.Controller(one_sided(1e20), "static").act(0.0, wanted=1e25) == pytest.approx(
        1e20 / 1.04
    )


def test_with_one_state_the_actuator_is_tried_at_the_limit_itself():
    wide = sl.load_scenario("tight").replace(expected_position=(-1e8, 1e8), control=(-1e6, 1e6))
    assert not safe_control(scaled(wide), wide, 1000).holds  # at the limit it would need 4e6


def test_check_names_a_start_that_is_hopeless():
    assert "broken" not in sl.check(TROLLEY.replace(x0=[0.5, 0]), 1000).findings
    found = sl.check(TROLLEY.replace(x0=[0.6, 1.8]), 1000)
    assert found.findings["broken"].holds is False
    assert "x0 is outside the invariant set" in found.conclusion


@pytest.mark.slow
def test_a_refusal_names_an_input_that_may_have_no_effect():
    text = (
        sl.check(TROLLEY.replace(B_spread=[[0], [3]], inputs=["motor"]), 1000)
        .findings["control"]
        .text
    )
    assert "motor may have no effect" in text
    assert "a Θ 5% as wide" in text
