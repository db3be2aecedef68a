"""The safety filter for several states: project, and certify.

Each pass bounds the expected next position over the whole set at the current control. If that is
safe, the control is certified. If not, each face gets a cut from the plant that is worst for it,
and the wanted control is projected onto the cuts. Later passes keep the cuts that bound, and move
them further inwards, so a slow case costs some regret and still ends on a certified control.
Inside an invariant polytope, its gain is the last resort.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.projection import Nearest, nearest_control, reached
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Flag, Number, PerRun, at_most, in_any_run, varying
from safelqr_jax.safety.matrix_region import MatrixRegion, Reach
from safelqr_jax.tensors import product, stored, times, wide

_INWARDS = np.array([5e-5] * 8 + [3e-4, 2e-3, 1e-2, 5e-2, 0.25, 0])
"""In each pass, as a share of the correction, or if that is less, of ten times a face's margin."""
_FRESH_PASSES = 3
"""Their cuts are not kept: they come from a control that is still far off."""


class _Pass(NamedTuple):
    u: Number
    binding: Number
    slack: PerRun
    done: Flag
    certified: Flag


def certified_control(
    problem: Problem,
    region: MatrixRegion,
    metric: Number,
    x: Number,
    wanted: Number,
    target: Number,
) -> tuple[Number, Flag]:
    """`wanted` if it is safe, or else the safe control nearest to `target`; and whether it is safe.

    When no control is, it is one with about the least worst-case violation.
    """
    faces, bounds = problem.limits[0], wide(problem.limits[1], x.ndim)
    reach, first = region.reach(x), problem.saturate(wanted)
    admissible = (first == wanted).all(0)

    @jax.checkpoint
    def one_pass(state: _Pass, index: Number, inwards: Number) -> _Pass:
        excess, normals, margins = _worst(faces, reach, state.u)
        excess -= bounds
        certified = (excess <= 1e-10 * (1 + bounds)).all(0)
        # The first pass only finds where to look: the box or an ellipsoid may be the tighter there.
        accepted = jnp.where(index == 0, admissible, (index > 1) | (region.ellipsoids is None))
        close = certified | (index >= _FRESH_PASSES) & (excess.max(0) <= 1.01 * state.slack)
        done = (
            state.done | accepted & close | (index == len(_INWARDS) - 1) | jnp.isnan(excess).any(0)
        )

        def projected() -> Nearest:
            corrections = times(normals, state.u - target)
            shifts = at_most(10 * margins, jnp.maximum(abs(corrections), excess).max(0)[None])
            room = jnp.where(done[None], 1.0, corrections - excess - inwards * shifts)
            kept = jnp.where((index > _FRESH_PASSES) & ~done[None, None], state.binding, 0.0)
            pivoting = (index >= _FRESH_PASSES) & ~done
            return nearest_control(problem, normals, room, target, metric, kept, pivoting)

        found = lax.cond(
            in_any_run(jnp.any(~done)),
            projected,
            lambda: Nearest(state.u, state.slack, state.binding),
        )
        u = jnp.where(done[None], state.u, found.point)
        return _Pass(u, found.binding, found.slack, done, certified)

    def step(state: _Pass, given: tuple[Number, Number]) -> tuple[_Pass, None]:
        busy = in_any_run(jnp.any(~state.done))
        return lax.cond(busy, one_pass, lambda state, *_: state, state, *given), None

    zero = jnp.zeros(x.shape[1:], x.dtype)
    start = _Pass(
        first,
        jnp.zeros((len(first), len(first) + 2, *zero.shape), x.dtype),
        zero,
        zero > 0,
        zero > 0,
    )
    passes = np.arange(len(_INWARDS)), _INWARDS.astype(x.dtype)
    found = lax.scan(step, varying(start, (x[0], first[0])), passes)[0]
    gain = problem.refuge  # type: ignore[attr-defined]
    if gain is None:
        return found.u, found.certified

    def with_refuge() -> tuple[Number, Flag]:
        refuge = problem.saturate(-times(gain, x))
        taken = (_worst(faces, reach, refuge)[0] <= bounds).all(0) & ~found.certified
        return jnp.where(taken[None], refuge, found.u), found.certified | taken

    needed = in_any_run(jnp.any(~found.certified))
    return lax.cond(needed, with_refuge, lambda: (found.u, found.certified))


def _worst(faces: Number, reach: Callable[[Number], list[Reach]], u: Number) -> tuple[Number, ...]:
    """For each face: a bound on it over the set, that bound's slopes in u, and its margin."""
    ends = []
    for side in (1, -1):
        (value, slopes), *others = (
            (each.margin + side * each.middle, each.margin_slopes + side * each.middle_slopes)
            for each in reach(u)
        )
        for other, other_slopes in others:
            slopes = jnp.where((other < value)[:, None], other_slopes, slopes)
            value = jnp.minimum(value, other)
        ends.append((value, slopes))
    (above, rising), (below, falling) = ends
    twice = stored(Reach(above - below, above + below, rising - falling, rising + falling))
    sides, sizes = faces / 2, abs(faces) / 2
    margins = times(sizes, twice.margin)
    slopes = reached(sides, twice.middle_slopes) + product(sizes, twice.margin_slopes)
    return times(sides, twice.middle) + margins, slopes, margins
