"""Published results: sets of parameters, vertical flight, and two learners from public names."""

import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from rival import LORENZEN_TUNING, PUBLISHED, controller, model_of, slanted_normals
from scipy import integrate, linalg, spatial
from shared import Outcome, Rows, mean_text, ratio_text
from tube_mpc import ParameterSet

import safelqr_jax as sl

SLIDES = {1: 26.1, 2: 18.3, 10: 12.7, 25: 8.3, 50: 6.3, 100: 3.4, 500: 0.7, 5000: 0.0089}
"""The set's volume after so many steps, in % of Θ's."""
TAU, BETA, ALPHA = 0.2, 0.5, 2


def run() -> Outcome:
    warnings.filterwarnings("ignore", ".*void")
    return None, {
        "volumes": volumes(),
        "flight": flight(),
        "dither": dither(),
        "own-learner": own_learner(),
    }


def volumes(runs: int = 15) -> Rows:
    """Medians. The slides have one run."""
    model, steps = model_of(PUBLISHED), max(SLIDES) + 1
    early = sl.Membership(first_epoch=1)
    result = sl.simulate(PUBLISHED, [early], [steps], runs, trajectories=runs).squeeze()
    recorded = result.position.transpose("recorded_run", ...).values
    controls = result.control.transpose("recorded_run", ...).values
    slanted = slanted_normals(model, np.array([LORENZEN_TUNING.gain]))

    def of_the_mpc(normals: Any, positions: np.ndarray, inputs: np.ndarray) -> list[float]:
        found, shares = ParameterSet(model, normals, 10), []
        for step, (z, x) in enumerate(
            zip(np.c_[positions, inputs], positions[1:], strict=False), 1
        ):
            found.cut((model.terms @ z).T, x - model.centre @ z)
            shares += [found.share()] if step in SLIDES else []
        return shares

    def ours(run: int) -> list[float]:
        agent, shares = sl.Controller(PUBLISHED, early, steps, run=run), []
        for step, x in enumerate(recorded[run]):
            agent.act(x)
            shares += [_share(agent._agent.region().source)] if step in SLIDES else []
        return shares

    mpc = controller(PUBLISHED, LORENZEN_TUNING._replace(slanted=True))
    loops = sl.simulate(PUBLISHED, [mpc], [501], 5, trajectories=5).squeeze()
    own = (loops[name].transpose("recorded_run", ...).values for name in ("position", "control"))
    found = {
        "the slides": [np.array([*SLIDES.values()]) / 100],
        "the MPC in its own loop, 32 faces": [
            of_the_mpc(slanted, *run) for run in zip(*own, strict=True)
        ],
        "its set on our steps, 32 faces": [
            of_the_mpc(slanted, *run) for run in zip(recorded, controls, strict=True)
        ],
        "the same, a box": [of_the_mpc(None, *run) for run in zip(recorded, controls, strict=True)],
        "membership, early": [ours(run) for run in range(runs)],
    }
    return [
        {"set": name}
        | dict.fromkeys(map("{:,}".format, SLIDES), "")
        | {
            f"{step:,}": f"{each:.2g}" if each < 10 else f"{each:.0f}"
            for step, each in zip(SLIDES, 100 * np.median(shares, 0), strict=False)
        }
        for name, shares in found.items()
    ]


def _share(source: Any, count: int = 200_000) -> float:
    """Of Θ, that lies in both the box and the ellipsoid, by points drawn in the smaller."""
    (half,), (middle,), (centre,), (gauge,) = *source.box, source.centre, source.gauge
    cube = np.random.default_rng(0).uniform(-1, 1, (count, len(half)))
    shape, origin = min(
        (np.diag(half), middle),
        (np.linalg.inv(gauge), centre),
        key=lambda each: abs(np.linalg.det(each[0])),
    )
    points = origin + cube @ shape.T
    inside = (abs(points - middle) <= half).all(1) & (
        np.linalg.norm((points - centre) @ gauge.T, axis=1) <= 1
    )
    return inside.mean() * abs(np.linalg.det(shape))


def sampled_exactly(inverse_mass: float, drag: float) -> tuple[np.ndarray, np.ndarray]:
    held = linalg.expm(np.array([[0, 1, 0], [0, -drag * inverse_mass, inverse_mass], [0, 0, 0]]))
    return held[:2, :2], held[:2, 2:]


def by_eulers_rule(inverse_mass: float, drag: float) -> tuple[np.ndarray, np.ndarray]:
    return np.array([[1, 1], [0, 1 - drag * inverse_mass]]), np.array([[0], [inverse_mass]])


class KnownLQR:
    """No controller costs less in the long run, safe or not."""

    def __init__(self, scenario: sl.MatrixScenario) -> None:
        (A, B), R = scenario.truth, scenario.R
        P = linalg.solve_discrete_are(A, B, scenario.Q, R)
        self.gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def act(self, x: np.ndarray) -> np.ndarray:
        return -self.gain @ x


def _flying(model: Any, noise: list[float], tilt: float) -> sl.MatrixScenario:
    """The second state is the speed less `tilt` times the height: one draw then moves both."""
    back = np.array([[1, 0], [tilt, 1]])

    def tilted(inverse_mass: float, drag: float) -> tuple[np.ndarray, np.ndarray]:
        A, B = model(inverse_mass, drag)
        return np.linalg.solve(back, A @ back), np.linalg.solve(back, B)

    return sl.MatrixScenario.from_model(
        tilted,
        {"inverse_mass": (1 / 2, 1 / 0.83), "drag": (0.1, 0.33)},
        truth={"inverse_mass": 1, "drag": 0.25},
        noise="two_point",
        noise_bound=noise,
        Q=0.1 * back.T @ back,
        R=0.1,
        position=[(-0.7, 1), (None, None)],
        control=(-9.8, 2.2),
    )


def _corner_area(model: Any, noise: np.ndarray) -> str:
    """Of the largest set that the four corner plants can be held in, with none of our code."""
    faces, bounds = band = np.r_[np.eye(2), -np.eye(2)], np.array([1, 50, 0.7, 50])
    plants = [model(inverse, drag) for inverse in (1 / 2, 1 / 0.83) for drag in (0.1, 0.33)]
    for _ in range(200):
        room = bounds - abs(faces @ noise).sum(1)
        if room.min() <= 0:
            return "none"
        rows = [np.c_[band[0], np.zeros(4), -band[1]], [[0, 0, 1, -2.2], [0, 0, -1, -9.8]]]
        rows += [np.c_[faces @ A, faces @ B, -room] for A, B in plants]
        lifted = spatial.HalfspaceIntersection(np.vstack(rows), np.zeros(3))
        hull = spatial.ConvexHull(lifted.intersections[:, :2])
        faces, bounds = hull.equations[:, :2], -hull.equations[:, 2]
    return f"{hull.volume:.2f}"


def flight(steps: int = 400, runs: int = 128) -> Rows:
    """Li, Das, Shamma and Li's plant, under each reading of what their text leaves open."""
    height, speed = sampled_exactly(1, 0.25)[1].ravel()
    readings = {
        ("exact", "a force, held for the step"): (
            sampled_exactly,
            [0.2 * height, 0],
            speed / height,
        ),
        ("exact", "added to the speed"): (sampled_exactly, [0, 0.2], 0),
        ("exact", "added to each state"): (sampled_exactly, [0.2, 0.2], 0),
        ("Euler", "a force, or added to the speed"): (by_eulers_rule, [0, 0.2], 0),
    }
    rows, learners = [], ["static", "ellipsoid", "membership"]
    for (sampling, disturbance), given in readings.items():
        scenario, cells = _flying(*given), [""] * 4
        control = sl.check(scenario, steps).findings["control"].numbers
        if "none_exists" in control:
            found = "none" if control["none_exists"] else "none found"
        else:
            found = f"{control['feasible_volume']:.2f}"
            result = sl.simulate(scenario, [KnownLQR(scenario), *learners], [steps], runs)
            regrets = 1e4 * (result.total_cost[1:] - result.total_cost[0].values) / steps
            cells = [*map(mean_text, regrets), f"{int(result.band_exits[1:].sum())}"]
        model, noise, tilt = given
        corners = _corner_area(model, np.array([[1, 0], [tilt, 1]]) * noise)
        rows.append(
            {"sampling": sampling, "the disturbance is": disturbance}
            | {"area, 4 corners": corners, "area, ours": found}
            | dict(zip([*learners, "steps outside the band"], cells, strict=True))
        )
    return rows


def own_learner() -> Rows:
    """The manual's, as it stands there."""
    page = (Path(__file__).parent.parent / "docs" / "own-learner.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {"jnp": jnp, "sl": sl, "__name__": __name__}
    exec(page[page.index("class LeastSquares") : page.index("def regret")], names)
    rows, learners = [], [names["LeastSquares"](name="LeastSquares"), "ellipsoid", "static"]
    for name in ("laplacian", "cart", "tight"):
        scenario = sl.load_scenario(name).replace(truth=None)
        regrets = sl.simulate(scenario, learners, [2**16], 64).paired_regret
        means = {f"`{each.learner.item()}`": mean_text(each) for each in regrets}
        rows.append(
            {
                "problem": f"`{name}`",
                **means,
                "the first over the second": ratio_text(*regrets[:2], ".2f"),
            }
        )
    return rows


def _variance(time: Any) -> Any:
    return TAU**2 * time ** (BETA - 1) * jnp.log(time) ** ALPHA


class WangJanson(sl.Learner):
    """Certainty equivalence with their fading dither, held over each epoch."""

    def epoch_end(self, start: int, horizon: int | None) -> int:
        return start + max(32, start // 2)

    def plan(self, epoch: sl.Epoch) -> sl.Policy:
        problem = epoch.problem
        A, B = (sl.Sums.prior(problem.centre, (1.0, 1.0)) + epoch.sums).estimate
        theta = jnp.clip(A, *problem.a), jnp.clip(B, *problem.b)
        steps = jnp.minimum(epoch.length, epoch.horizon - epoch.start)
        variance = _variance(1 + epoch.start + steps * (jnp.arange(16) + 0.5) / 16).mean()
        whole = sl.Region.box(problem.a, problem.b)
        return sl.Policy(theta, epoch.best_gain(theta), whole, variance**0.5)


def dither(runs: int = 32) -> Rows:
    A, B = np.array([[0.8, 0.1], [0, 0.8]]), np.array([[0.0], [1]])
    scenario = sl.MatrixScenario(
        A + 0.03, 1.1 * B, A_spread=0.1, B_spread=0.2, truth=(A, B), control=(-np.inf, np.inf)
    )
    price = float(np.trace(B.T @ linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1)) @ B) + 1)
    rows = []
    for method, powers in (("stepped", [12, 16, 20]), ("fast-forward", [20, 30, 40, 50])):
        horizons = [2**power for power in powers]
        result = sl.simulate(
            scenario, [WangJanson()], horizons, runs, fast_forward=method != "stepped"
        )
        for power, regrets in zip(powers, result.paired_regret[0].values, strict=True):
            end = power * np.log(2)
            limit = TAU**2 / BETA * price * np.exp(BETA * end) * end**ALPHA
            total = integrate.quad(lambda log: TAU**2 * np.exp(BETA * log) * log**ALPHA, 0, end)[0]
            rows.append(
                {
                    "T": f"2^{power}",
                    "method": method,
                    "regret over their limit": mean_text(regrets / limit, 3),
                    "the dither's own cost over it": f"{price * total / limit:.3f}",
                }
            )
    return rows
