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
import numba
import numpy as np
import qpax
from harness import heading, peak_megabytes, timed

import safelqr_jax as sl
from safelqr_jax.numerics.batch_last import times
from safelqr_jax.numerics.host import usable_cores
from safelqr_jax.numerics.projection import Nearest, no_rows
from safelqr_jax.plants.matrix import filter as matrix_filter
from safelqr_jax.simulation import cores, segments

RUNS, START, N = 512, 2**13, 3
LAPLACIAN = sl.load_scenario("laplacian")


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


def by_qpax(problem: Any, normals: Any, room: Any, target: Any, metric: Any, *_: Any) -> Nearest:
    def one(normals: jax.Array, room: jax.Array, metric: jax.Array) -> jax.Array:
        none = jnp.zeros((0, N)), jnp.zeros(0)
        return qpax.solve_qp(jnp.eye(N), jnp.zeros(N), *none, normals @ metric, room)[0]

    point = target + times(metric, jax.vmap(one, -1, -1)(normals, room, metric))
    return Nearest(point, 0 * point[0], no_rows(point))


@numba.njit(fastmath=True, inline="always")
def _project(normals: Any, room: Any, metric: Any, target: Any, u: Any, work: Any) -> None:
    """Dual coordinate ascent over the 2 N faces, until nothing moves."""
    rows, weights, lengths, v = work[:, :N], work[:, N], work[:, N + 1], work[:N, N + 2]
    for i in range(2 * N):
        weights[i] = lengths[i] = v[i % N] = 0.0
        for j in range(N):
            rows[i, j] = 0.0
            for k in range(N):
                rows[i, j] += normals[i, k] * metric[k, j]
            lengths[i] += rows[i, j] ** 2
    for _ in range(50):
        moved = 0.0
        for i in range(2 * N):
            gap = -room[i]
            for j in range(N):
                gap += rows[i, j] * v[j]
            change = max(gap / lengths[i], -weights[i])
            weights[i] += change
            moved += abs(change)
            for j in range(N):
                v[j] -= change * rows[i, j]
        if moved < 1e-11:
            break
    for j in range(N):
        u[j] = target[j]
        for k in range(N):
            u[j] += metric[j, k] * v[k]


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def _run(arrays: tuple[Any, ...], steps: int, random: Any) -> float:
    """One run on `laplacian`: limits ±1, unit noise, Q = 1 and R = 10."""
    plant, best, best_metric, gain, metric, middle, half, centre, spread, dither = arrays
    z, base, target, w = np.zeros(2 * N), np.zeros(2 * N), np.zeros(N), np.zeros(N)
    normals, room, work = np.zeros((2 * N, N)), np.zeros(2 * N), np.zeros((2 * N, N + 3))
    sums, span, y = np.zeros((3 * N, 2 * N)), np.zeros(2 * N), np.zeros((2, N))
    excess = unsafe = 0.0
    for _ in range(steps):
        for j in range(N):
            target[j], w[j] = dither[j] * np.sign(random.random() - 0.5), random.standard_normal()
            for k in range(N):
                target[j] -= gain[j, k] * z[k]
            z[N + j] = target[j]
        for _ in range(12):  # bound the next position, cut, project, and certify
            worst = 0.0
            for i in range(N):
                boxed = wide = aimed = length = 0.0
                for k in range(2 * N):
                    boxed, wide = boxed + middle[i, k] * z[k], wide + half[i, k] * abs(z[k])
                    aimed, span[k] = aimed + centre[i, k] * z[k], 0.0
                    for j in range(k + 1):
                        span[k] += spread[i, k, j] * z[j]
                    length += span[k] ** 2
                length = np.sqrt(length) + 1e-300
                for face, side in ((i, 1.0), (i + N, -1.0)):
                    by_box = side * boxed + wide < side * aimed + length
                    over = min(side * boxed + wide, side * aimed + length) - 1
                    worst, room[face] = max(worst, over), -over - 5e-5 * length
                    for j in range(N):
                        slope = side * middle[i, N + j] + half[i, N + j] * np.sign(z[N + j])
                        if not by_box:
                            slope = side * centre[i, N + j]
                            for k in range(N + j, 2 * N):
                                slope += span[k] * spread[i, k, N + j] / length
                        normals[face, j] = slope
                        room[face] += slope * (z[N + j] - target[j])
            if worst <= 0:
                break
            _project(normals, room, metric, target, z[N:], work)
        for j in range(N):
            target[j] = 0.0
            for k in range(N):
                target[j] -= best[j, k] * base[k]
        for i in range(N):
            aim = 0.0
            for k in range(N):
                aim += plant[i, k] * base[k] + plant[i, N + k] * target[k]
                normals[i, k], normals[i + N, k] = plant[i, N + k], -plant[i, N + k]
            room[i], room[i + N] = 1 - aim, 1 + aim
        _project(normals, room, best_metric, target, base[N:], work)
        for i in range(N):
            y[0, i] = y[1, i] = 0.0
            for k in range(2 * N):
                y[0, i] += plant[i, k] * z[k]
                y[1, i] += plant[i, k] * base[k]
            unsafe += abs(y[0, i]) > 1 + 1e-9
            excess += z[i] ** 2 - base[i] ** 2 + 10 * (z[N + i] ** 2 - base[N + i] ** 2)
        for i in range(3 * N):
            value = z[i] if i < 2 * N else y[0, i - 2 * N] + w[i - 2 * N]
            for k in range(2 * N):
                sums[i, k] += value * z[k]
        for i in range(N):
            z[i], base[i] = y[0, i] + w[i], y[1, i] + w[i]
    return excess / steps if sums.sum() != 0 and not unsafe else np.nan


def by_numba(epoch: tuple[Any, ...], steps: int) -> np.ndarray:
    truth, known, (policy,), _ = epoch[1]
    region = policy.region
    arrays = np.concatenate(truth, 1), *known, policy.gain, policy._prepared, region.middle
    arrays += region.half, *region.ellipsoids[:2], policy.dither

    def one(run: int) -> float:
        mine = tuple(np.ascontiguousarray(each[..., run]) for each in arrays)
        return _run(mine, steps, np.random.default_rng(run))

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
    return sl.MatrixScenario(a, b, A_spread=0.004, B_spread=0.004, R=10, expected_position=limits)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{heading()}\n| | million steps/s | regret per step | peak MB |\n|---|---|---|---|")
    epoch = last_epoch(LAPLACIAN)
    rate("3 states", ours, epoch, 2**12)
    rate("the same, 8 times as long", ours, epoch, 2**15)
    rate("Numba", by_numba, epoch, 2**12)
    # qpax calls LAPACK, so it needs the compiler's settings for a user's code.
    foreign = mock.patch.object(cores, "_is_built_in", lambda *_: False)
    with mock.patch.object(matrix_filter, "nearest_control", by_qpax), foreign:
        jax.clear_caches()
        rate("qpax", ours, epoch, 2**6)
    jax.clear_caches()
    for states in (6, 12):
        rate(f"{states} states", ours, last_epoch(chain(states), 2**7), 2**8)
