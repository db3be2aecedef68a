"""Whether one step holds a band is proved, and no solver's error reaches the user."""

import numpy as np
import pytest
from scipy import optimize, signal

import safelqr_jax as sl
from safelqr_jax.safe_sets.polytopes import extent, generators
from safelqr_jax.safe_sets.scaled import scaled

CART = sl.load_scenario("cart")
USELESS = CART.replace(
    B=[[1e-6, 0], [0, 0.2]], B_spread=[[0, 0], [0, 0.04]], R=100, control=(-2, 2), hold_input=0
)


@pytest.mark.parametrize(("states", "count"), [(1, 1), (2, 1), (3, 2), (3, 9), (5, 7), (5, 20)])
def test_generators_agree_with_linear_programs(states, count):
    random = np.random.default_rng(count)
    faces, bounds = random.normal(size=(count, states)), random.uniform(1, 3, count)
    vertices, rays = generators(faces, bounds)
    aims = [*np.eye(states), *random.normal(size=(10, states)), *random.random((10, count)) @ faces]
    for index, aim in enumerate(aims):
        found = optimize.linprog(-aim, faces, bounds, bounds=(None, None))
        most = -found.fun if found.success else np.inf
        ours = np.inf if (rays @ aim > 1e-9).any() else (vertices @ aim).max()
        assert ours == pytest.approx(most)
        assert index >= states or extent(faces, bounds)[index, 1] == pytest.approx(most)


def test_a_useless_input_does_not_stand_in_for_looking_ahead():
    assert scaled(USELESS).has_safe_set
    assert not scaled(USELESS.replace(control=None, B_spread=0, A_spread=0)).has_safe_set


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The baseline's K")
def test_a_cart_with_a_useless_input_keeps_its_band():
    controller, x, furthest = sl.Controller(USELESS, "static"), np.zeros(2), 0.0
    for _ in range(400):
        u = controller.act(x, wanted=[0, 2])
        x = (CART.A + CART.A_spread) @ x + (USELESS.B - USELESS.B_spread) @ u + CART.noise_bound
        furthest = max(furthest, abs(x[0]))
    assert 0.3 < furthest <= 1


def test_a_band_that_nothing_holds_voids_the_guarantee():
    weak = sl.MatrixScenario(
        1.5 * np.eye(2),
        np.eye(2),
        noise="uniform",
        noise_bound=0.5,
        position=(-1, 1),
        control=(-0.6, 0.6),
    )
    finding = sl.check(weak, 100).findings["control"]
    assert (finding.holds, finding.numbers["cause"]) == (False, "actuator")
    assert "hold the band" in scaled(weak).caveats[0]
    # From x = 1, the control must reach 1.5 − 0.5.
    assert sl.check(weak.replace(control=(-1.001, 1.001)), 100).findings["control"].holds


@pytest.mark.parametrize("q", [[0, 1, 0, 0], [0, 0, 0, 1]])
@pytest.mark.parametrize(
    "kind", ["expected_position", pytest.param("position", marks=pytest.mark.slow)]
)
def test_two_masses_on_a_spring_get_a_verdict(q, kind):
    a = np.array([[0, 1, 0, 0], [-1, 0, 1, 0], [0, 0, 0, 1], [1, 0, -1, 0]], float)
    a, b, *_ = signal.cont2discrete((a, np.eye(4)[:, [1]], np.eye(4), np.zeros((4, 1))), 1e-3)
    limits = {kind: [[None, None], [None, None], [-1, 1], [None, None]]}
    masses = sl.MatrixScenario(a, b, Q=q, R=1e4, noise="uniform", noise_bound=1e-4, **limits)
    finding = sl.check(masses, 1000).findings["control"]
    assert finding.holds or finding.numbers.get("cause") or "cut to the range" in finding.text
