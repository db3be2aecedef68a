"""Where a closed loop goes and where it bends: what quadrature must know before it lays a mesh.

A loop maps positions x to moves. Nothing here is trusted for an answer: `chain` measures the error
that a poor guess leaves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.numerics.xla import constant
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.noise import GAUSSIAN_REACH

Loop = Callable[[Number], Move]

_DISTANCES = 2 * np.sinh(np.linspace(0, 20.5, 160))
_HEIGHT = 48.0
"""The support ends where the chance of a visit has fallen by the factor exp(−_HEIGHT)."""
_SHALLOW, _DOWNHILL, _GROWTH, _FARTHEST = 1.5, 6.0, 30.0, 3e4
_SECTIONS = 16


class Extent(NamedTuple):
    """The positions that a loop visits. Pairs are (below the origin, above it)."""

    ends: jax.Array
    escapes: jax.Array
    """Whether a run that passes this end is gone for good."""
    settles: jax.Array
    explodes: jax.Array
    """Whether runs grow past a million noise widths within the horizon, with no ridge to cross."""
    x: jax.Array
    depth: jax.Array
    """At each of the rising positions `x`, about −log of the density over its peak."""


class Kinks(NamedTuple):
    """The sharpest bends of a loop. A slot that found none has no strength, and lies at the end."""

    x: jax.Array
    strength: jax.Array
    """From 0 to 1: the change of slope over the slopes on both sides."""
    jumps: jax.Array
    overflow: jax.Array
    """Whether the loop has more changes of regime than there are slots."""


def extent(aims: Callable[[jax.Array], jax.Array], steps: jax.Array, reach: jax.Array) -> Extent:
    """`aims(x)` has a row of expected next positions for each of some equally likely loops.

    With Y their mean, the long-run density is about exp(−V) for V' = x − Y(Y(x)). That is exact for
    a linear loop of either sign and, in the limit of small steps, for any drift. Noise that can
    `reach` further than a Gaussian extends the support.
    """
    height = _HEIGHT * jnp.maximum(reach / GAUSSIAN_REACH, 1) ** 2
    distance = constant(_DISTANCES, steps.dtype)
    outward = jnp.array([[-1.0], [1.0]], steps.dtype)
    x = outward * distance[None]
    once = aims(x)
    twice = jnp.mean(aims(jnp.mean(once, axis=0)), axis=0)
    rounding = 4 * jnp.finfo(steps.dtype).eps * distance[None]
    pull = outward * (x - twice) / (1 + jnp.var(once, axis=0))
    pull = jnp.where(abs(pull) > rounding, pull, 0.0)

    def integral(values: jax.Array) -> jax.Array:
        cells = (values[:, 1:] + values[:, :-1]) / 2 * jnp.diff(distance)[None]
        return jnp.pad(jnp.cumsum(cells, axis=1), ((0, 0), (1, 0)))

    def first(passed: jax.Array) -> jax.Array:
        return jnp.min(jnp.where(passed, distance[None], jnp.inf), axis=1)

    potential = integral(pull)
    rise = potential - lax.cummin(potential, axis=1)
    walled = first(rise > height)
    # Even with the largest noise on every step, a run gets only so far in its time.
    speed = jnp.maximum(-pull / 2, 0) + jnp.sqrt(2 * height / steps)
    in_time = first(integral(1 / speed) > steps)
    gone = first(lax.cummax(potential, axis=1) - potential > _DOWNHILL)
    # An escape is a rare crossing of a ridge. A loop without one simply grows, and is followed.
    open_ = jnp.isinf(walled)
    escapes = open_ & (jnp.max(rise, axis=1) > _SHALLOW) & (in_time > _GROWTH * gone)
    followed = jnp.minimum(
        in_time, jnp.where(open_, jnp.maximum(_GROWTH * gone, _FARTHEST), walled)
    )
    ends = jnp.where(escapes, gone, jnp.minimum(followed, distance[-1]))
    inside = distance[None] <= ends[:, None]
    lowest = jnp.min(jnp.where(inside & ~(escapes[:, None] & (pull < 0)), potential, 0.0))
    depth = jnp.clip(abs(potential - lowest), 0, _HEIGHT)
    return Extent(
        outward[:, 0] * ends,
        escapes,
        jnp.all(~open_ | escapes),
        jnp.any(open_ & ~escapes & jnp.isfinite(gone) & (in_time > 1e6)),
        *(jnp.concatenate([each[0, :0:-1], each[1]]) for each in (x, depth)),
    )


def kinks(loop: Loop, low: jax.Array, high: jax.Array, slots: int) -> Kinks:
    """Zooms in on the cells where the control is furthest from a line, or the regime changes."""
    dtype = low.dtype
    cuts = jnp.linspace(0, 1, _SECTIONS + 1, dtype=dtype)
    # Sections of a cell must stay well apart in floating point.
    rounds = 9 if dtype == jnp.float64 else 3

    def sloped(x: jax.Array) -> tuple[Move, jax.Array]:
        move, slope = jax.jvp(loop, (x,), (jnp.ones_like(x),))
        return move, slope.u

    def zoom(carry: Pair, fine: jax.Array) -> tuple[Pair, jax.Array]:
        x = carry[0][:, None] + (carry[1] - carry[0])[:, None] * cuts[None]
        move, slope = lax.stop_gradient(sloped(x))
        rise, run = jnp.diff(move.u), jnp.diff(x)
        bend = abs(rise - slope[:, 1:] * run) + abs(rise - slope[:, :-1] * run)
        changes = move.regime[:, 1:] != move.regime[:, :-1]
        # Where a loop runs almost along a threshold, rounding makes one change look like many.
        changes &= ~fine | (jnp.cumsum(changes, axis=1) == 1)
        score = jnp.where(changes, jnp.inf, jnp.nan_to_num(bend) / (1 + abs(x[:, 1:])))
        best = lax.top_k(score.ravel().astype(jnp.float32), slots)[1]
        return (x[:, :-1].ravel()[best], x[:, 1:].ravel()[best]), jnp.sum(changes)

    edges = jnp.sinh(jnp.linspace(jnp.arcsinh(low), jnp.arcsinh(high), slots + 1))
    (left, right), changes = lax.scan(zoom, (edges[:-1], edges[1:]), jnp.arange(rounds) > 3)
    gap = jnp.sqrt(jnp.finfo(dtype).eps) * (1 + abs(left))
    sides = jnp.stack([left - gap, right + gap])
    move, slope = sloped(sides)
    u, slope = lax.stop_gradient((move.u, slope))
    steepness = jnp.sum(abs(slope), axis=0) + jnp.finfo(dtype).tiny
    bend = slope[1] - slope[0]
    jumps = abs(u[1] - u[0]) > 4 * steepness * (sides[1] - sides[0]) + gap * abs(u[0])
    strength = jnp.where(jumps, 1.0, jnp.nan_to_num(abs(bend) / steepness))
    sharp = ~jumps & (strength > 1e-4)
    # A kink moves with the parameters. First derivatives do not feel that, but second ones do.
    shift = (move.u[0] - move.u[1]) / jnp.where(sharp, bend, jnp.inf)
    x = (left + right) / 2 + (shift - lax.stop_gradient(shift))
    # Spare slots follow rounding errors, and so may end beside a kink that another has found.
    repeats = jnp.any(jnp.tril(abs(left[:, None] - left[None]) < 4 * gap[:, None], -1), axis=1)
    real = (sharp | jumps) & ~repeats
    x = jnp.where(real | (move.regime[0] != move.regime[1]) & ~repeats, x, high)
    return Kinks(x, strength * real, jnp.any(jumps), jnp.max(changes) > slots)
