"""Slopes, quantiles and figures, on made-up regrets whose answers are known."""

import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import safelqr_jax as sl
from safelqr_jax.cli import terminal
from safelqr_jax.problem.files import to_toml
from safelqr_jax.reports import summary, tables

HORIZONS = 2 ** np.arange(14, 43, 4)
T = HORIZONS[:, None].astype(float)


def made_up(regrets, error=None, doubts=(), horizons=HORIZONS):
    """From each learner's regrets, as (horizon, run)."""
    dims, values = ("learner", "horizon", "run"), np.array(list(regrets.values()))
    counts = dict.fromkeys(("violations", "infeasible_steps"), (dims, np.zeros(values.shape, int)))
    variables = {"paired_regret": (dims, values), "diverged": (dims, np.isinf(values)), **counts}
    variables |= {"contradicted": (dims, np.isnan(values))}
    variables |= dict.fromkeys("ab", ("run", np.ones(values.shape[-1])))
    variables |= {"regret_error": (dims, error * abs(values))} if error else {}
    scenario = to_toml(sl.load_scenario("tight").replace(doubts=doubts))
    coordinates = {"learner": list(regrets), "horizon": horizons}
    return xr.Dataset(variables, coordinates, {"scenario": scenario})


def last(regrets, **options):
    return sl.summarize(made_up({"mine": regrets}, **options)).iloc[-1]


def scatter(runs=64, seed=0):
    return np.random.default_rng(seed).gamma(4, 0.25, runs)


def test_the_slope_is_that_of_the_straight_end_of_the_curve():
    regrets = np.minimum(T, 2**15 * T**0.5) * scatter()
    rows = sl.summarize(made_up({"mine": regrets}))
    assert (rows.slope_from[0], rows.slope_to[0], rows.no_slope[0]) == (2**30, 2**42, "")
    np.testing.assert_allclose(rows.slope, 0.5)
    np.testing.assert_allclose(rows.local_slope, [np.nan, 1, 1, 1, 1, 0.5, 0.5, 0.5])
    assert tables.slope_table(rows, [])["over T"] == ["2^30 to 2^42"]


def test_slope_intervals_cover_the_true_slope():
    random, covered, whole = np.random.default_rng(0), 0, 0
    for _ in range(100):
        regrets = T[:3] ** 0.6 * random.gamma(4, size=(3, 100))
        row = last(regrets, horizons=HORIZONS[:3])
        covered, whole = (
            covered + (row.slope_low < 0.6 < row.slope_high),
            whole + (row.slope_from == T[0, 0]),
        )
    assert 88 <= covered < 100 and whole > 90
    assert row.slope == pytest.approx(np.polyfit(np.log(T[:3, 0]), np.log(regrets.mean(1)), 1)[0])


def test_intervals_include_the_error_of_the_method():
    row = last(T[:2] * np.ones(8), error=0.01, horizons=HORIZONS[:2])
    assert row.paired_regret_high == pytest.approx(1.01 * row.paired_regret)
    assert row.slope_high == pytest.approx(1 + np.log(1.01 / 0.99) / np.log(16), abs=1e-5)


def test_a_missing_slope_has_its_reason_and_the_runs_that_would_give_one():
    def noisy(runs):
        noise = np.random.default_rng(0).normal(size=runs)
        return T * (0.1 + (noise - noise.mean()) / noise.std())

    row = last(noisy(16))
    assert np.isnan([row.slope, row.local_slope]).all() and "may be 0" in row.no_slope
    assert last(noisy(int(row.runs_for_slope))).slope == pytest.approx(1)
    assert np.isnan(last(noisy(int(row.runs_for_slope) // 8)).slope)
    assert "not positive at T = 2^38" in last(-T * scatter()).no_slope
    assert "two horizons" in last(T[:1] * scatter(), horizons=HORIZONS[:1]).no_slope


def test_diverged_runs_count_as_infinite_and_missing_ones_not_at_all():
    held = T * scatter(21)
    lost = np.c_[np.sort(held)[:, :-3], np.full((len(T), 3), np.inf)]
    result = made_up(
        {name: np.c_[each, np.nan * T] for name, each in (("held", held), ("lost", lost))}
    )
    one, other = (rows.iloc[-1] for _, rows in sl.summarize(result).groupby("learner"))
    names = [f"paired_regret_{each}" for each in ("q10", "median", "q90")]
    np.testing.assert_allclose(list(one[names]), np.quantile(held[-1], [0.1, 0.5, 0.9]))
    assert list(other[names]) == [*one[names[:2]], np.inf]
    assert (other.paired_regret, other.runs, other.diverged) == (np.inf, 21, 3)
    assert "3 of the runs diverged" in other.no_slope
    assert summary.compare(result).difference.tolist() == [-np.inf] * len(T)
    assert sl.plots.regret(result).get_legend_handles_labels()[1][1] == "lost (3 diverged: median)"


def test_a_learner_near_zero_leaves_the_axis_as_it_is():
    others = {"general": T**0.6 * scatter(), "static": T * scatter()}
    noise = T**0.5 * np.random.default_rng(0).normal(size=(len(T), 64))
    alone = sl.plots.regret(made_up(others))
    for near in (noise - noise.mean(1, keepdims=True), -T * scatter(), 1e-3 + 0 * noise):
        ax = sl.plots.regret(made_up(others | {"mine": near}))
        assert (ax.get_yscale(), ax.get_ylim()) == ("log", pytest.approx(alone.get_ylim()))


def test_a_figure_shows_regret_over_a_power_or_its_quantiles():
    result = made_up({"mine": T**0.5 * scatter()})
    level = sl.plots.regret(result, power=0.5, band="quantiles")
    np.testing.assert_allclose(level.lines[0].get_ydata(), np.median(scatter()))
    bar = level.collections[0].get_segments()[0][:, 1]
    np.testing.assert_allclose(bar, np.quantile(scatter(), [0.1, 0.9]))
    assert level.get_ylabel() == "median paired regret / $T^{0.5}$"
    with pytest.raises(sl.InputError, match="band"):
        sl.plots.regret(result, band="quartiles")


def test_panels_share_one_legend_and_each_learners_style_and_embed_true_type():
    result = made_up({name: T**power * scatter() for name, power in (("a", 0.5), ("b", 1))})
    figure = Figure()
    both, one = map(sl.plots.regret, (result, result.sel(learner=["b"])), figure.subplots(2))
    assert both.get_legend() and not one.get_legend()
    for style in ("color", "marker"):
        a, b, again = (getattr(line, f"get_{style}")() for line in (*both.lines[:2], one.lines[0]))
        assert a != b == again
    for each in (figure, sl.plots.regret(result).figure):
        each.savefig(file := io.BytesIO(), format="pdf")
        assert b"/Type3" not in file.getvalue() and b"/FontFile2" in file.getvalue()


def test_doubts_show_in_the_summary_and_the_figure():
    result = made_up({"mine": T * scatter()}, doubts=["The plant drifts."])
    assert set(sl.summarize(result).doubts) == {"The plant drifts."}
    assert "in doubt" in sl.plots.regret(result).get_title("left")


def test_a_figure_over_two_swept_fields():
    weights, limits = xr.DataArray([3.0, 1, 2], dims="cost.r"), xr.DataArray([1.0, 10], dims="q")
    result = made_up({"mine": T * np.ones(4)}).assign_coords({"cost.r": weights, "q": limits})
    result["paired_regret"] = weights * limits * result.paired_regret
    ax = sl.plots.swept_pair(result, horizon=2**14)
    np.testing.assert_allclose(ax.collections[0].get_array(), 2**14 * np.outer([1, 10], [1, 2, 3]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost.r", "q")
    with pytest.raises(sl.InputError, match="two swept fields"):
        sl.plots.swept_pair(result, fields=["q"])


def test_a_piped_table_breaks_no_word_and_has_plain_percentages(capsys):
    rows = sl.summarize(made_up({"a_learner_with_a_long_name" * 4: T * scatter()}))
    rows["filtered_share"] = [0.12, *[1e-9] * (len(T) - 1)]
    terminal.print_table("Safety", tables.safety_table(rows, []))
    lines = capsys.readouterr().out.splitlines()
    assert "with a violation" in lines[1] and lines[3].split()[-1] == "12"
    assert sum(rows.learner[0] in line for line in lines) == len(T)
