import json

import numpy as np
import pytest
from typer.testing import CliRunner

from multipack.models.design.usable import usable_fractions
from multipack.models.errors import InputError
from multipack.scenarios.cli import app


def invoke(*words):
    return CliRunner().invoke(app, ["architectures", *words], catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("spread", "expected"),
    [(0.1, (1, 1, 1, 1, 1)), (0.3, (0.817, 1, 0.902, 1, 1)), (0.6, (0.467, 1, 0.545, 0.810, 0.957))],
)
def test_the_table_from_the_power_balance(spread, expected):
    usable = json.loads(invoke("--spread", str(spread), "--json"))
    names = ("buck", "back_to_back", "parallel_0.3", "parallel_0.7", "parallel_1")
    assert [usable[name] for name in names] == pytest.approx(expected, abs=6e-4)
    assert usable["passive"] == pytest.approx(1 - spread)


@pytest.mark.parametrize("seed", range(5))
def test_random_banks_agree_with_closed_forms(seed):
    capacity = np.random.default_rng(seed).uniform(5, 100, 12)
    usable = usable_fractions(capacity, ratings=[0.0])
    assert usable["passive"] == pytest.approx(capacity.min() / capacity.mean())
    assert usable["parallel_0"] == pytest.approx(usable["passive"])
    buck = min(np.minimum(capacity, capacity.min() * 20 / 12).mean(), capacity.min() * 14 / 12)
    assert usable["buck"] == pytest.approx(buck / capacity.mean())
    # A bypass pack runs until the modules that are left cannot make the bank's lowest voltage.
    string = np.linspace(1, 100, 100_000)
    given = np.minimum(capacity, string[:, None]).mean(axis=1)
    assert usable["bypass"] == pytest.approx(given[given >= 0.75 * string].max() / capacity.mean(), abs=1e-4)


def test_a_list_of_capacities_is_plotted(tmp_path):
    text = invoke("--capacities-ah", "50,100,150", "--rating", "0.5", "--plot", str(tmp_path / "chart.html"))
    assert "50.0%" in text
    assert '"name":"parallel_0.5"' in (tmp_path / "chart.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "line",
    [
        *("", "--spread 30", "--spread nan", "--capacities-ah 1,x", "--capacities-ah 1,-2"),
        *("--spread 0.1 --efficiency 90", "--spread 0.1 --voltages-v 12,9", "--spread 0.1 --rating -1"),
    ],
)
def test_bad_input(line):
    with pytest.raises(InputError):
        invoke(*line.split())


@pytest.mark.parametrize("capacities_ah", [[], [0, 0], [[1, 2]], "12,3", None, [1, float("inf")]])
def test_bad_capacities_from_python(capacities_ah):
    with pytest.raises(InputError, match="capacities_ah"):
        usable_fractions(capacities_ah)
