"""The accelerator's path against the CPU's own: on virtual CPU devices, or with --gpu on a card."""

import json
import os
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.baselines.projected import projections
from safelqr_jax.numerics import programs
from safelqr_jax.simulation import accelerator, benchmark, devices, segments
from safelqr_jax.simulation.accelerator import Accelerator, Tuning

TIGHT = sl.load_scenario("tight")
SLOW = sl.Scenario(a=(0.97, 0.98), b=(0.9, 1.1), r=1e4, expected_position=(-30, 30))
WEAK = sl.load_scenario("laplacian").replace(control=(-4.3, 4.3))
"""Now and then no control is safe, which the fixed passes leave to the full loops."""
COUNTED = ("boundary_share", "infeasible_steps", "unconverged_steps", "violations")


@pytest.fixture
def card(request, monkeypatch):
    """The platform whose devices take the accelerator's path. Ask for plain results before it."""

    def begin():
        monkeypatch.setattr(accelerator, "_SEAM_OVERHEAD", 0)  # so that short epochs are cut too
        if request.config.getoption("--gpu"):
            return "gpu"
        monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
        # Fewer lanes and shorter loops of the same form compile and run sooner.
        monkeypatch.setattr(Accelerator, "tuning", Tuning(lanes=512, unrolled=6))
        return "cpu"

    return begin


def assert_same(found, plain, platform):
    """A card rounds the noise differently, by 1e-6, and that can tip a step over a threshold."""
    for name, values in plain.data_vars.items():
        size = np.abs(values.values[np.isfinite(values.values)].astype(float)).max(initial=0)
        share = 1e-2 if name.endswith(COUNTED) else benchmark.AGREEMENT
        tolerances = (1e-7, 1e-9) if platform == "cpu" else (0, share * size + 1e-9)
        np.testing.assert_allclose(found[name], values, *tolerances, err_msg=name)


def is_fixed(given):
    return any(each.fixed_work for each in projections(given))


def watch(monkeypatch, owner, name):
    spy = mock.create_autospec(getattr(owner, name), side_effect=getattr(owner, name))
    monkeypatch.setattr(owner, name, spy)
    return spy


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.parametrize("name", ["bounded", "lorenzen"])
def test_the_accelerator_path_follows_moving_targets(name, card):
    plant = sl.load_scenario(name)
    moving = plant.replace(targets=[plant.setpoint + each for each in (1, -0.5, 0)], dwell=7)
    plain = sl.simulate(moving, ["static"], [3001], 13, time_parallel=False)
    platform = card()
    assert_same(
        sl.simulate(moving, ["static"], [3001], 13, device=f"{platform}:0"), plain, platform
    )


@pytest.mark.device
@pytest.mark.filterwarnings("ignore:static. .*infeasible")
@pytest.mark.parametrize(
    ("scenario", "learners"),
    [
        pytest.param("tight", ["large_noise", "static"], marks=pytest.mark.slow, id="tight"),
        pytest.param(SLOW, ["static"], id="slow"),
        pytest.param("bounded", ["membership"], marks=pytest.mark.slow, id="membership"),
        pytest.param(WEAK, ["static"], marks=pytest.mark.slow, id="laplacian"),
    ],
)
def test_the_accelerator_path_agrees_with_the_cpu(scenario, learners, card, monkeypatch):
    def run(**options):
        chosen = sl.load_scenario(scenario) if isinstance(scenario, str) else scenario
        runs = 29 if scenario is WEAK else 45
        return sl.simulate(chosen, learners, [9001], runs, trajectories=2, **options)

    def watched(self, constants, positions, cut):
        outcome = chunk(self, constants, positions, cut)
        if not isinstance(self._device, accelerator.Tracing):
            seen.add((self._device.device, cut.count > 1, outcome is not None))
        return outcome

    seen, chunk, plain = set(), segments.Segments._chunk, run(time_parallel=False)
    platform = card()
    monkeypatch.setattr(segments.Segments, "_chunk", watched)
    spy = watch(monkeypatch, Accelerator, "_queued")
    # The matrix step takes long to compile for each device.
    choice = f"{platform}:0" if scenario is WEAK else platform
    spread = run(device=choice)
    real = [call.args for call in spy.call_args_list if type(call.args[0]) is Accelerator]
    fixed = sum(is_fixed(given) for *_, given in real)
    assert 0 < len(real) - fixed < fixed if scenario is WEAK else not fixed
    assert len(jax.devices()) == 2
    for device in devices.find_devices(choice):
        assert (device, True, scenario is not SLOW) in seen
    assert not jax.config.jax_enable_x64
    assert benchmark.Agreement.of(spread, plain).agrees
    assert_same(spread, plain, platform)
    assert "replayed" in spread.attrs.keys() - plain.attrs.keys()


@pytest.mark.device
def test_one_kernel_serves_every_horizon_and_number_of_runs(card, compilations, monkeypatch):
    def run(horizon, runs, **options):
        return sl.simulate(SLOW, ["static"], [horizon], runs, **options)

    cases = [(70, 1), (40_001, 3), (300, 16), (2**15, 17), (999, 256), (100, 257), (129, 700)]
    plain = [run(*case) for case in cases]
    device = f"{card()}:0"
    programs._traced.cache_clear()
    together = watch(monkeypatch, accelerator, "compile_side_by_side")
    compilations.clear()
    for case, expected in zip(cases, plain, strict=True):
        assert_same(run(*case, device=device), expected, device[:3])
    assert compilations.count("jit(steps)") == 1
    assert compilations.count("jit(plan_runs)") == compilations.count("jit(_joined)") == 3
    # All that the first call needed was known before any of it ran.
    ahead = together.call_args_list[0].args[0]
    assert sorted(compilations[: len(ahead)]) == sorted(f"jit({each.name})" for each in ahead)
    assert {"steps", "plan_runs", "after", "at_end"} <= {each.name for each in ahead}


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.filterwarnings("ignore::safelqr_jax.SafeLQRWarning")
def test_a_diverged_run_slows_no_other(card, monkeypatch):
    scenario = sl.load_scenario("laplacian")
    a, b = (np.tile(sum(ends) / 2, (3, 1, 1)) for ends in (scenario.a, scenario.b))
    a[1] *= 3

    def run(**options):
        return sl.simulate(
            scenario, ["static"], [2**12], truth=(a, b), misspecified=True, **options
        )

    plain = run()
    device, spy = f"{card()}:0", watch(monkeypatch, Accelerator, "_queued")
    found = run(device=device)
    assert found.diverged.values.ravel().tolist() == [False, True, False]
    redone = [call.args[3] for call in spy.call_args_list if not is_fixed(call.args[3])]
    assert 0 < sum(span.steps for *_, span in redone) <= 64
    assert_same(found.isel(run=[0, 2]), plain.isel(run=[0, 2]), device[:3])
    for name in ("violations", "infeasible_steps", "paired_regret"):
        np.testing.assert_allclose(found[name][..., 1], plain[name][..., 1], err_msg=name)
    assert not found.unconverged_steps.any()


def test_recorded_steps_say_when_they_are_not_the_audited_ones(tmp_path):
    result = sl.simulate(TIGHT, ["static"], [64], 2, trajectories=1, precision="float32")
    sl.save_results(result, tmp_path / "results.nc")
    with sl.open_results(tmp_path / "results.nc") as stored:
        assert "replayed on the CPU" in sl.write_report(stored, tmp_path).read_text("utf-8")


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


def test_the_benchmark_command_prints_each_row_before_the_next(command, monkeypatch):
    def rate(device, runs):
        if runs > benchmark.FEW_RUNS:
            raise KeyboardInterrupt
        return benchmark.Rate("float64", runs, 2**20, 1.25e8, "tight")

    monkeypatch.setattr(benchmark, "agreement", lambda _: benchmark.Agreement(0.5, False))
    monkeypatch.setattr(benchmark, "_rate", rate)
    status, out, _ = command("benchmark")
    assert (status, out.splitlines()[-1].split()) == (
        130,
        ["tight", "float64", "4", "2^20", "125.0"],
    )
    assert "DO NOT agree" in out


def test_simulate_and_check_keep_off_the_default_device():
    used = set()

    def initial(x):
        used.add(jax.default_device.value)
        return -x

    class Watching(sl.Static):
        def validate(self, problem, horizon):
            used.add(jax.numpy.zeros(()).device)

    with jax.default_device(jax.devices()[1]):
        sl.simulate(TIGHT, [Watching()], [64], 2, device="cpu:0")
        assert used.pop() == jax.devices()[0] and not used
        sl.check(TIGHT, 64, initial=initial)
    assert used == {jax.devices()[0]}


_WITH_A_CARD = """
import sys, jax, jax.extend, safelqr_jax as sl
from jax._src.xla_bridge import make_cpu_client
from safelqr_jax.numerics.host import host_device
from safelqr_jax.simulation.devices import find_devices
jax.extend.backend.register_backend_factory("card", make_cpu_client)
if sys.argv[1] == "started":
    jax.devices()
try:
    print(find_devices(None)[0] == jax.devices("card")[0] != host_device() == jax.devices("cpu")[0])
except sl.InputError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("platforms", "jax_is", "said"),
    [
        ("card", "new", "True"),
        ("card", "started", "or set it to card,cpu."),
        ("cuda", "new", "JAX finds no cuda device"),
    ],
)
def test_platforms_without_the_cpu_work_or_are_refused_at_once(platforms, jax_is, said):
    settings = os.environ | {"JAX_PLATFORMS": platforms, "CUDA_VISIBLE_DEVICES": ""}
    line = [sys.executable, "-c", _WITH_A_CARD, jax_is]
    assert said in subprocess.check_output(line, env=settings, text=True)
