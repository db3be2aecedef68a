"""The rivals' epoch as a hand-written CUDA kernel, with a thread for each run.

It draws the noise and the coins of `simulate` at seed 0 by a Philox of its own, so the two can be
compared run by run. With NUMBA_ENABLE_CUDASIM=1 it runs in Numba's simulator.
"""

import math
from typing import Any

import numpy as np
from numba import cuda
from rivals import HIGH, LOW, Q, R

# numba-cuda 0.30 still looks for this alias, which NumPy 2.5 has dropped.
vars(np).setdefault("row_stack", np.vstack)

_THREADS = 128
_U64, _F32 = np.uint64, np.float32
_HALF, _LOWER = _U64(32), _U64(2**32 - 1)
_NOISE, _COINS = 0, 1


@cuda.jit(device=True)
def _philox(run: int, stream: int, index: int) -> tuple[Any, Any]:
    """Philox2x32-10 under the key 0, as its high and its low word."""
    counter = _U64((run << 40) + (stream << 38) + index)
    high, low = counter >> _HALF, counter & _LOWER
    for round_ in range(10):
        product = high * _U64(0xD256D193)
        high, low = (
            ((product >> _HALF) ^ low ^ _U64(round_ * 0x9E3779B9)) & _LOWER,
            product & _LOWER,
        )
    return high, low


@cuda.jit(device=True, fastmath=True)
def _normals(run: int, pair: int) -> tuple[Any, Any]:
    """Box-Muller in float32, for an even step and the next."""
    high, low = _philox(run, _NOISE, pair)
    share = (_F32(high) + (_F32(low & _U64(255)) + _F32(0.5)) * _F32(2**-8)) * _F32(2**-32)
    radius = math.sqrt(max(_F32(-2) * math.log(share), _F32(0)))
    turn = _F32(low >> _U64(8)) - _F32(low >> _U64(31)) * _F32(2**24) + _F32(0.5)
    angle = turn * _F32(math.pi * 2**-23)
    return radius * math.cos(angle), radius * math.sin(angle)


@cuda.jit(fastmath=True)
def _kernel(state: Any, parameters: Any, start: int, steps: int, dither: float) -> None:
    run = cuda.grid(1)
    if run >= state.shape[1]:
        return
    a, b, best, gain = (
        parameters[0, run],
        parameters[1, run],
        parameters[2, run],
        parameters[3, run],
    )
    a_low, a_high = parameters[4, run], parameters[5, run]
    weak, strong, inverse = 1 / parameters[6, run], 1 / parameters[7, run], 1 / b
    middle = 1 / (parameters[6, run] + parameters[7, run])
    x, base = state[0, run], state[1, run]
    xx = xu = uu = xy = uy = excess = 0.0
    changed = infeasible = unsafe = 0
    even, odd = _normals(run, start >> 1)
    for time in range(start, start + steps):
        if not time & 1:
            even, odd = _normals(run, time >> 1)
        w = np.float64(odd if time & 1 else even)
        if dither:
            high, low = _philox(run, _COINS, time >> 6)
            heads = ((high << _HALF | low) >> _U64(time & 63)) & _U64(1)
            u = (dither if heads else -dither) - x
        else:
            above, below = HIGH - max(a_low * x, a_high * x), LOW - min(a_low * x, a_high * x)
            upper, lower = min(above * weak, above * strong), max(below * weak, below * strong)
            u = max(min(-gain * x, upper), lower)
            if lower > upper:
                u, infeasible = (LOW + HIGH - (a_low + a_high) * x) * middle, infeasible + 1
            changed += u != -gain * x
        y, aim = a * x + b * u, max(min((a - b * best) * base, HIGH), LOW)
        paired, following = (aim - a * base) * inverse, y + w
        xx, xu, uu = xx + x * x, xu + x * u, uu + u * u
        xy, uy = xy + x * following, uy + u * following
        excess += Q * (x * x - base * base) + R * (u * u - paired * paired)
        unsafe += y > HIGH + 1e-9 or y < LOW - 1e-9
        x, base = following, aim + w
    state[0, run], state[1, run] = x, base
    totals = xx, xu, uu, xy, uy, excess, float(changed), float(infeasible), float(unsafe)
    for row in range(len(totals)):
        state[2 + row, run] += totals[row]


def on_card(array: np.ndarray) -> Any:
    return cuda.to_device(array)


def cuda_epoch(state: Any, parameters: Any, steps: int, dither: float, start: int) -> Any:
    """A `rivals.Epoch` on arrays that are `on_card`. It returns once the kernel has ended."""
    runs = state.shape[1]
    threads = min(_THREADS, runs)
    _kernel[-(-runs // threads), threads](state, parameters, start, steps, dither)
    cuda.synchronize()
    return state
