"""Our compiler options, and the pure functions at a size where JAX 0.10.2 has miscompiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.numerics import xla
from safelqr_jax.numerics.xla import jit

pytestmark = pytest.mark.usefixtures("x64")

LANES = 20_000
PAIR = sl.MatrixScenario(
    [[0.9, 0.1, 0], [0, 0.8, 0.1], [0.1, 0, 0.9]],
    np.eye(3),
    A_spread=0.01,
    expected_position=(-1, 1),
)


def test_the_faulty_fusion_is_off_and_unknown_options_are_dropped(monkeypatch):
    monkeypatch.setitem(xla._OPTIONS, "xla_no_such_option", True)
    rows = np.random.default_rng(0).normal(size=(LANES, 3))
    squares = jit(jax.vmap(lambda row: jnp.sum((jnp.eye(3) @ row) ** 2)))
    np.testing.assert_allclose(squares(rows), (rows**2).sum(1))


def pure_function(name, scenario):
    """Of a key, which moves θ or x a little."""
    theta = jax.tree.map(
        lambda low, high: (low + high) / 2, *zip(scenario.a, scenario.b, strict=True)
    )
    gain = 0.4 * np.eye(3) if scenario is PAIR else 0.4

    def near(key):
        return theta[0] + 0.005 * jax.random.uniform(key, np.shape(theta[0])), theta[1]

    if name == "make_rollout":
        rollout = sl.make_rollout(scenario, "ellipsoid", 40)
        return lambda key: rollout(key).paired_regret
    if name == "make_agent":
        agent, shape = sl.make_agent(scenario), (40, *np.shape(theta[0])[:1])
        return lambda key: jax.lax.scan(agent.step, agent.init(key), jax.random.normal(key, shape))[
            1
        ]
    return {
        "monte_carlo_cost": lambda key: sl.monte_carlo_cost(scenario, near(key), gain, 8, 2, key),
        "gradient": lambda key: jax.grad(sl.monte_carlo_cost, 2)(
            scenario, near(key), gain, 8, 2, key
        ),
        "k_opt": lambda key: sl.k_opt(scenario, near(key), 8, samples=2, steps=1).cost,
        "exact_cost": lambda key: sl.exact_cost(scenario, near(key), gain),
    }[name]


CASES = [
    *((name, "tight") for name in ("exact_cost", "k_opt", "make_rollout", "make_agent")),
    *((name, "matrices") for name in ("monte_carlo_cost", "gradient", "make_rollout")),
]
QUICK = [("monte_carlo_cost", "matrices")]


@pytest.mark.parametrize(
    ("name", "kind"),
    [pytest.param(*each, marks=[pytest.mark.slow] * (each not in QUICK)) for each in CASES],
)
def test_many_lanes_under_a_users_jit_match_few(name, kind):
    function = pure_function(name, PAIR if kind == "matrices" else sl.load_scenario(kind))
    keys = sl.run_keys(0, LANES)
    # At the level that a user has, and not at the one that the tests set.
    many = jax.jit(jax.vmap(function), compiler_options={"xla_backend_optimization_level": 3})(keys)
    some = np.r_[0:LANES:400, LANES - 1]
    np.testing.assert_allclose(many[some], jit(jax.vmap(function))(keys[some]), 1e-7, 1e-9)


def test_no_product_of_a_float32_cost_may_be_rounded_by_a_gpu():
    scenario = sl.load_scenario("laplacian")

    def cost(gain):
        return sl.monte_carlo_cost(scenario, (scenario.A, scenario.B), gain, 4, 2)

    with jax.enable_x64(False):
        text = jax.jit(jax.value_and_grad(cost)).lower(np.eye(3, dtype=np.float32)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line and "xf32" in line]
    assert products and all("HIGHEST" in line for line in products)
