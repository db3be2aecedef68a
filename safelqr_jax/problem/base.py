"""The problem as the paper states it: unit noise, b > 0, and the origin at the setpoint."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from safelqr_jax.problem.checks import ROUNDING
from safelqr_jax.problem.noise import Noise
from safelqr_jax.pytrees import Flag, Number, Pair, PerRun, Struct, clamp


class Problem(Struct):
    """Everything a learner may know. It does not hold θ*.

    Positions and controls are divided by `scale`, the noise's standard deviation, and controls and
    b are multiplied by `sign`. `q` and `r` absorb the scale, so costs stay in the user's units.
    """

    _static: ClassVar[tuple[str, ...]] = ("baseline", "nodes")
    is_matrix: ClassVar[bool] = False

    a: Pair
    b: Pair
    limits: Pair
    control: Pair | None
    band: Pair | None
    noise: Noise
    q: Number
    r: Number
    scale: Number
    sign: Number
    baseline: Any
    nodes: int = 128
    """The resolution that quadrature tries first."""
    reality: Any = None
    """Broken assumptions, on the step's copy alone."""

    @property
    def centre(self) -> Pair:
        """The middle of Θ."""
        return (self.a[0] + self.a[1]) / 2, (self.b[0] + self.b[1]) / 2

    def box(self) -> Pair:
        """The middle and the half-widths of Θ, with a and b side by side. For the host."""
        return np.hstack(self.centre), np.hstack([high - low for low, high in (self.a, self.b)]) / 2

    @property
    def corners(self) -> list[Pair]:
        return [(a, b) for a in self.a for b in self.b]

    @property
    def has_expected_cost(self) -> bool:
        """Whether quadrature gives the baseline's expected cost, which `regret` needs."""
        return self.reality is None and not self.is_matrix

    @property
    def start(self) -> Number:
        """x₀."""
        return 0.0 if self.reality is None else self.reality.start

    def holds(self, theta: Pair) -> Flag:
        """Whether θ is in Θ, up to rounding."""
        a, b = (
            abs(value - (low + high) / 2) <= (high - low) / 2 + ROUNDING * (abs(low) + abs(high))
            for value, (low, high) in zip(theta, (self.a, self.b), strict=True)
        )
        return a & b

    @property
    def caveats(self) -> list[str]:
        """Why the guarantee is void even where the scenario's model is right."""
        return []

    def without_quadrature(self) -> "Problem":
        """For code that integrates nothing, and so should not recompile when `nodes` changes."""
        return self.replace(nodes=Problem.nodes)

    def cost(self, x: Number, u: Number) -> Number:
        return self.q * x * x + self.r * u * u

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of one run's position and of its control."""
        return (), ()

    @property
    def spreads(self) -> Number:
        """The standard deviation of each state's noise."""
        return 1.0

    def rest(self, zero: PerRun) -> Pair:
        """A position and a control of 0, for the runs of `zero`."""
        xp = zero.__array_namespace__()
        x, u = (xp.broadcast_to(zero, shape + zero.shape) for shape in self.shapes)
        return x, u

    def relative(self, x: Number) -> Number:
        """A position in units that do not depend on the user's."""
        return x

    def size(self, x: Number) -> PerRun:
        return abs(x)

    def squared_sizes(self, sums: Any) -> PerRun:
        """Σ |x|² in those units, from the least-squares sums."""
        return sums.xx

    def expected(self, theta: Pair, x: Number, u: Number) -> Number:
        return theta[0] * x + theta[1] * u

    def disturbance(self, draws: Number) -> Number:
        """w, from independent draws of `noise`."""
        return draws

    def final_cost(self, x: Number) -> Number:
        return self.q * x**2

    def is_unsafe(self, y: Number) -> Flag:
        return is_outside(y, self.limits)

    def leaves_band(self, x: Number) -> Flag:
        return is_outside(x, self.band)  # type: ignore[arg-type]

    def saturate(self, u: Number) -> Number:
        """`u` moved inside the actuator's limits."""
        return u if self.control is None else clamp(u, self.control)

    def mirror(self, theta: Pair) -> Pair:
        """θ in the user's sign convention from θ in this one, and the other way round."""
        return theta[0], theta[1] * self.sign


def is_outside(y: PerRun, limits: Pair) -> Flag:
    """Whether y is outside the limits, beyond rounding. NaN is."""
    rounding = max(1e-10, 4 * float(jnp.finfo(y.dtype).eps))
    low, high = limits
    return ~((y >= low - rounding * (10 - low)) & (y <= high + rounding * (10 + high)))
