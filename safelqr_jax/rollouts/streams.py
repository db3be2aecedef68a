"""Counter-based randomness: each draw is a pure function of (seed, run, stream, index).

The generator is Philox2x32-10 (Salmon, Moraes, Dror and Shaw, 2011), keyed by the seed. Run, stream
and index fill separate bits of its counter, so no two draws share one. It is spelt out here because
XLA can then fuse and vectorise it across runs; the integer parts work on NumPy arrays too.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.learners.policy import Draw
from safelqr_jax.numerics.batch_last import widened
from safelqr_jax.numerics.pytrees import cast
from safelqr_jax.numerics.types import Array, Counter, Number, Pair
from safelqr_jax.numerics.xla import sine_and_cosine
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise

NOISE, COINS, PLANT, FAST_FORWARD = range(4)
DRAWS, SENSOR, SAMPLES = 32, 64, 96
"""Channels."""
MAX_STEPS = 2**38
_INDEX_BITS = 38
_U64, _F32 = np.uint64, np.float32
_WORD, _LOW = _U64(32), _U64(2**32 - 1)


class Source(NamedTuple):
    """Whose randomness it is."""

    seed: Number
    run: Number

    def channel(self, number: Any) -> "Source":
        """A further set of streams, under another key. Channel 0 is the source itself."""
        return self._replace(seed=(self.seed + _U64(number) * _U64(0x85EBCA6B)) & _LOW)

    def entries(self, shape: tuple[int, ...], time: Counter) -> tuple["Source", Counter]:
        """A channel for each entry of a vector, and `time` for each entry and run."""
        time = jnp.broadcast_to(time, shape + self.run.shape)
        return self.channel(widened(np.arange(shape[0]), time.ndim)) if shape else self, time


def run_keys(seed: int, runs: int) -> jax.Array:
    """The keys under which a rollout or an agent meets the runs of `simulate(..., seed=seed)`.

    Args:
        seed: from 0 to 2^32 − 1.
        runs: how many.

    Returns:
        An array of JAX keys. Key i has the θ*, the noise and the dither of run i.

    Examples:
        >>> import safelqr_jax as sl
        >>> sl.run_keys(seed=0, runs=8).shape
        (8,)
    """
    ids = np.arange(checks.whole("runs", runs, 1, checks.MAX_RUNS), dtype=np.uint32)
    data = np.stack([np.full_like(ids, checks.seed(seed)), ids], axis=1)
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


def source_of(key: jax.Array) -> Source:
    """The inverse of `run_keys`. Any other key picks one of the 2^56 pairs of seed and run."""
    data = jax.random.key_data(key)
    if data.shape != (2,):
        data = jax.random.bits(key, (2,), np.uint32)
    spare, run = jnp.divmod(data[1], np.uint32(checks.MAX_RUNS))
    return Source((data[0] ^ spare * np.uint32(0x9E3779B9)).astype(_U64), run.astype(_U64))


def drawn_plant(problem: Problem, source: Source) -> Pair:
    """θ*, uniform on Θ."""

    def drawn(half: int, low: Number, high: Number, first: int = 0) -> Number:
        rank = np.ndim(low) + source.run.ndim
        index = np.arange(first, first + np.size(low), dtype=_U64).reshape(np.shape(low))[()]
        share = uniforms(bits(source, PLANT, widened(index, rank)))[half]
        return widened(low, rank) + widened(high - low, rank) * share

    def more(count: int) -> Number:
        return drawn(0, np.zeros(count), np.ones(count), np.size(problem.a[0]))

    return problem.drawn((drawn(0, *problem.a), drawn(1, *problem.b)), more)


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


def bits(source: Source, stream: int, index: Number) -> Counter:
    """64 bits. Axes of `index` that come before the runs' are kept."""
    seed, run = (_like(each, index) for each in source)
    return philox(seed, (run << _U64(_INDEX_BITS + 2)) + _U64(stream << _INDEX_BITS) + index)


def _like(value: Counter, index: Counter) -> Counter:
    return value[(None,) * (index.ndim - value.ndim)] if value.ndim else value


def uniforms(words: Number) -> Pair:
    """Two float64 uniforms strictly inside (0, 1)."""
    first, second = (half.astype(np.uint32).astype(float) for half in (words >> _WORD, words))
    return (first + 0.5) * 2.0**-32, (second + 0.5) * 2.0**-32


def coin_word(source: Source, time: Counter) -> Counter:
    """The 64 coins from `time` on, lowest bit first."""
    index, shift = time >> _U64(6), time & _U64(63)
    later = bits(source, COINS, index + _U64(1)) << _U64(1) << (_U64(63) - shift)
    return bits(source, COINS, index) >> shift | later


def coin(word: Number, offset: Number, dtype: Any = float) -> Number:
    """±1 from one bit."""
    one = jnp.ones((), dtype)
    return jnp.where((word >> offset) & _U64(1) == 1, one, -one)


def draw(source: Source, time: Counter, sign: Number, *, whole: bool) -> Draw:
    """Only a policy with a law of its own needs the `whole` draw."""
    if not whole:
        return Draw(sign)
    first, second = uniforms(bits(source.channel(DRAWS), NOISE, time))
    return Draw(sign, cast((jax.scipy.special.ndtri(first), second), sign.dtype))


def draw_at(problem: Problem, source: Source, time: Counter, *, whole: bool) -> Draw:
    """For one step at a time."""
    source, time = source.entries(problem.shapes[1], time)
    return draw(source, time, coin(coin_word(source, time), _U64(0)), whole=whole)


def sensor_error(source: Source, time: Counter) -> Number:
    """A standard normal."""
    return _normals(bits(source.channel(SENSOR), NOISE, time))[0]


def noise_pairs(noise: Noise, words: Array) -> Pair:
    """The unit noise of an even step and of the odd one after it, from each word."""
    if noise.is_gaussian:
        return _normals(words)
    even, odd = (noise.quantile(half) for half in uniforms(words))
    return even, odd


def noise_at(noise: Noise, source: Source, time: Counter) -> Number:
    even, odd = noise_pairs(noise, bits(source, NOISE, time >> _U64(1)))
    return jnp.where(time & _U64(1), odd, even)


def _normals(words: Array) -> Pair:
    """Box-Muller in float32. The radius gets 40 bits, so the tails end at 7.5σ; the angle 24."""
    high, low = (words >> _WORD).astype(jnp.uint32), words.astype(jnp.uint32)
    fine = ((low & np.uint32(255)).astype(_F32) + _F32(0.5)) * _F32(2**-8)
    radius = jnp.sqrt(_F32(-2) * jnp.log((high.astype(_F32) + fine) * _F32(2**-32)))
    steps = lax.bitcast_convert_type(low, jnp.int32) >> np.int32(8)
    half = (steps.astype(_F32) + _F32(0.5)) * _F32(math.pi * 2**-24)
    sine, cosine = sine_and_cosine(half)
    return radius * (cosine * cosine - sine * sine), radius * _F32(2) * sine * cosine
