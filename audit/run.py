"""A differential test on random scenarios: every number is right, or the library says otherwise.

python audit/run.py [--only KIND ...] [--seed 0] [--workers 2]
"""

import argparse
import collections
import itertools
import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import braking
import guarantees
import jax
import matrices
import matrix_problems
import numpy as np
import optima
import outputs
import preview
import problems
import stepping
import transformations
import wide_optima
import xarray as xr

import safelqr_jax as sl

SHORT, LONG, PATHS, RUNS, RECORDED = 2**9, 2**16, 1024, 32, 4
SIGMAS = 5.5
_ABOUT_ACCURACY = ("quadrature", "Self-check")


class Verdict(NamedTuple):
    number: int
    outcome: str
    details: list[str]
    seconds: float


def errors_of_the_mean(gaps: np.ndarray, floor: float) -> np.ndarray:
    """How many standard errors the mean over the last axis is from 0. `floor` allows for bias."""
    return gaps.mean(-1) / (gaps.std(-1, ddof=1) / np.sqrt(gaps.shape[-1]) + floor / SIGMAS)


def known_dynamics(scenario: sl.Scenario, seed: int) -> Iterator[str]:
    with jax.enable_x64(True):
        found = sl.k_opt(scenario, scenario.truth, SHORT, exact=True)
    cost, gains = float(found.cost), stepping.rivals(scenario, np.ravel(found.K))
    with np.errstate(all="ignore"):
        stepped = stepping.costs(scenario, gains, stepping.noise(scenario, (SHORT, PATHS), seed))
        savings = errors_of_the_mean(stepped[:1] - stepped[1:], 1e-5 * cost)
    if not abs(errors_of_the_mean(stepped[0] - cost, 1e-6 * cost)) < SIGMAS:
        yield f"cost {cost:.6g}, but stepping gives {stepped[0].mean():.6g}"
    if np.nanmax(savings) > SIGMAS:
        yield f"K = {gains[1 + np.nanargmax(savings)]} beats K_opt = {gains[0]}"


def safety(scenario: sl.Scenario, result: xr.Dataset) -> Iterator[str]:
    (a, b), (low, high) = scenario.truth, scenario.expected_position
    aims = a * result.position.values + b * result.control.values
    beyond = np.maximum(aims - high, low - aims) / scenario.noise.std
    least, most = (np.sum(beyond > slack, axis=0) for slack in (1e-7, 1e-11))
    counted = result.violations.values[:RECORDED]
    if np.any((counted < least) | (counted > most)):
        yield f"{counted} violations counted, and {least} in the recorded steps"
    if result.lost_truth.any() or np.any(result.violations > result.infeasible_steps):
        yield "θ* was lost, or a step that had a safe control was unsafe"


def learning(scenario: sl.Scenario, seed: int) -> Iterator[str]:
    def run(**switches: object) -> xr.Dataset:
        return sl.simulate(scenario, ["ellipsoid"], [LONG], RUNS, seed, **switches).squeeze()

    stepped, skipped = run(trajectories=RECORDED), run(fast_forward=True)
    yield from safety(scenario, stepped)
    total = LONG * float(stepped.baseline_cost.mean())
    for name, one, other, floor in (
        ("regret and paired regret", stepped.regret, stepped.paired_regret, 1e-6 * total),
        ("fast-forward and stepping", skipped.paired_regret, stepped.paired_regret, 1e-4 * total),
        ("expected and counted violations", skipped.expected_unsafe_steps, stepped.violations, 1),
    ):
        if not abs(errors_of_the_mean((one - other).values, floor)) < SIGMAS + 1:
            yield f"{name} differ: {float(one.mean()):.6g} and {float(other.mean()):.6g}"


_KINDS = {
    "one state": (problems, (known_dynamics, learning)),
    "matrices": (matrix_problems, (matrices.compared,)),
    "optima": (optima, (optima.compared,)),
    "wide optima": (wide_optima, (wide_optima.compared,)),
    "braking": (braking, (braking.compared,)),
    "preview": (preview, (preview.compared,)),
    "guarantees": (guarantees, (guarantees.under_attack,)),
    "outputs": (outputs, (outputs.under_attack,)),
}


def judge(number: int, seed: int = 0, kind: str = "one state") -> Verdict:
    source, checks = _KINDS[kind]
    scenario, began = source.draw(number, seed), time.perf_counter()
    wrong, said, silent = [], [], False
    # A warning excuses only the call that gave it, and only if it is about the number in question.
    for check in checks:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sl.SafeLQRWarning)
            try:
                found = list(check(scenario, number))
            except sl.InputError as error:
                return Verdict(number, "refused", [str(error)], time.perf_counter() - began)
        heard = [str(each.message) for each in caught if each.category is sl.SafeLQRWarning]
        excuses = (*_ABOUT_ACCURACY, "escapes", "infinite", "diverged")
        silent |= bool(found) and not any(word in each for each in heard for word in excuses)
        wrong, said = wrong + found, said + heard
    if silent:
        outcome = "silent error"
    elif any(word in each for each in said for word in _ABOUT_ACCURACY):
        outcome = "warned of accuracy"
    else:
        outcome = "warned of the plant" if wrong else "right"
    details = [] if outcome == "right" else wrong + said
    return Verdict(number, outcome, details, time.perf_counter() - began)


def judge_alike(numbers: list[int], seed: int, kind: str) -> list[Verdict]:
    verdicts = []
    for number in numbers:
        verdicts.append(verdict := judge(number, seed, kind))
        heading = f"{number:4} {verdict.outcome} ({verdict.seconds:.0f} s)"
        print(heading, *verdict.details, sep="\n       ", flush=True)
    return verdicts


def passes(kind: str, seed: int, workers: int) -> bool:
    # Scenarios that share their compiled code share a process, which then ends and frees it.
    structure, numbers = _KINDS[kind][0].structure, _KINDS[kind][0].NUMBERS
    alike = itertools.groupby(sorted(numbers, key=structure), structure)
    groups = [(list(numbers), seed, kind) for _, numbers in alike]
    with multiprocessing.get_context("spawn").Pool(workers, maxtasksperchild=1) as pool:
        verdicts = list(itertools.chain(*pool.starmap(judge_alike, groups, 1)))
    counts = collections.Counter(each.outcome for each in verdicts)
    print(f"{kind}:", *(f"{n:4} {outcome}" for outcome, n in counts.most_common()), sep="\n")
    doubtful = counts["warned of accuracy"] + counts["refused"]
    return counts["silent error"] == 0 and doubtful <= 0.05 * len(numbers)


def _faults(kind: str, name: str) -> list[str]:
    return list(transformations.faults(kind, name))


def compose(workers: int) -> bool:
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        faults = list(itertools.chain(*pool.starmap(_faults, transformations.CASES[::-1], 1)))
    count = len(transformations.CASES) * len(transformations.ORDERS)
    print(*faults, f"transformations: {count - len(faults)} of {count} are right", sep="\n")
    return not faults


def main() -> int:
    parser, kinds = argparse.ArgumentParser(description=__doc__), [*_KINDS, "transformations"]
    parser.add_argument("--only", nargs="+", choices=kinds, default=kinds)
    for name, default in (("seed", 0), ("workers", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    passed = [
        passes(kind, given.seed, given.workers) if kind in _KINDS else compose(given.workers)
        for kind in given.only
    ]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
