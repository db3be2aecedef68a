"""The cost of a baseline controller: by Monte Carlo, and without sampling."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.chain import Loop, discretise, horizon_bits
from safelqr_jax.baselines.classes import as_gain, baseline_move, family_of
from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import Problem, scaled
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.pytrees import Number, Pair, Struct, Tree, cast, is_traced

MAX_SAMPLED_HORIZON = 2**24
MAX_SAMPLES = 2**20
_BLOCK = 128


class Estimate(NamedTuple):
    """A Monte Carlo mean with its standard error."""

    mean: jax.Array
    standard_error: jax.Array


class Horizon(Struct):
    """A horizon in a form that can be traced. `bits` is None for the long run."""

    steps: Number
    bits: Number | None

    @classmethod
    def of(cls, horizon: Number | None, width: int | None = None) -> "Horizon":
        if horizon is None:
            return cls(math.inf, None)
        steps = float(horizon) if isinstance(horizon, int) else horizon
        return cls(steps, horizon_bits(horizon, width))


def monte_carlo_cost(
    scenario: Scenario,
    theta: Pair,
    K: Tree,
    horizon: int = 1024,
    samples: int = 256,
    key: jax.Array | None = None,
    *,
    standard_error: bool = False,
) -> Any:
    """The mean cost per step of the baseline controller C_K^θ over `samples` rollouts.

    The same key gives the same noise for every θ and K, so the result is differentiable.
    `horizon` and `samples` are static. With `standard_error`, returns (mean, standard_error).
    """
    horizon, samples, key = sampling(horizon, samples, key)
    problem, theta, K = prepare(scenario, theta, horizon, K)
    costs = sampled_costs(problem, theta, K, horizon, samples, key)
    if standard_error:
        return Estimate(jnp.mean(costs), jnp.std(costs, ddof=1) / math.sqrt(samples))
    return jnp.mean(costs)


def exact_cost(
    scenario: Scenario,
    theta: Pair,
    K: Tree,
    horizon: Number | None = None,
    *,
    nodes: int | None = None,
) -> jax.Array:
    """The expected cost per step of C_K^θ by quadrature; `horizon=None` is the long-run average.

    The long-run cost of a loop that does not settle is infinite. `nodes` overrides the
    resolution, which is otherwise chosen from the scenario.

    >>> import safelqr_jax as sl
    >>> print(f"{sl.exact_cost(sl.load_scenario('tight'), (1.0, 1.0), 0.5):.3f}")
    5.023
    """
    horizon = exact_horizon(horizon)
    problem, theta, K = prepare(scenario, theta, horizon, K)
    if nodes is not None:
        problem = problem.replace(nodes=checks.whole("nodes", nodes, 8, 512))
    return expected_cost(problem, theta, K, Horizon.of(horizon))


@jax.jit
def expected_cost(problem: Problem, theta: Pair, gain: Tree, horizon: Horizon) -> jax.Array:
    """`exact_cost` in scaled units."""
    return loop_cost(problem, functools.partial(baseline_move, problem, theta, gain), horizon)


def loop_cost(problem: Problem, loop: Loop, horizon: Horizon) -> jax.Array:
    """J* of any stationary loop, from x = 0 and with the paper's final term q x_T²."""
    state, control = loop_averages(problem, loop, lambda x, move: (move.u**2,), horizon)
    return problem.q * state + problem.r * control


def loop_averages(
    problem: Problem, loop: Loop, terms: Callable[..., Any], horizon: Horizon
) -> jax.Array:
    """Expected sums over T: first of x² for t ≤ T, then of each of `terms(x, move)` for t < T."""
    chain = discretise(problem, [loop], horizon.steps)
    dtype = chain.x.dtype
    values = jnp.stack([chain.x**2, *terms(chain.x, chain.move)])
    if horizon.bits is None:
        averages = jnp.sum(chain.stationary()[None] * values, axis=(1, 2))
        return jnp.where(chain.stable, averages, jnp.inf)
    origin = jnp.zeros((), dtype)
    first = loop(origin)
    middle, last = chain.visits(first.y, horizon.bits)
    ends = jnp.stack([jnp.sum(last * values[0]), *terms(origin, first)])
    return (jnp.sum(middle[None] * values, axis=(1, 2)) + ends) / jnp.asarray(horizon.steps, dtype)


@functools.partial(jax.jit, static_argnames=("horizon", "samples"))
def sampled_costs(
    problem: Problem, theta: Pair, gain: Tree, horizon: int, samples: int, key: jax.Array
) -> jax.Array:
    """J of each rollout, in scaled units."""

    def step(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        move = jax.vmap(functools.partial(baseline_move, problem, theta, gain))(x)
        return move.y, problem.cost(x, move.u)

    x, total = roll(step, jnp.zeros(samples, theta[0].dtype), problem.noise, horizon, key)
    return (total + problem.q * x * x) / horizon


def roll(
    step: Callable[[jax.Array], tuple[jax.Array, Tree]],
    start: jax.Array,
    noise: Noise,
    horizon: int,
    key: jax.Array,
) -> tuple[jax.Array, Tree]:
    """The last position and the sum of `step`'s second output. Samples are on the last axis."""
    zero = jax.tree.map(jnp.zeros_like, step(start)[1])

    def one(carry: Any, w: jax.Array) -> tuple[Any, None]:
        y, terms = step(carry[0])
        return (y + jnp.broadcast_to(w, y.shape), jax.tree.map(jnp.add, carry[1], terms)), None

    # Reverse mode keeps one position per block and replays the block, noise included.
    @functools.partial(jax.checkpoint, static_argnums=2)
    def block(carry: Any, index: Number, length: int) -> tuple[Any, None]:
        shape = (_BLOCK, start.shape[-1])
        w = noise.sample(jax.random.fold_in(key, index), shape, start.dtype)[:length]
        x, sums = lax.scan(one, (carry[0], zero), w)[0]
        return (x, jax.tree.map(jnp.add, carry[1], sums)), None

    blocks, rest = divmod(horizon, _BLOCK)
    carry = lax.scan(lambda c, index: block(c, index, _BLOCK), (start, zero), jnp.arange(blocks))[0]
    return block(carry, blocks, rest)[0] if rest else carry


def prepare(
    scenario: Scenario, theta: Pair, horizon: Number | None, gain: Tree = None
) -> tuple[Problem, Pair, Tree]:
    """Checks a pure function's inputs, scales them, and gives them one floating type."""
    problem = scaled(scenario, horizon)
    if not is_traced(theta):
        if checks.pair("theta", theta)[1] == 0:
            raise InputError("theta: b = 0 leaves the plant without an input. Give another b.")
    elif jnp.shape(jnp.asarray(theta)) != (2,):
        raise InputError("theta: expected one pair (a, b). Use jax.vmap for many.")
    dtype = jnp.result_type(float, *jax.tree.leaves((theta, gain, problem)))
    problem = cast(problem, dtype)
    theta = problem.mirror(cast((theta[0], theta[1]), dtype))
    if gain is not None:
        gain = as_gain(gain, dtype)
        wanted = jax.eval_shape(family_of(problem).bounds, problem, theta)[0]
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape), each) for each in (wanted, gain)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"K: {family_of(problem).name} takes the shape {shapes[0]}, got {shapes[1]}. "
                "Use jax.vmap for many gains."
            )
    return problem, theta, gain


def sampling(horizon: Any, samples: Any, key: jax.Array | None) -> tuple[int, int, jax.Array]:
    """Checks the sizes of a Monte Carlo estimate. The default key is `jax.random.key(0)`."""
    if is_traced((horizon, samples)):
        raise InputError(
            "horizon, samples: must be static. Close over them, or list them in static_argnames."
        )
    return (
        checks.whole("horizon", horizon, 1, MAX_SAMPLED_HORIZON),
        checks.whole("samples", samples, 1, MAX_SAMPLES),
        jax.random.key(0) if key is None else key,
    )


def exact_horizon(horizon: Any) -> Number | None:
    """Checks a horizon for quadrature, which may also be traced or None."""
    if horizon is None or is_traced(horizon):
        return horizon
    return checks.whole("horizon", horizon, 1, checks.MAX_HORIZON)
