"""Independent answers for several states, in plain NumPy and SciPy, and in plain units."""

import itertools

import numpy as np
from scipy import linalg, optimize

from safelqr_jax.safe_sets.scaled import scaled

_EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def metric(scenario, a, b):
    """The weight of a change of control, for the scenario's class."""
    if scenario.baseline == "truncated_linear":
        return np.eye(b.shape[1])
    return scenario.R + b.T @ linalg.solve_discrete_are(a, b, scenario.Q, scenario.R) @ b


def constraints(scenario, limits, x, theta, spreads=(0.0, 0.0), terms=()):
    """rows @ u <= room, for all plants within `spreads` of θ, and for the actuator.

    Each of the `terms` may be added or taken away, in each row apart.
    """
    (faces, bounds), (a, b) = limits, theta
    half_a, half_b = abs(faces) @ (0 * a + spreads[0]), abs(faces) @ (0 * b + spreads[1])
    room = bounds - faces @ (scenario.setpoint + a @ x) - half_a @ abs(x)
    signs = list(itertools.product((-1, 1) if half_b.any() else (1,), repeat=b.shape[1]))
    rows, room = np.vstack([faces @ b + half_b * sign for sign in signs]), np.tile(room, len(signs))
    for term, state in itertools.product(terms, range(len(x))):
        loads = np.outer(np.resize(abs(faces[:, state]), len(rows)), term[state])
        on_u, on_x = loads[:, len(x) :], loads[:, : len(x)] @ x
        rows, room = np.vstack([rows + on_u, rows - on_u]), np.r_[room - on_x, room + on_x]
    if scenario.control is None:
        return rows, room
    (low, high), eye = scenario.control.T - scenario.hold_input, np.eye(b.shape[1])
    rows, room = np.vstack([rows, eye, -eye]), np.r_[room, high, -low]
    return rows[np.isfinite(room)], room[np.isfinite(room)]


def depth(rows, room):
    """How far inside all the rows some u can be, up to 1. Below 0, there is none."""
    size = rows.shape[1]
    ends = [(None, None)] * size + [(None, 1)]
    rows = np.c_[rows, np.ones(len(rows))]
    return -optimize.linprog(-np.eye(size + 1)[-1], rows, room, bounds=ends, options=_EXACT).fun


def projection(rows, room, target, weight):
    """Lawson and Hanson's least-distance programming. None if no u meets the rows."""
    if (rows @ target <= room).all():
        return target
    back = np.linalg.inv(np.linalg.cholesky(weight / np.trace(weight))).T
    size = (rows @ target - room).max()  # so that a distant polytope does not look empty
    system = np.vstack([-(rows @ back).T, (rows @ target - room) / size])
    goal = np.eye(len(system))[-1]
    residual = system @ optimize.lsq_linear(system, goal, (0, np.inf), "bvls", 1e-14).x - goal
    if abs(residual[-1]) < 1e-9:
        return None
    return target - size * back @ residual[:-1] / residual[-1]


def control(scenario, rows, room, wanted, weight):
    """The class's own rule for a nominal control, and the point that it measures from."""
    if scenario.baseline == "truncated_linear":
        if scenario.control is not None:
            wanted = wanted.clip(*scenario.control.T - scenario.hold_input)
        wanted = wanted * (rows @ wanted <= room).all()
    return projection(rows, room, wanted, weight), wanted


def wish(scenario, theta, gain, braking=None):
    """x ↦ the default class's control before its projection, for positions as columns.

    Only the number of look-aheads and the limits on the expected position are the library's.
    """
    (a, b), gain = theta, np.reshape(gain, scenario.B.T.shape)
    if braking is None:
        return lambda x: -gain @ x
    problem, weight = scaled(scenario), metric(scenario, a, b)
    value = linalg.solve_discrete_are(a, b, scenario.Q, scenario.R)
    loop, times = (
        a - b @ np.linalg.solve(weight, b.T @ value @ a),
        2 ** np.arange(problem.lookaheads),
    )
    (rows, bounds), effort, variance, terms = problem.stated, 0.0, 0.0, []
    for k in range(3 * times[-1] + 1):
        pushes = np.linalg.solve(weight, (rows @ b).T).T
        effort += (pushes * (rows @ b)).sum(1, keepdims=True)
        if k in times or k in 3 * times:
            ramp = bounds * problem.scale, braking[1] * variance**0.5 + 1e-6 * problem.scale
            terms.append((rows, *ramp, (1 + 1 / k) * pushes / np.where(effort > 0, effort, 1)))
        variance += ((rows @ scenario.mixing) ** 2).sum(1)
        rows = rows @ loop
    rows, room, width, pushes = map(np.concatenate, zip(*terms, strict=True))

    def braked(x):
        over = (rows @ (a - b @ gain) @ x).T - room
        ramp = np.where(over > 0, over + width / 2, np.maximum(over + width, 0) ** 2 / (2 * width))
        return -gain @ x - braking[0] * (ramp @ pushes).T

    return braked


def baseline_cost(scenario, limits, theta, gain, noise, braking=None):
    """The total cost of the baseline on this noise. NaN if it comes to have no safe control."""
    x, total, weight = np.zeros(len(scenario.A)), 0.0, metric(scenario, *theta)
    law = wish(scenario, theta, gain, braking)
    for w in noise:
        u, _ = control(scenario, *constraints(scenario, limits, x, theta), law(x), weight)
        if u is None:
            return np.nan
        total += x @ scenario.Q @ x + u @ scenario.R @ u
        x = theta[0] @ x + theta[1] @ u + w
    return total + x @ scenario.Q @ x
