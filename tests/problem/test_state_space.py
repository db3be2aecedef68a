"""Matrices and systems as other libraries hand them over."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import safelqr_jax as sl
from safelqr_jax.problem.files import to_toml

FIVE = signal.dlti([5], [1, -0.9], dt=1).to_ss()
A, B = [[0.9, 0.1], [0.0, 0.8]], [[0.0], [0.5]]


def test_matrices_that_float32_has_rounded_are_accepted():
    for seed in range(20):
        c = jnp.array([1, 0.7, *np.random.default_rng(seed).normal(size=2)], jnp.float32)
        square = jnp.outer(c, c)
        scenario = sl.MatrixScenario(
            np.eye(4) / 2, np.eye(4), Q=square, noise_covariance=square, control=(-1, 1)
        )
        np.testing.assert_allclose(scenario.Q, square, rtol=1e-5)
        np.testing.assert_allclose(scenario.mixing @ scenario.mixing.T, square, rtol=1e-5)
        assert scenario.replace(name="custom") == scenario
    with pytest.raises(sl.InputError, match="semidefinite"):
        sl.MatrixScenario(A, B, Q=[[1, 1.001], [1.001, 1]], control=(-1, 1))


def test_a_corner_in_float32_is_inside_the_box():
    tight, pair = sl.load_scenario("tight"), sl.MatrixScenario(A, B, A_spread=0.1, control=(-1, 1))
    for corner in ((0.96, 0.96), (1.04, 1.04)):
        truth = tight.replace(truth=np.float32(corner)).truth
        assert 0.96 <= truth[0] <= 1.04
    assert (pair.replace(truth=(np.float32(pair.a[1]), np.float32(B))).truth[0] <= pair.a[1]).all()


def test_vectors_may_be_columns():
    flat = {"bounds": [1, 2], "setpoint": [0.1, 0.2], "noise_std": [1, 2], "Q": [3, 4]}
    columns = {name: np.c_[value] for name, value in flat.items()}
    one, other = (sl.MatrixScenario(A, B, faces=np.eye(2), **each) for each in (flat, columns))
    assert one == other


def test_limits_on_outputs(tmp_path):
    expected = sl.MatrixScenario.from_system(FIVE, expected_output=(-1, 2))
    np.testing.assert_allclose(expected.limits()[1], [0.4, 0.2])
    band = sl.MatrixScenario.from_system(FIVE, output=(-1, 1), noise_std=0.02, risk=0.01)
    np.testing.assert_allclose(band.limits(100)[1], 0.2 - 0.02 * stats.norm.isf(0.01 / 200))
    summed = sl.MatrixScenario(
        A, B, C=[3, -4], output=(-5, 5), noise="uniform", noise_bound=[0.1, 0.2]
    )
    np.testing.assert_allclose(summed.limits()[1], (5 - 0.3 - 0.8) / 5)
    (tmp_path / "band.toml").write_text(to_toml(band))
    assert sl.load_scenario(tmp_path / "band.toml") == band


def test_what_a_system_would_hide_is_said():
    with pytest.warns(sl.SafeLQRWarning, match="give output or expected_output"):
        sl.MatrixScenario.from_system(FIVE, position=(-1, 1), noise="uniform", noise_bound=0.1)
    with pytest.raises(sl.InputError, match="D that is not 0"):
        sl.MatrixScenario.from_system(
            signal.StateSpace(0.5, 1, 1, 1, dt=1), expected_output=(-1, 1)
        )
    with pytest.raises(sl.InputError, match=r"needs plant\.C"):
        sl.MatrixScenario(A, B, expected_output=(-1, 1))
    like_python_control = SimpleNamespace(A=A, B=B, dt=None, isdtime=lambda: True)
    with pytest.raises(sl.InputError, match="time base is unspecified"):
        sl.MatrixScenario.from_system(like_python_control, control=(-1, 1))


def test_the_holding_input_is_solved_for():
    system = signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)), dt=1)
    held = sl.MatrixScenario.from_system(system, setpoint=[5, 5], expected_position=(4, 6))
    np.testing.assert_allclose(held.hold_input, [2])
    for fields in ({"setpoint": [5, 5], "hold_input": 1}, {"setpoint": [5, 1]}):
        with pytest.raises(sl.InputError, match="does not hold the setpoint"):
            sl.MatrixScenario.from_system(system, expected_position=(-9, 9), **fields)
