"""Rollouts, agents and the shield, under JAX's transformations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import safelqr_jax as sl
from safelqr_jax.planning import tables

pytestmark = pytest.mark.usefixtures("x64")

TIGHT, BOUNDED = sl.load_scenario("tight"), sl.load_scenario("bounded")
HORIZON, RUNS = 601, 4
KEYS = sl.run_keys(0, RUNS)


class Averaging(sl.Learner):
    weight: float = 100.0

    def initial_memory(self, problem):
        return problem.centre

    def plan(self, epoch):
        problem = epoch.problem
        theta = (sl.Sums.prior(epoch.memory, (self.weight, self.weight)) + epoch.sums).estimate
        region = sl.Region.box(problem.a, problem.b)
        return sl.Policy(theta, epoch.best_gain(theta), region, dither=0.1, memory=theta)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("scenario", "learner"),
    [
        (TIGHT, "ellipsoid"),
        slow(TIGHT, "large_noise"),
        slow(TIGHT, Averaging()),
        slow(sl.load_scenario("thermostat"), "membership"),
        slow(BOUNDED, "switching"),
        *(slow(TIGHT, name) for name in ("general", "thompson", "static", "unsafe")),
    ],
    ids=lambda each: getattr(each, "name", None),
)
def test_all_four_ways_give_the_same_runs(scenario, learner):
    simulated = sl.simulate(scenario, [learner], [HORIZON], RUNS, trajectories=RUNS).squeeze()
    x, u = (simulated[name].transpose("recorded_run", "step") for name in ("position", "control"))

    runs = jax.vmap(sl.make_rollout(scenario, learner, HORIZON, trajectory=True, epochs=True))(KEYS)
    for name in ("regret", "paired_regret", "violations", "infeasible_steps", "lost_truth"):
        np.testing.assert_allclose(getattr(runs, name), simulated[name], 1e-6, err_msg=name)
    np.testing.assert_allclose(runs.theta, [simulated.a, simulated.b], 1e-12)
    np.testing.assert_allclose(runs.trajectory.control, u, atol=1e-6)
    np.testing.assert_allclose(runs.epochs.radius, simulated.radius.transpose("run", ...), 1e-6)

    agent = sl.make_agent(scenario, learner, HORIZON)
    replayed = jax.vmap(lambda key, x: jax.lax.scan(agent.step, agent.init(key), x))(KEYS, x.values)
    np.testing.assert_allclose(replayed[1], u, atol=1e-6)

    controller = sl.Controller(scenario, learner, HORIZON, run=1)
    np.testing.assert_allclose([controller.act(each) for each in x.values[1]], u[1], atol=1e-6)
    np.testing.assert_allclose(np.array(replayed[0].estimate)[:, 1], controller.estimate, 1e-6)


@pytest.mark.parametrize(
    ("mode", "limits"), [slow(jax.grad, (None, 1.0)), slow(jax.jacfwd, (-1.0, 1.0))]
)
def test_gradients_match_finite_differences(mode, limits):
    rollout = sl.make_rollout(TIGHT.replace(expected_position=limits), "ellipsoid", 8192)

    def regret(point):
        learner = sl.Ellipsoid(delta=jnp.exp(point[2]))
        return rollout(KEYS[0], theta=(point[0], point[1]), learner=learner).regret

    point, steps = jnp.array([1.01, 0.99, -3.0]), 1e-7 * np.eye(3)
    differences = [(regret(point + step) - regret(point - step)) / 2e-7 for step in steps]
    assert min(np.abs(differences)) > 1e-3
    np.testing.assert_allclose(mode(regret)(point), differences, 1e-3)


class Variants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_shield_clips_to_the_safe_interval_and_passes_gradients(self):
        agent = sl.make_agent(TIGHT, "static")
        state, (_, high) = agent.init(KEYS[0]), TIGHT.limits()
        play = self.variant(jax.value_and_grad(lambda u: agent.step(state, 0.5, wanted=u)[1]))
        edge = min((high - a * 0.5) / b for a in TIGHT.a for b in TIGHT.b)
        chex.assert_trees_all_close([play(-0.3), play(9.0)], [(-0.3, 1.0), (edge, 0.0)])


def test_runs_spread_over_devices():
    rollout, runs = sl.make_rollout(TIGHT, "static", 100), PartitionSpec("runs")
    mesh = jax.sharding.Mesh(jax.devices(), "runs")
    spread = jax.shard_map(jax.vmap(rollout), mesh=mesh, in_specs=runs, out_specs=runs)
    found = jax.jit(spread)(KEYS).regret
    assert len(found.devices()) == 2
    np.testing.assert_allclose(found, sl.simulate(TIGHT, ["static"], [100], RUNS).regret[0, 0])


@pytest.mark.slow
def test_a_reckless_policy_is_safe_behind_the_shield_and_gains_room():
    agent, (_, high) = sl.make_agent(TIGHT, "ellipsoid", 4096), TIGHT.limits()
    a, b = np.tile(np.array([(a, b) for a in TIGHT.a for b in TIGHT.b]).T, 256)

    def step(carry, key):
        (state, x), (push, w) = carry, jax.random.normal(key, (2, 1024))
        state, u = jax.vmap(agent.step)(state, x, 100 * push)
        y = a * x + b * u
        return (state, y + w), jnp.array([abs(y).max(), abs(y).mean()])

    start = jax.vmap(agent.init)(sl.run_keys(0, 1024)), jnp.zeros(1024)
    (state, _), seen = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 4096))
    assert seen[:, 0].max() <= high + 1e-9
    assert state.infeasible_steps.sum() == state.contradicted.sum() == 0
    assert high - seen[-200:, 1].mean() < 0.8 * (high - seen[:200, 1].mean())


def test_mistakes_get_one_clear_message():
    rollout = sl.make_rollout(TIGHT, "static", 100)
    with jax.enable_x64(False), pytest.raises(sl.InputError, match="jax_enable_x64"):
        rollout(KEYS[0])
    with pytest.raises(sl.InputError, match="outside"):
        rollout(KEYS[0], theta=(2.0, 1.0))
    with pytest.raises(sl.InputError, match="vmap"):
        rollout(KEYS)
    with pytest.raises(sl.InputError, match="cannot be traced"):
        jax.grad(lambda r: sl.make_rollout(TIGHT.replace(r=r))(KEYS[0]).regret)(1.0)


def test_a_rollout_integrates_a_cost_that_its_table_cannot_give(x64, monkeypatch):
    tight, key = sl.load_scenario("tight"), jax.random.key(0)
    usual = sl.make_rollout(tight, "static", 64)(key)
    table, changes = tables.table, {"has_cost": False}
    monkeypatch.setattr(tables, "table", lambda *given: table(*given)._replace(**changes))
    found = sl.make_rollout(tight, "static", 64)(key)
    assert 0 < abs(found.baseline_cost / usual.baseline_cost - 1) < 1e-5
    changes["fault"] = "It failed."
    with pytest.raises(sl.InputError, match=r"It failed\. Fix plant\.truth"):
        sl.make_rollout(tight, "static", 64)
