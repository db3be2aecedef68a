"""Statistics, figures and the page."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import safelqr_jax as sl
from safelqr_jax.problem.files import to_toml
from safelqr_jax.reports import means, tables
from safelqr_jax.reports.style import log_axis
from safelqr_jax.reports.tables import plus_minus


def test_intervals_match_scipy():
    values = np.random.default_rng(0).normal(3, 2, 12)
    _, *ends = means.mean_interval(np.append(values, np.nan))
    np.testing.assert_allclose(ends, stats.ttest_1samp(values, 0).confidence_interval())
    for events in (0, 3, 50):
        wanted = stats.binomtest(events, 50, alternative="less").proportion_ci().high
        assert means.binomial_bound(events, 50) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "ends", [(0.0401, 0.0405), (1400, 2300), (0.08, 0.16), (0.012, 0.4), (30, 5e6)]
)
def test_tick_labels_say_where_the_ticks_are(ends):
    ax = Figure().add_subplot()
    ax.plot(ends)
    log_axis(ax, "y", 10, ends)
    plain = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789")
    read = []
    for label in ax.get_yticklabels():
        text = re.sub("(^|(?<=−))10(?=\\D)", "1×10", label.get_text()).replace("×10", "e")
        read.append(float(text.translate(plain)))
    np.testing.assert_allclose(read, ax.get_yticks())
    assert sum(ends[0] <= each <= ends[1] for each in read) > 1


@pytest.mark.parametrize("ends", [(2000, 20_000), (300, 3e6), (2e-5, 0.02)])
def test_an_axis_has_one_notation(ends):
    ax = Figure().add_subplot()
    ax.plot(ends)
    log_axis(ax, "y", 10, ends)
    ticks = zip(ax.get_yticks(), ax.get_yticklabels(), strict=True)
    shown = [label.get_text() for tick, label in ticks if tick and ends[0] <= tick <= ends[1]]
    assert len({text.isascii() for text in shown}) == 1 < len(shown)


@pytest.mark.parametrize("sizes", [(1.2e-5, 6e-5), (6e-5, 0.3), (0.002, 5e6), (40, 3e9)])
def test_a_table_has_one_notation(sizes):
    rows = pd.DataFrame({"learner": "static", "horizon": [8, 16], "paired_regret": sizes})
    rows = rows.assign(
        paired_regret_high=1.2 * rows["paired_regret"], diverged=0, runs=1, local_slope=1
    )
    texts = tables.regret_table(rows, [])["paired regret"]
    assert len({"e" in text for text in texts}) == 1
    read = [float(re.sub(r"[(),]| ± [\d.,]+", "", text)) for text in texts]
    np.testing.assert_allclose(read, sizes, rtol=0.05)


def test_a_trajectory_names_its_state_and_the_safe_set():
    stored = Path(__file__).parents[1] / "stored/2/matrices"
    with sl.open_results(stored) as result:
        result = result.load()
    scenario = sl.load_scenario("cart").replace(
        states=["place", ("$speed$", "m/s")], position=[(-1, 1), (-1e20, 1e20)]
    )
    steps = ("step", "state", "recorded_run"), np.random.default_rng(0).normal(size=(9, 2, 1))
    result = (
        result[["paired_regret"]]
        .assign_attrs(scenario=to_toml(scenario))
        .assign(
            position=steps,
            expected_position=steps,
            trajectory_time=("step", np.arange(9)),
            faces=(("face", "state"), np.vstack([np.eye(2), -np.eye(2)])),
            bounds=("face", np.full(4, 3.0)),
        )
    )
    ax = sl.plots.trajectory(result, state="$speed$")
    assert ax.get_legend_handles_labels()[1] == ["position", "expected position", "safe set"]
    assert (ax.get_ylabel(), max(ax.get_ylim()) < 10) == (r"\$speed\$ (m/s)", True)


@pytest.mark.parametrize(
    ("mean", "half", "text"),
    [
        (435_973.2, 18_123, "436,000 ± 18,000"),
        (546.4, 30.2, "546 ± 30"),
        (1.2996, 0.11, "1.30 ± 0.11"),
        (-0.0003, 0.0996, "0.00 ± 0.10"),
        (2.4912e8, 6.1e6, "(2.49 ± 0.06)e8"),
    ],
)
def test_a_mean_ends_at_the_digit_of_its_interval(mean, half, text):
    assert plus_minus(mean, half) == text


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1 $\\bad{$"])
def test_users_text_stays_text(name, tmp_path):
    scenario = sl.load_scenario("tight").replace(name=name)
    result = sl.simulate(scenario, [sl.LargeNoise(name=name), "static"], [512], 4, history=False)
    page = sl.write_report(result, tmp_path).read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    for table in ("summary.csv", "comparisons.csv"):
        row = next(csv.DictReader((tmp_path / table).read_text().splitlines()))
        assert row["learner"] == (f"'{name}" if name.startswith("=") else name)
    difference = result.paired_regret.diff("learner").mean().item()
    assert float(row["difference"]) == pytest.approx(-difference)


def test_the_margin_is_that_of_the_recorded_steps():
    tight = sl.load_scenario("tight").replace(noise=sl.Noise(std=0.8))
    result = sl.simulate(tight, ["static", "ellipsoid"], [2**15], 1, trajectories=1).squeeze()
    static, learnt = (result.sel(learner=name) for name in ("static", "ellipsoid"))
    spread = 0.04 * (abs(static.position) + abs(static.control))[2**14 :]
    last = static.margin.dropna("epoch")[-1]
    assert float(last) == pytest.approx(float((spread**2).mean() ** 0.5), rel=0.15)
    np.testing.assert_allclose(static.margin, static.box_margin)
    assert (learnt.margin / learnt.box_margin).dropna("epoch")[-1] < 0.8


def test_a_report_of_runs_that_all_diverge_replaces_the_earlier_figures(tmp_path):
    (tmp_path / "figures").mkdir()
    for name in ("swept-1.png", "mine.png"):
        (tmp_path / "figures" / name).write_bytes(b"")
    lost = sl.Scenario(a=(1.9, 2), b=(0.9, 1), expected_position=(-1, 1), control=(-0.1, 0.1))
    with pytest.warns(sl.SafeLQRWarning) as said:
        result = sl.simulate(lost, ["static", sl.Static(name="twin")], [128, 256], 4)
    texts = [str(each.message) for each in said]
    assert "violations" in texts[0] and "static, twin: 8 runs diverged" in texts[1]
    sl.write_report(result, tmp_path)
    kept = {file.name for file in (tmp_path / "figures").iterdir()}
    assert {"mine.png", "regret.png"} <= kept and "swept-1.png" not in kept
