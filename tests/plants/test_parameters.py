"""Physical parameters, against plain NumPy and SciPy."""

import itertools
import json

import jax
import numpy as np
import pytest
import rigs
from scipy import optimize, stats

import safelqr_jax as sl
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.matrix.confidence import MatrixConfidence
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.problem.files import built_in_path, to_toml
from safelqr_jax.rollouts.streams import Source, drawn_plant
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")
LORENZEN = sl.load_scenario("lorenzen")
TERMS = np.array([np.hstack(each[:2]) for each in LORENZEN.parameters.values()])
CENTRE = np.hstack([LORENZEN.A, LORENZEN.B])


def spring(mass, stiffness):
    return rigs.sampled(np.array([[0, 1], [-stiffness / mass, -0.3]]), [[0], [1 / mass]], 0.3)


def from_spring(model=spring, **fields):
    ranges = {"mass": (0.9, 1.2), "stiffness": (1, 2)}
    return sl.MatrixScenario.from_model(model, ranges, **{"control": (-9, 9)} | fields)


@pytest.mark.parametrize("name", ["cart_pole", "planar_quadrotor", "spring"])
def test_theta_holds_its_model_at_the_models_own_values(name):
    scenario = from_spring() if name == "spring" else sl.load_scenario(name)
    model, parameters = getattr(rigs, name, spring), scenario.parameters
    half = np.hstack([scenario.A_spread, scenario.B_spread])
    used = 0 * half
    for shares in itertools.product(np.linspace(-1, 1, 7), repeat=2):
        values, left = {}, -np.hstack([scenario.A, scenario.B])
        for share, (key, (a, b, ends)) in zip(shares, parameters.items(), strict=True):
            values[key], left = np.interp(share, (-1, 1), ends), left - share * np.hstack([a, b])
        used = np.maximum(used, abs(left + np.hstack(model(**values))))
        scenario.replace(truth=model(**values))
    assert np.all(used <= half + 1e-11)
    assert np.all(used >= 0.9 * half)


def test_a_linear_model_leaves_no_box_and_a_truth_has_a_name(tmp_path):
    def model(pole, gain):
        return np.diag([pole, 0.5]), [gain, 2 * gain]

    ranges, truth = {"pole": (0.7, 0.9), "gain": (1, 3)}, {"gain": 2.5}
    scenario = sl.MatrixScenario.from_model(
        model, ranges, truth=truth, noise_std=1, control=(-1, 1)
    )
    assert not np.hstack([scenario.A_spread, scenario.B_spread]).any()
    np.testing.assert_allclose(scenario.parameters["gain"].B, [[1], [2]])
    for each in (scenario, scenario.replace(truth=truth)):
        np.testing.assert_allclose(np.hstack(each.truth), [[0.8, 0, 2.5], [0, 0.5, 5]], atol=1e-12)
    (tmp_path / "saved.toml").write_text(to_toml(scenario.replace(truth=None)))
    assert sl.load_scenario(tmp_path / "saved.toml") == scenario.replace(truth=None)


def test_drawn_plants_are_uniform_in_each_parameter():
    a, b = drawn_plant(scaled(LORENZEN), Source(np.uint64(0), np.arange(2000, dtype=np.uint64)))
    changes = (np.concatenate([a, b], 1) - CENTRE[..., None]).reshape(6, -1)
    values, errors, *_ = np.linalg.lstsq(TERMS.reshape(3, 6).T, changes)
    assert errors.max() < 1e-25
    assert min(stats.kstest(each, "uniform", (-1, 2)).pvalue for each in values) > 0.01
    assert abs(np.corrcoef(values) - np.eye(3)).max() < 0.08


def test_the_set_is_that_of_a_plain_regression_on_the_parameters():
    problem, random = scaled(LORENZEN), np.random.default_rng(0)
    z, truth = 9 * random.normal(size=(3, 400)), np.array([0.8, 0.2, -0.5])
    y = (CENTRE + np.tensordot(truth, TERMS, 1)) @ z + random.uniform(-1.7, 1.7, (2, 400))
    found = jax.jit(MatrixConfidence.within)(
        problem, problem.unknowns.box, MatrixSums(z @ z.T, y @ z.T), 3.0, 400
    )
    regressors, alpha = (TERMS @ z).reshape(3, -1).T, problem.noise.subgaussian
    gram = np.eye(3) + regressors.T @ regressors / alpha**2
    estimate = np.linalg.solve(gram, regressors.T @ (y - CENTRE @ z).ravel() / alpha**2)
    shape = (3 + np.linalg.slogdet(gram)[1] + 6) * np.linalg.inv(gram)
    widths = np.sqrt(np.diag(shape))
    low, high = np.clip([estimate - widths, estimate + widths], -1, 1)
    np.testing.assert_allclose(plant_of(problem).parameter_ranges(found.region), [low, high], 1e-9)

    x, u = np.array([1.0, -2]), np.array([3.0])
    moves = TERMS @ np.r_[x, u]
    boxed, rounded = (each.reach(x)(u) for each in (found.region, found.region.second))
    corners = np.array(list(itertools.product(*zip(low, high, strict=True)))) @ moves
    np.testing.assert_allclose(boxed.margin, np.ptp(corners, axis=0) / 2, 1e-9)
    np.testing.assert_allclose(rounded.margin**2, np.diag(moves.T @ shape @ moves), 1e-9)
    np.testing.assert_allclose(rounded.middle, CENTRE @ np.r_[x, u] + estimate @ moves, 1e-9)
    for values in random.uniform(low - 0.05, high + 0.05, (100, 3)):
        gap, plant = values - estimate, CENTRE + np.tensordot(values, TERMS, 1)
        inside = gap @ np.linalg.solve(shape, gap) <= 1 and np.all(
            (low <= values) & (values <= high)
        )
        region = jax.device_get(found.region)
        assert plant_of(problem).covers(region, np.split(plant, [2], 1)) == inside


def test_a_truth_is_accepted_exactly_when_a_linear_program_finds_it_in_theta():
    scenario, random = LORENZEN.replace(A_spread=0.01), np.random.default_rng(1)
    basis = np.vstack([TERMS.reshape(3, 6), 0.01 * np.eye(6)[[0, 1, 3, 4]]]).T
    outcomes = []
    for change in random.uniform(-1.4, 1.4, (40, 7)) @ basis.T:
        inside = optimize.linprog(np.zeros(7), A_eq=basis, b_eq=change, bounds=(-1, 1)).success
        try:
            scenario.replace(truth=np.split(CENTRE + change.reshape(2, 3), [2], 1))
        except sl.InputError:
            outcomes.append((inside, False))
        else:
            outcomes.append((inside, True))
    assert set(outcomes) == {(True, True), (False, False)}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("parameters.k.A = [[1, 0]]", "plant.parameters.k.A: must be 2 × 2"),
        ("parameters.k.B = [0.08, 0.108]", "plant.parameters.k: its term repeats what theta3"),
        ("parameters.k.C = 1", "plant.parameters.k.C: unknown key"),
        ("parameters.k.A = 0", "plant.parameters.k: changes neither"),
        ("parameters.k = { B = [1, 0], range = [2, 2] }", "plant.parameters.k.range: is one"),
        ('parameters."a b".B = [1, 0]', "plant.parameters: 'a b' is no name"),
        ("truth.theta1 = 1.5", "plant.truth.theta1: 1.5 lies outside"),
        ("truth.theta = 1", "plant.truth: unknown parameter 'theta'"),
        (
            "truth = { A = [[0.5, 0.2], [-0.1, 0.6]], B = [0.01, 0.5] }",
            "plant.truth: lies outside Θ",
        ),
        ("\n".join(f"parameters.k{i}.B = [1, 0]" for i in range(30)), "33 is past the limit of 32"),
    ],
    ids=range(10),
)
def test_bad_files_name_the_field(lines, message, command, tmp_path):
    text = built_in_path("lorenzen").read_text().replace("\n[noise]", f"{lines}\n[noise]")
    (tmp_path / "bad.toml").write_text(text)
    status, _, err = command("check", "bad.toml")
    assert (status, err.count("\n")) == (2, 1)
    assert message in err


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda mass, stiffness: spring(np.sqrt(mass - 1), stiffness), "model: .* at mass = 0.9"),
        (lambda mass, stiffness: spring(1 / (mass - 0.9), stiffness), "model: fails at mass = 0.9"),
        (lambda mass, stiffness: spring(mass, stiffness)[:1], "model: must return the pair"),
        (lambda mass: spring(mass, 1), "model: expected a function that takes mass, stiffness"),
        (lambda mass, stiffness: spring(mass, 1), "parameters.stiffness: changes neither"),
        (lambda mass, stiffness: (0.5, stiffness / mass), "stiffness: its term repeats what mass"),
    ],
    ids=range(6),
)
def test_bad_models_name_the_cause(model, message):
    with pytest.raises(sl.InputError, match=message):
        from_spring(model)


@pytest.mark.slow
def test_every_way_of_running_shows_the_parameters_by_name(command, tmp_path):
    truth = {"theta1": 0.8, "theta2": 0.2, "theta3": -0.5}
    scenario = LORENZEN.replace(truth=truth)
    result = sl.simulate(scenario, ["ellipsoid"], [4096], 2, trajectories=1).isel(
        learner=0, horizon=0
    )
    np.testing.assert_allclose(result.true_parameter.sel(parameter="theta3"), -0.5)
    assert (result.parameter_low <= result.true_parameter).all()
    assert (result.parameter_high >= result.true_parameter).all()
    assert (result.parameter_high - result.parameter_low).isel(epoch=-1).min() < 1.9

    controller, x = sl.Controller(scenario, "ellipsoid", 4096), result.position.values[..., 0]
    played = [controller.act(each) for each in x[:2000]]
    controller.save(tmp_path / "saved.json")
    controller = sl.Controller.load(tmp_path / "saved.json")
    played += map(controller.act, x[2000:])
    np.testing.assert_allclose(played, result.control.values[..., 0], atol=1e-6)
    last = result.isel(epoch=-1, run=0).sel(parameter="theta1")
    wanted = [float(last[f"parameter_{each}"]) for each in ("estimate", "low", "high")]
    assert list(controller.parameters["theta1"]) == pytest.approx(wanted)

    sweep = sl.Sweep(LORENZEN, ["ellipsoid"], [256], 2, vary={"plant.truth.theta2": [-1, 0.5]})
    with sl.run_sweep(sweep, "grid") as swept:
        found = swept.true_parameter.sel(parameter="theta2", run=0)
        np.testing.assert_allclose(found, [-1, 0.5])
    assert command("report", "grid")[::2] == (0, "")
    assert (tmp_path / "grid/figures/parameter-3.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ellipsoid. .*lost θ")
def test_theta_is_seldom_lost_and_the_band_is_kept_at_the_corners():
    corners = CENTRE + np.tensordot(list(itertools.product((-1, 1), repeat=3)), TERMS, 1)
    truth = np.split(np.repeat(corners, 32, 0), [2], 2)
    result = sl.simulate(LORENZEN, [sl.Ellipsoid(delta=0.1)], [4096], truth=truth)
    assert result.lost_truth.mean() <= 0.1
    kept = result.where(~result.lost_truth)
    assert kept.band_exits.sum() == kept.infeasible_steps.sum() == 0


def test_check_names_the_parameters(command):
    found = json.loads(command("check", "lorenzen", "--json")[1])
    assert found["findings"]["1"]["numbers"]["parameters"]["theta2"] == [-1, 1]
