"""Counter-based randomness: each draw is a pure function of (seed, run, stream, index).

The generator is Philox2x32-10 (Salmon, Moraes, Dror and Shaw, 2011), keyed by the seed. Run, stream
and index fill separate bits of its counter, so no two draws share one. It is spelt out here because
XLA can then fuse and vectorise it across runs; the integer parts work on NumPy arrays too.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.problem.noise import Noise
from safelqr_jax.pytrees import Number, Pair, Tree

NOISE, COINS, PLANT, FAST_FORWARD = range(4)
MAX_STEPS = 2**38
_INDEX_BITS = 38
_U64, _F32 = np.uint64, np.float32
_WORD, _LOW = _U64(32), _U64(2**32 - 1)


def philox(key: Number, counter: Number) -> Number:
    """64 random bits for each 64-bit counter."""
    return (_traced_rounds if isinstance(counter, jax.Array) else _rounds)(key, counter)


def _rounds(key: Number, counter: Number) -> Number:
    # Only the lower half of each variable counts. Masking just before the product lets a CPU use
    # its 32-bit multiplier and skip the mask.
    high, low = counter >> _WORD, counter
    for round_ in range(10):
        product = (high & _LOW) * _U64(0xD256D193)
        high, low = (product >> _WORD) ^ low ^ (key + _U64(round_ * 0x9E3779B9)), product
    return (high << _WORD) | (low & _LOW)


_traced_rounds = jax.jit(_rounds)  # traced once for all its uses in a kernel


def bits(seed: Number, run: Number, stream: int, index: Number) -> Number:
    """All arguments but `stream` are uint64."""
    return philox(seed, (run << _U64(_INDEX_BITS + 2)) + _U64(stream << _INDEX_BITS) + index)


def uniforms(words: Number) -> Pair:
    """Two float64 uniforms strictly inside (0, 1)."""
    first, second = (half.astype(np.uint32).astype(float) for half in (words >> _WORD, words))
    return (first + 0.5) * 2.0**-32, (second + 0.5) * 2.0**-32


def coin_word(seed: Number, run: Number, time: Number) -> Number:
    """The 64 coins from `time` on, lowest bit first."""
    index, shift = time >> _U64(6), time & _U64(63)
    later = bits(seed, run, COINS, index + _U64(1)) << _U64(1) << (_U64(63) - shift)
    return bits(seed, run, COINS, index) >> shift | later


def at_time(noise: Noise, seed: Number, run: Number, time: Number, dtype: Any = float) -> Pair:
    """The noise and the coin of single steps. Blocks of steps get the same more cheaply."""
    words = bits(seed, run, NOISE, time >> _U64(1))
    even, odd = decode_noise(noise, encode_noise(noise, words), dtype)
    flip = coin(bits(seed, run, COINS, time >> _U64(6)), time & _U64(63), dtype)
    return jnp.where(time & _U64(1) == 0, even, odd), flip


def coin(word: Number, offset: Number, dtype: Any = float) -> Number:
    """±1 from one bit."""
    one = jnp.ones((), dtype)
    return jnp.where((word >> offset) & _U64(1) == 1, one, -one)


def encode_noise(noise: Noise, words: jax.Array) -> Tree:
    """Two steps of unit noise from each word, in a form that `decode_noise` reads cheaply.

    XLA gives a fused loop one output. The two normals therefore share one 64-bit word, or the
    logarithm and the angle would be computed twice.
    """
    if not noise.is_gaussian:
        return tuple(noise.quantile(half) for half in uniforms(words))
    first, second = (lax.bitcast_convert_type(z, jnp.uint32).astype(_U64) for z in _normals(words))
    return (first << _WORD) | second


def decode_noise(noise: Noise, encoded: Tree, dtype: Any = float) -> Pair:
    """The noise of an even step and of the odd one after it."""
    if noise.is_gaussian:
        halves = (encoded >> _WORD, encoded)
        encoded = [lax.bitcast_convert_type(half.astype(jnp.uint32), _F32) for half in halves]
    return encoded[0].astype(dtype), encoded[1].astype(dtype)


def _normals(words: jax.Array) -> Pair:
    """Box-Muller in float32. The radius gets 40 bits, so the tails end at 7.5σ; the angle 24."""
    high, low = (words >> _WORD).astype(jnp.uint32), words.astype(jnp.uint32)
    fine = ((low & np.uint32(255)).astype(_F32) + _F32(0.5)) * _F32(2**-8)
    radius = jnp.sqrt(_minus_twice_log(high.astype(_F32) + fine))
    steps = lax.bitcast_convert_type(low, jnp.int32) >> np.int32(8)
    half = (steps.astype(_F32) + _F32(0.5)) * _F32(math.pi * 2**-24)
    # XLA's sine is a scalar library call on CPUs; on half the angle, Taylor series reach float32.
    sine, cosine = half * _taylor(half * half, 1, 6), _taylor(half * half, 0, 7)
    return radius * (cosine * cosine - sine * sine), radius * _F32(2) * sine * cosine


def _minus_twice_log(count: jax.Array) -> jax.Array:
    """−2 log(count / 2^32). XLA's logarithm spends half its time on cases that cannot occur."""
    word = lax.bitcast_convert_type(count, jnp.int32)
    offset = word - _F32(math.sqrt(0.5)).view(np.int32)
    mantissa = lax.bitcast_convert_type(word - (offset & np.int32(-(2**23))), _F32)
    # log m = 2 artanh s. In base 2 the last sum holds one product, so that every compilation
    # fuses the same multiply-add and rounds alike.
    s = (mantissa - _F32(1)) / (mantissa + _F32(1))
    series: Any = _F32(-2 / 9 / math.log(2))
    for power in (7, 5, 3, 1):
        series = series * (s * s) + _F32(-2 / power / math.log(2))
    halvings = (np.int32(32) - (offset >> np.int32(23))).astype(_F32)
    return (series * s + halvings) * _F32(2 * math.log(2))


def _taylor(square: jax.Array, first_power: int, terms: int) -> jax.Array:
    total: Any = _F32(0)
    for k in reversed(range(terms)):
        coefficient = _F32((-1) ** k / math.factorial(2 * k + first_power))
        total = coefficient if k == terms - 1 else total * square + coefficient
    return total
