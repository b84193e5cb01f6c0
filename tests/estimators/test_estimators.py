import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filterpy import kalman

from multipack.estimators import estimate, hypotheses, soc
from multipack.estimators.module import new_estimates
from multipack.estimators.readings import Readings
from multipack.estimators.site import SiteEstimator
from multipack.models import InputError, Site
from multipack.models.cells.circuit import cell_records, evaluate, new_circuits
from multipack.models.site.layout import Layout
from tests.support.bench_cell import cell_of, log_of, steps_a

NMC, LFP = cell_of("nmc"), cell_of("lfp")
KNOWN_LFP = cell_of("lfp", uncertainty={"ocv_v": 0.002, "polarisation": 0.05})


def test_rls_finds_a_resistance_that_is_40_percent_off():
    for growth in (0.6, 1.4):
        log = log_of(NMC, steps_a(600, 3, 15), 0.8, growth=growth)
        assert (estimate(log, NMC)["r0_ohm"] / log["true_r0_ohm"])[100:].between(0.95, 1.05).all()


@pytest.mark.parametrize("thermometer", [True, False])
def test_rls_follows_a_resistance_as_it_warms(thermometer):
    current_a = steps_a(7200, 0, 15, hold_s=4)
    log = log_of(NMC, current_a, 0.6, growth=1.4, temperature_c=np.linspace(15, 45, len(current_a)))
    assert log["true_r0_ohm"].iloc[-1] < 0.5 * log["true_r0_ohm"].iloc[0]
    trace = estimate(log if thermometer else log.drop(columns="temperature_c"), NMC)
    assert (trace["r0_ohm"] / log["true_r0_ohm"])[100:].between(0.95, 1.05).all()


def test_an_hour_at_zero_current_harms_nothing():
    current_a = np.concatenate([steps_a(600, 3, 15), np.zeros(3600), steps_a(600, 3, 15, seed=1)])
    log = log_of(NMC, current_a, 0.8, growth=1.4)
    log["current_a"] += np.random.default_rng(2).normal(0, 0.02, len(log))
    trace = estimate(log, NMC)
    rest = trace[600:4200]
    assert (trace["r0_ohm"] / log["true_r0_ohm"])[600:].between(0.98, 1.02).all()
    assert rest["resistance_growth_std"].max() < 1.1 * rest["resistance_growth_std"].iloc[0]
    assert np.ptp(rest["soh"][1200:]) < 0.01
    assert (trace["soc"] - log["true_soc"])[600:].abs().max() < 0.005


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_the_filter_agrees_with_filterpy(chemistry):
    """The same model, from the equations, for every hypothesis that lives through the readings."""
    cell, rng = cell_of(chemistry), np.random.default_rng(0)
    record, circuit, ours = cell_records([cell])[0], new_circuits(1, 0.5)[0], new_estimates(np.ones(1))[0]
    evaluate(record, circuit)
    ours["ohmic_variance"] = 0.01
    hypotheses.spread(circuit, ours, 0.1, 2.0, 0.7)
    peers = [kalman.ExtendedKalmanFilter(soc.STATES, 1) for _ in range(soc.HYPOTHESES)]
    for peer, mean, covariance in zip(peers, ours["means"], ours["covariances"], strict=True):
        peer.x, peer.P = mean.copy(), covariance.copy()
    log_weights = np.log(ours["weights"])

    def ocv_v(shift):
        return np.interp(0.5 + shift, cell.ocv.soc, cell.ocv.voltage_v)

    for _ in range(20):
        charge, ohmic_v, slow_v, error_v = rng.normal(0, [0.002, 0.02, 0.01, 0.005])
        ours["pending_s"], ours["charge"], ours["throughput"] = 2.0, charge, abs(charge)
        ours["soc_per_a"] = 0.01
        soc.propagate(record, ours, 0.01)
        soc.correct(record, circuit, ours, error_v, 0.15**2, ohmic_v, slow_v, 1.0)

        bias, slow, hysteresis, ohmic = np.exp([
            -abs(charge) / soc.BIAS_SOC - 2 / soc.BIAS_S, -2 / cell.rc[-1].tau_s,
            -abs(charge) / cell.hysteresis_soc, -2 / soc.OHMIC_S,
        ])  # fmt: skip
        carry = np.diag([1, bias, 1, slow, hysteresis, ohmic, 1, 1])
        carry[soc.SOC, [soc.SCALE, soc.OFFSET]] = -charge, 0.01
        noise = np.diag([
            2 * soc.SOC_DRIFT_PER_S, soc.BIAS_V**2 * (1 - bias**2), soc.SCALE_DRIFT * abs(charge), 0,
            soc.HYSTERESIS_NOISE**2 * (1 - hysteresis**2), 0.01 * (1 - ohmic**2),
            soc.POLAR_DRIFT * abs(charge), 0,
        ])  # fmt: skip
        row = np.array([0, 1, 0, -cell.rc[-1].r_ohm, cell.hysteresis_v, -ohmic_v, -slow_v, 0])
        for n, peer in enumerate(peers):
            peer.F, peer.Q = carry, noise
            peer.predict()
            width = np.sqrt(3 * peer.P[0, 0])
            below_v, middle_v, above_v = ocv_v(peer.x[0] + np.array([-width, 0, width]))
            jacobian = np.array([[(above_v - below_v) / (2 * width), *row[1:]]])
            expected_v = np.array([middle_v - ocv_v(0) + row @ peer.x])
            variance = 0.15**2 + (above_v + below_v - 2 * middle_v) ** 2 / 18
            peer.update(np.array([error_v]), lambda x, h=jacobian: h, lambda x, v=expected_v: v, R=variance)
            log_weights[n] -= 0.5 * (peer.y.item() ** 2 / peer.S.item() + np.log(peer.S.item()))

    assert ours["means"] == pytest.approx(np.array([peer.x for peer in peers]), abs=1e-10)
    assert ours["covariances"] == pytest.approx(np.array([peer.P for peer in peers]), abs=1e-10)
    assert np.log(ours["weights"]) == pytest.approx(log_weights)


@pytest.mark.parametrize(("step_s", "every"), [(0.001, 10), (0.01, 1), (0.1, 100), (1, 1), (10, 1), (10, 10)])
def test_any_period_and_slow_readings_give_the_soc(step_s, every):
    seconds = min(2e5 * step_s, 2400)
    log = log_of(NMC, steps_a(seconds, 5, 10, step_s), 0.9, step_s, soh=0.8, growth=1.4)
    log.loc[log.index % every > 0, ["voltage_v", "temperature_c"]] = np.nan
    last = estimate(log, NMC, soh_std=0.15).iloc[-1]
    error = abs(last["soc"] - log["true_soc"].iloc[-1])
    assert error < min(0.01, 2 * last["soc_std"])


@pytest.mark.parametrize(
    ("cell", "soh", "share"), [(NMC, 0.62, 0.015), (NMC, 1.1, 0.015), (KNOWN_LFP, 0.7, 0.03)]
)
def test_two_cycles_give_the_capacity(cell, soh, share):
    """Bypassed for a part of the time, as a module is."""
    leg_a = np.tile(np.repeat([9.0, 0.0], [40, 20]), round(94 * soh))
    current_a = np.concatenate([[0.0], leg_a, -leg_a, leg_a, -leg_a])
    last = estimate(log_of(cell, current_a, 0.97, soh=soh, growth=1.6), cell, soh_std=0.15).iloc[-1]
    assert abs(last["soh"] - soh) < min(share * soh, 3 * last["soh_std"])


@pytest.mark.parametrize("seed", range(8))
def test_on_the_lfp_plateau_the_uncertainty_covers_the_error(seed):
    rng = np.random.default_rng(seed)
    log = log_of(LFP, steps_a(8000, 4, 8, seed=seed), 0.97, soh=0.97, growth=rng.uniform(0.8, 1.5))
    log = log[rng.integers(500, 4000) :]
    log = log[log["true_soc"] > 0.02]
    trace = estimate(log, LFP, initial_soc=np.clip(log["true_soc"].iloc[0] + rng.choice([-0.25, 0.25]), 0, 1))
    error = (trace["soc"] - log["true_soc"]).abs()
    assert (error < 3 * trace["soc_std"]).mean() > 0.95
    assert error.iloc[-1] < 0.03 and trace["soc_std"].iloc[-1] < 0.045


@pytest.mark.parametrize("chemistry", ["nmc", "nca", "lto", "lead-acid", "lfp"])
def test_one_rested_reading_gives_the_soc_as_far_as_the_curve_allows(chemistry):
    cell = cell_of(chemistry)
    for start in (0.0, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 1.0):
        first = estimate(log_of(cell, np.zeros(1), start, noise_v=0), cell).iloc[0]
        assert abs(first["soc"] - start) <= 2 * first["soc_std"]
        if chemistry in ("nmc", "nca"):
            assert abs(first["soc"] - start) < 0.006 and first["soc_std"] < 0.035


def test_without_readings_it_counts_and_grows_less_sure():
    log = log_of(NMC, steps_a(3000, 5, 5), 0.9, soh=0.9)
    log.loc[300:2500, "voltage_v"] = np.nan
    trace = estimate(log, NMC, soh_std=0.15)
    error = (trace["soc"] - log["true_soc"]).abs()
    assert 0.01 < error[2500] < 2 * trace["soc_std"][2500]
    assert error.iloc[-1] < 0.01


def test_charge_that_moved_in_a_gap_is_found_again():
    log = log_of(NMC, np.concatenate([steps_a(600, 5, 5), np.full(2000, 5.0), np.zeros(600)]), 0.9)
    log = log.drop(range(600, 3100))
    assert estimate(log, NMC)["soc"].iloc[-1] == pytest.approx(log["true_soc"].iloc[-1], abs=0.005)


def test_a_row_depends_on_neither_the_future_nor_the_counter():
    log = log_of(NMC, steps_a(400, 5, 10), 0.7)
    whole = estimate(log.assign(ah=1e3), NMC)
    log.loc[199, "voltage_v"] += 0.05
    part = estimate(log[:200], NMC)
    pd.testing.assert_frame_equal(part[:199], whole[:199])
    assert part["predicted_voltage_v"][199] == whole["predicted_voltage_v"][199]


def test_a_trusted_start_is_kept_on_the_plateau():
    log = log_of(LFP, steps_a(600, 2, 5), 0.6)
    trace = estimate(log, LFP, initial_soc=0.6, initial_soc_std=0.005, soh_std=0.0)
    assert (trace["soc"] - log["true_soc"]).abs().max() < 0.002
    assert trace["soh"].between(0.999, 1.001).all()


@pytest.mark.parametrize(
    ("start", "way", "sign"), [(0.08, "discharge", 1), (0.95, "charge", -1), (0.5, "charge", -1)]
)
def test_state_of_power_is_what_the_cell_can_hold(start, way, sign):
    trace = estimate(log_of(NMC, np.zeros(60), start), NMC)
    for span_s in (2, 10, 30):
        held_w = 0.0
        for current_a in sign * np.linspace(0, 40 if sign > 0 else 30, 81):
            end_v = log_of(NMC, np.full(span_s, current_a), start, noise_v=0)["voltage_v"].iloc[-1]
            held_w = abs(current_a) * end_v if 2.81 <= end_v <= 4.19 else held_w
        assert trace[f"{way}_power_{span_s}s_w"].iloc[-1] == pytest.approx(held_w, abs=2.5)


def test_a_filter_that_the_readings_contradict_reopens():
    """On LFP's plateau no small correction explains the voltage of a cell that is in fact full."""
    log = log_of(LFP, np.r_[np.full(1500, -0.5 * LFP.capacity_ah), np.zeros(60)], 0.785)
    trace = estimate(
        log.assign(current_a=0.4 * log["current_a"]),
        LFP,
        initial_soc=0.785,
        initial_soc_std=0.01,
        soh_std=0.01,
    )
    assert log["true_soc"].iloc[-1] > 0.99 and trace["soc"].iloc[-1] > 0.97


@pytest.mark.parametrize("cell", [NMC, LFP], ids=["nmc", "lfp"])
def test_smoothing_carries_the_end_of_a_log_back_to_its_start(cell):
    log = log_of(cell, np.r_[steps_a(6000, 4, 8), np.zeros(900)], 0.78, growth=1.2)
    filtered, smoothed = (estimate(log, cell, initial_soc=0.5, smooth=each) for each in (False, True))
    errors = [(each["soc"] - log["true_soc"]).abs() for each in (filtered, smoothed)]
    assert errors[1].max() < min(0.02, errors[0].max()) and (errors[1] < 2 * smoothed["soc_std"]).all()
    assert smoothed["soc"].iloc[-1] == pytest.approx(filtered["soc"].iloc[-1], abs=1e-4)
    assert smoothed["soc_std"].mean() < filtered["soc_std"].mean()


def test_smoothing_carries_nothing_across_a_gap_and_takes_any_length():
    log = log_of(NMC, np.concatenate([steps_a(600, 5, 5), np.full(2000, 5.0), np.zeros(600)]), 0.9)
    log = log.drop(range(600, 3100))
    assert (estimate(log, NMC, smooth=True)["soc"] - log["true_soc"]).abs().max() < 0.01
    for rows in (1, 2, 5):
        assert estimate(log[:rows], NMC, smooth=True, soh_std=0.0)["soc"].between(0.88, 0.92).all()


def test_a_site_runs_the_same_estimators_and_heeds_its_weakest_cell():
    pack = {"name": "a", "cell": "c", "groups": [{"modules": 2, "cells": 4}]}
    site = Site.from_dict({"cells": {"c": NMC.model_dump()}, "packs": [pack], "link": {"voltage_v": 16.0}})
    estimator, log = SiteEstimator(Layout(site)), log_of(NMC, steps_a(200, 5, 10), 0.3)
    modules, packs, link = readings = Readings.of(estimator.layout)
    modules["state"], modules["highest_v"], modules["temperature_c"], packs["enabled"] = 1, np.nan, 25.0, True
    for row in log.itertuples():
        packs["current_a"], modules["voltage_v"] = row.current_a, 4 * row.voltage_v
        modules["lowest_v"] = row.voltage_v - np.array([0.0, 0.6])
        modules["then_a"], packs["idle_a"] = row.current_a, np.nan
        link["link_v"], link["step_s"] = np.nan, row.time_s > 0
        estimator.update(readings)
    (state,), last = estimator.state(), estimate(log, NMC, soh_std=0.15).iloc[-1]
    assert (state.soc[0], state.r0_ohm[0]) == pytest.approx((last["soc"], 4 * last["r0_ohm"]), rel=1e-3)
    assert state.discharge_power_w[0, 1] == pytest.approx(4 * last["discharge_power_10s_w"], rel=1e-3)
    assert (state.discharge_power_w[1] < 0.8 * state.discharge_power_w[0]).all()


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda log: log.drop(columns="voltage_v"), {}, "needs one column voltage_v"),
        (lambda log: log[:0], {}, "no positive value"),
        (lambda log: log[::-1], {}, "row 2: time_s goes back"),
        (lambda log: log.assign(current_a="much"), {}, "current_a should hold numbers"),
        (lambda log: log.assign(current_a=np.inf), {}, "row 1: current_a is missing"),
        (lambda log: log.assign(voltage_v=48.0), {}, "about 48 V"),
        (lambda log: log.assign(current_a=3e3), {}, "reaches 3000 A"),
        (lambda log: log.assign(current_a=-log["current_a"]), {}, "positive on discharge"),
        (lambda log: log, {"initial_soc": 70}, "from 0 to 1, got 70"),
        (lambda log: log, {"initial_soc_std": 0.1}, "give both"),
    ],
)
def test_bad_input_is_named(spoil, options, message):
    with pytest.raises(InputError, match=message):
        estimate(spoil(log_of(NMC, steps_a(60, 5, 10), 0.5)), NMC, **options)


def test_the_heavy_libraries_wait_until_they_are_needed():
    code = "import sys, multipack.estimators; print(sorted({'pandas', 'casadi'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
