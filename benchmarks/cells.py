"""Measure the error of the SoC estimate, filtered and smoothed, on laboratory logs of real cells.

    python -m benchmarks.cells [FOLDER] [--soh-std X] [--peer]

Each cell is fitted on some logs, and judged on the others. On each of those, the estimator starts at 20, 35,
50 and 65 % of the discharge, with an SoC that is 25 percentage points too high, and again with one that is as
much too low. The true SoC comes from the tester's charge counter, which no estimator reads. Errors count from
ten minutes after the start. `--peer` adds a plain extended Kalman filter (EKF). The logs are public data.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from filterpy.kalman import ExtendedKalmanFilter

from multipack.estimators import estimate, identify
from multipack.models import Cell

from .common import DATA, print_table, require_data

STARTS = (0.2, 0.35, 0.5, 0.65)
WRONG = 0.25
SETTLING_S = 600.0
EKF_ROWS = 5  # the plain filter takes a reading every so many rows, to save time


@dataclass(frozen=True)
class Campaign:
    title: str
    prefix: str
    slow: tuple[str, ...]
    fitted: tuple[str, ...]
    tuned: tuple[str, ...]  # the logs that were used to choose the filter's constants
    aside: tuple[str, ...]  # the logs that were kept aside from that choice
    discharge_only: bool = False  # each log that is fitted ends before its first charge

    def files(self, folder: Path, *names: str) -> list[Path]:
        """The files that the fit reads, and those of the other logs that are named."""
        return [folder / f"{self.prefix}_{name}.csv" for name in (*self.slow, *self.fitted, *names)]


NCA = Campaign(
    "NCA",
    "pan18650pf",
    ("25c_ocv_c20",),
    ("25c_us06", "25c_mixed1", "10c_hwfet", "10c_la92"),
    ("25c_hwfet", "25c_nn", "25c_mixed2", "10c_us06", "0c_us06"),
    ("25c_la92", "0c_udds", "0c_la92"),
)
LFP = Campaign(
    "LFP",
    "a123_a002",
    ("25c_ocv_c30_discharge", "25c_ocv_c30_charge"),
    ("25c_dyn50", "35c_dyn05", "5c_dyn10", "35c_udds"),
    ("25c_dyn20", "25c_udds", "25c_pulse"),
    (),
)
_NCA_ASIDE = ("25c_la92", "10c_hwfet", "10c_la92", "0c_udds", "0c_la92")
_LFP_ASIDE = ("35c_udds", "35c_dyn05", "5c_dyn10")
CAMPAIGNS = (
    NCA,
    replace(
        NCA,
        title="NCA, other logs",
        fitted=("25c_hwfet", "25c_nn", "25c_mixed2", "10c_us06"),
        tuned=(),
        aside=(*NCA.fitted, "25c_la92"),
    ),
    replace(NCA, title="NCA, 25 °C only", fitted=("25c_us06", "25c_mixed1"), aside=_NCA_ASIDE),
    replace(
        NCA,
        title="NCA, discharge only",
        fitted=("25c_hppc",),
        aside=("25c_us06", "25c_mixed1", *_NCA_ASIDE),
        discharge_only=True,
    ),
    LFP,
    replace(
        LFP,
        title="LFP, other logs",
        fitted=("25c_dyn20", "25c_udds", "35c_dyn05", "5c_dyn10"),
        tuned=(),
        aside=("25c_dyn50", "35c_udds"),
    ),
    replace(LFP, title="LFP, 25 °C only", fitted=("25c_dyn50",), aside=_LFP_ASIDE),
    replace(
        LFP,
        title="LFP, discharge only",
        slow=LFP.slow[:1],
        fitted=("25c_pulse",),
        tuned=LFP.tuned[:2],
        aside=("25c_dyn50", *_LFP_ASIDE),
        discharge_only=True,
    ),
)


def read(folder: Path, prefix: str, name: str) -> pd.DataFrame:
    """Read a log. If it has no temperature, it gets the test chamber's temperature from the file's name."""
    log = pd.read_csv(folder / f"{prefix}_{name}.csv")
    return log if "temperature_c" in log else log.assign(temperature_c=float(name.split("c")[0]))


def fit(folder: Path, campaign: Campaign) -> Cell:
    logs, slow = (
        [read(folder, campaign.prefix, name) for name in names] for names in (campaign.fitted, campaign.slow)
    )
    if campaign.discharge_only:
        logs, slow = (
            [log[(log["current_a"] < -0.05).cumsum() == 0] for log in each] for each in (logs, slow)
        )
    return identify(logs, slow).cell


def counted(log: pd.DataFrame, cell: Cell, soc: float) -> np.ndarray:
    step_s = np.diff(log["time_s"], prepend=log["time_s"].iloc[0])
    return soc - np.cumsum(log["current_a"].to_numpy() * step_s) / (3600 * cell.capacity_ah)


def plain_ekf(log: pd.DataFrame, cell: Cell, soc: float) -> np.ndarray:
    """The textbook filter on SoC and the RC currents, with the fitted cell's OCV and its resistances at
    half charge and 25 °C."""
    ohm, tau_s = np.array([(pair.r_ohm, pair.tau_s) for pair in cell.rc]).T
    grid, curve_v = np.array(cell.ocv.soc), np.array(cell.ocv.voltage_v) - cell.hysteresis_v
    slope_v = np.gradient(curve_v, grid)
    ekf = ExtendedKalmanFilter(dim_x=1 + len(ohm), dim_z=1)
    ekf.x, ekf.P = np.array([soc, *0 * ohm]), np.diag([WRONG**2, *np.ones(len(ohm))])
    ekf.R = np.array([[0.02**2]])
    count, time_s = counted(log, cell, 0.0), log["time_s"].to_numpy()
    steps_s, offsets = np.diff(time_s, prepend=time_s[0]), np.empty(len(log))
    decays, before = np.exp(-steps_s[:, None] / tau_s), 0
    for n, (current_a, voltage_v) in enumerate(log[["current_a", "voltage_v"]].to_numpy()):
        ekf.x[1:] = current_a + (ekf.x[1:] - current_a) * decays[n]
        if n % EKF_ROWS == 0:
            span_s = time_s[n] - time_s[before]
            carry = np.diag([1.0, *np.exp(-span_s / tau_s)])
            ekf.x[0] += count[n] - count[before]
            ekf.P = carry @ ekf.P @ carry.T + span_s * np.diag([1e-9, *np.full(len(ohm), 1e-4)])
            ekf.update(
                np.array([voltage_v + cell.r0_ohm * current_a]),
                lambda x: np.array([[np.interp(x[0], grid, slope_v), *-ohm]]),
                lambda x: np.array([np.interp(x[0], grid, curve_v) - ohm @ x[1:]]),
            )
            ekf.x[0], before = np.clip(ekf.x[0], 0, 1), n
        offsets[n] = ekf.x[0] - count[before]
    return count + offsets


def errors_on(
    log: pd.DataFrame, cell: Cell, soh_std: float | None = None, peer: bool = False
) -> pd.DataFrame:
    """Return the SoC errors in percentage points, with a row for each judged second of each start."""
    parts = []
    for start in STARTS:
        part = log.iloc[int(np.argmax(log["ah"] >= start * log["ah"].max())) :]
        truth = 1 - part["ah"].to_numpy() / cell.capacity_ah
        late, part = part["time_s"] >= part["time_s"].iloc[0] + SETTLING_S, part.drop(columns="ah")
        for guess in np.clip([truth[0] - WRONG, truth[0] + WRONG], 0, 1):
            trace, smooth = (
                estimate(part, cell, initial_soc=guess, soh_std=soh_std, smooth=each)
                for each in (False, True)
            )
            columns = {
                "error": trace["soc"] - truth,
                "std": trace["soc_std"],
                "smoothed": smooth["soc"] - truth,
                "smoothed_std": smooth["soc_std"],
            }
            columns["peer"] = plain_ekf(part, cell, guess) - truth if peer else np.nan
            parts.append(100 * pd.DataFrame(columns)[late])
    return pd.concat(parts)


def _figures(errors: pd.DataFrame) -> list[str]:
    sizes = [
        f"{np.sqrt((errors[key] ** 2).mean()):.1f} / {errors[key].abs().max():.1f}"
        for key in ("error", "smoothed", "peer")
    ]
    covered = [
        f"{(errors[key].abs() <= 2 * errors[std]).mean():.0%}"
        for key, std in (("error", "std"), ("smoothed", "smoothed_std"))
    ]
    return [sizes[0], covered[0], sizes[1], covered[1], sizes[2] if errors["peer"].notna().any() else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=DATA / "cells", help="default: %(default)s")
    parser.add_argument("--soh-std", type=float, help="the capacity's uncertainty; the supervisor uses 0.15")
    parser.add_argument("--peer", action="store_true", help="also run the plain EKF, which is slow")
    given = parser.parse_args()
    require_data(*(path for each in CAMPAIGNS for path in each.files(given.folder, *each.tuned, *each.aside)))

    def rows() -> Iterator[list[str]]:
        for campaign in CAMPAIGNS:
            cell = fit(given.folder, campaign)
            for kind, names in (("tuned on", campaign.tuned), ("kept aside", campaign.aside)):
                logs = {name: read(given.folder, campaign.prefix, name) for name in names}
                errors = {name: errors_on(log, cell, given.soh_std, given.peer) for name, log in logs.items()}
                if len(errors) > 1:
                    errors["all"] = pd.concat(errors.values())
                yield from (
                    [campaign.title, f"{name}, {kind}", *_figures(each)] for name, each in errors.items()
                )

    titles = (
        "Fit",
        "Log",
        "Error, rms / worst",
        "Within 2 `soc_std`",
        "Smoothed",
        "Within 2 `soc_std`",
        "Plain EKF",
    )
    print_table(titles, rows())


if __name__ == "__main__":
    main()
