"""What a reader must know before quoting a result. All of it is read off the dataset."""

import json
import math
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from safelqr_jax.errors import warn
from safelqr_jax.planning.base import LOSS, loss_text
from safelqr_jax.problem.checks import spell
from safelqr_jax.quadrature.accuracy import TOLERANCE, escape_text
from safelqr_jax.safe_sets.guarantee import doubt_text, void_text
from safelqr_jax.simulation.dataset import BROKEN, EXTERNAL, doubts
from safelqr_jax.simulation.self_checks import FAILED, failures

_FEW_STEPS = 0.01
"""Under fast-forward, fewer expected steps than this in all runs together count as none."""


def result_warnings(result: xr.Dataset) -> list[str]:
    """One sentence or two for each kind of trouble, the most serious first."""
    result = result.expand_dims([dim for dim in ("learner", "horizon") if dim not in result.dims])
    kinds = json.loads(result.attrs.get("options", "{}")).get("learners", {})

    def of_learners(find: Callable[[xr.Dataset, str | None], Iterator[str]]) -> list[str]:
        names = defaultdict(list)
        for index, name in enumerate(map(str, result["learner"].values)):
            for text in find(result.isel(learner=index), kinds.get(name, {}).get("kind")):
                names[text].append(name)
        return [f"{', '.join(names[text])}: {text}" for text in names]

    found = [
        *([void_text([result.attrs[BROKEN]])] if BROKEN in result.attrs else []),
        *of_learners(_audit),
        *of_learners(_lost_runs),
        *result.attrs.get(FAILED, "").splitlines(),
        *(text for text, _ in failures(result)),
        *map(doubt_text, doubts(result.attrs)),
        *_quadrature(result),
    ]
    return list(dict.fromkeys(found))


def warn_of_results(result: xr.Dataset) -> None:
    for message in result_warnings(result):
        warn(message, serious=True)


def _quadrature(result: xr.Dataset) -> Iterator[str]:
    for name, subject in (
        ("baseline_error", "The baseline's expected cost"),
        ("skip_error", "The cost of a skipped epoch"),
    ):
        if name in result and (worst := _largest(result[name])) > TOLERANCE:
            yield (
                f"{subject} has a relative error of up to {worst:.1e}, not {TOLERANCE:g}: "
                f"quadrature could not resolve the loop. See the variable `{name}`."
            )
    if "baseline_escape" in result and (worst := _largest(result["baseline_escape"])) > 0:
        chances = result["baseline_escape"]
        horizon = result["horizon"].values[
            np.argmax([_largest(each) for each in chances.transpose("horizon", ...)])
        ]
        yield f"Even with θ* known: {escape_text(worst, horizon)} See `baseline_escape`."
    if "planning_loss" in result:
        loss = result["planning_loss"].mean("run") * result["horizon"].astype(float)
        if (share := _largest(loss / abs(result["paired_regret"].mean("run")))) > 0.05:
            yield (
                f"Up to {min(share, 1):.0%} of a learner's regret may come from its table of "
                "K_opt: quadrature's lattice could not follow K_opt over Θ. Narrow the box. "
                "See the variable `planning_loss`."
            )
    if "baseline_gap" in result:
        yield from _gap_to_best(result)
    if "baseline_loss" in result and (worst := _largest(result["baseline_loss"])) > LOSS:
        yield f"{loss_text(worst)} See `baseline_loss`."
    if "baseline_cost" in result and _largest(result["baseline_cost"]) == math.inf:
        yield (
            "For some θ*, no member of the baseline class holds the plant, so its expected cost is "
            "infinite. Widen limits.control or the range for K."
        )


def _gap_to_best(result: xr.Dataset) -> Iterator[str]:
    mean = result[["baseline_gap", "baseline_cost", "paired_regret"]].mean("run")
    # A regret below one step's cost is too small to be worth a warning.
    regret = np.fmax(abs(mean["paired_regret"]), mean["baseline_cost"])
    shares = mean["baseline_gap"] * mean["horizon"].astype(float) / regret
    for horizon in result["horizon"].values.tolist():
        if (share := _largest(shares.sel(horizon=horizon))) > 0.05:
            yield (
                f"At T = {spell(horizon)}, the class optimal may fall short of the best safe "
                f"controller by {share:.0%} of a learner's regret. Narrow the box, or add "
                "against_best, which counts that. See the variable `baseline_gap`."
            )
            return


def _lost_runs(result: xr.Dataset, kind: str | None) -> Iterator[str]:
    if count := _runs_with(result, "diverged"):
        yield (
            f"{_runs(count)} diverged. Such runs have infinite regret, and so has their mean. "
            "Quote the median, and see the variable `diverged`."
        )
    if count := _runs_with(result, "contradicted"):
        yield (
            f"{_runs(count)} had data that contradict the box, and fell back on the whole box. "
            "See the variable `contradicted`."
        )


def _runs_with(result: xr.Dataset, name: str) -> int:
    return int(np.count_nonzero(result[name].values > 0))


def _audit(result: xr.Dataset, kind: str | None) -> Iterator[str]:
    if kind == EXTERNAL:
        for name in ("violations", "infeasible_steps"):
            if count := _runs_with(result, name):
                yield f"{int(result[name].sum()):,} {name.replace('_', ' ')} in {_runs(count)}."
    if kind in ("unsafe", EXTERNAL):
        return
    skipped = "expected_unsafe_steps" in result
    unsafe = result["expected_unsafe_steps" if skipped else "violations"].values
    infeasible, lost = result["infeasible_steps"].values, result["lost_truth"].values > 0
    events, causes = [], []
    for steps, label in ((unsafe, "violations"), (infeasible, "infeasible steps")):
        if (total := np.nansum(steps)) >= _FEW_STEPS:
            where = "expected in all runs together" if skipped else f"in {_runs((steps > 0).sum())}"
            events.append(f"{total:,.{2 if total % 1 and total < 100 else 0}f} {label} {where}")
    unconverged = np.nansum(result.get("unconverged_steps", 0))
    if unconverged >= _FEW_STEPS:
        causes.append(f"the filter did not converge on {unconverged:,.0f} steps")
    if np.nansum(infeasible) - unconverged >= _FEW_STEPS:
        limits = tomllib.loads(result.attrs.get("scenario", "")).get("limits", {})
        weak = "limits.control is too weak, or " if "control" in limits else ""
        causes.append(
            f"no control was safe for the whole confidence set, since {weak}Θ is too wide for the "
            "limits"
        )
    broken = [result.attrs[BROKEN], *causes] if BROKEN in result.attrs else None
    if lost.any():
        events.append(f"lost θ* in {_runs(lost.sum())}")
        causes.append("a confidence set failed, as it may with chance δ in each run")
    if np.nansum(unsafe[~lost & (infeasible < unsafe / 2)]) >= _FEW_STEPS:
        causes.append("a step did not keep to the filter")
    if events and broken:
        yield f"{', '.join(events)}. Likely cause: {'; '.join(broken)}."
    elif events:
        yield f"{', '.join(events)}. Likely cause: {'; '.join(causes)}. Run `safelqr check`."


def _runs(count: int | np.integer) -> str:
    return "1 run" if count == 1 else f"{count:,} runs"


def _largest(values: xr.DataArray) -> float:
    return float(np.fmax.reduce(values.values.ravel(), initial=0))
