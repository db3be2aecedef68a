"""A sweep's folder: its manifest, its lock, and one checksummed file for each finished task."""

import contextlib
import json
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.learners.registry import migrated
from safelqr_jax.problem import checksums
from safelqr_jax.problem.noise import PARAMETERS
from safelqr_jax.problem.text import PARTIAL, atomic, read_text, write_text
from safelqr_jax.simulation.dataset import Block, parameter_labels
from safelqr_jax.simulation.storage import RESULTS

FORMAT_VERSION = 3
_TASK_VERSION = 1
MANIFEST = "sweep.json"
TRUTH = "plant.truth.A", "plant.truth.B"
MOVES_TRUTH = r"plant\.([abAB](_spread)?|(truth|parameters)\b.*)$"
"""The fields that can change a run's θ*."""
_MAX_MANIFEST_BYTES = 2**26
_MANIFEST_KEYS = {
    "identity": {"sweep.history", "sweep.seed"},
    "sizes": {"run", "time", "epoch", "component"},
    "attributes": {"format_version", "scenario", "scenario_name", "options", "seed", "method"},
    **{key: set[str]() for key in ("learners", "vary", "horizons", "jobs")},
}
_TASK_FILE = re.compile(r"([0-9a-f]{24})-(\d+)-(\d+)\.npz")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    KeyError,
    NotImplementedError,
    OSError,
)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self._tasks = path, path / "tasks"

    def manifest(self) -> dict[str, Any] | None:
        """The description of the sweep that last wrote here, if one has."""
        file = self.path / MANIFEST
        if not file.exists():
            return None
        try:
            manifest = json.loads(read_text(file, "out", _MAX_MANIFEST_BYTES))
            newer = manifest["format_version"] > FORMAT_VERSION
            whole = checksums.is_intact(manifest) and all(
                inner <= set(manifest[key]) for key, inner in _MANIFEST_KEYS.items()
            )
        except (ValueError, KeyError, TypeError):
            newer, whole = False, False
        if newer:
            raise InputError(f"out: {file} is from a newer release. Upgrade safelqr-jax.")
        if not whole:
            raise InputError(
                f"out: {file} is damaged. Delete it and {RESULTS}, and run the sweep again: "
                "finished tasks are kept."
            )
        if manifest["format_version"] < 3:
            described = json.loads(manifest["attributes"]["options"])["learners"]
            learners = {
                name: migrated(described.get(name, {}) | each)
                for name, each in manifest["learners"].items()
            }
            return {"code": {}, "revision": 0, **manifest, "learners": learners}
        return dict(manifest)

    def refuse_other(self, new: dict[str, Any]) -> None:
        """Lists of learners, horizons, runs and varied values may change; nothing else may."""
        old = self.manifest()
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out: {self.path} is a file. Give a folder.")
        if old is None:
            if (self.path / RESULTS).exists():
                raise InputError(f"out: {self.path} holds results of no sweep. Use another folder.")
            return
        varied = {*old["vary"], *new["vary"]}
        if varied & {"noise.bound", "noise.kind"}:
            varied |= {f"noise.{key}" for key in ("std", *PARAMETERS)}
        before, after = dict(old["identity"]), dict(new["identity"])
        if any(re.match(r"plant\.parameters\..*\.range$", key) for key in varied):
            # A model is fitted anew over each range. Tasks are known by the plant that results.
            varied |= {key for key in (*before, *after) if re.match(MOVES_TRUTH, key)} - {*TRUTH}
        for key in {*before} & {*after} & {*TRUTH}:
            # A truth by name moves with the plant, and is rounded on its way into a pair.
            follows = any(re.match(MOVES_TRUTH, each) and "_spread" not in each for each in varied)
            alike = np.shape(before[key]) == np.shape(after[key])
            if follows or (alike and np.allclose(before[key], after[key], 1e-12, 0)):
                varied.add(key)
        # Each run draws its parameters in their order, and its results list them so.
        before["plant.parameters"], after["plant.parameters"] = (
            parameter_labels(each["attributes"]).get("parameter") for each in (old, new)
        )
        for name in old["learners"].keys() & new["learners"].keys():
            for fields, manifest in ((before, old), (after, new)):
                options = manifest["learners"][name].items()
                fields |= {
                    f"learner.{name}.{option}": value
                    for option, value in options
                    if f"learner.{option}" not in varied
                }
        for key in sorted({*before, *after} - varied):
            if before.get(key) != after.get(key):
                raise InputError(
                    f"out: {self.path} holds a different experiment: {key} was {before.get(key)} "
                    f"and is now {after.get(key)}. Use another folder, or change it back."
                )
        for part, code in new["code"].items() if self.finished() else ():
            if part.startswith("learner ") and part.partition(" ")[2] not in old["learners"]:
                continue
            if code is None or old["code"].get(part) is None:
                raise InputError(
                    f"out: cannot tell whether the code of the {part} has changed since "
                    f"{self.path} was written. Use another folder, and keep open files and the "
                    "like out of that code. `safelqr report` still opens this one."
                )
            if old["code"][part] != code:
                raise InputError(
                    f"out: {self.path} holds a different experiment: the code of the {part} has "
                    "changed, or a value that it uses, or Python's version. Use another folder, "
                    "or change it back."
                )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system drops the lock when its holder dies, so none goes stale."""
        self._tasks.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"out: another sweep is writing to {self.path}. Wait for it, or use another folder."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def begin(self, manifest: dict[str, Any]) -> None:
        """Records the sweep, and clears what a killed one left half written."""
        content = checksums.sealed({"format_version": FORMAT_VERSION, **manifest})
        write_text(self.path / MANIFEST, json.dumps(content))
        for folder, pattern in ((self._tasks, "*"), (self.path, f"{RESULTS}.*")):
            for leftover in folder.glob(f".{pattern}{PARTIAL}"):
                leftover.unlink()

    def finished(self) -> dict[str, list[range]]:
        """The runs on disk for each job's key, going by file names."""
        found = defaultdict(list)
        for file in self._tasks.glob("*.npz"):
            if match := _TASK_FILE.fullmatch(file.name):
                found[match[1]].append(range(int(match[2]), int(match[3])))
        return found

    def file(self, key: str, runs: range) -> Path:
        return self._tasks / f"{key}-{runs.start}-{runs.stop}.npz"

    def write(self, key: str, runs: range, block: Block) -> None:
        file = self.file(key, runs)
        content: dict[str, Any] = {"format_version": _TASK_VERSION, "task": file.stem, **block}
        with atomic(file) as scratch, scratch.open("wb") as stream:
            np.savez(stream, **content)

    def read(self, key: str, runs: range) -> Block | None:
        """The task's results, or None if the file fails its checksums or is not that task's."""
        file = self.file(key, runs)
        try:
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                block = dict(archive)
            whole = block.pop("task") == file.stem and len(block["paired_regret"]) == len(runs)
            return block if whole and block.pop("format_version") <= _TASK_VERSION else None
        except (*_DAMAGE, TypeError, RuntimeError):
            return None
