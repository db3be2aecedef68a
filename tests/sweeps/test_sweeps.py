"""Sweeps: their numbers, resuming, refusals, and being killed."""

import errno
import os
import re
import signal
import subprocess
import sys
import time
import types

import numpy as np
import pytest
import xarray as xr

import safelqr_jax as sl
from safelqr_jax.problem.files import built_in_path
from safelqr_jax.sweeps import executors
from safelqr_jax.sweeps.folder import Folder

TIGHT = sl.load_scenario("tight")
TABLE = """
[sweep]
learners = ["large_noise"]
horizons = ["2^9", 1000]
runs = 6
[sweep.vary]
"cost.r" = [1, 10.0]
"limits.expected_position" = [[-1.0, 1.0], [-2.0, 1.5]]
"""


def sweep_file(folder, table=TABLE):
    (folder / "sweep.toml").write_text(built_in_path("tight").read_text() + table)
    return folder / "sweep.toml"


def finish(sweep, out, **options):
    with sl.run_sweep(sweep, out, **options) as result:
        return result.load()


def assert_same(one, other):
    xr.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


@pytest.fixture
def computed(monkeypatch):
    """The tasks computed in this process."""
    tasks, compute = [], executors.compute
    monkeypatch.setattr(
        executors, "compute", lambda task, *rest: tasks.append(task) or compute(task, *rest)
    )
    return tasks


def test_each_point_has_the_numbers_of_simulate(tmp_path):
    vary = {"plant.a": [(0.96, 1.04), (0.99, 1.0)], "learner.delta": [0.01, 1e-9]}
    result = finish(sl.Sweep(TIGHT, ["large_noise", "static"], [300, 1024], 5, 7, vary), tmp_path)
    assert result.regret.dims == ("plant.a", "learner.delta", "learner", "horizon", "run")
    assert (result.violations.dtype, result.diverged.dtype) == (np.int64, bool)
    point = result.sel({"plant.a": "[0.99, 1.0]", "learner.delta": 1e-9}, drop=True)
    alone = sl.simulate(
        TIGHT.replace(a=(0.99, 1.0)),
        ["large_noise", "static"],
        [300, 1024],
        5,
        7,
        options={"delta": 1e-9},
    )
    assert_same(point, alone)


def test_resume_computes_only_what_is_new(tmp_path, computed, compilations):
    out = tmp_path / "out"
    first = finish(sweep_file(tmp_path), out)
    assert len(computed) == 8
    computed.clear()
    compilations.clear()
    assert_same(finish(sweep_file(tmp_path), out), first)
    assert computed == []

    larger = sweep_file(
        tmp_path, TABLE.replace("runs = 6", "runs = 9").replace("[1, ", "[1.0, 3, ")
    )
    grown = finish(larger, out)
    assert sorted((t.runs.start, t.runs.stop) for t in computed) == [(0, 9)] * 4 + [(6, 9)] * 8
    assert compilations == []
    assert_same(grown, finish(larger, tmp_path / "fresh"))
    assert_same(finish(sweep_file(tmp_path), out), first)


def test_damaged_tasks_are_redone(tmp_path, computed):
    first = finish(sweep_file(tmp_path), tmp_path / "out")
    cut, flipped, swapped, source = sorted((tmp_path / "out/tasks").iterdir())[:4]
    cut.write_bytes(cut.read_bytes()[:500])
    data = bytearray(flipped.read_bytes())
    data[data.index(b"\x93NUMPY", 1000) + 130] ^= 1
    flipped.write_bytes(data)
    swapped.write_bytes(source.read_bytes())
    computed.clear()
    with pytest.warns(sl.SafeLQRWarning, match="was damaged"):
        assert_same(finish(sweep_file(tmp_path), tmp_path / "out"), first)
    assert len(computed) == 3


def test_other_experiments_and_busy_folders_are_refused(tmp_path):
    out = tmp_path / "out"
    finish(sweep_file(tmp_path), out)
    before = (out / "results.nc").read_bytes()
    for table, field in (
        (TABLE.replace("runs", "seed = 1\nruns"), "seed"),
        (TABLE + "[learner]\nridge = 2", "ridge"),
    ):
        with pytest.raises(sl.InputError, match=f"different experiment: .*{field}"):
            finish(sweep_file(tmp_path, table), out)
    with Folder(out).locked(), pytest.raises(sl.InputError, match="another sweep"):
        finish(sweep_file(tmp_path), out)
    assert (out / "results.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('"cost.q" = [1, -1]', "cost.q: must be above 0"),
        ('"cost.qq" = [1]', "Did you mean 'q'"),
        ('"cost.q" = []', "one or more"),
        ('"cost.q" = [1, 1.0]', "twice"),
        ('"runs" = [1]', "only scenario fields"),
        (f'"cost.q" = {list(range(1, 3000))}', "past the limit of 10,000"),
    ],
    ids=range(6),
)
def test_the_whole_grid_is_validated_first(extra, message, command, tmp_path, computed):
    status, _, err = command("sweep", sweep_file(tmp_path, TABLE + extra), "--out", "out")
    assert (status, computed, (tmp_path / "out").exists()) == (2, [], False)
    assert message in err


def test_dry_run_writes_nothing(command, tmp_path):
    status, out, _ = command("sweep", sweep_file(tmp_path), "--out", "out", "--dry-run")
    assert (status, out.count("runs 0 to 5"), (tmp_path / "out").exists()) == (0, 8, False)
    assert (
        re.search(r"Time: about 0:00:\d\d .* 0:00:(0[1-9]|[1-5]\d) is for compiling", out)
        and "Disk: " in out
    )


def test_a_failing_task_is_named_and_the_rest_finish(command, tmp_path, monkeypatch):
    compute = executors.compute

    def flaky(task, *rest):
        if task.job.request.scenario.r == 10 and task.job.request.horizons == (1000,):
            raise RuntimeError("out of luck")
        return compute(task, *rest)

    monkeypatch.setattr(executors, "compute", flaky)
    status, _, err = command("sweep", sweep_file(tmp_path), "--out", "out")
    assert status == 1
    assert "cost.r = 10.0, limits.expected_position = [-2.0, 1.5], large_noise, T = 1,000" in err
    with sl.open_results("out") as partial:
        assert int(partial.regret.isnull().sum()) == int(partial.violations.isnull().sum()) == 12
    assert "unfinished. Missing: cost.r = 10.0" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("trouble", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space"), 1)]
)
def test_interruptions_lose_no_finished_work(
    trouble, status, command, tmp_path, monkeypatch, computed
):
    save = np.savez

    def failing(stream, **arrays):
        save(stream, **arrays)
        if len(computed) == 4:
            raise trouble

    monkeypatch.setattr(np, "savez", failing)
    assert command("sweep", sweep_file(tmp_path), "--out", "out")[0] == status
    assert len(list((tmp_path / "out/tasks").iterdir())) == 3
    finish(sweep_file(tmp_path), tmp_path / "out")
    assert len(computed) == 4 + 5


def test_no_room_for_the_gathered_results(command, tmp_path, monkeypatch, computed):
    with monkeypatch.context() as patch:
        patch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(free=1000))
        status, _, err = command("sweep", sweep_file(tmp_path), "--out", "out")
    assert status == 1 and "Free some space" in err
    assert finish(sweep_file(tmp_path), tmp_path / "out").regret.notnull().all()
    assert len(computed) == 8


LONGER = TABLE.replace('["2^9", 1000]', '["2^15", "2^16", "2^17"]').replace(
    "runs = 6", "runs = 128"
)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    return finish(sweep_file(folder, LONGER), folder / "out")


@pytest.mark.slow
def test_killed_sweep_resumes(tmp_path, undisturbed, command):
    file, out = sweep_file(tmp_path, LONGER), tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-m", "safelqr_jax", "sweep", file, "--out", out]
    ) as sweep:
        try:
            wait_for(lambda: len(list(out.glob("tasks/*.npz"))) >= 2)
        finally:
            sweep.send_signal(signal.SIGKILL)
    assert len(list(out.glob("tasks/*.npz"))) < 12
    assert "The sweep is unfinished" in command("report", out)[1]
    assert_same(finish(file, out), undisturbed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scheduler at .* has no workers")
def test_killed_dask_worker_changes_nothing(tmp_path, undisturbed):
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client

    out = tmp_path / "out"
    with (
        executors._local_cluster(1, []) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        (pid,) = client.run(os.getpid).values()
        running = pool.submit(finish, sweep_file(tmp_path, LONGER), out, client=client)
        wait_for(lambda: any(out.glob("tasks/*.npz")) and any(client.processing().values()))
        os.kill(pid, signal.SIGKILL)
        assert_same(running.result(timeout=240), undisturbed)
        assert pid not in client.run(os.getpid).values()
