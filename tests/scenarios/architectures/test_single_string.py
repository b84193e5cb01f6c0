"""What holds for every architecture that is one string."""

import re

import pytest

from multipack.models.errors import InputError
from tests.support.architectures import failure, loop_of, result_of, steps

SHORT = {
    "ac-inverter": {"load__steps": steps((0.3, 4.0), (0.3, -2.0)), "ac__switched_s": 0.4},
    "ac-charge": {"load__steps": steps((20.0, -2.0)), "ac__switched_s": 2.0},
    "dcdc-balancer": {
        "load__steps": steps((20.0, 80.0), (20.0, -40.0)),
        "plant__soc_spread": 0.05,
        "balancer__switched_s": 3.0,
    },
    "smart-battery": {"load__steps": steps((100.0, 20.0), (100.0, -20.0))},
}
CONTRACT = (
    *("end_reason", "duration_s", "energy_out_wh", "voltage_rms_error_v", "current_rms_error_a"),
    *("switches_per_module_s", "soc_spread", "limit_violations"),
)


@pytest.mark.parametrize("controller", ["mpc", "fixed"])
@pytest.mark.parametrize("example", SHORT)
def test_energy_is_conserved_and_runs_repeat(example, controller):
    result, again = (result_of(example, controller, **SHORT[example]) for _ in range(2))
    summary = result.summary
    assert (summary["end_reason"], summary["limit_violations"]) == ("load finished", 0)
    assert all(summary[key] is not None for key in CONTRACT)
    given_wh = summary["stored_start_wh"] - summary["stored_end_wh"]
    assert given_wh - summary["energy_out_wh"] == pytest.approx(summary["loss_wh"], rel=0.005)
    assert result.timeseries.equals(again.timeseries)


def test_the_report_shows_waveform_and_spectrum(tmp_path):
    result_of("ac-inverter", **SHORT["ac-inverter"]).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Waveform of the voltage" in page and "Spectrum of the voltage" in page


@pytest.mark.parametrize(("example", "voltage_v"), [("ac-inverter", 120.0), ("smart-battery", 30.0)])
def test_a_setpoint_moves_the_voltage(example, voltage_v):
    result = result_of(example, events=[{"time_s": 0.2, "voltage_v": voltage_v}], **SHORT[example])
    assert result.timeseries.link_voltage_v.iloc[-1] == pytest.approx(voltage_v, rel=0.005)


def test_a_plain_string_stops_at_a_failed_module():
    summary = result_of("dcdc-balancer", events=[failure(5.0, "pack", 2)], **SHORT["dcdc-balancer"]).summary
    assert (summary["end_reason"], summary["duration_s"]) == ("module failed", 5)


def test_a_bank_stops_when_too_few_modules_are_left():
    events = [failure(20.0, "bank", 0), failure(40.0, "bank", 1)]
    summary = result_of("smart-battery", events=events, load__at_limit="stop").summary
    assert (summary["end_reason"], summary["duration_s"]) == ("module failed", 40)


def test_a_load_that_ignores_the_limits_is_counted():
    load = {"load__steps": steps((100.0, -1000.0)), "load__at_limit": "ignore", "plant__soc": 0.3}
    assert result_of("dcdc-balancer", "fixed", **load).summary["violations_by_limit"]["current"] == 100


@pytest.mark.parametrize(
    ("example", "changes", "message"),
    [
        ("ac-inverter", {"control__period_s": 0.01}, "must be whole cycles; give 0.1"),
        ("ac-inverter", {"ac__ranking": "sco"}, "did you mean 'soc'"),
        ("ac-inverter", {"ac__waveform": "sin"}, "did you mean 'sine'"),
        ("ac-inverter", {"ac__waveform": [0, 0]}, "not all zero"),
        ("ac-inverter", {"ac__slave_modules": 5}, "do not fill"),
        ("ac-inverter", {"link__voltage_v": 400.0}, "the wave's peak is 565.7 V"),
        ("ac-inverter", {"bank": {}}, "only one of"),
        ("ac-inverter", {"plant__delay_periods": 1}, "only to parallel packs"),
        ("ac-inverter", {"events": [{"time_s": 1, "kind": "pack_silent", "pack": "stack"}]}, "only fault"),
        ("ac-inverter", {"controller": "threshold"}, "no controller 'threshold'"),
        ("ac-charge", {"packs__0__inductance_h": 5e-6}, "needs an inductor"),
        ("ac-charge", {"setpoint__voltage_v": 200.0}, "does not set its own voltage"),
        ("dcdc-balancer", {"balancer__pairs": [[0, 2]]}, "must be neighbours"),
        ("smart-battery", {"link__voltage_v": 60.0}, "give at least 22"),
        ("smart-battery", {"plant__module_soc": [0.5]}, "one for each of 3"),
        ("smart-battery", {"bank__leg_off_a": [19.0, 35.0]}, "a lower value for each"),
    ],
)
def test_bad_input(example, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        loop_of(example, **changes)
