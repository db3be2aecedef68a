"""Sweeps on Dask: what workers and the scheduler need, and what happens when they are missing."""

import contextlib
import os
import pickle
import subprocess
import sys
import time
import warnings
from unittest import mock

import pytest
from distributed import Client, KilledWorker

import safelqr_jax as sl
from safelqr_jax.simulation import devices
from safelqr_jax.sweeps import executors
from safelqr_jax.sweeps.shipping import Packer

SWEEP = sl.Sweep(sl.load_scenario("tight"), ["static"], [64, 128], 4)


def test_code_keeps_its_identity_from_task_to_task():
    packer, learner = Packer(), sl.General(initial=lambda x: -0.9 * x)
    first, second = (pickle.loads(packer.call(list, [learner, each]))[0] for each in range(2))
    assert first.initial is second.initial is not learner.initial
    assert first.initial(2.0) == -1.8


def test_each_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, 5")
    monkeypatch.setattr(devices, "_has_cuda_plugin", lambda: True)
    monkeypatch.setitem(devices.jax.config._value_holders, "jax_platforms", _Unset)
    assert devices.gpus_to_share("cpu") == devices.gpus_to_share("gpu:1") == []
    with executors._local_cluster(2, devices.gpus_to_share(None)) as cluster, Client(cluster) as c:
        assert sorted(c.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5"]


SCRIPT = """
import os
from distributed import Client
from safelqr_jax.sweeps import executors

# A worker runs this before Dask has set it up. So it would a call that starts JAX.
SEEN = [os.getenv(name) for name in ("CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_PREALLOCATE")]

if __name__ == "__main__":
    with executors._local_cluster(3, ["3", "5"]) as cluster, Client(cluster) as client:
        found = client.run(eval, "__import__('__mp_main__').SEEN")
    print(sorted(found.values()), os.environ["CUDA_VISIBLE_DEVICES"])
"""


def test_a_worker_has_its_own_gpu_before_it_imports_the_users_script(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    settings = {k: v for k, v in os.environ.items() if k != executors._PREALLOCATE}
    settings["CUDA_VISIBLE_DEVICES"] = "3,5"
    out = subprocess.check_output([sys.executable, script], env=settings, text=True)
    assert out == "[['3', 'false'], ['3', 'false'], ['5', 'false']] 3,5\n"


class _Unset:
    value = None


@contextlib.contextmanager
def bare_scheduler(folder):
    """A scheduler on loopback that cannot import this package."""
    program = (
        "import sys; sys.modules['safelqr_jax'] = None\n"
        "from distributed.cli.dask_scheduler import main; main()"
    )
    file = folder / "scheduler.json"
    options = ["--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--scheduler-file", file]
    options += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen([sys.executable, "-c", program, *options]) as scheduler:
        try:
            with Client(scheduler_file=str(file), timeout=60) as client:
                address = client.scheduler.address
            yield scheduler, address
        finally:
            scheduler.kill()


def test_a_sweep_says_each_time_that_its_workers_have_left(monkeypatch):
    class Ended(Exception):
        pass

    counts = iter([0, 0, 2, 0, 0])

    def threads(*_):
        if (count := next(counts, None)) is None:
            raise Ended
        return count

    monkeypatch.setattr(executors, "_worker_threads", threads)
    monkeypatch.setattr(executors, "_POLL_SECONDS", 0.01)
    client = mock.Mock()
    with pytest.warns(sl.SafeLQRWarning, match="no workers") as said, pytest.raises(Ended):
        list(executors._scatter(client, executors.Packer(), iter(range(9)), ()))
    assert len(said) == 2


@pytest.mark.slow
def test_a_sweep_waits_for_workers_and_names_a_lost_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 3)
    with bare_scheduler(tmp_path) as (scheduler, address), contextlib.ExitStack() as stack:
        said = []

        def start_worker(message, *_):
            said.append(str(message))
            line = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
            line += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
            line += ["--dashboard-address", "127.0.0.1:0"]
            stack.callback(stack.enter_context(subprocess.Popen(line)).kill)

        def lose_scheduler(_):
            scheduler.kill()
            time.sleep(0.2)

        with warnings.catch_warnings(), pytest.raises(sl.SweepError, match=f"lost .* {address}"):
            warnings.simplefilter("always", sl.SafeLQRWarning)
            warnings.showwarning = lambda m, kind, *_: kind is sl.SafeLQRWarning and start_worker(m)
            sl.run_sweep(SWEEP, tmp_path / "out", scheduler=address, progress=lose_scheduler)
    assert "no workers" in said[0]
    assert len(list(tmp_path.glob("out/tasks/*.npz"))) == 1


def test_a_task_that_kills_its_worker_takes_no_other_with_it(monkeypatch):
    def scatter(client, packer, tasks, arguments):
        held = list(tasks)
        for task in held:
            yield task, KilledWorker("task", mock.Mock(), 3) if "deadly" in held else {}

    monkeypatch.setattr(executors, "_scatter", scatter)
    outcomes = dict(executors._with_retries(None, ["deadly", "healthy"], ()))
    assert outcomes["healthy"] == {} and isinstance(outcomes["deadly"], KilledWorker)


DRIVER = """
import logging, jax, distributed, safelqr_jax as sl
from jax._src import xla_bridge

if __name__ == "__main__":
    level = logging.getLogger("distributed").level
    for name in ("thermostat", "cart"):
        sl.sweeps.runner.preview(sl.Sweep(sl.load_scenario(name), horizons=[64]), None)
    sl.run_sweep(sl.Sweep(sl.load_scenario("tight"), ["static"], [64], 2), "out", workers=1)
    print(logging.getLogger("distributed").level == level, list(xla_bridge._backends))
"""


def test_the_driver_of_workers_starts_no_back_end_and_keeps_its_logger(tmp_path):
    (script := tmp_path / "driver.py").write_text("import safelqr_jax.sweeps.runner" + DRIVER)
    assert subprocess.check_output([sys.executable, script], cwd=tmp_path) == b"True []\n"
