"""The filter for several states is safe whenever a linear program finds a safe control."""

import jax
import matrix_oracle as oracle
import numpy as np
import pytest
from matrix_problems import converted
from scipy import optimize

import safelqr_jax as sl
from safelqr_jax.baselines.projected import ProjectedGain, matrix_move
from safelqr_jax.numerics.xla import jit
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.matrix import filter as matrix_filter
from safelqr_jax.plants.matrix.region import MatrixRegion
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")


def decided(problem, x, wanted, shielding=True):
    region = MatrixRegion.box(problem.a, problem.b)
    return plant_of(problem).filter(
        region, plant_of(problem).prepare_filter(region, problem.centre), x, wanted, shielding
    )


compiled = jit(decided)


def hard_cases(count):
    """Inputs that are useless, alike or of unknown sign, in mixed units, near the last safe x."""
    for seed in range(count):
        random = np.random.default_rng(seed)
        a, b, faces = (random.normal(size=shape) for shape in ((3, 3), (3, 3), (7, 3)))
        b[:, 0] = [b[:, 0], 1e-6 * b[:, 0], b[:, 1]][seed % 3]
        bounds, spread = random.uniform(1, 3, 7), random.choice([0, 0.03, 0.3])
        plain = sl.MatrixScenario(
            a / 2,
            b,
            A_spread=spread / 3,
            B_spread=spread * random.random((3, 3)),
            R=10 ** random.uniform(-3, 3, 3),
            faces=faces,
            bounds=bounds,
            control=(-4, 4),
        )
        box = (plain.A, plain.B), (plain.A_spread, plain.B_spread)
        direction, (d, e) = random.normal(size=3), 10 ** random.uniform(-4, 4, (2, 3))
        (rows, rest), (_, room) = (
            oracle.constraints(plain, (faces, bounds), x, *box) for x in (0 * direction, direction)
        )
        edge = optimize.linprog([0, 0, 0, -1], np.c_[rows, rest - room], rest, bounds=(None, None))
        problem = scaled(converted(plain, d, e))
        for share in (0.5, 0.9999, 1.01):
            wanted = random.normal(size=3) * random.choice([1, 1e4, 1e17, 1e300])
            size = share * edge.x[-1]
            scaled_pair = size * direction * d / problem.scale, wanted * e / problem.scale

            def excess(u, units=problem.scale / e, rows=rows, room=rest + size * (room - rest)):
                return (rows @ (np.asarray(u) * units) - room).max()

            yield problem, scaled_pair, share < 1, excess


def test_it_is_safe_exactly_when_a_safe_control_exists():
    for problem, given, exists, excess in hard_cases(90):
        decision = compiled(problem, *given)
        assert (decision.infeasible, decision.unconverged) == (not exists, False)
        assert not exists or excess(decision.u) < 1e-8


@pytest.mark.slow
def test_running_out_of_passes_is_a_status_of_its_own(monkeypatch):
    brief = [phase._replace(passes=2) for phase in matrix_filter._PHASES]
    monkeypatch.setattr(matrix_filter, "_PHASES", brief)
    hurried, unconverged = jit(lambda *given: decided(*given)), 0
    for problem, given, exists, excess in hard_cases(30):
        decision = hurried(problem, *given)
        unconverged += int(decision.unconverged)
        assert decision.infeasible or excess(decision.u) < 1e-8
        assert not exists or decision.infeasible == decision.unconverged
    assert unconverged > 0


def test_a_wish_of_any_size_gives_the_nearest_safe_control():
    scenario, x = sl.load_scenario("laplacian"), np.array([3.0, 0, 0])
    box = (scenario.A, scenario.B), (scenario.A_spread, scenario.B_spread)
    rows, room = oracle.constraints(scenario, scenario.limits(), x, *box)
    weight = oracle.metric(scenario, *box[0])
    best = optimize.linprog(-weight[0], rows, room, bounds=(None, None)).x
    assert best[0] == pytest.approx(-2.13, abs=0.01)
    for size in (1e6, 1e17, 1e308):
        decision = compiled(scaled(scenario), x, np.array([size, 0, 0]))
        assert not decision.infeasible
        assert (rows @ decision.u - room).max() < 1e-9
        assert decision.u[0] == pytest.approx(best[0], abs=1e-3)


@pytest.mark.parametrize(
    "limits", [{}, pytest.param({"expected_position": (-1, 1)}, marks=pytest.mark.slow)]
)
def test_the_papers_truncation_saturates_like_its_baseline(limits):
    scenario = sl.MatrixScenario(0.9, 1, control=(-1, 1), baseline="truncated_linear", **limits)
    problem, gain = scaled(scenario), np.array([[0.54]])

    @jit
    def both(x):
        known = ProjectedGain.of(problem, problem.centre, gain)
        baseline = matrix_move(problem, problem.centre, known, x).u
        return decided(problem, x, -gain @ x, False).u, baseline

    learner, baseline = jax.vmap(both)(np.linspace(-5, 5, 41)[:, None])
    np.testing.assert_allclose(learner, baseline, atol=1e-5)
    assert learner[-1] == pytest.approx(-1, abs=1e-5)
