"""The tolerances of quadrature, refinement until they are met, and warnings when they are not."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.errors import warn
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.pytrees import cast, is_abstract, put, take
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF
from safelqr_jax.problem.scalar_problem import NARROW, ScalarProblem

TOLERANCE = 1e-5
"""The relative error allowed in a cost. Bounded noise smooths too little to reach much less."""
SINGLE_TOLERANCE = 1e-3
"""The same in float32."""
NEGLIGIBLE_ESCAPE = 1e-9
"""An escape is ignored when its chance over the horizon is below this."""
LONG_RUN = 2**20
"""The steps over which the chance of an escape is counted when there is no horizon."""
FINEST = 512


class Accuracy(NamedTuple):
    """How far a result of quadrature can be trusted."""

    error: Number
    """Relative, and on the high side."""
    escape: Number
    """The chance that the plant escapes its controller within the horizon."""

    @classmethod
    def of(cls, error: Number, rate: Number, rate_error: Number, steps: Number) -> "Accuracy":
        """From the chance of an escape per step, which must be known to a tenth if it matters."""
        steps = jnp.where(jnp.isinf(steps), LONG_RUN, steps)
        matters = (rate + rate_error) * steps > NEGLIGIBLE_ESCAPE
        uncertainty = TOLERANCE * jnp.minimum(10 * rate_error / rate, 10)
        error = jnp.where(matters, jnp.fmax(error, uncertainty), error)
        chance = jnp.where(rate * steps > NEGLIGIBLE_ESCAPE, -jnp.expm1(-rate * steps), 0.0)
        return lax.stop_gradient(cls(jnp.where(jnp.isnan(error), jnp.inf, error), chance))


def refined(compute: Callable[[ScalarProblem], Any], problem: ScalarProblem, inputs: Tree) -> Any:
    """`compute` on ever finer meshes, until its `accuracy` meets the tolerance.

    Under `jit` or `vmap` the error cannot be looked at, so one generous mesh has to do.
    """
    if is_abstract((problem, inputs)):
        return compute(generous(problem))
    while True:
        error = np.asarray(lax.stop_gradient((found := compute(problem)).accuracy.error))
        if problem.nodes >= FINEST or not error > tolerance(error.dtype):
            return found
        problem = finer(problem)


def generous(problem: ScalarProblem) -> ScalarProblem:
    """At a resolution that rarely falls short."""
    smooth = problem.nodes <= NARROW and problem.noise.is_gaussian
    return problem if smooth else finer(problem)


def refined_lanes(
    compute: Callable[[ScalarProblem, Tree, Tree], Any],
    problem: ScalarProblem,
    shared: Tree,
    lanes: Tree,
    goal: float = TOLERANCE,
    least_nodes: Number = 0,
    levels: tuple[int, int] = (BRIEF, BRIEF),
) -> tuple[Any, np.ndarray]:
    """`compute(problem, shared, lane)` along the last axis, each lane refined on its own.

    Returns the results, and the resolution that each lane ended on. `levels` are those of XLA's
    optimisation, on the first mesh and on finer ones.
    """

    def improved(problem: ScalarProblem, rough: np.ndarray, _: Tree) -> Any:
        return each_lane(compute, problem, shared, take(lanes, rough), levels[1])

    return refined_each(
        improved, problem, each_lane(compute, problem, shared, lanes, levels[0]), goal, least_nodes
    )


def refined_each(
    improved: Callable[[ScalarProblem, np.ndarray, Any], Any],
    problem: ScalarProblem,
    found: Any,
    goal: float,
    least_nodes: Number = 0,
) -> tuple[Any, np.ndarray]:
    """Replaces the rough lanes of `found` by `improved(finer problem, indices, those lanes)`."""
    nodes = np.full(len(found.accuracy.error), problem.nodes)
    while problem.nodes < FINEST:
        if not len(rough := np.flatnonzero((found.accuracy.error > goal) | (nodes < least_nodes))):
            break
        problem = finer(problem)
        put(found, rough, improved(problem, rough, take(found, rough)))
        nodes[rough] = problem.nodes
    return found, nodes


def each_lane(
    compute: Callable[..., Any],
    problem: ScalarProblem,
    shared: Tree,
    lanes: Tree,
    level: int = BRIEF,
) -> Any:
    """On the CPU's cores, in float64. One lane already fills a core's vector units and cache."""
    return cpu_map(_lane, (problem, shared), lanes, Tiling(None, 16, level), compute)


def _lane(compute: Callable[..., Any], shared: Pair, lane: Tree) -> Any:
    return compute(*shared, lane)


def tolerance(dtype: Any) -> float:
    return TOLERANCE if dtype == np.float64 else SINGLE_TOLERANCE


def escape_text(chance: float, steps: float) -> str:
    span = f"{LONG_RUN if math.isinf(steps) else steps:,.0f} steps"
    return (
        f"The plant escapes its controller for good with chance {chance:.2g} within {span}. Its "
        "true expected cost is then vast; costs here follow a run only up to its escape. Widen "
        "limits.control or narrow plant.a."
    )


def announced(value: Tree, name: str, accuracy: Accuracy, steps: Number) -> Tree:
    """`value`, with a warning if its accuracy falls short or the plant may escape."""
    dtype = accuracy.error.dtype
    if not is_abstract(accuracy):  # NumPy then decides, with nothing to compile
        accuracy = jax.device_get(lax.stop_gradient(accuracy))

    def complain(error: np.ndarray, escape: np.ndarray, steps: np.ndarray) -> None:
        if error.max() > tolerance(dtype):
            mend = "Give exact_cost more nodes, call it outside jit and vmap, or smooth the class"
            warn(
                f"{name}: quadrature reached a relative error of {error.max():.1e}, not "
                f"{tolerance(dtype):g}. {mend if dtype == np.float64 else 'Enable float64'}."
            )
        if escape.max() > 0:
            warn(f"{name}: {escape_text(escape.max(), steps.max())}")

    doubtful = (accuracy.error > tolerance(dtype)) | (accuracy.escape > 0)
    return when(doubtful, value, complain, *accuracy, cast(steps, float))


def when(condition: Number, value: Tree, report: Callable[..., None], *numbers: Number) -> Tree:
    """`value`, after `report(*numbers)` if the condition holds: under `jit`, when the code runs."""
    condition, numbers = lax.stop_gradient((condition, numbers))
    if not is_abstract((condition, numbers)):
        if condition:
            report(*map(np.asarray, numbers))
        return value

    def host(flags: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        if np.any(flags):
            report(*map(np.asarray, arrays))
        return np.ones(np.shape(flags), bool)

    def call() -> jax.Array:
        shape = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(host, shape, condition, *numbers, vmap_method="broadcast_all")

    # As a factor, the call survives in any program that needs the value or its derivative.
    one = lax.cond(condition, call, lambda: jnp.ones((), bool))
    return jax.tree.map(lambda leaf: leaf * one, value)


def finer(problem: ScalarProblem) -> ScalarProblem:
    return problem.replace(nodes=max(64, min(2 * problem.nodes, FINEST)))
