"""Independent answers, written from the paper with NumPy and SciPy alone."""

import math

import numpy as np
from scipy import linalg, optimize, stats


def law(noise):
    """The noise as a SciPy distribution."""
    make = {
        "gaussian": lambda scale: stats.norm(0, scale),
        "uniform": lambda scale: stats.uniform(-scale, 2 * scale),
        "triangular": lambda scale: stats.triang(0.5, -scale, 2 * scale),
        "truncated_gaussian": lambda scale: stats.truncnorm(-noise.cutoff, noise.cutoff, 0, scale),
    }[noise.kind]
    return make(noise.std / make(1.0).std())


def lqr(a, b, q, r):
    """The unconstrained gain, and the cost per step under unit noise."""
    value = linalg.solve_discrete_are([[a]], [[b]], [[q]], [[r]])[0, 0]
    return a * b * value / (r + b * b * value), value


def truncated(scenario, theta, nominal, x):
    (a, b), (low, high) = theta, np.subtract(scenario.limits(), scenario.setpoint)
    u = (np.clip(a * x + b * nominal, low, high) - a * x) / b
    ends = np.subtract(scenario.control or (-np.inf, np.inf), scenario.hold_input)
    return np.clip(u, *ends)


def grid_cost(scenario, theta, nominal, span, points=1201, horizon=None):
    """The cost of a controller, from a Markov chain on equal cells over ±span."""
    edges = np.linspace(-span, span, points + 1)
    x = (edges[1:] + edges[:-1]) / 2
    u = truncated(scenario, theta, nominal(x), x)
    moves = np.diff(law(scenario.noise).cdf(edges[None] - (theta[0] * x + theta[1] * u)[:, None]))
    moves /= moves.sum(axis=1, keepdims=True)
    costs = scenario.q * x * x + scenario.r * u * u
    if horizon is None:
        system = moves.T - np.eye(points)
        system[0] = 1
        return np.linalg.solve(system, np.eye(points)[0]) @ costs
    weights, total = np.eye(points)[points // 2], 0.0
    for _ in range(horizon):
        total, weights = total + weights @ costs, weights @ moves
    return (total + scenario.q * weights @ x**2) / horizon


def worst_violation(corners, limits, x, u):
    return max(max(a * x + b * u - limits[1], limits[0] - a * x - b * u) for a, b in corners)


def least_unsafe(corners, limits, x):
    """The worst violation is least where the one above equals the one below."""

    def imbalance(u):
        aims = [a * x + b * u for a, b in corners]
        return (max(aims) - limits[1]) - (limits[0] - min(aims))

    return optimize.brentq(imbalance, -1e3, 1e3, xtol=1e-14)


def paper_run(scenario, truth, exponent, noise, coins, nominal_at, ridge=1.0):
    """Algorithms 2 and 3 line by line. `nominal_at(s)` gives epoch s's θ̂ and gain."""
    horizon, limits = len(noise), scenario.expected_position
    warm_up = round(horizon**exponent)
    xs, us, radii, epoch = [0.0], [], [], 0
    for t in range(horizon):
        x = xs[-1]
        if t == warm_up * 2**epoch:
            epoch += 1
            z = np.column_stack([xs[:-1], us])
            gram = z.T @ z + ridge * np.eye(2)
            estimate = np.linalg.solve(gram, z.T @ xs[1:])
            logs = math.log(np.linalg.det(gram)) + math.log(ridge**2) + 2 * math.log(horizon**2)
            bound = math.sqrt(logs) + math.sqrt(ridge) * (scenario.a[1] ** 2 + scenario.b[1] ** 2)
            radii.append(bound * math.sqrt(gram.diagonal().max() / np.linalg.det(gram)))
            box = [
                np.clip([mid - radii[-1], mid + radii[-1]], *ends)
                for mid, ends in zip(estimate, (scenario.a, scenario.b), strict=True)
            ]
            corners = [(a, b) for a in box[0] for b in box[1]]
            theta, gain = nominal_at(epoch)
        if t < warm_up:
            u = -sum(scenario.a) / sum(scenario.b) * x + coins[t] / math.log(horizon)
        else:
            upper = min((limits[1] - a * x) / b for a, b in corners)
            lower = max((limits[0] - a * x) / b for a, b in corners)
            u = max(min(truncated(scenario, theta, -gain * x, x), upper), lower)
            if lower > upper:
                u = least_unsafe(corners, limits, x)
        us.append(float(u))
        xs.append(truth[0] * x + truth[1] * u + noise[t])
    return np.array(xs), np.array(us), np.array(radii)


def total_cost(scenario, xs, us):
    return scenario.q * np.sum(np.square(xs)) + scenario.r * np.sum(np.square(us))


def baseline_total(scenario, truth, gain, noise):
    xs, us = [0.0], []
    for w in noise:
        us.append(truncated(scenario, truth, -gain * xs[-1], xs[-1]))
        xs.append(truth[0] * xs[-1] + truth[1] * us[-1] + w)
    return total_cost(scenario, xs, us)


def least(function, bounds):
    found = optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-9})
    return found.x, found.fun
