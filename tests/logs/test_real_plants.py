"""Physical units, actuator limits, and the way from a log to a controller."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import safelqr_jax as sl

THERMOSTAT = sl.load_scenario("thermostat")
OURS = ["ellipsoid", "membership"]


@pytest.mark.slow
def test_thermostat_stays_in_its_band_and_duty_range():
    result = sl.simulate(THERMOSTAT, OURS, [2**16], 1024, trajectories=4, history=False)
    assert result.band_exits.sum() == result.violations.sum() == result.infeasible_steps.sum() == 0
    assert 20 <= result.position.min() < result.position.max() <= 21
    assert 0 <= result.control.min() < result.control.max() <= 1
    x, u = result.position - 20.5, result.control - 0.5868
    np.testing.assert_allclose(result.expected_position, 20.5 + 0.979382 * x - 0.404109 * u)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The safety guarantee is void")
def test_a_weak_actuator_is_never_exceeded_and_is_reported():
    weak = THERMOSTAT.replace(control=(0.57, 0.6))
    with pytest.warns(sl.SafeLQRWarning, match=r"limits\.control is too weak"):
        result = sl.simulate(weak, ["ellipsoid"], [4096], 4, trajectories=4).squeeze()
    aim = 20.5 + 0.979382 * (result.position - 20.5) - 0.404109 * (result.control - 0.5868)
    np.testing.assert_allclose(result.expected_position, aim)
    assert (result.control.min(), result.control.max()) == pytest.approx((0.57, 0.6))
    assert np.all(result.infeasible_steps >= result.violations)
    following = result.expected_position + result.noise
    np.testing.assert_array_equal(result.band_exits, (abs(following - 20.5) > 0.5).sum("step"))
    assert result.band_exits.sum() > 0
    assert not sl.check(weak, 4096).findings["control"].holds
    assert sl.check(THERMOSTAT, 4096).findings["control"].holds


@pytest.fixture(scope="module")
def in_celsius():
    return sl.simulate(THERMOSTAT, OURS, [4096], 8).paired_regret


@pytest.mark.slow
@settings(max_examples=3)
@given(st.sampled_from([(1.8, 32), (1, 273.15)]), st.sampled_from([100, -1, -37.5]))
def test_units_and_the_sign_of_b_do_not_matter(in_celsius, thermometer, per_duty):
    (degree, zero), old = thermometer, THERMOSTAT
    converted = old.replace(
        b=sorted(b * degree / per_duty for b in old.b),
        truth=(old.truth[0], old.truth[1] * degree / per_duty),
        noise=old.noise.replace(std=old.noise.std * degree),
        q=old.q / degree**2,
        r=old.r / per_duty**2,
        setpoint=old.setpoint * degree + zero,
        position=[end * degree + zero for end in old.position],
        hold_input=old.hold_input * per_duty,
        control=sorted(end * per_duty for end in old.control),
    )
    regret = sl.simulate(converted, OURS, [4096], 8).paired_regret
    np.testing.assert_allclose(regret, in_celsius, rtol=1e-4)


def make_log(rows=400):
    random = np.random.default_rng(0)
    u, x = np.repeat(random.uniform(0, 100, rows // 10), 10).round(1), [50.0]
    for each in u[:-1]:
        x.append(0.9 * x[-1] + 0.05 * each + 2 + random.normal(0, 0.2))
    return pd.DataFrame({"time": 2 * np.arange(rows), "power": u, "temp °C": np.round(x, 4)})


LOG = make_log()


def fit_text(folder, text, encoding="utf-8", columns=("temp °C", "power", "time"), **options):
    (folder / "log.csv").write_bytes(text.encode(encoding))
    return sl.fit_log(folder / "log.csv", *columns, **options)


def by_scipy(x, u, following):
    def model(z, a, b, c):
        return a * z[0] + b * z[1] + c

    return optimize.curve_fit(model, np.array([x, u]), np.array(following))


def assert_fits(fit, kept=slice(None)):
    x, u = LOG["temp °C"].to_numpy(), LOG["power"].to_numpy()
    wanted = by_scipy(x[:-1][kept], u[:-1][kept], x[1:][kept])[0]
    np.testing.assert_allclose([fit.a, fit.b, fit.c], wanted, rtol=1e-6)


def test_fit_matches_scipy_with_intervals_and_thinning(tmp_path):
    x, u = LOG["temp °C"].to_numpy(), LOG["power"].to_numpy()
    fit = fit_text(tmp_path, LOG.to_csv(index=False), every=3)
    wanted, covariance = by_scipy(x[:-1:3], u[:-1].reshape(-1, 3).mean(axis=1), x[3::3])
    np.testing.assert_allclose([fit.a, fit.b, fit.c], wanted, rtol=1e-6)
    halves = [np.diff(fit.intervals[name])[0] / 2 for name in "abc"]
    np.testing.assert_allclose(halves, 1.9784 * np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert fit.time_constant == pytest.approx(-6 / np.log(wanted[0]))


def dated(form):
    start = pd.Timestamp("2026-02-01 23:55")
    return LOG.assign(time=(start + pd.to_timedelta(LOG["time"], "s")).dt.strftime(form))


CLEAN = LOG.to_csv(index=False)
LINES = CLEAN.splitlines(keepends=True)
SAVED = {
    "semicolons and decimal commas": (LOG.to_csv(index=False, sep=";", decimal=","), "cp1252"),
    "quoted decimal commas": (LOG.to_csv(index=False, decimal=","), "utf-8"),
    "tabs in UTF-16": (LOG.to_csv(index=False, sep="\t", lineterminator="\r\n"), "utf-16"),
    "mark and titles": ("Boiler 3, 2026\nsep,1,2\n\n" + CLEAN, "utf-8-sig"),
    "names and extras": (
        LOG.assign(note="a, b").rename(columns=lambda n: f" {n.upper()} ").to_csv(),
        "utf-8",
    ),
    "units and footer": ("".join([LINES[0], "s,%,°C\n", *LINES[1:], "\nTotal,5,6\n"]), "utf-8"),
    "double spacing": (CLEAN.replace("\n", "\r\r\n"), "utf-8"),
    "repeated row": ("".join([*LINES[:50], *LINES[49:]]), "utf-8"),
    "empty row, no time lost": ("".join([*LINES[:50], ",,\n", *LINES[50:]]), "utf-8"),
    "newest first": (LOG[::-1].to_csv(index=False), "utf-8"),
    "ISO dates": (dated("%Y-%m-%dT%H:%M:%SZ").to_csv(index=False), "utf-8"),
    "day first": (dated("%d/%m/%Y %H:%M:%S").to_csv(index=False), "utf-8"),
    "month first": (dated("%m/%d/%Y %I:%M:%S %p").to_csv(index=False), "utf-8"),
    "clock past midnight": (dated("%H:%M:%S").to_csv(index=False), "utf-8"),
    "coarse clock": (dated("%d.%m.%Y %H:%M").to_csv(index=False), "utf-8"),
}


@pytest.mark.parametrize("form", SAVED)
def test_logs_as_people_save_them(form, tmp_path):
    fit = fit_text(tmp_path, *SAVED[form])
    assert_fits(fit)
    assert fit.time_constant == pytest.approx(-2 / np.log(fit.a), rel=0.03)


@pytest.mark.parametrize("separator", [",", " "])
def test_columns_by_number(separator, tmp_path):
    assert_fits(
        fit_text(tmp_path, LOG.to_csv(index=False, header=False, sep=separator), columns=(3, 2))
    )


@pytest.mark.parametrize(
    ("row", "columns"),
    [("\n", (3, 2)), ("198,,\n", (3, 2)), ("198,NA,NaN\n", (3, 2, 1)), ("", (3, 2, 1))],
)
def test_rows_are_never_paired_across_a_gap(row, columns, tmp_path):
    fit = fit_text(tmp_path, "".join([*LINES[:100], row, *LINES[101:]]), columns=columns)
    assert_fits(fit, np.delete(np.arange(399), [98, 99]))
    assert "gap" in fit.warnings[0]


def test_doubtful_logs_warn(tmp_path):
    random = np.random.default_rng(1)
    noisy = LOG.assign(**{"temp °C": LOG["temp °C"] + random.normal(0, 0.5, 400)})
    assert "correlation -0." in fit_text(tmp_path, noisy.to_csv()).warnings[0]
    uneven = LOG.assign(time=LOG["time"] + random.uniform(0, 0.8, 400))
    assert "uneven" in fit_text(tmp_path, uneven.to_csv()).warnings[0]
    assert fit_text(tmp_path, CLEAN).warnings == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOG.assign(power=5).to_csv(), "b cannot be told from the offset"),
        (LOG.assign(power=-2 * LOG["temp °C"]).to_csv(), "a cannot be told from b"),
        (CLEAN.replace("power", "powr"), "input: .* Did you mean 'powr'"),
        ("".join(LINES[1:]), "position: the log has no header"),
        ("".join(LINES[:5]), "only 3 usable steps"),
        ("".join([*LINES[:9], "16,oops,3\n", *LINES[10:]]), "input: 'oops' on line 10"),
        (CLEAN.replace(".", ","), "more cells than the header"),
        ((LOG + 1).clip(1, 999).to_csv(sep=";", decimal=",", float_format="%.3f"), "--decimal"),
        ("", "no rows"),
        (LOG.assign(power="").to_csv(), "input: the column is empty"),
        ("".join([LINES[0], "0,oops,x\n", *LINES[2:]]), "position: 'x' on line 2"),
    ],
    ids=range(11),
)
def test_unusable_logs_name_the_cause(text, message, tmp_path):
    with pytest.raises(sl.InputError, match=message):
        fit_text(tmp_path, text)


def test_from_a_log_to_a_running_controller(command, tmp_path):
    (tmp_path / "log.csv").write_text(CLEAN, encoding="utf-8")
    fit = ("fit", "log.csv", "--position", "TEMP °c", "--input", "power", "--out", "boiler.toml")
    status, out, _ = command(*fit, "--setpoint", 45, "--band", 43, 47, "--json")
    printed = json.loads(out)
    assert status == 0
    assert [printed[key] for key in ("a", "b", "std")] == pytest.approx([0.9, 0.05, 0.2], rel=0.06)
    assert (tmp_path / printed["plot"]).read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in command(*fit, "--setpoint", 45, "--band", 43, 47)[2]

    controller, x = sl.Controller(sl.load_scenario("boiler.toml")), 45.0
    for w in np.random.default_rng(2).uniform(-0.3, 0.3, 500):
        x = 0.9 * x + 0.05 * controller.act(x) + 2 + w
        assert 43 < x < 47
