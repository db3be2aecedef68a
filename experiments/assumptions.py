"""Bends each assumption in turn, until `ellipsoid` has violations or notices."""

import warnings

import numpy as np
from shared import OFF_CENTRE, Outcome, Rows, mean_text, panels

import safelqr_jax as sl
from safelqr_jax.reports.style import finish, log_axis

HORIZON, RUNS = 2**16, 256
TIGHT = sl.load_scenario("tight").replace(truth=OFF_CENTRE)
BENDS = {
    "a beyond Θ by": (
        (0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
        lambda size: {"truth": (1.04 + size, 1.0), "misspecified": True},
    ),
    "true noise louder by a factor of": (
        (1.5, 2, 3, 4, 6, 10),
        lambda size: {"true_noise": sl.Noise(std=size)},
    ),
    "Student's noise, with df": (
        (30, 10, 5, 3),
        lambda df: {"true_noise": sl.Noise("student_t", df=df)},
    ),
    "offset": ((0.003, 0.01, 0.03, 0.05, 0.1, 0.3, 1), lambda size: {"offset": size}),
    "drift in a, over the run": (
        (0.003, 0.01, 0.02, 0.03, 0.05, 0.1, 0.3),
        lambda size: {"drift": (size / HORIZON, 0)},
    ),
    "sensor noise": ((0.003, 0.01, 0.02, 0.03, 0.1, 0.3), lambda size: {"sensor_noise": size}),
    "start x0": ((3, 10, 12, 15, 30, 100), lambda size: {"x0": size}),
}
DECLARED = ((0, 0), (0.005, 0), (0.03, 0), (0.1, 0), (0.3, 0), (0, 0.01), (0, 0.1), (0.1, 0.1))


def first_epochs(changes: dict) -> tuple[np.ndarray, np.ndarray]:
    """Of a violation and of a contradiction, in each run; infinite if there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.SafeLQRWarning)
        result = sl.simulate(TIGHT.replace(**changes), ["ellipsoid"], [HORIZON], RUNS).squeeze()
    happened = result.epoch_violations.values > 0, result.epoch_contradicted.values > 0
    unsafe, noticed = (np.where(each.any(0), each.argmax(0), np.inf) for each in happened)
    return unsafe, noticed


def declared() -> Rows:
    """Each error uses its whole bound: a constant offset, or a sensor that is off either way."""
    rows, plain = [], float(sl.k_opt(TIGHT, OFF_CENTRE, None).cost)
    for model, sensor in DECLARED:
        bends = {"offset": model, "sensor_noise": 1e3 * sensor, "sensor_clip": sensor}
        told = TIGHT.replace(**bends, model_error=model, sensor_error=sensor)
        result = sl.simulate(told, ["ellipsoid", "static"], [HORIZON], RUNS).squeeze()
        unsafe = np.isfinite(first_epochs(bends)[0])
        rows.append(
            {
                "offset": f"{model:g}",
                "sensor error": f"{sensor:g}",
                "runs with a violation, undeclared": str(unsafe.sum()),
                "declared": str(int(result.violations.any("learner").sum())),
                "contradicted": str(int(result.contradicted.any("learner").sum())),
                "`ellipsoid`": mean_text(result.paired_regret[0]),
                "`static`": mean_text(result.paired_regret[1]),
                "baseline's cost": f"+{float(result.baseline_cost.mean()) / plain - 1:z.1%}",
            }
        )
    return rows


def run() -> Outcome:
    sheet, axes = panels(3, 3, sharey=True)
    rows = []
    for (name, (sizes, changes)), ax in zip(BENDS.items(), axes.flat, strict=False):
        unsafe, noticed = np.array([first_epochs(changes(size)) for size in sizes]).swapaxes(0, 1)
        hit = np.isfinite(unsafe)
        ax.plot(sizes, hit.mean(1), "o-", color="#d55e00", label="had a violation")
        ax.plot(sizes, np.isfinite(noticed).mean(1), "s--", color="#0072b2", label="noticed")
        log_axis(ax, "x", 10, sizes)
        finish(ax, "", name, "share of runs")
        first = int(np.argmax(hit.any(1))) if hit.any() else len(sizes)
        # A contradiction is found at an epoch's start, and so before that epoch's violations.
        before, after = noticed[hit] <= unsafe[hit], np.isfinite(noticed[hit])
        shares = {"noticed before": before, "after": after & ~before, "never": ~after}
        rows.append(
            {
                "bend": name,
                "last with no violation": f"{sizes[first - 1]:g}" if first else "none",
                "first with one": f"{sizes[first]:g}" if hit.any() else "none",
            }
            | {key: f"{each.mean():.0%}" if hit.any() else "" for key, each in shares.items()}
        )
    for ax in axes.flat[len(BENDS) :]:
        ax.set_axis_off()
    return sheet, {"assumptions": rows, "declared": declared()}
