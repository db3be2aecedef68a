"""Several states and inputs, against SciPy, the scalar path and plain NumPy."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, signal

import safelqr_jax as sl
from safelqr_jax.deployment.environment import SafeLQREnv
from safelqr_jax.deployment.shield import Shield
from safelqr_jax.learners.registry import BUILT_IN
from safelqr_jax.numerics import elimination
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.matrix.confidence import MatrixConfidence
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.problem.files import built_in_path, to_toml
from safelqr_jax.safe_sets.scaled import scaled
from safelqr_jax.sweeps.runner import preview

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow

LAPLACIAN = sl.load_scenario("laplacian")
PAIR = sl.MatrixScenario(
    [[0.9, 0.2], [-0.1, 1.0]],
    [[1.0, 0.3], [0.0, 0.8]],
    A_spread=0.02,
    B_spread=[[0.03, 0.0], [0.0, 0.03]],
    noise_covariance=[[0.25, 0.1], [0.1, 0.16]],
    R=[4.0, 8.0],
    setpoint=[10.0, -3.0],
    hold_input=[1.0, 2.0],
    expected_position=[[9.3, 10.6], [None, -2.5]],
    faces=[[1.0, -1.0]],
    bounds=[13.8],
)


@pytest.mark.parametrize("size", [1, 5])
def test_elimination_matches_numpy(size):
    matrix, right = np.random.default_rng(0).normal(size=(2, size, size))
    definite = matrix @ matrix.T
    matrix[0, 0] *= size == 1
    found = elimination.solve(matrix, right, pivot=True)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), 1e-9)
    np.testing.assert_allclose(elimination.inverse(definite), np.linalg.inv(definite), 1e-8)
    np.testing.assert_allclose(elimination.cholesky(definite), np.linalg.cholesky(definite), 1e-9)


def long_run(scenario, gain):
    theta = scenario.A, scenario.B
    return sl.monte_carlo_cost(scenario, theta, np.array(gain), 8192, 64, standard_error=True)


@pytest.mark.slow
def test_distant_limits_give_the_riccati_solution():
    free = PAIR.replace(expected_position=[[-1e4, 1e4], [None, 1e4]], bounds=[1e4])
    value = linalg.solve_discrete_are(free.A, free.B, free.Q, free.R)
    gain = np.linalg.solve(free.R + free.B.T @ value @ free.B, free.B.T @ value @ free.A)
    found = sl.k_opt(free, (free.A, free.B), horizon=None)
    np.testing.assert_allclose(found.K, gain, atol=1e-6)
    assert found.cost == pytest.approx(np.trace(value @ free.noise_covariance), rel=1e-8)


@slow
def test_reference_costs_on_laplacian():
    def lqr(weight):
        a, b, r = LAPLACIAN.A, LAPLACIAN.B, LAPLACIAN.R
        value = linalg.solve_discrete_are(a, b, weight * LAPLACIAN.Q, r)
        return np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)

    assert long_run(LAPLACIAN, lqr(1))[0] == pytest.approx(14.956, abs=0.03)
    assert long_run(LAPLACIAN, lqr(2))[0] == pytest.approx(14.800, abs=0.03)
    best = sl.k_opt(LAPLACIAN, (LAPLACIAN.A, LAPLACIAN.B), horizon=None)
    assert long_run(LAPLACIAN, best.K)[0] < 14.82


@slow
@pytest.mark.parametrize("turn", [np.eye(2), np.array([[2.0, 1.0], [-0.5, 1.5]])])
def test_plants_side_by_side_cost_their_sum_in_any_coordinates(turn):
    a, b, r, gain, limit = np.array([[1, 0.9], [1, -2], [10, 3], [0.4, -0.2], [1, 0.5]])
    parts = [
        sl.exact_cost(sl.Scenario((p, p), (q, q), (-d, d), r=cost), (p, q), k, 8192)
        for p, q, cost, k, d in zip(a, b, r, gain, limit, strict=True)
    ]
    back = np.linalg.inv(turn)
    both = sl.MatrixScenario(
        turn * a @ back,
        turn * b @ turn,
        noise_covariance=turn @ turn.T,
        Q=back.T @ back,
        R=turn.T * r @ turn,
        faces=np.vstack([back, -back]),
        bounds=np.tile(limit, 2),
    )
    mean, error = long_run(both, back * gain @ back)
    assert abs(mean - sum(parts)) < 4 * error < 0.01 * mean


@slow
def test_one_by_one_matches_the_scalar_path():
    one = sl.MatrixScenario(1, 1, A_spread=0.04, B_spread=0.04, R=10, expected_position=(-1, 1))
    ours, theirs = (
        sl.simulate(each.replace(truth=(1.01, 0.99)), ["static"], [2**14], 256).paired_regret
        for each in (one, sl.load_scenario("tight"))
    )
    assert float(ours.mean()) == pytest.approx(float(theirs.mean()), rel=0.02)


@slow
def test_gradients_pass_through_the_projection():
    def cost(point):
        return sl.monte_carlo_cost(PAIR, (point[0], point[1]), point[2], 64, 16)

    point = np.array([PAIR.A, PAIR.B, 0.2 * np.eye(2)])
    slopes = jax.grad(cost)(point)
    for step in 1e-7 * np.random.default_rng(0).normal(size=(3, *point.shape)):
        wanted = (cost(point + step) - cost(point - step)) / 2
        assert np.sum(slopes * step) == pytest.approx(float(wanted), rel=1e-4)


def filter_case(seed, states, inputs, shielding):
    """A random confidence set, and the filter's answer beside SLSQP's on the same constraints."""
    random = np.random.default_rng(seed)
    a, b = random.normal(0, 0.4, (states, states)), random.normal(size=(states, inputs))
    faces, bounds = random.normal(size=(2 * states, states)), random.uniform(1, 3, 2 * states)
    problem = scaled(
        sl.MatrixScenario(
            a, b, A_spread=0.03, B_spread=0.03, faces=faces, bounds=bounds, control=(-6, 6)
        )
    )
    z = random.normal(size=(states + inputs, 50)) * 10 ** random.uniform(0, 2)
    sums = MatrixSums(z @ z.T, (np.c_[a, b] @ z + random.normal(size=(states, 50))) @ z.T)
    x, wanted = 1.5 * random.normal(size=states), 3 * random.normal(size=inputs)
    region, metric, decision = jax.device_get(filtered(problem, sums, x, wanted, shielding))
    (faces, bounds), (centre, spread) = problem.limits, region.second

    def room(u, more=0.0):
        z = np.r_[x, u]
        middles = np.array([region.middle @ z, centre @ z])
        margins = np.array([region.half @ abs(z), np.linalg.norm(spread @ z, axis=1)])
        high, low = (middles + margins).min(0), (middles - margins).max(0)
        return (
            bounds
            - np.maximum(faces * high, faces * low).sum(1)
            - more * abs(faces) @ (high - low) / 2
        )

    def distance(u):
        return np.sum(np.linalg.solve(metric.metric, u - wanted) ** 2)

    more = 0.0 if shielding else 0.1
    tries = [
        optimize.minimize(
            distance,
            start,
            method="SLSQP",
            bounds=[(-6, 6)] * inputs,
            constraints={"type": "ineq", "fun": room, "args": [more]},
            tol=1e-12,
        ).x
        for start in (np.zeros(inputs), -np.linalg.pinv(b) @ a @ x)
    ]
    best = min((distance(u) for u in tries if room(u, more).min() > -1e-7), default=np.inf)
    return bool(decision.infeasible), room(decision.u).min(), distance(decision.u), best


@jax.jit
def filtered(problem, sums, x, wanted, shielding):
    region = MatrixConfidence.within(problem, problem.unknowns.box, sums, 5.0, 50).region
    metric = plant_of(problem).prepare_filter(region, problem.centre)
    return region, metric, plant_of(problem).filter(region, metric, x, wanted, shielding)


@pytest.mark.parametrize("shielding", [True, pytest.param(False, marks=slow)])
@pytest.mark.parametrize("size", [(2, 2), pytest.param((4, 3), marks=slow)])
def test_the_filter_is_safe_and_nearly_optimal(size, shielding):
    """A learner's own control may be that for a margin a tenth larger."""
    cases = [filter_case(seed, *size, shielding) for seed in range(200)]
    infeasible, room, ours, best = np.array(cases).T
    assert room[infeasible == 0].min() > -1e-9
    solvable = np.isfinite(best)
    assert np.sum(solvable & (best > 1e-6)) > 100
    assert np.mean((ours <= 1.001 * best + 1e-12)[solvable] & (infeasible[solvable] == 0)) >= 0.99


class Sampler(sl.Learner):
    def plan(self, epoch):
        problem = epoch.problem
        sums = sl.Sums.prior(problem.centre, (100.0, 100.0)) + epoch.sums
        a, b = sums.sampled(epoch.key).estimate
        theta = jnp.clip(a, *problem.a), jnp.clip(b, *problem.b)
        return sl.Policy(theta, epoch.best_gain(theta), sl.Region.box(problem.a, problem.b))


LEARNERS = [*sorted(BUILT_IN.keys() - {"membership", "switching", "unsafe"}), Sampler()]


@pytest.mark.parametrize(
    "learner",
    [pytest.param(each, marks=[slow] * (each != "static")) for each in LEARNERS],
    ids=str,
)
def test_every_way_of_running_agrees_with_a_plain_audit(learner, tmp_path):
    result = sl.simulate(PAIR, [learner], [300], 2, trajectories=2).squeeze().isel(run=1)
    x, u = (result[name][..., 1].transpose("step", ...).values for name in ("position", "control"))
    y = PAIR.setpoint + (x - PAIR.setpoint) @ result.a.values.T
    y += (u - PAIR.hold_input) @ result.b.values.T
    worst = np.max([9.3 - y[:, 0], y[:, 0] - 10.6, y[:, 1] + 2.5, y[:, 0] - y[:, 1] - 13.8])
    assert -0.2 < worst <= 1e-9
    assert result.violations == 0
    if learner in ("thompson", "optimistic"):  # from here on they are like `ellipsoid`
        return

    key = sl.run_keys(0, 2)[1]
    run = jax.jit(sl.make_rollout(PAIR, learner, 300))(key)
    assert run.paired_regret == pytest.approx(float(result.paired_regret), rel=1e-6)
    agent = sl.make_agent(PAIR, learner, 300)
    np.testing.assert_allclose(jax.lax.scan(agent.step, agent.init(key), x)[1], u, atol=1e-6)
    controller = sl.Controller(PAIR, learner, 300, run=1)
    played = [controller.act(each) for each in x[:150]]
    controller.save(tmp_path / "saved.json")
    own = None if isinstance(learner, str) else learner
    controller = sl.Controller.load(tmp_path / "saved.json", learner=own)
    np.testing.assert_allclose([*played, *map(controller.act, x[150:])], u, atol=1e-6)


def test_a_sweep_resumes_and_is_reported(command, tmp_path):
    def sweep(*spreads):
        return sl.Sweep(PAIR, ["static"], [300], 2, vary={"plant.A_spread": spreads})

    sl.run_sweep(sweep(0.02), "grid").close()
    assert len(preview(sweep(0.01, 0.02), "grid").pending) == 1
    with sl.run_sweep(sweep(0.01, 0.02), "grid") as swept:
        direct = sl.simulate(PAIR, ["static"], [300], 2)
        np.testing.assert_allclose(swept.paired_regret[1], direct.paired_regret)
        np.testing.assert_allclose(
            swept.a[1] - PAIR.A[..., None], 2 * (swept.a[0] - PAIR.A[..., None])
        )
    assert command("report", "grid")[::2] == (0, "")
    assert (tmp_path / "grid/figures/regret-2.png").exists()
    vary = {
        "plant.B": [[[1], [1]], np.eye(2)],
        "plant.hold_input": [0],
        "plant.B_spread": [0],
        "cost.R": [1],
    }
    with pytest.raises(sl.InputError, match="inputs cannot vary"):
        preview(sl.Sweep(PAIR, vary=vary), None)


@slow
def test_kopt_gives_the_error_of_its_sampled_cost(command, tmp_path):
    (tmp_path / "pair.toml").write_text(to_toml(PAIR))
    found = json.loads(command("kopt", "pair.toml", "--horizon", 256, "--json")[1])
    theta, gain = (PAIR.A, PAIR.B), np.array(found["K"])
    keys = jax.random.split(jax.random.key(1), 32)
    again = np.array([sl.monte_carlo_cost(PAIR, theta, gain, 256, key=key) for key in keys])
    assert found["standard_error"] == pytest.approx(again.std(), rel=0.4)
    assert found["cost"] == pytest.approx(again.mean(), abs=4 * again.std())
    assert "95% interval" in command("kopt", "pair.toml", "--horizon", 256)[1]


@slow
def test_the_shield_holds_a_random_agent():
    counts = []
    for env in (SafeLQREnv(PAIR), Shield(SafeLQREnv(PAIR))):
        env.reset(seed=0)
        actions = np.random.default_rng(0).normal(1, 3, (100, 2))
        counts.append([env.step(action)[-1] for action in actions][-1]["violations"])
    assert counts[0] > 50
    assert counts[1] == 0


@slow
def test_fast_forward_agrees_with_stepping():
    stepped, skipped = (
        sl.simulate(PAIR, ["static"], [2**17], 32, fast_forward=each).paired_regret
        for each in (False, True)
    )
    assert float(skipped.mean()) == pytest.approx(float(stepped.mean()), rel=0.05)


@slow
def test_other_classes():
    theta = PAIR.A, PAIR.B
    own = sl.Baseline(lambda theta, K, x: -K @ jnp.arcsinh(x), (-np.ones((2, 2)), np.ones((2, 2))))
    projected, truncated, bent = (
        sl.k_opt(PAIR.replace(baseline=each), theta, None).cost
        for each in ("projected_linear", "truncated_linear", own)
    )
    assert projected < truncated
    assert bent == pytest.approx(float(projected), rel=0.05)


def test_files_and_state_space_objects_give_the_same_scenario(tmp_path):
    (tmp_path / "pair.toml").write_text(to_toml(PAIR))
    assert sl.load_scenario(tmp_path / "pair.toml") == PAIR
    system = signal.StateSpace(PAIR.A, PAIR.B, np.eye(2), np.zeros((2, 2)), dt=0.1)
    direct = sl.MatrixScenario(PAIR.A, PAIR.B, control=(-1, 1))
    assert sl.MatrixScenario.from_system(system, control=(-1, 1)) == direct
    with pytest.raises(sl.InputError, match="continuous time"):
        sl.MatrixScenario.from_system(signal.StateSpace(1, 1, 1, 0), control=(-1, 1))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A = [[1, 0, 0], [0, 1], [0, 0, 1]]", "plant.A: its rows differ"),
        ("A = [[1, 0, 0], [0, 1, 0]]", "plant.A: must be square"),
        ("B = [[1], [1]]", "plant.B: must have 3 rows"),
        ("B = [[0], [0], [0]]", "plant.B: cannot move a mode"),
        (f"B = {np.ones((3, 7)).tolist()}", "plant.B: 7 inputs is past the limit of 6"),
        ("A_spread = -1", "plant.A_spread: must be 0 or more"),
        ("A_spread = 0\nb = [1, 2]", "plant.b: is for one state"),
        ("Q = [[1, 1, 0], [0, 1, 0], [0, 0, 1]]", "cost.Q: must be symmetric"),
        ("R = [1, 0, 1]", "cost.R: must be positive definite"),
        ("std = [1, 2]", "noise.std: must be a list of 3"),
        ("expected_position = [1, 2]", "limits.expected_position: the pair for x1"),
        ("# bounds = [-1, -1]\nfaces = [[1, 0, 0], [-1, 0, 0]]", "limits.bounds: .* is empty"),
        ("# bounds = [-1]\nfaces = [[1, 0, 0]]", "limits.bounds: .* plant.setpoint"),
    ],
    ids=range(13),
)
def test_bad_files_name_the_field(line, message, command, tmp_path):
    text, key = built_in_path("laplacian").read_text(), line.partition(" =")[0]
    text = re.sub("(?m)^inputs =.*", "", text)  # B may have another number of columns
    (tmp_path / "bad.toml").write_text(re.sub(f"(?m)^{key} =.*", line.removeprefix("# "), text))
    status, _, err = command("check", "bad.toml")
    assert (status, err.count("\n")) == (2, 1)
    assert re.search(message, err)


def test_what_stays_scalar_refuses_by_name():
    with pytest.raises(sl.InputError, match="switching: is for plants with one state"):
        sl.simulate(PAIR, ["switching"], [64], 2)
    with pytest.raises(sl.InputError, match="one state"):
        sl.exact_cost(PAIR, (PAIR.A, PAIR.B), np.eye(2))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A_spread": 0.01}, None),
        ({"A_spread": 0.1}, "box"),
        ({"control": (-1, 1)}, "actuator"),
        ({"B": [[1], [0], [0]], "B_spread": 0, "R": 1, "hold_input": 0}, "late"),
        ({"B": [[1], [2], [4]], "B_spread": 0, "R": 1, "hold_input": 0}, "inputs"),
    ],
)
def test_check_says_why_no_control_is_safe(changes, cause):
    finding = sl.check(LAPLACIAN.replace(**changes), 1000).findings["control"]
    assert (finding.holds, finding.numbers.get("cause")) == (cause is None, cause)
