"""A guarantee holds only if no state without a limit can grow until it breaks one."""

import numpy as np
import outputs
import pytest
from scipy import signal

import safelqr_jax as sl
from safelqr_jax.safe_sets import proof
from safelqr_jax.safe_sets.polytopes import extent
from safelqr_jax.safe_sets.scaled import scaled, shielded


def with_zeros(*zeros, kind="output", **more):
    a, b, c, _ = signal.zpk2ss(zeros, [1.05, 0.9, 0.5][: len(zeros) + 1], 1)
    limits = {kind: (-1, 1), "noise": "uniform", "noise_bound": 1e-3}
    return sl.MatrixScenario(a, b, C=c, **limits | more)


def faint(coupling, **more):
    limits = {"position": [(-1, 1), (None, None)], "control": [(-0.2, 0.2), (None, None)]}
    a = [[0.5, coupling], [0, 1.5]]
    return sl.MatrixScenario(a, np.eye(2), noise="uniform", noise_bound=0.17, **limits | more)


def is_bounded(problem):
    return np.isfinite(extent(*problem.limits)).all()


@pytest.mark.parametrize(
    "zeros", [(0.5,), (-0.99,), (0.7 + 0.7j, 0.7 - 0.7j), (1.001,), (-1.5,), (0.2, 1.4)]
)
def test_one_step_is_enough_just_when_the_zeros_are_stable(zeros):
    stable, problem = max(map(abs, zeros)) < 1, scaled(with_zeros(*zeros))
    assert problem.band_is_held
    assert is_bounded(problem) == problem.has_safe_set == (not stable)
    finding = sl.check(with_zeros(*zeros, kind="expected_output"), 1000).findings["control"]
    assert (finding.holds, finding.numbers.get("cause")) == (stable, None if stable else "growth")


@pytest.mark.parametrize(("spread", "stable"), [(0.04, True), (0.06, False)])
def test_a_free_state_must_be_stable_for_all_of_theta(spread, stable):
    limits = {"expected_position": [(-1, 1), (None, None)], "A_spread": [[0, 0], [0, spread]]}
    pair = sl.MatrixScenario([[0.5, 0], [1, 0.95]], [1, 0], noise="uniform", **limits)
    assert sl.check(pair, 1000).findings["control"].holds is stable


@pytest.mark.parametrize("coupling", [0, 1e-15, 1e-12])
def test_a_free_unstable_state_gets_a_limit(coupling):
    assert is_bounded(scaled(faint(coupling)))
    plain = faint(coupling, position=None, expected_position=[(-0.8, 0.8), (None, None)])
    assert is_bounded(shielded(plain, scaled(plain), None))


def test_a_set_that_only_rounding_bounds_is_not_taken():
    problem = scaled(outputs.draw(89))
    assert abs(extent(*problem.natural().limits)).max() < 1e7 * problem.nearest_limit


def test_no_residual_is_accepted_along_a_free_axis():
    strip = np.array([[1.0, 0], [-1, 0]]), np.ones(2)
    assert proof.implies(strip, np.array([0.5, 0]), 1)
    assert not proof.implies(strip, np.array([0.5, 1e-14]), 1)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [with_zeros(1.4), faint(1e-12, C=[[1, 0]], output=[(-1, 1)])])
def test_the_shield_holds_such_bands(scenario):
    assert list(outputs.under_attack(scenario, 1)) == []


def test_with_one_state_a_far_start_on_the_free_side_leaves_room_for_rounding():
    known = sl.Scenario(a=(0.9, 0.9), b=(0.7, 0.7), expected_position=(None, 1))
    controller = sl.Controller(known, "static")
    for x in -(10 ** np.random.default_rng(0).uniform(10, 25, 50)):
        controller.skip()
        assert 0.9 * x + 0.7 * controller.act(x, wanted=1e29) <= 1


def test_a_wish_is_refused_where_it_could_make_a_state_grow(x64):
    scenario = with_zeros(1.4, kind="expected_output")
    assert shielded(scenario, scaled(scenario), None) is None
    agent = sl.make_agent(sl.load_scenario("tight"), "static").replace(_shields=False)
    with pytest.raises(sl.InputError, match="wanted: cannot be shielded"):
        agent.step(None, 0.0, wanted=1.0)


def test_a_free_side_is_closed_far_out():
    limits = {"noise": "uniform", "noise_bound": 0.001, "position": [(None, 1), (None, None)]}
    found = sl.check(sl.MatrixScenario([[1, 0.1], [0, 1]], [0, 0.1], **limits), 100)
    assert -np.inf < found.findings["control"].numbers["reach_alone"][0][0] < -1000
