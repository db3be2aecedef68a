"""Broken assumptions, a start and the decomposition of regret, with several states."""

import matrix_oracle as oracle
import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.deployment.environment import SafeLQREnv
from safelqr_jax.problem.files import to_toml

pytestmark = pytest.mark.filterwarnings("ignore::safelqr_jax.errors.SafeLQRWarning")

PLAIN = sl.MatrixScenario(
    [[0.98, 0.15], [-0.1, 1]],
    [[1, 0.3], [0, 0.8]],
    A_spread=0.015,
    B_spread=0.015,
    R=6,
    noise_std=[0.5, 0.25],
    setpoint=[10, -3],
    expected_position=[[9.4, 10.6], [-3.3, -2.7]],
    control=(-6, 6),
)
BROKEN = PLAIN.replace(
    true_noise=sl.Noise("uniform", 0.6),
    offset=[0.05, -0.02],
    drift=(1e-4 * np.eye(2), [[0, 2e-4], [0, 0]]),
    sensor_noise=[0.03, 0],
    x0=[11, -3.5],
)


@pytest.mark.slow
def test_a_broken_plant_follows_its_own_equation():
    with pytest.warns(sl.SafeLQRWarning, match="guarantee is void: the noise follows another law"):
        result = sl.simulate(BROKEN, ["static"], [300], 2, trajectories=2, decompose=True)
    run = result.squeeze().isel(run=1, recorded_run=1)
    x, u, w = run.position.values - PLAIN.setpoint, run.control.values, run.noise.values
    time = np.arange(300)[:, None, None]
    a, b = run.a.values + time * BROKEN.drift[0], run.b.values + time * BROKEN.drift[1]
    y = np.einsum("tij,tj->ti", a, x) + np.einsum("tij,tj->ti", b, u) + BROKEN.offset
    np.testing.assert_allclose(x[0], [1, -0.5])
    np.testing.assert_allclose(x[1:], (y + w)[:-1], atol=1e-9)
    np.testing.assert_allclose(abs(w).max(0), 3**0.5 * np.array([0.6, 0.3]), rtol=0.02)
    assert run.violations == np.any(abs(y) > np.array([0.6, 0.3]) + 1e-9, axis=1).sum() > 0
    parts = run.regret_warm_up + run.regret_estimation + run.regret_safety
    assert parts == pytest.approx(float(run.paired_regret))


@pytest.mark.slow
def test_the_parts_of_regret_against_a_plain_loop():
    result = sl.simulate(PLAIN, ["static"], [200], 1, trajectories=1, decompose=True).squeeze()
    theta, centre, limits = (result.a.values, result.b.values), (PLAIN.A, PLAIN.B), PLAIN.limits()
    gain, noise = result.gain.values[0].reshape(2, 2), result.noise.values
    x, total, weight = np.zeros(2), 0.0, oracle.metric(PLAIN, *centre)
    for w in noise:
        u, _ = oracle.control(
            PLAIN, *oracle.constraints(PLAIN, limits, x, centre), -gain @ x, weight
        )
        total, x = total + x @ x + 6 * u @ u, theta[0] @ x + theta[1] @ u + w
    best = oracle.baseline_cost(
        PLAIN, limits, theta, result.baseline_gain.values.reshape(2, 2), noise
    )
    assert result.regret_estimation == pytest.approx(total + x @ x - best, abs=1e-6)


@pytest.mark.slow
def test_one_by_one_matrices_break_like_one_state():
    shared = {"offset": 0.05, "sensor_noise": 0.1, "x0": 2.0, "true_noise": "uniform"}
    one = sl.MatrixScenario(1, 1, A_spread=0.04, B_spread=0.04, R=10, expected_position=(-1, 1))
    ours, theirs = (
        sl.simulate(
            each.replace(**shared, misspecified=True, truth=(1.1, 1)), ["static"], [4096], 64
        )
        for each in (one, sl.load_scenario("tight"))
    )
    assert float(ours.violations.mean()) == pytest.approx(float(theirs.violations.mean()), rel=0.05)
    assert ours.lost_truth.all()


def test_files_and_the_environment_keep_what_is_broken(tmp_path):
    outside = BROKEN.replace(misspecified=True, truth=(PLAIN.A + 0.1, PLAIN.B))
    (tmp_path / "broken.toml").write_text(to_toml(outside))
    assert sl.load_scenario(tmp_path / "broken.toml") == outside
    env = SafeLQREnv(outside)
    assert env.reset(seed=0)[0][1] == -3.5
    aim = PLAIN.setpoint + outside.truth[0] @ [1, -0.5] + BROKEN.offset
    np.testing.assert_allclose(env.step([0, 0])[-1]["expected_position"], aim)
    with pytest.raises(sl.InputError, match=r"plant\.x0: must be a list of 2"):
        PLAIN.replace(x0=[1, 2, 3])
