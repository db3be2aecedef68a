"""Matches a sweep's jobs with the tasks that a folder of any format version holds."""

from collections import defaultdict
from typing import Any

import numpy as np

from safelqr_jax.errors import InputError, warn
from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.sweeps.folder import TRUTH, Folder
from safelqr_jax.sweeps.tasks import Job, identity, keys

_MOST_COPIES = 12
"""Of a scenario, on its way from the user to a task."""


def resumed(
    folder: Folder, jobs: list[Job], manifest: dict[str, Any]
) -> tuple[list[Job], dict[str, Any]]:
    """The jobs under the keys that the folder knows them by, with a warning if that is a guess."""
    old, names = folder.manifest(), manifest["parameters"]
    renamed = (old or {}).get("renamed", {})
    # A manifest lists the parameters once it is known that all its tasks have them in that order.
    unchecked = names and not (old or {}).get("parameters")
    if unchecked and (held := folder.finished()):
        renamed = _under_rounded_truths(jobs, manifest["code"], held) | renamed
    if old is not None:
        renamed, manifest = _after(folder, old, jobs, manifest, renamed)
    jobs = [job._replace(key=renamed.get(job.key, job.key)) for job in jobs]
    if unchecked and not _order_is_known(folder, jobs, names):
        manifest = manifest | {"parameters": None}
        warn(
            f"cannot tell in which order the finished tasks of {folder.path} list the parameters, "
            f"since some have the same true value. They are kept, and read as {', '.join(names)}. "
            "If the order has ever been another, use another folder."
        )
    return jobs, manifest | {"jobs": [job.key for job in jobs], "renamed": renamed}


def _after(
    folder: Folder, old: Any, jobs: list[Job], manifest: dict[str, Any], renamed: dict[str, str]
) -> tuple[dict[str, str], dict[str, Any]]:
    """What the folder's own manifest says of its tasks' keys, code and revision."""
    code, held = manifest["code"], folder.finished()
    unsure = [part for part in code if code[part] is None and part in old.get("code", {})]
    if old["format_version"] == 1:
        owners = defaultdict(set)
        for job in jobs:
            owners[job.first_key].add(job.key)
        # Where two learners shared a task, or one is new, there is no telling whose it is.
        renamed = {
            job.key: job.first_key
            for job in jobs
            if job.key != job.first_key
            and job.first_key in held
            and len(owners[job.first_key]) == 1
            and _was_alone(old, job.request.learners[0].name)
        }
        unsure = list(code) if renamed else []
    if unsure:
        warn(
            f"cannot tell whether the code of the {' or the '.join(unsure)} has changed since "
            f"{folder.path} was written. Its finished tasks are kept; if the code has changed, "
            "use another folder."
        )
    # A manifest keeps the revision of its oldest tasks.
    revision = old.get("revision", 0) if held else manifest["revision"]
    if revision < manifest["revision"]:
        warn(
            f"{folder.path} holds results from an earlier release, which has been corrected since "
            "in a way that can change these numbers. Its finished tasks are kept, beside any new "
            "ones. To compute them all alike, use another folder."
        )
    return renamed, manifest | {"revision": revision}


def _was_alone(manifest: dict[str, Any], learner: str) -> bool:
    described = manifest["learners"]
    return list(described.values()).count(described.get(learner)) == 1


def _under_rounded_truths(jobs: list[Job], code: Any, held: Any) -> dict[str, str]:
    """Release 0.2.0 rounded a truth with parameters anew at each copy of its scenario."""
    renamed = {}
    for job in jobs:
        scenario: Any = job.request.scenario
        if job.key in held or scenario.truth is None:
            continue
        shared, truth, unknowns = identity(job.request), scenario.truth, scenario.unknowns()
        for _ in range(_MOST_COPIES):
            a, b = apart(unknowns.nearest(np.hstack(truth)))
            truth = a.clip(*scenario.a), b.clip(*scenario.b)
            shared |= dict(zip(TRUTH, (each.tolist() for each in truth), strict=True))
            if (key := keys(shared, job.request, code)[0]) in held:
                renamed[job.key] = key
                break
    return renamed


def _order_is_known(folder: Folder, jobs: list[Job], names: list[str]) -> bool:
    """From each task's own θ*, which must have the values that it lists. If not, it is refused."""
    held, known = folder.finished(), True
    for job in jobs:
        (problem,) = job.request.problems.values()
        for block in filter(None, (folder.read(job.key, runs) for runs in held.get(job.key, []))):
            values = plant_of(problem).parameters((block["a"], block["b"]))
            # Whether the parameter of each row has the values that are listed in each column.
            fits = np.isclose(values[:, None], block["true_parameter"][None], 1e-9, 1e-12).all(2)
            if not fits.diagonal().all():
                raise InputError(
                    f"out: {folder.path} holds a different experiment: {job.label} was run with "
                    f"plant.parameters in another order than {names}. Use another folder, or "
                    "change it back."
                )
            known &= fits.sum() == len(names)
    return known
