"""The gradient of `monte_carlo_cost` in K, at its default 256 × 1,024, and what planning takes.

Each row has a process of its own, in float64. Times are CPU seconds.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from harness import fresh_process, heading, peak_megabytes
from own_plants import agile, follower
from scipy import linalg

import safelqr_jax as sl

PLANTS = ("laplacian", "follower", "cart_pole", "quadrotor_tracking")
RUNS, STEPS = 64, 1024


def seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - start


def of_the_cost(name: str) -> str:
    jax.config.update("jax_enable_x64", True)
    plant = follower() if name == "follower" else sl.load_scenario(name)
    A, B = plant.A, plant.B
    value = linalg.solve_discrete_are(A, B, plant.Q, plant.R)
    K = np.linalg.solve(plant.R + B.T @ value @ B, B.T @ value @ A)
    sl.monte_carlo_cost(plant, (A, B), K, 2, 2)  # which finds the safe set

    def cost(K: np.ndarray) -> jax.Array:
        return sl.monte_carlo_cost(plant, (A, B), K)

    first, *later = (seconds(lambda: jax.grad(cost)(K)) for _ in range(4))
    peak, plain = peak_megabytes(), min(seconds(lambda: cost(K)) for _ in range(4))
    move = 1e-7 * K * np.random.default_rng(0).normal(size=K.shape)
    error = 2 * np.sum(jax.grad(cost)(K) * move) / (cost(K + move) - cost(K - move)) - 1
    figures = f"{plain:.2f} | {min(later) / plain:.1f} | {first:.1f} | {peak:.0f}"
    return f"| `{name}` | {figures} | {abs(error):.0e} |"


def through_a_run(kind: str) -> str:
    jax.config.update("jax_enable_x64", True)
    plant = follower()

    def regret(delta: float, key: jax.Array) -> jax.Array:
        return rollout(key, learner=sl.Ellipsoid().replace(delta=delta)).paired_regret

    def shielded(gain: float, key: jax.Array) -> jax.Array:
        def step(carry: tuple, w: jax.Array) -> tuple[tuple, jax.Array]:
            state, u = agent.step(*carry, wanted=gain * carry[1][:1])
            return (state, plant.A @ carry[1] + plant.B @ u + w), carry[1] @ carry[1] + u @ u

        noise = jax.random.uniform(key, (STEPS, 3), minval=-1) * plant.noise_bound
        return jax.lax.scan(step, (agent.init(key), np.zeros(3)), noise)[1].mean()

    rollout, agent = (make(plant, "ellipsoid", STEPS) for make in (sl.make_rollout, sl.make_agent))
    one, keys = regret if kind == "rollout" else shielded, sl.run_keys(0, RUNS)
    slope = jax.jit(jax.grad(lambda number: jax.vmap(one, (None, 0))(number, keys).mean()))
    first, again = (seconds(lambda: slope(0.1)) for _ in range(2))
    return f"{kind} on follower: first {first:.0f} s, then {again:.1f} s, {peak_megabytes():.0f} MB"


def first_control(_: str) -> str:
    sl.Controller(agile()).act(np.zeros(12))
    return f"a Controller for 12 states and a target: {time.process_time():.0f} s, imports included"


if __name__ == "__main__":
    print(heading())
    print("| plant | cost, s | gradient over cost | first gradient, s | peak MB | error |")
    print("|---" * 6 + "|")
    rows = [(of_the_cost, name) for name in PLANTS]
    for row in (*rows, (through_a_run, "rollout"), (through_a_run, "shield"), (first_control, "")):
        with fresh_process() as process:
            print(process.submit(*row).result(), flush=True)
