"""Set membership with several states, against SciPy's linear programs."""

import jax
import numpy as np
import pytest
from scipy import optimize

import safelqr_jax as sl
from safelqr_jax.numerics import simplex

pytestmark = pytest.mark.usefixtures("x64")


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
