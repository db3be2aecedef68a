"""The step with several states: beside the same scan with qpax as its filter, and beside Numba.

All three continue the last epoch of one simulation of `ellipsoid`, with the paired baseline, the
regression sums and the audit.
"""

import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from harness import heading, peak_megabytes, timed
from matrix_kernels import N, run_cart, run_laplacian

import safelqr_jax as sl
from safelqr_jax.baselines.braking import Brakes, split
from safelqr_jax.numerics.batch_last import times
from safelqr_jax.numerics.host import usable_cores
from safelqr_jax.numerics.projection import Nearest, no_rows
from safelqr_jax.plants.matrix import filter as matrix_filter
from safelqr_jax.safe_sets.scaled import scaled
from safelqr_jax.simulation import cores, segments

RUNS, START = 512, 2**13
LAPLACIAN, CART = sl.load_scenario("laplacian"), sl.load_scenario("cart")


def last_epoch(scenario: sl.MatrixScenario, horizon: int = START) -> tuple[Any, ...]:
    """The stepper of a real simulation, with its last policies and positions."""
    method = segments.Segments.advance
    with mock.patch.object(segments.Segments, "advance", autospec=True, side_effect=method) as spy:
        sl.simulate(scenario, ["ellipsoid"], [horizon], RUNS, history=False)
    return spy.call_args.args[:3]


def ours(epoch: tuple[Any, ...], steps: int) -> np.ndarray:
    stepper, constants, positions = epoch
    done = stepper.advance(constants, positions, START, START + steps, lambda _: None)
    return done.totals[0].excess / steps


def by_qpax(problem: Any, cuts: Any, target: Any, projection: Any, *_: Any) -> Nearest:
    def one(normals: jax.Array, room: jax.Array, metric: jax.Array) -> jax.Array:
        none = jnp.zeros((0, N)), jnp.zeros(0)
        return qpax.solve_qp(jnp.eye(N), jnp.zeros(N), *none, normals @ metric, room)[0]

    metric = projection.metric
    point = target + times(metric, jax.vmap(one, -1, -1)(*cuts(), metric))
    return Nearest(point, 0 * point[0], no_rows(point))


def _table(brakes: Brakes, braking: np.ndarray) -> np.ndarray:
    width, push = braking[1] * brakes.spreads + 1e-6, braking[0] * brakes.pushes[:, 0]
    return np.array([*brakes.rows.swapaxes(0, 1), width, brakes.bounds, push])


def by_numba(epoch: tuple[Any, ...], steps: int) -> np.ndarray:
    truth, known, (policy,), _ = epoch[1]
    region = policy.region
    arrays = (
        np.concatenate(truth, 1),
        split(known.gain)[0],
        known.projection.metric,
        policy.gain,
        policy._prepared.metric,
        region.middle,
    )
    arrays += region.half, *region.second, policy.dither
    if known.brakes is not None:
        arrays += (_table(known.brakes, known.gain.braking), np.concatenate(policy.theta, 1))
        arrays += (_table(policy._brakes, policy._braking),)
    cart = scaled(CART)
    noise = cart.noise_std * cart.noise.bound
    shared = *cart.limits, tuple(np.ravel(cart.control)), noise, cart.q[0, 0], cart.r[0, 0]

    def one(run: int) -> float:
        mine = tuple(np.ascontiguousarray(each[..., run]) for each in arrays)
        if len(region.middle) == N:
            return run_laplacian(mine, steps, np.random.default_rng(run))
        return run_cart(mine, shared, steps, np.random.default_rng(run))

    with ThreadPoolExecutor(usable_cores()) as pool:
        return np.array(list(pool.map(one, range(RUNS))))


def rate(name: str, contestant: Any, epoch: tuple[Any, ...], steps: int) -> float:
    """The median of three rounds, after one that compiles."""
    regrets = contestant(epoch, steps)
    seconds = statistics.median(timed(lambda: contestant(epoch, steps)) for _ in range(3))
    print(
        f"| {name} | {RUNS * steps / seconds / 1e6:.3g} | {regrets.mean():.3f} ± "
        f"{2 * regrets.std() / RUNS**0.5:.3f} | {peak_megabytes():.0f} |",
        flush=True,
    )
    return RUNS * steps / seconds


def chain(states: int) -> sl.MatrixScenario:
    """`laplacian` with more states. Past six, each input drives two, and only half are limited."""
    a = 1.01 * np.eye(states) + 0.01 * (np.eye(states, k=1) + np.eye(states, k=-1))
    a[6:, 6:] *= 0.9
    limits = [(-1, 1) if state < 6 else (None, None) for state in range(states)]
    b = np.eye(states, 6) + 0.5 * np.eye(states, 6, -6)
    spread = 0.02 * N / states  # so that a row's margin is that of `laplacian`
    return sl.MatrixScenario(a, b, A_spread=spread, B_spread=spread, R=10, expected_position=limits)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{heading()}\n| | million steps/s | regret per step | peak MB |\n|---|---|---|---|")
    epoch = last_epoch(LAPLACIAN)
    rate("3 states", ours, epoch, 2**12)
    rate("the same, 8 times as long", ours, epoch, 2**15)
    rate("Numba", by_numba, epoch, 2**12)
    on_cart = last_epoch(CART)
    rate("cart", ours, on_cart, 2**12)
    rate("Numba on cart", by_numba, on_cart, 2**12)
    # qpax calls LAPACK, so it needs the compiler's settings for a user's code.
    foreign = mock.patch.object(cores, "_is_built_in", lambda *_: False)
    with mock.patch.object(matrix_filter, "nearest_control", by_qpax), foreign:
        jax.clear_caches()
        rate("qpax", ours, epoch, 2**6)
    jax.clear_caches()
    for states in (6, 12):
        rate(f"{states} states", ours, last_epoch(chain(states)), 2**9)
