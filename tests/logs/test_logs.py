"""Logs that once misled the reader, frames, several signals, and the way on to a controller."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from rigs import TwoHeaters, TwoLags, logged
from scipy import io
from scipy.signal import lfilter
from test_fits import LOG, ROWS, STAMPS, assert_fits, fitted, lines

import safelqr_jax as sl

pytestmark = pytest.mark.filterwarnings("ignore:The scenario's model")
HOURS = pd.date_range(end="2026-02-28 23:00", periods=30, freq="h").strftime("%Y-%m-%dT%H:%M:%SZ")
INFLUX = ",result,table,_time,_value,_field,_measurement"
ZONES = lines("plate: temp={x} power={u} nozzle: temp={u} power={t}")
TAGGED = f"{INFLUX},sensor\n" + "".join(
    lines(form)
    for form in (
        ",,0,{stamp},{u},power,m,p",
        ",,1,{stamp},{t},temp,m,2",
        ",,2,{stamp},{x},temp,m,1",
    )
)
FORMS = {
    "hourly means": (
        "entity_id,state,last_changed\n"
        + "".join(f"temp,{hour % 7},{stamp}\n" for hour, stamp in enumerate(HOURS))
        + "temp,3,2026-03-01T00:00:00Z\n"
        + "".join(f"temp,{x},{STAMPS[t].replace(':00Z', ':30Z')}\n" for t, x, _ in ROWS)
        + "".join(f"power,{hour % 5},{stamp}\n" for hour, stamp in enumerate(HOURS))
        + "".join(f"power,{u},{STAMPS[t].replace(':00Z', ':30Z')}\n" for t, _, u in ROWS),
    ),
    "numeric tags": (TAGGED, "temp+1", "power"),
    "two zones": (ZONES, "plate+temp", "plate+power"),
    "zones on their own lines": (
        lines("room: temp=21\nplate: temp={x} power={u}"),
        "plate+temp",
        "power",
    ),
    "a repeated label": (lines("temp={t} temp={x} power={u}"), "temp+2", "power"),
    "nested JSON": (
        lines('{{"a": {{"temp": {t}}}, "b": {{"temp": {x}, "power": {u}}}}}'),
        "b+temp",
        "power",
    ),
    "a counter for a heading": (lines("step {t}: temp={x} power={u}"),),
    "headings behind a counter": (
        lines("I ({t}) room: temp=21\nI ({t}) plate: temp={x} power={u}"),
        "plate+temp",
        "power",
    ),
    "log levels": (lines("INFO: temp={x} power={u}").replace("INFO", "WARN", 3),),
    "ISO times below a title": ("# boiler\nid,time,temp,power\n" + lines("{t},{stamp},{x},{u}"),),
    "a wider second table": (
        f"{INFLUX}\n"
        + lines(",,0,{stamp},{u},power,m")
        + f"\n#group{',true' * 8}\n{INFLUX},a,b\n"
        + lines(",,1,{stamp},{x},temp,m,q,q"),
    ),
    "colons in the header": ("temp:\tpower:\n" + lines("{x}\t{u}"),),
    "a stamped monitor": (lines("10:00:00.1 -> {x},{u}"), 1, 2),
    "staggered": ("t,temp,power\n" + lines("{t},{x},\n{t}.000000001,,{u}"), "temp", "power", "t"),
    "undefined": ("temp,power\n" + lines("{x},{u}") + "undefined,undefined\n1,undefined\n",),
    "units in cells": ("temp,power\n" + lines("{x} °C,{u}%"),),
    "an attribute": (
        "entity_id,state,last_changed,temp,action\n"
        + "".join(f"climate.a,heat,{STAMPS[t]},{x},{'ab'[t % 2]}\n" for t, x, _ in ROWS)
        + lines("power,{u},{stamp}"),
    ),
    "a long preamble": ("option = yes\n" * 400 + lines("temp={x} power={u}"),),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    fit = fitted(tmp_path, *FORMS[form])
    assert_fits(fit)
    assert any("hour" in each for each in fit.warnings) == (form == "hourly means")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TAGGED, r"differ in the column 'sensor'. Name one of: temp\+., temp\+."),
        (ZONES, r"plate\+temp, nozzle\+temp"),
        (FORMS["zones on their own lines"][0], r"room\+temp"),
        (FORMS["a repeated label"][0], r"temp\+1, temp\+2"),
        (FORMS["staggered"][0], "time: .* on different rows"),
        (FORMS["units in cells"][0] + "20 °F,1%\n", "line 122 is not in °C"),
        ("entity_id,state,last_changed\ntemp,1,2026-01-01\npower,1,2026-01-01", "one time only"),
        ("title\n" * 299 + "1,2\n" + LOG.to_csv(), "no header in its first 300 lines"),
        (
            "name,x,value,time\n"
            + lines("temp,1,{x},{stamp}\ntemp,2,{t},{stamp}\npower,,{u},{stamp}"),
            "different values at the same times",
        ),
    ],
    ids=range(9),
)
def test_refusals_name_the_true_cause(text, message, tmp_path):
    with pytest.raises(sl.InputError, match=message):
        fitted(tmp_path, text)


def test_a_visible_sheet_whose_times_pass_midnight(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        days = (23 * 60 + LOG.index) / 1440
        pd.concat([LOG, -LOG]).assign(time=0).to_excel(book, sheet_name="old", index=False)
        LOG.assign(time=days).to_excel(book, sheet_name="new", index=False)
        book.book["old"].sheet_state, book.book.active = "hidden", 1
        for cell in book.book["new"]["C"][1:]:
            cell.number_format = "hh:mm:ss"
    fit = sl.fit_log(tmp_path / "log.xlsx", "temp", "power", "time")
    assert_fits(fit)
    assert fit.time_constant == pytest.approx(-60 / np.log(fit.a))


def test_other_formats_come_in_as_frames(tmp_path):
    io.savemat(tmp_path / "log.mat", {name: LOG[name].to_numpy() for name in LOG})
    with pytest.raises(sl.InputError, match=r"MATLAB file.* scipy\.io\.loadmat"):
        sl.fit_log(tmp_path / "log.mat", "temp", "power")
    loaded = io.loadmat(tmp_path / "log.mat", squeeze_me=True)
    assert_fits(sl.fit_log(pd.DataFrame({name: loaded[name] for name in LOG}), "Temp", 2))
    times = pd.to_datetime(STAMPS)
    long = LOG.assign(time=times).melt("time", var_name="sensor")
    for frame, *columns in (
        (LOG.set_index(times), "temp", "power", "time"),
        (LOG.astype(str).assign(t=times - times[0]), "temp", "power", "t"),
        (LOG.convert_dtypes().assign(t=list(STAMPS)), "temp", "power", "t"),
        (pd.DataFrame(LOG.to_numpy(), times + datetime.timedelta(1)), 0, 1, "time"),
        (long, "temp", "power"),
    ):
        assert_fits(fit := sl.fit_log(frame, *columns))
        assert fit.time_constant == pytest.approx(-60 / np.log(fit.a))
    with pytest.raises(sl.InputError, match=r"input: .* Did you mean 'power'"):
        sl.fit_log(LOG, "temp", "powr")
    with pytest.raises(sl.InputError, match="position: row 1 is infinite"):
        sl.fit_log(LOG.assign(temp=np.inf), "temp", "power")


SIGNALS = ["T1", "T2"], ["Q1", "Q2"]
HEATERS = logged(TwoHeaters(0), *SIGNALS, 3000, 12)


def test_several_signals_match_plain_least_squares(tmp_path, monkeypatch):
    x, u = (HEATERS[names].to_numpy() for names in SIGNALS)
    fit = sl.fit_log(HEATERS, *SIGNALS)
    wanted = np.linalg.lstsq(np.c_[x, u, np.ones(len(x))][:-1], x[1:])[0].T
    np.testing.assert_allclose(np.c_[fit.a, fit.b, fit.c], wanted, 1e-8)
    assert fit.estimates["b[2,1]"] == pytest.approx(wanted[1, 2])
    stamps = pd.date_range("2026-03-01", periods=len(x), freq="min")
    long = HEATERS.assign(time=stamps).melt("time", var_name="sensor")
    labelled = "".join("T1={} T2={} Q1={} Q2={}\n".format(*row) for row in HEATERS.to_numpy())
    for content in (HEATERS, long, labelled):
        np.testing.assert_allclose(fitted(tmp_path, content, *SIGNALS).b, fit.b, 1e-6)

    # Instruments would rightly move Θ's centre off this wrong model's estimate.
    monkeypatch.setattr("safelqr_jax.logs.scenarios.instrumented", lambda *_: None)
    fit = sl.fit_log(HEATERS, *SIGNALS, order=2, delay=1)
    wanted = np.linalg.lstsq(np.c_[x[2:-1], x[1:-2], u[1:-2], u[:-3], np.ones(len(x) - 3)], x[3:])[
        0
    ].T
    np.testing.assert_allclose(np.hstack([*fit.a, *fit.b]), wanted[:, :-1], 1e-7)
    scenario = fit.scenario([55, 52], (40, 70))
    state = np.r_[x[9], x[8], u[8], u[7]] - scenario.setpoint
    following = scenario.setpoint + scenario.A @ state + scenario.B @ (u[9] - scenario.hold_input)
    np.testing.assert_allclose(following, np.r_[x[10] - fit.residuals[7], x[9], u[9], u[8]])
    assert scenario.sensors == 2
    heaters = TwoHeaters(0)
    heaters.step = lambda u: TwoHeaters.step(heaters, [u, 45])
    one_input = logged(heaters, SIGNALS[0], ["Q"], 1200, 12)
    with pytest.raises(sl.InputError, match="setpoint: no steady input"):
        sl.fit_log(one_input, SIGNALS[0], "Q").scenario([60, 40], (0, 100))


def test_theta_leaves_out_what_the_log_rules_out():
    scenario = sl.fit_log(logged(TwoLags(0), ["T"], ["Q"], 600, 20), "T", "Q", order=2).scenario(
        45, (30, 60)
    )
    terms = np.array([each.A[0, :2] for each in scenario.parameters.values()])
    assert abs(terms.sum(1)).sum() < 0.01 < 0.04 < abs(terms[:, 0]).sum()


@pytest.mark.slow
@pytest.mark.parametrize("plant", [TwoLags, TwoHeaters])
def test_from_a_log_to_a_controller_that_is_never_contradicted(plant, command, tmp_path):
    if plant is TwoLags:
        log, middle, half = logged(TwoLags(0), ["T"], ["Q"], 600, 20), np.array(45), 15
        flags = "--position T --input Q --order 2 --setpoint 45 --band 30 60"
    else:
        log, middle, half = HEATERS, np.array([55, 52]), 2
        flags = "--position T1 --position T2 --input Q1 --input Q2 --setpoint 55 --setpoint 52"
        flags += " --band 53 57 --band 50 54"
    log.to_csv(tmp_path / "log.csv")
    assert json.loads(command("fit", "log.csv", *flags.split(), "--control", 0, 100, "--json")[1])[
        "band_held"
    ]
    controller, real = sl.Controller(sl.load_scenario("log.toml")), plant(1)
    if plant is TwoHeaters:
        real.temps = 1.0 * middle
    for _ in range(10**4):
        assert np.all(abs(real.step(controller.act(real.read())) - middle) <= half)
    assert (controller.contradicted, controller.infeasible_steps) == (False, 0)


def test_a_band_that_cannot_be_held_is_said_so_with_a_mend_that_works(command, tmp_path):
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(0, 100, 100), 10)
    x = 45 + lfilter([0, 1], [1, -0.98], 0.02 * (u - 50) + random.normal(0, 0.1, 1000))
    pd.DataFrame({"temp": x, "power": u}).to_csv(tmp_path / "log.csv")
    fit = "fit", "log.csv", "--position", "temp", "--input", "power", "--overwrite", "--json"
    fit += "--setpoint", 45, "--band", 43, 47, "--control"
    found = json.loads(command(*fit, 45, 55)[1])
    assert not found["band_held"]
    assert not sl.check(sl.load_scenario("log.toml"), 100).findings["control"].holds
    factor, hold = float(found["verdict"].split("an actuator ")[1].split()[0]), found["hold_input"]
    assert json.loads(command(*fit, *(hold + factor * (end - hold) for end in (45, 55)))[1])[
        "band_held"
    ]
