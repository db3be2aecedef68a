"""Tracking with NumPy and SciPy alone, in a scenario's own units from its setpoint."""

import numpy as np
from scipy import linalg


def matrices(scenario, theta):
    """A, B, Q, R and the targets as rows."""
    q, r = (getattr(scenario, name, getattr(scenario, name.lower(), None)) for name in "QR")
    targets = np.reshape(scenario.targets - scenario.setpoint, (len(scenario.targets), -1))
    return *map(np.atleast_2d, (*theta, q, r)), targets


def steady_state(a, b, q, r, target):
    """By least squares over a basis of all steady states."""
    basis, weights = linalg.null_space(np.c_[a - np.eye(len(a)), b]), linalg.block_diag(q, r)
    wanted = np.r_[target, np.zeros(len(r))]
    z = basis @ np.linalg.solve(basis.T @ weights @ basis, basis.T @ weights @ wanted)
    return z[: len(a)], z[len(a) :]


def lqr_gain(a, b, q, r):
    value = linalg.solve_discrete_are(a, b, q, r)
    return np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)


def feedforward(a, b, q, r, targets, dwell):
    """The optimal control at x = 0 on each step of a cycle, by the textbook's recursion."""
    value, gain = linalg.solve_discrete_are(a, b, q, r), lqr_gain(a, b, q, r)
    cycle, costate, found = np.repeat(targets, dwell, 0), np.zeros(len(a)), []
    for target in np.tile(cycle, (2 + 2000 // len(cycle), 1))[::-1]:
        found.append(np.linalg.solve(r + b.T @ value @ b, b.T @ costate))
        costate = (a - b @ gain).T @ costate + q @ target
    return np.array(found[::-1][: len(cycle)])


def stepped(scenario, theta, gain, noise, safe=lambda x, u: u):
    """The positions, and the total cost with its last term."""
    a, b, q, r, targets = matrices(scenario, theta)
    rests, gain = [steady_state(a, b, q, r, each) for each in targets], np.atleast_2d(gain)
    ahead, best = feedforward(a, b, q, r, targets, scenario.dwell or 1), lqr_gain(a, b, q, r)
    x, total, path = np.zeros(len(a)), 0.0, []
    for time, w in enumerate([*noise, None]):
        index = time // (scenario.dwell or 1) % len(targets)
        total += (x - targets[index]) @ q @ (x - targets[index])
        path.append(x)
        if w is not None:
            rest = rests[index][0]
            u = safe(x, ahead[time % len(ahead)] - best @ rest - gain @ (x - rest))
            x, total = a @ x + b @ u + w, total + u @ r @ u
    return np.array(path), total


def long_run_cost(scenario, theta, gain, covariance):
    """Without limits: the periodic mean's cost, plus the noise's by a Lyapunov equation."""
    a, b, q, r, targets = matrices(scenario, theta)
    gain, cycle = np.atleast_2d(gain), len(targets) * (scenario.dwell or 1)
    settled = cycle * -(-2000 // cycle)
    first, later = (
        stepped(scenario, theta, gain, np.zeros((steps, len(a))))[1]
        for steps in (settled, settled + cycle)
    )
    spread = linalg.solve_discrete_lyapunov(a - b @ gain, np.atleast_2d(covariance))
    return (later - first) / cycle + np.trace((q + gain.T @ r @ gain) @ spread)


def clipped_lqr_exits(scenario, steps):
    """The steps outside the band at the centre of Θ, under the LQR within the actuator's range."""
    theta = scenario.A, scenario.B
    gain = lqr_gain(*matrices(scenario, theta)[:4])
    noise = np.random.default_rng(0).uniform(-1, 1, (steps, len(gain.T))) * scenario.noise_bound
    with np.errstate(all="ignore"):
        path = stepped(scenario, theta, gain, noise, lambda x, u: u.clip(*scenario.control.T))[0]
    low, high = scenario.position.T
    return int((~((path >= low) & (path <= high)).all(1)).sum())
