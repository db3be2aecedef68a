"""What a learner is given at the start of an epoch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.braking import Braked
from safelqr_jax.numerics.pytrees import Struct, cast
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.planning.base import MARGINS, Gains, within_range
from safelqr_jax.planning.sampled_gains import if_stable
from safelqr_jax.problem.base import Problem

DELTA_WITHOUT_HORIZON = 1e-9
_SMALL_MARGIN = 0.02


class Epoch(Struct):
    """All that a learner knows at the start of an epoch, for one run, in scaled units.

    Attributes:
        problem: the scenario in scaled units, without θ*.
        sums: the least-squares sums so far.
        start: the number of steps so far.
        length: the epoch's length, before any cut at the horizon.
        horizon: T, or None when it is not known.
        memory: the last policy's `memory`; at first, `Learner.initial_memory`.
        readings: what the last policy's watcher saw, if it had one.
        key: a JAX key of this run and epoch, independent of the noise and of the batch.

    Examples:
        >>> import safelqr_jax as sl
        >>> def plan(epoch):
        ...     box, theta = (epoch.problem.a, epoch.problem.b), epoch.problem.centre
        ...     return sl.Policy(theta, epoch.best_gain(theta), sl.Region.box(*box))
        >>> class Central(sl.Learner):
        ...     plan = staticmethod(plan)
        >>> sl.Controller(sl.load_scenario("tight"), Central()).estimate
        (1.0, 1.0)
    """

    problem: Problem
    start: Number
    length: Number
    horizon: Number | None
    gains: Gains
    margin_shifts: Tree = None
    sums: Any = None
    memory: Tree = ()
    readings: Tree = None
    key: Any = None

    def best_gain(self, theta: Pair) -> Tree:
        """K_opt(θ), for θ in Θ."""
        return self.gains.optimum(self.problem, cast(tuple(theta), float))[0]

    def best_cost(self, theta: Pair) -> Number:
        """The cost per step of K_opt(θ) on θ, for θ in Θ."""
        return self.gains.optimum(self.problem, cast(tuple(theta), float))[1]

    def for_margin(self, theta: Pair, gain: Tree, margin: Number) -> Tree:
        """Adjusts K_opt(θ) to limits narrowed by `margin`, a share of the nearer one."""
        if not self.problem.has_quadrature:
            # A sampled K is a little off the optimum, so any shift changes the cost in first order
            # and either way. For a small margin that would outweigh what the shift can gain.
            margin *= margin / (margin + _SMALL_MARGIN)
        # Linear interpolation: how far the margin has come through each interval of `MARGINS`.
        shares = jnp.clip((margin - np.array(MARGINS[:-1])) / np.diff(MARGINS), 0, 1)
        moved = jax.tree.map(
            lambda k, shifts: k + jnp.tensordot(shares, jnp.diff(shifts, axis=0), 1),
            gain,
            self.margin_shifts,
        )
        moved = if_stable(self.problem, theta, within_range(self.problem, theta, moved), gain)
        margin = jnp.minimum(margin, MARGINS[-1])
        return moved.replace(margin=margin) if isinstance(moved, Braked) else moved

    def log_confidence(self, delta: Number | None) -> Number:
        """log(1/δ). The default δ is 1/T², or 1e-9 without a horizon."""
        default = -jnp.log(DELTA_WITHOUT_HORIZON)
        if self.horizon is not None:
            default = 2 * jnp.log(self.horizon)
        return default if delta is None else jnp.where(jnp.isnan(delta), default, -jnp.log(delta))
