"""The safety filter for several states: the control nearest to a target that is safe for a set.

For each face f of the limits, with the bound b, a control u has the excess

    g(u) = max over the set of f (A x + B u) − b,

which is convex in u. The control is safe if no excess is positive. The filter has three parts.

1. Project. Each pass bounds g at the current u. If that is not safe, each face gets a cut, the
   tangent of g, and the target is projected onto the cuts, moved a little inwards. Nearly every
   step ends here, on a control u₁ that is certified.
2. If not, find any safe u₀. The same passes project the last control instead of the target, which
   is Newton's method for g ≤ 0. They end on a safe control, or on cuts that prove there is none.
   They start from u₁, and then from the backup gain's control, which is safe inside its polytope.
3. Blend. By convexity, u₀ + s (u₁ − u₀) is safe for s = g(u₀) / (g(u₀) − g(u₁)).

Each part has a fixed number of passes. The move inwards vanishes with the set's margins, so a
learner that knows θ plays the baseline's own map. Lengths are in natural units.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.projected import face_slopes, nearest_control
from safelqr_jax.numerics.batch_last import magnitude, product, times, widened
from safelqr_jax.numerics.loops import where_needed, while_needed
from safelqr_jax.numerics.projection import Nearest, Rows, moved, no_rows
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import (
    FaceSlopes,
    Flag,
    Inputs,
    Metric,
    Number,
    PerFace,
    PerRun,
    States,
    Tree,
)
from safelqr_jax.numerics.xla import at_most, in_any_run, materialised, varying
from safelqr_jax.plants.matrix.region import MatrixRegion, Reach
from safelqr_jax.problem.matrix_problem import MatrixProblem

_TOLERANCE = 1e-10
"""The excess that is only rounding, relative to 1 + b."""
_INWARDS = np.array([5e-5] * 8 + [3e-4, 2e-3, 1e-2, 5e-2, 0.25, 0])
"""In each pass of part 1, as a share of the correction, or of ten margins if that is less."""
_PASSES = 40
"""The most in any search. Part 1 ends with `_INWARDS`."""
_OVERSHOOT = 0.1
"""In part 2, as a share of the excess. It lets Newton's method end inside, not on, the limits."""
_FRESH_PASSES = 3
"""In part 1 their cuts are not kept: they come from a control that is still far off."""
_FAR, _NEAR = 1e5, 1e2
"""A wish is pulled in to `_FAR` times the problem's size, so that rounding cannot hide a limit.
That keeps its direction, and any entry within `_NEAR` times that size."""


class Filtered(NamedTuple):
    """`u` is safe if it is `certified`. If not, it is about the least unsafe control."""

    u: Inputs
    certified: Flag
    converged: Flag
    """False if the passes ran out with neither a safe control nor a proof that there is none."""


class _Search(NamedTuple):
    """Which part it serves, where it starts, and which of the set's two bounds it may use."""

    projecting: Flag | bool = False
    from_backup: Flag | bool = True
    by_box: Flag | bool = True
    by_ellipsoids: Flag | bool = True


_SEARCHES = (_Search(projecting=True, from_backup=False), _Search(from_backup=False), _Search())
_BY_EACH_BOUND = (_Search(by_box=False), _Search(by_ellipsoids=False))
"""The smaller of two bounds is not convex, so its cuts may hide a safe control. Each alone is."""


class _Trial(NamedTuple):
    u: Inputs
    excess: PerFace
    """For each face, less the tolerance."""

    @property
    def worst(self) -> PerRun:
        return self.excess.max(0)


class _Pass(NamedTuple):
    """`kept` are cuts that bound before, and `floor` is the least excess that the cuts allow."""

    u: Inputs
    best: _Trial
    kept: Rows
    floor: PerRun
    done: Flag


def _filtered(
    loop: Callable[..., Tree],
    problem: MatrixProblem,
    region: MatrixRegion,
    metric: Metric,
    x: States,
    wanted: Inputs,
    target: Inputs,
) -> Filtered:
    """`wanted` if it is safe, or else the safe control nearest to `target` in the `metric`."""
    wanted, target = _pulled_in(problem, x, wanted), _pulled_in(problem, x, target)
    first, no = problem.saturate(wanted), jnp.zeros(x.shape[1:], bool)
    blank = _Trial(first, jnp.ones((len(problem.limits[1]), *no.shape), x.dtype))
    admissible = (first == wanted).all(0)
    gain = problem.backup_gain
    backup = jnp.zeros_like(first) if gain is None else problem.saturate(-times(gain, x))
    passes = functools.partial(_passes, loop, problem, region, metric, x, target, admissible)

    def search(found: tuple[_Trial, _Trial, Flag], which: _Search) -> tuple[_Trial, _Trial, Flag]:
        nearest, safest, disproved = found
        start = pick(which.from_backup, backup, nearest.u)
        solved = (safest.worst <= 0) & ~which.projecting
        last = passes(which, nearest._replace(u=start), solved)
        # Among unsafe controls, only a clear gain is worth leaving the baseline's own map for.
        better = (last.best.worst <= 0) | ~(last.best.worst >= 0.99 * safest.worst)
        return (
            pick(which.projecting, last.best, nearest),
            pick(which.projecting | better & ~solved, last.best, safest),
            which.projecting | disproved & ~(last.floor <= 0),
        )

    def needed(found: tuple[_Trial, _Trial, Flag]) -> Flag:
        return jnp.any(~(found[1].worst <= 0))

    searches = _SEARCHES if region.ellipsoids is None else _SEARCHES + _BY_EACH_BOUND
    start = varying((blank, blank, no), (x[0], first[0]))
    nearest, safest, disproved = loop(search, needed, start, _Search(*np.array(searches).T))
    certified = safest.worst <= 0
    blending = certified & (nearest.worst > 0) & jnp.isfinite(nearest.worst)

    def blended() -> Inputs:
        u = _blended(problem, safest, nearest)
        values = _worst_case(problem.limits[0], region.reach(x)(u), _Search())[0]
        excess = values - widened(problem.limits[1], x.ndim)
        return pick(blending & (excess <= _tolerance(problem, excess)).all(0), u, safest.u)

    u = lax.cond(in_any_run(jnp.any(blending)), blended, lambda: safest.u)
    return Filtered(u, certified, certified | disproved | ~jnp.isfinite(safest.worst))


@jax.custom_jvp
def certified_control(*arguments: Any) -> Filtered:
    """`_filtered` with loops that stop early."""
    return _filtered(while_needed, *arguments)


@certified_control.defjvp
def _certified_control_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_filtered, where_needed), primals, tangents)


def _passes(
    loop: Callable[..., Tree],
    problem: MatrixProblem,
    region: MatrixRegion,
    metric: Metric,
    x: States,
    target: Inputs,
    admissible: Flag,
    which: _Search,
    start: _Trial,
    done: Flag,
) -> _Pass:
    """One search, for the runs that are not `done`."""
    faces, bounds = problem.limits[0], widened(problem.limits[1], x.ndim)
    reach, projecting = region.reach(x), which.projecting
    # Part 2 needs no nearness, so it uses the metric that is kindest to rounding.
    metric = jnp.where(projecting, metric, widened(jnp.diag(problem.input_units), metric.ndim))

    def one_pass(state: _Pass, given: tuple[Number, Number]) -> _Pass:
        index, inwards = given
        values, normals, margins = _worst_case(faces, reach(state.u), which)
        excess = values - bounds
        trial = _Trial(state.u, excess - _tolerance(problem, excess))
        taken = projecting | (index == 0) | (trial.worst < state.best.worst)
        best = pick(taken & ~state.done, trial, state.best)

        safe = trial.worst <= 0
        # The first pass only finds where to look: the box or an ellipsoid may be the tighter there.
        trusted = jnp.where(index == 0, admissible, (index > 1) | (region.ellipsoids is None))
        least_unsafe = (index >= _FRESH_PASSES) & (trial.worst <= 1.01 * state.floor)
        ended = jnp.where(projecting, trusted & (safe | least_unsafe), safe | (state.floor > 0))
        last = index == jnp.where(projecting, len(_INWARDS), _PASSES) - 1
        done = state.done | ended | last | jnp.isnan(trial.worst)

        origin = jnp.where(projecting, target, state.u)
        corrections = times(normals, state.u - origin)
        size = at_most(jnp.maximum(abs(corrections), excess).max(0)[None], 10 * bounds)
        overshoot = jnp.where(projecting, 0.0, _OVERSHOOT * trial.worst)
        shifts = jnp.where(projecting, inwards * at_most(10 * margins, size), overshoot[None])
        room = jnp.where(done[None], 1.0, corrections - excess - shifts)
        keeping = ~done & (~projecting | (index >= _FRESH_PASSES))

        def projected() -> Nearest:
            kept = jnp.where(keeping[None, None], moved(state.kept, -overshoot), 0.0)
            found = nearest_control(problem, normals, room, origin, metric, kept, keeping)
            step = jnp.where(
                projecting, 0.0, (found.point - origin) / widened(problem.input_units, x.ndim)
            )
            return found._replace(binding=moved(found.binding, overshoot, step))

        idle = Nearest(state.u, state.floor, state.kept)
        found = lax.cond(in_any_run(jnp.any(~done)), projected, lambda: idle)
        kept = jnp.where(keeping[None, None], found.binding, 0.0)
        floor = found.slack - overshoot
        u, floor = pick(done, (state.u, state.floor), (found.point, floor))
        return _Pass(u, best, kept, floor, done)

    state = _Pass(start.u, start, no_rows(start.u), jnp.zeros_like(start.worst), done)
    schedule = np.arange(_PASSES), np.resize(_INWARDS, _PASSES).astype(x.dtype)
    state = varying(state, (x[0], start.u[0]))
    return loop(one_pass, lambda state: jnp.any(~state.done), state, schedule)


def _blended(problem: MatrixProblem, safe: _Trial, nearest: _Trial) -> Inputs:
    """As far from the `safe` control towards the `nearest` one as convexity proves safe."""
    broken = nearest.excess > 0
    gaps = jnp.where(broken, nearest.excess - jnp.minimum(safe.excess, 0), 1.0)
    room = jnp.maximum(-safe.excess - _tolerance(problem, gaps), 0)
    share = jnp.where(broken, room / gaps, 1.0).min(0)
    return safe.u + share[None] * (nearest.u - safe.u)


def _tolerance(problem: MatrixProblem, excess: PerFace) -> Number:
    return _TOLERANCE * (1 + widened(problem.limits[1], excess.ndim))


def _pulled_in(problem: MatrixProblem, x: States, u: Inputs) -> Inputs:
    size = jnp.maximum(jnp.maximum(problem.size(x), problem.limits[1].min()), 1)
    units = widened(problem.input_units, u.ndim) * size[None]
    relative = at_most(magnitude(u) / units, 1e300)
    shrinking = _FAR / jnp.maximum(relative.max(0), _FAR)[None]
    pulled = jnp.maximum(relative * shrinking, at_most(relative, _NEAR))
    return jnp.where(pulled < relative, jnp.sign(u) * pulled * units, u)


def _worst_case(
    faces: Number, bounds: list[Reach], which: _Search
) -> tuple[PerFace, FaceSlopes, PerFace]:
    """For each face: a bound on it over the set, that bound's slopes in u, and its margin."""
    ends = []
    for side in (1, -1):
        (value, slopes), *others = (
            (each.margin + side * each.middle, each.margin_slopes + side * each.middle_slopes)
            for each in bounds
        )
        for other, other_slopes in others:
            tighter = which.by_ellipsoids & ((other < value) | jnp.logical_not(which.by_box))
            slopes = jnp.where(tighter[:, None], other_slopes, slopes)
            value = jnp.where(tighter, other, value)
        ends.append((value, slopes))
    (above, rising), (below, falling) = ends
    twice = materialised(Reach(above - below, above + below, rising - falling, rising + falling))
    sides, sizes = faces / 2, abs(faces) / 2
    margins = times(sizes, twice.margin)
    slopes = face_slopes(sides, twice.middle_slopes) + product(sizes, twice.margin_slopes)
    return times(sides, twice.middle) + margins, slopes, margins
