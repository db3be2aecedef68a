"""The result dataset: its variables, and how blocks of results fill it."""

import functools
import json
import math
import tomllib
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

import safelqr_jax
from safelqr_jax.learners.registry import describe
from safelqr_jax.problem.files import to_toml
from safelqr_jax.safe_sets.guarantee import broken
from safelqr_jax.simulation.request import Request

FORMAT_VERSION = 2
BROKEN = "broken_assumptions"
EXTERNAL = "external"
Block = dict[str, Any]
"""The results of one learner at one horizon on some consecutive runs."""


class Variable(NamedTuple):
    """`outer` dimensions choose a block; `inner` ones are the axes of the block's array."""

    meaning: str
    inner: tuple[str, ...] = ("run",)
    outer: tuple[str, ...] = ("learner", "horizon")


_EPOCHS, _STEPS = ("epoch", "run"), ("step", "state", "recorded_run")
_PARAMETERS = ("epoch", "parameter", "run")
_A, _B = ("state", "from_state", "run"), ("state", "input", "run")
"""A plant with one state has none of the dimensions for states and inputs."""
VARIABLES = {
    "regret": Variable("realised total cost minus the baseline's expected total cost"),
    "paired_regret": Variable("total cost minus the baseline's on the same noise"),
    "total_cost": Variable("the learner's own cost over the run"),
    "filtered_steps": Variable("steps on which the filter changed the control"),
    "violations": Variable("steps with the expected position outside the limits"),
    "infeasible_steps": Variable("steps with no control that was safe for the whole set"),
    "unconverged_steps": Variable("infeasible steps on which the filter ran out of passes"),
    "band_exits": Variable("steps with the realised position outside the band"),
    "expected_unsafe_steps": Variable("expected number of violations, under fast-forward"),
    "diverged": Variable("the run blew up; its regrets are infinite"),
    "contradicted": Variable("the data ruled out the whole box at some epoch"),
    "lost_truth": Variable("the true plant was outside some epoch's confidence set"),
    "regret_warm_up": Variable("R0: paired regret of the warm-up"),
    "regret_estimation": Variable("R1: the unfiltered nominal controller against the baseline"),
    "regret_randomness": Variable("R2: the baseline's realised minus its expected cost"),
    "regret_safety": Variable("R3: the learner against its unfiltered nominal controller"),
    "regret_vs_best": Variable(
        "paired regret plus T times the baseline's gap to the best safe cost"
    ),
    "a": Variable("true a", _A, ()),
    "b": Variable("true b", _B, ()),
    "true_parameter": Variable("true value of each physical parameter", ("parameter", "run"), ()),
    "baseline_cost": Variable("the baseline's expected cost per step", outer=("horizon",)),
    "baseline_error": Variable("estimated relative error of baseline_cost", outer=("horizon",)),
    "baseline_escape": Variable("chance that the baseline's plant escapes", outer=("horizon",)),
    "baseline_spread": Variable(
        "bound on the standard deviation of the baseline's total cost", outer=("horizon",)
    ),
    "planning_loss": Variable(
        "cost per step that interpolating K_opt adds, where its table failed", outer=("horizon",)
    ),
    "baseline_loss": Variable(
        "by what share another K beat the baseline, at test plants",
        outer=("horizon",),
    ),
    "baseline_gap": Variable(
        "cost per step of the class optimal over the best safe controller, at test plants",
        outer=("horizon",),
    ),
    "skip_error": Variable("largest estimated relative error of a skipped epoch's cost"),
    "regret_error": Variable("estimated error of fast-forward in a regret, which no mean shrinks"),
    "skipped_from": Variable("the first step that fast-forward skipped, if any"),
    "sample_cost": Variable("cost of a stepped sample of the first skipped epoch"),
    "sample_expected": Variable("that sample's expected cost, by quadrature"),
    "sample_spread": Variable("that sample's standard deviation, by quadrature"),
    "baseline_gain": Variable("K_opt of the true plant", ("component", "run"), ("horizon",)),
    "baseline_braking": Variable("its strength and onset", ("term", "run"), ("horizon",)),
    "paired_regret_curve": Variable("paired regret so far, inside one run", ("time", "run")),
    "epoch_start": Variable("first step of the epoch", ("epoch",)),
    "epoch_length": Variable("steps in the epoch", ("epoch",)),
    "estimate_a": Variable("estimate of a", ("epoch", *_A)),
    "estimate_b": Variable("estimate of b", ("epoch", *_B)),
    "nominal_a": Variable("a of the nominal controller", ("epoch", *_A)),
    "nominal_b": Variable("b of the nominal controller", ("epoch", *_B)),
    "parameter_estimate": Variable(
        "value of each parameter that the epoch planned for", _PARAMETERS
    ),
    "parameter_low": Variable("its least value over the confidence set", _PARAMETERS),
    "parameter_high": Variable("its largest value over the confidence set", _PARAMETERS),
    "radius": Variable("bound on the estimate's error in a and in b", _EPOCHS),
    "margin": Variable("how far inside a limit the filter typically keeps", _EPOCHS),
    "box_margin": Variable("the margin that the whole box would need on the same steps", _EPOCHS),
    "gain": Variable("K of the nominal controller", ("epoch", "component", "run")),
    "braking": Variable("its strength and onset", ("epoch", "term", "run")),
    "boundary_share": Variable("share of steps on which the filter changed the control", _EPOCHS),
    "covered": Variable("1 if the confidence set held the true plant", _EPOCHS),
    "epoch_violations": Variable("violations in the epoch", _EPOCHS),
    "epoch_contradicted": Variable("1 if the data before the epoch ruled out the box", _EPOCHS),
    "trajectory_time": Variable("time of each recorded step", ("step",), ("horizon",)),
    "position": Variable("position before the step", _STEPS),
    "control": Variable("control applied", ("step", "input", "recorded_run")),
    "expected_position": Variable("expected next position", _STEPS),
    "noise": Variable("noise of the step", _STEPS),
    "target": Variable("target of the step", ("step", "state"), ("horizon",)),
    "position_limits": Variable("limits on the expected position", ("side",), ("horizon",)),
    "faces": Variable(
        "a step is safe if faces @ expected position <= bounds", ("face", "state"), ("horizon",)
    ),
    "bounds": Variable("see faces", ("face",), ("horizon",)),
}


def curve_times(horizons: Iterable[int]) -> list[int]:
    """The powers of two up to the longest horizon, and the horizons themselves."""
    ends = set(horizons)
    return sorted({2**k for k in range(max(ends).bit_length())} | ends)


def dimensions(name: str, sizes: Mapping[str, int]) -> tuple[str, ...]:
    """A variable's dimensions. A scalar K has none for its components."""
    variable = VARIABLES[name]
    inner = [dim for dim in variable.inner if sizes.get(dim, 0) > (dim == "component")]
    return (*variable.outer, *inner)


def stored_type(name: str, values: np.ndarray) -> Any:
    """Variables that may need padding are floats, so that NaN can mark it."""
    return values.dtype if VARIABLES[name].inner == ("run",) else np.dtype(float)


def placed(
    name: str, block: Block, first_run: int, sizes: Mapping[str, int], times: np.ndarray
) -> tuple[tuple[Any, ...], np.ndarray]:
    """Where a block's array goes along its inner dimensions, and the array to put there."""
    values, index = block[name], []
    inner = [dim for dim in VARIABLES[name].inner if dim in sizes]
    for dim, length in zip(inner, block[name].shape, strict=True):
        if dim == "component" and sizes[dim] == 1:
            values = values[..., 0, :]
        elif dim == "time":
            values = np.full((len(times), *values.shape[1:]), np.nan)
            values[np.searchsorted(times, block["time"])] = block[name]
            index.append(slice(None))
        else:
            start = first_run if dim in ("run", "recorded_run") else 0
            index.append(slice(start, start + length))
    return tuple(index), values


def estimated_bytes(request: Request, sizes: Mapping[str, int]) -> int:
    """The size of the request's dataset, a little on the high side."""
    states = sizes.get("state", 1)
    entries = states * (states + sizes.get("input", 1))
    entries += 2 * sizes.get("parameter", 0)
    per_epoch = 5 + 2 * entries + sizes["component"] + sizes.get("term", 0)
    per_run = 24 + entries + (sizes["time"] + per_epoch * sizes["epoch"] if request.history else 0)
    per_block = request.runs * per_run + 5 * states * request.trajectories * sizes["step"]
    return 8 * math.prod((len(request.names), len(request.horizons), per_block))


def doubts(attributes: Mapping[str, Any]) -> list[str]:
    """What the result's scenario doubts about its own Θ."""
    return list(tomllib.loads(attributes.get("scenario", "")).get("doubts", []))


def parameter_labels(attributes: Mapping[str, Any]) -> dict[str, list[str]]:
    """The coordinate of the physical parameters, if the scenario has any."""
    names = list(tomllib.loads(attributes["scenario"])["plant"].get("parameters", ()))
    return {"parameter": names} if names else {}


def attributes(request: Request, *others: Request) -> dict[str, Any]:
    """Everything needed to run the request again. `others` are the rest of a sweep."""
    learners = {learner.name: describe(learner) for learner in request.learners}
    learners |= {external.name: {"kind": EXTERNAL} for external in request.externals}
    reasons = dict.fromkeys(
        why
        for each in (request, *others)
        for why in broken(each.scenario, each.problems[max(each.horizons)])
    )
    return {
        "format_version": FORMAT_VERSION,
        "scenario_name": request.scenario.name,
        "scenario": to_toml(request.scenario),
        "options": json.dumps({"learners": learners, **request.settings()}, default=bool),
        "seed": request.seed,
        "method": "fast-forward (approximate)" if request.fast_forward else "stepped",
        "versions": _versions(),
        **({BROKEN: "; ".join(reasons)} if reasons else {}),
    }


@functools.cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")}
    return json.dumps({"safelqr_jax": safelqr_jax.__version__, **libraries})
