"""Settings shared by all tests, and by the processes that they start."""

import collections
import functools
import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

# One fresh compilation cache per test session: workers, commands and notebooks share their work.
_OWNS_CACHE = "JAX_COMPILATION_CACHE_DIR" not in os.environ
if _OWNS_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="safelqr-tests-")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
# What a test starts stays on the CPU. `--gpu` overrules this for the tests themselves.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"

import jax  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from safelqr_jax.numerics.xla import OLDEST_JAX  # noqa: E402

# Compiling is most of the tests' time. Level 0 would round the noise differently.
_QUICK = (
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_llvm_disable_expensive_passes=true "
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)
os.environ.setdefault("XLA_FLAGS", _QUICK + " --xla_cpu_use_fusion_emitters=false" * OLDEST_JAX)
gc.set_threshold(100_000)  # tracing makes millions of objects

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run the tests marked `device` on a GPU")


def pytest_configure(config):
    if config.getoption("--gpu"):
        # The CPU stays the default, and the card is compiled for as a user's would be.
        os.environ["XLA_FLAGS"] = os.environ["XLA_FLAGS"].removeprefix(_QUICK)
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        jax.config.update("jax_platforms", "cpu,cuda")
        try:
            jax.devices("cuda")
        except RuntimeError as error:
            raise pytest.UsageError(f"--gpu: JAX sees no GPU. {error}") from None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Long files go first, so that no worker is left alone at the end. The GPU report's is one."""
    counts = collections.Counter(item.path for item in items)
    items.sort(
        key=lambda item: (item.path.stem != "test_gpu_report", -counts[item.path], item.path)
    )


def pytest_report_header(config):
    where = "the GPU" if config.getoption("--gpu") else "virtual CPU devices; --gpu uses a card"
    return f"device tests: on {where}"


def pytest_unconfigure():
    if _OWNS_CACHE:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.fixture(autouse=True, scope="module")
def few_programs():
    """Linux allows a process 65,530 memory maps by default, and each compiled kernel has some."""
    maps = Path("/proc/self/maps")
    if maps.exists() and len(maps.read_text().splitlines()) > 25_000:
        for each in gc.get_objects():
            if type(each) is type(functools.cache(id)) and "safelqr_jax" in str(each.__module__):
                each.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `safelqr` in an empty folder, and returns its status, output and errors."""
    from safelqr_jax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(each) for each in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def compilations():
    """The names of the functions that XLA is asked to compile during the test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
