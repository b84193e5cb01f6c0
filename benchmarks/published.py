"""Print our figures for the other architectures, to compare with the figures in their publications.

    python -m benchmarks.published [PART ...]

The parts are waveform, balancing, wltc, balancer and bank, and all run by default. `wltc` needs the public
drive cycles.
"""

import sys
from typing import Any

import numpy as np

from multipack.models.design.usable import usable_fractions
from multipack.scenarios import Result, Scenario, run
from multipack.scenarios.definition.scenario import ControllerName
from multipack.scenarios.loads import build_load

from .common import WLTC

# Thomas et al. describe a cell model, and no losses in switches or electronics.
LOSSLESS = {"ac.standby_w": 0.0, "ac.track_resistance_ohm": 0.0, "packs.0.switch_resistance_ohm": 0.0}
ON_DC = {"ac.waveform": "dc", "ac.switched_s": 0.0, "control.period_s": 1.0, "events": []}


def show(label: str, text: str, *results: Result) -> None:
    broken = sum(result.summary["limit_violations"] for result in results)
    print(f"{label:<58} {text}" + f"  ({broken} breaches)" * bool(broken), flush=True)


def steady(duration_s: float, **demand: float) -> dict[str, Any]:
    return {"load.steps": [{"duration_s": duration_s, **demand}], "events": []}


def cells(count: int) -> dict[str, Any]:
    return {"packs.0.groups": [{"modules": count, "cells": 1}]}


def drive(keys: dict[str, Any], controller: ControllerName = "mpc") -> Result:
    """Run a drive cycle repeatedly, scaled so that its peak is 3 C at the link's voltage."""
    once = Scenario.open("ac-inverter", keys)
    load = build_load(once.load, once.folder)
    peak_w = load.means(np.arange(load.duration_s + 1))[1].max()
    scale = 3 * once.cells["vtc6"].capacity_ah * once.link.voltage_v / peak_w
    return run("ac-inverter", controller, overrides=keys | {"load.scale": float(scale), "load.repeat": 100})


def waveform() -> None:
    result = run("ac-inverter")
    for label, key in (
        ("", ""),
        (", worst ten cycles (a cell fails)", "_worst"),
        (", whole band", "_whole_band"),
    ):
        show(f"Voltage THD{label}", f"{result.summary['voltage_thd' + key]:.2%}", result)
    # The paper measures one slave, at 9.95 V rms, and multiplies its power by 24.
    slave = cells(4) | {"link.voltage_v": 9.946, "plant.soc": 0.95, "plant.soc_spread": 0.0}
    for power_w in (500.0, 2300.0):
        one = run("ac-inverter", overrides=slave | steady(1.0, power_w=power_w / 24))
        whole = run("ac-inverter", overrides=steady(1.0, power_w=power_w))
        efficiency, out_wh = whole.summary["converter_efficiency"], whole.summary["energy_out_wh"]
        with_standby = out_wh / (out_wh / efficiency + whole.summary["standby_wh"])
        text = f"{one.summary['converter_efficiency']:.2%}, {efficiency:.2%}, {with_standby:.2%}"
        show(f"Efficiency at {power_w:g} W: one slave, 32 slaves, standby too", text, one, whole)
    result = run("ac-charge", overrides=steady(5.0, current_a=-1.2))
    show("Current THD, charging at 1.2 A", f"{result.summary['current_thd']:.1%}", result)


def balancing() -> None:
    for current_a in (1.5, 3.1):
        result = run("ac-charge", overrides=steady(14_400.0, current_a=-current_a))
        summary = result.summary
        text = (
            f"{summary['max_soc_spread']:.1%} to {summary['soc_spread']:.1%} in {summary['duration_s']:.0f} s"
        )
        show(f"SoC spread in a charge at {current_a} A", text, result)
    start = {**ON_DC, **LOSSLESS, **cells(20), "load.cycle": "nedc"}
    start["plant.module_soc"] = np.linspace(0.42, 0.98, 20).tolist()
    for chemistry, voltage_v in (("nmc", 48.0), ("lfp", 42.0)):  # the same fraction of the cells' voltage
        for ranking in ("soc", "voltage"):
            keys = {"cells.vtc6.chemistry": chemistry, "link.voltage_v": voltage_v, "ac.ranking": ranking}
            summary = (result := drive(start | keys)).summary
            text = f"{summary['max_soc_spread']:.1%} to {summary['soc_spread']:.1%}"
            text += f" in {summary['duration_s']:.0f} s, {summary['energy_out_wh']:.1f} Wh"
            show(f"SoC spread over NEDCs, {chemistry} by {ranking}", text, result)


def wltc() -> None:
    if not WLTC.is_file():
        print(f"wltc: left out, since there is no {WLTC}")
        return
    keys = {**ON_DC, "load.file": str(WLTC), "link.voltage_v": 360.0}
    keys |= {"cells.vtc6.capacity_ah": 2.696, "cells.vtc6.min_voltage_v": 2.9}
    keys |= {"plant.soc": 1.0, "plant.soc_spread": 0.0, "plant.capacity_spread": 0.1}
    fixed = drive(keys, "fixed")
    for ranking, losses in (("soc", LOSSLESS), ("charge", LOSSLESS), ("soc", {})):
        result = drive(keys | losses | {"ac.ranking": ranking})
        time, energy = (
            result.summary[key] / fixed.summary[key] - 1 for key in ("duration_s", "energy_out_wh")
        )
        label = f"WLTC gain by {ranking}" + ", with the prototype's losses" * (not losses)
        show(label, f"{time:+.1%} in time, {energy:+.1%} in energy", result, fixed)


def balancer() -> None:
    summary = (result := run("dcdc-balancer")).summary
    text = f"{summary['pair_max_soc_difference']:.2%}"
    text += f", {summary['balancer_max_current_a']:.1f} A, {summary['balancer_max_power_w']:.0f} W"
    show("Balancer: largest SoC difference, current and power", text, result)
    show("Without it", f"{run('dcdc-balancer', 'fixed').summary['max_soc_spread']:.2%}")


def bank() -> None:
    mixed = np.r_[np.linspace(0.6, 0.8, 10), np.linspace(0.98, 1.02, 10)]
    show(
        "Left in a buck bank, half old and half new",
        f"{1 - usable_fractions(mixed)['buck']:.1%}",
    )
    half_s, window_ah = 43_200.0, 0.45 * 240
    keys = {"load.steps": [{"duration_s": half_s, "current_a": amperes} for amperes in (10.0, -10.0)]}
    for controller in ("mpc", "fixed"):
        series = (result := run("smart-battery", controller, overrides=keys)).timeseries
        given_ah = (
            series.load_current_a.clip(lower=0).groupby((series.time_s - 1) // (2 * half_s)).sum() / 360
        )
        text = ", ".join(f"{each:.1f}" for each in given_ah) + f" Ah of {window_ah:g}"
        show(f"Each discharge at 10 A, {controller}", text, result)
        if controller == "mpc":
            soc = result.modules.groupby([result.modules.time_s // (2 * half_s), "module"]).soc
            used = ((soc.max() - soc.min()).groupby(level=0).mean() / 0.45).iloc[:3]
            show("  fraction of the SoC window used in each cycle", ", ".join(f"{each:.1%}" for each in used))
            show(
                "  bank voltage", f"{series.link_voltage_v.min():.2f} to {series.link_voltage_v.max():.2f} V"
            )
    for current_a in (17.0, 18.1, 38.0, 40.1):
        keys = steady(10.0, current_a=current_a) | {"plant.module_soc": [0.7] * 3, "bank.switched_s": 0.0}
        summary = run("smart-battery", overrides=keys | {"load.repeat": 1}).summary
        show(f"Converter efficiency at {current_a} A", f"{summary['converter_efficiency']:.1%}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (waveform, balancing, wltc, balancer, bank)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
