"""Set membership with several states, against SciPy's linear programs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import safelqr_jax as sl
from safelqr_jax.numerics import simplex
from safelqr_jax.plants.matrix.strips import MatrixStrips
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")

PAIR = sl.MatrixScenario(
    [[1.0, 0.1], [0.0, 0.9]],
    [[1.0, 0.0], [0.2, 1.0]],
    A_spread=0.1,
    B_spread=[[0.1, 0.0], [0.1, 0.1]],
    noise=sl.Noise("uniform"),
    R=10.0,
    expected_position=(-1, 1),
)


def programs(count=60):
    for seed in range(count):
        random = np.random.default_rng(seed)
        normals, inside = random.normal(size=(20, 4)), random.uniform(-1, 1, 4)
        widths = random.uniform(0.05, 3, 20)
        levels = normals @ inside + widths * random.uniform(-1, 1, 20) * (1 + 2 * (seed % 5 == 0))
        aim = random.normal(size=4)
        rows, ends = np.vstack([normals, -normals]), np.r_[widths + levels, widths - levels]
        found = optimize.linprog(-aim, rows, ends, bounds=(-1, 1))
        yield (aim, normals, levels, widths), -found.fun if found.success else -np.inf


def test_the_simplex_method_finds_the_optimum_or_proves_that_there_is_none():
    furthest, empty = jax.jit(simplex.furthest), 0
    for given, best in programs():
        bound, empty = furthest(*given).bound, empty + np.isinf(best)
        assert bound < -100 if np.isinf(best) else bound == pytest.approx(best, abs=1e-8)
    assert empty > 5


def test_too_few_pivots_only_loosen_the_bound(monkeypatch):
    monkeypatch.setattr(simplex, "_PIVOTS_EACH", 1)
    furthest = jax.jit(lambda *given: simplex.furthest(*given))
    gaps = np.array([furthest(*given).bound - best for given, best in programs() if best > -np.inf])
    assert gaps.min() > -1e-9
    assert gaps.max() > 1e-3


def fed_back(seed, steps):
    """Rows of z = (x, u) with u nearly a function of x, and the noise that follows each."""
    random = np.random.default_rng(seed)
    x, departures = random.normal(size=(2, steps, 2))
    return np.c_[x, -0.5 * x + 0.05 * departures], random.uniform(-1, 1, (steps, 2)) * 3**0.5


@jax.jit
def region_after(problem, truth, z, noise):
    following = z @ truth.T + noise
    steps = jax.vmap(lambda row: jnp.column_stack([z, row]))(following.T)
    sums, memory = MatrixSums(z.T @ z, following.T @ z), MatrixStrips.first_memory(problem)
    epoch = sl.Epoch(problem, len(z), 1, None, None, None, sums, memory, (None, steps))
    return MatrixStrips.narrowed(epoch, None)[0].region


def test_the_ellipsoid_holds_all_that_the_strips_leave_and_is_tighter_than_the_box():
    problem, (z, noise) = scaled(PAIR), fed_back(0, 2000)
    middle, half = problem.box()
    region = region_after(problem, truth := middle + half / 2, z, noise)
    margins = []
    for point in fed_back(1, 10)[0]:
        boxed, rounded = (each.reach(point[:2])(point[2:]) for each in (region, region.second))
        margins.append([boxed.margin, rounded.margin])
        for row, side in itertools.product((0, 1), (-1, 1)):
            levels = z @ truth[row] + noise[:, row]
            ends = np.c_[middle[row] - half[row], middle[row] + half[row]]
            strips = np.vstack([z, -z]), 3**0.5 + np.r_[levels, -levels]
            furthest = -optimize.linprog(-side * point, *strips, bounds=ends).fun
            assert side * rounded.middle[row] + rounded.margin[row] >= furthest
    by_box, by_ellipsoid = np.mean(margins, 0)
    assert np.all(by_ellipsoid < by_box / 3)


@pytest.mark.slow
def test_the_set_follows_the_truth_in_a_gradient():
    problem, (z, noise) = scaled(PAIR), fed_back(0, 300)
    middle, half = problem.box()

    def furthest(share):
        region = region_after(problem, middle + share * half, (1 + share) * z, noise)
        reaches = [each.reach(z[0, :2])(z[0, 2:]) for each in (region, region.second)]
        return jnp.array([(each.middle + each.margin).sum() for each in reaches])

    differences = (furthest(0.1 + 1e-6) - furthest(0.1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacrev(furthest)(0.1), differences, 1e-5)


@pytest.mark.slow
def test_it_comes_near_the_limits_and_never_passes_them():
    result = sl.simulate(PAIR, ["membership"], [2**13], 8, trajectories=8).squeeze()
    x, u = result.position.values, result.control.values
    a, b = (result[name].transpose("run", ...).values for name in "ab")
    aims = abs(np.einsum("rij,tjr->tir", a, x) + np.einsum("rij,tjr->tir", b, u))
    assert aims.max() <= 1 + 1e-9
    assert np.quantile(aims[-1000:], 0.97) > 0.985
    assert result.lost_truth.sum() == result.contradicted.sum() == 0


@pytest.mark.slow
def test_it_keeps_the_truth_and_nears_the_box_of_all_strips(tmp_path):
    truth = {"theta1": 1.0, "theta2": 0.2, "theta3": -1.0}
    scenario = sl.load_scenario("lorenzen").replace(truth=truth, model_error=0.001, offset=0.001)
    result = sl.simulate(scenario, ["membership"], [2**13], 32, trajectories=1).squeeze()
    assert result.lost_truth.sum() == result.band_exits.sum() == 0
    last = result.isel(run=0, epoch=-1)
    x, u, steps = result.position.values, result.control.values, int(last.epoch_start)
    z = np.c_[x, u][:steps]
    terms = np.array([np.hstack(each[:2]) for each in scenario.parameters.values()])
    rows = np.einsum("pjz,tz->tjp", terms, z).reshape(-1, 3)
    levels = (x[1 : steps + 1] - z @ np.hstack([scenario.A, scenario.B]).T).ravel()
    rows, ends = np.vstack([rows, -rows]), np.r_[0.101 + levels, 0.101 - levels]
    low, high = (
        np.array(
            [side * optimize.linprog(side * e, rows, ends, bounds=(-1, 1)).fun for e in np.eye(3)]
        )
        for side in (1, -1)
    )
    assert np.all((last.parameter_low <= low + 1e-7) & (last.parameter_high >= high - 1e-7))
    assert np.all(last.parameter_high - last.parameter_low < 2 * (high - low))

    controller = sl.Controller(scenario, "membership", 2**13)
    played = [controller.act(each) for each in x[:150]]
    controller.save(tmp_path / "saved.json")
    played += map(sl.Controller.load(tmp_path / "saved.json").act, x[150:600])
    np.testing.assert_allclose(np.ravel(played), u[:600], atol=1e-6)
    with pytest.warns(sl.SafeLQRWarning, match="contradict"):
        list(map(controller.act, [[0.5, 0], [-0.5, 0]] * 100))
    assert controller.contradicted


@pytest.mark.slow
def test_a_large_setpoint_rounds_readings_and_contradicts_nothing():
    link = np.array([[0, 0.02], [0, 0]])
    scenario = sl.MatrixScenario(
        [[0.8, 0.2], [0, 0.7]], [0, 0.5], parameters={"link": (link, 0)}, noise="uniform",
        noise_bound=[0, 0.1], setpoint=101_325, control=(-2, 2),
    )  # fmt: skip
    controller, random = sl.Controller(scenario, "membership"), np.random.default_rng(0)
    a, x = scenario.A + 0.4 * link, scenario.setpoint
    for _ in range(3000):
        u, w = controller.act(x), random.uniform(-1, 1, 2) * scenario.noise_bound
        x = scenario.setpoint + a @ (x - scenario.setpoint) + scenario.B @ u + w
    _, low, high = controller.parameters["link"]
    assert not controller.contradicted
    assert 0.399 < low <= 0.4 <= high < 0.401


@pytest.mark.slow
def test_parameters_that_overlap_the_entries_do_not_lose_a_corner():
    pole, random = sl.load_scenario("cart_pole"), np.random.default_rng(1)
    terms = np.array([np.hstack(each[:2]) for each in pole.parameters.values()])
    plants = np.hstack([pole.A, pole.B]) + np.tensordot(random.choice((-1, 1), (32, 2)), terms, 1)
    plants += random.choice((-1, 1), plants.shape) * np.hstack([pole.A_spread, pole.B_spread])
    result = sl.simulate(pole, ["membership"], [2**11], truth=np.split(plants, [4], 2))
    assert result.lost_truth.sum() == result.band_exits.sum() == 0
