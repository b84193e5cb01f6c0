"""Turning the solved fit into a `Cell`, and into warnings about what the data did not determine."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from ...models.cells.cell import Cell
from ...models.cells.chemistry import CHEMISTRIES
from ...models.compiled.kernel import Floats
from ...models.schema import parse
from ..logs import filled
from .equations import STATES
from .problem import OCV_KNOTS, OFFSET_C, OHM_KNOTS, START_SOC, Blocks, Problem
from .slow import SOC, SlowTests
from .thermal import fit_heating

_LEAST_SLOPE_V = 0.005  # the OCV's least slope, in volts over the whole range of SoC
_LEARNED = 0.6  # A parameter is determined once the data have cut its prior's width to this fraction.
_LOOSE = 0.3  # A resistance with a larger relative standard deviation is not determined.
# The error of a small resistance is taken relative to this fraction of all resistances together.
_MINOR = 0.25
_SUSTAINED_PAIR = 1  # The tested currents are those through this pair, which lags by about 12 s.
_RARE = 0.01  # the fraction of a log's rows, at each extreme, that does not count as tested
# With slow tests in only one direction, the chemistry's hysteresis is kept. It is taken to be wrong by this
# fraction.
_UNSEEN_HYSTERESIS = 0.5
# It is taken to be wrong by at least this voltage, because even chemistries whose default is zero have some.
_LEAST_UNSEEN_HYSTERESIS_V = 0.005
# The fit treats the model's errors as noise, so its standard deviation of the OCV is too small by this
# factor.
_OVERCONFIDENCE = 2.0
# A rested voltage also depends on the preceding duty, by this fraction of the chemistry's hysteresis. Each
# log under a varied load averages some of that error away.
_DUTY_HYSTERESIS = 0.7


def generic_cell(slow: SlowTests, chemistry: str | None) -> Cell:
    """Return the chemistry's default cell at the tested capacity.

    If `chemistry` is None, the chemistry with the nearest OCV curve is used.
    """
    keys = [
        {"chemistry": name, "capacity_ah": slow.capacity_ah}
        for name in ([chemistry] if chemistry else CHEMISTRIES)
    ]
    cells = [parse(Cell, each, "chemistry") for each in keys]
    return min(
        cells, key=lambda cell: np.abs(np.interp(SOC, cell.ocv.soc, cell.ocv.voltage_v) - slow.ocv_v).mean()
    )


def fitted_cell(problem: Problem, blocks: Blocks, covariance: Floats, generic: Cell) -> tuple[Cell, bool]:
    """Return the fitted cell, and whether its thermal values were fitted too."""
    slow, logs = problem.slow, [run.log for run in problem.runs]
    ocv_v = isotonic_regression(problem.ocv_v(blocks) - _LEAST_SLOPE_V * SOC).x + _LEAST_SLOPE_V * SOC
    curves = np.exp(blocks["log_ohm"])
    ohms = curves[:, np.searchsorted(OHM_KNOTS, 0.5)]
    factors = curves / ohms[:, None]
    *taus_s, hysteresis_soc = np.exp(blocks["log_constant"])
    keys: dict[str, Any] = {
        "capacity_ah": slow.capacity_ah,
        "r0_ohm": ohms[0],
        "ocv": {"soc": SOC, "voltage_v": ocv_v},
        "rc": [
            {"r_ohm": ohm, "tau_s": tau_s, "activation_k": activation_k}
            for ohm, tau_s, activation_k in zip(ohms[1:], taus_s, blocks["activation_k"][1:-1], strict=True)
        ],
        "resistance_factor": {"soc": OHM_KNOTS, "r0": factors[0], "rc": factors[1:]},
        "activation_k": blocks["activation_k"][0],
        "diffusion_s": blocks["diffusion_s"][0],
        "hysteresis_v": blocks["hysteresis_v"][0],
        "hysteresis_activation_k": blocks["activation_k"][-1],
        "hysteresis_soc": hysteresis_soc,
        "min_voltage_v": round(slow.voltage_range_v[0], 2),
        "max_voltage_v": round(slow.voltage_range_v[1], 2),
        "max_discharge_a": max(generic.max_discharge_a, *(log.current_a.max() for log in logs)),
        "max_charge_a": max(generic.max_charge_a, *(-log.current_a.min() for log in logs)),
        "uncertainty": _uncertainty(problem, blocks, covariance, generic),
    }
    heated = []
    for run, own in zip(problem.runs, blocks["own"], strict=True):
        if run.has_temperature:
            open_v = np.interp(own[START_SOC] - np.cumsum(run.drive[:, 2]), SOC, ocv_v)
            heat_w = run.drive[:, 1] * (open_v - filled(run.log.time_s, run.log.voltage_v, np.nan))
            heated.append((run.log.time_s, heat_w, run.temperature_c))
    if heating := fit_heating(heated):
        keys["heat_capacity_j_k"], keys["cooling_w_k"] = heating
    return parse(Cell, {"chemistry": generic.chemistry, **_rounded(keys)}, "the fitted cell"), bool(heating)


def _uncertainty(problem: Problem, blocks: Blocks, covariance: Floats, generic: Cell) -> dict[str, Any]:
    """Return the keys of the cell's `Uncertainty`: the tested ranges and the errors that remain."""
    temperatures_c, currents_a = [], []
    for run, own in zip(problem.runs, blocks["own"], strict=True):
        states = run.equations.states(np.zeros(STATES), blocks["log_constant"], run.drive)
        currents_a.append(states[run.rows, 0, _SUSTAINED_PAIR])
        temperatures_c.append(run.temperature_c[run.rows] + own[OFFSET_C])
    keys: dict[str, Any] = {
        name: np.array(
            [
                min(np.quantile(each, _RARE) for each in values),
                max(np.quantile(each, 1 - _RARE) for each in values),
            ]
        )
        for name, values in (("temperature_c", temperatures_c), ("current_a", currents_a))
    }
    if np.isnan(problem.slow.half_gap_v):
        keys["hysteresis_v"] = max(_UNSEEN_HYSTERESIS * generic.hysteresis_v, _LEAST_UNSEEN_HYSTERESIS_V)
    duties = len(problem.runs)
    if _loose_resistances(problem, blocks, covariance):
        keys["polarisation"], duties = _LOOSE, 1
    inner = (OCV_KNOTS > 0.1) & (OCV_KNOTS < 0.95)
    fitted_v = np.sqrt(problem.blocks(np.diag(covariance))["ocv_v"][inner].mean())
    duty_v = _DUTY_HYSTERESIS * generic.hysteresis_v / duties
    whole_gap_v = 2.0 * _UNSEEN_HYSTERESIS * generic.hysteresis_v * ("hysteresis_v" in keys)
    keys["ocv_v"] = np.linalg.norm([_OVERCONFIDENCE * fitted_v, duty_v, whole_gap_v])
    return keys


def _loose_resistances(problem: Problem, blocks: Blocks, covariance: Floats) -> list[str]:
    """Return the names of the resistances that the logs do not determine at their median SoC."""
    std = problem.blocks(np.sqrt(np.diag(covariance)))["log_ohm"]
    socs = [own[START_SOC] - run.used for run, own in zip(problem.runs, blocks["own"], strict=True)]
    middle = np.abs(OHM_KNOTS - np.median(np.concatenate(socs))).argmin()
    names = ["r0_ohm", *(f"rc[{k}]" for k in range(len(std) - 1))]
    ohms = np.exp(blocks["log_ohm"][:, middle])
    unsure = std[:, middle] * np.minimum(ohms / (_MINOR * ohms.sum()), 1.0)
    return [name for name, each in zip(names, unsure, strict=True) if each > _LOOSE]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    return (
        [_rounded(item) for item in value] if isinstance(value, list | np.ndarray) else float(f"{value:.5g}")
    )


def doubts(problem: Problem, blocks: Blocks, covariance: Floats) -> Iterator[str]:
    """Yield a warning for each thing that the data left undetermined, or that suggests a wrong input.

    A parameter is judged by the width of its posterior against that of its prior.
    """
    std = problem.blocks(np.sqrt(np.diag(covariance)))
    remaining = problem.blocks(np.sqrt(np.diag(covariance)) / problem.prior_std)
    socs = [own[START_SOC] - run.used for run, own in zip(problem.runs, blocks["own"], strict=True)]
    for run, soc, own_std in zip(problem.runs, socs, std["own"], strict=True):
        if soc.min() < -0.03 or soc.max() > 1.03:
            yield (
                f"{run.log.name} runs from SoC {soc.max():.2f} to {soc.min():.2f}, which is beyond the "
                "capacity of the slow tests; check that the slow tests run from full to empty and are of "
                "the same cell."
            )
        if own_std[START_SOC] > 0.015:
            yield (
                f"The SoC at which {run.log.name} starts is uncertain; start each log with the cell full "
                "and rested."
            )
        if not run.has_temperature:
            yield (
                f"{run.log.name} has no temperature, so a constant one is fitted, starting from 25 °C; give "
                "the temperature if it is known."
            )
    low, high = max(min(map(np.min, socs)), 0.0), min(max(map(np.max, socs)), 1.0)
    if low > 0.15 or high < 0.9:
        yield (
            f"The logs span SoC {low:.2f} to {high:.2f}, and the resistances are taken to be constant "
            "outside that range; add a log that runs from full to empty."
        )

    if loose := _loose_resistances(problem, blocks, covariance):
        yield (
            f"The logs do not determine {', '.join(loose)}; add a log with current steps and rests, sampled "
            "each second."
        )
    measured_c = [run.temperature_c for run in problem.runs if run.has_temperature]
    if not measured_c or np.ptp(np.concatenate(measured_c)) < 8 or remaining["activation_k"].min() > _LEARNED:
        yield "The logs do not determine activation_k; add a log at another temperature."
    if blocks["hysteresis_v"][0] > 0.003 and remaining["log_constant"][-1] > _LEARNED:
        yield "The logs do not determine hysteresis_soc; add a log that both charges and discharges."
