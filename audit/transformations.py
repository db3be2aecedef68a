"""Each pure function under `jit`, `vmap`, `grad` and `jacfwd`, in every order of two.

Tracing shows whether JAX can transform it, and compiles nothing.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import safelqr_jax as sl

SCENARIOS = {
    "one state": sl.load_scenario("bounded"),
    "matrices": sl.MatrixScenario(
        [[0.9, 0.2], [-0.1, 1]],
        np.eye(2),
        A_spread=0.02,
        B_spread=0.02,
        R=10,
        expected_position=(-1, 1),
    ),
}
FUNCTIONS = (
    *("monte_carlo_cost", "exact_cost", "k_opt", "best_safe_cost", "best_safe_policy"),
    *("make_agent", "make_rollout"),
)
CASES = list(itertools.product(SCENARIOS, FUNCTIONS))
TRANSFORMATIONS: dict[str, Callable[..., Any]] = {
    "jit": jax.jit,
    "vmap": lambda function: lambda t: jax.vmap(function)(t * jnp.ones(3)).sum(),
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
}
ORDERS = list(itertools.product(TRANSFORMATIONS, repeat=2))


def of_a_number(name: str, scenario: Any) -> Callable[[Any], Any]:
    """The function, with as many of its arguments as can be moved by one number."""
    a, b, key = sum(scenario.a) / 2, sum(scenario.b) / 2, jax.random.key(0)
    gain, x = 0.3 * np.transpose(b), np.ones(np.shape(a)[:1])
    if name == "make_rollout":
        rollout = sl.make_rollout(scenario, "ellipsoid", 64)
        return lambda t: rollout(key, (t * a, b)).paired_regret
    if name == "make_agent":
        agent = sl.make_agent(scenario)
        return lambda t: agent.step(agent.init(key), t * x, wanted=t * x)[1].sum()
    return {
        "monte_carlo_cost": lambda t: sl.monte_carlo_cost(scenario, (t * a, b), t * gain, 8, 2),
        "exact_cost": lambda t: sl.exact_cost(scenario, (t * a, b), t * gain),
        "k_opt": lambda t: sl.k_opt(scenario, (t * a, b), 8, samples=2, steps=1).cost,
        "best_safe_cost": lambda t: sl.best_safe_cost(scenario, (t * a, b)),
        "best_safe_policy": lambda t: sl.best_safe_policy(scenario, (t * a, b))(t),
    }[name]


def faults(kind: str, name: str, orders: Iterable[tuple[str, str]] = ORDERS) -> Iterator[str]:
    """What needs quadrature must refuse matrices by name. Nothing else may raise."""
    refuses = kind == "matrices" and name.startswith(("exact", "best"))
    with jax.enable_x64(True):
        function = of_a_number(name, SCENARIOS[kind])
        for outer, inner in orders:
            try:
                jax.eval_shape(TRANSFORMATIONS[outer](TRANSFORMATIONS[inner](function)), 1.0)
                fault = "was not refused" if refuses else None
            except Exception as error:
                fault = None if refuses and isinstance(error, sl.InputError) else repr(error)
            if fault:
                yield f"{outer} of {inner} of {name}, with {kind}: {fault}"
