"""Files written by a release keep opening whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.sweeps.runner import preview

STORED = Path(__file__).parent / "stored" / "1"


def test_sweep_folder_and_results(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    with sl.open_results(folder) as opened:
        old = opened.load()
    assert preview(STORED / "sweep.toml", folder).pending == []
    with sl.run_sweep(STORED / "sweep.toml", folder) as gathered:
        assert gathered.equals(old)
    # The same seed must go on giving the same runs, or extending a sweep would mix two experiments.
    with sl.run_sweep(STORED / "sweep.toml", tmp_path / "again") as again:
        np.testing.assert_allclose(again.regret, old.regret, rtol=1e-4)


def test_saved_controller():
    controller = sl.Controller.load(STORED / "controller.json")
    positions, controls = json.loads((STORED / "controller-next.json").read_text())
    assert controller.steps == 100
    np.testing.assert_allclose([controller.act(x) for x in positions], controls, atol=1e-6)


def test_results_from_a_newer_release_are_refused(tmp_path):
    with sl.open_results(STORED / "sweep") as result:
        sl.save_results(result.assign_attrs(format_version=99), tmp_path / "results.nc")
    with pytest.raises(sl.InputError, match="newer release"):
        sl.open_results(tmp_path)
