"""The file of a saved controller: plain JSON, with no code in it."""

import json
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from safelqr_jax.baselines import classes
from safelqr_jax.deployment.history import History
from safelqr_jax.errors import InputError
from safelqr_jax.learners import registry
from safelqr_jax.learners.ellipsoid import Ellipsoid
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import epoch_end
from safelqr_jax.problem import arrays, checks, checksums, files
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.problem.text import read_text, write_text
from safelqr_jax.rollouts.host_agent import HostAgent, Snapshot

FORMAT_VERSION = 3
MAX_BYTES = 2**23
_KIND = "safelqr-jax controller"
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, RecursionError)


class Setup(NamedTuple):
    scenario: AnyScenario
    learner: Learner
    horizon: int | None
    seed: int
    run: int


def write(path: str | os.PathLike[str], setup: Setup, state: Snapshot, history: History) -> None:
    leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(state.knowledge)]
    recent = [np.asarray(each).tolist() for each in history]
    scenario, own = setup.scenario.replace(learner_options=()), files.own_laws(setup.scenario)
    if "true_noise" in own:  # no file can hold it, and a controller simulates no plant
        scenario = scenario.replace(true_noise=None)
    content = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        **setup._asdict(),
        "scenario": files.to_toml(scenario),
        "own_baseline": isinstance(setup.scenario.baseline, classes.Family),
        "own_noise": "noise" in own and _outline(scenario.noise),
        "learner": {"name": setup.learner.name, **registry.describe(setup.learner)},
        "short_epochs": getattr(setup.learner, "_wide", False),
        "state": state._asdict() | {"knowledge": leaves, "history": recent},
    }
    try:
        write_text(Path(path), json.dumps(checksums.sealed(content), indent=1))
    except OSError as error:
        raise InputError(f"path: cannot write {path}: {error.strerror}. Choose another.") from None


def read(
    path: str | os.PathLike[str],
    learner: Learner | None,
    baseline: classes.Baseline | None,
    noise: Noise | None,
) -> tuple[Setup, Callable[[Problem, HostAgent], tuple[Snapshot, History]]]:
    """The set-up, and a function that gives the state once a fresh controller shows its shape."""
    damaged = InputError(
        f"path: {path} is not a saved controller, or is damaged. Use another copy."
    )
    text = read_text(Path(path), "path", MAX_BYTES)
    try:
        content = json.loads(text)
        if content["kind"] != _KIND:
            raise damaged
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(f"path: {path} is from a newer release. Upgrade safelqr-jax.")
        if not checksums.is_intact(content):
            raise damaged
        content = _migrated(content) if content["format_version"] < 3 else content
        own = _own_law(path, content["own_noise"], noise)
        scenario = files.from_tables(tomllib.loads(content["scenario"]), own)
        if content["own_baseline"]:
            if baseline is None:
                raise InputError(f"baseline: {path} used the class {scenario.baseline!r}. Pass it.")
            scenario = scenario.replace(baseline=baseline)
        chosen = _learner(content["learner"], learner)
        if isinstance(chosen, Ellipsoid):
            chosen = chosen.replace(_wide=checks.flag("short_epochs", content["short_epochs"]))
        setup = Setup(scenario, chosen, content["horizon"], content["seed"], content["run"])
    except _MALFORMED as error:
        raise error if isinstance(error, InputError) else damaged from None

    def restore(problem: Problem, fresh: HostAgent) -> tuple[Snapshot, History]:
        try:
            return _state(dict(content["state"]), setup, problem, fresh)
        except _MALFORMED:
            raise damaged from None

    return setup, restore


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """From format version 1 or 2, whose default epochs were never short."""
    learner, state = registry.migrated(content["learner"]), content["state"]
    if learner.get("planner") == "exact" and "A" in tomllib.loads(content["scenario"])["plant"]:
        learner["planner"] = None  # it had no effect there
    paired = any(np.any(each) for each in state["last"])
    return {"own_noise": False, "short_epochs": False, **content} | {
        "learner": learner,
        "state": {"band_exits": 0, "paired": paired, "history": None, **state},
    }


def _outline(law: Noise) -> list[float]:
    """A few quantiles at variance 1, by which to know the law again."""
    return np.ravel(law.replace(std=1.0).quantile(np.array([0.001, 0.1, 0.5, 0.9, 0.999]))).tolist()


def _own_law(path: Any, saved: Any, given: Noise | None) -> dict[str, Noise]:
    """Earlier files say only that there was one."""
    if not saved:
        return {}
    if not isinstance(given, Noise):
        raise InputError(f"noise: {path} used a noise law of your own. Pass it.")
    if saved is not True and not np.allclose(saved, _outline(given), 1e-5, 1e-5):
        raise InputError(f"noise: {path} used another law of your own. Pass the same one.")
    return {"noise": given}


def _learner(saved: dict[str, Any], given: Learner | None) -> Learner:
    if given is not None:
        described = {"name": given.name, **registry.describe(given)}
        if any(described.get(key) != value for key, value in saved.items()):
            raise InputError(f"learner: the file was saved with {saved}. Pass the same learner.")
        return given
    if saved["kind"] not in registry.BUILT_IN or saved.get("initial") or saved.get("optimizer"):
        raise InputError(f"learner: the file was saved with your own code, {saved}. Pass it again.")
    options = {key: value for key, value in saved.items() if key != "kind" and value is not None}
    return registry.BUILT_IN[saved["kind"]](**options)


def _state(
    fields: dict[str, Any], setup: Setup, problem: Problem, fresh: HostAgent
) -> tuple[Snapshot, History]:
    history, saved = fields.pop("history"), Snapshot(**fields)
    start = checks.whole("epoch_start", saved.epoch_start, 0, checks.MAX_HORIZON)
    steps = checks.whole(
        "steps", saved.steps, start, epoch_end(setup.learner, start, setup.horizon)
    )
    shapes, structure = jax.tree.flatten(fresh.shapes[start > 0])
    leaves = [
        np.array(leaf, float).reshape(np.shape(shape))
        for leaf, shape in zip(saved.knowledge, shapes, strict=True)
    ]
    running = np.array(saved.running, float).reshape(len(fresh.snapshot().running))
    if any(np.isnan(each).any() for each in (running, *leaves)):
        raise ValueError("a number is missing")
    leaves = [leaf.astype(shape.dtype) for leaf, shape in zip(leaves, shapes, strict=True)]
    rest = problem.rest(np.zeros(()))

    def signals(given: Any) -> tuple[np.ndarray, np.ndarray]:
        x, u = (arrays.shaped("last", v, z.shape) for v, z in zip(given, rest, strict=True))
        return x, u

    *recent, known = history or History(*rest)
    history = History(*signals(recent), checks.whole("history", known, 0, arrays.MAX_STATES + 1))
    saved = saved._replace(
        steps=steps,
        infeasible_steps=checks.whole("infeasible_steps", saved.infeasible_steps, 0, steps),
        band_exits=checks.whole("band_exits", saved.band_exits, 0, steps),
        epoch_start=start,
        last=signals(saved.last),
        knowledge=jax.tree.unflatten(structure, leaves),
        running=running.tolist(),
    )
    return saved, history
