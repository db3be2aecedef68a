"""The expected cost of a baseline controller with one state, at a given resolution.

`expected_cost` is for traced code. A call from plain Python would wait far longer for the compiler
than for the answer, so `cost_at_once` compiles as little as it can: the survey of the loop apart,
and for a first derivative only the integration on that survey's mesh.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import Baseline, baseline_move, family_of
from safelqr_jax.numerics.host import on_host
from safelqr_jax.numerics.pytrees import Moving, is_traced, moving_leaves, parted
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, LONG, jit
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import chain
from safelqr_jax.quadrature.averages import Evaluation, loop_cost
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.waiting import doing


@jit
def expected_cost(
    problem: ScalarProblem,
    theta: Pair,
    gain: Tree,
    horizon: Horizon,
    variance: Number = None,
    surveyed: chain.Survey | None = None,
) -> Evaluation:
    """In scaled units. A linear class also gives the moments of `products`."""
    family, loop = family_of(problem), functools.partial(baseline_move, problem, theta, gain)

    def terms(x: Number, move: Move) -> tuple[Number, ...]:
        if not family.linear:
            return ()
        pole = theta[0] + theta[1] * family.nominal(problem, theta, gain, 1.0)
        return products(x, move.y - pole * x)

    return loop_cost(problem, loop, horizon, variance, terms, surveyed)


def products(x: Number, d: Number) -> tuple[Number, Number, Number]:
    return x * x, x * d, d * d


def cost_at_once(problem: ScalarProblem, theta: Pair, gain: Tree, horizon: Horizon) -> Evaluation:
    """For inputs whose values are known. It works on the host in float64, and returns θ's type."""
    return _at_once(horizon, (problem, theta, gain))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_once(horizon: Horizon, inputs: Tree) -> Evaluation:
    return _on_host(_integrated, horizon, inputs)


@doing("Differentiating the cost")
def _at_once_jvp(horizon: Horizon, primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
    (inputs,), (moving, changes) = primals, moving_leaves(tangents)
    if is_traced(inputs):  # a second derivative feels the kinks move
        point, rebuilt = parted(inputs, moving)
        return jax.jvp(lambda moved: expected_cost(*rebuilt(moved), horizon), [point], [changes])
    # A user's class may hold a `max`, whose derivative needs optimised code: see `xla.largest`.
    compiled = _compiled_slopes[LONG if isinstance(family_of(inputs[0]), Baseline) else BRIEF]
    slopes, found = _on_host(functools.partial(compiled, moving=moving), horizon, inputs)
    return found, jax.tree.map(np.zeros_like, found)._replace(cost=_inner_product(slopes, changes))


_at_once.defjvp(_at_once_jvp, symbolic_zeros=True)


def _on_host(compute: Callable[..., Tree], horizon: Horizon, inputs: Tree) -> Tree:
    def in_float64() -> Tree:
        exact = jax.tree.map(lambda leaf: np.asarray(leaf, float), inputs)
        return compute(exact, horizon, _surveyed(*exact, horizon))

    dtype = inputs[1][0].dtype
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, dtype)), on_host(in_float64))


@functools.partial(jit, level=BRIEF)
def _surveyed(problem: ScalarProblem, theta: Pair, gain: Tree, horizon: Horizon) -> chain.Survey:
    return chain.survey(problem, functools.partial(baseline_move, problem, theta, gain), horizon)


@functools.partial(jit, level=BRIEF)
def _integrated(inputs: Tree, horizon: Horizon, surveyed: chain.Survey) -> Evaluation:
    return expected_cost(*inputs, horizon, None, surveyed)


def _slopes(
    inputs: Tree, horizon: Horizon, surveyed: chain.Survey, moving: Moving
) -> tuple[list[Number], Evaluation]:
    """Of the cost, in the leaves of `inputs` that have these indices."""
    point, rebuilt = parted(inputs, moving)

    def cost(moved: list[Number]) -> tuple[Number, Evaluation]:
        found = _integrated(rebuilt(moved), horizon, surveyed)
        return found.cost, found

    return jax.grad(cost, has_aux=True)(point)


_compiled_slopes = {level: jit(_slopes, "moving", level) for level in (BRIEF, LONG)}


@jax.jit
def _inner_product(one: list[Number], other: list[Number]) -> Number:
    return sum(map(jnp.vdot, one, other))
