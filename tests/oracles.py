"""Independent answers, written from the paper with NumPy and SciPy alone."""

import itertools
import math

import numpy as np
from scipy import linalg, optimize, spatial, stats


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
            corners = [(a, b) for a in scenario.a for b in scenario.b]
            u = -sum(scenario.a) / sum(scenario.b) * x + coins[t] / math.log(horizon)
        else:
            u = truncated(scenario, theta, -gain * x, x)
        upper = min((limits[1] - a * x) / b for a, b in corners)
        lower = max((limits[0] - a * x) / b for a, b in corners)
        u = least_unsafe(corners, limits, x) if lower > upper else max(min(u, upper), lower)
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


def corner_plants(scenario):
    spreads = np.hstack([scenario.A_spread, scenario.B_spread])
    terms = [np.hstack(each[:2]) for each in (scenario.parameters or {}).values()]
    terms += list(np.diag(spreads.ravel())[spreads.ravel() > 0].reshape(-1, *spreads.shape))
    signs = np.array(list(itertools.product((-1, 1), repeat=len(terms))))
    terms = np.reshape(terms, (-1, *spreads.shape))
    return np.hstack([scenario.A, scenario.B]) + np.tensordot(signs, terms, 1)


def vertices_of(faces):
    """Of a polytope whose faces have the bound 1."""
    sides = np.c_[faces, -np.ones(len(faces))]
    return spatial.HalfspaceIntersection(sides, np.zeros(faces.shape[1])).intersections


def least_excess(scenario, faces, x):
    """By which the best admissible control from x passes a face, at the worst corner of Θ."""
    rows = np.vstack(faces @ corner_plants(scenario))
    on_x, on_u = np.split(rows, [len(x)], 1)
    cost, ends = np.eye(on_u.shape[1] + 1)[-1], [*scenario.control, (-1, None)]
    return optimize.linprog(cost, np.c_[on_u, -np.ones(len(rows))], 1 - on_x @ x, bounds=ends).fun


def is_invariant_at_every_corner(scenario, faces, every=1):
    """Whether each vertex, with each corner of the noise, is in the band and has a safe control."""
    signs = np.array(list(itertools.product((-1, 1), repeat=faces.shape[1])))
    noises = signs * scenario.noise_bound
    positions, (low, high) = np.vstack(vertices_of(faces)[:, None] + noises), scenario.position.T
    inside = ((positions >= low - 1e-9) & (positions <= high + 1e-9)).all()
    return bool(inside) and all(
        least_excess(scenario, faces, x) <= 1e-9 for x in positions[::every]
    )
