"""The baseline of each built-in task with θ known, beside an MPC with the same preview.

minimise the cost of N steps without noise, and then the cost to go without limits
subject to  faces x ≤ bounds at each of them, and the actuator's range
"""

from collections.abc import Callable

import numpy as np
import piqp
from scipy import sparse
from shared import Outcome, ratio_text
from tube_mpc import PREVIEW, Array, cost_to_go

import safelqr_jax as sl
from safelqr_jax.problem.files import BUILT_IN
from safelqr_jax.safe_sets.scaled import scaled

HORIZON, CYCLES, RUNS = 60, 3, 3


class PreviewMPC:
    """Where its QP has no solution, it counts that and goes on with its last plan."""

    def __init__(self, scenario: sl.MatrixScenario, faces: Array, bounds: Array) -> None:
        self.scenario, self.infeasible_steps, self.plan = scenario, 0, np.zeros((0, 0))
        A, B, Q, R = self.plant = scenario.A, scenario.B, scenario.Q, scenario.R
        (states, inputs), eye = B.shape, sparse.eye(HORIZON)
        # The unknowns are (u_i, x_(i+1)) for each step.
        weights = [R, Q] * (HORIZON - 1) + [R, cost_to_go(*self.plant, scenario.targets)[0]]
        earlier = sparse.kron(sparse.eye(HORIZON, k=-1), np.c_[0 * B, A])
        model = sparse.kron(eye, np.c_[-B, np.eye(states)]) - earlier
        limits = sparse.kron(eye, np.c_[np.zeros((len(faces), inputs)), faces])
        ranges = np.r_[
            scenario.control - scenario.hold_input[:, None], [[-np.inf, np.inf]] * states
        ]
        self.solver = piqp.SparseSolver()
        self.solver.settings.eps_abs = self.solver.settings.eps_rel = 1e-9
        self.solver.setup(
            sparse.block_diag(weights, "csc"),
            np.zeros(model.shape[1]),
            model.tocsc(),
            np.zeros(model.shape[0]),
            limits.tocsc(),
            None,
            np.tile(bounds, HORIZON),
            *np.tile(ranges.T, HORIZON).copy(),
        )

    def act(self, x: Array, coming: Callable[[int], Array]) -> Array:
        scenario, inputs = self.scenario, self.scenario.B.shape[1]
        targets = coming(HORIZON + PREVIEW)[1:] - scenario.setpoint
        pulls = np.r_[
            targets[: HORIZON - 1] @ scenario.Q,
            [cost_to_go(*self.plant, targets[HORIZON - 1 :])[1]],
        ]
        start = np.pad(scenario.A @ (x - scenario.setpoint), (0, (HORIZON - 1) * len(x)))
        self.solver.update(c=-np.pad(pulls, ((0, 0), (inputs, 0))).ravel(), b=start)
        solved = self.solver.solve() == piqp.PIQP_SOLVED
        self.plan = np.array(self.solver.result.x).reshape(HORIZON, -1) if solved else self.plan[1:]
        self.infeasible_steps += not solved
        return self.plan[0, :inputs] + scenario.hold_input


def run() -> Outcome:
    return None, {"tracking-mpc": [_row(name) for name in BUILT_IN if name.endswith("_tracking")]}


def _row(name: str) -> dict[str, str]:
    task = sl.load_scenario(name)
    known = task.replace(parameters=None, A_spread=0, B_spread=0)
    problem, steps = scaled(known), CYCLES * len(task.targets) * task.dwell
    faces, bounds = problem.band
    band = faces, bounds - problem.noise.bound * abs(faces @ problem.mixing).sum(1)
    rivals = [
        sl.External(
            lambda *_, each=each: PreviewMPC(known, each[0] / problem.scale, each[1]), label
        )
        for label, each in (("in our safe set", problem.limits), ("in the band", band))
    ]
    result = sl.simulate(known, rivals, [steps], RUNS).isel(horizon=0)
    row = {"task": f"`{name}`"}
    for each in rivals:
        one = result.sel(learner=each.name)
        faults = int(one.infeasible_steps.sum())
        ratio = ratio_text(one.total_cost - one.paired_regret, one.total_cost, ".3f")
        row[f"over the MPC's {each.name}"] = ratio + f" ({faults} infeasible)" * bool(faults)
    return row
