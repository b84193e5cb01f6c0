import json
import math
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from multipack.models import InputError
from multipack.scenarios import run, tune
from multipack.scenarios.cli import app
from multipack.scenarios.studies import job
from multipack.scenarios.studies.trial import OBJECTIVES
from tests.support import ROOT
from tests.support.small_site import write_scenario

pytest.importorskip("optuna")


@pytest.fixture
def site(tmp_path):
    return write_scenario(tmp_path)


@pytest.fixture
def tune_on(site, monkeypatch):
    """Tune with a formula in place of the simulation, so that the right answer is known. The formula is
    given the logarithm of the switching weight and the seed. It returns the logarithms of the objectives."""

    def tune_on(formula, spoil=lambda x: {}, **options):
        def pretend(scenario, _):
            x = math.log(scenario.control.switching_weight)
            summary = {"end_reason": "load finished", "duration_s": 3.0, "limit_violations": 0}
            summary |= {"curtailed_wh": 0.0, "energy_out_wh": 10.0, **spoil(x)}
            figures = zip(OBJECTIVES, np.exp(formula(x, scenario.plant.seed)).tolist(), strict=True)
            return SimpleNamespace(summary=summary | dict(figures))

        monkeypatch.setattr(job, "run", pretend)
        return tune(site, **{"trials": 12, "seeds": 1, "workers": 1, **options})

    return tune_on


def test_it_finds_a_known_optimum(tune_on):
    tuning = tune_on(lambda x, seed: [(x - 1) ** 2 + seed / 10] * 4, trials=30)
    assert tuning.verdict == "better"
    assert math.log(tuning.control["switching_weight"]) == pytest.approx(1, abs=0.25)


def test_a_pure_trade_off_leaves_the_present_settings_on_the_front(tune_on):
    tuning = tune_on(lambda x, seed: [x, 0, -3 * x, 0])
    assert tuning.verdict == "on_front"
    assert tuning.trials["on_front"].all()
    assert tuning.control["switching_weight"] == 1


def test_a_gain_that_only_the_seen_seeds_have_is_not_believed(tune_on):
    tuning = tune_on(lambda x, seed: [abs(x) * (-1 if seed < 2 else 0.1)] * 4)
    assert tuning.verdict == "unconfirmed"
    assert (tuning.check["change"] > 0).all()
    assert tuning.control["switching_weight"] == 1


def test_a_gain_within_the_noise_is_not_believed(tune_on):
    tuning = tune_on(lambda x, seed: [(x != 0) * (-0.1 + (seed >= 2) * (-1) ** seed)] * 4)
    assert (tuning.check["change"] < -0.05).all()
    assert tuning.verdict == "unconfirmed"


@pytest.mark.parametrize(
    "spoilt", [{"limit_violations": 1}, {"duration_s": 2.0}, {"curtailed_wh": 1.0}, None]
)
def test_good_figures_do_not_excuse_a_flawed_run(tune_on, spoilt):
    tuning = tune_on(lambda x, seed: [-x] * 4, spoil=lambda x: spoilt if x > 0 else {})  # None makes it crash
    assert tuning.verdict == "on_front"
    flawed = tuning.trials["flaw"] != ""
    assert flawed.any()
    assert flawed.equals(tuning.trials["switching_weight"] > 1)


def test_the_front_is_the_one_that_brute_force_finds(tune_on):
    trials = tune_on(lambda x, seed: np.sin([3 * x, 5 * x, 7 * x, 0]).round(1)).trials
    rows = trials[list(OBJECTIVES)].to_numpy().tolist()
    beaten = [any(b != a and all(map(float.__le__, b, a)) for b in rows) for a in rows]
    assert 1 < sum(beaten) < len(rows) - 1
    assert trials["on_front"].tolist() == [not one for one in beaten]


def test_the_commands_check_can_be_repeated_by_hand_and_a_second_call_runs_nothing(
    site, tmp_path, monkeypatch
):
    other = site.with_name("other.toml")
    other.write_text(site.read_text().replace("period_s = 0.1", "period_s = 0.25"))
    out = tmp_path / "out"
    arguments = [
        "tune",
        str(site),
        str(other),
        "--trials",
        "4",
        "--seeds",
        "1",
        "--workers",
        "1",
        "--out",
        str(out),
    ]
    printed = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    assert tomllib.loads((out / "control.toml").read_text()) == {"control": printed["control"]}

    trials = pd.read_csv(out / "trials.csv")
    then = pd.read_csv(ROOT / "tests/samples" / "studies" / "trials.csv")
    assert set(then.columns) <= set(trials.columns)
    best = {f"control.{key}": trials.loc[trials["best"], key].item() for key in printed["control"]}
    errors_v = [
        run(name, overrides={**best, "plant.seed": seed}).summary["voltage_rms_error_v"]
        for name in (site, other)
        for seed in range(2, 8)
    ]
    assert printed["check"]["voltage_rms_error_v"]["best"] == pytest.approx(np.exp(np.log(errors_v).mean()))

    monkeypatch.setattr(job, "run", None)
    assert (out / "control.toml").read_text() in CliRunner().invoke(app, arguments).stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "trials must be"),
        ({"overrides": {"plant.seed": 1}}, "sets this itself"),
        ({"overrides": {"load.scale": 1e4}}, "ends at once"),
        (
            {"overrides": {"plant.soc": 0.0, "link.voltage_v": 55.9, "packs.0.groups.0.modules": 3}},
            "fails with its own",
        ),
    ],
)
def test_bad_input_is_refused(site, options, message):
    with pytest.raises(InputError, match=message):
        tune(site, workers=1, **options)


def test_a_missing_extra_names_the_install_command(site, monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(InputError, match=r"pip install 'multipack\[studies\]'"):
        tune(site)


def test_an_architecture_without_weights_is_refused(site):
    with pytest.raises(InputError, match="ac-inverter: only parallel packs"):
        tune([site, "ac-inverter"])
