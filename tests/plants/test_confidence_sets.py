"""Least squares, confidence sets and the safety filter, as properties."""

from fractions import Fraction

import jax
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safelqr_jax as sl
from safelqr_jax.learners.policy import Draw
from safelqr_jax.plants.scalar.polygon import HalfPlanes, Polygon, enclose
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")
PROBLEM = scaled(sl.load_scenario("loose"))
seeds = st.integers(0, 2**32)


def ends(low, high):
    return st.tuples(st.floats(low, high), st.floats(low, high)).map(sorted).map(tuple)


@jax.jit
def filtered(region, limits, wanted, x):
    problem = PROBLEM.replace(limits=limits)
    policy = sl.Policy((1.0, 1.0), 0.0, region, dither=wanted).completed(problem)
    return region.safe_interval(limits, x), policy.decide(problem, x, Draw(1.0))


def assert_exact_filter(region, corners, limits, wanted, x):
    (lower, upper), decision = filtered(region, limits, wanted, x)

    def violation(u):
        return oracles.worst_violation(corners, limits, x, float(u))

    if abs(upper - lower) > 1e-9:
        assert decision.infeasible == (lower > upper)
    if lower + 1e-9 < upper:
        assert decision.u == pytest.approx(np.clip(wanted, lower, upper))
        for end, outward in ((lower, -1e-6), (upper, 1e-6)):
            assert np.isinf(end) or violation(end) < 1e-9 < violation(end + outward)
    return violation(decision.u), violation


@settings(max_examples=300)
@given(
    ends(-2, 2),
    ends(0.1, 3),
    st.floats(-5, -0.01) | st.just(-np.inf),
    st.floats(0.01, 5),
    st.floats(-20, 20),
    st.floats(-20, 20),
)
def test_box_filter_is_safe_widest_and_least_unsafe(a, b, low, high, wanted, x):
    corners = [(i, j) for i in a for j in b]
    played, violation = assert_exact_filter(sl.Region.box(a, b), corners, (low, high), wanted, x)
    assert played <= max(oracles.least(violation, (-500, 500))[1], 0) + 1e-7


@jax.jit
def outer_bound(cuts, gram, radius):
    planes = HalfPlanes.joined(Polygon.whole_box(PROBLEM).half_planes(), cuts)
    polygon, empty = enclose(PROBLEM, planes, gram, radius)
    return polygon.half_planes(), polygon.region(), empty


@settings(max_examples=60)
@given(seeds, st.booleans())
def test_polygon_holds_and_touches_the_exact_intersection(seed, with_ellipse):
    random = np.random.default_rng(seed)
    centre, slope = random.uniform(0.88, 1.12, 2), random.uniform(-1, 1)
    xx, vv = 10 ** random.uniform(2, 3.3, 2)
    gram = sl.Sums(xx, slope, vv, centre[0] + slope * centre[1], vv * centre[1])
    normals = random.normal(size=(2, 3))
    cuts = HalfPlanes(*normals, normals.sum(axis=0) + random.uniform(0.03, 0.3, 3))
    edges, region, empty = jax.device_get(outer_bound(cuts, gram, 2.0 if with_ellipse else np.inf))

    a, b = (each.ravel() for each in np.meshgrid(*[np.linspace(0.9, 1.1, 401)] * 2))
    inside = (normals.T @ [a, b] <= cuts.bound[:, None]).all(axis=0)
    da, db = a - centre[0], b - centre[1]
    inside &= (xx * (da + slope * db) ** 2 + vv * db**2 <= 4) | (not with_ellipse)
    if inside.sum() < 200:
        assert not (empty and inside.any())
        return
    assert not empty
    reach = (np.outer(edges.on_a, a[inside]) + np.outer(edges.on_b, b[inside])).max(axis=1)
    np.testing.assert_array_less(reach, edges.bound + 1e-10)
    np.testing.assert_array_less(edges.bound, reach + 0.01)
    stacked = jax.tree.map(lambda leaf: leaf[..., None], region)
    in_polygon = (np.outer(edges.on_a, a) + np.outer(edges.on_b, b) <= edges.bound[:, None]).all(0)
    np.testing.assert_array_equal(stacked.contains((a, b)), in_polygon)
    corners = np.hstack([region.right, region.left]).T
    for x in random.normal(0, 4, 5):
        assert_exact_filter(region, corners, (-1.0, 0.6), random.normal(), x)
    played, violation = assert_exact_filter(region, corners, (-1.0, 1.0), 0.0, 300.0)
    assert played <= 1.02 * max(oracles.least(violation, (-900, 900))[1], 1e-9)


def products(z, y):
    return z[0] @ z[0], z[0] @ z[1], z[1] @ z[1], z[0] @ y, z[1] @ y


@given(seeds)
def test_sums_give_the_ridge_estimate(seed):
    random = np.random.default_rng(seed)
    z, y = random.normal(size=(2, 40)), random.normal(size=40)
    centre, weights = random.normal(size=2), random.uniform(0.1, 10, 2)
    total = sl.Sums.prior(centre, weights)
    for part in np.split(np.arange(40), [1, 15]):
        total += sl.Sums.from_products(*products(z[:, part], y[part]))
    gram = z @ z.T + np.diag(weights)
    np.testing.assert_allclose(total.estimate, np.linalg.solve(gram, z @ y + weights * centre))
    assert total.determinant == pytest.approx(np.linalg.det(gram))


def test_sums_keep_a_nearly_singular_determinant():
    total = sl.Sums(1.0, 0.0, 1.0) + sl.Sums(2.0**60, -0.618, 0.0)
    slope, count = Fraction(-0.618), 2**60
    exact = (1 + count) * (1 + slope**2 * count) - (slope * count) ** 2
    assert total.determinant == pytest.approx(float(exact), rel=1e-12)
