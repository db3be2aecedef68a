"""The accelerator's path, run on virtual CPU devices against the CPU's own."""

import json
from unittest import mock

import jax
import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.rollouts import inner_loop
from safelqr_jax.simulation import accelerator, devices, segments
from safelqr_jax.simulation.device import Sizes

SLOW = sl.Scenario(a=(0.97, 0.98), b=(0.9, 1.1), r=1e4, expected_position=(-30, 30))
WEAK = sl.load_scenario("laplacian").replace(control=(-4.3, 4.3))
"""Now and then no control is safe, which the fixed passes leave to the full loops."""


@pytest.mark.filterwarnings("ignore:static. .*infeasible")
@pytest.mark.parametrize(
    ("scenario", "learner"),
    [
        pytest.param("tight", "large_noise", marks=pytest.mark.slow),
        pytest.param(SLOW, "static", id="slow-static"),
        pytest.param("bounded", "membership", marks=pytest.mark.slow),
        pytest.param(WEAK, "static", marks=pytest.mark.slow, id="laplacian-static"),
    ],
)
def test_the_accelerator_path_agrees_with_the_cpu(scenario, learner, monkeypatch):
    def run(**options):
        chosen = sl.load_scenario(scenario) if isinstance(scenario, str) else scenario
        return sl.simulate(chosen, [learner], [9001], 45, trajectories=2, **options)

    def watched(self, constants, positions, cut):
        outcome = chunk(self, constants, positions, cut)
        seen.add((self._device.device, cut.count > 1, outcome is not None))
        return outcome

    seen, chunk, plain = set(), segments.Segments._chunk, run(time_parallel=False)
    monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
    # Shorter loops of the same form compile sooner.
    monkeypatch.setattr(accelerator, "LENGTHS", (1, 2) if scenario is SLOW else (1,))
    monkeypatch.setattr(inner_loop, "_UNROLLED_BLOCK", 4)
    monkeypatch.setattr(accelerator.Accelerator, "sizes", Sizes(2**16, 160, 160, 64, 0))
    monkeypatch.setattr(segments.Segments, "_chunk", watched)
    queue = accelerator.Accelerator._queued
    with mock.patch.object(
        accelerator.Accelerator, "_queued", autospec=True, side_effect=queue
    ) as spy:
        # The matrix step takes long to compile for each device.
        spread = run(device="cpu:0" if scenario is WEAK else None)
    fixed = sum(call.args[2].fixed_work for call in spy.call_args_list)
    assert 0 < spy.call_count - fixed < fixed if scenario is WEAK else not fixed
    assert len(jax.devices()) == 2
    for device in jax.devices()[: 1 if scenario is WEAK else 2]:
        assert (device, True, scenario is not SLOW) in seen
    assert not jax.config.jax_enable_x64
    for variable in plain.data_vars:
        np.testing.assert_allclose(spread[variable], plain[variable], 1e-7, 1e-9, err_msg=variable)


@pytest.mark.slow
def test_the_benchmark_command_checks_and_measures(command):
    status, out, _ = command("benchmark", "--device", "cpu", "--json")
    found = json.loads(out)
    assert (status, found["agrees"]) == (0, True)
    assert {rate["precision"] for rate in found["rates"]} == {"float32", "float64"}
    assert {(4, "tight"), (1024, "laplacian")} < {
        (r["runs"], r["scenario"]) for r in found["rates"]
    }
    assert found["batch_size"] in [rate["runs"] for rate in found["rates"]]


def test_simulate_keeps_off_the_default_device():
    used = set()

    class Watching(sl.Static):
        def validate(self, problem, horizon):
            used.add(jax.numpy.zeros(()).device)

    with jax.default_device(jax.devices()[1]):
        sl.simulate(sl.load_scenario("tight"), [Watching()], [64], 2, device="cpu:0")
    assert used == {jax.devices()[0]}
