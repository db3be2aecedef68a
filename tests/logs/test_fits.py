"""A fit says how far it can be trusted, and reads logs as loggers write them."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from rigs import Heater, first_order_log, holds_on, total_bound
from scipy.signal import lfilter

import safelqr_jax as sl

LOG = first_order_log(3)[:120].round(3)
ROWS = list(LOG.itertuples())
STAMPS = pd.date_range("2026-03-01", periods=len(LOG), freq="min").strftime("%Y-%m-%dT%H:%M:%SZ")


def fitted(folder, content, *columns, **options):
    text = content if isinstance(content, str) else content.to_csv(index=False)
    (folder / "log.csv").write_text(text, encoding="utf-8")
    return sl.fit_log(folder / "log.csv", *(columns or ("temp", "power")), **options)


def assert_fits(fit, log=LOG):
    x, u = log["temp"].to_numpy(), log["power"].to_numpy()
    wanted = np.linalg.lstsq(np.c_[x, u, np.ones(len(x))][:-1], x[1:])[0]
    np.testing.assert_allclose([fit.a, fit.b, fit.c], wanted, rtol=1e-7)


def lines(form):
    return "".join(form.format(t=t, x=x, u=u, stamp=STAMPS[t]) + "\n" for t, x, u in ROWS)


FORMS = {
    "labels": lines("temp:{x},power:{u}"),
    "a serial monitor": "Booting 1.2\nwer: 3 %\n" + lines("12:00:00.5 -> Temp: {x} C Power: {u} %"),
    "a label on each line": lines("temp={x}\npower={u}"),
    "JSON lines": lines('{{"time": "{stamp}", "temp": {x}, "power": {u}}}'),
    "settings below the header": "rig,3\n\nnames,,temp,power\nlowest,,-9,-9\nhighest,,99,99\nvalues"
    + lines(",{t},{x},{u}"),
    "settings that name the columns": "in,temp,power\ngain,2,3\n\nt,temp,power\n"
    + lines("{t},{x},{u}"),
    "trailing commas": "temp,power" + "," * 3000 + "\n" + lines("{x},{u}"),
    "Home Assistant": "entity_id,state,last_changed\n"
    + lines("temp,{x},{stamp}")
    + "".join(
        f"power,{u},{STAMPS[t]}\n" for t, u in LOG["power"][LOG["power"].diff() != 0].items()
    ),
    "InfluxDB": "#datatype,string,long,dateTime:RFC3339,double,string\n"
    + ",result,table,_time,_value,_field\n"
    + lines(",,0,{stamp},{u},power")
    + "\n#group,false\n,result,table,_value,_time,_field,room\n"
    + lines(",,1,{x},{stamp},temp,hall"),
}


@pytest.mark.parametrize("form", FORMS)
def test_logs_as_loggers_write_them(form, tmp_path):
    assert_fits(fitted(tmp_path, FORMS[form]))


def test_a_long_form_holds_values_and_keeps_series_apart(tmp_path):
    coarse = LOG.assign(temp=LOG["temp"].round())
    changed = coarse["temp"][(coarse["temp"].diff() != 0) | (coarse.index == len(LOG) - 1)]
    text = "sensor,room,value,time\n" + lines("power,,{u},{stamp}")
    text += "".join(f"temp,hall,{x},{STAMPS[t]}\n" for t, x in changed.items())
    assert len(changed) < len(LOG)
    assert_fits(fitted(tmp_path, text), coarse)
    text += lines("temp,attic,{x},{stamp}")
    assert_fits(fitted(tmp_path, text, "temp+attic", "power"))
    with pytest.raises(sl.InputError, match="position: that name covers several series"):
        fitted(tmp_path, text)
    with pytest.raises(sl.InputError, match=r"input: .* Did you mean 'power'"):
        fitted(tmp_path, text, "temp", "powr")


def test_workbooks(tmp_path):
    file = tmp_path / "log.xlsx"
    with pd.ExcelWriter(file) as book:
        pd.DataFrame({"rig": range(500)}).to_excel(book, sheet_name="About")
        LOG.assign(time=pd.to_datetime(STAMPS).tz_localize(None)).to_excel(book, startrow=2)
    fit = sl.fit_log(file, "temp", "power", "time")
    assert_fits(fit)
    assert fit.time_constant == pytest.approx(-60 / np.log(fit.a))
    with pytest.raises(sl.InputError, match=r"sheet: .* Did you mean 'About'"):
        sl.fit_log(file, 1, 2, sheet="Abut")
    with pd.ExcelWriter(file, mode="a") as book:
        book.book["About"]["XFD1000000"] = 1
    with pytest.raises(sl.InputError, match="past the limit"):
        sl.fit_log(file, 1, 2)
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(sl.InputError, match="not a workbook"):
        sl.fit_log(file, 1, 2)


@pytest.mark.parametrize(
    ("start", "period", "step", "unsure"),
    [(40, 60, 1, True), (3550, 60, 1, False), (600, 24, 60, True), (1400, 24, 60, False)],
)
def test_times_with_one_colon(start, period, step, unsure, tmp_path):
    times = [f"{t // 60 % period:02}:{t % 60:02}" for t in start + LOG.index]
    fit = fitted(tmp_path, LOG.assign(time=times), "temp", "power", "time")
    assert fit.time_constant == pytest.approx(-step / np.log(fit.a))
    assert any("cannot be told apart" in each for each in fit.warnings) == unsure


def test_a_step_at_a_repeated_time_is_named(tmp_path):
    with pytest.raises(sl.InputError, match="only other value, 0, was dropped"):
        fitted(tmp_path, "t,temp,power\n0,20,0\n" + lines("{t},{x},50"), "temp", "power", "t")


def test_delay_and_order_are_found_and_fitted(tmp_path):
    delayed = LOG.assign(temp=lfilter([0, 0, 0.05], [1, -0.9], LOG["power"]).round(2))
    assert "a delay of 1 step" in fitted(tmp_path, delayed).warnings[-1]
    heater = Heater(0, drift=0)
    log = heater.log()
    assert fitted(tmp_path, log).better == (2, 2)
    fit = fitted(tmp_path, log, order=2, delay=2)
    np.testing.assert_allclose([*fit.a, *fit.b], [*heater.a, *heater.b], rtol=0.02)
    assert fit.doubts == ()
    with pytest.raises(sl.InputError, match="past the limit of 12"):
        fitted(tmp_path, log, order=3, delay=8)


def test_held_out_errors_are_those_of_a_fit_to_the_rest(tmp_path):
    x, u = LOG["temp"].to_numpy(), LOG["power"].to_numpy()
    rows, following = np.c_[x, u, np.ones(len(x))][:-1], x[1:]
    blocks = fitted(tmp_path, LOG).held_out
    assert len(blocks) == 5
    for start, stop, *summary in blocks:
        rest = np.r_[:start, stop : len(rows)]
        errors = (following - rows @ np.linalg.lstsq(rows[rest], following[rest])[0])[start:stop]
        wanted = np.sqrt(np.mean(errors**2)), errors.mean(), abs(errors).max()
        np.testing.assert_allclose(summary, wanted, rtol=1e-6)


def test_the_bound_covers_a_coarse_sensor_over_the_whole_box(tmp_path):
    heat = np.repeat(np.arange(10) % 2, 150)
    log = pd.DataFrame(
        {"temp": (19 + lfilter([0, 0.03], [1, -0.993], heat)).round(), "power": heat}
    )
    scenario = fitted(tmp_path, log).scenario(21, (17, 25))
    x, u = log["temp"].to_numpy() - 21, heat - scenario.hold_input
    worst = max(abs(x[1:] - a * x[:-1] - b * u[:-1]).max() for a in scenario.a for b in scenario.b)
    assert 0.99 < worst <= total_bound(scenario)
    assert scenario.sensor_error == 0.5
    assert scenario.noise.bound < 0.3
    assert any("sensor is coarse" in doubt for doubt in scenario.doubts)


@pytest.mark.slow
def test_scenarios_hold_on_the_second_half_or_carry_a_doubt():
    def outcome(seed, fault):
        log = first_order_log(seed, fault)
        first, second = log[: len(log) // 2], log[len(log) // 2 :]
        # Trying a better model on the band takes a second, and changes only a doubt's words.
        fit = dataclasses.replace(sl.fit_log(first, "temp", "power"), better=None)
        scenario = fit.scenario(first["temp"].mean(), (-100, 200))
        return bool(scenario.doubts), holds_on(scenario, second)

    faulty = [any(outcome(seed, ("drift", "colour")[seed // 100])) for seed in range(200)]
    doubted, held = np.mean([outcome(seed, None) for seed in range(100)], axis=0)
    assert np.mean(faulty) >= 0.95
    assert doubted <= 0.05
    assert held >= 0.9


def test_every_result_repeats_a_doubt(command, tmp_path):
    doubt = "It <b>drifts</b> [bold]."
    tight = command("scenarios", "tight")[1]
    (tmp_path / "unsure.toml").write_text(f"doubts = {json.dumps([doubt])}\n{tight}")
    checked = command("check", "unsure.toml")[1]
    assert doubt in checked
    assert "nothing is promised" in checked
    run = "run", "unsure.toml", "--learner", "static", "--horizon", 64, "--runs", 2, "--out", "out"
    assert doubt in command(*run)[2]
    assert "It &lt;b&gt;drifts" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    with pytest.warns(sl.SafeLQRWarning, match="drifts"):
        sl.Controller(sl.load_scenario("unsure.toml"), "static")
