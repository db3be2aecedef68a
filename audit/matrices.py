"""What the audit compares on a scenario with several states. Each check yields what is wrong."""

import jax
import matrix_oracle as oracle
import matrix_problems as problems
import numpy as np

import safelqr_jax as sl

STEPS, RUNS, RECORDED = 256, 8, 2
LEARNERS = ["static", "ellipsoid"]
ROUNDING = 1e-6
"""Of a total cost. A change of units may move the search for K by this much."""


def simulated(scenario, seed):
    return sl.simulate(scenario, LEARNERS, [STEPS], RUNS, seed, trajectories=RECORDED).squeeze(
        "horizon"
    )


def against_numpy(scenario, result):
    """Each recorded step, the counts, and the regret over a baseline that NumPy steps."""
    limits = result.faces.values, result.bounds.values
    (faces, bounds), centre = scenario.limits(STEPS), (scenario.A, scenario.B)
    for run in range(RECORDED):
        one = result.isel(run=run, recorded_run=run)
        if one.diverged.any():  # rounding then drowns every limit
            yield "a recorded run diverged, and was not compared"
            continue
        theta, gain = (one.a.values, one.b.values), one.baseline_gain.values
        noise = one.noise.isel(learner=0).values
        braking = one.baseline_braking.values if "braking" in one else None
        baseline = oracle.baseline_cost(scenario, limits, theta, gain, noise, braking)
        for name in LEARNERS:
            seen = one.sel(learner=name)
            x, u = (
                seen.position.values - scenario.setpoint,
                seen.control.values - scenario.hold_input,
            )
            y = x @ theta[0].T + u @ theta[1].T
            if not np.allclose(y[:-1] + noise[:-1], x[1:], 1e-9, 1e-9):
                yield f"{name}: the recorded steps do not follow the plant"
            beyond = ((y + scenario.setpoint) @ faces.T - bounds).max(1)
            if not np.sum(beyond > 1e-7) <= seen.violations <= np.sum(beyond > 1e-11):
                yield f"{name}: {int(seen.violations)} violations, not {np.sum(beyond > 1e-7)}"
            if scenario.control is not None:
                low, high = scenario.control.T
                if np.any((seen.control.values < low) | (seen.control.values > high)):
                    yield f"{name}: a control was outside the actuator's range"
            x_all = np.vstack([x, y[-1] + noise[-1]])
            total = np.sum(x_all @ scenario.Q * x_all) + np.sum(u @ scenario.R * u)
            if abs(total - baseline - seen.paired_regret) > ROUNDING * total:
                yield f"{name}: regret {float(seen.paired_regret):.6g}, not {total - baseline:.6g}"
            if name == "static":
                braking = seen.braking.values[0] if "braking" in one else None
                law = oracle.wish(scenario, centre, seen.gain.values[0], braking)
                yield from _filtered(scenario, limits, centre, law, x, u, seen.infeasible_steps)
    if result.lost_truth.any() or np.any(result.violations > result.infeasible_steps):
        yield "θ* was lost, or a step that had a safe control was unsafe"
    if result.unconverged_steps.any():
        yield "the filter did not converge"
    if "band_exits" in result and np.any(result.band_exits > result.infeasible_steps):
        yield "the band was left"


def _filtered(scenario, limits, centre, law, positions, controls, counted):
    """For all of Θ, the safe controls are a polytope that can be written out."""
    weight, spreads = oracle.metric(scenario, *centre), (scenario.A_spread, scenario.B_spread)
    terms = [np.hstack(each[:2]) for each in (scenario.parameters or {}).values()]
    infeasible, loss, total = 0, 0.0, 1e-12
    for x, u in zip(positions, controls, strict=True):
        rows, room = oracle.constraints(scenario, limits, x, centre, spreads, terms)
        if (rows @ u - room).max() > 1e-8:
            infeasible += 1
            if oracle.depth(rows, room) > 1e-6:
                yield f"static: unsafe at {x}, where a safe control exists"
            continue
        best, target = oracle.control(scenario, rows, room, law(x), weight)
        ours, theirs = ((each - target) @ weight @ (each - target) for each in (u, best))
        loss, total = loss + abs(ours - theirs), total + theirs
    if infeasible != counted:
        yield f"static: {int(counted)} infeasible steps counted, not {infeasible}"
    if loss > 1e-3 * total:
        yield f"static: its corrections differ by {loss / total:.2%} from the least ones"


def in_other_units(scenario, result, number):
    other = problems.converted(scenario, *problems.units(scenario, number))
    again = simulated(other, number)
    costs = [float(_optimal_cost(each)) for each in (scenario, other)]
    if abs(costs[1] / costs[0] - 1) > ROUNDING:
        yield f"K_opt costs {costs[0]:.8g}, and in other units {costs[1]:.8g}"
    gap = float(abs(again.paired_regret - result.paired_regret).max())
    if not gap < ROUNDING * STEPS * costs[0]:
        yield f"other units move regret near {float(result.paired_regret.mean()):.3g} by {gap:.3g}"
    if not (again.infeasible_steps == result.infeasible_steps).all():
        yield "other units change the count of infeasible steps"
    one, two = (sl.check(each, STEPS).findings["control"] for each in (scenario, other))
    if (one.holds, one.numbers.get("cause")) != (two.holds, two.numbers.get("cause")):
        yield f"check says: {one.text} In other units: {two.text}"
    if one.holds and result.infeasible_steps.any():
        yield "check promised a safe control, and a step had none"


def _optimal_cost(scenario):
    with jax.enable_x64(True):
        return sl.k_opt(scenario, (scenario.A, scenario.B), 64, samples=16, steps=4).cost


def when_known(scenario, number):
    point = scenario.replace(A_spread=0, B_spread=0, parameters=None)
    worst = float(abs(simulated(point, number).paired_regret).max())
    if not worst < ROUNDING * STEPS * np.trace(scenario.Q):
        yield f"a regret of {worst:.3g} where Θ is a point"


def compared(scenario, number):
    result = simulated(scenario, number)
    yield from against_numpy(scenario, result)
    yield from in_other_units(scenario, result, number)
    yield from when_known(scenario, number)
