"""The same work as `simulate`, three other ways.

Each rival steps Algorithm 3 on `tight` with the paired baseline, the regression sums and the audit.
They share one NumPy planner, and get K_opt as a ready-made table, which `simulate` has to compute.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.interpolate import RectBivariateSpline

import safelqr_jax as sl
from safelqr_jax.numerics.host import usable_cores

SCENARIO = sl.load_scenario("tight")
LOW, HIGH = SCENARIO.limits()
Q, R, BOX = SCENARIO.q, SCENARIO.r, SCENARIO.a
STATE_ROWS = 11
"""x, the baseline's x, five regression sums, the paired regret and three counts."""
Epoch = Callable[[np.ndarray, np.ndarray, int, float, int], np.ndarray]
"""(state, parameters, steps, dither, start) to the new state. A dither marks the warm-up, and the
time at the start seeds the noise."""


def plants(runs: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(*BOX, (runs, 2))


def simulated(truth: np.ndarray, horizon: int) -> np.ndarray:
    """The paired regret of each run, by `simulate` on the CPU."""
    options: Any = {"truth": truth, "history": False, "device": "cpu"}
    return sl.simulate(SCENARIO, ["large_noise"], [horizon], **options).paired_regret.values.ravel()


def compared(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float, bool]:
    """The relative gap in mean regret, its standard error, and whether the two agree."""
    gaps = (ours - theirs) / ours.mean()
    error = gaps.std(ddof=1) / len(gaps) ** 0.5
    # Monte Carlo K_opt differs from the rivals' exact table by up to a few parts in 1000.
    return gaps.mean(), error, bool(abs(gaps.mean()) <= 4 * error + 0.003)


def gain_table() -> RectBivariateSpline:
    axis = np.linspace(*BOX, 5)
    with jax.enable_x64(True):
        plants = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
        gains = jax.vmap(lambda theta: sl.k_opt(SCENARIO, theta, None).K)(plants)
    return RectBivariateSpline(axis, axis, np.reshape(gains, (5, 5)))


def algorithm(epoch: Epoch, table: Any, truth: np.ndarray, horizon: int) -> np.ndarray:
    """The paired regret of each run."""
    a, b = truth.T
    state, fixed = np.zeros((STATE_ROWS, len(a))), [a, b, table.ev(a, b)]
    start, ones = round(math.sqrt(horizon)), np.ones_like(a)
    state = epoch(state, np.array([*fixed, *[ones] * 5]), start, 1 / math.log(horizon), 0)
    while start < horizon:
        xx, xu, uu, xy, uy = state[2:7] + np.array([1, 0, 1, 0, 0])[:, None]
        det = xx * uu - xu * xu
        scale = np.sqrt(np.log(det) + 4 * math.log(horizon)) + 2 * BOX[1] ** 2
        radius = scale * np.sqrt(np.maximum(xx, uu) / det)
        estimate = ((uu * xy - xu * uy) / det, (xx * uy - xu * xy) / det)
        box = [np.clip(mid + side * radius, *BOX) for mid in estimate for side in (-1, 1)]
        gain = np.min([table.ev(i, j) for i in box[:2] for j in box[2:]], axis=0)
        steps = min(start, horizon - start)
        state = epoch(state, np.array([*fixed, gain, *box]), steps, 0.0, start)
        start += steps
    return state[7] + Q * (state[0] ** 2 - state[1] ** 2)


def step(xp: Any, state: Any, parameters: Any, w: Any, push: Any) -> tuple[Any, ...]:
    """One step in NumPy or JAX. `push` is the warm-up's dither, or None after it."""
    a, b, best, gain, a_low, a_high, b_low, b_high = parameters
    x, base = state[0], state[1]
    above, below = HIGH - xp.maximum(a_low * x, a_high * x), LOW - xp.minimum(a_low * x, a_high * x)
    upper = xp.minimum(above / b_low, above / b_high)
    lower = xp.maximum(below / b_low, below / b_high)
    wanted = -gain * x if push is None else push - x
    infeasible = (lower > upper) & (push is None)
    fallback = (LOW + HIGH - (a_low + a_high) * x) / (b_low + b_high)
    safe = xp.where(infeasible, fallback, xp.clip(wanted, lower, upper))
    u = safe if push is None else wanted
    y, aim = a * x + b * u, xp.clip((a - b * best) * base, LOW, HIGH)
    paired, following = (aim - a * base) / b, y + w
    excess = Q * (x * x - base * base) + R * (u * u - paired * paired)
    unsafe = (y > HIGH + 1e-9) | (y < LOW - 1e-9)
    terms = (x * x, x * u, u * u, x * following, u * following, excess)
    terms += (u != wanted, infeasible, unsafe)
    return following, aim + w, *(total + term for total, term in zip(state[2:], terms, strict=True))


def numpy_epoch(state: Any, parameters: Any, steps: int, dither: float, seed: int) -> np.ndarray:
    """A Python loop over time, vectorised over runs."""
    random, runs = np.random.default_rng(seed), state.shape[1]
    for _ in range(steps):
        push = dither * (2.0 * random.integers(2, size=runs) - 1) if dither else None
        state = step(np, state, parameters, random.standard_normal(runs), push)
    return np.array(state)


@jax.jit(static_argnames=("steps", "dither"))
def _scan(state: Any, parameters: Any, steps: int, dither: float, seed: Any) -> jax.Array:
    def one_run(state: Any, parameters: Any, key: jax.Array) -> jax.Array:
        def one_step(state: Any, time: Any) -> Any:
            here = jax.random.fold_in(key, time)
            push = (
                dither * jax.random.rademacher(jax.random.fold_in(here, 1), ()) if dither else None
            )
            return step(jnp, state, parameters, jax.random.normal(here), push), None

        return jnp.stack(jax.lax.scan(one_step, tuple(state), jnp.arange(steps))[0])

    keys = jax.random.split(jax.random.key(seed), state.shape[1])
    return jax.vmap(one_run, (1, 1, 0), 1)(state, parameters, keys)


scan_on_device = _scan
"""`scan_epoch` without its copies."""


def scan_epoch(state: Any, parameters: Any, steps: int, dither: float, seed: int) -> np.ndarray:
    """The straightforward JAX: scan over time, vmap over runs, one key per step."""
    with jax.enable_x64(True):
        return np.array(_scan(state, parameters, steps, dither, seed))


_LANES = 64
_ROWS = STATE_ROWS + 8


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def _kernel(state: Any, parameters: Any, steps: int, dither: float, random: Any) -> None:
    # Runs go through in groups, in one buffer with fixed strides, so that LLVM vectorises them.
    m = np.empty((_ROWS + 2) * _LANES)
    for first in range(0, state.shape[1], _LANES):
        count = min(_LANES, state.shape[1] - first)
        rows = m.reshape(_ROWS + 2, _LANES)
        rows[:] = 0
        rows[:STATE_ROWS, :count] = state[:, first : first + count]
        rows[STATE_ROWS:_ROWS, :count] = parameters[:, first : first + count]
        for _ in range(steps):
            for i in range(count):
                m[19 * _LANES + i] = random.standard_normal()
            if dither:
                for i in range(count):
                    m[20 * _LANES + i] = dither if random.random() < 0.5 else -dither
            for i in range(count):
                x, base, w = m[i], m[_LANES + i], m[19 * _LANES + i]
                a, b, best = m[11 * _LANES + i], m[12 * _LANES + i], m[13 * _LANES + i]
                a_low, a_high = m[15 * _LANES + i], m[16 * _LANES + i]
                b_low, b_high = m[17 * _LANES + i], m[18 * _LANES + i]
                above, below = HIGH - max(a_low * x, a_high * x), LOW - min(a_low * x, a_high * x)
                upper = above / (b_high if above > 0 else b_low)
                lower = below / (b_low if below > 0 else b_high)
                wanted = m[20 * _LANES + i] - m[14 * _LANES + i] * x
                fallback = (LOW + HIGH - (a_low + a_high) * x) / (b_low + b_high)
                infeasible = (lower > upper) & (dither == 0)
                u = fallback if infeasible else max(min(wanted, upper), lower)
                u = wanted if dither else u
                y, aim = a * x + b * u, max(min((a - b * best) * base, HIGH), LOW)
                paired, following = (aim - a * base) / b, y + w
                m[i], m[_LANES + i] = following, aim + w
                m[2 * _LANES + i] += x * x
                m[3 * _LANES + i] += x * u
                m[4 * _LANES + i] += u * u
                m[5 * _LANES + i] += x * following
                m[6 * _LANES + i] += u * following
                m[7 * _LANES + i] += Q * (x * x - base * base) + R * (u * u - paired * paired)
                m[8 * _LANES + i] += u != wanted
                m[9 * _LANES + i] += infeasible
                m[10 * _LANES + i] += (y > HIGH + 1e-9) | (y < LOW - 1e-9)
        state[:, first : first + count] = rows[:STATE_ROWS, :count]


def numba_epoch(state: Any, parameters: Any, steps: int, dither: float, seed: int) -> np.ndarray:
    """Compiled, with fastmath, SIMD across runs, NumPy's ziggurat, and one thread for each core."""

    def share(part: int) -> np.ndarray:
        mine, given = (np.ascontiguousarray(each[:, shares[part]]) for each in (state, parameters))
        _kernel(mine, given, steps, dither, np.random.default_rng([seed, part]))
        return mine

    shares = np.array_split(np.arange(state.shape[1]), usable_cores())
    with ThreadPoolExecutor(len(shares)) as pool:
        return np.hstack(list(pool.map(share, range(len(shares)))))
