"""From the solved problem to a cell, and to what its data could not fix."""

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

_LEAST_SLOPE_V = 0.005
_LEARNED = 0.6  # a parameter counts as fixed once the data have cut its prior's width to this share
_LOOSE = 0.3  # the relative standard deviation beyond which a resistance does not,
_MINOR = 0.25  # measured against this share of all resistances if it is smaller
_SUSTAINED_PAIR = 1  # the range of tested currents is that of this pair's, which lags by about 12 s
_RARE = 0.01  # the share of a log's rows, at each extreme, that does not count as tested
# Slow tests in one direction leave the chemistry's hysteresis in place. It is off by about this share, and by
# at least this voltage, since even the chemistries that are given none have some.
_UNSEEN_HYSTERESIS, _LEAST_UNSEEN_HYSTERESIS_V = 0.5, 0.005
# The fit takes the model's errors for noise, so its own standard deviation of the OCV is too small by this
# factor. Besides, a rested voltage depends on the duty before it, by this share of the chemistry's
# hysteresis. Each log under a varied load averages some of that away.
_OVERCONFIDENCE, _DUTY_HYSTERESIS = 2.0, 0.7


def generic_cell(slow: SlowTests, chemistry: str | None) -> Cell:
    """The chemistry's defaults at this capacity. With none named, the one whose OCV curve is nearest."""
    keys = [
        {"chemistry": name, "capacity_ah": slow.capacity_ah}
        for name in ([chemistry] if chemistry else CHEMISTRIES)
    ]
    cells = [parse(Cell, each, "chemistry") for each in keys]
    return min(
        cells, key=lambda cell: np.abs(np.interp(SOC, cell.ocv.soc, cell.ocv.voltage_v) - slow.ocv_v).mean()
    )


def fitted_cell(problem: Problem, blocks: Blocks, covariance: Floats, generic: Cell) -> tuple[Cell, bool]:
    """The cell, and whether its thermal values are fitted too."""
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
    """The keys of the cell's `Uncertainty`: what the tests covered, and what they left open."""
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
    unseen_v = 2.0 * _UNSEEN_HYSTERESIS * generic.hysteresis_v * ("hysteresis_v" in keys)  # the whole gap's
    keys["ocv_v"] = np.linalg.norm([_OVERCONFIDENCE * fitted_v, duty_v, unseen_v])
    return keys


def _loose_resistances(problem: Problem, blocks: Blocks, covariance: Floats) -> list[str]:
    """Those that the logs do not fix, at the SoC where most of their rows lie."""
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
    """What the data left open, judged by the posterior's width against the prior's."""
    std = problem.blocks(np.sqrt(np.diag(covariance)))
    left = problem.blocks(np.sqrt(np.diag(covariance)) / problem.prior_std)
    socs = [own[START_SOC] - run.used for run, own in zip(problem.runs, blocks["own"], strict=True)]
    for run, soc, own_std in zip(problem.runs, socs, std["own"], strict=True):
        if soc.min() < -0.03 or soc.max() > 1.03:
            yield (
                f"{run.log.name} runs from SoC {soc.max():.2f} to {soc.min():.2f}, beyond the slow tests' "
                "capacity; check that these are whole, and of the same cell."
            )
        if own_std[START_SOC] > 0.015:
            yield f"The SoC at which {run.log.name} starts is uncertain; start logs rested and full."
        if not run.has_temperature:
            yield f"{run.log.name} has no temperature, so it is fitted, from 25 °C; give it if it is known."
    low, high = max(min(map(np.min, socs)), 0.0), min(max(map(np.max, socs)), 1.0)
    if low > 0.15 or high < 0.9:
        yield f"The logs span SoC {low:.2f} to {high:.2f}; beyond that the resistances are held level."

    if loose := _loose_resistances(problem, blocks, covariance):
        yield f"The logs do not fix {', '.join(loose)}; add steps and rests, logged each second."
    measured_c = [run.temperature_c for run in problem.runs if run.has_temperature]
    if not measured_c or np.ptp(np.concatenate(measured_c)) < 8 or left["activation_k"].min() > _LEARNED:
        yield "The logs do not fix activation_k; add one at another temperature."
    if blocks["hysteresis_v"][0] > 0.003 and left["log_constant"][-1] > _LEARNED:
        yield "The logs do not fix hysteresis_soc; add one that both charges and discharges."
