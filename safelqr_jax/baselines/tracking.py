"""Towards targets r_t that are known in advance, any law plays u_s + law(x − x_s) + preview.

    (x_s, u_s) = argmin (x − r)'Q (x − r) + u'R u  subject to  x = A x + B u

With the LQR's closed loop Φ and its curvature H = R + B'P B, the optimal feedforward adds

    preview_t = H⁻¹ B' (I − Φ')⁻¹ w_t,    w_t = Φ' w_(t+1) + Q (r_(t+1) − r_t).

With the LQR for the law, that is the best of all controllers where no limit binds. The filter keeps
the limits as ever. While a target holds, w is a power of Φ' times its value at the next change, and
that value is a sum over the later changes. So nothing as long as a cycle is stored.

The LQR lets an integrator drift if the cost does not see it, as when a speed is tracked. Such modes
are taken out of Φ, and (x_s, u_s) is then where the other modes settle.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import product, times, widened
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Control, Number, Pair, Position, Tree
from safelqr_jax.numerics.xla import varying
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.targets import Targets

_RIDGE = 1e-11
"""A relative cost on every state, so that one without a cost goes to its target too."""
_DOUBLINGS = 26
"""Of a geometric series."""
_DRIFTS_AFTER, _SHARPENINGS = {32: 18, 64: 22}, 32
"""A mode drifts if it outlasts so many doublings. In float32 more would amplify rounding."""
_MOST_UNROLLED = 16


class _Loop(NamedTuple):
    """The LQR's gain; Φ' without the modes that drift, and their projector; H⁻¹ B' (I − Φ')⁻¹."""

    gain: Number
    loop: Number
    drifting: Number
    push: Number

    @classmethod
    def of(cls, problem: Problem, theta: Pair) -> Self:
        free = lqr(problem, theta)
        a, b, gain, curvature = jnp.atleast_2d(*theta, free.gain, free.curvature)
        loop = (a - b @ gain).T
        drifting = _drifting(loop) if len(a) > 1 else 0 * loop
        loop -= drifting @ loop
        return cls(gain, loop, drifting, elimination.solve(curvature, b.T) @ _series(loop))


class Preview(NamedTuple):
    """What the feedforward needs of one plant, or of each run's. With one state all are numbers.

    Attributes:
        loop: Φ'.
        held: its power over one target's dwell.
        repeated: the sum of the powers of `held` over whole windows of targets.
        push: H⁻¹ B' (I − Φ')⁻¹.
    """

    loop: Number
    held: Number
    repeated: Number
    push: Number

    @classmethod
    def of(cls, problem: Problem, free: _Loop, targets: Targets) -> Self:
        loop, eye = free.loop, jnp.eye(len(free.loop), dtype=free.loop.dtype)
        held = _power(jnp.matmul, jnp.matmul, loop, targets.dwell, targets.bits, eye)
        window = _power(
            jnp.matmul, jnp.matmul, held, targets.window, targets.window.bit_length(), eye
        )
        found = loop, held, _series(window), free.push
        # A plant that cannot be stabilised has no LQR, and gets no preview.
        sound = functools.reduce(jnp.logical_and, (jnp.isfinite(each).all() for each in found))
        kept = (jnp.where(sound, each, 0) for each in found)
        return cls(*(each if problem.shapes[0] else each.reshape(()) for each in kept))

    def over(
        self, problem: Problem, rows: Number, end: Number, first: Number, unroll: bool = False
    ) -> Control:
        """On each step before the time `end`. `rows` has those steps' targets, and then its own."""
        apply, last = _applied(problem), self._pull(problem, end, first, unroll)

        def back(pull: Position, change: Position) -> tuple[Position, Control]:
            pull = apply(self.loop, pull) + apply(problem.q, change)
            return pull, apply(self.push, pull)

        changes = rows[1:] - rows[:-1]
        return lax.scan(back, varying(last, changes), changes, reverse=True, unroll=unroll or 1)[1]

    def _pull(self, problem: Problem, time: Number, first: Number, unroll: int) -> Position:
        """w."""
        targets, apply = problem.targets, _applied(problem)
        assert targets is not None
        (passed, left), rank = targets.place(time, first), self.loop.ndim - len(problem.shapes[0])

        def target(index: Number) -> Position:
            return widened(targets.numbered(passed + index), rank).astype(self.loop.dtype)

        def earlier(later: Position, index: Number) -> tuple[Position, None]:
            change = target(index + 1) - target(index)
            return apply(self.held, later) + apply(problem.q, change), None

        unroll = targets.window if unroll and targets.window <= _MOST_UNROLLED else 1
        zero, indices = 0 * apply(self.held, target(0)), np.arange(targets.window, dtype=np.float32)
        total = lax.scan(earlier, zero, indices, reverse=True, unroll=unroll)[0]
        square = product if problem.shapes[0] else jnp.multiply
        return _power(apply, square, self.loop, left, targets.bits, apply(self.repeated, total))


class Tracking(NamedTuple):
    """The maps from r to x_s and to u_s; and with several targets, the means to look ahead.

    `ahead` is one step's preview. Whoever takes the step fills it in, by `looking_ahead`.
    """

    position: Number
    control: Number
    preview: Preview | None = None
    ahead: Control | None = None

    @classmethod
    def of(cls, problem: Problem, theta: Pair) -> Self:
        free = _Loop.of(problem, theta)
        if isinstance(problem, MatrixProblem):
            position, control = _with_drift(problem, theta, free, _by_multipliers(problem, theta))
        else:
            a, b = theta
            share = problem.q * b / (problem.q * b**2 + problem.r * (1 - a) ** 2)
            position, control = share * b, share * (1 - a)
        if (targets := problem.targets) is None or targets.count == 1:
            return cls(position, control)
        return cls(position, control, Preview.of(problem, free, targets))


def tracking(problem: Problem, theta: Pair) -> Tracking | None:
    """If the problem has targets."""
    return None if problem.targets is None else Tracking.of(problem, theta)


def tracked(
    law: Callable[[Position], Control], maps: Tracking | None, x: Position, target: Position | None
) -> Control:
    """For one run or many."""
    if target is None or maps is None:
        return law(x)
    position, control = (times(m, target) if m.ndim > x.ndim else m * target for m in maps[:2])
    return (control if maps.ahead is None else control + maps.ahead) + law(x - position)


def coming(
    problem: Problem,
    controllers: Tree,
    time: Number,
    steps: int,
    first: Number = 0.0,
    *,
    unroll: bool = False,
) -> tuple[Position, list[Control]]:
    """The targets and each controller's preview, with a row for each step from `time`."""
    targets, found = problem.targets, _trackings(controllers)
    assert targets is not None
    offsets = widened(np.arange(steps + 1, dtype=np.float32), 1 + max(map(jnp.ndim, (time, first))))
    rows = jnp.moveaxis(targets.at(offsets + _row(time), _row(first)), len(problem.shapes[0]), 0)
    rank = found[0].position.ndim - len(problem.shapes[0])
    rows = widened(rows, rank + 1).astype(found[0].position.dtype)
    previews = (each.preview for each in found if each.preview is not None)
    return rows[:-1], [each.over(problem, rows, time + steps, first, unroll) for each in previews]


def looking_ahead(controllers: Tree, previews: list[Control]) -> Tree:
    """With one step's previews from `coming` filled in."""
    given = iter(previews)

    def filled(node: Tree) -> Tree:
        looks = isinstance(node, Tracking) and node.preview is not None
        return node._replace(preview=None, ahead=next(given)) if looks else node

    return jax.tree.map(filled, controllers, is_leaf=lambda node: isinstance(node, Tracking))


def _trackings(tree: Tree) -> list[Tracking]:
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Tracking))
    return [node for node in nodes if isinstance(node, Tracking)]


def _row(value: Number) -> Number:
    return value[None] if jnp.ndim(value) else value


def _applied(problem: Problem) -> Callable[[Number, Number], Number]:
    return times if problem.shapes[0] else jnp.multiply


def _power(
    apply: Callable[[Number, Number], Number],
    square: Callable[[Number, Number], Number],
    matrix: Number,
    exponent: Number,
    bits: int,
    start: Number,
) -> Number:
    """matrix^exponent applied to `start`, by squaring. The exponent is a whole float."""

    def one_bit(carry: tuple[Number, ...], _: None) -> tuple[tuple[Number, ...], None]:
        power, rest, found = carry
        half = jnp.floor(rest / 2)
        odd = jnp.broadcast_to(rest > 2 * half, found.shape)
        return (square(power, power), half, jnp.where(odd, apply(power, found), found)), None

    first = matrix, jnp.asarray(exponent, float), varying(start, (matrix, exponent))
    return lax.scan(one_bit, first, length=bits, unroll=matrix.ndim < 2)[0][2]


def _series(matrix: Number, doublings: int = _DOUBLINGS) -> Number:
    """I + matrix + matrix² + …"""

    def double(carry: Pair, _: None) -> tuple[Pair, None]:
        power, total = carry
        return (power @ power, total + power @ total), None

    eye = varying(jnp.eye(len(matrix), dtype=matrix.dtype), matrix)
    return lax.scan(double, (matrix, eye), length=doublings)[0][1]


def _drifting(loop: Number) -> Number:
    """The projector on the modes at 1: the mean of the powers, sharpened by E ← 3E² − 2E³."""

    def sharpened(near: Number, _: None) -> tuple[Number, None]:
        return near @ near @ (3 * jnp.eye(len(near), dtype=near.dtype) - 2 * near), None

    doublings = _DRIFTS_AFTER[jnp.finfo(loop.dtype).bits]
    mean = _series(loop, doublings) / 2**doublings
    return lax.scan(sharpened, mean, length=_SHARPENINGS)[0]


def _with_drift(problem: MatrixProblem, theta: Pair, free: _Loop, steady: Pair) -> Pair:
    feedforward, drifting = free.push @ problem.q, free.drifting.T
    forced = theta[1] @ feedforward
    position = _series(free.loop).T @ (forced - drifting @ forced) + drifting @ steady[0]
    found = position, feedforward - free.gain @ position
    return pick((jnp.trace(drifting) > 0.5) & jnp.isfinite(position).all(), found, steady)


def _by_multipliers(problem: MatrixProblem, theta: Pair) -> Pair:
    """Lagrange's conditions, in natural units."""
    x, u, (a, b) = problem.state_units, problem.input_units, problem.natural_plant(theta)
    natural, eye, zero = problem.natural(), jnp.eye(len(a), dtype=a.dtype), jnp.zeros_like(b)
    size = jnp.trace(natural.q)
    q, r = natural.q / size + _RIDGE * eye, natural.r / size
    system = jnp.block([[q, zero, (a - eye).T], [zero.T, r, b.T], [a - eye, b, 0 * eye]])
    found = elimination.solve(system, jnp.vstack([q, zero.T, 0 * eye]), pivot=True)
    # A plant that cannot be stabilised may have no such state. It then ignores its targets.
    found = jnp.where(jnp.isfinite(found).all(), found, 0)
    return found[: len(a)] * jnp.outer(x, 1 / x), found[len(a) : -len(a)] * jnp.outer(u, 1 / x)
