"""The reader, on cyclers' own exports."""

import numpy as np
import pandas as pd
import pytest

from multipack.models.errors import InputError
from multipack.scenarios.tables import read_frame, read_table


# The rows, and the last whole record as it stands in each file, converted to s, A and V.
@pytest.mark.parametrize(
    ("name", "rows", "last"),
    [
        ("arbin_bom.csv", 13, (301.214, -2.650138, 3.599601)),
        ("basytec.txt", 74, (70.2358037, -0.4496017, 3.5328501)),
        ("biologic_cp1252.mpt", 1497, (14577.5847, -0.15232657e-3, 3.8142445)),
        ("biologic_preamble.txt", 1397, (139.524007, 0.89982635, 3.4854481)),
        ("maccor_decimal_comma.txt", 213, (212 * 60, 0, 0.1490)),
        ("maccor_m50.txt", 1496, (11 * 3600 + 27 * 60 + 13.34, 0.50004, 3.99428)),
        ("neware_flat.csv", 1499, (21 * 3600 + 45 * 60, 0.00024868, 0.1765)),
        ("neware_nested.csv", 1479, (4 * 3600 + 43 * 60 + 26, 0, 4.5074)),
    ],
)
def test_cycler_exports(shared, name, rows, last):
    frame = read_table(shared / "raw" / name).frame
    assert len(frame) == rows
    assert tuple(frame[["time_s", "current_a", "voltage_v"]].iloc[-1]) == pytest.approx(last)
    if "temperature_c" in frame:
        assert frame["temperature_c"].between(20, 30).all()
    if "power_w" in frame:
        np.testing.assert_allclose(
            frame["power_w"], frame["current_a"] * frame["voltage_v"], rtol=0.02, atol=1e-6
        )
    if "ah" in frame:
        counted = np.trapezoid(frame["current_a"], frame["time_s"]) / 3600
        assert frame["ah"].iloc[-1] == pytest.approx(counted, rel=0.03, abs=0.01 * frame["ah"].abs().max())


@pytest.mark.parametrize("name", ["maccor_m50.txt", "neware_nested.csv"])
def test_discharge_lowers_the_voltage(shared, name):
    steps = read_table(shared / "raw" / name).frame.diff().query("abs(current_a) > 0.3")
    assert len(steps) > 2
    assert (steps["current_a"] * steps["voltage_v"] < 0).all()


def test_an_impedance_sweep_is_no_load_log(shared):
    with pytest.raises(InputError, match="impedance sweep, not a load log"):
        read_table(shared / "raw" / "digatron_eis.csv")


def test_every_cell_log_keeps_its_values_and_its_sign_is_found_either_way(shared):
    paths = sorted((shared / "cells").glob("*.csv"))
    assert paths
    for path in paths:
        truth = pd.read_csv(path).astype(float)
        flipped = truth.assign(current_a=-truth["current_a"], ah=-truth["ah"])
        for table in (read_table(path), read_frame(flipped)):
            pd.testing.assert_frame_equal(table.frame, truth, obj=path.name)
