"""The safety filter for several states: the control nearest to a target that is safe for a set.

For each face f of the limits, with the bound b, a control u has the excess

    g(u) = max over the set of f (A x + B u) − b,

which is convex in u. Its margin is what the set adds to the value at its centre. The control is
safe if no excess is positive, and admissible if it is within the actuator's range. The target is
the wanted control, or 0 under the paper's rule. For a shield, someone else wanted it. Every pass
does the same:

    try u:      it is the answer if it is safe
    cut:        at u, each face gets the tangent  g(u) + g'(u) (v − u) ≤ −depth
    project:    the next u is the admissible v within the cuts that is nearest to an origin

A tangent lies below g, so the cuts alone would approach the safe controls from outside and never
arrive. The depth moves them inside. Three phases choose the origin, the depth and the cuts to keep:

1. `_approach` projects the target on the newest cuts alone. Nearly every step ends here.
2. `_refine` keeps the cuts that bind, so that it cannot cycle: the cutting-plane method.
3. `_restore` gives up the target, and ends on any safe control or a proof that there is none.

An accelerator takes the first phase with no branch. With one input and a box of entries no pass is
needed. The depth vanishes with the set's margins, so a learner that knows θ plays the baseline's
own map. Lengths are in natural units. `region.py` bounds g, and `numerics/projection.py` projects.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.projected import Projection, given_cuts, nearest_control, screened
from safelqr_jax.numerics.batch_last import joined, magnitude, times, widened
from safelqr_jax.numerics.loops import where_needed, while_needed
from safelqr_jax.numerics.projection import Rows, moved, no_rows
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Flag, Inputs, Metric, Number, PerFace, PerRun, States, Tree
from safelqr_jax.numerics.xla import at_least, at_most, in_any_run, varying
from safelqr_jax.plants.matrix.region import Bounds, MatrixRegion, WorstCase
from safelqr_jax.problem.matrix_problem import MatrixProblem

_TOLERANCE = 1e-10
"""The excess that is only rounding, relative to 1 + b."""
_DEPTH, _MOST_DEPTH = 5e-5, 0.05
"""The usual depth of a cut and the most that `_approach` adds, as shares of the set's margin."""
_DEEPENING = np.array([0, 0, 1.2, 1.5, 4, 16])
"""In each pass of `_approach`, the depth grows by so many times the excess that is left."""
_OVERSHOOT = 0.1
"""The depth in `_restore`, as a share of the excess."""
_SETTLED = 0.01
"""`_refine` gives up when its excess is within this share of the least that the cuts allow."""
_FAR, _NEAR = 1e5, 1e2
"""In sizes of the problem: see `_pulled_in`."""


class Filtered(NamedTuple):
    """`u` is safe if it is `certified`. If not, it is about the least unsafe control."""

    u: Inputs
    certified: Flag
    converged: Flag
    """False if the passes ran out with neither a safe control nor a proof that there is none."""


class _Step(NamedTuple):
    """What is fixed during one step, for one run or many. All go on until the last one is done.

    Attributes:
        first: the wish, saturated. It is `admissible` if that did not change it.
        excess: g and its slopes at a control, by some of the set's bounds.
        convex: whether the set has a single bound. The smaller of two is not convex.
    """

    problem: MatrixProblem
    projection: Projection
    target: Inputs
    first: Inputs
    admissible: Flag
    shielding: Flag | bool
    limits: PerFace
    excess: Callable[[Inputs, Bounds], WorstCase]
    convex: bool


class _Search(NamedTuple):
    """The state of a phase.

    Attributes:
        u: the control to try next, or the answer if it is `safe`.
        origin, depth: of the last projection.
        binding: the cuts that decided it.
        slack: by how much its cuts had to be loosened to leave any control.
        hopeless: the phase has given up.
        over: it is safe or hopeless, or has had all its passes.
    """

    u: Inputs
    origin: Inputs
    depth: PerRun
    binding: Rows
    slack: PerRun
    safe: Flag
    hopeless: Flag
    over: Flag


class _Aim(NamedTuple):
    """A phase's choice for one projection. `depths` are each face's, and `depth` is remembered."""

    origin: Inputs
    metric: Metric
    depths: PerFace
    depth: PerRun
    kept: Rows
    hopeless: Flag


def _approach(step: _Step, search: _Search, cuts: WorstCase, index: Number) -> _Aim:
    """The target, on the newest cuts alone. That is quick, since it needs no exact active set.

    It can cycle between two cuts where an input changes its sign. Deeper cuts end that, but leave
    the control further from the target than it need be, so a shield does without them.
    """
    growth = jnp.where(step.shielding, 0, jnp.asarray(_DEEPENING, search.u.dtype)[index])
    depth = search.depth + growth * at_least(cuts.value.max(0), 0.0)
    depths = _least_depths(step, cuts) + at_most(depth[None], _MOST_DEPTH * cuts.margin)
    kept = jnp.zeros_like(search.binding)
    return _Aim(step.target, step.projection.metric, depths, depth, kept, search.hopeless)


def _refine(step: _Step, search: _Search, cuts: WorstCase, index: Number) -> _Aim:
    """The target, on the newest cuts and the binding ones. So each pass ends further from it.

    Where the cuts conflict, it tends to the least unsafe control, and gives up once it is there.
    """
    there = cuts.value.max(0) <= (1 + _SETTLED) * search.slack
    depths = _least_depths(step, cuts)
    return _Aim(step.target, step.projection.metric, depths, search.depth, search.binding, there)


def _restore(step: _Step, search: _Search, cuts: WorstCase, index: Number) -> _Aim:
    """The last control itself, which is Newton's method for g ≤ 0.

    All cuts have one depth. If they conflict by more than that, then no control is safe.
    """
    depth, units = _OVERSHOOT * cuts.value.max(0), step.problem.input_units
    moves = (search.u - search.origin) / widened(units, search.u.ndim)
    kept = moved(search.binding, search.depth - depth, moves)
    # Nearness no longer matters, so this is the metric that is kindest to rounding.
    metric = widened(jnp.diag(units), search.u.ndim + 1) + jnp.zeros_like(step.projection.metric)
    depths = jnp.broadcast_to(depth[None], cuts.value.shape)
    return _Aim(search.u, metric, depths, depth, kept, search.slack > search.depth)


def _least_depths(step: _Step, cuts: WorstCase) -> PerFace:
    """A far control has a huge margin, which says nothing about the answer's."""
    return _DEPTH * at_most(cuts.margin, step.limits)


class _Phase(NamedTuple):
    rule: Number
    passes: Number
    bounds: Bounds = Bounds()


_RULES, (_APPROACH, _REFINE, _RESTORE) = (_approach, _refine, _restore), range(3)
_PHASES = (
    _Phase(_APPROACH, len(_DEEPENING)),
    _Phase(_REFINE, 16),
    _Phase(_RESTORE, 40),
    # The cuts of the smaller of two bounds may hide a safe control. Each bound alone is convex.
    _Phase(_RESTORE, 40, Bounds(box=False)),
    _Phase(_RESTORE, 40, Bounds(second=False)),
)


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

    def search() -> Filtered:
        if len(wanted) == 1 and region.second is None and region.terms is None:
            return _clipped(_step(*given))
        return _in_fixed_work(_step(*given)) if projection.fixed_work else _searched(*given)

    def is_safe() -> Flag:
        """By a bound on every face that is quicker than g, and never below it."""
        faces, bounds = problem.limits
        holds = region.by_rows(faces, x)(wanted, Bounds()).value <= widened(bounds, x.ndim)
        unchanged = _pulled_in(problem.saturate(wanted), _units(problem, x)) == wanted
        return holds.all(0) & unchanged.all(0)

    yes = jnp.ones(x.shape[1:], bool)
    return screened(problem, projection, is_safe, Filtered(wanted, yes, yes), search)


@jax.custom_jvp
def _searched(*given: Any) -> Filtered:
    return _all_phases(_step(*given), while_needed)


@_searched.defjvp
def _searched_jvp(primals: Any, tangents: Any) -> Any:
    """The same, with loops that have a reverse mode. It keeps the step's inputs alone."""
    replayed = jax.checkpoint(lambda *given: _all_phases(_step(*given), where_needed))
    return jax.jvp(replayed, primals, tangents)


def _all_phases(step: _Step, loop: Callable[..., Tree]) -> Filtered:
    """They are one loop, so that the pass is compiled once."""
    phases = [each for each in _PHASES if not step.convex or all(each.bounds)]

    def one_phase(found: Filtered, phase: _Phase) -> Filtered:
        passes = np.arange(max(each.passes for each in phases))
        start, one_pass = _start(step, found), functools.partial(_pass, step, phase)
        last = loop(one_pass, lambda search: jnp.any(~search.over), start, passes)
        restoring = phase.rule == _RESTORE
        # Without a safe control, the answer is `_refine`'s, and every `_restore` must give up.
        answers, proves_none = last.safe | ~restoring, found.converged & last.hopeless
        return Filtered(pick(answers, last.u, found.u), last.safe, answers | proves_none)

    table = jax.tree.map(lambda *column: np.array(column), *phases)
    return loop(one_phase, lambda found: jnp.any(~found.certified), _untried(step), table)


def _in_fixed_work(step: _Step) -> Filtered:
    """All the passes of `_approach`, with no branch. NaN if they were too few.

    The caller then redoes the step with the full loops, unless the run has diverged.
    """
    phase = _PHASES[0]
    passes = phase.passes if len(step.first) > 1 else phase.passes // 2  # one input cannot cycle

    def one_pass(search: _Search, index: Number) -> tuple[_Search, None]:
        search, cuts = _tried(step, phase, search, index)
        return _projected(step, search, cuts, _approach(step, search, cuts, index), False), None

    search = lax.scan(one_pass, _start(step, _untried(step)), np.arange(passes), unroll=True)[0]
    last = _tried(step, phase, search, passes)[0]
    return Filtered(pick(last.safe, last.u, jnp.nan), last.safe, jnp.ones_like(last.safe))


def _pass(step: _Step, phase: _Phase, search: _Search, index: Number) -> _Search:
    search, cuts = _tried(step, phase, search, index)

    def onwards() -> _Search:
        rules = [functools.partial(rule, step) for rule in _RULES]
        aim = lax.switch(phase.rule, rules, search, cuts, index)
        found = _projected(step, search, cuts, aim, phase.rule != _APPROACH)
        return found._replace(over=found.over | (index == phase.passes - 1))

    return lax.cond(in_any_run(jnp.any(~search.over)), onwards, lambda: search)


def _tried(step: _Step, phase: _Phase, search: _Search, index: Number) -> tuple[_Search, WorstCase]:
    """The one place where a pass's control is certified. The cuts come with it."""
    cuts = step.excess(search.u, phase.bounds)
    worst = (cuts.value - _TOLERANCE * (1 + step.limits)).max(0)
    # A saturated wish may be safe and not the nearest. So may the first projection, if another
    # bound is the tighter one there.
    nearest = jnp.where(index == 0, step.admissible, (index > 1) | step.convex)
    will_do, diverged = (worst <= 0) & (nearest | (phase.rule != _APPROACH)), ~(worst < jnp.inf)
    safe = search.safe | ~search.over & will_do
    hopeless = search.hopeless | ~search.over & diverged
    return search._replace(safe=safe, hopeless=hopeless, over=search.over | safe | hopeless), cuts


def _projected(
    step: _Step, search: _Search, cuts: WorstCase, aim: _Aim, pivoting: Flag | bool
) -> _Search:
    hopeless = search.hopeless | aim.hopeless & ~search.over
    over = search.over | hopeless
    room = times(cuts.slopes, search.u - aim.origin) - cuts.value - aim.depths
    room, kept = pick(over, (1.0, 0.0), (room, aim.kept))  # a finished run has nothing to solve
    given = given_cuts(cuts.slopes, room), aim.origin, step.projection.replace(metric=aim.metric)
    point, slack, binding, _ = nearest_control(step.problem, *given, kept, pivoting & ~over)
    u = pick(over, search.u, point)
    return _Search(u, aim.origin, aim.depth, binding, slack, search.safe, hopeless, over)


def _clipped(step: _Step) -> Filtered:
    """For a box and one input, g is the larger of two lines, so their cuts are exact."""
    one = jnp.ones_like(step.first) * widened(step.problem.input_units, step.first.ndim)
    rising, falling = step.excess(0 * one, Bounds()), step.excess(-one, Bounds())
    slopes, room = joined(rising.slopes, falling.slopes), -joined(rising.value, rising.value)

    def is_safe(u: Inputs) -> Flag:
        limits = joined(step.limits, step.limits)
        return (times(slopes, u) - room <= _TOLERANCE * (1 + limits)).all(0)

    problem = step.problem.replace(two_sided=False)  # these rows are not in opposite pairs
    cuts = given_cuts(slopes, room - times(slopes, step.target))
    nearest = nearest_control(problem, cuts, step.target, step.projection).point
    u = pick(step.admissible & is_safe(step.first), step.first, nearest)
    return Filtered(u, is_safe(u), jnp.ones_like(step.admissible))


def _step(
    problem: MatrixProblem,
    region: MatrixRegion,
    projection: Projection,
    x: States,
    wanted: Inputs,
    target: Inputs,
    shielding: Flag | bool,
) -> _Step:
    limits, worst_case = widened(problem.limits[1], x.ndim), region.worst_case(problem.limits[0], x)
    units = _units(problem, x)
    wanted, target = _pulled_in(wanted, units), _pulled_in(target, units)
    first = problem.saturate(wanted)

    def excess(u: Inputs, bounds: Bounds) -> WorstCase:
        found = worst_case(u, bounds)
        return found._replace(value=found.value - limits)

    admissible, convex = (first == wanted).all(0), region.second is None
    return _Step(problem, projection, target, first, admissible, shielding, limits, excess, convex)


def _units(problem: MatrixProblem, x: States) -> Inputs:
    size = jnp.maximum(jnp.maximum(problem.size(x), problem.limits[1].min()), 1)
    return widened(problem.input_units, x.ndim) * size[None]


def _pulled_in(u: Inputs, units: Inputs) -> Inputs:
    """Scaled down to `_FAR`, or rounding could hide a limit. No entry shrinks below `_NEAR`."""
    relative = at_most(magnitude(u) / units, 1e300)
    shrinking = _FAR / jnp.maximum(relative.max(0), _FAR)[None]
    pulled = jnp.maximum(relative * shrinking, at_most(relative, _NEAR))
    return jnp.where(pulled < relative, jnp.sign(u) * pulled * units, u)


def _untried(step: _Step) -> Filtered:
    never = jnp.zeros_like(step.admissible)
    return varying(Filtered(step.first, never, never), step.first[0])


def _start(step: _Step, found: Filtered) -> _Search:
    u, safe, zero = found.u, found.certified, jnp.zeros_like(found.u[0])
    start = _Search(u, u, zero, no_rows(u), zero, safe, jnp.zeros_like(safe), safe)
    return varying(start, step.first[0])
