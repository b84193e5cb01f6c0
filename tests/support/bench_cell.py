"""A cell on a test bench, written apart from the product's kernels."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from multipack.models import Cell


def cell_of(chemistry="nmc", **keys):
    return Cell.model_validate({"chemistry": chemistry, "capacity_ah": 10.0, **keys})


def steps_a(seconds, mean_a, swing_a, step_s=1.0, hold_s=20.0, seed=0):
    """A current that jumps every `hold_s`. The first row is at rest."""
    levels = mean_a + swing_a * np.random.default_rng(seed).uniform(-1, 1, int(seconds / hold_s))
    return np.append(0.0, np.repeat(levels, round(hold_s / step_s)))


def log_of(cell, current_a, soc, step_s=1.0, soh=1.0, growth=1.0, temperature_c=25.0, noise_v=0.0005):
    """The log of a cell whose resistances do not depend on SoC, with the truth in `true_` columns."""
    used = current_a * step_s / (3600 * cell.capacity_ah * soh)
    socs, hysteresis = soc - np.cumsum(used), np.zeros(len(used))
    if cell.hysteresis_v:
        for n in range(1, len(used)):
            end = -np.sign(used[n])
            hysteresis[n] = end + (hysteresis[n - 1] - end) * np.exp(-abs(used[n]) / cell.hysteresis_soc)
    factor = growth * np.exp(cell.activation_k * (1 / (temperature_c + 273.15) - 1 / 298.15))
    drop_v = cell.r0_ohm * current_a
    for pair in cell.rc:
        decay = np.exp(-step_s / pair.tau_s)
        drop_v = drop_v + pair.r_ohm * lfilter([1 - decay], [1, -decay], current_a)
    voltage_v = np.interp(socs, cell.ocv.soc, cell.ocv.voltage_v) + cell.hysteresis_v * hysteresis
    voltage_v += np.random.default_rng(1).normal(0, noise_v, len(used)) - factor * drop_v
    columns = {"time_s": np.arange(len(used)) * step_s, "current_a": current_a, "voltage_v": voltage_v}
    truth = {"true_soc": socs, "true_r0_ohm": factor * cell.r0_ohm}
    return pd.DataFrame({**columns, "temperature_c": temperature_c, **truth})


def slow_test(cell):
    """C/25 down and up again, with a rest before each leg."""
    leg_a, rest_a = np.full(1500, cell.capacity_ah / 25), np.zeros(30)
    return log_of(cell, np.concatenate([rest_a, leg_a, rest_a, -leg_a]), 1.0, step_s=60.0, noise_v=0.0001)
