"""Logs that least squares alone gets wrong, and several recordings in one fit."""

import dataclasses
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from rigs import Heater, cart_pole, feedback_log, first_order_log
from scipy.signal import lfilter
from test_fits import LOG, assert_fits, fitted, lines

import safelqr_jax as sl


def scenario_of(log):
    fit = dataclasses.replace(sl.fit_log(log, "temp", "power"), better=None)
    return fit.scenario(45, (-1e3, 1e3))


def test_under_feedback_the_box_holds_the_plant_or_there_is_a_doubt():
    outcomes = []
    for log, a, b in map(feedback_log, range(400)):
        try:
            scenario = scenario_of(log)
        except sl.InputError as error:
            assert "input: " in str(error)
            continue
        holds = scenario.a[0] <= a <= scenario.a[1] and scenario.b[0] <= b <= scenario.b[1]
        outcomes.append((holds, bool(scenario.doubts)))
    holds, doubted = np.transpose(outcomes)
    assert np.sum(~holds & ~doubted) <= 8 and holds.sum() > 300 and np.sum(~doubted) > 40


def test_clean_logs_are_rarely_doubted():
    logs = [first_order_log(seed) for seed in range(200)]
    assert sum(bool(sl.fit_log(log, "temp", "power").doubts) for log in logs) <= 6
    heaters = (Heater(seed, drift=0).log(800) for seed in range(30))
    assert (
        sum(bool(sl.fit_log(log, "temp", "power", order=2, delay=2).doubts) for log in heaters) < 2
    )


def test_the_instrumental_estimate_is_that_of_two_regressions():
    random, x, rows = np.random.default_rng(0), 0.0, []
    for target in np.repeat(random.uniform(-1, 1, 30), 50):
        reading = x + 0.05 * random.normal()
        rows.append((45 + reading, 50 + 6 * (target - reading)))
        x = 0.99 * x + 0.02 * (rows[-1][1] - 50) + 0.01 * random.normal()
    log, count = pd.DataFrame(rows, columns=["temp", "power"]), len(rows)
    z = np.c_[rows, np.ones(count)]
    instruments = np.hstack([z[4 - age : count - 1 - age] for age in range(1, 5)])
    foretold = instruments @ np.linalg.lstsq(instruments, z[4:-1])[0]
    weights, y = np.linalg.lstsq(foretold, z[5:, 0])[0], z[5:, 0]
    covariance = np.var(y - z[4:-1] @ weights) * np.linalg.inv(foretold.T @ foretold)
    fit = sl.fit_log(log, "temp", "power")
    (found,) = fit._fitted.instrumented.estimates
    np.testing.assert_allclose(found.weights, weights, 1e-6)
    np.testing.assert_allclose(found.covariances[0], covariance, 1e-4)
    assert "sensor noise under feedback" in fit.doubts[0]
    scenario = scenario_of(log)
    assert scenario.a[0] < fit.a < 0.99 < scenario.a[1] and scenario.b[0] < 0.02 < fit.b


def test_what_a_log_cannot_fix_is_named():
    random = np.random.default_rng(0)
    u = 2 * np.sin(0.4 * np.arange(600))
    x = lfilter([0, 0.5, 0.3], [1, -1.2, 0.5], u) + 0.02 * random.normal(size=600)
    (doubt, *_) = sl.fit_log(pd.DataFrame({"x": x, "u": u})[100:], "x", "u", order=2).doubts
    assert "cannot fix a" in doubt and "One sine wave" in doubt

    left = np.repeat(random.uniform(20, 60, 60), 10)
    tilt = lfilter([0, 1], [1, -0.9], 0.1 * (left - 40) + 0.1 * random.normal(size=600))
    log = pd.DataFrame({"tilt": tilt, "left": left, "right": 80 - left})
    with pytest.raises(sl.InputError, match=r"cannot fix b\[1,1\] \+ b\[1,2\]\. Record"):
        sl.fit_log(log, "tilt", ["left", "right"])
    log["right"] += 0.002 * random.normal(size=600)
    (doubt,) = sl.fit_log(log, "tilt", ["left", "right"]).doubts
    assert "cannot fix b[1,1] + b[1,2]" in doubt and "only b[1,1] − b[1,2]" in doubt


@pytest.mark.parametrize("step", [0.1, 0.5, 0.95])
def test_coarse_stamps_drop_no_row(step):
    u = np.repeat([0.0, 1, 0, 1, 0, 1], 500)
    log = pd.DataFrame({"temp": (20 + lfilter([0, 0.012], [1, -0.9995], u)).round(1), "power": u})
    fit = sl.fit_log(log.assign(time=np.floor(step * log.index)), "temp", "power", "time")
    assert_fits(fit, log)
    assert fit.time_constant == pytest.approx(-step / np.log(fit.a), 0.01)
    assert not [each for each in fit.warnings if "gaps" in each or "dropped" in each]


def test_rows_that_a_logger_writes_twice_are_still_dropped():
    twice = LOG.assign(time=LOG.index).loc[np.repeat(LOG.index, 1 + LOG.index % 2)]
    assert_fits(sl.fit_log(twice, "temp", "power", "time"))


def test_no_step_spans_two_recordings(command, tmp_path):
    parts = [LOG[70:], LOG[:30], LOG[30:70]]
    steps = np.vstack(
        [np.c_[part[:-1], np.ones(len(part) - 1), part["temp"][1:]] for part in parts]
    )
    wanted = np.linalg.lstsq(steps[:, :3], steps[:, 3])[0]
    for index, part in enumerate(parts):
        part.to_csv(tmp_path / f"{index}.csv", index_label="time")
    fit = sl.fit_log(
        [parts[0], tmp_path / "1.csv", str(tmp_path / "2.csv")], "temp", "power", "time"
    )
    np.testing.assert_allclose([fit.a, fit.b, fit.c], wanted, 1e-8)
    assert len(sl.fit_log(parts, "temp", "power", order=2, delay=1).residuals) == len(steps) - 6
    status, printed, _ = command("fit", "0.csv", "1.csv", "2.csv", "--position", 2, "--input", 3)
    assert status == 0 and f"{wanted[0]:.5g}" in printed
    for given, message in [
        ([], "from 1 to 100"),
        ([LOG, LOG], "count twice"),
        ([LOG, parts[1].set_axis(2 * parts[1].index)], "steps of 2 and 1"),
        ([LOG, LOG[["temp"]]], r"power.*\(In recording 2\.\)"),
    ]:
        with pytest.raises(sl.InputError, match=message):
            sl.fit_log(given, "temp", "power", "time")


def test_the_advised_setpoint_is_the_nearest_that_can_be_held():
    (A, B), random = cart_pole(0.1, 0.5), np.random.default_rng(0)
    lean, x, rows = np.array([0, 0, 0.004, 0]), np.zeros(4), []
    for _ in range(500):
        u = np.array([1, 2.3, 31, 8]) @ x + random.normal()
        rows.append([*(x + lean), u])
        x = A @ x + B[:, 0] * u + 1e-5 * random.normal(size=4)
    fit = dataclasses.replace(sl.fit_log(pd.DataFrame(rows), [0, 1, 2, 3], 4), better=None)
    with pytest.raises(sl.InputError, match="nearest that can be held") as caught:
        fit.scenario(0, (-1, 1))
    advised = np.array(str(caught.value).rpartition(" is ")[2].rstrip(".").split(", "), float)
    np.testing.assert_allclose(advised, lean, atol=5e-4)
    np.testing.assert_allclose(fit.scenario(advised, (-1, 1)).setpoint, advised)


@pytest.mark.parametrize("place", [20, 60, 100])
def test_a_restart_prints_its_settings_anywhere(place, tmp_path):
    rows = lines("plate: temp={x} power={u}").splitlines(keepends=True)
    banner = ["cores 4 threads 8\n", *(f"option_{i} = {i % 7}\n" for i in range(400))]
    assert_fits(fitted(tmp_path, "".join(rows[:place] + banner + rows[place:])))


def test_a_capture_begins_inside_a_row(tmp_path):
    assert_fits(fitted(tmp_path, "70 0 25.0\n" + lines("{t} {u} 30 {x}"), 4, 2))


@pytest.mark.parametrize("day", ["2026-01-05", "2026-03-29", "2026-10-25"])
@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S %Z", "%a %b %d %H:%M:%S %Z %Y", "%Y-%m-%d %H:%M:%S %z %Z", "arrow"]
)
def test_times_in_a_zone_even_as_its_clocks_change(day, form):
    times = pd.date_range(f"{day} 01:00", periods=len(LOG), freq="2min", tz="Europe/Berlin")
    if form == "arrow":
        times = pd.Series(times).astype("timestamp[ns, tz=Europe/Berlin][pyarrow]")
    else:
        times = times.strftime(form)
    fit = sl.fit_log(LOG.assign(time=times), "temp", "power", "time")
    assert_fits(fit)
    assert fit.time_constant == pytest.approx(-120 / np.log(fit.a))


def test_a_tdms_file_is_named(tmp_path):
    (tmp_path / "log.tdms").write_bytes(b"TDSm" + bytes(28))
    with pytest.raises(sl.InputError, match=r"TDMS.*nptdms"):
        sl.fit_log(tmp_path / "log.tdms", 1, 2)


@pytest.mark.parametrize(
    "rows",
    [
        '<x:row><x:c r="XFD1000000"><x:v>1</x:v></x:c></x:row>',
        "\x1b<row><c s='1' r='XFD1000000'><v>1</v></c></row>",
        '<row r="1000000">' + "<c/>" * 99 + "<c><v>1</v></c></row>",
    ],
    ids=["prefix", "attributes", "no references"],
)
def test_a_far_cell_is_refused_however_it_is_written(rows, tmp_path):
    with zipfile.ZipFile(tmp_path / "log.xlsx", "w") as book:
        book.writestr("xl/worksheets/sheet1.xml", f"<sheetData>{rows}</sheetData>")
    with pytest.raises(sl.InputError, match="Delete stray cells"):
        sl.fit_log(tmp_path / "log.xlsx", 1, 2)


def test_a_step_in_the_first_rows_and_a_long_delay_raise_no_false_alarm():
    random = np.random.default_rng(0)
    for u, delay in ((np.repeat([0, 50], [3, 300]), 0), (np.repeat(random.random(200), 5), 5)):
        x = lfilter([0, 1], [1, -0.95], 0.1 * lfilter(np.eye(6)[delay], 1, u))
        x += lfilter([1], [1, -0.95], 0.01 * random.normal(size=len(u)))
        fit = sl.fit_log(pd.DataFrame({"x": x, "u": u}), "x", "u", delay=delay)
        assert not fit.doubts and not fit._fitted.instrumented.feedback


def test_a_log_in_shreds_is_checked_with_fewer_lags_or_doubted():
    log = first_order_log(0)
    for period, doubted in ((6, False), (3, True)):
        holed = log.assign(temp=log["temp"].where(log.index % period > 0))
        assert ("too few unbroken" in str(sl.fit_log(holed, "temp", "power").doubts)) == doubted


def test_regular_event_rows_are_no_coarse_clock():
    u = np.repeat(np.arange(12) % 3, 10)
    log = pd.DataFrame({"temp": lfilter([0, 1], [1, -0.9], u) + LOG["temp"] / 1e3, "power": u})
    events = log[10::10].assign(power=u[9:-1:10])
    assert_fits(sl.fit_log(pd.concat([events, log]).sort_index(kind="stable"), 1, 2, "time"), log)


def test_the_printed_intervals_hold_the_plant_under_feedback():
    held = []
    for log, a, b in map(feedback_log, range(200)):
        ends = (fit := sl.fit_log(log, "temp", "power")).intervals
        held.append([ends["a"][0] <= a <= ends["a"][1], ends["b"][0] <= b <= ends["b"][1]])
        assert ends["b"][0] < fit.b < ends["b"][1]
    assert (np.mean(held, 0) >= 0.9).all()


def recording(b, rows, random):
    u = np.repeat(random.random(rows // 5), 5)
    x = lfilter([0, 1], [1, -0.9], b * u + 0.05 * random.normal(size=rows))
    return pd.DataFrame({"x": x, "u": u})


@pytest.mark.parametrize("change", [0, 0.05])
def test_theta_covers_each_recording(change):
    random = np.random.default_rng(0)
    logs = [recording(0.5 + change * (-1) ** index, 300, random) for index in range(10)]
    scenario = sl.fit_log(logs, "x", "u").scenario(2.5, (1, 4))
    assert 0.39 < scenario.b[0] <= 0.5 - change <= 0.5 + change <= scenario.b[1] < 0.61
    assert any("plant changes" in each for each in scenario.doubts) == bool(change)


def test_a_late_stamp_is_no_gap_but_a_missing_row_is():
    log = recording(0.5, 4000, np.random.default_rng(0))
    log["t"] = 0.05 * log.index + 0.04 * (log.index % 100 == 37)
    assert len(sl.fit_log(log, "x", "u", "t", 40).residuals) == 99
    assert len(sl.fit_log(log.drop(1010), "x", "u", "t").residuals) == 3997
    assert sl.fit_log(log.drop(log.index[40::100]), "x", "u", "t").std < 0.052


def test_an_empty_row_is_named(tmp_path):
    lines = recording(0.5, 50, np.random.default_rng(0)).to_csv(index=False).splitlines()
    (tmp_path / "log.csv").write_text("\n".join([*lines[:2], "", *lines[2:]]))
    assert sl.fit_log(tmp_path / "log.csv", "x", "u").warnings[0].startswith("Row 3: no values")


def test_a_workbook_with_an_error_or_with_damage_gets_one_message(tmp_path):
    log = recording(0.5, 500, np.random.default_rng(0)).astype(object)
    log.loc[7, "x"] = "#DIV/0!"
    log.to_excel(book := tmp_path / "log.xlsx", index=False)
    with pytest.raises(sl.InputError, match=r"#DIV/0!.* line 9"):
        sl.fit_log(book, "x", "u")
    content = book.read_bytes()
    start = content.index(b"sheet1.xml") + 10
    book.write_bytes(content[:start] + bytes([255] * 40) + content[start + 40 :])
    with pytest.raises(sl.InputError, match="not a workbook that can be read"):
        sl.fit_log(book, "x", "u")


@pytest.mark.slow
def test_a_coarse_sensor_at_short_steps_gets_the_true_cause_and_a_way_out():
    """Two lags without noise, under on-off control."""
    lag, temp, on, rows = 0.0, 21.0, 1, []
    for _ in range(2400):
        on = int(temp < 40 + (0.5 if on else -0.5))
        rows.append((np.round(16 * temp) / 16, on))
        lag, temp = lag + 0.06 * (on - lag), temp + 0.004 * (21 + 38 * lag - temp)
    log, wanted = pd.DataFrame(rows, columns=["x", "u"]), (40, (38, 42))
    doubts = " ".join(sl.fit_log(log, "x", "u").scenario(*wanted, control=(0, 1)).doubts)
    assert "plant changes" not in doubts
    every, order = map(int, re.search(r"--every (\d+) --order (\d)", doubts).groups())
    scenario = sl.fit_log(log, "x", "u", every=every, order=order).scenario(*wanted, control=(0, 1))
    assert sl.check(scenario, 1000).findings["control"].holds
