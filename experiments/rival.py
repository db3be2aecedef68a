"""The tube MPC on our scenarios: its model, its tuning, and the starts that it serves."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse
from tube_mpc import Array, Model, TubeMPC, contractive_set

import safelqr_jax as sl

_LORENZEN = sl.load_scenario("lorenzen")
PUBLISHED = _LORENZEN.replace(
    parameters=_LORENZEN.parameters | {"theta3": (0, [0.0397, 0.059])},
    truth={"theta1": 0.8, "theta2": 0.2, "theta3": -0.5},
    x0=(3, 6),
)
"""The example of the slides."""


class Tuning(NamedTuple):
    """The gain, rate and extent give the tube's shape. `slanted` is whether Θ_k has such faces."""

    gain: tuple[float, ...]
    rate: float
    extent: float
    steps: int
    slanted: bool = False
    lms_gain: float | None = None


LORENZEN_TUNING = Tuning((0.017, -0.41), rate=0.75, extent=1, steps=10)
CHEN_TUNING = Tuning((-2, -0.6), rate=0.92, extent=8, steps=5)


def model_of(scenario: Any) -> Model:
    """Each uncertain entry becomes a parameter too."""
    spreads, (states, inputs) = np.c_[scenario.A_spread, scenario.B_spread], scenario.B.shape
    terms = [np.c_[each.A, each.B] for each in (scenario.parameters or {}).values()]
    terms += [row.reshape(spreads.shape) for row in np.diag(spreads.ravel()) if row.any()]
    ends = np.r_[scenario.position, scenario.control]
    limits = np.vstack([np.diag(1 / side) for side in ends.T])
    limits = limits[limits.any(1)]
    noise = np.broadcast_to(scenario.noise_bound, states)
    F, G = limits[:, :-inputs], limits[:, -inputs:]
    return Model(
        np.c_[scenario.A, scenario.B], np.array(terms), noise, F, G, scenario.Q, scenario.R
    )


def slanted_normals(model: Model, gain: Array) -> Array:
    """Those of a cube's sides, edges and corners, stretched as the data under this gain will be."""
    A, B = model.plants(np.zeros(len(model.terms)))
    moments = linalg.solve_discrete_lyapunov(A + B @ gain, np.diag(model.noise**2))
    signals = np.r_[np.eye(len(A)), gain]
    gram = np.einsum("pjz,zy,qjy->pq", model.terms, signals @ moments @ signals.T, model.terms)
    sizes, axes = np.linalg.eigh(gram)
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=len(sizes))))
    normals = signs[: len(signs) // 2] @ (axes * sizes**0.5).T
    return normals / np.linalg.norm(normals, axis=1)[:, None]


def controller(scenario: sl.MatrixScenario, tuning: Tuning) -> TubeMPC:
    model, gain = model_of(scenario), np.array([tuning.gain])
    faces = contractive_set(model, gain, tuning.rate, tuning.extent)
    slanted = slanted_normals(model, gain) if tuning.slanted else None
    return TubeMPC(model, gain, faces, tuning.steps, slanted=slanted, lms_gain=tuning.lms_gain)


def furthest_starts(mpc: TubeMPC, directions: Array) -> Array:
    """How far along each direction its first QP has a solution, up to the direction's length."""
    rows, on_x, bounds = mpc.constraints()
    aim, ranges = -np.eye(rows.shape[1] + 1)[-1], [(None, None)] * rows.shape[1] + [(0, 1)]
    columns = (sparse.hstack([rows, (on_x @ each)[:, None]]) for each in directions)
    return np.array([optimize.linprog(aim, each, bounds, bounds=ranges).x[-1] for each in columns])
