"""Braking before a safe set. A law that is only projected brakes too late, which is expensive.

From the wish u₀, the LQR's loop Φ predicts each stated limit f·y ≤ b after k steps, for each k
among 1, 2, 4, … and 3, 6, 12, …:

    over = f x_s + f Φ^k (A x + B u₀ − x_s) − b
    u = u₀ − strength · Σ over f, k of  (1 + 1/k) ramp(over) H⁻¹ s_k' / Σ over j ≤ k of s_j H⁻¹ s_j'

Here s_k = f Φ^k B, and x_s is the target's steady state. Each term is the first control of the
cheapest sequence that would remove an excess, where H = R + B'P B prices a change of control. The
ramp leaves 0 as a parabola, `onset` standard deviations of the prediction before the limit, and has
the slope 1 beyond the limit. The first few k lie further apart in log k, and so weigh more. Safety
rests on the projection that follows.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.baselines.tracking import Tracking
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import joined, times, widened
from safelqr_jax.numerics.pytrees import Struct, root
from safelqr_jax.numerics.types import Inputs, Number, Pair, States, Tree
from safelqr_jax.numerics.xla import varying

USUAL, WIDTHS = np.array([0.14, 3.6]), np.array([0.3, 4.0])
"""Of (strength, onset): where a search starts, and the changes that would about double the cost."""
_Sums = tuple[Number, ...]
"""For k steps: Φ^k, and the Gramians of the control and of the noise."""


class Braked(Struct):
    """K with its `braking`, the pair (strength, onset). In arithmetic it is the matrix alone.

    With a `margin` it brakes for limits that are nearer by that share.
    """

    K: Number
    braking: Number
    margin: Number | None = None

    __array_ufunc__ = None  # so that NumPy's operators defer to these

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.K)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "K":
            raise AttributeError(name)
        return getattr(self.K, name)


def _on_the_matrix(name: str) -> Callable[..., Any]:
    return lambda gain, *others: getattr(jnp.asarray(gain.K), name)(*(split(x)[0] for x in others))


for _name in ("neg", "abs", "len", "getitem", "lt", "le", "gt", "ge", "pow"):
    setattr(Braked, f"__{_name}__", _on_the_matrix(f"__{_name}__"))
for _side, _name in itertools.product(("", "r"), ("add", "sub", "mul", "truediv", "matmul")):
    setattr(Braked, f"__{_side}{_name}__", _on_the_matrix(f"__{_side}{_name}__"))


def split(gain: Tree) -> tuple[Tree, Number | None]:
    """K, and its braking if it has any."""
    return (gain.K, gain.braking) if isinstance(gain, Braked) else (gain, None)


class Brakes(NamedTuple):
    """For one plant, with a row for each k and f: f Φ^k, σ, the control for a unit, and b."""

    rows: Number
    spreads: Number
    pushes: Number
    bounds: Number

    @classmethod
    def of(cls, problem: Any, theta: Pair, gain: Braked) -> Self:
        (a, b), free, (faces, bounds) = theta, lqr(problem, theta), problem.stated
        bounds = bounds if gain.margin is None else bounds * (1 - gain.margin)
        aim = elimination.solve(free.curvature, b.T)

        def chained(first: _Sums, then: _Sums) -> _Sums:
            power = first[0]
            later = zip(first[1:], then[1:], strict=True)
            return power @ then[0], *(one + power @ other @ power.T for one, other in later)

        def after(power: Number, reach: Number, spread: Number) -> Brakes:
            rows = faces @ power
            pushes = rows @ aim.T
            effort = (faces @ reach * faces).sum(1) + (pushes * (rows @ b)).sum(1)
            # No control should be spent on a limit that only rounding lets it move.
            moved = effort > 1e-20 * (abs(faces) @ abs(b) @ abs(aim) * abs(faces)).sum(1) + 1e-30
            pushes *= (moved / jnp.where(moved, effort, 1))[:, None]
            return cls(rows, root((faces @ spread * faces).sum(1)), pushes, bounds)

        def doubled(once: _Sums, _: None) -> tuple[_Sums, Brakes]:
            twice = chained(once, once)
            both = after(*once), after(*chained(twice, once))
            return twice, jax.tree.map(joined, *both)

        first: _Sums = a - b @ free.gain, b @ aim, problem.mixing @ problem.mixing.T
        found = lax.scan(doubled, varying(first, first), length=problem.lookaheads)[1]
        steps = np.outer(2.0 ** np.arange(problem.lookaheads), np.repeat((1, 3), len(faces)))
        found = found._replace(pushes=found.pushes * (1 + 1 / steps[..., None]).astype(a.dtype))
        # A plant that cannot be stabilised has no LQR, and does not brake.
        sound = functools.reduce(jnp.logical_and, (jnp.isfinite(each).all() for each in found))
        return cls(*(jnp.where(sound, each, 0).reshape(-1, *each.shape[2:]) for each in found))

    def applied(
        self,
        problem: Any,
        theta: Pair,
        braking: Number,
        wanted: Inputs,
        x: States,
        towards: tuple[Tracking | None, States | None],
    ) -> Inputs:
        """For one run or many."""
        (maps, target), faces = towards, problem.stated[0]
        y, room = problem.expected(theta, x, wanted), widened(self.bounds, x.ndim)
        if maps is not None and target is not None:
            steady = times(maps.position, target)
            there = [times(faces, steady)] * (len(room) // len(faces))
            y, room = y - steady, room - jnp.concatenate(there)
        strength, onset = (widened(each[None], x.ndim) for each in braking)
        # Without noise the ramp still needs a width.
        width = onset * widened(self.spreads, x.ndim) + 1e-6
        over = times(self.rows, y) - room + width
        slope = jnp.clip(over / width, 0, 1)
        ramp = slope * (over - slope * width / 2)
        return wanted - strength * times(self.pushes.swapaxes(0, 1), ramp)
