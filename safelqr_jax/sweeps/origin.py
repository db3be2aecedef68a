"""Which release computed a folder's tasks. Those of two revisions are never mixed."""

import itertools
import json
from typing import Any

from safelqr_jax.errors import InputError
from safelqr_jax.sweeps.folder import Folder

Manifest = dict[str, Any]


def earlier_manifest(folder: Folder, new: Manifest) -> Manifest | None:
    """The folder's own, if its tasks come from a revision whose numbers differ."""
    old = folder.manifest()
    return old if old and old["revision"] != new["revision"] and folder.finished() else None


def finished_part(folder: Folder, old: Manifest, new: Manifest) -> dict[str, list[int]]:
    """Where the new sweep lies along each dimension of the old one. It must all be there."""
    version = json.loads(old["attributes"]["versions"])["safelqr_jax"]
    refusal = InputError(
        f"out: {folder.path} holds results of safelqr-jax {version}, whose numbers differ from "
        "this release's, and it lacks some that this sweep needs. Use another folder, or finish "
        f"the sweep with {version}. `safelqr report` still opens the folder."
    )
    held, wanted = (
        each["vary"] | {"learner": list(each["learners"]), "horizon": each["horizons"]}
        for each in (old, new)
    )
    runs = new["sizes"]["run"]
    if held.keys() != wanted.keys() or runs > old["sizes"]["run"]:
        raise refusal
    if any(value not in held[dim] for dim in held for value in wanted[dim]):
        raise refusal
    places = {dim: [held[dim].index(value) for value in wanted[dim]] for dim in held}
    grid = itertools.product(*(range(len(values)) for values in held.values()))
    keys, finished = dict(zip(grid, old["jobs"], strict=True)), folder.finished()
    for key in {keys[place] for place in itertools.product(*places.values())}:
        reached = 0
        for part in sorted(finished.get(key, []), key=lambda each: each.start):
            if part.start <= reached and folder.read(key, part) is not None:
                reached = max(reached, part.stop)
        if reached < runs:
            raise refusal
    return places | {"run": list(range(runs))}


def with_versions(folder: Folder, new: Manifest, *, adding: bool) -> Manifest:
    """Naming the versions that computed the finished tasks, and ours too if we are `adding` any."""
    if (old := folder.manifest()) is None or not folder.finished():
        return new
    versions, ours = (json.loads(each["attributes"]["versions"]) for each in (old, new))
    for name, version in ours.items() if adding else ():
        versions[name] = ", ".join(dict.fromkeys([*versions[name].split(", "), version]))
    return new | {"attributes": new["attributes"] | {"versions": json.dumps(versions)}}
