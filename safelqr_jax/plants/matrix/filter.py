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
3. Blend. The largest excess G is convex, so u₀ + s (u₁ − u₀) is safe for s = G₀ / (G₀ − G₁).

For a box of entries and one input, the safe controls are an interval, and u is a clip.

Parts 1 and 2 are one loop over `_SEARCHES`, so that the pass is compiled once. Each search has a
bounded number of passes. The first few of part 1 are nearly always enough, and an accelerator takes
those with no branch (`in_fixed_work`). The move inwards vanishes with the set's margins, so a
learner that knows θ plays the baseline's own map. Lengths are in natural units.
`numerics/projection.py` does the projecting, and `region.py` bounds g.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.projected import Projection, nearest_control
from safelqr_jax.numerics.batch_last import joined, magnitude, times, widened
from safelqr_jax.numerics.loops import where_needed, while_needed
from safelqr_jax.numerics.projection import Rows, moved, no_rows
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import (
    FaceSlopes,
    Flag,
    Inputs,
    Number,
    PerFace,
    PerRun,
    States,
    Tree,
)
from safelqr_jax.numerics.xla import at_least, at_most, in_any_run, varying
from safelqr_jax.plants.matrix.region import MatrixRegion, worst_case
from safelqr_jax.problem.matrix_problem import MatrixProblem

_TOLERANCE = 1e-10
"""The excess that is only rounding, relative to 1 + b."""
_INWARDS = np.array([5e-5] * 10 + [3e-4, 2e-3, 1e-2, 5e-2, 0.25, 0])
"""In each pass of part 1, as a share of the correction, or of ten margins if that is less."""
_HASTE = np.array([0, 0, 1.2, 1.5, 4, 16])
"""For a learner's own control, each of the first passes moves further inwards by so many times the
excess that is left, up to 5% of the margin. That ends a cycle between two cuts at a kink."""
_ONE_INPUT = 3
"""So many of them serve one input, for which Newton's method cannot cycle at a kink."""
_PASSES = 40
"""The most in any search. Part 1 ends with `_INWARDS`."""
_OVERSHOOT = 0.1
"""In part 2, as a share of the excess. It lets Newton's method end inside, not on, the limits."""
_FRESH_PASSES = 3
"""In part 1 their cuts are not kept: they come from a control that is still far off."""
_CLOSE = 0.01
"""Where no control is safe, an excess within this share of the least one is as good."""
_FAR, _NEAR = 1e5, 1e2
"""A wish is pulled in to `_FAR` times the problem's size, so that rounding cannot hide a limit.
That keeps its direction, and any entry within `_NEAR` times that size."""


Cuts: TypeAlias = tuple[PerFace, FaceSlopes, PerFace]
"""g(u), its slopes, and how much of it is the set's margin."""


class Filtered(NamedTuple):
    """`u` is safe if it is `certified`. If not, it is about the least unsafe control."""

    u: Inputs
    certified: Flag
    converged: Flag
    """False if the passes ran out with neither a safe control nor a proof that there is none."""


class _Search(NamedTuple):
    """Whether it is part 1, where it starts, and which of the set's two bounds it may use."""

    projecting: Flag | bool = False
    from_backup: Flag | bool = True
    by_box: Flag | bool = True
    by_cut: Flag | bool = True


_SEARCHES = (
    _Search(projecting=True, from_backup=False),
    _Search(from_backup=False),
    _Search(),
    # The smaller of two bounds is not convex, so its cuts may hide a safe control. Each alone is.
    _Search(by_box=False),
    _Search(by_cut=False),
)
_WITHOUT_CUT = 3
"""So many of those serve a set that is only a box."""


class _Trial(NamedTuple):
    """A control, and its largest excess less the tolerance."""

    u: Inputs
    worst: PerRun

    @property
    def safe(self) -> Flag:
        return self.worst <= 0


class _Found(NamedTuple):
    """u₁, the best control so far, and whether part 2 proved that none is safe."""

    nearest: _Trial
    safest: _Trial
    empty: Flag


class _Pass(NamedTuple):
    """Within a search.

    Attributes:
        u: the control to try next.
        best: the search's result so far.
        kept: the cuts that decided the last projection.
        floor: the least excess that the cuts allow. Above 0, it proves that no control is safe.
        haste: the move inwards by `_HASTE`, so far.
    """

    u: Inputs
    best: _Trial
    kept: Rows
    floor: PerRun
    haste: PerRun
    done: Flag


def certified_control(
    problem: MatrixProblem,
    region: MatrixRegion,
    projection: Projection,
    x: States,
    wanted: Inputs,
    target: Inputs,
    shielding: Flag | bool,
) -> Filtered:
    """`wanted` if it is safe, or else the safe control nearest to `target`."""
    given = problem, region, projection, x, wanted, target, shielding
    if len(wanted) == 1 and region.cut is None and region.terms is None:
        return _Filter(while_needed, *given).clipped()
    if projection.fixed_work:
        return _Filter(while_needed, *given).in_fixed_work()
    return _searched(*given)


@jax.custom_jvp
def _searched(*given: Any) -> Filtered:
    return _Filter(while_needed, *given).result()


@_searched.defjvp
def _searched_jvp(primals: Any, tangents: Any) -> Any:
    """The same, with loops that have a reverse mode."""
    return jax.jvp(lambda *given: _Filter(where_needed, *given).result(), primals, tangents)


class _Filter:
    """At one position, for one run or many. All go on until the last one is done."""

    def __init__(
        self,
        loop: Callable[..., Tree],
        problem: MatrixProblem,
        region: MatrixRegion,
        projection: Projection,
        x: States,
        wanted: Inputs,
        target: Inputs,
        shielding: Flag | bool,
    ) -> None:
        self.hasty = jnp.logical_not(shielding)
        self.loop, self.problem, self.region, self.x = loop, problem, region, x
        self.projection = projection
        self.bounds = widened(problem.limits[1], x.ndim)
        self.tolerance = _TOLERANCE * (1 + self.bounds)
        self.input_units = widened(problem.input_units, x.ndim)
        wanted, self.target = self.pulled_in(wanted), self.pulled_in(target)
        self.first = problem.saturate(wanted)
        self.admissible = (self.first == wanted).all(0)
        self.reaches = [each.reach(x) for each in (region, region.cut) if each is not None]

    def result(self) -> Filtered:
        runs = self.x.shape[1:]
        untried = _Trial(self.first, jnp.ones(runs, self.x.dtype))
        start = self.varying(_Found(untried, untried, jnp.zeros(runs, bool)))
        searches = _SEARCHES[: _WITHOUT_CUT if self.region.cut is None else None]
        nearest, safest, empty = self.loop(
            self.search,
            lambda found: jnp.any(~found.safest.safe),
            start,
            _Search(*np.array(searches).T),
        )
        blending = safest.safe & (nearest.worst > 0) & jnp.isfinite(nearest.worst)
        u = lax.cond(
            in_any_run(jnp.any(blending)),
            lambda: pick(blending, self.blended(safest, nearest), safest.u),
            lambda: safest.u,
        )
        # A position that is not finite has no safe control either.
        return Filtered(u, safest.safe, safest.safe | empty | ~jnp.isfinite(safest.worst))

    def in_fixed_work(self) -> Filtered:
        """The hasty passes of part 1, all of them and with no branch. NaN if they were too few.

        The caller then redoes the step with the full loops, unless the run has diverged.
        """
        search, count = _SEARCHES[0], len(_HASTE) if len(self.first) > 1 else _ONE_INPUT

        def one_pass(state: _Pass, index: Number) -> tuple[_Pass, None]:
            return self.projected(search, *self.tried(search, state, index), index), None

        state = self.first_pass(self.first, jnp.zeros_like(self.admissible))
        state = lax.scan(one_pass, state, np.arange(count), unroll=True)[0]
        best = self.tried(search, state, count)[0].best
        return Filtered(pick(best.safe, best.u, jnp.nan), best.safe, jnp.ones_like(best.safe))

    def clipped(self) -> Filtered:
        """For a box and one input, g is the larger of two lines, so their cuts are exact."""
        one = jnp.ones_like(self.first) * self.input_units
        (at_zero, rising, _), falling = (
            self.excess(0 * one, _Search()),
            self.excess(-one, _Search())[1],
        )
        slopes, room = joined(rising, falling), -joined(at_zero, at_zero)

        def is_safe(u: Inputs) -> Flag:
            return (times(slopes, u) - room <= joined(self.tolerance, self.tolerance)).all(0)

        # These rows are not in opposite pairs, whatever the faces are.
        problem, room_at_target = (
            self.problem.replace(two_sided=False),
            room - times(slopes, self.target),
        )
        nearest = nearest_control(problem, slopes, room_at_target, self.target, self.projection)[0]
        u = pick(self.admissible & is_safe(self.first), self.first, nearest)
        return Filtered(u, is_safe(u), jnp.ones_like(self.admissible))

    def search(self, found: _Found, search: _Search) -> _Found:
        """Part 1, or one try at part 2 for the runs that still lack a safe control."""
        nearest, safest, empty = found
        gain, projecting = self.problem.backup_gain, search.projecting
        backup = (
            jnp.zeros_like(self.first)
            if gain is None
            else self.problem.saturate(-times(gain, self.x))
        )
        start = pick(search.from_backup, backup, nearest.u)
        solved = safest.safe & jnp.logical_not(projecting)
        one_pass, first = functools.partial(self.one_pass, search), self.first_pass(start, solved)
        last = self.loop(one_pass, lambda state: jnp.any(~state.done), first, np.arange(_PASSES))
        # Among unsafe controls, only a clear gain is worth leaving the baseline's own map for.
        better = last.best.safe | ~(last.best.worst >= (1 - _CLOSE) * safest.worst)
        return _Found(
            nearest=pick(projecting, last.best, nearest),
            safest=pick(projecting | better & ~solved, last.best, safest),
            empty=projecting | empty & ~(last.floor <= 0),
        )

    def first_pass(self, u: Inputs, done: Flag) -> _Pass:
        zero = jnp.zeros_like(u[0])
        return self.varying(_Pass(u, _Trial(u, zero + 1), no_rows(u), zero, zero, done))

    def one_pass(self, search: _Search, state: _Pass, index: Number) -> _Pass:
        """Tries `state.u`. Unless that ends the search, the cuts at it give the next control."""
        state, cuts = self.tried(search, state, index)
        going = in_any_run(jnp.any(~state.done))
        return lax.cond(going, lambda: self.projected(search, state, cuts, index), lambda: state)

    def tried(self, search: _Search, state: _Pass, index: Number) -> tuple[_Pass, Cuts]:
        cuts = self.excess(state.u, search)
        trial = _Trial(state.u, (cuts[0] - self.tolerance).max(0))
        # Part 1 ends on its last control, and part 2 on its safest.
        taken = search.projecting | (index == 0) | (trial.worst < state.best.worst)
        best = pick(taken & ~state.done, trial, state.best)
        done = state.done | self.ends(search, index, trial, state.floor)
        return state._replace(best=best, done=done), cuts

    def projected(self, search: _Search, state: _Pass, cuts: Cuts, index: Number) -> _Pass:
        """Each face's cut is  excess + slopes · (u − state.u) ≤ −shift."""
        (excess, slopes, margins), dtype = cuts, self.x.dtype
        projecting, done = search.projecting, state.done
        origin = jnp.where(projecting, self.target, state.u)
        corrections = times(slopes, state.u - origin)
        correction = at_most(jnp.maximum(abs(corrections), excess).max(0)[None], 10 * self.bounds)
        overshoot = jnp.where(projecting, 0.0, _OVERSHOOT * excess.max(0))
        inwards = _at(_INWARDS, index, dtype) * at_most(10 * margins, correction)
        haste = state.haste + _at(_HASTE, index, dtype) * at_least(excess.max(0), 0.0)
        haste = jnp.where(self.hasty & (index < len(_HASTE)), haste, 0.0)
        shifts = jnp.where(
            projecting, inwards + at_most(haste[None], margins / 20), overshoot[None]
        )
        room = pick(done, 1.0, corrections - excess - shifts)  # a finished run has nothing to solve
        # Part 2 needs no nearness, so it uses the metric that is kindest to rounding.
        plain = widened(jnp.diag(self.problem.input_units), self.projection.metric.ndim)
        metric = self.projection.replace(
            metric=jnp.where(projecting, self.projection.metric, plain)
        )
        fresh = jnp.where(self.hasty, len(_HASTE), _FRESH_PASSES)
        keeps = not metric.fixed_work and jnp.logical_not(projecting) | (index >= fresh)

        def if_kept(rows: Callable[[], Rows]) -> Rows:
            # A branch that differs between the runs of a `vmap` would have no reverse mode.
            return lax.cond(
                in_any_run(keeps),
                lambda: pick(keeps, pick(done, 0.0, rows()), state.kept),
                lambda: state.kept,
            )

        kept = if_kept(lambda: moved(state.kept, -overshoot))
        found = nearest_control(self.problem, slopes, room, origin, metric, kept, keeps & ~done)
        # Cuts are kept without the overshoot, and measured from the next pass's origin.
        step = jnp.where(projecting, 0.0, (found.point - origin) / self.input_units)
        kept = if_kept(lambda: moved(found.binding, overshoot, step))
        u, floor = pick(done, (state.u, state.floor), (found.point, found.slack - overshoot))
        return state._replace(u=u, kept=kept, floor=floor, haste=haste)

    def ends(self, search: _Search, index: Number, trial: _Trial, floor: PerRun) -> Flag:
        """Whether a search is over, once the pass of this index has made its trial."""
        # Part 1 does not stop on a wish that had to be saturated. With two bounds, its first cuts
        # only find where to look, since the other bound may be the tighter one there.
        trusted = jnp.where(index == 0, self.admissible, (index > 1) | (self.region.cut is None))
        least_unsafe = (index >= _FRESH_PASSES) & (trial.worst <= (1 + _CLOSE) * floor)
        first_part = trusted & (trial.safe | least_unsafe) | (index == len(_INWARDS) - 1)
        second_part = trial.safe | (floor > 0) | (index == _PASSES - 1)
        return jnp.where(search.projecting, first_part, second_part) | jnp.isnan(trial.worst)

    def excess(self, u: Inputs, search: _Search) -> Cuts:
        faces, bounds = self.problem.limits[0], [reach(u) for reach in self.reaches]
        values, slopes, margins = worst_case(faces, bounds, search.by_box, search.by_cut)
        return values - self.bounds, slopes, margins

    def blended(self, safe: _Trial, nearest: _Trial) -> Inputs:
        """Part 3. Its result is checked like any other, and gives way to u₀ if it fails."""
        rise = nearest.worst - safe.worst
        # Stopping just short leaves room for rounding.
        share = (1 - _CLOSE) * -safe.worst / jnp.where(rise > 0, rise, 1.0)
        u = safe.u + share[None] * (nearest.u - safe.u)
        return pick((self.excess(u, _Search())[0] <= self.tolerance).all(0), u, safe.u)

    def pulled_in(self, u: Inputs) -> Inputs:
        """See `_FAR`."""
        size = jnp.maximum(jnp.maximum(self.problem.size(self.x), self.bounds.min()), 1)
        units = self.input_units * size[None]
        relative = at_most(magnitude(u) / units, 1e300)
        shrinking = _FAR / jnp.maximum(relative.max(0), _FAR)[None]
        pulled = jnp.maximum(relative * shrinking, at_most(relative, _NEAR))
        return jnp.where(pulled < relative, jnp.sign(u) * pulled * units, u)

    def varying(self, state: Tree) -> Tree:
        return varying(state, (self.x[0], self.first[0]))


def _at(table: np.ndarray, index: Number, dtype: Any) -> Number:
    """0 past its end."""
    return jnp.asarray(table, dtype).at[index].get(mode="fill", fill_value=0)
