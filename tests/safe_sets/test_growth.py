"""Grown sets, beside an iteration from the limits inwards that shares no code with them."""

import itertools

import numpy as np
import pytest
from scipy import spatial

import safelqr_jax as sl


def random_plant(seed):
    """Two states and one input, with entries or a parameter unknown, and limits off centre."""
    random = np.random.default_rng(seed)
    a = np.eye(2) + random.normal(size=(2, 2)) * random.choice([0.1, 0.3, 0.6])
    b = random.normal(size=(2, 1)) * random.choice([0.3, 1])
    fields = {
        "A_spread": 0.04 * random.random((2, 2)) * (random.random((2, 2)) < 0.6),
        "B_spread": 0.15 * random.random((2, 1)) * abs(b),
    }
    if seed % 2:
        fields["parameters"] = {"p": (0.03 * random.normal(size=(2, 2)), 0.1 * b)}
    return sl.MatrixScenario(
        a,
        b,
        noise="uniform",
        noise_bound=random.uniform(0.005, 0.05, 2),
        position=random.uniform(1, 4, (2, 2)) * [-1, 1],
        control=random.uniform(1, 3, 2) * [-1, 1],
        **fields,
    )


def corner_plants(scenario):
    spreads = np.hstack([scenario.A_spread, scenario.B_spread])
    terms = [np.hstack(each[:2]) for each in (scenario.parameters or {}).values()]
    terms += list(np.diag(spreads.ravel())[spreads.ravel() > 0].reshape(-1, *spreads.shape))
    signs = np.array(list(itertools.product((-1, 1), repeat=len(terms))))
    terms = np.reshape(terms, (-1, *spreads.shape))
    return np.hstack([scenario.A, scenario.B]) + np.tensordot(signs, terms, 1)


def largest_area(scenario):
    """Of the positions with a safe control, by vertices. 0 if the setpoint is not among them."""
    plants, eye = corner_plants(scenario), np.eye(3)
    pairs = np.vstack([scenario.position, scenario.control])
    box = np.vstack([eye / pairs[:, [1]], eye / pairs[:, [0]]])
    faces, area = box[[0, 1, 3, 4], :2], np.inf
    for _ in range(400):
        room = 1 - abs(faces) @ scenario.noise_bound
        if room.min() <= 1e-9:
            return 0.0
        rows = np.vstack([*(faces / room[:, None] @ plants), box])
        lifted = spatial.HalfspaceIntersection(
            np.c_[rows, -np.ones(len(rows))], np.zeros(3), qhull_options="QJ"
        )
        hull = spatial.ConvexHull(lifted.intersections[:, :2], qhull_options="C-1e-6")
        if hull.volume > area * (1 - 1e-6):
            break
        faces, area = hull.equations[:, :2] / -hull.equations[:, 2:], hull.volume
    return area
