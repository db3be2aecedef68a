"""Noise laws, scenarios and scenario files."""

import math

import numpy as np
import oracles
import pytest

import safelqr_jax as sl
from safelqr_jax.problem import checks, files, noise

TIGHT = files.built_in_path("tight").read_text()


@pytest.mark.parametrize("kind", noise.KINDS[:4])
def test_noise_matches_scipy_and_is_subgaussian(kind):
    ours = sl.Noise(kind, std=1.7)
    theirs = oracles.law(ours)
    p = np.array([1e-9, 0.01, 0.3, 0.5, 0.8, 0.999])
    np.testing.assert_allclose(ours.quantile(p), theirs.ppf(p), atol=1e-9)
    np.testing.assert_allclose(ours.survival(theirs.ppf(p)), 1 - p, atol=1e-9)
    np.testing.assert_allclose(ours.support, theirs.support())
    for gamma in (0.1, 0.5, 1.0, 2.0):
        moment = theirs.expect(lambda w, g=gamma: np.exp(g * w), lb=-40, ub=40, points=ours.support)
        assert math.log(moment) <= (gamma * ours.subgaussian) ** 2 / 2 + 1e-7


@pytest.mark.parametrize("text", ["65536", "2^16", "2**16", "6.5536e4", "65_536", 65536.0])
def test_spellings_of_a_horizon(text):
    assert checks.horizon(text) == 65536


@pytest.mark.parametrize("name", files.BUILT_IN)
def test_files_round_trip(name, tmp_path):
    scenario = sl.load_scenario(name).replace(learner_options={"delta": 0.1, "general.ridge": 2})
    (tmp_path / "copy.toml").write_text(files.to_toml(scenario))
    assert sl.load_scenario(tmp_path / "copy.toml") == scenario


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_as_windows_saves_them(encoding, tmp_path):
    text = "# °C\n" + TIGHT.replace("r = 10.0", "r = 10").replace("[-1.0, 1.0]", "[-1, 1]")
    (tmp_path / "tight.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert sl.load_scenario(tmp_path / "tight.toml") == sl.load_scenario("tight")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("std =", "sdt =", "noise.sdt: unknown key 'sdt'. Did you mean 'std'"),
        ("[limits]", "[limts]", "Did you mean 'limits'"),
        ('"gaussian"', '"gausian"', "noise.kind: .* Did you mean 'gaussian'"),
        ("r = 10.0", "r = nan", "cost.r: NaN"),
        ("r = 10.0", "r = 0", "cost.r: must be above 0"),
        ("q = 1.0", "q = -1", "cost.q: must be above 0"),
        ("q = 1.0", 'q = "one"', "cost.q: expected a number"),
        ("q = 1.0", "q = true", "cost.q: expected a number"),
        ("a = [0.96, 1.04]", "a = [1.04, 0.96]", r"plant.a: .* Write \[0.96, 1.04\]"),
        ("a = [0.96, 1.04]", "a = 1", "plant.a: expected two numbers"),
        ("a = [0.96, 1.04]", "", "plant.a: is missing"),
        ("b = [0.96, 1.04]", "b = [-1, 1]", "plant.b: .* contains 0"),
        ("# truth = [1.0, 1.0]", "truth = [2, 1]", "plant.truth: .* outside"),
        ("[-1.0, 1.0]", "[0.5, 1]", "limits.expected_position: .* strictly inside"),
        ("expected_position", "position", "limits.risk: "),
        ("format_version = 1", "format_version = 99", "newer release"),
        ("q = 1.0", "q = ", "not valid TOML"),
        ("truncated_linear", "linear", "baseline.kind: "),
        ("# [learner]", "[learner]\ndleta = 0.1\n#", "learner.dleta: .* Did you mean 'delta'"),
    ],
)
def test_bad_files_get_one_message(old, new, message, command, tmp_path):
    assert old in TIGHT
    (tmp_path / "bad.toml").write_text(TIGHT.replace(old, new))
    status, out, err = command("run", "bad.toml")
    assert (status, out, err.count("\n")) == (2, "", 1)
    with pytest.raises(sl.InputError, match=message):
        raise sl.InputError(err)
    assert not (tmp_path / "results").exists()


def test_oversized_file_is_refused(tmp_path):
    (tmp_path / "big.toml").write_text("#" * (files.MAX_BYTES + 1))
    with pytest.raises(sl.InputError, match="limit of 4 MiB"):
        sl.load_scenario(tmp_path / "big.toml")


def test_band_is_converted_as_in_the_paper():
    assert sl.load_scenario("thermostat").limits() == pytest.approx((20.1, 20.9))
    gaussian = sl.Scenario(a=(1, 1), b=(1, 1), position=(-8, 9), risk=0.01)
    margin = oracles.law(gaussian.noise).ppf(1 - 0.01 / 2000)
    assert gaussian.limits(1000) == pytest.approx((-8 + margin, 9 - margin))
    with pytest.raises(sl.InputError, match="horizon"):
        gaussian.limits()
    with pytest.raises(sl.InputError, match=r"too narrow .* wider than 0\.2 "):
        sl.load_scenario("thermostat").replace(position=(20.45, 20.55))
