"""A learner's `planner` and `optimizer` are honoured, or refused by name."""

import numpy as np
import optax
import pytest

import safelqr_jax as sl
from safelqr_jax.learners import registry

TIGHT = sl.load_scenario("tight")
DEAR = sl.MatrixScenario(
    [[0.8, 0.3], [0, 0.5]], [1, 0.2], R=300, expected_position=[(-1, 1), (None, None)]
)


def gain(scenario, **options):
    return sl.simulate(scenario, ["static"], [64], 2, options=options).gain.values.ravel()[0]


@pytest.mark.parametrize(
    "scenario", [TIGHT, pytest.param(TIGHT.replace(control=(-3, 3)), marks=pytest.mark.slow)]
)
def test_sampling_moves_the_gain_by_its_error(scenario):
    exact = gain(scenario)
    assert gain(scenario, planner="exact") == exact
    assert 1e-6 < abs(gain(scenario, planner="monte_carlo") - exact) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [TIGHT, TIGHT.replace(control=(-3, 3)), DEAR])
def test_an_optimizer_feeds_the_loop(scenario):
    usual = gain(scenario)
    assert 0 < abs(gain(scenario, optimizer=optax.adam(1e-2)) - usual) < 0.02


@pytest.mark.slow
def test_an_optimizer_that_stops_short_is_warned_of():
    scenario = DEAR.replace(A=[[-0.6, -0.35], [-0.74, 0.07]], R=8000)
    with pytest.warns(sl.SafeLQRWarning, match="static: with its planner and optimizer"):
        gain(scenario, optimizer=optax.sgd(0.0))


@pytest.mark.parametrize(
    ("scenario", "options", "text"),
    [
        (DEAR, {"planner": "exact"}, "learner.planner exact: is for plants with one state"),
        (TIGHT.replace(baseline="optimal"), {"planner": "monte_carlo"}, "learner.planner: the"),
        (TIGHT.replace(baseline="optimal"), {"optimizer": optax.sgd(1)}, "learner.optimizer: the"),
        (TIGHT, {"optimizer": "adam"}, "learner.optimizer: expected an optax"),
        (TIGHT, {"optimizer": optax.lookahead(optax.sgd(1), 2, 0.5)}, "of a plain array"),
        (TIGHT, {"planner": "exakt"}, "Did you mean 'exact'"),
    ],
)
@pytest.mark.parametrize("learner", ["general", "ellipsoid", "unsafe"])
def test_refusals(scenario, options, text, learner):
    scenario = scenario if scenario is DEAR else scenario.replace(a=(1, 1), b=(1, 1))
    with pytest.raises(sl.InputError, match=text):
        sl.Controller(scenario, learner, 1024, options=options)


def test_a_learner_without_the_option_refuses_it():
    class Own(sl.Learner):
        pass

    with pytest.raises(sl.InputError, match="own has no such option"):
        registry.resolve([Own(), "general"], TIGHT, {"planner": "exact"})


@pytest.mark.parametrize(
    ("stored", "planner"),
    [
        ({"planner": "monte_carlo"}, None),
        ({"planner": "monte_carlo", "sampled": True}, "monte_carlo"),
        ({"planner": "exact"}, "exact"),
    ],
)
def test_a_stored_learner_keeps_its_planner(stored, planner):
    found = registry.migrated({"kind": "general", "delta": None, "ridge": 1.0, **stored})
    wanted = registry.describe(sl.General(planner=planner))
    assert all(found.get(key) == wanted.get(key) for key in {*found, *wanted})


def test_a_saved_controller_asks_for_its_optimizer(tmp_path):
    learner = sl.Static(optimizer=optax.adam(1e-2))
    sl.Controller(TIGHT, learner).save(path := tmp_path / "controller.json")
    with pytest.raises(sl.InputError, match="Pass it again"):
        sl.Controller.load(path)
    with pytest.raises(sl.InputError, match="Pass the same learner"):
        sl.Controller.load(path, learner=learner.replace(planner="monte_carlo"))
    assert np.isfinite(sl.Controller.load(path, learner=learner).act(0.3))
