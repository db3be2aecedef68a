"""The best of all controllers that keep to a polytope, for two states and one input.

With the LQR's P, K and H = R + B'P B, the value function is x'P x + h(x), where

    h(x) + excess = min over safe u of  H (u + K x)² + E h(A x + B u + w).

Relative value iteration solves that on a grid. A controller's cost is the LQR's plus the mean of
H (u + K x)², which `stepped_cost` samples. Nothing here uses the library's numerics.
"""

import functools

import numpy as np
from scipy import linalg, ndimage, optimize

_CANDIDATES, _ROUNDS, _SWEEPS = 17, 200, 25
_PATHS, _SETTLING, _STEPS = 2048, 200, 1000


class SafeProblem:
    """For independent uniform noise, and a bounded polytope: faces @ (A x + B u) ≤ bounds."""

    def __init__(self, scenario, theta, polytope):
        (self.a, self.b), self.polytope, self.actuator = theta, polytope, scenario.control[0]
        value = linalg.solve_discrete_are(*theta, scenario.Q, scenario.R)
        self.curvature = (scenario.R + self.b.T @ value @ self.b).item()
        self.gain = (self.b.T @ value @ self.a)[0] / self.curvature
        self.free_cost = np.trace(value @ scenario.mixing**2)
        self.noise = 3**0.5 * np.diag(scenario.mixing)

    def safe_interval(self, x):
        """Of the control at each column of x. Where none is safe, both ends are a compromise."""
        faces, bounds = self.polytope
        slopes, room = faces @ self.b, bounds[:, None] - faces @ self.a @ x
        moves = abs(slopes) > 1e-12 * abs(slopes).max()
        ends = room / np.where(moves, slopes, 1)
        low = np.where(moves & (slopes < 0), ends, -np.inf).max(0)
        high = np.where(moves & (slopes > 0), ends, np.inf).min(0)
        return np.where(low > high, (low + high) / 2, (low, high)).clip(*self.actuator)

    def stepped_cost(self, law):
        """Per step in the long run. Every law gets the same noise."""
        random, x, total = np.random.default_rng(0), np.zeros((2, _PATHS)), 0.0
        for time in range(_SETTLING + _STEPS):
            u = law(x).clip(*self.safe_interval(x))
            total += (time >= _SETTLING) * np.mean((u + self.gain @ x) ** 2)
            x = self.a @ x + self.b * u + self.noise[:, None] * random.uniform(-1, 1, x.shape)
        return self.free_cost + self.curvature * total / _STEPS

    def best(self, nodes=201):
        """The best law, and its cost per step on the grid."""
        low, high = (
            sign * (1.1 * self.noise - [self._least(-sign * axis) for axis in np.eye(2)])
            for sign in (-1, 1)
        )
        axes, cell = np.linspace(low, high, nodes).T, (high - low) / (nodes - 1)
        x = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))
        free, ends = -self.gain @ x, self.safe_interval(x)

        def between_nodes(values, at):
            places = (at - low[:, None]) / cell[:, None]
            return ndimage.map_coordinates(values, places, order=1, mode="nearest")

        def averaged(h):
            for axis in range(2):
                h = ndimage.correlate1d(h, _uniform(self.noise / cell, axis), axis, mode="nearest")
            return h

        def cost(u, ahead):
            return self.curvature * (u - free) ** 2 + between_nodes(ahead, self.a @ x + self.b * u)

        h, u, excess = np.zeros((nodes, nodes)), free.clip(*ends), np.inf
        rest = np.argmin(((x / cell[:, None]) ** 2).sum(0))
        for _ in range(_ROUNDS):
            before, ahead = excess, averaged(h)
            for width in np.ptp(ends, axis=0).max() / np.array([2, 16, 128]):
                tried = (u + width * np.linspace(-1, 1, _CANDIDATES)[:, None]).clip(*ends)
                u = np.choose(np.argmin([cost(each, ahead) for each in tried], 0), tried)
            for _ in range(_SWEEPS):
                new = cost(u, averaged(h))
                excess, h = new[rest], (new - new[rest]).reshape(h.shape)
            if abs(excess - before) < 1e-5 * self.free_cost:
                return functools.partial(between_nodes, u.reshape(h.shape)), self.free_cost + excess
        raise RuntimeError("Value iteration did not converge.")

    def _least(self, direction):
        return optimize.linprog(direction, *self.polytope, bounds=(None, None)).fun


def _uniform(cells, axis):
    """The nodes' weights. Two linear interpolations add a variance, which the law gives up."""
    half = max(cells[axis] ** 2 - 1, 0) ** 0.5
    places = half * (np.arange(1024) - 511.5) / 512
    nodes = np.arange(-np.ceil(half), np.ceil(half) + 1)
    return np.maximum(1 - abs(nodes[:, None] - places), 0).mean(1)
