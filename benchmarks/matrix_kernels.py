"""The step of `ellipsoid` in Numba, for `laplacian` and for `cart`. Neither has our fallbacks.

Each bounds the next position in a loop of its own. Through a shared helper, even an inlined one,
the kernel for `cart` is a quarter slower, which would flatter us.
"""

from typing import Any

import numba
import numpy as np

N = 3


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
def run_laplacian(arrays: tuple[Any, ...], steps: int, random: Any) -> float:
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


@numba.njit(fastmath=True, nogil=True, error_model="numpy", inline="always")
def _braked(u: float, z: np.ndarray, plant: np.ndarray, brakes: np.ndarray) -> float:
    """The rows of `brakes` are the two entries of f Φ^k, the ramp's width and end, and the push."""
    first = plant[0, 0] * z[0] + plant[0, 1] * z[1] + plant[0, 2] * u
    second = plant[1, 0] * z[0] + plant[1, 1] * z[1] + plant[1, 2] * u
    for k in range(brakes.shape[1]):
        over = brakes[0, k] * first + brakes[1, k] * second - brakes[3, k] + brakes[2, k]
        slope = min(max(over / brakes[2, k], 0.0), 1.0)
        u -= brakes[4, k] * slope * (over - slope * brakes[2, k] / 2)
    return u


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def run_cart(arrays: tuple[Any, ...], shared: tuple[Any, ...], steps: int, random: Any) -> float:
    """One run with two states and one input, whose safe controls are an interval."""
    plant, best, _, gain, _, middle, half, centre, spread, dither = arrays[:10]
    best_brakes, estimate, brakes = arrays[10:]
    faces, bounds, (least, most), noise, q, r = shared
    z, base, sums, span = np.zeros(3), np.zeros(3), np.zeros((5, 3)), np.zeros(3)
    ends, slopes, y = np.zeros((2, 2)), np.zeros((2, 2)), np.zeros((2, 2))
    excess = unsafe = 0.0
    for _ in range(steps):
        target = dither[0] * np.sign(random.random() - 0.5) - gain[0, 0] * z[0] - gain[0, 1] * z[1]
        target = _braked(target, z, estimate, brakes)
        z[2] = min(max(target, least), most)
        for index in range(12):
            for i in range(2):
                boxed = wide = aimed = length = 0.0
                for k in range(3):
                    boxed, wide = boxed + middle[i, k] * z[k], wide + half[i, k] * abs(z[k])
                    aimed, span[k] = aimed + centre[i, k] * z[k], 0.0
                    for j in range(k + 1):
                        span[k] += spread[i, k, j] * z[j]
                    length += span[k] ** 2
                length = np.sqrt(length) + 1e-300
                for end, side in ((0, 1.0), (1, -1.0)):
                    ends[i, end] = side * boxed + wide
                    slopes[i, end] = side * middle[i, 2] + half[i, 2] * np.sign(z[2])
                    if side * aimed + length < ends[i, end]:
                        ends[i, end] = side * aimed + length
                        slopes[i, end] = side * centre[i, 2] + span[2] * spread[i, 2, 2] / length
            worst, low, high = -1.0, least, most
            for face in range(len(bounds)):
                over, slope = -bounds[face], 0.0
                for i in range(2):
                    end = int(faces[face, i] < 0)
                    over += abs(faces[face, i]) * ends[i, end]
                    slope += abs(faces[face, i]) * slopes[i, end]
                worst, edge = max(worst, over), z[2] - (over + 1e-6) / slope
                low, high = (
                    (max(low, edge) if slope < 0 else low),
                    (min(high, edge) if slope > 0 else high),
                )
            # The tighter of two bounds is not convex, so a cut may land well inside.
            if worst <= 0 and (index == 0 or worst > -1e-4):
                break
            z[2] = min(max(target, low), high)
        low, high = least, most
        for face in range(len(bounds)):
            room, slope = bounds[face], 0.0
            for i in range(2):
                room -= faces[face, i] * (plant[i, 0] * base[0] + plant[i, 1] * base[1])
                slope += faces[face, i] * plant[i, 2]
            edge = room / slope
            low, high = (
                (max(low, edge) if slope < 0 else low),
                (min(high, edge) if slope > 0 else high),
            )
        wish = _braked(-best[0, 0] * base[0] - best[0, 1] * base[1], base, plant, best_brakes)
        base[2] = min(max(wish, low), high)
        excess += r * (z[2] ** 2 - base[2] ** 2)
        for i in range(2):
            w = noise[i] * (2 * random.random() - 1)
            y[0, i] = plant[i, 0] * z[0] + plant[i, 1] * z[1] + plant[i, 2] * z[2] + w
            y[1, i] = plant[i, 0] * base[0] + plant[i, 1] * base[1] + plant[i, 2] * base[2] + w
            excess += q * (z[i] ** 2 - base[i] ** 2)
        unsafe += abs(y[0, 0]) * np.sqrt(q) > 1 + 1e-9
        for i in range(5):
            for k in range(3):
                sums[i, k] += (z[i] if i < 3 else y[0, i - 3]) * z[k]
        z[0], z[1], base[0], base[1] = y[0, 0], y[0, 1], y[1, 0], y[1, 1]
    return excess / steps if sums.sum() != 0 and not unsafe else np.nan
