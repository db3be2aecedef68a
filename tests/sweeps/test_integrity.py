"""Stored results cannot be mixed up or altered unnoticed."""

import functools
import json
import os
import shutil
import subprocess
import sys
import threading
import types
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import safelqr_jax as sl
from safelqr_jax.planning import scalar
from safelqr_jax.simulation import dataset
from safelqr_jax.sweeps import tasks
from safelqr_jax.sweeps.fingerprints import fingerprint
from safelqr_jax.sweeps.runner import current_results, preview

STORED = Path(__file__).parents[1] / "stored"
TIGHT = sl.load_scenario("tight")
SOURCE = """
import jax.numpy as jnp, numpy as np, safelqr_jax as sl
TABLE = {"rate": np.array([0.3]), "tags": {"a", "b", "c"}}
def helper(x):
    return 2 * x if "a" in {"a", "b", "c"} else helper(x)
class Mine(sl.Learner):
    name = "mine"
    size = 3
    def plan(self, epoch):
        return helper(jnp.tanh(TABLE["rate"]))
"""


def defined(source):
    scope = {"__name__": __name__}
    exec(source, scope)
    return scope["Mine"]


class Fixed(sl.Learner):
    name: str = "fixed"
    rule: object = None

    def plan(self, epoch):
        problem = epoch.problem
        return sl.Policy(problem.centre, self.rule(), sl.Region.box(problem.a, problem.b))


def sweep(*learners, runs=2):
    return sl.Sweep(TIGHT, learners, [256], runs)


def finish(*arguments):
    with sl.run_sweep(*arguments) as result:
        return result.load()


@pytest.mark.parametrize(
    "change", [("0.3", "0.4"), ("2 * x", "2 + x"), ("tanh", "sinh"), ("size = 3", "size = 4")]
)
def test_an_edit_changes_the_fingerprint(change):
    assert fingerprint(defined(SOURCE.replace(*change))) not in (None, fingerprint(defined(SOURCE)))


def test_fingerprints_ignore_comments_and_the_process():
    wordy = SOURCE.replace("def helper(x):", '# why\n\ndef helper(x):\n    "Doubles."')
    script = f"{wordy}\nfrom safelqr_jax.sweeps.fingerprints import *\nprint(fingerprint(Mine))"
    environment = os.environ | {"PYTHONHASHSEED": "5"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == fingerprint(defined(SOURCE))


def in_a_module(value):
    module = types.ModuleType("settings")
    module.value = value
    return lambda: module.value


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda: c,
        lambda c: lambda x=c: x,
        lambda c: functools.partial(jnp.multiply, c),
        lambda c: jax.jit(jax.vmap(lambda x: c * x)),
        lambda c: types.SimpleNamespace(weights=jnp.full(5000, 1.0).at[2500].set(c)),
        lambda c: jax.random.key(c),
        in_a_module,
    ],
)
def test_values_that_code_holds_are_seen(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_learners_that_differ_in_a_function_get_their_own_results(tmp_path):
    learners = [Fixed(f"k{k}", functools.partial(float, k)) for k in (0.3, 0.6)]
    direct = sl.simulate(TIGHT, learners, [256], 2)
    np.testing.assert_allclose(finish(sweep(*learners), tmp_path).regret, direct.regret)
    assert preview(sweep(*learners), tmp_path).pending == []
    with pytest.raises(sl.InputError, match=r"code of the learner k0\.3 has changed"):
        sl.run_sweep(sweep(Fixed("k0.3", functools.partial(float, 0.4)), runs=4), tmp_path)


def test_code_that_cannot_be_recognised_shares_nothing_and_is_not_resumed(tmp_path):
    def holding(thing, gain):
        return lambda: thing and gain

    with open(__file__) as file:
        both = sweep(Fixed("one", holding(file, 0.3)), Fixed("two", holding(file, 0.6)))
        gains = finish(both, tmp_path).gain.isel(epoch=0, run=0)
        assert gains.values.ravel().tolist() == [0.3, 0.6]
        with pytest.raises(sl.InputError, match=r"cannot tell .* learner one"):
            preview(both, tmp_path)
    one, same, other = (fingerprint(holding(threading.Lock(), gain)) for gain in (0.3, 0.3, 0.6))
    assert one == same != other


def test_a_first_version_folder_of_a_users_learner_opens_and_is_not_resumed(tmp_path, monkeypatch):
    own = sweep(Fixed("one", lambda: 0.3))
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "user_code", lambda _: {})
        before = finish(own, tmp_path)
    manifest = json.loads((tmp_path / "sweep.json").read_text()) | {"format_version": 1}
    del manifest["code"], manifest["checksum"]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    with pytest.raises(sl.InputError, match="cannot tell"):
        finish(own, tmp_path)
    with current_results(tmp_path) as opened:
        assert opened.equals(before)
    assert len(list((tmp_path / "tasks").iterdir())) == 1


def test_any_altered_byte_of_results_is_refused(tmp_path):
    whole, file = (STORED / "2/sweep/results.nc").read_bytes(), tmp_path / "results.nc"
    for place in [*range(0, len(whole), 997), len(whole) - 70, len(whole) - 1]:
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(sl.InputError, match="damaged"):
            sl.open_results(file)
    file.write_bytes(whole)
    with h5py.File(file, "r+") as raw:
        raw["regret"][...] = 0
    with pytest.raises(sl.InputError, match="damaged"):
        sl.open_results(file)


def test_other_programs_read_and_copy_results(tmp_path):
    with xr.open_dataset(STORED / "2/sweep/results.nc") as plain:
        plain.isel(run=[0]).to_netcdf(tmp_path / "part.nc", engine="h5netcdf")
    with sl.open_results(tmp_path / "part.nc") as part:
        assert part.sizes["run"] == 1


def test_an_edited_controller_is_refused(tmp_path):
    text = (STORED / "2/controller.json").read_text()
    for old, new in (("[-1.0, 1.0]", "[-1.0, 2.0]"), ('"checksum"', '"check"')):
        assert old in text
        (tmp_path / "edited.json").write_text(text.replace(old, new))
        with pytest.raises(sl.InputError, match="damaged"):
            sl.Controller.load(tmp_path / "edited.json")


@pytest.mark.parametrize("version", ["1", "2"])
@pytest.mark.parametrize("key", ["run", "sweep.history", "scenario_name"])
def test_an_altered_manifest_is_named(version, key, tmp_path, command):
    file = shutil.copytree(STORED / version / "sweep", tmp_path / "grid") / "sweep.json"
    file.write_text(file.read_text().replace(f'"{key}"', '"other"'))
    status, _, errors = command("report", "grid")
    assert status == 2
    assert "sweep.json is damaged" in " ".join(errors.split())


def test_report_rebuilds_results_that_were_cut_short(tmp_path, command):
    file = shutil.copytree(STORED / "2/sweep", tmp_path / "grid") / "results.nc"
    file.write_bytes(file.read_bytes()[:5000])
    status, _, errors = command("report", "grid")
    assert (status, "rebuilt" in errors) == (0, True)
    with sl.open_results(file) as rebuilt, sl.open_results(STORED / "2/sweep") as stored:
        assert rebuilt.equals(stored)


@pytest.mark.slow
def test_a_cut_cache_entry_is_replaced(tmp_path):
    script = (
        "import jax; from safelqr_jax.cli import terminal; terminal.show_warnings();"
        "jax.jit(lambda x: x + 1)(1.0); jax.jit(abs)(1.0)"
    )

    def errors():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)

    errors().check_returncode()
    entries = list(tmp_path.glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    assert b"cache" not in errors().stderr
    assert min(entry.stat().st_size for entry in entries) > 20


@pytest.mark.parametrize("option", [{"first_epoch": 1}, {"planner": "monte_carlo"}])
def test_an_added_option_is_another_experiment(option, tmp_path):
    finish(sweep(sl.Ellipsoid()), tmp_path)
    with pytest.raises(sl.InputError, match=f"different experiment: .*{next(iter(option))}"):
        finish(sweep(sl.Ellipsoid(**option)), tmp_path)


def test_a_dataset_names_each_version_that_computed_some_of_it(tmp_path, monkeypatch):
    def version(*learners):
        return json.loads(finish(sweep(*learners), tmp_path).versions)["safelqr_jax"]

    assert version("static") == sl.__version__
    monkeypatch.setattr(dataset, "_versions", lambda: json.dumps({"safelqr_jax": "9"}))
    assert version("static") == sl.__version__
    assert version("static", "ellipsoid") == f"{sl.__version__}, 9"


def test_a_failed_self_check_voids_regret(tmp_path, monkeypatch):
    def too_dear(*given, **named):
        found = reference(*given, **named)
        return found._replace(cost=2 * found.cost)

    reference = scalar.reference
    monkeypatch.setattr(scalar, "reference", too_dear)
    given = TIGHT, ["static"], [4096], 4
    for run in (lambda: sl.simulate(*given), lambda: finish(sl.Sweep(*given), tmp_path)):
        with pytest.warns(sl.SafeLQRWarning, match="Self-check failed") as said:
            result = run()
        assert len(said) == 1 and result.regret.isnull().all()
        assert np.isfinite(result.paired_regret).all()


def test_a_limit_on_the_size_of_files_reads_as_a_full_disk(tmp_path):
    resource = pytest.importorskip("resource")
    grid = sl.Sweep(TIGHT, ["static"], [64], 64, vary={"cost.r": list(range(1, 40))})
    finish(grid, tmp_path)
    usual, size = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        (tmp_path / "results.nc").stat().st_size,
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 50_000, usual[1]))
    try:
        with pytest.raises(OSError, match="File too large") as raised:
            finish(grid, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert raised.value.filename == str(tmp_path)
