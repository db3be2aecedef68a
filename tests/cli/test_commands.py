"""The commands that run, check and report."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import safelqr_jax as sl
from safelqr_jax.cli.common import scenario_from

SMALL = ("--learner", "large_noise", "--horizon", "2^9", "--horizon", "1e3", "--runs", 8)


def test_run_writes_everything_and_overwrites_nothing(command, tmp_path):
    status, out, _ = command("run", "tight", *SMALL, "--out", "here", "--json")
    rows = json.loads(out)["summary"]
    assert (status, [row["horizon"] for row in rows]) == (0, [512, 1000])
    direct = sl.simulate(sl.load_scenario("tight"), ["large_noise"], [512, 1000], 8)
    with sl.open_results("here") as stored:
        np.testing.assert_allclose(stored.regret, direct.regret, rtol=1e-9)
        assert stored.regret.dims == ("learner", "horizon", "run")
        ax = Figure().add_subplot()
        assert sl.plots.regret(stored.sel(learner="large_noise"), ax) is ax
        np.testing.assert_allclose(ax.lines[0].get_ydata(), [row["paired_regret"] for row in rows])
    for figure in ("regret", "radius", "trajectory"):
        assert (tmp_path / f"here/figures/{figure}.pdf").read_bytes().startswith(b"%PDF")

    before = (tmp_path / "here/results.nc").read_bytes()
    status, _, err = command("run", "tight", *SMALL, "--seed", 1, "--out", "here")
    assert status == 2 and "--overwrite" in err
    assert (tmp_path / "here/results.nc").read_bytes() == before
    assert "Slope of log paired regret" in command("report", "here")[1]


@pytest.mark.slow
def test_run_in_its_own_process(tmp_path):
    # The entry point sets up its process, which the `command` fixture skips.
    line = [sys.executable, "-m", "safelqr_jax", "run", "tight", *map(str, SMALL), "--json"]
    rows = json.loads(subprocess.check_output(line, cwd=tmp_path))["summary"]
    assert [row["horizon"] for row in rows] == [512, 1000]
    assert (tmp_path / "results/tight/report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("tihgt",), "Did you mean 'tight'"),
        (("missing.toml",), "cannot read missing.toml"),
        (("tight", "--learner", "elipsoid"), "Did you mean 'ellipsoid'"),
        (("tight", "--horizon", "1"), "horizon: must be between 2"),
        (("tight", "--horizon", "soon"), "horizon: expected a whole number"),
        (("tight", "--horizon", "2^60"), "fast-forward"),
        (("tight", "--horizon", "9^999999999"), "horizon: must be between"),
        (("tight", "--seed", "-1"), "seed: must be between 0"),
        (("tight", "--seed", "2^32"), "seed: must be between 0"),
        (("tight", "--runs", "0"), "runs: must be between 1"),
        (("tight", "--horizon", "2^20", "--trajectories", "nan"), "trajectories: "),
        (("loose", "--horizon", "2^38", "--trajectories", "64"), "GiB, over half"),
        (("tight", "--option", "delta"), "NAME=VALUE"),
        (("tight", "--learner", "static", "unsafe"), "parted by commas"),
        (("tight", "--horizon", "1024 4096"), "parted by commas"),
        (("tight", "--horizon", "65,536"), "Write 65536"),
        (("tight", "--set", "cost.rr=3"), "Did you mean 'r'"),
        (("tight", "--set", "cost.rr=none"), "no cost.rr to remove"),
        (("tight", "--set", "cost.r"), "NAME=VALUE"),
        (("tight", "--truth", "-1", "1"), "plant.truth: [-1.0, 1.0] lies outside"),
        (("tight", "--device", "gpu"), "device: JAX sees no gpu"),
        (("tight", "--rnus", "3"), "--rnus"),
    ],
)
def test_bad_arguments(arguments, message, command, tmp_path):
    status, out, err = command("run", *arguments)
    assert (status, out, list(tmp_path.iterdir())) == (2, "", [])
    assert message in err


def test_lists_and_changes_on_the_command_line(command):
    lists = "--learner", "static,ellipsoid", "--horizon", "128,2^8"
    changes = "--set", "cost.r=3", "--truth", "1.01", "0.99"
    status, out, _ = command("run", "tight", *lists, *changes, "--runs", 1)
    assert status == 0
    assert "interval" not in out
    changed = sl.load_scenario("tight").replace(r=3, truth=(1.01, 0.99))
    wanted = sl.simulate(changed, ["static", "ellipsoid"], [128, 256], 1)
    with sl.open_results("results/tight") as result:
        assert result.regret.equals(wanted.regret)


def test_none_restores_a_default():
    assert sl.load_scenario("tight").r != 1
    assert scenario_from("tight", None, ["cost.r=none"]).r == 1


def test_scenarios_kopt_and_check(command, tmp_path):
    assert "thermostat" in command("scenarios")[1]
    (tmp_path / "mine.toml").write_text(command("scenarios", "tight")[1])
    found = json.loads(command("kopt", "mine.toml", "--json")[1])
    numbers = [found[key] for key in ("K", "cost", "best_safe_cost", "lqr_cost")]
    assert numbers == pytest.approx([0.35692, 4.79880, 4.79866, (1 + 41**0.5) / 2], abs=2e-5)
    assert (tmp_path / "mine-kopt.png").exists()
    assert "Theorem 1 applies" in command("check", "mine.toml", "--horizon", "2^20")[1]
