"""Several states: nothing depends on the units."""

import json

import matrix_problems
import numpy as np
import pytest
import run as audit
from matrix_problems import converted
from scipy import linalg

import safelqr_jax as sl
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.planning import tables
from safelqr_jax.problem.files import to_toml
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")

PLAIN = sl.MatrixScenario(
    [[0.98, 0.15], [-0.1, 1]],
    [[1, 0.3], [0, 0.8]],
    A_spread=0.015,
    B_spread=0.015,
    R=6,
    expected_position=[[-1.2, 1.2], [-0.9, 0.9]],
    control=(-6, 6),
)
UNITS = [((1000, 1), (1, 1)), ((1, 1), (1e-5, 1e3)), ((1e5, 1e-3), (1, 1))]
MIXED = sl.MatrixScenario(
    [[0.9, 3e-9], [-2e7, 1.05]],
    [[0], [1e4]],
    noise_std=[1e-4, 1e4],
    Q=[1e8, 1e-8],
    control=(-1e3, 1e3),
)


@pytest.mark.slow
def test_regret_is_the_same_in_any_units():
    def regrets(scenario):
        result = sl.simulate(scenario, ["ellipsoid", "static"], [2**13], 32)
        assert result.violations.sum() == result.infeasible_steps.sum() == 0
        return result.paired_regret

    plain = regrets(PLAIN)
    np.testing.assert_allclose(plain.mean("run").squeeze(), [2369, 2382], rtol=0.02)
    for units in UNITS:
        np.testing.assert_allclose(regrets(converted(PLAIN, *units)), plain, rtol=1e-5)


def test_the_papers_learners_warn_of_unlike_units():
    with pytest.warns(sl.SafeLQRWarning, match="like units"):
        sl.General().validate(scaled(converted(PLAIN, *UNITS[0])), 100)


def test_the_lqr_in_mixed_units():
    plain = converted(MIXED, (1e4, 1e-4), (1,))
    value = linalg.solve_discrete_are(plain.A, plain.B, plain.Q, plain.R)
    assert np.trace(value) == pytest.approx(5.7716, abs=1e-4)
    assert lqr(scaled(MIXED), (MIXED.A, MIXED.B)).cost == pytest.approx(np.trace(value), rel=1e-9)


@pytest.mark.slow
def test_kopt_in_mixed_units(command, tmp_path):
    (tmp_path / "mixed.toml").write_text(to_toml(MIXED))
    found = json.loads(command("kopt", "mixed.toml", "--json")[1])
    assert found["lqr_cost"] == pytest.approx(5.7716, abs=1e-4)
    assert found["cost"] == pytest.approx(5.7716, abs=0.02)
    assert sl.k_opt(MIXED, (MIXED.A, MIXED.B), None).cost == pytest.approx(5.7716, abs=1e-4)


def test_the_invariant_polytope_is_the_same_in_any_units():
    cart, d, e = sl.load_scenario("cart"), np.array([1e4, 1e-3]), np.array([1e-4])
    ours, theirs = scaled(cart), scaled(converted(cart, d, e))
    np.testing.assert_allclose(theirs.backup_gain * d / e, ours.backup_gain, rtol=1e-6)
    np.testing.assert_allclose(theirs.natural().limits[0], ours.natural().limits[0], atol=1e-6)
    np.testing.assert_allclose(theirs.limits[1], ours.limits[1], rtol=1e-6)


def test_a_mode_is_stabilisable_in_any_units():
    plain = sl.MatrixScenario(np.diag([1.1, 1.2]), [1, 1], control=(-9, 9))
    assert converted(plain, (1e-7, 1e7), (1,)).B[0, 0] == 1e-7
    with pytest.raises(sl.InputError, match="cannot move"):
        sl.MatrixScenario(np.diag([1.1, 1.1]), [1e-7, 1e7], control=(-9, 9))


def test_correlated_noise_is_drawn_alike_in_any_units():
    plain, d = PLAIN.replace(noise_covariance=[[1, 0.6], [0.6, 0.5]]), np.array([1e6, 1e-6])
    np.testing.assert_allclose(plain.mixing @ plain.mixing.T, plain.noise_covariance)
    np.testing.assert_allclose(converted(plain, d, (1, 1)).mixing, d[:, None] * plain.mixing)


@pytest.mark.slow
def test_a_slice_of_the_audit():
    verdict = audit.judge(2 * matrix_problems.EACH, kind="matrices")
    assert (verdict.outcome, verdict.details) == ("right", [])


@pytest.mark.parametrize(
    ("loss", "text"), [(0.02, r"cost 2\.0% more than another K"), (np.inf, "diverged")]
)
def test_a_rollout_refuses_a_table_that_failed(loss, text, monkeypatch):
    sampled = tables._sampled
    monkeypatch.setattr(tables, "_sampled", lambda *given: sampled(*given)._replace(loss=loss))
    with pytest.raises(sl.InputError, match=text):
        sl.make_rollout(PLAIN, "static", 64)
