"""A scenario keeps what the user said, through files, sweeps and saved controllers."""

import dataclasses
import itertools
import pickle
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import safelqr_jax as sl
from safelqr_jax.deployment import checkpoint
from safelqr_jax.problem import files
from safelqr_jax.sweeps.grid import expand
from safelqr_jax.sweeps.runner import preview

STORED = Path(__file__).parents[1] / "stored"
SKEWED = stats.beta(2, 5).ppf
SOFT = sl.Baseline(lambda theta, K, x: -K * x, gain_range=(0.1, 1.5))
TEXT = st.text(st.characters(exclude_categories=("Cc", "Cs", "Zl", "Zp")), min_size=1, max_size=12)
NAME = TEXT.filter(str.strip)
SIZE = st.floats(0.05, 0.2)


@st.composite
def labels(draw, count):
    names = draw(st.lists(NAME, min_size=count, max_size=count, unique=True))
    return draw(st.none() | st.tuples(*(st.just(x) | st.tuples(st.just(x), TEXT) for x in names)))


@st.composite
def fields(draw):
    """The arguments of a scenario of either kind."""
    law = draw(st.sampled_from([{"kind": "uniform"}, {"kind": "two_point"}, {"law": SKEWED}]))
    shared = {
        "name": draw(TEXT),
        "noise": sl.Noise(**law, std=draw(SIZE)),
        "inputs": draw(labels(1)),
    }
    shared["true_noise"] = draw(st.sampled_from([None, sl.Noise("triangular", 0.1)]))
    if draw(st.booleans()):
        return shared | {
            "a": (0.9, 1.0), "b": (0.9, 1.1), "position": (-2, draw(st.floats(2, 1e308))),
            "states": draw(labels(1)), "baseline": draw(st.sampled_from([SOFT, "safe_linear"])),
        }  # fmt: skip
    random = np.random.default_rng(draw(st.integers(0, 999)))
    names = draw(st.permutations(["mass", "drag", "Lift"]))
    terms = {
        name: (*np.split(random.normal(0, 0.01, (2, 3)), [2], 1), (0.1, 0.4)) for name in names
    }
    values = st.dictionaries(st.sampled_from(names), st.floats(0.25, 0.4), min_size=1)
    return shared | {
        "A": [[0.5, 0.2], [0, 0.6]], "B": [0, 0.5], "control": (-2, 2), "parameters": terms,
        "states": draw(labels(2)), "truth": draw(st.none() | values),
    }  # fmt: skip


def built(given):
    return (sl.MatrixScenario if "A" in given else sl.Scenario)(**given)


def assert_same(found, expected):
    assert found == expected
    assert list(getattr(found, "parameters", ())) == list(getattr(expected, "parameters", ()))
    assert getattr(found, "named_truth", None) == getattr(expected, "named_truth", None)


@settings(max_examples=40)
@given(fields())
def test_a_file_gives_the_same_scenario_or_says_what_it_cannot_hold(given):
    scenario = built(given | {"baseline": "truncated_linear"})
    tables = tomllib.loads(files.to_toml(scenario))
    assert_same(files.from_tables(tables, files.own_laws(scenario)), scenario)
    pair = scenario.replace(truth=scenario.truth)
    assert_same(files.from_tables(files.to_tables(pair), files.own_laws(pair)), pair)
    if scenario.noise.is_own:
        with pytest.raises(sl.InputError, match="was a law of your own"):
            files.from_tables(tables)


@settings(max_examples=30)
@given(fields(), SIZE)
def test_a_saved_controller_has_the_same_scenario(tmp_path_factory, given, std):
    scenario, path = built(given), tmp_path_factory.getbasetemp() / "controller.json"
    state = checkpoint.Snapshot(0, 0, False, False, 0, None, False, 0, None, [])
    checkpoint.write(path, checkpoint.Setup(scenario, sl.Static(), None, 0, 0), state, ())
    # The file has the size, so only the law is taken from what is passed.
    assert_same(
        checkpoint.read(path, None, SOFT, sl.Noise(law=SKEWED, std=std))[0].scenario, scenario
    )
    if scenario.noise.is_own:
        with pytest.raises(sl.InputError, match="another law"):
            checkpoint.read(path, None, SOFT, sl.Noise(law=stats.beta(5, 2).ppf))


@pytest.mark.filterwarnings("ignore::safelqr_jax.SafeLQRWarning")
@settings(max_examples=25)
@given(fields(), SIZE, st.floats(0.25, 0.4))
def test_each_grid_point_is_the_scenario_built_directly(given, std, value):
    varied = {"noise.std": (std, {"noise": given["noise"].replace(std=std)})}
    if "A" in given:
        terms = given["parameters"] | {"drag": (*given["parameters"]["drag"][:2], (0.25, 1))}
        varied["plant.parameters.drag.range"] = [0.25, 1], {"parameters": terms}
        varied["plant.truth.mass"] = value, {"truth": (given["truth"] or {}) | {"mass": value}}
        varied["plant.B"] = [0.1, value], {"B": [0.1, value]}
    else:
        varied["cost.r"] = value, {"r": value}
    for key, (each, changes) in varied.items():
        (request,) = expand(sl.Sweep(built(given), ["static"], [64], 2, vary={key: [each]}))
        assert_same(request.scenario, built(given | changes))
        assert_same(built(given).replace(**changes), request.scenario)


def cart(mass, friction):
    return [[1, 0.2], [0, 1 - 0.2 * friction / mass]], [0, 0.2 / mass]


def test_a_models_truth_varies_by_name_and_a_pair_is_refused():
    def sweep(scenario):
        return expand(sl.Sweep(scenario, ["static"], [64], 2, vary={"plant.truth.mass": [1.15]}))

    ranges, truth = {"mass": (0.9, 1.2), "friction": (0.1, 0.4)}, {"mass": 1, "friction": 0.12}
    scenario = sl.MatrixScenario.from_model(cart, ranges, truth=truth, control=(-2, 2))
    np.testing.assert_allclose(sweep(scenario)[0].scenario.truth[0], cart(1.15, 0.12)[0], 1e-12)
    with pytest.raises(sl.InputError, match="Give it by name"):
        sweep(scenario.replace(truth=scenario.truth))


def test_a_models_truth_is_evaluated_once():
    step = 0.2
    scenario = sl.MatrixScenario.from_model(
        lambda mass: ([[0.9]], [[step / mass]]),
        {"mass": (0.8, 1.3)},
        truth={"mass": 1},
        control=(-1, 1),
    )
    step = 0.21
    assert pickle.loads(pickle.dumps(scenario)).replace(R=2).truth[1] == pytest.approx(0.2)


@pytest.mark.parametrize("truth", [None, {"mass": 1.0}])
def test_a_sweep_fits_a_model_anew_over_each_range(truth):
    def made(ends):
        fields = {"truth": truth, "A_spread": 0.01, "B_spread": 0.02, "control": (-1, 1)}
        return sl.MatrixScenario.from_model(
            lambda mass: ([[0.9]], [[1 / mass]]), {"mass": ends}, **fields
        )

    ranges, given = [(0.9, 1.1), (0.5, 2)], made((0.8, 1.3)).replace(R=2)
    requests = expand(
        sl.Sweep(given, ["static"], [64], 2, vary={"plant.parameters.mass.range": ranges})
    )
    for request, ends in zip(requests, ranges, strict=True):
        found, wanted = request.scenario, made(ends)
        np.testing.assert_allclose([found.a, found.b], [wanted.a, wanted.b], 1e-12)
        assert found.R == 2 and found.b[0] < 1 / ends[1] and found.b[1] > 1 / ends[0]
        assert truth is None or found.truth[1] == pytest.approx(1)
    with pytest.raises(sl.InputError, match=r"mass\.range: .* \(At the grid point"):
        expand(sl.Sweep(given, vary={"plant.parameters.mass.range": [3]}))
    for lost in (pickle.loads(pickle.dumps(given)), given.replace(A=[[0.91]])):
        with pytest.raises(sl.InputError, match="a new range needs the model"):
            expand(sl.Sweep(lost, vary={"plant.parameters.mass.range": ranges}))
    with pytest.raises(sl.InputError, match="B_spread: comes from the model"):
        expand(sl.Sweep(given, vary={"plant.parameters.mass.range": ranges, "plant.B_spread": [0]}))


def test_the_pair_and_the_parameters_are_told_apart():
    def varied(scenario, key, value):
        return expand(sl.Sweep(scenario, ["static"], [64], 2, vary={key: [value]}))[0].scenario

    terms = {"A": ([[0.2]], 0, (0, 1)), "B": (0, [[0.2]], (0, 1))}
    truth = {"A": 0.6, "B": 0.4}
    scenario = sl.MatrixScenario([[0.5]], [[0.5]], parameters=terms, truth=truth, control=(-2, 2))
    assert files.from_tables(files.to_tables(scenario)) == scenario
    assert varied(scenario, "plant.truth.B", 1) == scenario.replace(truth=truth | {"B": 1})
    boxed = scenario.replace(parameters={"drag": terms["A"]}, truth={"drag": 1}, B_spread=0.1)
    np.testing.assert_allclose(
        np.ravel(varied(boxed, "plant.truth.B", [[0.45]]).truth), [0.7, 0.45]
    )
    named = sl.MatrixScenario([[0.5]], [[1]], inputs=["u"], expected_position=(-1, 1))
    assert files.from_tables(files.to_tables(named)).inputs == named.inputs
    files.set_key(tables := files.to_tables(named), "plant.B", [[1, 1]])
    assert "inputs" not in tables["plant"]


def test_a_folder_with_parameters_resumes_only_in_their_order(tmp_path):
    sweep = sl.load_sweep(STORED / "3/sweep.toml")
    folder = shutil.copytree(STORED / "3/sweep", tmp_path / "sweep")
    turned = sweep.scenario.replace(parameters=dict(reversed(sweep.scenario.parameters.items())))
    swapped = dataclasses.replace(sweep, scenario=turned, runs=4)
    with sl.open_results(folder) as opened:
        old = opened.load()
    for _ in range(2):  # as that release left it, and then as this one does
        with pytest.raises(sl.InputError, match=r"plant.parameters was \['mass', 'drag'\]"):
            sl.run_sweep(swapped, folder)
        named = dataclasses.replace(sweep, scenario=sweep.scenario.replace(states=["x", "v"]))
        assert preview(named, folder).pending == []
        with sl.run_sweep(sweep, folder) as gathered:
            assert gathered.equals(old)
            np.testing.assert_allclose(gathered.true_parameter.sel(parameter="drag"), 0.31)


def test_a_task_knows_the_order_of_its_parameters():
    terms = {"mass": ([[0.1]], 0, (0, 2)), "drag": (0, [[0.1]], (0, 2))}

    def key(parameters):
        scenario = sl.MatrixScenario([[0.5]], [[1]], parameters=parameters, control=(-2, 2))
        return preview(sl.Sweep(scenario, ["static"], [64], 1), None).pending[0].job.key

    assert key(terms) == key(dict(terms)) != key(dict(reversed(terms.items())))


def test_a_stored_file_with_names():
    scenario = sl.load_scenario(STORED / "4/names.toml")
    assert [*map(str, scenario.states + scenario.inputs)] == ["angle (rad)", "spin", "torque (N m)"]
    assert scenario.named_truth == {"mass": 1.37, "drag": 0.31}


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"states": ["x"]}, "plant.states: expected a list of 2"),
        ({"states": ["x", "x"]}, "there twice"),
        ({"inputs": [("u", "N", "kg")]}, "plant.inputs: expected a name or a pair"),
        ({"inputs": [{"name": "u\n"}]}, r"Remove the character '\\n'"),
        ({"name": "x" * 201}, "name: has 201 characters"),
        ({"position": [(-1, 1), (1, 2)]}, "the pair for velocity"),
        ({"baseline": "optimal"}, "optimal is only for plants with one state"),
    ],
)
def test_a_refusal_names_its_cause(changes, said):
    with pytest.raises(sl.InputError, match=said):
        sl.make_agent(sl.load_scenario("cart").replace(**changes))


def test_names_give_way_to_another_number_of_inputs():
    fewer = sl.load_scenario("laplacian").replace(
        B=np.eye(3)[:, :2] + 0.5, B_spread=0, R=1, hold_input=0
    )
    assert (fewer.inputs, len(fewer.states)) == (None, 3)
    assert fewer.replace(name="no\N{NO-BREAK SPACE}break").name == "no\xa0break"


def chain(**values):
    """Six masses on six springs, sampled exactly."""
    masses, springs = np.reshape(list(values.values()), (2, 6))
    links = np.eye(6) - np.eye(6, k=-1)
    rates = np.zeros((13, 13))
    rates[:6, 6:12], rates[6:12, :6] = np.eye(6), -(links.T * springs) @ links / masses[:, None]
    rates[11, 12] = 1 / masses[5]
    return np.split(linalg.expm(rates)[:12], [12], 1)


@pytest.mark.slow
def test_every_corner_of_a_model_is_inside_theta():
    from safelqr_jax.problem.parameters import fitted_fields

    ranges = {f"{kind}{index}": (0.8, 1.2) for kind in "mk" for index in range(6)}
    fitted = fitted_fields(chain, ranges)
    terms = np.array([np.hstack(each[:2]) for each in fitted["parameters"].values()])
    centre, half = (np.hstack([fitted[f"A{x}"], fitted[f"B{x}"]]) for x in ("", "_spread"))
    for signs in itertools.product((-1, 1), repeat=12):
        plant = np.hstack(chain(**dict(zip(ranges, 1 + 0.2 * np.array(signs), strict=True))))
        assert (abs(plant - centre - np.tensordot(signs, terms, 1)) <= half + 1e-12).all()


def test_a_model_with_an_even_effect_an_idle_argument_or_too_many_states():
    def tilted(mass, tilt):
        return [[0.9]], [[np.cos(tilt) / mass]]

    ranges, calls = {"mass": (1, 1.2), "tilt": (-0.3, 0.3)}, []
    scenario = sl.MatrixScenario.from_model(tilted, ranges, truth={"tilt": 0.3}, control=(-1, 1))
    assert list(scenario.parameters) == ["mass"]
    assert scenario.b[0] <= np.cos(0.3) / 1.2 < 1 <= scenario.b[1]
    assert scenario.truth[1] == pytest.approx(np.cos(0.3) / 1.1)
    with pytest.raises(sl.InputError, match="tilt: changes neither"):
        sl.MatrixScenario.from_model(lambda mass, tilt: tilted(mass, 0), ranges, control=(-1, 1))
    with pytest.raises(sl.InputError, match="model: 200 states"):
        sl.MatrixScenario.from_model(
            lambda mass: calls.append(mass) or (np.eye(200), np.ones(200)), {"mass": (1, 2)}
        )
    assert len(calls) == 1
