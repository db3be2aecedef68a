"""Matches a sweep's jobs with the tasks that a folder of any format version holds."""

from collections import defaultdict
from typing import Any

from safelqr_jax.errors import warn
from safelqr_jax.sweeps.folder import Folder
from safelqr_jax.sweeps.tasks import Job


def resumed(
    folder: Folder, jobs: list[Job], manifest: dict[str, Any]
) -> tuple[list[Job], dict[str, Any]]:
    """The jobs under the keys that the folder knows them by, with a warning if that is a guess."""
    old, code = folder.manifest(), manifest["code"]
    if old is None:
        return jobs, manifest
    renamed, held = old.get("renamed", {}), folder.finished()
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
    jobs = [job._replace(key=renamed.get(job.key, job.key)) for job in jobs]
    # A manifest keeps the revision of its oldest tasks.
    revision = old.get("revision", 0) if held else manifest["revision"]
    if revision < manifest["revision"]:
        warn(
            f"{folder.path} holds results from an earlier release, which has been corrected since "
            "in a way that can change these numbers. Its finished tasks are kept, beside any new "
            "ones. To compute them all alike, use another folder."
        )
    keys = [job.key for job in jobs]
    return jobs, manifest | {"jobs": keys, "renamed": renamed, "revision": revision}


def _was_alone(manifest: dict[str, Any], learner: str) -> bool:
    described = manifest["learners"]
    return list(described.values()).count(described.get(learner)) == 1
