"""Files written by a release keep opening whole."""

import copy
import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.sweeps.runner import preview


@pytest.fixture(params=["1", "2"])
def stored(request):
    return Path(__file__).parent / "stored" / request.param


def test_sweep_folder_and_results(stored, tmp_path):
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    with sl.open_results(folder) as opened:
        old = opened.load()
    assert preview(stored / "sweep.toml", folder).pending == []
    with sl.run_sweep(stored / "sweep.toml", folder) as gathered:
        assert gathered.equals(old)
    # A seed gives the same noise in every release, up to rounding.
    with sl.run_sweep(stored / "sweep.toml", tmp_path / "again") as again:
        np.testing.assert_allclose(again.regret, old.regret, rtol=1e-4)


def test_saved_controller(stored):
    controller = sl.Controller.load(stored / "controller.json")
    positions, controls = json.loads((stored / "controller-next.json").read_text())
    assert controller.steps == 100
    copy.deepcopy(controller).act(0.5)  # which leaves the original as it is
    np.testing.assert_allclose([controller.act(x) for x in positions], controls, atol=1e-6)


def test_results_from_a_newer_release_are_refused(stored, tmp_path):
    with sl.open_results(stored / "sweep") as result:
        sl.save_results(result.assign_attrs(format_version=99), tmp_path / "results.nc")
    with pytest.raises(sl.InputError, match="newer release"):
        sl.open_results(tmp_path)


@pytest.mark.filterwarnings("ignore:The scenario's model")
def test_files_with_matrices_and_doubts():
    stored = Path(__file__).parent / "stored/2/matrices"
    scenario = sl.load_scenario(stored / "heater.toml")
    assert (scenario.order, scenario.A.shape, len(scenario.doubts)) == (2, (5, 5), 2)
    with sl.open_results(stored) as result:
        assert result.a.dims == ("state", "from_state", "run")
        assert sl.summarize(result)["runs"].tolist() == [2]
    controller = sl.Controller.load(stored / "controller.json")
    readings, controls = json.loads((stored / "controller-next.json").read_text())
    np.testing.assert_allclose([controller.act(x) for x in readings], controls, rtol=0.01)


def test_an_earlier_sweep_keeps_its_version_and_is_not_extended(command, tmp_path):
    stored = Path(__file__).parent / "stored/2/matrices"
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    sweep = sl.load_sweep(stored / "sweep.toml")

    def files():
        return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}

    before = files()
    with sl.run_sweep(sweep, folder) as whole, sl.open_results(folder) as old:
        assert whole.equals(old) and json.loads(whole.versions)["safelqr_jax"] == "0.1.0"
        assert sl.run_sweep(dataclasses.replace(sweep, runs=1), folder).equals(old.isel(run=[0]))
    for more in ({"runs": 3}, {"horizons": [77]}, {"learners": ["static", "unsafe"]}):
        with pytest.raises(sl.InputError, match=r"results of safelqr-jax 0\.1\.0"):
            sl.run_sweep(dataclasses.replace(sweep, **more), folder)
    assert files() == before
    next(folder.glob("tasks/*")).write_bytes(b"damaged")
    with pytest.raises(sl.InputError, match="lacks some"):
        sl.run_sweep(sweep, folder)
    assert command("report", folder)[0] == 0
    assert "0.1.0" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_scenario_with_outputs():
    scenario = sl.load_scenario(Path(__file__).parent / "stored/3/outputs.toml")
    np.testing.assert_allclose(scenario.band()[0], [[0.6, 0.8], [-0.6, -0.8]])
    np.testing.assert_allclose(scenario.band()[1], [2, 1])


def test_files_with_parameters_and_declared_errors():
    stored = Path(__file__).parent / "stored/3"
    scalar, matrix = (
        sl.load_scenario(stored / f"{each}.toml") for each in ("errors", "parameters")
    )
    assert (scalar.model_error, scalar.sensor_clip, scalar.baseline) == (0.02, 0.01, "optimal")
    assert matrix.sensor_error.tolist() == [0.002, 0]
    with sl.open_results(stored) as result:
        assert result.parameter.values.tolist() == list(matrix.parameters)
        np.testing.assert_allclose(result.true_parameter[:, 0], [0.8, 0.2, -0.5])


@pytest.mark.slow
def test_a_saved_controller_with_parameters_and_strips():
    stored = Path(__file__).parent / "stored/3"
    controller = sl.Controller.load(stored / "controller.json")
    positions, controls = json.loads((stored / "controller-next.json").read_text())
    np.testing.assert_allclose([controller.act(x) for x in positions], controls, atol=1e-4)


def test_a_folder_that_names_its_revision_and_a_controller_that_counts_exits(tmp_path):
    stored = Path(__file__).parent / "stored/5"
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    assert preview(stored / "sweep.toml", folder).pending == []
    with sl.open_results(folder) as swept:
        assert swept.total_cost.size == 2 and np.isfinite(swept.total_cost).all()
        assert json.loads(swept.versions)["safelqr_jax"].startswith("0.4.0")
    controller = sl.Controller.load(stored / "controller.json")
    positions, controls = json.loads((stored / "controller-next.json").read_text())
    assert (controller.steps, controller.band_exits) == (20, 1)
    np.testing.assert_allclose([controller.act(x) for x in positions], controls, atol=1e-4)


def test_a_scenario_with_a_backup_gain():
    scenario = sl.load_scenario(Path(__file__).parent / "stored/4/backup-gain.toml")
    assert scenario.backup_gain.tolist() == [[2.16, 2.97]]


@pytest.mark.slow
def test_files_with_targets_a_first_epoch_and_an_outside_controller(tmp_path):
    stored = Path(__file__).parent / "stored/4"
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    assert preview(stored / "sweep.toml", folder).pending == []
    with sl.open_results(folder) as swept, sl.open_results(stored) as result:
        assert result.learner.values.tolist() == ["proportional", "ellipsoid"]
        assert result.target.values[0, 9:11].tolist() == [0.9, -0.7]
        np.testing.assert_allclose(swept.total_cost.squeeze(), result.total_cost[1].squeeze())
    controller = sl.Controller.load(stored / "controller.json")
    positions, controls = json.loads((stored / "controller-next.json").read_text())
    assert controller.learner.first_epoch == 1
    # That release had no preview. What it had learnt still certifies each control that it gave.
    passed = list(map(controller.act, positions, controls))
    np.testing.assert_allclose(passed, controls, atol=1e-3)
    assert (controller.steps, controller.contradicted) == (60, False)
