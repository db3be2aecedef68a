"""The accelerator's path, run on virtual CPU devices against the CPU's own."""

import json

import jax
import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.simulation import accelerator, devices


@pytest.mark.parametrize(
    ("name", "learner"),
    [
        ("tight", "large_noise"),
        pytest.param("bounded", "membership", marks=pytest.mark.slow),
        pytest.param("laplacian", "static", marks=pytest.mark.slow),
    ],
)
def test_the_accelerator_path_agrees_with_the_cpu(name, learner, monkeypatch):
    def run():
        return sl.simulate(sl.load_scenario(name), [learner], [3001], 45, trajectories=2)

    used, place = set(), accelerator.Accelerator.place
    plain = run()
    monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
    monkeypatch.setattr(
        accelerator.Accelerator, "place", lambda self, x: used.add(self.device) or place(self, x)
    )
    spread = run()
    assert used == set(jax.devices())
    assert len(used) == 2
    assert not jax.config.jax_enable_x64
    for variable in plain.data_vars:
        np.testing.assert_allclose(spread[variable], plain[variable], 1e-7, 1e-9, err_msg=variable)


@pytest.mark.slow
def test_the_benchmark_command_checks_and_measures(command):
    status, out, _ = command("benchmark", "--device", "cpu", "--json")
    found = json.loads(out)
    assert (status, found["agrees"]) == (0, True)
    assert {rate["precision"] for rate in found["rates"]} == {"float32", "float64"}
    assert found["batch_size"] in [rate["runs"] for rate in found["rates"]]


def test_simulate_keeps_off_the_default_device():
    used = set()

    class Watching(sl.Static):
        def validate(self, problem, horizon):
            used.add(jax.numpy.zeros(()).device)

    with jax.default_device(jax.devices()[1]):
        sl.simulate(sl.load_scenario("tight"), [Watching()], [64], 2, device="cpu:0")
    assert used == {jax.devices()[0]}
