"""The cost of a baseline controller, by Monte Carlo and by quadrature. It is the paper's J*:

J*(θ, C, T) = E[Σ over t < T of (q x_t² + r u_t²) + q x_T²] / T,  from x₀ = 0
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines import jumps
from safelqr_jax.baselines.braking import Braked
from safelqr_jax.baselines.classes import as_gain, brakes, family_of, gain_shape
from safelqr_jax.baselines.expected import cost_at_once, expected_cost
from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.baselines.sampled_derivatives import Asked, sampled_cost
from safelqr_jax.errors import InputError
from safelqr_jax.numerics.pytrees import cast, is_abstract, is_traced
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.safe_sets.scaled import scaled
from safelqr_jax.waiting import doing

MAX_SAMPLED_HORIZON = 2**24
MAX_SAMPLES = 2**20


class Estimate(NamedTuple):
    """A Monte Carlo mean with its standard error."""

    mean: jax.Array
    standard_error: jax.Array


class ExactCost(NamedTuple):
    """A cost per step, its estimated absolute error, and the chance that the plant escapes."""

    cost: jax.Array
    error: jax.Array
    escape: jax.Array


@doing("Sampling the cost")
def monte_carlo_cost(
    scenario: AnyScenario,
    theta: Pair,
    K: Tree,
    horizon: int = 1024,
    samples: int = 256,
    key: jax.Array | None = None,
    *,
    braking: Number | None = None,
    standard_error: bool = False,
) -> Any:
    """The mean cost per step of a baseline controller, over sampled rollouts.

    The same key gives the same noise for every θ and K, so the result differentiates, twice, in
    both and in the scenario's costs, limits and noise.

    Args:
        scenario: the problem, which names the baseline class.
        theta: the plant, as the pair (a, b) or (A, B).
        K: the member of that class.
        horizon: the steps in each rollout. It is static under `jit`.
        samples: the number of rollouts, static too.
        key: a JAX key. By default it is that of seed 0.
        braking: (strength, onset), as `k_opt` gives them where a safe set is in use. The result
            differentiates in them too. By default the controller does not brake.
        standard_error: whether to return the sampling error too.

    Returns:
        The mean; or with `standard_error`, the pair (mean, standard_error).

    Examples:
        >>> import safelqr_jax as sl
        >>> tight = sl.load_scenario("tight")
        >>> print(f"{sl.monte_carlo_cost(tight, (1.0, 1.0), 0.5):.1f}")
        5.0
    """
    horizon, samples, key = sampling(horizon, samples, key)
    problem, theta, K = prepare(scenario, theta, horizon, K)
    K = K if braking is None else _braked(problem, K, braking)
    asked = Asked(Sampling(horizon, samples), bool(standard_error))
    found = sampled_cost(asked, (problem, theta, K, key))
    mean = jumps.smooth(problem, theta, K, found[0])
    return Estimate(mean, found[1]) if standard_error else mean


def _braked(problem: Problem, gain: Tree, given: Any) -> Braked:
    if not brakes(problem):
        raise InputError(
            "braking: is for the class projected_linear where a safe set is in use. Leave it out."
        )
    if is_traced(given):
        given = jnp.asarray(given)
    elif (given := arrays.array("braking", given)).min() < 0:
        raise InputError(f"braking: strength and onset must be 0 or more, got {given.min():g}.")
    if given.shape != (2,):
        raise InputError("braking: expected the pair (strength, onset). Use jax.vmap for many.")
    return Braked(gain, jnp.asarray(given, gain.dtype))


@doing("Integrating the cost")
def exact_cost(
    scenario: AnyScenario,
    theta: Pair,
    K: Tree,
    horizon: Number | None = None,
    *,
    nodes: int | None = None,
    error: bool = False,
) -> Any:
    """The expected cost per step of a baseline controller, by quadrature. For one state only.

    It warns when its relative error passes 1e-5 (1e-3 in float32) or the plant may escape, also
    under `jit`. The long-run cost of a loop that does not settle is infinite.

    Args:
        scenario: the problem, which names the baseline class.
        theta: the plant, as the pair (a, b).
        K: the member of that class.
        horizon: T, or None for the long-run average.
        nodes: fixes the resolution, from 8 to 512. By default it is refined as needed.
        error: whether to return the accuracy too.

    Returns:
        The cost; or with `error`, (cost, absolute error, chance of an escape) and no warning.

    Examples:
        >>> import safelqr_jax as sl
        >>> print(f"{sl.exact_cost(sl.load_scenario('tight'), (1.0, 1.0), 0.5):.3f}")
        5.023
    """
    horizon = exact_horizon(horizon)
    form = Horizon.of(horizon)

    def compute(problem: ScalarProblem, theta: Pair, gain: Tree) -> tuple[jax.Array, Accuracy]:
        integrate = expected_cost if is_abstract((problem, theta, gain, form)) else cost_at_once
        evaluate = functools.partial(integrate, theta=theta, gain=gain, horizon=form)
        if nodes is None:
            found = accuracy.refined(evaluate, problem, (theta, gain, form))
        else:
            found = evaluate(problem.replace(nodes=checks.whole("nodes", nodes, 8, 512)))
        return jumps.smooth(problem, theta, gain, found.cost), found.accuracy

    cost, reached = precisely(compute, scenario, theta, horizon, K)
    return reported(cost, reached, "exact_cost", form.steps, error=error)


def reported(cost: jax.Array, reached: Accuracy, name: str, steps: Number, *, error: bool) -> Any:
    """The cost with its accuracy, or else alone and with any warning."""
    if not error:
        return accuracy.announced(cost, name, reached, steps)
    size = jnp.where(jnp.isfinite(cost), lax.stop_gradient(cost), 1.0)
    return ExactCost(cost, (reached.error * size).astype(cost.dtype), reached.escape)


def precisely(
    compute: Callable[..., tuple[Tree, Accuracy]],
    scenario: AnyScenario,
    theta: Pair,
    horizon: Number | None,
    gain: Tree = None,
) -> tuple[Tree, Accuracy]:
    """`compute(problem, θ, K)` in the inputs' type. Untraced, it always works in float64."""
    prepared = prepare(scenario, theta, horizon, gain)
    prepared[0].require("quadrature")
    dtype = prepared[1][0].dtype
    if dtype == jnp.float64 or is_traced((prepared, horizon)) or is_abstract(prepared):
        return compute(*prepared)
    with jax.enable_x64(True):
        found, reached = compute(*prepare(scenario, theta, horizon, gain, jnp.float64))
        return cast(found, dtype), jax.device_get(reached)


def prepare(
    scenario: AnyScenario, theta: Pair, horizon: Number | None, gain: Tree = None, dtype: Any = None
) -> tuple[Any, Pair, Tree]:
    """Checks a pure function's inputs, scales them, and gives them one floating type."""
    problem = scaled(scenario, horizon)
    given, theta = theta, one_plant(scenario, problem, theta)
    if isinstance(problem, ScalarProblem) and not is_traced(theta) and theta[1] == 0:
        raise InputError("theta: b = 0 leaves the plant without an input. Give another b.")
    if isinstance(problem, MatrixProblem) and isinstance(gain, list):
        gain = jnp.asarray(gain, float)
    dtype = dtype or jnp.result_type(float, *jax.tree.leaves((given, gain, problem)))
    problem, theta = cast((problem, problem.mirror(theta)), dtype)
    if gain is not None:
        gain = as_gain(gain, dtype)
        wanted = gain_shape(problem)
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape), each) for each in (wanted, gain)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"K: {family_of(problem).name} takes the shape {shapes[0]}, got {shapes[1]}. "
                "Use jax.vmap for many gains."
            )
    return problem, theta, gain


def one_plant(scenario: AnyScenario, problem: Problem, theta: Any) -> Pair:
    """θ with its shapes checked. It may be traced."""
    if not is_traced(theta):
        return scenario.plant("theta", theta)
    try:
        a, b = (jnp.asarray(each) for each in theta)
        if (a.shape, b.shape) == tuple(map(np.shape, problem.centre)):
            return a, b
    except (TypeError, ValueError):
        pass
    raise InputError("theta: expected one pair (a, b), shaped as the plant. Use jax.vmap for many.")


def sampling(horizon: Any, samples: Any, key: jax.Array | None) -> tuple[int, int, jax.Array]:
    """Checks the sizes of a Monte Carlo estimate. The default key is `jax.random.key(0)`."""
    if is_traced((horizon, samples)):
        raise InputError(
            "horizon, samples: must be static. Close over them, or list them in static_argnames."
        )
    return (
        checks.whole("horizon", horizon, 1, MAX_SAMPLED_HORIZON),
        checks.whole("samples", samples, 1, MAX_SAMPLES),
        as_key(0 if key is None else key),
    )


def as_key(key: Any) -> jax.Array:
    """One JAX key, from a key of either style or from a seed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif shape == (2,) and dtype == jnp.uint32:
        return jax.random.wrap_key_data(key)
    elif shape == ():
        return jax.random.key(key if is_traced(key) else np.uint32(checks.seed(key, "key")))
    raise InputError("key: expected one key such as jax.random.key(0). Use jax.vmap for many.")


def exact_horizon(horizon: Any) -> Number | None:
    """Checks a horizon for quadrature, which may also be traced or None."""
    if horizon is None or is_traced(horizon):
        return horizon
    return checks.whole("horizon", horizon, 1, checks.MAX_HORIZON)
